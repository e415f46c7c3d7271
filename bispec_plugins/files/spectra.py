"""Angular spectra, noise spectra and beams, as CAMB, CLASS and the Planck archive write them."""

import re

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.tables import TextTable, read_table
from bispec_plugins.files.text import number

UNITS = {"uK2": 1.0, "mK2": 1e6, "K2": 1e12, "dimensionless": 2.7255e6**2}
_UNIT_WORDS = {
    "uK2": r"(mu|u|\u00b5|\u03bc|micro-?)\s*K(elvin)?(_?cmb)?\]?\s*(\^|\*\*)?\s*[2\u00b2]",
    "mK2": r"\bmK(_?cmb)?\]?\s*(\^|\*\*)?\s*[2\u00b2]",
    "K2": r"(?<![a-z\u00b5\u03bc])(?<!mu )K(_?cmb)?\]?\s*(\^|\*\*)?\s*[2\u00b2]",
    "dimensionless": r"dimensionless",
}
_NAMES = {"l": ("l", "ell", "1l", "multipole")} | {
    pair: [
        f"{prefix}{pair.lower()}" for prefix in ("", *"23456789", "cl", "dl", "nl", "c", "d", "n")
    ]
    for pair in ("TT", "EE", "TE")
}
_BEAM_NAMES = {
    "l": _NAMES["l"],
    "T": ("b", "bl", "beam", "t", "tt", "bt", "blt", "beamt"),
    "E": ("e", "ee", "be", "ble", "beame", "p", "pol"),
}


def read_spectra(
    path: PathLike, *, kind: str | None = None, units: str | None = None, noise: bool = False
) -> dict[str, Array]:
    """Return C_l in muK^2 from l = 0 for those of TT, EE and TE that the file has.

    kind ("Cl" or "Dl") and units ("uK2", "mK2", "K2", "dimensionless") come from the header if not
    given. Failing that, a CMB spectrum shows them by its Sachs-Wolfe plateau; noise cannot.
    Multipoles below the file's first are NaN.
    """
    if kind not in (None, "Cl", "Dl") or units not in (None, *UNITS):
        raise InputError(f"kind must be Cl or Dl, and units one of {', '.join(UNITS)}.")
    table = read_table(path)
    columns = table.find(_NAMES)
    if "TT" not in columns:
        if table.width != 2:
            raise InputError(f"{path} needs a header that names its columns, such as: l TT EE TE.")
        columns = {"TT": 1}
    ells = _multipoles(table, columns.pop("l", 0))
    spectra = dict(zip(columns, _finite(table, list(columns.values()))))
    kinds = [kind] if kind else _stated_kind(table.preamble)
    scales = (
        [units]
        if units
        else [u for u, word in _UNIT_WORDS.items() if re.search(word, table.preamble, re.I)]
    )
    factors = {"Cl": np.ones(len(ells)), "Dl": 2 * np.pi / np.maximum(ells * (ells + 1), 1)}
    readings = [factors[k] * UNITS[u] for k in kinds or factors for u in scales or UNITS]
    if len(readings) > 1 and not noise:
        readings = [factor for factor in readings if _has_plateau(ells, factor * spectra["TT"])]
    if len(readings) != 1:
        raise InputError(
            f"{path} does not show whether it holds C_l or D_l = l(l+1) C_l / 2 pi, and in which "
            "unit. Say so in a comment line, as in '# C_l in uK^2', or give kind and units."
        )
    return {
        name: _every_multipole(path, ells, values * readings[0]) for name, values in spectra.items()
    }


def read_beam(path: PathLike) -> Array:
    """Return b_l from l = 0, shape (1 or 2, n), from the columns l, T and optionally E."""
    table = read_table(path)
    named = table.find(_BEAM_NAMES)
    if named.keys() >= {"l", "T"} and (table.width != 3 or "E" in named or not _all_numbers(table)):
        columns = [named[key] for key in _BEAM_NAMES if key in named]
    elif table.width in (2, 3):
        columns = sorted(range(table.width), key=lambda column: column != named.get("l", 0))
    else:
        raise InputError(f"{path} must have the columns l and b_l, and may have a third for E.")
    ells = _multipoles(table, columns[0])
    return np.array([_every_multipole(path, ells, b) for b in _finite(table, columns[1:])])


def _all_numbers(table: TextTable) -> bool:
    return all(number(cell.replace(",", ".")) is not None for cell in table.rows[0])


def _stated_kind(text: str) -> list[str]:
    if re.search(r"\bD_?(l|ell)|l\s*\*?\s*\(\s*(l|ell)\s*\+\s*1\s*\)", text, re.I):
        return ["Dl"]
    return ["Cl"] if re.search(r"\b[CN]_?(l|ell)(?![a-z])", text, re.I) else []


def _has_plateau(ells: Array, cl: Array) -> bool:
    """Whether D_l is near 1000 muK^2 on large angles, which a wrong reading misses sevenfold."""
    large = (ells >= 2) & (ells <= 50)
    d_l = (cl * ells * (ells + 1) / (2 * np.pi))[large]
    return len(d_l) >= 5 and bool(np.mean((d_l > 400) & (d_l < 2500)) > 0.9)


def _finite(table: TextTable, columns: list[int]) -> Array:
    values = table.numbers(columns)
    bad = ~np.isfinite(values).all(axis=1)
    if np.any(bad):
        raise table.error(table.lines[bad][0], "a value is NaN or infinite")
    return values.T


def _multipoles(table: TextTable, column: int) -> Array:
    ells = _finite(table, [column])[0]
    bad = np.append(ells[0] < 0, np.diff(ells) <= 0) | (ells > 1e5)
    if bad.any():
        raise table.error(table.lines[bad][0], "multipoles must increase, from 0 up to 100000")
    return np.asarray(ells)


def _every_multipole(path: PathLike, ells: Array, values: Array) -> Array:
    if np.max(np.diff(ells), initial=1) > 20:
        raise InputError(f"{path} has gaps of more than 20 in l, too wide to interpolate.")
    return np.asarray(np.interp(np.arange(int(ells[-1]) + 1), ells, values, left=np.nan))
