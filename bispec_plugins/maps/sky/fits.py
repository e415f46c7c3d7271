"""HEALPix maps and a_lm in FITS files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.errors import InputError, require
from bispec_plugins.files.atomic import PathLike, atomic_path
from bispec_plugins.files.columns import listing, place_of
from bispec_plugins.files.fits_tables import fits_tables, is_sky
from bispec_plugins.files.readings import cure
from bispec_plugins.files.tables import plain_name

MAX_NSIDE = 4096
FORMAT_VERSION = 1
_MICROKELVIN = {"k": 1e6, "mk": 1e3, "uk": 1.0}
_FRAMES = {"G": "G.*", "E": "E|ECL.*", "C": "C.*|Q|EQ.*|ICRS|FK[45]"}
_STOKES = (
    "i|t|temp|temperature|intensity|istokes|signal",
    "q|qstokes|qpolari[sz]ation",
    "u|ustokes|upolari[sz]ation",
)
_NOISE = "(cov|var|variance|rms|sigma|std)"
_DEPTH = "obs|hit|weight|wgt|ivar|inv"
_NAMES: dict[str, list[Sequence[str]]] = {
    "sky": [_STOKES],
    "mask": [("[ti]?mask[ti]?", "pmask|maskp"), ("(?!.*inp).*mask.*",), _STOKES],
    "variance": [
        [f"{s}{s}{_NOISE}?|[{letters}]{_NOISE}|{_NOISE}[{letters}]" for s, letters in
         (("i", "it"), ("q", "qp"), ("u", "u"))],
        (f".*{_NOISE}.*",),
        _STOKES,
    ],
    "depth": [(f".*({_DEPTH}).*",), _STOKES],
}  # fmt: skip
"""For each role, the ways to name its columns, the most explicit first."""
_NEVER = {
    "sky": f"obs|hit|mask|{_NOISE}",
    "mask": f"obs|hit|{_NOISE}",
    "variance": "obs|hit|mask|weight|wgt|depth|err|ivar|inv",
    "depth": "mask",
}
_POLARIZED = "|".join([*_STOKES[1:], "[eb](mode)?"])
_UNNAMED = re.compile(r"(col|column|unknown)\d*")
"""What healpy and HEALPix call columns that were given no name."""


@dataclass(frozen=True, eq=False)
class SkyFile:
    """RING maps or a_lm, one row a field, and what the header says of them."""

    data: Any
    units: tuple[str | None, ...] = ()
    """The unit of each row, or None where the header gives none."""
    frame: str | None = None
    """G, E or C, for Galactic, ecliptic or celestial coordinates."""
    names: tuple[str, ...] = ()
    """The columns that were read."""
    facts: tuple[str, ...] = ()
    reading: str = ""
    window: Array | None = None
    """For a map that had other pixels: their window, in place of HEALPix's."""


def microkelvin(unit: str, *, power: int = 1) -> float:
    """Return the factor from a thermodynamic unit such as K_CMB or mK, to this power, to muK."""
    name = re.sub(r"[\s_,()-]|cmb|thermodynamic", "", unit.lower()).replace("kelvin", "k")
    name = re.sub("^(mu|micro|\u00b5|\u03bc)", "u", name.replace("milli", "m"))
    name = re.sub(r"(\^|\*\*)?2$", "", name) if power == 2 else name
    is_inverse = re.search(r"-\s*\d|\u207b", unit)
    if name not in _MICROKELVIN or is_inverse:
        raise InputError(
            f"The unit {unit!r} is not K, mK or uK of CMB temperature. Convert the map."
        )
    return _MICROKELVIN[name] ** power


def read_sky(path: str, rows: int, role: str = "sky", column: Any = None) -> SkyFile:
    """Read up to `rows` maps, in RING order with NaN for missing pixels, or rows of a_lm.

    role: "sky", "mask", "variance" or "depth", which decides the columns unless `column` names
    them.
    """
    healpy = require("healpy", extra="maps")
    data: Any
    with fits_tables(path) as (primary, tables):
        if not tables:
            raise InputError(f"{path} has no table, so it is no HEALPix map.")
        tables = [table for table in tables if is_sky(table)] or tables
        header, names = tables[0].header, list(tables[0].columns.names)
        if [name.lower() for name in names[1:3]] == ["real", "imag"]:
            if column is not None:
                raise InputError(f"{path} holds a_lm, which have no column to choose.")
            data = _read_alm(path, tables[:rows])
            units = [_unit(table.header, 2) for table in tables[:rows]]
            unused = [f"not used: {', '.join(names[3:])}"] * (len(names) > 3)
            names, facts = [], [f"a_lm of {'TEB'[: len(data)]}", *unused]
        else:
            first = int(names[0].lower() == "pixel")  # a partial map lists its pixels
            fields = map_columns(path, names[first:], role, rows, column)
            unused = [name for i, name in enumerate(names[first:]) if i not in fields]
            names = [names[first + field] for field in fields]
            units = [_unit(header, 1 + first + field) for field in fields]
            data = _read_maps(healpy, path, tables[0], fields)
            layout = f"{header['ORDERING']}, nside {healpy.get_nside(data[0])}"
            facts = [f"from {', '.join(names)}", layout]
            facts += [f"not used: {', '.join(unused)}"] * bool(unused)
            iau = str(header.get("POLCCONV", "")).strip().upper() == "IAU"
            if role == "sky" and iau and len(data) == 3:
                data[2] *= -1
                facts.append("U turned from the IAU's sign")
    system = str(header.get("COORDSYS") or primary.get("COORDSYS", "")).strip().upper()
    frame = next((key for key, words in _FRAMES.items() if re.fullmatch(words, system)), None)
    facts.append(f"frame {frame or 'not stated'}")
    return SkyFile(data, tuple(units), frame, tuple(names), tuple(facts))


def _unit(header: Any, column: int) -> str | None:
    unit = str(header.get(f"TUNIT{column}") or header.get("BUNIT") or "").strip()
    return None if unit.lower() in ("", "unknown", "none") else unit


def _read_maps(healpy: Any, path: PathLike, table: Any, fields: list[int]) -> Array:
    header = table.header
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if not ordering.startswith(("RING", "NEST")):
        raise InputError(f"{path} is no HEALPix map: its header has no ORDERING of RING or NESTED.")
    if header.get("NSIDE", 0) > MAX_NSIDE:
        raise InputError(f"{path} has nside {header['NSIDE']}, and the limit is {MAX_NSIDE}.")
    header["ORDERING"] = "RING" if ordering.startswith("RING") else "NESTED"
    maps = np.atleast_2d(healpy.read_map(table, field=fields, dtype=np.float64))
    maps[(np.abs(maps) > 1e29) | (maps == header.get("BAD_DATA", np.nan))] = np.nan
    return maps


def _read_alm(path: PathLike, tables: list[Any]) -> ComplexArray:
    indices = [np.asarray(table.data.field(0), dtype=np.int64) - 1 for table in tables]
    lmax = int(np.sqrt(min(index.max() for index in indices)))
    if lmax > 4 * MAX_NSIDE:
        raise InputError(f"{path} has lmax {lmax}, and the limit is {4 * MAX_NSIDE}.")
    alm = np.zeros((len(tables), (lmax + 1) * (lmax + 2) // 2), complex)
    for row, index, table in zip(alm, indices, tables):
        ell = np.sqrt(index).astype(np.int64)
        m = index - ell * (ell + 1)
        used = (ell <= lmax) & (m >= 0)
        if len(np.unique(index)) < len(index):
            raise InputError(f"{path} lists some a_lm twice. Keep one row for each l and m.")
        if np.count_nonzero(used & (ell >= 2)) != len(row) - 3:
            raise InputError(f"{path} lacks some a_lm below lmax = {lmax}. Every m is needed.")
        row[(m * (2 * lmax + 1 - m) // 2 + ell)[used]] = (
            table.data.field(1) + 1j * table.data.field(2)
        )[used]
    return alm


def write_sky(path: PathLike, data: Any, notes: dict[str, Any], *, overwrite: bool) -> None:
    """Write RING maps or a_lm in muK, with `notes` in the header."""
    healpy, fits = require("healpy", extra="maps"), require("astropy.io.fits", extra="maps")
    cards = [("BISPECV", FORMAT_VERSION, "bispec-plugins format version"), *notes.items()]
    with atomic_path(path, overwrite=overwrite) as scratch:
        if np.iscomplexobj(data):
            healpy.write_alm(str(scratch), list(np.atleast_2d(data)), out_dtype=np.float64)
            with fits.open(scratch, mode="update") as file:
                for table in file[1:]:
                    table.columns[1].unit = table.columns[2].unit = "uK_CMB"
                    table.header.extend(cards)
        else:
            healpy.write_map(
                str(scratch), data, dtype=np.float32, column_units="uK_CMB", extra_header=cards
            )


def map_columns(path: str, names: list[str], role: str, rows: int, chosen: Any) -> list[int]:
    """Return up to `rows` columns for the role "sky", "mask" or "variance".

    `chosen` is the user's option: names, or numbers from 1, joined by "+".
    """
    if chosen is not None:
        return [place_of(path, names, len(names), part) for part in str(chosen).split("+")][:rows]
    free = {
        i: plain for i, plain in enumerate(map(plain_name, names))
        if not re.search(_NEVER[role], plain)
    }  # fmt: skip
    for patterns in _NAMES[role]:
        if patterns is _STOKES and role != "sky" and _is_a_sky(names):
            continue
        found = [[i for i in free if re.fullmatch(p, free[i])] for p in patterns[:rows]]
        if len(found[0]) > 1:
            break
        if found[0]:
            counts = [len(places) for places in found] + [0]
            return [places[0] for places in found[: [n == 1 for n in counts].index(False)]]
    else:
        lone = len(free) == 1 and not (
            role == "sky" and any(re.fullmatch(_POLARIZED, n) for n in free.values())
        )
        # Up to three unnamed columns are I, Q and U. More masks than that are a choice of cuts.
        unnamed = all(map(_UNNAMED.fullmatch, free.values())) and (role != "mask" or len(free) <= 3)
        if lone or (free and unnamed):
            return list(free)[:rows]
    example = "+".join(names[i] for i in list(free or [0])[: rows if role == "sky" else 1])
    raise InputError(
        f"{path} has the columns {listing(names)}, which does not show which is the {role}. "
        + cure(path, f"column={example}")
    )


def _is_a_sky(names: list[str]) -> bool:
    """Whether I stands beside a mask or a variance, and so is neither."""
    return any(re.search(f"mask|{_NOISE}", plain_name(name)) for name in names)
