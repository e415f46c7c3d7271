"""Text files as people save them: the one place where bytes become lines and numbers."""

import codecs
import math
import re
from pathlib import Path

from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    {
        "\ufeff": "",
        "\u200b": "",
        "\x1a": "",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2212": "-",
        "\u2013": "-",
    }
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.I | re.A)


def existing_file(path: PathLike, *, limit_mb: float) -> Path:
    """Return `path`, if it is a file that can be read and is no larger than the limit."""
    path = Path(path).expanduser()
    try:
        if path.is_dir() or not path.exists():
            raise InputError(f"There is no file {path}.")
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save its content to a file.")
        with path.open("rb"):
            size = path.stat().st_size / 1e6
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if size > limit_mb:
        size = math.ceil(10 * size) / 10
        raise InputError(
            f"{path} has {size:g} MB, and the limit for such a file is {limit_mb:g} MB."
        )
    return path


def read_lines(path: PathLike, *, limit_mb: float) -> list[str]:
    """Return the lines of a file in UTF-8, UTF-16, UTF-32 or a legacy code page."""
    data = existing_file(path, limit_mb=limit_mb).read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:1000]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    # Names and numbers are ASCII, so an unknown code page can spoil only comments and titles.
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Export it as plain text or CSV.")
    return re.split(r"\r\n|\r|\n", text.translate(_TYPOGRAPHY))


def number(text: str) -> float | None:
    """Return the number that `text` spells, Fortran's 1.0D-03 included, or None."""
    return float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else None


def literal(text: str) -> bool | int | float | str:
    """Return the number or truth value that `text` spells, or else the text itself."""
    text = text.strip()
    if re.fullmatch(r"[+-]?\d{1,18}", text, re.A):
        return int(text)
    value = number(text)
    return {"true": True, "false": False}.get(text.lower(), text) if value is None else value


def without_latex(text: str) -> str:
    """Return text such as $\\mu\\,\\mathrm{K}^{2}$ as mu K^2."""
    text = re.sub(r"\\(mathrm|text|rm)\b|[${}]", "", text)
    return re.sub(r"\\[,;! ]", " ", text).replace("\\", "")
