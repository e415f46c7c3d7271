"""Filling masked pixels, so that a sharp edge does not spread large angles over all multipoles."""

import math

import numpy as np
import scipy

from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.maps.harmonics import ducc

_SWEEPS = 12


class Inpainter:
    """Diffusive inpainting: a masked pixel becomes the mean of its neighbours.

    The sweeps start from the same result at half the resolution, so that wide gaps fill too. It
    is linear, and treats the data and the simulations alike.
    """

    def __init__(self, kept: BoolArray) -> None:
        nside = math.isqrt(len(kept) // 12)
        grid = ducc().healpix.Healpix_Base(nside, "RING")
        self.kept, self.holes = kept, np.flatnonzero(~kept)
        self._coarser: Inpainter | None = None
        if not len(self.holes):
            return
        neighbours = grid.neighbors(self.holes)[:, ::2].astype(np.int32)  # those across an edge
        self._mean = scipy.sparse.csr_array(
            (
                np.full(neighbours.size, 0.25),
                neighbours.ravel(),
                np.arange(0, neighbours.size + 1, 4, dtype=np.int32),
            ),
            shape=(len(self.holes), len(kept)),
        )
        if nside % 2 == 0:
            coarse = ducc().healpix.Healpix_Base(nside // 2, "RING")
            self._parent = coarse.nest2ring(grid.ring2nest(np.arange(len(kept))) // 4).astype(
                np.int32
            )
            self._children = np.bincount(self._parent[kept], minlength=len(kept) // 4)
            self._coarser = Inpainter(self._children > 0)

    def __call__(self, values: Array, reach: float = math.inf) -> Array:
        """Return one RING map with its holes filled. The fill fades over `reach` radians."""
        damping = 1 / (1 + math.pi / len(values) / reach**2)  # (1 - reach^2 Laplacian) u = 0
        values = np.where(self.kept, values, 0.0)
        if self._coarser is not None:
            means = np.bincount(self._parent, values) / np.maximum(self._children, 1)
            values[self.holes] = damping * self._coarser(means, reach)[self._parent[self.holes]]
        for _ in range(_SWEEPS if len(self.holes) else 0):
            values[self.holes] = 0.8 * damping * (self._mean @ values) + 0.2 * values[self.holes]
        return values


def remove_dipole(values: Array, kept: BoolArray) -> None:
    """Subtract, in place, the monopole and dipole that best fit the kept pixels of a RING map."""
    grid = ducc().healpix.Healpix_Base(math.isqrt(len(kept) // 12), "RING")
    parts = [slice(start, start + 2**20) for start in range(0, len(kept), 2**20)]

    def design(part: slice) -> Array:
        vectors = grid.pix2vec(np.arange(*part.indices(len(kept))))
        return np.column_stack([np.ones(len(vectors)), vectors])

    normal, right = np.zeros((4, 4)), np.zeros(4)
    for part in parts:
        rows = design(part)[kept[part]]
        normal, right = normal + rows.T @ rows, right + values[part][kept[part]] @ rows
    amplitudes = np.linalg.lstsq(normal, right)[0]
    for part in parts:
        values[part] -= design(part) @ amplitudes
