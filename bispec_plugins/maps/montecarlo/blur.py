"""How the response under a mask differs from shape to shape, apart from a common factor.

A wave cos(theta l) in b is a correlation between points that are theta apart. A mask that keeps one
of them loses the other with a probability e(theta), and each of the three legs loses e(theta) / 2.
The cosine transform of e is therefore a kernel that blurs b in l. Inpainting works the other way:
it restores a leg in those holes that are smaller than its wavelength. The calibration measures the
strength of either effect, which is of order one.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from bispec_plugins.analysis.modes.bispectra import AnyModes
from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.maps.sphere import harmonics

_RESTORED = 50
"""Below about this l, inpainting undoes the mixing, and a steep b is no wave."""


@dataclass(frozen=True, eq=False)
class Blur:
    """A linear map from a bispectrum to the one that a mask leaves."""

    kernel: Array
    """The share of the signal that moves by 0, 1, 2 ... in l, to either side."""
    mixing: float = 1.0
    restoring: float = 0.0
    depths: Array | None = None
    """The weights W of equal shares of a sky that is weighted by depth: (levels, l, fields)."""

    @classmethod
    def of(cls, kept: BoolArray, lmax: int) -> "Blur":
        """Return the mean blur of masks with shape (fields, pixels)."""
        alm = [harmonics.to_alm(row[None].astype("f4"), lmax, rough=True) for row in kept]
        power = harmonics.power(np.concatenate(alm)) / kept.mean(axis=1)
        terms = (2 * np.arange(lmax + 1) + 1) / (4 * math.pi) * power.mean(axis=1)
        theta = np.linspace(0, math.pi, lmax + 2)
        both_kept = np.polynomial.legendre.legval(np.cos(theta), terms)
        return cls(np.fft.irfft(both_kept)[: lmax + 1])

    def loss(self, theta: float) -> float:
        """Return e(theta), for an angle in radians."""
        return float(2 * self.kernel @ (1 - np.cos(theta * np.arange(len(self.kernel)))))

    def __call__(self, b: AnyModes, whitening: Array) -> AnyModes:
        """Return b as the mask leaves it, apart from a common factor.

        What is blurred is its signal to noise. A bispectrum that is not a spline in l, as is one
        that turns with the angle, has no values beyond the triangle to blur, and stays as it is.
        """
        if not (splines := b.splines):
            return b
        ell = np.arange(len(whitening))[:, None, None]
        weight = np.linalg.norm(whitening, axis=1)[..., None]
        mixes = (weight > 0) * ell**2 / (ell**2 + _RESTORED**2)
        functions = splines.functions[: len(whitening)]
        arriving = self._convolved(mixes * weight * functions) / np.where(weight > 0, weight, 1)
        leaving = self._convolved(mixes) * functions
        change = self.mixing / 2 * mixes * (arriving - leaving)
        in_smaller_holes = 2 * (self.kernel.sum() - np.cumsum(self.kernel))[:, None, None]
        change += self.restoring * in_smaller_holes * functions
        core = splines.core
        if self.depths is not None:  # the mean W W W varies slowly, so each spline's centre will do
            weights = abs(functions) * ell * (ell + 1)
            own = np.tensordot(self.depths, weights, 2) / np.maximum(
                weights.sum(axis=(0, 1)), 1e-300
            )
            core = core * np.einsum("da,db,dc->abc", own, own, own, optimize=True) / len(own)
        return dataclasses.replace(splines, functions=functions + change, core=core)

    def _convolved(self, values: Array) -> Array:
        """Return sum_l' kernel(|l - l'|) values(l'), along the first axis."""
        size = 1 << (2 * len(self.kernel)).bit_length()  # so that nothing wraps around
        response = 2 * np.fft.rfft(self.kernel, size).real - self.kernel[0]
        spectrum = np.fft.rfft(values, size, axis=0) * response[:, None, None]
        return np.fft.irfft(spectrum, size, axis=0)[: len(values)]
