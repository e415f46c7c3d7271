"""The noise of a map's pixels: from its variance or its hits, or from two half missions."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.analysis.experiments.experiment import Experiment
from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.errors import InputError
from bispec_plugins.maps.sky.car import CarMaps
from bispec_plugins.maps.sky.fits import SkyFile
from bispec_plugins.maps.sky.skies import (
    common_frame,
    load_depth,
    load_sky,
    load_variance,
    nside_of,
)
from bispec_plugins.maps.sphere import harmonics

_SMOOTHING_PIXELS = 6
"""The sigma, in pixels, over which the half missions give the depth: to 7% in the variance."""
_BAND = 0.1
"""A measured spectrum is smoothed over this share of l."""


@dataclass(frozen=True, eq=False)
class NoiseMaps:
    """The arguments of `measure` that say how the noise varies. One at most is given."""

    variance: Any = None
    inverse_variance: Any = None
    hits: Any = None
    half_missions: Any = None

    def __post_init__(self) -> None:
        if len(self.given) > 1:
            raise InputError(f"{' and '.join(self.given)} each give the noise. Keep one.")

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

    def resampled(self, car: CarMaps, fields: str) -> "NoiseMaps":
        """Return these with any CAR maps on HEALPix pixels."""
        halves = self.half_missions and [car.sky(half, fields) for half in self.half_missions]
        depths = (
            car.depth(self.variance, -1),
            car.depth(self.inverse_variance, 1),
            car.depth(self.hits, 1),
        )
        return NoiseMaps(*depths, halves)

    def check(self, instrument: Experiment) -> None:
        """Refuse an experiment whose own noise would count twice."""
        is_white = bool(instrument.noise_t or instrument.noise_e or instrument.noise_b)
        has_noise = is_white or bool(instrument.channels) or instrument.noise is not None
        if self.hits is not None:
            return
        if self.half_missions is not None and has_noise:
            raise InputError(
                "The half missions give the noise. Give the experiment only its beam and range, "
                "as with --fwhm-arcmin."
            )
        if instrument.channels:
            raise InputError(
                "A variance map replaces the noise of channels. Give only one, or give the inverse "
                "variance as hits, which the channels' noise then follows."
            )
        if is_white:
            raise InputError(
                "A variance map replaces the white noise. Set the experiment's noise_t and "
                "noise_e to 0, or leave the variance out."
            )

    def load(self, sky: SkyFile, fields: str, units: str | None) -> SkyFile:
        """Return the variance of each pixel, the inverse of the hits, or half the difference."""
        if self.variance is not None:
            return load_variance(self.variance, sky, units)
        if self.half_missions is None:
            source = getattr(self, self.given[0])
            return load_depth(source, sky, units, is_absolute=self.hits is None)
        if isinstance(self.half_missions, str) or len(self.half_missions) != 2:
            raise InputError("half_missions must be two maps.")
        first, second = (load_sky(half, fields, units) for half in self.half_missions)
        if not first.data.shape == second.data.shape == sky.data.shape:
            raise InputError("Each half mission must be a map like the sky, with its nside.")
        common_frame(**{"first half": first.frame, "second half": second.frame})
        difference = (first.data - second.data) / 2
        if not np.nan_to_num(difference).any():
            raise InputError("The two half missions are the same map.")
        return dataclasses.replace(
            first, data=difference, reading=f"{first.reading}\n{second.reading}".strip()
        )


def noise_of_difference(difference: Array, kept: BoolArray, reach: int) -> tuple[Array, Array]:
    """Return the relative variance of each pixel, and N_l with a column each for T, E and B."""
    nside, known = nside_of(difference.shape[1]), np.isfinite(difference) & kept
    values, depth = np.where(known, difference, 0), np.ones(difference.shape, np.float32)
    for rows in [slice(1), slice(1, 3)][: len(values[:2])]:
        if values[rows].any():
            squares, counts = (
                _smoothed(own[rows].mean(axis=0), nside) for own in (values**2, known)
            )
            mean = np.sum(values[rows] ** 2) / known[rows].sum()
            depth[rows] = np.maximum((squares / mean + 1e-3) / (counts + 1e-3), 1e-2)
    power = harmonics.power(harmonics.to_alm(values / np.sqrt(depth), reach, rough=True))
    return depth, smoothed_spectra(power / known.mean(axis=1))


def _smoothed(values: Array, nside: int) -> Array:
    lmax = max(2, int(4 * nside / _SMOOTHING_PIXELS))
    beam = np.exp(-((harmonics.degrees(lmax) * _SMOOTHING_PIXELS / nside) ** 2) / 2)
    alm = harmonics.to_alm(values[None].astype(np.float32), lmax, rough=True)
    return np.asarray(np.maximum(harmonics.to_map(alm * beam.astype(np.float32), nside)[0], 0))


def smoothed_spectra(power: Array) -> Array:
    """Return spectra (l, fields), each l averaged with its neighbours by their numbers of modes."""
    ell = np.arange(len(power))
    reach = (2 + _BAND * ell).astype(int)
    low, high = np.clip(ell - reach, 2, len(ell) - 1), np.minimum(ell + reach + 1, len(ell))
    modes = (2 * ell + 1.0)[:, None]
    sums, counts = (
        np.cumsum(np.pad(own, ((1, 0), (0, 0))), axis=0) for own in (modes * power, modes)
    )
    return np.asarray((sums[high] - sums[low]) / (counts[high] - counts[low]))
