"""Skies, masks and variance maps as the user gives them, turned into checked arrays in muK."""

import dataclasses
import math
import os
import re
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, BoolArray, ComplexArray
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.errors import InputError, require, warn
from bispec_plugins.files.fits_tables import MAX_MEGABYTES
from bispec_plugins.files.numpy_files import load_numpy
from bispec_plugins.files.readings import choice, cure, known_options, split_options, understood
from bispec_plugins.maps.sky.fits import MAX_NSIDE, SkyFile, microkelvin, read_sky
from bispec_plugins.maps.sphere import harmonics

_OPTIONS = {
    "sky": ("column", "units"),
    "mask": ("column",),
    "variance": ("column", "units", "kind"),
    "depth": ("column", "units"),
}


def load_sky(source: Any, fields: str, units: str | None, *, quiet: bool = False) -> SkyFile:
    """Return the map (I, or I, Q, U; NaN where missing) or the a_lm (T, or T, E), in muK.

    The result's `units` are those that the values had before. For "E", the sky may lack T or I, and
    that row is zero.
    """
    sky, path, options = _load(source, 1 if fields == "T" else 3, "sky")
    is_alm = np.iscomplexobj(sky.data)
    needed = 1 if fields == "T" else len(Fields(fields).held) if is_alm else 3
    if "T" not in fields and len(sky.data) >= needed - 1:
        sky = _without_temperature(sky, needed)
    if len(sky.data) < needed:
        maps = "Q and U maps" if "T" not in fields else "I, Q and U maps"
        wanted = f"a_lm for {'T, E and B' if 'B' in fields else 'T and E'}" if is_alm else maps
        how = f" {cure(path, 'column=1+2+3')}" if path and not is_alm else ""
        raise InputError(f"fields={fields!r} needs {wanted}, and the sky has {len(sky.data)}.{how}")
    if is_alm and not np.all(np.isfinite(sky.data)):
        raise InputError("The a_lm hold NaN or infinite values.")
    if is_alm and isinstance(source, str | os.PathLike):
        check_real(sky.data[:needed])
    given = options.get("units", units)
    stated = [unit or sky.units[0] for unit in sky.units[:needed]]
    found = [_settled_unit(path, unit, given, 1) for unit in stated]
    for row, unit in zip(sky.data, found):
        row *= microkelvin(unit)
    sky = dataclasses.replace(sky, data=sky.data[:needed], units=tuple(found))
    return sky if quiet else _logged(sky, path, "a sky", f"in {', '.join(dict.fromkeys(found))}")


def _without_temperature(sky: SkyFile, rows: int) -> SkyFile:
    """Return a sky with zero for its T or I, whether or not it had that row."""
    own = slice(1, rows) if len(sky.data) >= rows else slice(None)
    data = np.vstack([np.zeros_like(sky.data[:1]), sky.data[own]])
    units = [unit or sky.units[0] for unit in sky.units[own]]
    return dataclasses.replace(sky, data=data, units=(units[0], *units))


def load_masks(
    mask: Any, mask_e: Any, nside: int | None, fields: str
) -> tuple[BoolArray | None, dict[str, SkyFile]]:
    """Return the kept pixels of T, or of T and E, and the masks that were read, by name.

    The result is None without a mask. Without `mask_e`, the polarization's is taken from `mask`.
    """
    if mask_e is not None and fields == "T":
        raise InputError("A mask of E has no effect on T alone. Leave it out, or add the field E.")
    if mask_e is not None and mask is not None and "T" not in fields:
        raise InputError("E alone takes one mask. Give either mask or mask_e.")
    files = {}
    if mask is not None:
        files["mask"] = load_mask(mask, nside, polarized="E" in fields and mask_e is None)
        nside = nside_of(files["mask"].data.shape[1])
    if mask_e is not None:
        files["mask of E"] = load_mask(mask_e, nside, polarized=True)
    if not files:
        return None, files
    polarization = list(files.values())[-1].data[-1]
    temperature = files["mask"].data[0] if "mask" in files else np.ones_like(polarization)
    return np.array([temperature] if fields == "T" else [temperature, polarization]), files


def load_mask(source: Any, nside: int | None, *, polarized: bool = False) -> SkyFile:
    """Return the kept pixels: those where the mask is above one half, at the map's resolution.

    A finer mask keeps a pixel if it keeps nine tenths of it. The result has one row, which is what
    all chosen columns keep. If `polarized`, any further rows that are masks give a second, for E.
    """
    mask, path, options = _load(source, 3 if polarized else 1, "mask")
    rows = np.nan_to_num(mask.data.real)
    is_mask = (rows.min(axis=1) >= -1e-3) & (rows.max(axis=1) <= 1 + 1e-3)
    if np.iscomplexobj(mask.data) or not is_mask[0] or ("column" in options and not is_mask.all()):
        raise InputError("A mask must be a map of values from 0 (masked) to 1 (kept).")
    if path and rows[0].min() < 0 and rows[0].max() < 0.5:
        raise InputError(f"{path} has no mask: its column {mask.names[0]} looks like a sky.")
    kept = rows > 0.5
    further = (is_mask & kept.any(axis=1))[1:]  # an empty column is padding
    each = [kept[0], kept[1:][further].all(axis=0)] if further.any() else [kept[0]]
    if "column" in options:
        each = [np.all(each, axis=0)]
    kept = np.array([regraded(row, nside) >= 0.9 for row in each])
    shares = " for T, and ".join(f"{row.mean():.1%} of the sky kept" for row in kept)
    fact = shares + " for E" * (len(kept) > 1)
    return _logged(dataclasses.replace(mask, data=kept), path, "a mask", fact)


def load_variance(source: Any, sky: SkyFile | None, units: str | None) -> SkyFile:
    """Return the noise variance of each pixel of each map, in muK^2. Q and U may share a row.

    An array is in the square of the sky's unit. Without a sky, only the file is checked.
    """
    noise, path, options = _load(source, len(sky.data) if sky else 3, "variance")
    count, pixels = (sky or noise).data.shape
    if noise.data.shape[1] != pixels or len(noise.data) < min(count, 2):
        raise InputError(
            "The variance map must have the map's nside, and for TE the rows I, Q and U."
        )
    if np.iscomplexobj(noise.data) or np.any(noise.data < 0):
        raise InputError("A variance map must be real, and not negative.")
    is_rms = path is not None and _is_rms(noise, path, options.get("kind"))
    rows, found = [], []
    for field in range(count):
        row = min(field, len(noise.data) - 1)
        stated = noise.units[row] or noise.units[0]
        # `units` is the sky's, so it says nothing against this file's own header.
        usual = None if stated else sky.units[field] if sky and not path else units
        found.append(_settled_unit(path, stated, options.get("units", usual), 2))
        rows.append(noise.data[row] ** (1 + is_rms) * microkelvin(found[-1], power=2))
    noise = dataclasses.replace(noise, data=np.array(rows))
    what = "an rms, which is squared," if is_rms else "a variance"
    return _logged(noise, path, "the noise of each pixel", f"{what} in {found[0]}")


def load_depth(source: Any, sky: SkyFile, units: str | None, *, is_absolute: bool) -> SkyFile:
    """Return 1 over an inverse variance, in muK^2, or over hit counts. A zero becomes NaN."""
    depth, path, options = _load(source, len(sky.data), "depth")
    if (
        np.iscomplexobj(depth.data)
        or depth.data.shape[1] != sky.data.shape[1]
        or np.any(depth.data < 0)
    ):
        raise InputError(
            "Hits and inverse variances must have the map's nside, and not be negative."
        )
    rows, fact = depth.data[np.minimum(range(len(sky.data)), len(depth.data) - 1)], "hit counts"
    rows = 1 / np.where(rows > 0, rows, np.nan)
    if is_absolute:
        stated = depth.units[0] and re.sub(r"^1\s*/|(\^|\*\*)?\W*2\W*$", "", depth.units[0])
        usual = None if stated else units if path else sky.units[0]
        unit = _settled_unit(path, stated, options.get("units", usual), 2)
        rows, fact = rows * microkelvin(unit, power=2), f"an inverse variance, for a map in {unit}"
        if len(depth.data) < len(rows[:2]):
            rows[1:] *= 2
            fact += ", with twice the variance in Q and U"
            warn("The inverse variance has one row, so Q and U are given twice the variance of I.")
    return _logged(dataclasses.replace(depth, data=rows), path, "the depth of each pixel", fact)


def is_npy(source: Any) -> bool:
    """Whether a file is a NumPy array, which has no header."""
    return split_options(source)[0].lower().endswith(".npy")


def check_real(alm: ComplexArray) -> None:
    """Refuse a_lm whose entries for m = 0 are not real, as those of a real sky are."""
    axial = alm[:, 2 : harmonics.lmax_of(alm) + 1]
    if np.any(np.sum(abs(axial.imag) > 1e-3 * abs(axial), axis=1) > axial.shape[1] / 3):
        raise InputError(
            "The a_lm are complex at m = 0, so they are not those of a real sky in healpy's order, "
            "in which l runs fastest. The likely cause: they are ordered by l, with m running "
            "fastest. Reorder them, or set the imaginary parts to zero if they are in order."
        )


def common_frame(**maps: str | None) -> str | None:
    """Return the coordinates of those maps that state them, or refuse a mixture."""
    stated = {name: frame for name, frame in maps.items() if frame}
    if len(set(stated.values())) > 1:
        listed = ", and ".join(f"the {name} {frame}" for name, frame in stated.items())
        raise InputError(f"The maps differ in coordinates: {listed}. Rotate them to one frame.")
    return next(iter(stated.values()), None)


def nside_of(pixels: int, what: str = "The map") -> int:
    """Return the nside of a map with this many pixels."""
    nside = math.isqrt(pixels // 12)
    if 12 * nside**2 != pixels or nside & (nside - 1) or not 1 <= nside <= MAX_NSIDE:
        raise InputError(
            f"{what} has {pixels} values, so it is no HEALPix map: that has 12 nside^2, with nside "
            f"a power of two up to {MAX_NSIDE}. a_lm must be complex."
        )
    return nside


def _load(source: Any, rows: int, role: str) -> tuple[SkyFile, str | None, dict[str, Any]]:
    """Return the rows as they stand, and for a file its path and the options after that."""
    path = None
    options: dict[str, Any] = {}
    if isinstance(source, str | os.PathLike) and is_npy(source):  # which is read as its array is
        name, options = split_options(source)
        options = known_options(options, _OPTIONS[role][1:2], name)
        sky = _load(load_numpy(name, MAX_MEGABYTES), rows, role)[0]
        return (
            dataclasses.replace(sky, facts=(f"an array of shape {sky.data.shape}",), reading=name),
            None,
            options,
        )
    if isinstance(source, str | os.PathLike):
        path, options = split_options(source)
        options = known_options(options, _OPTIONS[role], path)
        rows = 99 if role == "mask" and "column" in options else rows
        sky = read_sky(path, rows, role, options.get("column"))
    elif isinstance(source, SkyFile):  # a CAR map, which is resampled already
        sky = dataclasses.replace(source, data=source.data[:rows].copy())
        path = sky.reading or None
    else:
        array = np.ma.atleast_2d(np.ma.asarray(source))
        if array.ndim != 2 or array.dtype.kind not in "biufc" or len(array) > 3:
            raise InputError(f"The {role} must be a FITS path, or an array with one row a field.")
        data = np.ma.filled(
            array[:rows].astype(complex if array.dtype.kind == "c" else float), np.nan
        )
        data[np.abs(data) > 1e29] = np.nan
        sky = SkyFile(data, (None,) * len(data))
    if not np.iscomplexobj(sky.data):
        nside_of(sky.data.shape[1], f"The {role}" + " map" * (role == "variance"))
    return sky, path, options


def _logged(sky: SkyFile, path: str | None, role: str, fact: str) -> SkyFile:
    name = path or sky.reading
    reading = understood(name, role, [*sky.facts, fact]) if name else ""
    return dataclasses.replace(sky, reading=reading)


def _settled_unit(path: str | None, stated: str | None, given: str | None, power: int) -> str:
    if path and stated is None and given is None:
        raise InputError(
            f"The header of {path} gives no unit: K, mK or uK. {cure(path, 'units=uK')} For the "
            "sky, --units does too (units=... in Python)."
        )
    if stated and given and microkelvin(stated, power=power) != microkelvin(given, power=power):
        raise InputError(
            f"The header of {path} says {stated}, but units is {given}. Leave units out."
        )
    return str(stated or given or "uK")


def _is_rms(noise: SkyFile, path: str, kind: Any) -> bool:
    """Return whether a file holds the root of the variance, by its column's name and unit."""
    kind, name, unit = choice(kind, ("variance", "rms"), "kind"), noise.names[0], noise.units[0]
    is_squared = bool(unit and re.search(r"[2\u00b2]\W*$", unit))
    says_rms = bool(re.search("rms|sigma(?!.*2)|std", name, re.I))
    says_variance = is_squared or bool(re.search(r"cov|var|^ii$|sigma.*2", name, re.I))
    if says_rms != says_variance:
        if kind not in (None, "rms" if says_rms else "variance"):
            raise InputError(f"{path} has {name} in {unit}, but kind is {kind}. Leave kind out.")
        return says_rms
    if unit and not kind:
        raise InputError(
            f"{path} has {name} in {unit}, which may be a variance (kind=variance) or its root. "
            + cure(path, "kind=rms")
        )
    return bool(kind == "rms")


def regraded(values: Array, nside: int | None) -> Array:
    if nside is None or len(values) == 12 * nside**2:
        return values
    return np.asarray(require("healpy", extra="maps").ud_grade(values.astype(np.float32), nside))
