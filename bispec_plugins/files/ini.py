"""The key = value files of CAMB and CLASS."""

import re
from dataclasses import dataclass
from pathlib import Path

from bispec_plugins.errors import InputError
from bispec_plugins.files.text import literal, read_lines

LIMIT_MB = 1
_INCLUDE = re.compile(r"(INCLUDE|DEFAULT)\s*\((.*)\)", re.I)


@dataclass(frozen=True)
class Ini:
    """The settings of a file and of those it includes."""

    values: dict[str, str]
    places: dict[str, str]
    """The file and line of each key."""
    stray: list[tuple[str, str]]
    """The place and first word of each line that is neither a setting nor a comment."""
    blank: list[tuple[str, str]]
    """The place and key of each setting without a value."""


def read_ini(path: Path, parents: tuple[Path, ...] = ()) -> Ini:
    """Read a file. As in CAMB, DEFAULT(other) fills in what is not set, and INCLUDE(other) adds."""
    if path.resolve() in parents or len(parents) > 20:
        raise InputError(f"{path} includes itself, or the includes nest too deeply.")
    ini, defaults = Ini({}, {}, [], []), []
    for n, raw in enumerate(read_lines(path, limit_mb=LIMIT_MB), 1):
        line, place = re.split(r"#|^\s*[;!]|\s[;!]", raw)[0].strip(), f"{path}, line {n}"
        if line == "END":
            break
        if include := _INCLUDE.fullmatch(line):
            other = read_ini(path.parent / include[2].strip(" '\""), (*parents, path.resolve()))
            ini.stray.extend(other.stray)
            ini.blank.extend(other.blank)
            if include[1].upper() == "DEFAULT":
                defaults.append(other)
            else:
                for key, value in other.values.items():
                    _set(ini, key, value, other.places[key])
        elif "=" in line.strip("="):
            key, _, value = line.partition("=")
            if value := value.strip(" \t'\""):
                _set(ini, " ".join(key.split()).strip("'\""), value, place)
        elif line.endswith("="):
            ini.blank.append((place, line.strip("= \t")))
        elif line:
            ini.stray.append((place, re.split(r"[\s:,;]", line)[0]))
    for other in defaults:
        for key in other.values.keys() - ini.values.keys():
            _set(ini, key, other.values[key], other.places[key])
    return ini


def _set(ini: Ini, key: str, value: str, place: str) -> None:
    if literal(ini.values.setdefault(key, value)) != literal(value):
        raise InputError(f"{key} has two values: see {ini.places[key]} and {place}. Keep one.")
    ini.places.setdefault(key, place)
