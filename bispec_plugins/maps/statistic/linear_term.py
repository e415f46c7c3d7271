"""The linear term, 3 int X_a <X_b X_c>, from the large scales of the mean X_b X_c.

A mask or uneven noise makes the mean product of two filtered maps vary over the sky, and that
imitates a bispectrum. It varies mostly on large scales. So its a_lm are kept only up to some L, and
only for the pairs b, c that close a triangle with such an L. Cutting in L, and not by cells or by
pixels, keeps the triangle rule exact. The rest adds to the variance, and so to the stated error.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from bispec_plugins.arrays import Array, ComplexArray, IntArray
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.maps.statistic.stacks import fourier_terms
from bispec_plugins.numerics.cubes import pack_symmetric, symmetrise
from bispec_plugins.numerics.jit import kernel

_LEAST_REACH = 128
"""The products are kept to this L, and an eighth of lmax beyond."""
_MOST_BYTES = 2.7e8
"""The a_lm of all pairs stay within this. At lmax 2000 it ends them at L = 320 for T."""


class Pairs:
    """The pairs of modes whose products are kept, and the L up to which they are.

    Stored set-ups rely on this choice and this order. Changing either needs a new format version.
    """

    def __init__(self, filters: Filters) -> None:
        self.filters = filters
        b, c = np.tril_indices(len(filters.norms))
        low, high = filters.lowest, filters.highest
        gap = np.maximum(low[b] - high[c], low[c] - high[b])
        self.lmax = min(filters.lmax, _LEAST_REACH + filters.lmax // 8)
        while 4 * self.lmax**2 * np.count_nonzero(gap <= self.lmax) > _MOST_BYTES:
            self.lmax -= 1
        self.modes = np.array([b, c])[:, gap <= self.lmax].copy()

    @property
    def shape(self) -> tuple[int, int]:
        """That of the products' a_lm: (a_lm, pairs)."""
        return math.comb(self.lmax + 2, 2), self.modes.shape[1]

    def on_ring(self, maps: Array) -> ComplexArray:
        """Return the `fourier_terms` of the sum of X_b X_c over skies, from `Stack.maps`."""
        return fourier_terms(_summed_products(maps, self.modes), self.lmax)

    def overlaps(self, skies: Sequence[ComplexArray], products: ComplexArray) -> Array:
        """Return sum_M (C^-1 a)*_LM P_LM, with the shape (skies, L, fields, pairs)."""
        filters, top = self.filters, self.lmax
        weighted = np.array(
            [harmonics.multiplied(filters.inverse, harmonics.truncated(sky, top)) for sky in skies],
            np.complex64,
        ).conj()
        weighted[..., top + 1 :] *= 2  # m > 0 stands for -m too
        degrees = harmonics.degrees(top)
        by_degree = np.empty((len(skies), top + 1, weighted.shape[1], self.shape[1]), np.float32)
        for ell in range(top + 1):
            rows = np.flatnonzero(degrees == ell)
            own = weighted[..., rows].reshape(-1, len(rows))
            by_degree[:, ell] = (own @ products[rows]).real.reshape(by_degree[:, ell].shape)
        return by_degree

    def power(self, products: ComplexArray) -> Array:
        """Return two sums over M of the squares of the products' a_lm, with the shape (2, L).

        The first is over all pairs. The second is of the whitened sky's square, in which they add
        up coherently, as they do for a squeezed shape.
        """
        values, degrees = products.view(np.float32), harmonics.degrees(self.lmax)
        squares = np.einsum("np,np->n", values, values), abs(products @ self._whitened_square) ** 2
        return np.array([np.bincount(degrees, own) for own in squares])

    @cached_property
    def _whitened_square(self) -> Array:
        """The weights of the pairs that come closest to it."""
        filters, (b, c) = self.filters, self.modes
        root = np.sqrt(2 * np.arange(filters.lmax + 1) + 1)[:, None, None]
        white, fields = root * filters.whitening @ filters.functions, filters.functions.shape[1]
        wanted = (root * np.eye(fields)).reshape(-1, fields)
        fit = np.linalg.lstsq(white.reshape(len(wanted), -1), wanted, rcond=1e-3)[0]
        return np.asarray((fit @ fit.T)[b, c] * (2 - (b == c)), np.float32)

    def linear_terms(self, overlaps: Array) -> Iterator[Array]:
        """Yield 3 int X_a(sky) P_bc for each sky, symmetrised, from their `overlaps`."""
        count, (b, c) = len(self.filters.norms), self.modes
        functions = self.filters.functions[: self.lmax + 1].reshape(-1, count)
        for sums in overlaps:
            cube = np.zeros((count, count, count))
            cube[:, b, c] = cube[:, c, b] = functions.T @ sums.reshape(len(functions), -1)
            yield 3 * pack_symmetric(symmetrise(cube))


@kernel
def _summed_products(maps: Array, modes: IntArray) -> Array:
    """Return sum_skies X_b X_c with shape (pairs, pixels), from maps (skies, modes, pixels)."""
    skies, _, pixels = maps.shape
    out = np.zeros((modes.shape[1], pixels), np.float32)
    for pair in range(modes.shape[1]):
        total, b, c = out[pair], modes[0, pair], modes[1, pair]
        for sky in range(0, skies - 1, 2):  # two at a time halves the passes over `total`
            x0, y0, x1, y1 = maps[sky, b], maps[sky, c], maps[sky + 1, b], maps[sky + 1, c]
            for i in range(pixels):
                total[i] += x0[i] * y0[i] + x1[i] * y1[i]
        if skies % 2:
            for i in range(pixels):
                total[i] += maps[-1, b, i] * maps[-1, c, i]
    return out
