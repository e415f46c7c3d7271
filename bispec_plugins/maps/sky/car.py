"""CAR maps, as pixell writes them for ACT and the Simons Observatory, turned into HEALPix maps.

A sky's gaps are filled smoothly, pixell transforms it, and it is laid on HEALPix pixels that hold
every multipole in use. Masks and depths are read off at the centres of those pixels.
"""

import dataclasses
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.errors import InputError, require
from bispec_plugins.files.fits_tables import fits_tables, is_fits
from bispec_plugins.files.readings import known_options, split_options
from bispec_plugins.maps.sky.fits import MAX_NSIDE, SkyFile
from bispec_plugins.maps.sphere import harmonics

_FILL_WIDTHS = (1, 4, 16)
"""In pixels. A gap takes the mean of its surroundings over the first of these that reaches it."""
_LARGEST_PHASE = 0.5
"""Finer pixels are first averaged, until the highest multipole turns by about this over one."""


def _pixell(module: str) -> Any:
    return require(f"pixell.{module}", extra="car")


def is_car(source: Any) -> bool:
    """Whether this is pixell's `ndmap`, or a FITS image with a CAR projection."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "wcs")
    path = split_options(source)[0]
    if not is_fits(path):
        return False
    with fits_tables(path) as (header, _):
        return bool(header.get("NAXIS", 0) >= 2 and "CTYPE1" in header)


@dataclass(frozen=True, eq=False)
class CarMaps:
    """How the CAR maps of one measurement are resampled."""

    reach: int
    """The highest multipole that is needed."""
    has_window: bool
    masks: tuple[Any, Any]
    """Those of T and of the polarization, as the user gave them."""

    @property
    def nside(self) -> int:
        return min(1 << (self.reach // 2).bit_length(), MAX_NSIDE)

    def sky(self, source: Any, fields: str) -> SkyFile:
        """Return I, or I, Q and U, with NaN where there are no data. Zeros count as none."""
        enmap, (values, file) = _pixell("enmap"), _read(source, "a sky")
        values = values[:1] if fields == "T" else values
        if len(values) != (1 if fields == "T" else 3):
            raise InputError(f"fields={fields!r} needs a CAR map of I, Q and U.")
        known = np.isfinite(values) & (values != 0)
        for row, mask in zip(
            known, (self.masks[0], *[self.masks[-(self.masks[1] is not None)]] * 2)
        ):
            if mask is not None and is_car(mask):
                row &= _on_same_pixels(_read(mask, "a mask")[0][0], values) > 0.5
        kept = [self._kept(row) for row in known]
        step = np.radians(abs(values.wcs.wcs.cdelt))
        if (factor := int(_LARGEST_PHASE / (step.max() * self.reach))) > 1 and self.has_window:
            counts = enmap.downgrade(known.astype(np.float32), factor)
            values = enmap.downgrade(enmap.samewcs(np.where(known, values, 0), values), factor)
            values, known, step = values / np.maximum(counts, 1e-9), counts > 0, factor * step
        top = min(self.reach, int(np.pi / step.max()) - 1)
        filled = enmap.enmap([_filled(*pair) for pair in zip(values, known)], values.wcs)
        window = _mean_window(step, values, known[0], top) if self.has_window else np.ones(top + 1)
        filled = enmap.unapply_window(filled) if self.has_window else filled
        alm = _pixell("curvedsky").map2alm(filled, lmax=top, spin=[0, 2][: len(filled)])
        maps = harmonics.to_map(alm * window[harmonics.degrees(top)], self.nside)
        return dataclasses.replace(file, data=np.where(kept, maps, np.nan), window=window)

    def mask(self, source: Any) -> Any:
        """Return a CAR mask on HEALPix pixels, and any other as it is."""
        if source is None or not is_car(source):
            return source
        values, file = _read(source, "a mask")
        if not -1e-3 <= np.nanmin(values) <= np.nanmax(values) <= 1 + 1e-3:
            raise InputError("A mask must be a map of values from 0 (masked) to 1 (kept).")
        return dataclasses.replace(file, data=self._kept(values[0] > 0.5)[None].astype(float))

    def depth(self, source: Any, area_power: int) -> Any:
        """The same for a value that goes as a pixel's area to this power: -1 for a variance."""
        if source is None or not is_car(source):
            return source
        values, file = _read(source, "the noise")
        areas = 4 * np.pi / (12 * self.nside**2) / values.pixsizemap(broadcastable=True)
        rows = [self._sampled(np.nan_to_num(row * areas**area_power)) for row in values]
        return dataclasses.replace(file, data=np.array(rows))

    def _kept(self, known: Any) -> BoolArray:
        """A HEALPix pixel is kept if all of it is."""
        ratio = np.sqrt(np.pi / 3) / self.nside / np.radians(abs(known.wcs.wcs.cdelt)).min()
        whole = scipy.ndimage.minimum_filter(np.asarray(known), 2 * int(ratio / 2) + 1)
        return self._sampled(_pixell("enmap").enmap(whole.astype(np.float32), known.wcs)) > 0.5

    def _sampled(self, values: Any) -> Array:
        """Return the nearest pixel to each centre, or zero outside the map."""
        theta, phi = require("healpy", extra="maps").pix2ang(
            self.nside, np.arange(12 * self.nside**2)
        )
        y, x = np.rint(values.sky2pix([np.pi / 2 - theta, phi])).astype(np.int64)
        x %= round(360 / abs(values.wcs.wcs.cdelt[0]))
        inside = (y >= 0) & (y < values.shape[0]) & (x < values.shape[1])
        return np.where(inside, np.asarray(values)[y * inside, x * inside], 0.0)


def _read(source: Any, role: str) -> tuple[Any, SkyFile]:
    """Return up to three rows, and what the header says. U gets HEALPix's sign."""
    unit, name, is_iau = None, "", False
    if isinstance(source, str | os.PathLike):
        name, options = split_options(source)
        given = known_options(options, ("units",), name).get("units")
        with fits_tables(name) as (header, _):
            source, unit = _pixell("enmap").read_map(name, fmt="fits"), header.get("BUNIT")
        is_iau = str(header.get("POLCCONV", header.get("POLCONV"))).strip().upper() == "IAU"
        if (
            role == "a sky"
            and is_iau
            and "STOKES" not in header.get("CTYPE3", "")
            and source.ndim == 3
        ):
            source[2:] *= -1  # pixell does so only if the axis is named
        if unit and given and unit != given:
            raise InputError(
                f"The header of {name} says {unit}, but units is {given}. Leave units out."
            )
        unit = unit or given
    kind, facts = source.wcs.wcs.ctype[0], []
    if role == "the noise" and source.shape[:-2] == (3, 3):
        source = source[range(3), range(3)]
        facts.append("II, QQ and UU, without the terms between them")
    elif role == "a sky" and source.ndim == 3:
        facts.append("U with the IAU's sign" if is_iau else "U taken to have HEALPix's sign")
    if (
        not kind.endswith("CAR")
        or source.wcs.wcs.crval[1] != 0
        or source.ndim > 3
        or source[..., 0, 0].size > 3
    ):
        raise InputError(
            f"{name or 'The map'} must be up to three maps in the projection CAR about the "
            f"equator, and is {kind} with the shape {source.shape}."
        )
    values = source.reshape(-1, *source.shape[-2:])
    facts.insert(0, f"CAR, with {values.shape[1]} by {values.shape[2]} pixels")
    frame = {"RA": "C", "GL": "G", "EL": "E"}.get(kind[:2])
    return values, SkyFile(None, (unit,) * len(values), frame, ("CAR",), tuple(facts), name)


def _on_same_pixels(mask: Any, sky: Any) -> Array:
    return np.asarray(
        _pixell("enmap").project(mask, sky.shape[-2:], sky.wcs, order=0, border="constant")
    )


def _filled(values: Any, known: BoolArray) -> Array:
    values, weights = np.where(known, values, 0).astype(float), np.asarray(known, float)
    if weights.all():
        return np.asarray(values)
    filled, open_share = values.copy(), 1 - weights
    for width in _FILL_WIDTHS:
        total, weight = (scipy.ndimage.gaussian_filter(own, width) for own in (values, weights))
        share = open_share * np.minimum(weight / 0.1, 1)
        filled += share * total / np.maximum(weight, 1e-9)
        open_share -= share
    return np.asarray(filled)


def _mean_window(step: Array, values: Any, known: BoolArray, lmax: int) -> Array:
    """Return the rms window of the pixels, over all directions and the map's mean declination."""
    cosines = np.cos(values.posaxes()[0])
    width = step[0] * np.average(cosines, weights=cosines * np.asarray(known).sum(axis=1))
    angle, waves = np.linspace(0, np.pi / 2, 16), np.arange(lmax + 1)[:, None] / (2 * np.pi)
    each = np.sinc(waves * width * np.cos(angle)) * np.sinc(waves * step[1] * np.sin(angle))
    return np.asarray(np.sqrt(np.mean(each**2, axis=1)))
