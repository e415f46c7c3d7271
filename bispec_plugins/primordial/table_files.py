"""The columns of a shape's table: from text, NumPy files, a folder of them, or arrays."""

import keyword
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.errors import InputError
from bispec_plugins.files.columns import Columns
from bispec_plugins.files.numpy_files import is_numpy, load_numpy
from bispec_plugins.files.readings import choice, cure
from bispec_plugins.files.tables import (
    MAX_MEGABYTES,
    MAX_ROWS,
    TextTable,
    count_numbers,
    plain_name,
    read_table,
    table_of_columns,
)
from bispec_plugins.files.text import without_latex

ROLES = {
    "k1": "k1", "k2": "k2", "k3": "k3", "alpha": "alp(ha)?", "beta": "beta?",
    "ratio1": "k1(over)?k[23]|k2(over)?k1", "ratio2": "k3(over)?k[12]|k2(over)?k3",
    "S": "s|shape(?!.*(err|sig|unc|std|var)).*", "B": "b|bzeta|bispectrum|albetbi",
    "kt": "k(t|tot|total|sum)|perimeter|k1k2k3",
    **{f"P{n}": f"(albet)?p(z|zeta)?{n}" for n in (1, 2, 3)},
}  # fmt: skip
"""What a column may hold, and its spellings, with those of PyTransport's and CosmoFlow's files."""
_SIDES, _ANGLES, _RATIOS = ("k1", "k2", "k3"), ("alpha", "beta"), ("ratio1", "ratio2")
_POWERS = ("P1", "P2", "P3")
_FOUR_NAMES = re.compile(r"^\W*k_?1\W+k_?2\W+k_?3\W+\w+\W*$", re.I | re.M)
_PER_MPC = re.compile(r"1/Mpc|/Mpc|Mpc(\^|\*\*)?\{?-1\}?|inv_?Mpc", re.I)
_H_PER_MPC = re.compile(r"\bh\s*[/*]?\s*Mpc|\(?Mpc\s*/\s*h\b|\bh(\^|\*\*)-1\s*Mpc", re.I)
_OTHER_LENGTH = re.compile(r"\b[Gk]pc\b")
_POTENTIAL = re.compile(r"(?<![a-z])(Phi|\u03a6|Bardeen)(?![a-z])")
_IDLE = re.compile(
    r".*(err|sigma|uncert|std|time|seconds|index|note|comment|unnamed).*|d[sb]|var|id|idx|row|[ij]?"
)
"""The names of columns that describe a row, and cannot change its value."""


@dataclass(frozen=True)
class ShapeColumns:
    """A table's rows as they stand."""

    k: Array
    """Shape (3, n), in 1/Mpc. Without a scale, the sides sum to 2."""
    values: Array
    quantity: str | None
    """"S", "B", "t" for (5/18) B / (P1 P2 P3)^(2/3), or None if the table does not say."""
    has_scale: bool
    where: str
    """The words before a row's number in a message."""
    numbers: IntArray
    facts: list[str]
    others: dict[str, Any]
    """The further columns that vary, as numbers or else as text, under names fit for keywords."""

    def where_equal(self, name: str, value: Any) -> "ShapeColumns":
        """Return the rows that have this value in one of the `others`."""
        column = self.others[name]
        is_text = column.dtype.kind != "f" or isinstance(value, str)
        rows = column.astype(str) == str(value) if is_text else np.isclose(column, value, 1e-9, 0)
        if not rows.any():
            known = ", ".join(map(str, np.unique(column)[:20]))
            raise InputError(f"No row of the table has {name} = {value}. It has {known}.")
        others = {n: own[rows] for n, own in self.others.items() if len(set(own[rows])) > 1}
        facts = [*self.facts, f"the rows with {name} = {value}"]
        kept = {"k": self.k[:, rows], "values": self.values[rows], "numbers": self.numbers[rows]}
        return replace(self, others=others, facts=facts, **kept)


def read_shape_columns(
    source: Any, chosen: Mapping[str, Any], units: str | None, h: float | None
) -> ShapeColumns:
    """Return the triangles and values of a file, a folder, an array of rows or a dict."""
    is_path = isinstance(source, str | os.PathLike)
    what = str(source) if is_path else "The table"
    if is_path and not is_numpy(source):
        table = read_table(source)
        columns = Columns.of(table, _role_of, chosen)
        places = _layout(columns)
        named = dict(zip(places, table.numbers(list(places.values())).T))
        unplaced = set(range(table.width)) - set(places.values())
        further = {i: _cells(table, i, columns) for i in sorted(unplaced)}
        where, numbers = f"{what}, line", table.lines
        cells = [str(own[0]) for own in further.values() if len(own)]
    else:
        names, arrays = _named_arrays(
            load_numpy(source, MAX_MEGABYTES) if is_path else source, what
        )
        header = table_of_columns(what, [np.zeros(1)] * len(arrays), names)
        columns = Columns.of(header, _role_of, chosen)
        places = _layout(columns)
        cells = [str(own.flat[0]) for own in arrays if own.dtype.kind in "SUO" and own.size]
        data, further = _flattened(arrays, places, what)
        named, where, numbers = dict(zip(places, data)), f"{what}, row", np.arange(data.shape[1])
    further = {i: own for i, own in further.items() if len(set(own[own == own].tolist())) > 1}
    scale = "k1" if "k1" in named else _scale_role(columns, further)
    k = _sides(named)
    if scale and "k1" not in named:
        k = k * further[columns.places[scale]] / _size(columns, k, scale)
        places[scale] = columns.places[scale]
    if "B" in named and not (scale or "P1" in named):
        raise columns.doubt(
            "the scale, which B_zeta needs: the sum of the sides, or P1 to P3", "kt=1"
        )
    open_ = {
        _keyword(columns, i): i
        for i, own in further.items()
        if _may_matter(columns, i) or _tells_apart(k, own)
    }
    others = {name: further[i] for name, i in open_.items()}
    quantity = next((role for role in "SB" if role in named), None)
    values, facts = named[quantity or "the value"], [columns.facts(places | open_)]
    if quantity == "B" and "B" not in chosen:
        _refuse_potential(columns, places["B"])
    if "P1" in named:
        with np.errstate(all="ignore"):
            values = 5 / 18 * values / np.prod([named[p] ** (2 / 3) for p in _POWERS], axis=0)
        quantity = "t"
    if scale:
        factor = _to_inverse_mpc(columns, places[scale], units, h, cells)
        if factor != 1 and quantity is None:
            raise columns.doubt("whether it holds S or B_zeta, whose unit has h too", "S=4")
        k, values = k * factor, values / factor ** (6 * (quantity == "B"))
        facts.append("k in 1/Mpc" if factor == 1 else f"k in h/Mpc, with h = {factor:g}")
    elif units or h:
        raise InputError(f"{what} has no scale, so units and h have no effect. Leave them out.")
    return ShapeColumns(k, values, quantity, bool(scale), where, numbers, facts, others)


def _cells(table: TextTable, place: int, columns: Columns) -> Any:
    """Return a further column. One bad cell must not turn numbers that may matter into text."""
    try:
        return table.numbers([place])[:, 0]
    except InputError:
        texts = [row[place] for row in table.rows]
        may_count = place in columns.places.values() or _may_matter(columns, place)
        if may_count and 2 * count_numbers(texts) > len(texts):
            raise
        return np.array(texts)


def _may_matter(columns: Columns, place: int) -> bool:
    """Not so a column that restates the triangle or the value, or that describes its row."""
    name = columns.name(place)
    is_idle = columns.names and (_role_of(name) or _IDLE.fullmatch(plain_name(name)))
    return not is_idle and place not in columns.places.values()


def _tells_apart(k: Array, column: Any) -> bool:
    """Whether a column's few values set apart rows of the same triangle, whatever its name."""
    values, labels = np.unique(column, return_inverse=True)
    if len(values) > len(column) / 20:
        return False
    triangles, rows = (len(np.unique(own, axis=1).T) for own in (k, np.vstack([k, labels])))
    return rows > 1.5 * triangles


def _keyword(columns: Columns, place: int) -> str:
    name = re.sub(r"\W+", "_", columns.name(place).partition("[")[0]).strip("_")
    is_taken = keyword.iskeyword(name) or name.lower() in (*map(str.lower, ROLES), "power", "h")
    return name + "_" * is_taken or f"column{place + 1}"


def _scale_role(columns: Columns, varying: Mapping[int, Any]) -> str | None:
    """Return the role of a column that gives the scale of triangles known by their form alone."""
    numeric = [place for place, values in varying.items() if values.dtype.kind == "f"]
    return next((role for role in ("kt", *_SIDES) if columns.places.get(role) in numeric), None)


def _size(columns: Columns, sides: Array, role: str) -> Array:
    """Return the perimeter, or the side of this name, of triangles that `_sides` gave."""
    order = "123"
    if "alpha" not in columns.places:  # the two numerators come first
        names = [plain_name(columns.name(columns.places[ratio])) for ratio in _RATIOS]
        order = "".join(name[1] if _role_of(name) else own for name, own in zip(names, "12"))
    return np.asarray(sides.sum(axis=0) if role == "kt" else sides[order.find(role[1])])


def _refuse_potential(columns: Columns, place: int) -> None:
    words, path = without_latex(f"{columns.name(place)} {columns.remarks}"), columns.table.path
    if _POTENTIAL.search(words) and "zeta" not in plain_name(columns.name(place)):
        raise InputError(
            f"{path} mentions the potential Phi. Multiply B_Phi by (5/3)^3 to get B_zeta, unless "
            f"the column is that already. {cure(path, f'B={place + 1}')}"
        )


def _role_of(name: str) -> str | None:
    plain = "kt" if re.match(r"K\s*($|[\[(])", name) else plain_name(name)
    return next((role for role, names in ROLES.items() if re.fullmatch(names, plain)), None)


def _layout(columns: Columns) -> dict[str, int]:
    """Return the columns of the coordinates and of the value."""
    table, places = columns.table, columns.places
    if not columns.names and not places and table.width in (3, 4):
        if table.width == 3 and _FOUR_NAMES.search(table.preamble):
            raise InputError(
                f"{table.path} names k1, k2, k3 and a value, but has three columns. Add the last."
            )
        return dict(zip((*(_SIDES if table.width == 4 else _ANGLES), "the value"), range(4)))
    for coordinates in (_SIDES, _ANGLES, _RATIOS):
        for value in (("S",), *[("B", *_POWERS)] * (coordinates != _SIDES), ("B",)):
            if places.keys() >= {*coordinates, *value}:
                if coordinates == _RATIOS:
                    _check_one_denominator(columns)
                return {role: places[role] for role in (*coordinates, *value)}
    found = [group for group in (_SIDES, _ANGLES, _RATIOS) if places.keys() & set(group)]
    roles = (*(found[0] if found else _RATIOS if table.width == 3 else _SIDES), "S")
    raise columns.doubt(
        "the coordinates (k1, k2 and k3; alpha and beta; or ratio1 and ratio2, two sides over the "
        "third) and the value (S; or B, which without a scale needs P1, P2 and P3)",
        *(f"{role}={places.get(role, place) + 1}" for place, role in enumerate(roles)),
    )


def _check_one_denominator(columns: Columns) -> None:
    names = [columns.name(columns.places[role]) for role in _RATIOS]
    if len({plain_name(name)[-1] for name in names if _role_of(name)}) > 1:
        raise InputError(
            f"{columns.table.path} has {' and '.join(names)}. Give two sides over the same third."
        )


def _sides(named: Mapping[str, Array]) -> Array:
    if "k1" in named:
        return np.array([named[role] for role in _SIDES])
    if "alpha" in named:
        alpha, beta = named["alpha"], named["beta"]
        return np.array([1 - beta, (1 + alpha + beta) / 2, (1 - alpha + beta) / 2])
    sides = np.array([named["ratio1"], named["ratio2"], np.ones(len(named["ratio1"]))])
    return np.asarray(2 * sides / np.abs(sides).sum(axis=0))


def _to_inverse_mpc(
    columns: Columns, place: int, units: str | None, h: float | None, cells: list[str]
) -> float:
    """Return the factor on k. The column's own unit wins. A comment or cell raises a doubt."""
    path, name = columns.table.path, columns.name(place)
    unit = choice(units, ("1/Mpc", "h/Mpc"), "units") or ("h/Mpc" if h else None)
    if bracket := re.search(r"[\[(](.+)[\])]", name):
        text = bracket[1].replace(" ", "")
        own = "h/Mpc" if _H_PER_MPC.match(text) else "1/Mpc" if _PER_MPC.fullmatch(text) else None
        if own is None or unit not in (None, own):
            raise InputError(f"{path} names a column {name}, which is not in {unit or '1/Mpc'}.")
        unit = own
    remarks = without_latex(" ".join([columns.remarks, *cells]))
    if not unit and (length := _OTHER_LENGTH.search(remarks)):
        raise InputError(
            f"{path} mentions {length[0]}. Convert k to 1/Mpc, unless it is in that already. "
            + cure(path, "units=1/Mpc")
        )
    if (unit == "h/Mpc" and not h) or (not unit and _H_PER_MPC.search(remarks)):
        raise InputError(
            f"{path} mentions h/Mpc, so k needs h, unless it is in 1/Mpc after all (units=1/Mpc). "
            + cure(path, "h=0.6736")
        )
    if h is not None and not (unit == "h/Mpc" and isinstance(h, int | float) and 0.2 <= h <= 1.5):
        raise InputError(f"h must be from 0.2 to 1.5, and is for k in h/Mpc alone. It is {h!r}.")
    return h or 1.0


def _named_arrays(data: Any, what: str) -> tuple[list[str] | None, list[Array]]:
    if isinstance(data, dict) and len(data) == 1:
        (data,) = data.values()
    names = data.keys() if hasattr(data, "keys") else np.asarray(data).dtype.names
    if names is not None and len(names):
        return list(map(str, names)), [np.asarray(data[name]) for name in names]
    array = np.asarray(data)
    if array.ndim != 2 or not 3 <= min(array.shape) <= len(ROLES):
        raise InputError(f"{what} has the shape {array.shape}. Give rows of 3 or 4 numbers.")
    return None, list(array.T if array.shape[1] <= array.shape[0] else array)


def _flattened(
    arrays: list[Array], places: Mapping[str, int], what: str
) -> tuple[Array, dict[int, Any]]:
    """Return the arrays at `places` as columns, and by its place any other of the same shape.

    The coordinates may be the axes of a grid of values.
    """
    named = {role: arrays[place] for role, place in places.items()}
    axes = [array for role, array in named.items() if role in (*_SIDES, *_ANGLES, *_RATIOS)]
    values = list(named.values())[len(axes) :]
    grid = tuple(axis.size for axis in axes)
    if all(axis.ndim == 1 for axis in axes) and values[0].shape[: len(grid)] == grid:
        axes = list(np.meshgrid(*axes, indexing="ij"))
    if "P1" in named:  # PyTransport adds an axis of times, of which the last is the result
        values = [v[..., -1] if v.shape[:-1] == axes[0].shape else v for v in values]
    parts = [*axes, *values]
    if len({part.shape for part in parts}) > 1 or any(p.dtype.kind not in "iuf" for p in parts):
        raise InputError(f"{what} must have columns of real numbers, all of one length.")
    if parts[0].size > MAX_ROWS:
        raise InputError(f"{what} has {parts[0].size} rows, and the limit is {MAX_ROWS}.")
    further = {
        place: array.ravel().astype(float if array.dtype.kind in "iuf" else str)
        for place, array in enumerate(arrays)
        if place not in places.values() and array.shape == parts[0].shape
    }
    return np.array([part.ravel() for part in parts], dtype=float), further
