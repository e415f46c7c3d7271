"""How a sky was observed: its window, its noise and its mask, checked against each other."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bispec_plugins.analysis.experiments.experiment import Experiment
from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.errors import InputError, warn
from bispec_plugins.files.readings import readings_of
from bispec_plugins.maps.sky.fits import SkyFile
from bispec_plugins.maps.sky.skies import common_frame, load_masks, load_variance, nside_of
from bispec_plugins.maps.sphere import harmonics

MIN_FSKY = 0.05
MIN_BEAM = 1e-3


@dataclass(frozen=True, eq=False)
class Observation:
    """Windows and noise, each of shape (l, fields), up to the multipole that simulations reach."""

    lmax: int
    window: Array
    """The beam times the pixel window."""
    noise: Array
    """The isotropic part of the noise, in muK^2."""
    kept: BoolArray | None
    """The pixels that each field uses, shape (fields, pixels), or None for a_lm without a mask."""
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

    @classmethod
    def of(
        cls,
        sky: SkyFile,
        lmax: int,
        fields: Fields,
        instrument: Experiment,
        mask: Any,
        variance: Any,
        units: str | None,
        pixel_window: bool | None = None,
        mask_e: Any = None,
    ) -> "Observation":
        is_alm = np.iscomplexobj(sky.data)
        nside = None if is_alm else nside_of(sky.data.shape[1])
        if is_alm and pixel_window:
            raise InputError(
                "a_lm have no nside, so their pixel window is not known. Multiply the beam by "
                "bp.pixel_window(nside, lmax)."
            )
        kept, masks = load_masks(mask, mask_e, nside, fields)
        noise = None
        reach = harmonics.lmax_of(sky.data) if is_alm else np.inf
        if variance is not None:
            if is_alm:
                raise InputError("A variance map needs the sky as a map, not as a_lm.")
            if instrument.channels:
                raise InputError("A variance map replaces the noise of channels. Give only one.")
            if instrument.noise_t or instrument.noise_e:
                raise InputError(
                    "A variance map replaces the white noise. Set the experiment's noise_t and "
                    "noise_e to 0, or leave the variance out."
                )
            noise = load_variance(variance, sky, units)
            variance = noise.data.astype(np.float32)
        frame = common_frame(
            sky=sky.frame,
            **{name: file.frame for name, file in masks.items()},
            variance=noise.frame if noise else None,
        )
        if not is_alm:
            kept = _known(sky.data) & (True if kept is None else kept)
            kept &= True if variance is None else _known(variance)
        if kept is not None:
            if fields == "E":  # its T is zero, and needs no mask of its own
                kept[0] = kept[1]
            reach = min(reach, 3 * nside_of(kept.shape[1]) - 1)
            if (least := kept.mean(axis=1).min()) < MIN_FSKY:
                raise InputError(
                    f"The mask and the missing pixels leave {least:.1%} of the sky, and "
                    f"{MIN_FSKY:.0%} is needed. A mask is 1 where the sky is kept."
                )
            if (
                variance is not None
                and np.any(zero := (variance[-1] == 0) & kept[-1])
                and variance[-1].any()
            ):
                warn(
                    f"The variance is zero on {zero.mean():.1%} of the sky, which then counts as "
                    "free of noise. If those pixels were not observed, mask them."
                )
        if lmax > reach:
            raise InputError(f"lmax = {lmax} is beyond what this sky holds, which is l = {reach}.")
        # A mask brings in power from above lmax, so simulations need some.
        tabulated = instrument.beam is not None or instrument.noise is not None
        reach = int(min(reach, lmax if tabulated else lmax + 100 + lmax // 4))
        window = instrument.beam_window(reach, fields)
        if window[: lmax + 1].min() < MIN_BEAM:
            last = np.argmax(window.min(axis=1) < MIN_BEAM) - 1
            raise InputError(
                f"lmax = {lmax} is beyond the beam, which falls to {MIN_BEAM} at l = {last}."
            )
        has_window = not is_alm and pixel_window in (None, True)
        if nside and has_window:
            window = window * harmonics.pixel_window(nside, reach)[:, : window.shape[1]]
        seen = cls(
            lmax,
            window,
            instrument.noise_spectra(reach, fields),
            kept,
            variance,
            fields,
            instrument.used(lmax, fields),
            sky.data.shape,
            nside,
            has_window,
            units,
            frame,
            readings_of(sky, *masks.values(), noise),
        )
        if variance is not None:
            variance[~seen.kept_in_maps] = 0
        return seen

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
        return np.asarray(np.count_nonzero(self.kept, axis=1) / self.kept.shape[1])

    @property
    def fsky(self) -> float:
        """The mean of `fractions`."""
        return float(self.fractions.mean())

    @property
    def is_isotropic(self) -> bool:
        return self.fsky == 1 and self.variance is None

    @cached_property
    def mean_noise(self) -> Array:
        """N_l up to lmax over the kept sky, with the window divided out."""
        noise = self.noise
        if self.variance is not None:
            white = self.variance.mean(axis=1, dtype=float) * 4 * np.pi / self.variance.shape[1]
            each_field = np.array([white[0], white[1:].sum() / 2])[: noise.shape[1]]
            noise = noise + each_field / self.fractions
        return (noise / self.window**2)[: self.lmax + 1]


def _known(maps: Array) -> BoolArray:
    """Return the pixels at which I is a number, and for three maps those at which Q and U are."""
    finite = np.isfinite(maps)
    return finite if len(maps) == 1 else np.array([finite[0], finite[1] & finite[2]])
