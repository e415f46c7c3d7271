"""From a sky to its a_lm and their weights, alike for data, simulations and calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bispec_plugins.analysis.experiments.experiment import whitening
from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.maps.sky.observation import Observation
from bispec_plugins.maps.sky.skies import nside_of
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.sphere.inpainting import Inpainter
from bispec_plugins.maps.statistic.depth import DepthWeights
from bispec_plugins.maps.statistic.polarization import PolarizationFilter


@dataclass(frozen=True, eq=False)
class Weighting:
    """The estimator's C^-1 a: inpaint, transform, divide out the window, and weight each l."""

    seen: Observation
    signal: Array
    """The model's spectra, shape (l, fields, fields), as far as the window reaches."""
    by_depth: bool = False
    """Whether deep pixels count for more."""

    @cached_property
    def depth(self) -> DepthWeights | None:
        """The weights that the depth suggests, if it is uneven, whether or not they are used."""
        is_even = self.seen.variance is None and self.seen.depth is None
        return None if is_even else DepthWeights(self.seen, self.expected_power)

    @property
    def needs_calibration(self) -> bool:
        return self.seen.fsky < 1 or self.by_depth

    @cached_property
    def whitening(self) -> Array:
        """W_l, with W^T W the weight C^-1 that the filters put on the a_lm."""
        noise = self.seen.mean_noise
        if self.by_depth and self.depth:
            noise = noise - self.depth.noise_saved * (1 if noise.shape[1] < 3 else [1, 0, 0])
        return whitening(self.signal, np.where(self.seen.used, noise, np.inf), 2)

    @cached_property
    def expected_power(self) -> Array:
        """The C_l that the a_lm should have, noise included: shape (lmax + 1, fields)."""
        noise = self.seen.mean_noise
        return np.diagonal(self.signal, axis1=1, axis2=2)[: len(noise), : noise.shape[1]] + noise

    def alm(self, sky: Any, threads: int = 1, *, rough: bool = False) -> ComplexArray:
        """Return the `plain_alm`, weighted by depth if that is asked for."""
        return self.weighted(self.plain_alm(sky, threads, rough=rough), threads)

    def weighted(self, alm: ComplexArray, threads: int = 1) -> ComplexArray:
        """With B, the polarization's own filter has weighed its pixels already."""
        if not (self.by_depth and self.depth):
            return alm
        weighted = self.depth(alm, threads)
        return weighted if len(alm) < 3 else np.concatenate([weighted[:1], alm[1:]])

    def plain_alm(self, sky: Any, threads: int = 1, *, rough: bool = False) -> ComplexArray:
        """Return the a_lm of a sky up to lmax, inpainted, with the window divided out.

        A map is changed in place. For `rough`, see `harmonics.to_alm`.
        """
        seen, count = self.seen, len(self.seen.fields.held)
        if seen.kept is None:
            alm = harmonics.truncated(sky, seen.lmax)
        else:
            if np.iscomplexobj(sky):
                sky = harmonics.truncated(sky, len(seen.window) - 1)
                sky = harmonics.to_map(sky, nside_of(seen.kept.shape[1]), threads)
            is_filtered = count == 3 and not seen.is_isotropic
            own = sky[:1] if is_filtered else sky
            remove_dipole, inpainters = self._cleaners
            remove_dipole(sky[0])
            # E has little power on large angles, so a fill of Q and U need only soften the edge.
            for row, inpaint, reach in zip(own, inpainters, (np.inf, *[3 / seen.lmax] * 2)):
                inpaint(row, reach)
            alm = harmonics.to_alm(own, seen.lmax, threads, rough=rough)
            if is_filtered:
                alm = np.concatenate(
                    [alm, harmonics.truncated(self._filter(sky[1:], threads), seen.lmax)]
                )
            elif count == 3:  # higher multipoles of E would alias into the far smaller B
                alm = harmonics.truncated(
                    harmonics.to_alm(sky, len(seen.window) - 1, threads), seen.lmax
                )
        return np.asarray(alm[:count] / seen.window[harmonics.degrees(seen.lmax)].T)

    def gaussian_sky(self, random: np.random.Generator, lowest: Array | None = None) -> Any:
        """Return a sky with the model's spectra, observed as the data were, as `alm` takes it."""
        seen, count = self.seen, len(self.seen.fields.held)
        signal = self.signal[: len(seen.window), :count, :count]
        covariance = signal * seen.window[:, None] * seen.window[..., None]
        noise = seen.noise[..., None] * np.eye(count)
        if seen.depth is None:
            return self._observed(covariance + noise, random, seen.variance, lowest)
        maps = harmonics.gaussian(covariance, random, lowest).astype(np.complex64)
        return harmonics.to_map(maps, nside_of(seen.depth.shape[1])) + np.sqrt(
            seen.depth
        ) * self._observed(noise, random, None)

    def _observed(
        self,
        covariance: Array,
        random: np.random.Generator,
        variances: Array | None,
        lowest: Array | None = None,
    ) -> Any:
        seen, count = self.seen, covariance.shape[1]
        alm = harmonics.gaussian(covariance, random, lowest)
        if seen.kept is None:
            return alm
        if count == 2:  # a mask mixes the noise of B into E
            alm = np.concatenate([alm, harmonics.gaussian(seen.noise[:, 1:, None], random)])
        maps = harmonics.to_map(alm.astype(np.complex64), nside_of(seen.kept.shape[1]))
        for row, variance in zip(maps, () if variances is None else variances):
            for part, own in zip(np.split(row, 12), np.split(variance, 12)):  # to spare memory
                part += np.sqrt(own) * random.standard_normal(len(part), np.float32)
        return maps

    @cached_property
    def _filter(self) -> PolarizationFilter:
        return PolarizationFilter(self.seen, self.signal)

    @cached_property
    def _cleaners(self) -> tuple[Callable[[Array], None], list[Inpainter]]:
        """What removes the dipole of I, and what inpaints each of I, Q and U."""
        kept = self.seen.kept
        assert kept is not None
        first = Inpainter(kept[0])
        second = first if np.array_equal(kept[0], kept[-1]) else Inpainter(kept[-1])
        return harmonics.dipole_remover(kept[0]), [first, second, second]
