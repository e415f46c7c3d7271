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


@dataclass(frozen=True, eq=False)
class Weighting:
    """The estimator's C^-1 a: inpaint, transform, divide out the window, and weight each l."""

    seen: Observation
    signal: Array
    """The model's spectra, shape (l, fields, fields), as far as the window reaches."""

    @cached_property
    def whitening(self) -> Array:
        """W_l, with W^T W the weight C^-1 that the filters put on the a_lm."""
        return whitening(self.signal, np.where(self.seen.used, self.seen.mean_noise, np.inf), 2)

    @cached_property
    def expected_power(self) -> Array:
        """The C_l that the a_lm should have, noise included: shape (lmax + 1, fields)."""
        noise = self.seen.mean_noise
        return np.diagonal(self.signal, axis1=1, axis2=2)[: len(noise), : noise.shape[1]] + noise

    def alm(self, sky: Any, threads: int = 1, *, rough: bool = False) -> ComplexArray:
        """Return the a_lm of a sky up to lmax, inpainted, with the window divided out.

        A map is changed in place. For `rough`, see `harmonics.to_alm`.
        """
        seen = self.seen
        if seen.kept is None:
            alm = harmonics.truncated(sky, seen.lmax)
        else:
            if np.iscomplexobj(sky):
                sky = harmonics.to_map(sky, nside_of(seen.kept.shape[1]), threads)
            remove_dipole, inpainters = self._cleaners
            remove_dipole(sky[0])
            # E has little power on large angles, so a fill of Q and U need only soften the edge.
            for row, inpaint, reach in zip(sky, inpainters, (np.inf, *[3 / seen.lmax] * 2)):
                inpaint(row, reach)
            alm = harmonics.to_alm(sky, seen.lmax, threads, rough=rough)
        return np.asarray(alm / seen.window[harmonics.degrees(seen.lmax)].T)

    def gaussian_sky(self, random: np.random.Generator) -> Any:
        """Return a sky with the model's spectra, observed as the data were, as `alm` takes it."""
        seen, count = self.seen, len(self.seen.fields.held)
        signal = self.signal[: len(seen.window), :count, :count]
        covariance = signal * seen.window[:, None] * seen.window[..., None]
        alm = harmonics.gaussian(covariance + seen.noise[..., None] * np.eye(count), random)
        if seen.kept is None:
            return alm
        if count == 2:  # a mask mixes the noise of B into E
            alm = np.concatenate([alm, harmonics.gaussian(seen.noise[:, 1:, None], random)])
        maps = harmonics.to_map(alm.astype(np.complex64), nside_of(seen.kept.shape[1]))
        for row, variance in zip(maps, () if seen.variance is None else seen.variance):
            for part, own in zip(np.split(row, 12), np.split(variance, 12)):  # to spare memory
                part += np.sqrt(own) * random.standard_normal(len(part), np.float32)
        return maps

    @cached_property
    def _cleaners(self) -> tuple[Callable[[Array], None], list[Inpainter]]:
        """What removes the dipole of I, and what inpaints each of I, Q and U."""
        kept = self.seen.kept
        assert kept is not None
        first = Inpainter(kept[0])
        second = first if np.array_equal(kept[0], kept[-1]) else Inpainter(kept[-1])
        return harmonics.dipole_remover(kept[0]), [first, second, second]
