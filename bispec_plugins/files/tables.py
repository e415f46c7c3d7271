"""Tables of numbers in text files, with any separator, header, title or comments."""

import csv
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.text import number, read_lines

MAX_ROWS = 1_000_000
MAX_MEGABYTES = 150
_COMMENT = re.compile(r"\"?(#|%|!|//)")
_ERROR_CELL = re.compile(r"#(?=N/A|NAME\?|[A-Z/0]{3,8}!)")
"""The '#' of a spreadsheet's error value, which starts no comment."""
_SEPARATORS = (";", "\t", ",", "|", " ")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = re.compile(
    r"\d{1,3}(([.,'])\d{3})+(?!\2)[.,]\d+|\d{1,3}([.,'])\d{3}(\3\d{3})+|\d'\d{3}"
)
_COLUMN_NUMBER = re.compile(r"(?<![^\s,;|])(\d+:|\(\d+\)|\[\d+\])\s*")
"""The "2:" of CLASS's "2:TT", and its like."""
_DESCRIPTION = re.compile(r"col(?:umn)?\.?\s*(\d+)\s*[=:-]\s*(.+)", re.I)


@dataclass(frozen=True)
class Header:
    """Text above the data that has one name a column, and so may be their header."""

    names: list[str]
    text: str
    nearest: bool = False
    """Whether it stands just above the data."""
    certain: bool = False
    """Whether it cannot be a title or a remark."""


@dataclass(frozen=True)
class TextTable:
    """The cells of a table, with the line on which each row stands."""

    path: str
    rows: list[list[str]]
    lines: IntArray
    headers: list[Header]
    """The nearest to the data first."""
    preamble: str
    """All the text above the data."""
    is_text: bool = True

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def numbers(self, columns: Sequence[int], *, integers: bool = False) -> Array:
        """Return these columns, shape (rows, columns). NaN and infinity pass."""
        values = np.empty((len(self.rows), len(columns)))
        marks: dict[str, int] = {}
        for i, (row, line) in enumerate(zip(self.rows, self.lines.tolist())):
            for j, column in enumerate(columns):
                cell = row[column]
                value = number(cell.replace(",", "."))
                if value is None:
                    hint = ". Leave out thousands separators" * bool(_THOUSANDS.search(cell))
                    raise self.error(
                        line, f"{cell!r} is not a number{hint}" if cell else "a cell is empty"
                    )
                if integers and _GROUPED.fullmatch(cell):
                    raise self.error(
                        line, f"{cell!r} may have a thousands separator. Write plain digits"
                    )
                if integers and value % 1 != 0:
                    raise self.error(line, f"{cell!r} is not an integer")
                if "," in cell or "." in cell:
                    marks.setdefault("," if "," in cell else ".", line)
                values[i, j] = value
        if len(marks) > 1:
            raise self.error(
                marks[","],
                f"a number has a comma, but one on line {marks['.']} has a decimal point. "
                "Use one decimal mark and no thousands separator",
            )
        return values

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, {'line' if self.is_text else 'row'} {line}: {problem}.")


def table_of_columns(path: str, columns: list[Array], names: list[str] | None = None) -> TextTable:
    """Return arrays as a table, so that they are understood by the same rules as text."""
    if len({len(column) for column in columns}) != 1 or not len(columns[0]):
        raise InputError(f"{path} must have columns of one length, and not be empty.")
    rows = [list(map(str, row)) for row in zip(*(column.tolist() for column in columns))]
    headers = [Header(names, "", certain=True)] if names else []
    return TextTable(path, rows, np.arange(len(rows)), headers, "", is_text=False)


def plain_name(cell: str) -> str:
    """Return a column's name without case, units in brackets or punctuation."""
    cell = re.sub(r"\[.*?\]|(?<=.)\(.*?\)", "", cell.lower())
    for letter, word in (
        ("\u2113", "l"),
        ("\u03b1", "alpha"),
        ("\u03b2", "beta"),
        ("\u03b6", "zeta"),
    ):
        cell = cell.replace(letter, word)
    return re.sub(r"[^a-z0-9]", "", cell)


def read_table(path: PathLike) -> TextTable:
    """Read a table of up to MAX_ROWS rows. Text may stand above the data, but not inside it."""
    lines = [
        _ERROR_CELL.sub("", line).strip(" ") for line in read_lines(path, limit_mb=MAX_MEGABYTES)
    ]
    content = [
        (n, line)
        for n, line in enumerate(lines, 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line.lstrip())
    ]
    if len(content) > MAX_ROWS + 100:
        raise InputError(f"{path} has {len(content)} rows, and the limit is {MAX_ROWS}.")
    sample = [line for _, line in content[-50:]]
    separator = max(
        _SEPARATORS, key=lambda mark: _numeric_share([_cells(line, mark) for line in sample])
    )
    if separator == "," and all(re.search(r"\d[\t;]-?\d", line) for line in sample[-2:]):
        separator = ";" if ";" in sample[-1] else "\t"  # so those commas lie within numbers
    split = [(n, _cells(line, separator)) for n, line in content]
    start = next((i for i, (_, cells) in enumerate(split) if _is_data(cells)), None)
    if start is None:  # a single column
        lone = (i for i, (_, cells) in enumerate(split) if len(cells) == count_numbers(cells) == 1)
        start = next(lone, None)
    if start is None:
        grouped = next(
            (f"line {n} has {m[0]}" for n, x in content if (m := _THOUSANDS.search(x))), ""
        )
        cause = f": {grouped}. Write numbers without thousands separators" * bool(grouped)
        raise InputError(f"{path} holds no rows of numbers{cause}.")
    while start and _is_spoilt_first_row(split[start - 1][1], split[start][1]):
        start -= 1
    first, width = (
        split[start][0],
        max(statistics.multimode(len(cells) for _, cells in split[start:])),
    )
    for n, cells in split[start:]:
        if len(cells) != width:
            cause = "a cell is empty or missing" if len(cells) < width else "a cell is too many"
            raise InputError(
                f"{path}, line {n}: {len(cells)} columns, where most have {width}, so {cause}: "
                f"{lines[n - 1][:60]!r}. Mend the row, or make it a comment with '#'."
            )
    above = [re.sub(r"^[#%!/\s]+", "", line) for line in lines[: first - 1]]
    above = [line for line in above if re.search(r"\w", line)]
    is_row = start > 0 and separator != " " and len(split[start - 1][1]) == width
    return TextTable(
        path=str(path),
        rows=[cells for _, cells in split[start:]],
        lines=np.array([n for n, _ in split[start:]]),
        headers=_headers(above, width, lines[split[start - 1][0] - 1] if is_row else None),
        preamble="\n".join(above),
    )


def _headers(above: list[str], width: int, row: str | None) -> list[Header]:
    """Return what could name the columns. `row` is a line that is split as the data are."""
    headers = [
        Header(names, line, nearest=distance == 0, certain=line == row)
        for distance, line in enumerate(above[::-1][:100])
        for names in _splittings(line)
        if len(names) == width
    ]
    described = {int(m[1]): m[2] for line in above if (m := _DESCRIPTION.fullmatch(line))}
    if sorted(described) == list(range(1, width + 1)):  # a line a column, as WMAP's files have
        headers.append(Header([described[n] for n in sorted(described)], "", certain=True))
    return headers


def _splittings(line: str) -> list[list[str]]:
    """Return the ways to read a line as a list of names."""
    line = re.sub(r"^(columns?|format|fields)( are)?\s*[:=]\s*", "", line, flags=re.I)
    line = _COLUMN_NUMBER.sub("", line)
    if re.fullmatch(r"(\[[^][]*\][\s,]*)+", line):
        return [re.findall(r"\[(.*?)\]", line)]
    # A unit in brackets belongs to the name before it, and may hold spaces and commas.
    line = re.sub(r" *(\[.*?\]|\(.*?\))", lambda unit: re.sub(r"[\s,;]", "", unit[1]), line)
    return [*(_cells(line.strip("| "), mark) for mark in _SEPARATORS), re.split(r"\s{2,}", line)]


def _cells(line: str, separator: str) -> list[str]:
    line = line.partition("#")[0]
    if separator == " ":
        return [cell.strip("\"'") for cell in line.split()]
    try:
        cells = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if '"' in line
            else line.split(separator)
        )
    except csv.Error:
        return [line]
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def count_numbers(cells: list[str]) -> int:
    """Return how many of the cells are numbers, with either decimal mark."""
    return sum(number(cell.replace(",", ".")) is not None for cell in cells)


def _is_data(cells: list[str]) -> bool:
    # A row with one typing error must be reported, not passed over as a title.
    count = count_numbers(cells)
    return count >= 2 and 2 * count >= sum(map(bool, cells))


def _is_spoilt_first_row(cells: list[str], following: list[str]) -> bool:
    """With two columns, one typing error leaves too few numbers for `_is_data`."""
    this, after = (number(row[0].replace(",", ".")) for row in (cells or [""], following))
    if this is None or after is None or len(following) != 2:
        return False
    return len(cells) <= 2 and this < after


def _numeric_share(rows: list[list[str]]) -> tuple[int, float]:
    data = [cells for cells in rows if _is_data(cells)]
    return len(data), sum(map(count_numbers, data)) / max(1, sum(map(len, data)))
