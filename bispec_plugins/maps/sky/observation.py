"""How a sky was observed: its window, its noise and its mask, checked against each other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bispec_plugins.analysis.experiments.experiment import Experiment
from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.errors import InputError, warn
from bispec_plugins.files.readings import readings_of
from bispec_plugins.maps.sky.car import CarMaps, is_car
from bispec_plugins.maps.sky.fits import MAX_NSIDE, SkyFile
from bispec_plugins.maps.sky.noise import NoiseMaps, noise_of_difference
from bispec_plugins.maps.sky.skies import (
    common_frame,
    load_masks,
    load_sky,
    nside_of,
    regraded,
)
from bispec_plugins.maps.sphere import harmonics

MIN_FSKY = 0.05
MIN_BEAM = 1e-3
_B_REACH = 600


@dataclass(frozen=True, eq=False)
class Observation:
    """Windows and noise, each of shape (l, fields), up to the multipole that simulations reach."""

    lmax: int
    window: Array
    """The beam times the pixel window."""
    noise: Array
    """The spectrum of the noise, in muK^2, apart from `variance`."""
    kept: BoolArray | None
    """The pixels that T and the polarization use, one row each, or None for a_lm without a mask."""
    variance: Array | None
    """The noise of each pixel of each map, in muK^2."""
    fields: Fields
    used: BoolArray
    """The multipoles of each field that have weight, up to lmax."""
    layout: tuple[int, ...]
    """The shape of the sky's array."""
    nside: int | None
    """None for a sky of a_lm."""
    has_pixel_window: bool
    units: str | None
    frame: str | None
    """The coordinates, if any file states them."""
    readings: list[str]
    """How the files were understood."""
    depth: Array | None = None
    """The variance that `noise` has in each pixel of each map, over its mean. None is even."""
    car: CarMaps | None = None
    """What resampled the sky, if it was a CAR map."""

    @classmethod
    def of(
        cls,
        sky: SkyFile,
        lmax: int,
        fields: Fields,
        instrument: Experiment,
        mask: Any,
        noise_maps: NoiseMaps,
        units: str | None,
        pixel_window: bool | None = None,
        mask_e: Any = None,
    ) -> "Observation":
        is_alm, count = np.iscomplexobj(sky.data), len(fields.held)
        nside = None if is_alm else nside_of(sky.data.shape[1])
        if is_alm and pixel_window:
            raise InputError(
                "a_lm have no nside, so their pixel window is not known. Multiply the beam by "
                "bp.pixel_window(nside, lmax)."
            )
        if is_alm and noise_maps.given:
            raise InputError("A variance map needs the sky as a map, not as a_lm.")
        kept, masks = load_masks(mask, mask_e, nside, fields)
        pixel_noise = None
        if noise_maps.given:
            noise_maps.check(instrument)
            pixel_noise = noise_maps.load(sky, fields, units)
        frame = common_frame(
            sky=sky.frame,
            **{name: file.frame for name, file in masks.items()},
            variance=pixel_noise.frame if pixel_noise else None,
        )
        if not is_alm:
            kept = _known(sky.data) & (True if kept is None else kept)
            kept &= (
                _known(pixel_noise.data) if pixel_noise and not noise_maps.half_missions else True
            )
        kept = _checked_mask(kept, sky, lmax, fields)
        reach = _reach(sky, kept, lmax, fields)
        window = instrument.beam_window(lmax, fields, reach)
        if window[: lmax + 1].min() < MIN_BEAM:
            last = np.argmax(window.min(axis=1) < MIN_BEAM) - 1
            raise InputError(
                f"lmax = {lmax} is beyond the beam, which falls to {MIN_BEAM} at l = {last}."
            )
        of_pixels = None
        if nside and pixel_window in (None, True):
            of_pixels = harmonics.pixel_window(nside, reach)[:, [0, 1, 1][:count]]
            of_pixels = of_pixels if sky.window is None else sky.window[: reach + 1, None]
        seen = cls(
            lmax,
            window if of_pixels is None else window * of_pixels,
            instrument.noise_spectra(lmax, fields, reach),
            kept,
            None,
            fields,
            instrument.used(lmax, fields),
            sky.data.shape,
            nside,
            of_pixels is not None,
            units,
            frame,
            readings_of(sky, *masks.values(), pixel_noise),
        )
        return seen._with_noise(pixel_noise.data, noise_maps.given[0]) if pixel_noise else seen

    def _with_noise(self, values: Array, kind: str) -> "Observation":
        kept, noise = self.kept_in_maps, self.noise
        if kind == "half_missions":
            values, noise = noise_of_difference(values, kept, len(self.window) - 1)
        values = np.where(kept, values, 0).astype(np.float32)
        if kind in ("hits", "half_missions"):
            means = values.sum(axis=1, dtype=float, keepdims=True) / kept.sum(axis=1, keepdims=True)
            return replace(
                self, noise=noise[:, : self.noise.shape[1]], depth=(values / means).astype("f4")
            )
        if np.any(zero := (values[-1] == 0) & kept[-1]) and values[-1].any():
            warn(
                f"The variance is zero on {zero.mean():.1%} of the sky, which then counts as "
                "free of noise. If those pixels were not observed, mask them."
            )
        return replace(self, variance=values)

    def without_b(self) -> "Observation":
        """Return what the statistics of scalar shapes see."""
        if "B" not in self.fields:
            return self
        own = np.s_[: usual_reach(self.lmax) + 1, :2]
        arrays = {name: getattr(self, name)[own] for name in ("window", "noise", "used")}
        return replace(self, fields=self.fields.without_b, **arrays)

    def load(self, source: Any) -> SkyFile:
        """Return a further sky that is like the first, such as a simulation."""
        fields = Fields(
            self.fields + "B" * (self.layout[0] == 3 and not self.nside and "B" not in self.fields)
        )
        source = self.car.sky(source, fields) if self.car and is_car(source) else source
        return load_sky(source, fields, self.units, quiet=True)

    @property
    def kept_in_maps(self) -> BoolArray:
        """`kept` with a row for I, or for each of I, Q and U."""
        assert self.kept is not None
        return self.kept[[0, 1, 1]] if len(self.kept) == 2 else self.kept

    @cached_property
    def fractions(self) -> Array:
        """The share of the sky that each field keeps."""
        if self.kept is None:
            return np.ones(self.window.shape[1])
        shares = np.count_nonzero(self.kept, axis=1) / self.kept.shape[1]
        return np.asarray(shares[[0, 1, 1][: self.window.shape[1]]])

    @property
    def fsky(self) -> float:
        """The mean of `fractions`."""
        return float(self.fractions.mean())

    @property
    def is_isotropic(self) -> bool:
        return self.fsky == 1 and self.variance is None and self.depth is None

    @cached_property
    def white_noise(self) -> Array:
        """The N_l of `variance` for each field, as a mean over the kept sky."""
        if self.variance is None:
            return np.zeros(self.noise.shape[1])
        white = self.variance.mean(axis=1, dtype=float) * 4 * np.pi / self.variance.shape[1]
        by_field = np.array([white[0], *[white[1:].sum() / 2] * 2])
        return np.asarray(by_field[: self.noise.shape[1]] / self.fractions)

    @cached_property
    def mean_noise(self) -> Array:
        """N_l up to lmax over the kept sky, with the window divided out."""
        return np.asarray((self.noise + self.white_noise) / self.window**2)[: self.lmax + 1]


def observe(
    source: Any,
    lmax: int,
    fields: Fields,
    instrument: Experiment,
    masks: tuple[Any, Any],
    noise_maps: NoiseMaps,
    units: str | None,
    pixel_window: bool | None,
) -> tuple[Any, Observation]:
    """Return a sky as a HEALPix map or a_lm in muK, and how it was observed."""
    car = None
    if is_car(source):
        reach = max(usual_reach(lmax), _B_REACH * ("B" in fields))
        car = CarMaps(reach, pixel_window in (None, True), masks)
        source, noise_maps = car.sky(source, fields), noise_maps.resampled(car, fields)
        masks = car.mask(masks[0]), car.mask(masks[1])
    elif any(own is not None and is_car(own) for own in (*masks, *vars(noise_maps).values())):
        raise InputError("A CAR mask or map of noise needs the sky as a CAR map too.")
    sky = load_sky(source, fields, units)
    seen = Observation.of(
        sky, lmax, fields, instrument, masks[0], noise_maps, units, pixel_window, masks[1]
    )
    return sky.data, replace(seen, car=car)


def usual_reach(lmax: int) -> int:
    """Return how far simulations go: a mask brings in power from above lmax."""
    return lmax + 100 + lmax // 4


def _reach(sky: SkyFile, kept: BoolArray | None, lmax: int, fields: Fields) -> int:
    """E leaks into B from far higher multipoles than it does into itself."""
    held = [harmonics.lmax_of(sky.data)] if np.iscomplexobj(sky.data) else []
    held += [] if kept is None else [3 * nside_of(kept.shape[1]) - 1]
    held += [] if sky.window is None else [len(sky.window) - 1]
    if lmax > min(held):
        raise InputError(f"lmax = {lmax} is beyond what this sky holds, which is l = {min(held)}.")
    return min(*held, max(usual_reach(lmax), _B_REACH * ("B" in fields)))


def _checked_mask(
    kept: BoolArray | None, sky: SkyFile, lmax: int, fields: Fields
) -> BoolArray | None:
    """Return the kept pixels. Those for a_lm are made fine enough that nothing aliases."""
    if kept is None:
        return None
    if "T" not in fields:  # its T is zero, and needs no mask of its own
        kept[0] = kept[1]
    if (least := kept.mean(axis=1).min()) < MIN_FSKY:
        raise InputError(
            f"The mask and the missing pixels leave {least:.1%} of the sky, and "
            f"{MIN_FSKY:.0%} is needed. A mask is 1 where the sky is kept."
        )
    if np.iscomplexobj(sky.data) and harmonics.lmax_of(sky.data) >= 3 * nside_of(kept.shape[1]):
        top = min(harmonics.lmax_of(sky.data), usual_reach(lmax))
        nside = min(max(1 << (top // 2).bit_length(), nside_of(kept.shape[1])), MAX_NSIDE)
        return np.array([regraded(row, nside) > 0.5 for row in kept])
    return kept


def _known(maps: Array) -> BoolArray:
    """Return the pixels at which I is a number, and for three maps those at which Q and U are."""
    finite = np.isfinite(maps)
    return finite if len(maps) == 1 else np.array([finite[0], finite[1] & finite[2]])
