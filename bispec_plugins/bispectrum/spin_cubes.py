"""A bispectrum with tensor legs, as one smooth cube for each set of spins."""

import itertools
from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array, ComplexArray, IntArray
from bispec_plugins.bispectrum.cubes import OnNodes
from bispec_plugins.numerics.cubes import transform_cube
from bispec_plugins.numerics.spins import TERMS, TURNS, add_terms, spin_symbols


@dataclass(frozen=True, eq=False)
class SpinCubes(OnNodes):
    """B = sqrt(prod (2l+1) / 4 pi) sum_(3 cyclic orders) sum_s (l1 l2 l3; s) F_s(l1, l2, l3).

    An even sum takes Re F, and an odd one i Im F. The b that is returned is real for both: it is B
    over `gaunt_size`, and for an odd sum over i too. `MomentCubes` are the terms (m, -m, 0) alone.
    """

    values: ComplexArray
    """F for the spins `TERMS`, shape (4, n, n, n), with entries as in `SplineCube`.

    Swapping l1 and l2 conjugates the first three, and leaves the last as it is.
    """

    @property
    def n_fields(self) -> int:
        return len(self.values[0]) // len(self.ells)

    def coefficients(self, is_odd: int) -> Array:
        """Return those of Re F or Im F, as [(a, b, c), (term, field, field, field)]."""
        if (is_odd,) not in self._coefficients:
            size, count = len(self.ells), self.n_fields
            out = np.empty((size, size, size, len(TERMS), count, count, count), np.float32)
            for term, cube in enumerate(self.values.imag if is_odd else self.values.real):
                for x, y, z in itertools.product(range(count), repeat=3):
                    block = cube[x::count, y::count, z::count]
                    out[..., term, x, y, z] = transform_cube(block, self.splines.fit)
            self._coefficients[is_odd,] = out.reshape(size**3, -1)
        return self._coefficients[is_odd,]

    def all_mixes(self, triples: IntArray) -> Array:
        """Return b at triples (n, 3) that close, with shape (n, fields, fields, fields)."""
        count, steps = self.n_fields, len(self.ells) ** np.array([2, 1, 0])
        values = np.zeros((len(triples), count, count, count))
        for is_odd in (0, 1):
            rows = np.flatnonzero(triples.sum(axis=1) % 2 == is_odd)
            rows = rows[np.lexsort(triples[rows, 1::-1].T.astype(np.int16))]
            points = np.ascontiguousarray(triples[rows], dtype=np.int64)
            total = values[rows]
            for turn, symbols in zip(TURNS, spin_symbols(points)) if len(rows) else ():
                part, axes = np.zeros((len(rows), count**3)), np.argsort(turn)
                add_terms(
                    self.coefficients(is_odd),
                    steps[axes],
                    *self.splines.band,
                    points,
                    symbols,
                    part,
                )
                total += part.reshape(total.shape).transpose(0, *axes + 1)
            values[rows] = total
        return values

    def all_at_nodes(self, cells: IntArray) -> Array:
        """Return `all_mixes` of the triples `ells[cells]`, which needs no spline."""
        triples, split = self.ells[cells], (len(self.ells), self.n_fields)
        cubes, total = self.values.reshape(-1, *split * 3), 0j
        for turn, symbols in zip(TURNS, spin_symbols(triples)):
            a, b, c = cells[:, turn].T
            part = np.einsum("nt,ntxyz->nxyz", symbols, cubes[:, a, :, b, :, c])
            total = total + part.transpose(0, *np.argsort(turn) + 1)
        return np.where(
            triples.sum(axis=1)[:, None, None, None] % 2, np.imag(total), np.real(total)
        )

    def __call__(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        parts = np.array_split(triples, 1 + len(triples) // 100_000)
        return np.concatenate([self.all_mixes(part).T[fields[::-1]] for part in parts])
