"""CMB spectra and noise spectra, as CAMB, CLASS, healpy and the experiments write them."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.cosmology import multipole_tables as tables
from bispec_plugins.cosmology.spectra_headers import (
    KINDS,
    UNITS,
    field_of,
    mentions_another_field,
    other_scalings,
    stated,
)
from bispec_plugins.errors import InputError, warn
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.columns import Columns
from bispec_plugins.files.readings import choice, cure, known_options, split_options, understood

_ROLES = ("l", "TT", "EE", "TE", "BB")
_WORDS = {"Cl": "C_l", "Dl": "D_l"}


class SpectraTable(dict[str, Array]):
    """C_l in muK^2 from l = 0, under "TT", "EE", "TE" and "BB"."""

    reading = ""
    """How the files were understood, a line each."""
    conventions: frozenset[str] = frozenset()
    """The kinds and units in which they were written."""


def read_spectra(
    path: PathLike | Sequence[PathLike],
    *,
    kind: str | None = None,
    units: str | None = None,
    noise: bool = False,
    columns: Mapping[str, str | int] | None = None,
) -> dict[str, Array]:
    """Return C_l in muK^2 from l = 0 for those of TT, EE, TE and BB that one file or several have.

    kind: "Cl" or "Dl". units: "uK2", "mK2", "K2", "dimensionless" or "uK2arcmin2". Both come from
        the header, which they must not contradict. If neither says, a CMB spectrum shows them by
        its Sachs-Wolfe plateau; noise cannot.
    columns: the name, or the number from 1, of any of "l", "TT", "EE", "TE" and "BB".
    A path may end in these options, as in "noise.txt(TT=2, kind=Cl)". Multipoles below a file's
    first are NaN.
    """
    given = {"kind": kind, "units": units, **(columns or {})}
    return read_files(path, {k: v for k, v in given.items() if v is not None}, {}, noise=noise)


def read_files(
    source: Any, options: dict[str, Any], otherwise: dict[str, Any], *, noise: bool
) -> SpectraTable:
    """As `read_spectra`. `otherwise` has the kind and units of a file that does not say."""
    spectra = SpectraTable()
    for item in [source] if isinstance(source, str | os.PathLike) else source:
        path, own = split_options(item)
        known = known_options(options | own, (*_ROLES, "kind", "units", "extension"), path)
        part = _read(path, known, otherwise, noise)
        if "BB" in spectra.keys() & part.keys() and len(part) > 1:
            warn(f"{path} holds BB, and so does an earlier file, which is the one that counts.")
            del part["BB"]
        if both := sorted(spectra.keys() & part.keys()):
            raise InputError(f"{path} holds {both[0]}, and so does an earlier file. Give it once.")
        spectra.update(part)
        spectra.reading = f"{spectra.reading}\n{part.reading}".strip()
        spectra.conventions |= part.conventions
    return spectra


def _read(
    path: str, options: dict[str, Any], otherwise: dict[str, Any], noise: bool
) -> SpectraTable:
    table = tables.open_table(path, options.get("extension"))
    chosen = {role: options[role] for role in _ROLES if role in options}
    columns = tables.multipole_columns(table, field_of, chosen, by_row=not table.is_text)
    places = _spectrum_places(columns, noise)
    ells = tables.multipoles(columns)
    spectra, facts = SpectraTable(), []
    plateau: tuple[str, str] | None = None
    for field, place in places.items():
        values = tables.finite_column(table, place)
        kinds, units = _stated(columns, place, places.get("TT", place), options)
        kinds = _settled(path, "kind", KINDS, kinds, options, otherwise)
        units = _settled(path, "units", list(UNITS), units, options, otherwise)
        ways = list(itertools.product(kinds, units))
        origin = ""
        if len(ways) > 1 and not noise:
            if field == "TT":
                fitting = [way for way in ways if _has_plateau(ells, _factor(ells, *way) * values)]
                plateau = fitting[0] if len(fitting) == 1 else None
            if plateau in ways:
                ways, origin = [plateau], ", by the height of the plateau"
        if len(ways) != 1:
            chosen_before = [f"{key}={value}" for key, value in options.items()]
            raise InputError(
                f"{path} does not show whether it holds C_l or D_l = l(l+1) C_l / 2 pi, and in "
                f"which unit. {cure(path, *chosen_before, *_open_options(kinds, units))} "
                f"The kinds are Cl and Dl, and the units {', '.join(UNITS)}."
            )
        spectra[field] = tables.at_every_multipole(ells, values * _factor(ells, *ways[0]))
        if noise:  # a zero is padding, and a line drawn to it would be noise that is too low
            spectra[field][tables.at_every_multipole(ells, 1.0 * (values == 0)) > 0] = 0
        spectra.conventions |= set(ways[0])
        padding = ", with zeros as padding" * bool(noise and values.any() and 0 in values[ells > 1])
        facts.append(f"{_WORDS[ways[0][0]]} in {ways[0][1]}{origin}{padding}")
    if noise and places.keys() >= {"TT", "EE"} and "TE" in columns.places:
        tt, ee, te = table.numbers([places["TT"], places["EE"], columns.places["TE"]]).T
        if np.any(te**2 > 0.01 * tt * ee):
            warn(
                f"{path} has noise in TE, which is not used: that of T and E is taken as "
                "independent."
            )
    if len(set(facts)) > 1:
        facts = [f"{field} is {fact}" for field, fact in zip(places, facts)]
    spectra.reading = understood(
        path,
        "noise" if noise else "CMB spectra",
        [columns.facts(places), *dict.fromkeys(facts), tables.extent(columns, ells)],
    )
    return spectra


def _stated(
    columns: Columns, place: int, of_tt: int, options: dict[str, Any]
) -> tuple[list[str], list[str]]:
    """Return what the header says of a column, or failing that of TT beside it."""
    for key, words in other_scalings(columns, place).items():
        if key not in options:
            raise InputError(
                f"The header of {columns.table.path} has '{words}'. Convert the file to C_l or "
                f"D_l = l(l+1) C_l / 2 pi in muK^2. If those words do not describe the column, "
                f"give the option {key}."
            )
    (kinds, units), of_temperature = stated(columns, place), stated(columns, of_tt)
    return kinds or of_temperature[0], units or of_temperature[1]


def _spectrum_places(columns: Columns, noise: bool) -> dict[str, int]:
    """Return the columns of TT, EE, TE and BB. A lone column is TT, if nothing says otherwise."""
    fields = ("TT", "EE", "BB") if noise else ("TT", "EE", "TE", "BB")
    places = {field: columns.places[field] for field in fields if field in columns.places}
    if len(places) > 1 and "BB" in places:  # an analysis without B need not stop at its faults
        try:
            tables.finite_column(columns.table, places["BB"])
        except InputError as error:
            warn(f"{error} So BB is not read.")
            del places["BB"]
    if places:
        return places
    polarized, free = mentions_another_field(columns), columns.unclaimed
    if len(free) == 1 and columns.places.keys() <= {"l"} and not polarized:
        return {"TT": free[0]}
    place = free[0] if free else 1
    kinds, units = stated(columns, place) if noise and free else (["Cl"], ["uK2"])
    example = f"{'EE' if polarized else 'TT'}={place + 1}"
    raise columns.doubt("which is TT or EE", example, *_open_options(kinds, units))


def _open_options(kinds: Sequence[str], units: Sequence[str]) -> list[str]:
    return ["kind=Cl"] * (len(kinds) != 1) + ["units=uK2"] * (len(units) != 1)


def _settled(
    path: str,
    key: str,
    allowed: Sequence[str],
    header: list[str],
    options: dict[str, Any],
    otherwise: dict[str, Any],
) -> list[str]:
    """Return the values that the kind or the units may still have."""
    given, fallback = (choice(group.get(key), allowed, key) for group in (options, otherwise))
    if len(header) == 1 and given not in (None, *header):
        raise InputError(
            f"The header of {path} says {header[0]}, but {key} is {given}. Leave {key} out, or "
            "mend the header."
        )
    if len(header) != 1 and (value := given or fallback):
        return [value]
    return header or list(allowed)


def _factor(ells: Array, kind: str, unit: str) -> Array:
    """Return what turns a file's values into C_l in muK^2."""
    per_mode = 2 * np.pi / np.maximum(ells * (ells + 1), 1) if kind == "Dl" else np.ones(len(ells))
    return np.asarray(UNITS[unit] * per_mode)


def _has_plateau(ells: Array, cl: Array) -> bool:
    """Whether D_l is near 1000 muK^2 on large angles, which a wrong reading misses sevenfold."""
    large = (ells >= 2) & (ells <= 50)
    d_l = (cl * ells * (ells + 1) / (2 * np.pi))[large]
    return len(d_l) >= 5 and bool(np.mean((d_l > 400) & (d_l < 2500)) > 0.9)
