"""The inverse-covariance filter of Q and U, which keeps E from leaking into B under a mask.

Masked pixels have infinite noise, and the Wiener filter is solved by conjugate gradients (Smith,
Zahn & Dore 2007). It gives up a mode that may be E, so its B is nearly pure (Bunn & Wandelt 2017).
"""

from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.maps.sky.observation import Observation
from bispec_plugins.maps.sky.skies import nside_of
from bispec_plugins.maps.sphere import harmonics

_MOST_STEPS = 400
_TOLERANCE = 5e-3
"""The steps end when the residual has this rms beside that of a whitened sky."""


class PolarizationFilter:
    """Returns (C + N) C_masked^-1 of Q and U as E and B, which on a full sky is just those."""

    def __init__(self, seen: Observation, signal: Array) -> None:
        assert seen.kept is not None
        self._kept, self._area = seen.kept[1], 4 * np.pi / seen.kept.shape[1]
        self._lmax, self._nside = len(seen.window) - 1, nside_of(len(self._kept))
        own = np.diagonal(signal[: self._lmax + 1], axis1=1, axis2=2)
        total = (own * seen.window**2 + seen.noise)[:, 1:]
        # What E and B have at every l counts as noise in the pixels, which takes far fewer steps.
        white = total[2 : seen.lmax + 1].min()
        variance: Any = white / self._area
        if seen.variance is not None:
            variance = variance + seen.variance[1:]
        if seen.depth is not None:
            variance = (
                variance + (seen.depth[1:] - 1) * min(seen.noise[2:, 1:].min(), white) / self._area
            )
        self._level = white + seen.white_noise[1]
        self._weights = np.asarray(self._kept / np.where(self._kept, variance, 1), np.float32)
        rest = np.maximum(total - white, 0)
        rest[:2] = 0
        self._root = np.sqrt(rest)[harmonics.degrees(self._lmax)].T.astype(np.float32)
        self._diagonal = 1 + self._root**2 * np.float32(self._weights.mean() / self._area)
        self._copies = np.where(np.arange(self._root.shape[1]) > self._lmax, 2, 1).astype("f4")

    def __call__(self, maps: Array, threads: int = 1) -> ComplexArray:
        options = {
            "lmax": self._lmax,
            "spin": 2,
            "nthreads": threads,
            **harmonics.healpix_rings(self._nside),
        }
        sht, root = harmonics.ducc().sht, self._root

        def weighted(pixels: Array) -> Any:
            return sht.adjoint_synthesis(map=pixels * self._weights, **options)

        def dot(first: Any, second: Any) -> float:
            return float(np.sum((first.conj() * second).real * self._copies, dtype=float))

        data = np.where(self._kept, maps, 0).astype(np.float32)
        residual = root * weighted(data)
        solution, direction = np.zeros_like(residual), residual / self._diagonal
        size = dot(residual, direction)
        for _ in range(_MOST_STEPS):
            if size <= _TOLERANCE**2 * 2 * (self._lmax + 1) ** 2:
                break
            image = direction + root * weighted(sht.synthesis(alm=root * direction, **options))
            step = size / dot(direction, image)
            solution += step * direction
            residual -= step * image
            size, earlier = dot(residual, residual / self._diagonal), size
            direction = residual / self._diagonal + size / earlier * direction
        left = weighted(data - sht.synthesis(alm=root * solution, **options))
        return np.asarray(root * solution + self._level * left)
