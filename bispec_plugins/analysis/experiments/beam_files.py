"""A beam's window b_l, from a text or FITS file or an array."""

import re
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.cosmology import multipole_tables as tables
from bispec_plugins.errors import InputError, warn
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.columns import Columns, RoleOf
from bispec_plugins.files.readings import choice, cure, known_options, split_options, understood
from bispec_plugins.files.tables import TextTable, plain_name, table_of_columns
from bispec_plugins.files.text import without_latex

_SYMBOL = "(?:[bw](?:l|ell)?|beam(?:tf|window|transferfunction.*)?)"
_SQUARED = "(?:2|sq|squared)?"
_ROLES = {
    "T": f"{_SYMBOL}{_SQUARED}|{_SYMBOL}?(?:t|tt|i|int|temp|temperature){_SYMBOL}?{_SQUARED}",
    "E": f"{_SYMBOL}?(?:e|ee|p|pol|polari[sz]ation|gradient){_SYMBOL}?{_SQUARED}",
    "?": f"{_SYMBOL}?(?:bb|curl|te|gt|ct|cg){_SYMBOL}?|.*(?:err|sigma|uncert).*",
}
"""Spellings of the columns. Those under "?" are known to be neither beam."""
_SQUARE = re.compile(r"\bsquared?\b|\b(b|beam)_?(l|ell|\(l\))?\s*((\^|\*\*)2|\u00b2)", re.I)
_MAY_BE_SQUARED = "(w(l|ell)?|window(function)?)(t|tt)?|(b(l|ell)|beam)2"
_NEAR_ONE = (0.5, 1.5)


class BeamTable(np.ndarray[Any, np.dtype[np.float64]]):
    """b_l from l = 0, shape (1 or 2, n): T, and E if it has its own."""

    reading = ""
    """How the file was understood."""


def read_beam(source: PathLike) -> Array:
    """Return b_l from l = 0, shape (1 or 2, n).

    The path may end in the options l, T and E, which choose columns, kind (bl, or bl2 for the
    square) and a FITS extension, as in "beam.txt(T=2, E=3)".
    """
    path, options = split_options(source)
    options = known_options(options, ("l", "T", "E", "kind", "extension"), path)
    beams, facts = _beams(tables.open_table(path, options.pop("extension", None)), options)
    table = beams.view(BeamTable)
    table.reading = understood(path, "a beam", facts)
    return table


def beam_rows(beam: Any) -> Any:
    """Return an array with one row a field. `healpy.gauss_beam(pol=True)` has one a column."""
    shape = np.shape(beam)
    if len(shape) == 2 and shape[0] > 4 >= shape[1]:
        return _beams(table_of_columns("The beam", list(np.transpose(beam))), {})[0]
    return beam


def _beams(table: TextTable, options: dict[str, Any]) -> tuple[Array, list[str]]:
    kind = choice(options.pop("kind", None), ("bl", "bl2"), "kind")
    by_row = len(table.rows) > 2 and _is_window(table, 0)
    spelled = {plain_name(name) for header in table.headers for name in header.names}

    def role_of(name: str) -> str | None:
        """Beside "beam", a column "beam2" may be a second beam as well as its square."""
        plain = plain_name(name)
        return None if re.search(r"[^*^{]2$", name) and plain[:-1] in spelled else _role_of(name)

    columns = tables.multipole_columns(table, role_of, options, by_row=by_row)
    places = _beam_places(columns, role_of, chosen="T" in options)
    ells = tables.multipoles(columns)
    squares = [_is_squared(columns, place, kind, role_of) for place in places.values()]
    beams = []
    for place, squared in zip(places.values(), squares):
        values = tables.finite_column(table, place)
        if not _NEAR_ONE[0] < values.max() < _NEAR_ONE[1]:
            raise InputError(
                f"{table.path}: column {place + 1} reaches {values.max():.3g}. "
                "The beam must be b_l itself, near 1 on large angles."
            )
        values = np.sqrt(np.maximum(values, 0)) if squared else values
        beams.append(tables.at_every_multipole(ells, values))
    used, _, unused = columns.facts(places).partition("; ")
    facts = [used + ("" if "E" in places else ", which serves E too"), *[unused] * bool(unused)]
    facts += dict.fromkeys("b_l^2" if squared else "b_l" for squared in squares)
    return np.array(beams), [*facts, tables.extent(columns, ells)]


def _role_of(name: str) -> str | None:
    plain = plain_name(name)
    if name.partition("[")[0] == "B":  # beside T and E, as Planck's files have it
        return "?"
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, plain)), None)


def _beam_places(columns: Columns, role_of: RoleOf, *, chosen: bool) -> dict[str, int]:
    """Return the column of T, and that of E if there is one."""
    places = {role: columns.places[role] for role in "TE" if role in columns.places}
    if len(places) == 2 or chosen:
        return places
    # A column of errors or of notes is not near 1, so it raises no doubt.
    free = [i for i in columns.unclaimed if role_of(columns.name(i)) is None]
    windows = [i for i in free if _is_window(columns.table, i)]
    if "T" in places:
        square = columns.table.numbers([places["T"]]) ** 2
        windows = [
            i for i in windows if not np.allclose(columns.table.numbers([i]), square, 1e-4, 1e-6)
        ]
        if len(windows) == 1 and columns.table.width == 3:
            path, called = columns.table.path, columns.called(windows[0])
            both = f"T={places['T'] + 1}", f"E={windows[0] + 1}"
            warn(f"{path}: {called} is taken as the beam of E. " + cure(path, *both))
            return places | {"E": windows[0]}
        if not windows:
            return places
    if not places and len(windows) <= 1 and (len(free) <= 1 or not columns.names):
        return {"T": (windows or columns.unclaimed or [0])[0]}
    as_healpy = len(windows) == 4 and "l" not in columns.places  # T, E, B and TE
    if not places and not columns.names and (len(windows) == 2 or as_healpy):
        return dict(zip("TE", windows))
    first, *others = [*places.values(), *(windows or free)]
    example = [f"T={first + 1}", *(f"E={other + 1}" for other in others[:1])]
    raise columns.doubt("which is the beam of T, and which that of E", *example)


def _is_window(table: TextTable, column: int) -> bool:
    try:
        values = table.numbers([column])
    except InputError:
        return False
    return bool(_NEAR_ONE[0] < np.nanmax(values) < _NEAR_ONE[1])


def _is_squared(columns: Columns, place: int, kind: str | None, role_of: RoleOf) -> bool:
    name, path = plain_name(columns.name(place)), columns.table.path
    named = "bl2" if re.search(r"(\^|\*\*)\{?2|\u00b2|sq", columns.name(place), re.I) else None
    if named and kind == "bl":
        raise InputError(f"{path} names its column {columns.name(place)}, but kind is bl.")
    # A remark may be on the column, or on how the beam is used.
    remark = _SQUARE.search(without_latex(columns.remarks))
    is_second = name.endswith("2") and role_of(columns.name(place)) is None
    if not (named or kind) and (remark or (re.fullmatch(_MAY_BE_SQUARED, name) and not is_second)):
        words = f"the remark '{remark[0]}'" if remark else f"a column {columns.name(place)}"
        raise InputError(
            f"{path} has {words}, so it may hold b_l (kind=bl) or its square. "
            + cure(path, "kind=bl2")
        )
    return (named or kind) == "bl2"
