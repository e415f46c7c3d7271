"""The filters q_p^Lm of the Legendre moments, and their contraction. See `moments` for both."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.integrators.separable.grids import RadialGrid
from bispec_plugins.integrators.separable.projection import (
    BandedFunctions,
    RadialProjector,
    check_memory,
    largest_live_order,
)
from bispec_plugins.numerics.bessel import bessel_products, neighbour_table
from bispec_plugins.numerics.jit import kernel

_ROWS = 900
"""Radii are taken in chunks, each with about this many pairs of a radius and a multipole."""
_BLOCKS = 7
"""The functions of low k are left out in so many steps. Multipoles of one step share products."""
_RUN = 32
"""Wavenumbers at a time, at most: few enough for their Bessel functions to stay in the cache."""


@dataclass(frozen=True, eq=False)
class ShiftedFilters:
    """(2/pi) int dk W_p(k) Delta_l(k) j_l'(k r), for l' within `order` of each l.

    A multipole vanishes at most radii and at low k, and those parts are not stored.
    """

    values: list[Array]
    """For each l, shape (l', radii, fields, functions)."""
    first_radius: IntArray
    first_function: IntArray
    """For each l, where its values begin."""
    function_count: IntArray
    """For each radius, the functions that have not faded out."""

    @classmethod
    def of(
        cls,
        projector: RadialProjector,
        band: BandedFunctions,
        ells: IntArray,
        grid: RadialGrid,
        order: int,
        key: str,
    ) -> "ShiftedFilters":
        first, splines = band
        delta = projector.transfer_rows(ells, grid)
        weights = np.zeros((len(grid.k), len(grid.r)))
        k_count = np.zeros(len(grid.r), np.int64)
        for i in range(len(grid.r)):
            k, weights[: len(k), i] = grid.k_rule(i)
            k_count[i] = len(k)
        function_count = first[np.maximum(k_count - 1, 0)] + splines.shape[1]
        # The first k at which Delta_l(k) has begun, and also some j_l'(k r): shape (radii, l).
        begun = np.searchsorted(largest_live_order(grid.k * projector.job.transfer.tau0), ells)
        at_radii = [np.searchsorted(largest_live_order(grid.k * r), ells - order) for r in grid.r]
        onsets = np.maximum(at_radii, begun)
        live = onsets < k_count[:, None]
        starts, stops = live.argmax(axis=0), len(live) - live[::-1].argmax(axis=0)
        bottoms = first[np.minimum(begun, len(first) - 1)]
        bottoms -= bottoms % -(-function_count.max() // _BLOCKS)
        sizes = np.column_stack([stops - starts, function_count.max() - bottoms])
        check_memory(4 * sizes.prod(axis=1).sum() * delta.shape[1] * (2 * order + 1), grid)

        # Within a run of k the same splines are not zero, so its sum is one matrix product.
        cuts = np.union1d(np.flatnonzero(np.diff(first)) + 1, np.arange(0, k_count.max(), _RUN))
        runs = list(itertools.pairwise([*cuts[cuts < k_count.max()], k_count.max()]))

        def filters(n: int) -> Array:
            table = neighbour_table(int(ells[n]), order, grid.largest_argument)
            weighted = (splines[:, :, None] * delta[:, None, :, n]).astype(np.float32)
            (radii, functions), width = sizes[n], table.shape[1]
            out = np.zeros((functions, delta.shape[1], radii, width), np.float32)
            for low, high in runs:
                used = np.flatnonzero(live[:, n] & (onsets[:, n] < high) & (k_count > low))
                if len(used):
                    part, row = slice(used[0], used[-1] + 1), first[low] - bottoms[n]
                    bessel = np.empty((high - low, part.stop - part.start, width), np.float32)
                    at = grid.k[low:high], grid.r[part], weights[low:high, part].copy()
                    bessel_products(table, *at, bessel)
                    own = slice(part.start - starts[n], part.stop - starts[n])
                    out[row : row + 8, :, own] += np.tensordot(weighted[low:high], bessel, (0, 0))
            # In two steps, each of which reads whole lines of the cache.
            turned = np.ascontiguousarray(out[..., : 2 * order + 1].transpose(2, 3, 1, 0))
            return np.ascontiguousarray(turned.swapaxes(0, 1))

        values = projector.job.runner.map("angular filters", filters, range(len(ells)), key=key)
        return cls(values, starts, bottoms, function_count)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.values)

    def contract(self, couplings: list[Array], core: Array, alpha: Array) -> Array:
        """Return F_m from couplings[l][L, l'], core[L, p, q], and alpha[r, l3] with its measure."""
        # These units keep the products clear of both ends of float32's range.
        of_core, of_alpha = (float(np.abs(x).max()) / 1e12 or 1.0 for x in (core, alpha))
        core, alpha = (core / of_core).astype(np.float32), (alpha / of_alpha).astype(np.float32)
        size, n_fields = alpha.shape[1], self.values[0].shape[2]
        pairs, chunk = np.zeros((len(alpha), size, size), np.float32), 1 + _ROWS // size
        lowest = next((n for n, own in enumerate(couplings) if own.any()), 0)  # l >= m
        for low in range(0, len(alpha), chunk):
            high = min(low + chunk, len(alpha))
            top, once, stop = self.function_count[low:high].max(), [], 0
            own = pairs[low:high, lowest * n_fields :, lowest * n_fields :]
            # Each block meets those below it, and only on the functions that it has itself.
            for bottom, q in self._coupled(couplings, lowest, low, high):
                used = q[..., : top - bottom]
                rows = used.reshape(len(q), -1, top - bottom)
                once.append((rows @ core[:, bottom:top, bottom:top]).reshape(used.shape))
                left, right = _by_radius(once, top - bottom), _by_radius([used], top - bottom)
                start, stop, products = stop, left.shape[1], left @ right.swapaxes(1, 2)
                own[:, :stop, start:stop] = products
                own[:, start:stop, :stop] = products.swapaxes(1, 2)
        cube = np.tensordot(pairs, alpha, (0, 0))
        # Rounding breaks the symmetry, on which a stored file relies.
        return np.asarray(of_core * of_alpha / 2 * (cube + cube.swapaxes(0, 1)))

    def _coupled(
        self, couplings: list[Array], lowest: int, low: int, high: int
    ) -> Iterator[tuple[int, Array]]:
        """Yield each block's first function, and its q_p^Lm with shape (L, l, radii, fields, p).

        That is for the multipoles from the index `lowest`, and the radii from `low` to `high`.
        """
        starts, degrees = self.first_radius, len(couplings[0])
        stops = starts + [values.shape[1] for values in self.values]
        is_live = (starts < high) & (stops > low)
        is_live &= self.first_function < self.function_count[low:high].max()
        held = range(lowest, np.flatnonzero(is_live).max(initial=-1) + 1)
        for bottom, group in itertools.groupby(held, self.first_function.item):
            block = list(group)
            rest = self.values[block[0]].shape[2:]
            q = np.zeros((degrees, len(block), high - low, *rest), np.float32)
            for n in filter(is_live.item, block):
                own = self.values[n].reshape(len(self.values[n]), -1)
                first = (low - starts.item(n)) * math.prod(rest)
                _couple(couplings[n], own, first, n - block[0], q.reshape(*q.shape[:2], -1))
            yield bottom, q


def _by_radius(blocks: Sequence[Array], width: int) -> Array:
    """Return the last `width` functions of some blocks, with shape (radii, l * fields, L * p)."""
    parts = [block[..., -width:].transpose(2, 1, 3, 0, 4) for block in blocks]
    radii, _, *rest = parts[0].shape
    out = np.empty((radii, sum(part.shape[1] for part in parts), *rest), np.float32)
    return np.concatenate(parts, axis=1, out=out).reshape(radii, -1, rest[1] * width)


@kernel
def _couple(couplings: Array, values: Array, first: int, n: int, q: Array) -> None:
    """Add sum_l' couplings[L, l'] values[l', first + i] to q[L, n, i].

    Parity and the triangle rule make most couplings zero, so this beats a matrix product. Four
    terms at a time spare most passes over q.
    """
    begin, end = max(0, -first), min(q.shape[2], values.shape[1] - first)
    low, high, last = first + begin, first + end, len(values) - 1
    for L in range(len(couplings)):
        out, weights, d = q[L, n, begin:end], couplings[L], 0
        while d <= last:
            if weights[d] == 0:
                d += 1
                continue
            d1, d2, d3 = min(d + 2, last), min(d + 4, last), min(d + 6, last)
            w0, w1 = weights[d], weights[d1] * (d + 2 <= last)
            w2, w3 = weights[d2] * (d + 4 <= last), weights[d3] * (d + 6 <= last)
            x0, x1 = values[d, low:high], values[d1, low:high]
            x2, x3 = values[d2, low:high], values[d3, low:high]
            for i in range(len(out)):
                out[i] += w0 * x0[i] + w1 * x1[i] + w2 * x2[i] + w3 * x3[i]
            d += 8
