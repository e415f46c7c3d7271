"""The grid of rings on which a product of three maps integrates exactly."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, ComplexArray, IntArray
from bispec_plugins.maps.sphere.harmonics import degrees, ducc, lmax_of


def highest_order(lmax: int, theta: Array) -> IntArray:
    """Return the m above which every Y_lm up to lmax is below 1e-6 of its peak, on each ring."""
    turning = (lmax + 0.5) * np.sin(theta)  # beyond it Y_lm falls as an Airy function
    return np.asarray(np.minimum(turning + 6 * np.cbrt(turning) + 4, lmax), np.int64)


@dataclass(frozen=True, eq=False)
class Rings:
    """Some Gauss-Legendre rings from north to south, each with its mirror image among them."""

    theta: Array
    weights: Array
    """The area of one pixel of each ring."""
    widths: IntArray
    """The pixels of each ring. Those near the poles need few."""

    @classmethod
    def sphere(cls, lmax: int) -> "Rings":
        """Return all the rings."""
        count = 2 * (3 * lmax // 4 + 1)
        theta = ducc().misc.GL_thetas(count)
        orders = highest_order(lmax, theta[: count // 2])
        # A multiple of four transforms fastest.
        north = [4 * ducc().fft.good_size(3 * int(m) // 4 + 1, True) for m in orders]
        widths = np.array(north + north[::-1])
        return cls(theta, ducc().misc.GL_weights(count, 1) / widths, widths)

    @classmethod
    def covering(cls, lmax: int, maps: int, *, megabytes: float = 600) -> list["Rings"]:
        """Return the sphere in equal parts, in each of which `maps` float32 maps fit the memory."""
        sphere = cls.sphere(lmax)
        north = np.arange(len(sphere.theta) // 2)
        parts = math.ceil(4e-6 * maps * sphere.widths.sum() / megabytes)
        parts += parts % 2 if parts > 1 else 0
        return [sphere.mirrored(north[first::parts]) for first in north[:parts]]

    def mirrored(self, north: IntArray) -> "Rings":
        """Return some northern rings with their images, which a transform gives for free."""
        rows = np.concatenate([north, len(self.theta) - 1 - north[::-1]])
        return Rings(self.theta[rows], self.weights[rows], self.widths[rows])

    @property
    def areas(self) -> Array:
        return np.repeat(self.weights.astype(np.float32), self.widths)

    def filtered_maps(self, functions: Array, alm: ComplexArray) -> Array:
        """Return X_a = sum functions[l, f, a] a^f_lm Y_lm: shape (modes, pixels), float32."""
        lmax = lmax_of(alm)
        maps = np.zeros((functions.shape[2], self.widths.sum()), np.float32)
        alm = alm.astype(np.complex64)
        for mode, out in zip(np.moveaxis(functions, 2, 0).astype(np.float32), maps):
            for field in np.flatnonzero(mode.any(axis=0)):  # a basis function has one field
                geometry, used = self._geometry(lmax, mode[:, field])
                filtered = alm[field, used] * mode[degrees(lmax)[used], field]
                ducc().sht.synthesis(alm=filtered[None], map=out[None], **geometry)
        return maps

    def filtered_sum(self, functions: Array, maps: Array) -> ComplexArray:
        """Return sum_a functions[l, f, a] int Y*_lm maps[a], the adjoint of `filtered_maps`."""
        lmax = len(functions) - 1
        alm = np.zeros((functions.shape[1], len(degrees(lmax))), complex)
        areas = self.areas
        for mode, values in zip(np.moveaxis(functions, 2, 0), maps):
            for field in np.flatnonzero(mode.any(axis=0)):
                geometry, used = self._geometry(lmax, mode[:, field])
                part = np.zeros((1, used.stop), np.complex64)
                ducc().sht.adjoint_synthesis(map=(values * areas)[None], alm=part, **geometry)
                alm[field, used] += part[0] * mode[degrees(lmax)[used], field]
        return alm

    def spin_maps(self, functions: Any, alm: ComplexArray, spin: int) -> Any:
        """Return Z_p = sum functions[l, f, p] a^f_lm sY_lm. It is real for spin 0."""
        lmax = lmax_of(alm)
        geometry = self._geometry(lmax, np.ones(lmax + 1))[0] | {"spin": spin}
        maps = np.empty(
            (functions.shape[2], self.widths.sum()), np.complex64 if spin else np.float32
        )
        for mode, out in zip(np.moveaxis(functions, 2, 0), maps):
            parts = [mode.real, mode.imag][: 1 + bool(spin)]
            filtered = np.array(
                [np.sum(part.T[:, degrees(lmax)] * alm, axis=0) for part in parts], "c8"
            )
            # For a spin, ducc gives the real and the imaginary part of minus that sum.
            rows = out.view(np.float32).reshape(-1, len(parts)).T
            ducc().sht.synthesis(alm=-filtered if spin else filtered, map=rows, **geometry)
        return maps

    def spin_sum(self, functions: Any, maps: Any, spin: int) -> ComplexArray:
        """Return the derivative of sum_p int Re(maps[p] Z_p) by the a_lm of `spin_maps`."""
        lmax, areas = len(functions) - 1, self.areas
        geometry = self._geometry(lmax, np.ones(lmax + 1))[0] | {"spin": spin}
        alm = np.zeros((functions.shape[1], len(degrees(lmax))), complex)
        for mode, values in zip(np.moveaxis(functions, 2, 0), maps):
            rows = np.array([-values.real, values.imag] if spin else [values]) * areas
            for part, own in zip(
                (mode.real, mode.imag), ducc().sht.adjoint_synthesis(map=rows, **geometry)
            ):
                alm += part.T[:, degrees(lmax)] * own
        return alm

    def _geometry(self, lmax: int, window: Array) -> tuple[dict[str, Any], slice]:
        """Return ducc's arguments for a transform that ends where `window` does, and its a_lm."""
        top = int(np.flatnonzero(window)[-1])
        m = np.arange(top + 1, dtype=np.uint64)
        starts = m * (np.uint64(2 * lmax + 1) - m) // np.uint64(2)
        geometry = {
            "theta": self.theta,
            "nphi": self.widths.astype(np.uint64),
            "phi0": np.zeros(len(self.theta)),
            "ringstart": (np.cumsum(self.widths) - self.widths).astype(np.uint64),
            "mstart": starts,
            "lmax": top,
            "spin": 0,
        }
        return geometry, slice(0, int(starts[-1]) + top + 1)
