"""What every reader shares: options after a file's name, and one line on how it was understood."""

import logging
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from bispec_plugins.errors import InputError, unknown_name
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.text import literal
from bispec_plugins.notes import gathered

log = logging.getLogger(__name__)

_WITH_OPTIONS = re.compile(r"(.+?)\s*\(([^()]*=[^()]*)\)")


def parse_assignments(texts: list[str] | None) -> dict[str, Any]:
    """Return the values of texts such as "omega=100"."""
    values = {}
    for text in texts or []:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and value):
            raise InputError(f"Write {text!r} as NAME=VALUE.")
        if key in values:
            raise InputError(f"{key} is given twice. Keep one.")
        values[key] = literal(value)
    return values


def split_options(source: PathLike) -> tuple[str, dict[str, Any]]:
    """Return the path and the options of text such as "noise.txt(TT=2, kind=Cl)"."""
    text = os.fspath(source)
    match = _WITH_OPTIONS.fullmatch(text.strip())
    if not match or Path(text).exists():
        return text, {}
    return match[1], parse_assignments(match[2].split(","))


def known_options(options: dict[str, Any], known: Collection[str], path: str) -> dict[str, Any]:
    """Return the options under their known spellings, whatever their case, or refuse one."""
    spellings = {name.lower(): name for name in known}
    for key in options:
        if key.lower() not in spellings:
            raise unknown_name(f"option of {path}:", key, known)
    return {spellings[key.lower()]: value for key, value in options.items()}


def choice(value: Any, allowed: Collection[str], name: str) -> str | None:
    """Return the one of `allowed` that `value` spells, ignoring case and punctuation."""
    if value is None:
        return None
    for option in allowed:
        if re.sub(r"[\W_]", "", str(value)).lower() == re.sub(r"[\W_]", "", option).lower():
            return option
    raise InputError(f"{name} must be one of {', '.join(allowed)}, not {value!r}.")


def cure(path: str, *options: str) -> str:
    """Return the sentence that shows the options which settle a doubt."""
    return f'Say which after its name, as in "{path}({", ".join(options)})".'


def pass_over(items: Iterable[str], why: str) -> None:
    """Record that some items of the input being read have no effect, which `understood` reports."""
    gathered().idle.update(dict.fromkeys(items, why))


def understood(path: PathLike, role: str, facts: list[str]) -> str:
    """Log how a file was read, and return that line for the record in a result."""
    idle = gathered().idle
    for why in dict.fromkeys(idle.values()):
        facts = [*facts, f"not used, as {why}: {', '.join(k for k in idle if idle[k] == why)}"]
    idle.clear()
    reading = f"{os.fspath(path)} as {role}: {'; '.join(facts)}"
    log.info("Read %s.", reading)
    return reading


def readings_of(*inputs: Any) -> list[str]:
    """Return the `reading` of each input that came from a file, for a result's inputs."""
    found = []
    for item in inputs:
        # A table is a shape's function, and may be a part of a sum.
        found.append(getattr(getattr(item, "function", item), "reading", ""))
        found += readings_of(*(part for _, part in getattr(item, "parts", ())))
    return list(dict.fromkeys(line for text in found for line in text.splitlines()))
