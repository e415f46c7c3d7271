"""Integrals of products of three filtered maps, X_a = sum f_a(l) (C^-1 a)_lm Y_lm."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from bispec_plugins.arrays import Array, BoolArray, ComplexArray, IntArray
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.maps.sphere.harmonics import multiplied
from bispec_plugins.maps.sphere.rings import Rings
from bispec_plugins.numerics.cubes import sorted_cells, unpack_symmetric
from bispec_plugins.numerics.jit import kernel

_PIXELS = 1056
"""Pixels at a time: few enough for the cache, and for sums in single precision."""
_LINE = 16
"""The pixels in a line of the cache. A vector that straddles two lines loads at half the speed."""


def filtered_rms(functions: Array, whitening: Array) -> Array:
    """Return the rms of each X_a on a Gaussian sky, for functions of shape (l, fields, modes)."""
    modes = 2 * np.arange(len(functions)) + 1
    return np.asarray(np.sqrt(modes @ np.sum((whitening @ functions) ** 2, axis=1) / (4 * np.pi)))


class Filters:
    """A basis with inverse-variance weights, scaled so that every X has unit variance."""

    def __init__(self, functions: Array, whitening: Array) -> None:
        self.lmax = len(functions) - 1
        rms = filtered_rms(functions, whitening)
        self.norms = np.where(rms > 0, rms, 1)
        self.functions = functions / self.norms
        self.whitening = whitening
        self.inverse = whitening.transpose(0, 2, 1) @ whitening
        self.parts = Rings.covering(self.lmax, len(self.norms))
        # Each function has one field, and a span of l.
        self.fields = np.argmax(functions.any(axis=0), axis=0)
        used = np.asarray(functions.any(axis=1))
        self.lowest = np.argmax(used, axis=0)
        self.highest = self.lmax - np.argmax(used[::-1], axis=0)
        a, b, c = sorted_cells(len(self.norms))
        low, high = self.lowest[np.array([a, b, c])], self.highest[np.array([a, b, c])]
        closes = np.all(low <= high.sum(axis=0) - high, axis=0)  # the spans hold a triangle
        self._volumes = closes * self.norms[a] * self.norms[b] * self.norms[c]
        self._spans = _spans(a, b, c, closes)

    @property
    def cells(self) -> int:
        """The number of sets of three modes."""
        return len(self._volumes)

    def maps(self, alm: ComplexArray, rings: Rings) -> Array:
        """Return every X on some rings, shape (modes, pixels)."""
        return rings.filtered_maps(self.functions, multiplied(self.inverse, alm))

    def cubic(self, alm: ComplexArray, runner: TaskRunner | None = None) -> Array:
        """Return int X_a X_b X_c over the sphere."""

        def on(rings: Rings) -> Array:
            sums = np.zeros(self.cells)
            self.add_products(self.maps(alm, rings), rings.areas, sums)
            return sums

        return self.cube(self.over_sphere("cubic term", on, runner))

    def over_sphere(
        self, label: str, on: Callable[[Rings], Array], runner: TaskRunner | None
    ) -> Array:
        """Return the sum of `on` over the parts of the sphere, as tasks if there is a runner."""
        values = runner.map(label, on, self.parts, key="packed") if runner else map(on, self.parts)
        return np.asarray(sum(values))

    def add_products(self, maps: Array, areas: Array, sums: Array) -> None:
        """Add sum_pixels area X_a X_b X_c to `sums`, which is packed by `sorted_cells`."""
        _add_triple_products(maps, areas, self._spans, sums)

    def grids(self, shares: Sequence[float]) -> Iterator[tuple[int, IntArray]]:
        """Yield the lmax of each grid, and the spans of the cells that need none finer.

        `shares` of lmax fall from 1. A product of low degree integrates exactly on few pixels.
        """
        count, tops = len(self.norms), [math.ceil(share * self.lmax) for share in shares]
        a, b, c = sorted_cells(count)
        # The degree must not fall with a, for a span to hold the cells of one grid. It is the same
        # for the three c that are summed together.
        highest = np.maximum.accumulate(self.highest)
        degree = highest[a] + highest[b] + highest[np.minimum(c // 3 * 3 + 2, b)]
        for top, lower in zip(tops, [*tops[1:], 0]):
            wanted = (self._volumes > 0) & (3 * lower < degree) & (degree <= 3 * top)
            if wanted.any() or top == self.lmax:
                yield top, _spans(a, b, c, wanted)

    def mixed_products(
        self, rings: Iterable[tuple[Array, float]], weights: Array, spans: IntArray
    ) -> Array:
        """Return the sums of some cells for many weighted sums of skies: (len(weights), cells).

        Each ring is its X_a, with shape (skies, modes, pixels), and the area of one pixel.
        """
        sums = np.zeros((len(weights), self.cells))
        for maps, areas in _joined(rings):
            pieces = -(-len(areas) // _PIXELS)
            for part, area in zip(np.array_split(maps, pieces, 2), np.array_split(areas, pieces)):
                for sample, out in zip(np.tensordot(weights, part, 1), sums):
                    _add_triple_products(sample, area, spans, out)
        return sums

    def cube(self, sums: Array) -> Array:
        """Return packed integrals as a cube, for the basis as it was before it was scaled."""
        return unpack_symmetric(sums * self._volumes, len(self.norms))


def _joined(rings: Iterable[tuple[Array, float]]) -> Iterator[tuple[Array, Array]]:
    """Yield the maps and pixel areas of rings, with narrow ones side by side to save calls."""
    waiting: list[tuple[Array, Array]] = []

    def together() -> tuple[Array, Array]:
        maps, areas = zip(*waiting)
        waiting.clear()
        return maps[0] if len(maps) == 1 else np.concatenate(maps, axis=2), np.concatenate(areas)

    for maps, area in rings:
        waiting.append((maps, np.full(maps.shape[2], area, np.float32)))
        if sum(len(areas) for _, areas in waiting) >= _PIXELS:
            yield together()
    if waiting:
        yield together()


def _spans(a: IntArray, b: IntArray, c: IntArray, wanted: BoolArray) -> IntArray:
    """Return the first a of the wanted cells and one past the last, with shape (2, b, c)."""
    count = a[-1] + 1
    first, end = np.full((count, count + 2), count), np.zeros((count, count + 2), np.int64)
    np.minimum.at(first, (b[wanted], c[wanted]), a[wanted])
    np.maximum.at(end, (b[wanted], c[wanted]), a[wanted] + 1)
    return np.array([first, end])


@kernel
def _add_triple_products(maps: Array, areas: Array, spans: IntArray, out: Array) -> None:
    """Add to the cells a >= b >= c that have spans[0, b, c] <= a < spans[1, b, c].

    The matrices are too thin for BLAS, so this keeps a 3 x 3 block of sums in registers. A larger
    one does not fit there, and takes twice as long.
    """
    count, pixels = maps.shape
    room = np.zeros((count + 5) * _PIXELS + _LINE, np.float32)
    rows = room[_LINE - room.ctypes.data // 4 % _LINE :][: (count + 5) * _PIXELS]
    pairs, x = rows.reshape(-1, _PIXELS)[:3], rows.reshape(-1, _PIXELS)[3:]
    for start in range(0, pixels, _PIXELS):
        size = min(_PIXELS, pixels - start)
        area, padded = areas[start : start + size], -(-size // (2 * _LINE)) * 2 * _LINE
        pairs[:, size:] = 0
        for a in range(count):
            row = maps[a, start : start + size]
            for i in range(size):
                x[a, i] = row[i]
        for b in range(count):
            for c in range(0, b + 1, 3):
                begin = min(spans[0, b, c], spans[0, b, c + 1], spans[0, b, c + 2])
                end = max(spans[1, b, c], spans[1, b, c + 1], spans[1, b, c + 2])
                if begin >= end:
                    continue
                for j in range(3):
                    for i in range(size):
                        pairs[j, i] = area[i] * x[b, i] * x[c + j, i]
                for a in range(begin, end, 3):
                    s0 = s1 = s2 = t0 = t1 = t2 = u0 = u1 = u2 = np.float32(0)
                    for i in range(padded):
                        p, q, r = pairs[0, i], pairs[1, i], pairs[2, i]
                        x0, x1, x2 = x[a, i], x[a + 1, i], x[a + 2, i]
                        s0, s1, s2 = s0 + p * x0, s1 + p * x1, s2 + p * x2
                        t0, t1, t2 = t0 + q * x0, t1 + q * x1, t2 + q * x2
                        u0, u1, u2 = u0 + r * x0, u1 + r * x1, u2 + r * x2
                    sums = (s0, s1, s2, t0, t1, t2, u0, u1, u2)
                    for j in range(9):
                        first, third = a + j % 3, c + j // 3
                        if spans[0, b, third] <= first < spans[1, b, third]:
                            layer = first * (first + 1) * (first + 2) // 6
                            out[layer + b * (b + 1) // 2 + third] += sums[j]
