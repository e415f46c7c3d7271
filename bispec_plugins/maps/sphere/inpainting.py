"""Filling masked pixels, so that a sharp edge does not spread large angles over all multipoles."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, BoolArray, IntArray
from bispec_plugins.maps.sphere.harmonics import ducc
from bispec_plugins.numerics.jit import kernel

_SWEEPS = 12


class Inpainter:
    """Diffusive inpainting: a masked pixel becomes the mean of its neighbours.

    The sweeps start from the same result at half the resolution, so that wide gaps fill too. It
    is linear, and treats the data and the simulations alike.
    """

    def __init__(self, kept: BoolArray) -> None:
        nside = math.isqrt(len(kept) // 12)
        grid = ducc().healpix.Healpix_Base(nside, "RING")
        self.holes = np.flatnonzero(~kept).astype(np.int32)
        self._coarser: Inpainter | None = None
        if not len(self.holes):
            return
        # The neighbours across an edge are every other one of the eight.
        self._neighbours = _in_chunks(lambda pixels: grid.neighbors(pixels)[:, ::2], self.holes)
        if nside % 2 == 0:
            coarse = ducc().healpix.Healpix_Base(nside // 2, "RING")
            self._parent = _in_chunks(
                lambda pixels: coarse.nest2ring(grid.ring2nest(pixels) // 4),
                np.arange(len(kept), dtype=np.int32),
            )
            children = np.zeros(len(kept) // 4, np.uint8)
            _add_to_parents(kept.view(np.uint8), self._parent, children)
            self._children = np.maximum(children, 1)
            self._coarser = Inpainter(children > 0)

    def __call__(self, values: Array, reach: float = math.inf) -> Array:
        """Return a RING map, its holes filled in place. The fill fades over `reach` radians."""
        if not len(self.holes):
            return values
        damping = 1 / (1 + math.pi / len(values) / reach**2)  # (1 - reach^2 Laplacian) u = 0
        values[self.holes] = 0
        if self._coarser is not None:
            means = np.zeros(len(values) // 4, values.dtype)
            _add_to_parents(values, self._parent, means)
            means /= self._children
            values[self.holes] = damping * self._coarser(means, reach)[self._parent[self.holes]]
        _relax(values, self.holes, self._neighbours, damping)
        return values


def _in_chunks(function: Callable[[IntArray], IntArray], pixels: Any) -> Any:
    """Return `function(pixels)` in int32, without the memory of its int64 for a whole map."""
    chunks = np.array_split(pixels, 1 + len(pixels) // 2**20)
    return np.concatenate([function(chunk.astype(np.int64)).astype(np.int32) for chunk in chunks])


@kernel
def _add_to_parents(values: Any, parent: Any, sums: Any) -> None:
    for pixel in range(len(values)):
        sums[parent[pixel]] += values[pixel]


@kernel
def _relax(values: Array, holes: Any, neighbours: Any, damping: float) -> None:
    """Move each hole most of the way to its neighbours' mean. All the way would oscillate."""
    new = np.empty(len(holes), values.dtype)
    for _ in range(_SWEEPS):
        for i in range(len(holes)):
            around = 0.0
            for side in range(4):
                around += values[neighbours[i, side]]
            new[i] = 0.8 * damping * around / 4 + 0.2 * values[holes[i]]
        for i in range(len(holes)):
            values[holes[i]] = new[i]
