"""Functions of three multipoles, from their values at some nodes."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.numerics.cubes import transform_cube
from bispec_plugins.numerics.harmonics_of_angle import (
    fill_harmonics,
    ladder,
)
from bispec_plugins.numerics.spins import TURNS, add_terms, spin_symbols
from bispec_plugins.numerics.splines import SplineBasis, evaluate_cube

_TRIPLES = 50_000
"""So many at a time keep their symbols small."""


class MultipoleSplines:
    """The functions B_n(ln(l + 1/2)) / (l (l+1)), with B the degree-7 splines on `ells`."""

    def __init__(self, ells: IntArray) -> None:
        self.ells = ells
        self._basis = SplineBasis(np.log(ells + 0.5))

    @cached_property
    def band(self) -> tuple[IntArray, Array]:
        """For l = 0 to the last node: the first function that is not zero, and eight values."""
        ell = np.maximum(np.arange(self.ells[-1] + 1), 2)
        first, values = self._basis.band(np.log(ell + 0.5))
        values = values / (ell * (ell + 1.0))[:, None]
        values[:2] = 0
        return first, values

    def dense(self, lmax: int) -> Array:
        """Return every function for l = 0 to `lmax`: shape (lmax + 1, len(ells))."""
        first, values = self.band[0][: lmax + 1], self.band[1][: lmax + 1]
        matrix = np.zeros((lmax + 1, len(self.ells)))
        np.put_along_axis(matrix, first[:, None] + np.arange(8), values, axis=1)
        return matrix

    @property
    def fit(self) -> Array:
        """The matrix that turns values at the nodes into coefficients."""
        return self._basis.fit * (self.ells * (self.ells + 1.0))


@dataclass(frozen=True, eq=False)
class OnNodes:
    ells: IntArray
    """At least eight increasing multipoles, from 2."""

    @cached_property
    def splines(self) -> MultipoleSplines:
        return MultipoleSplines(self.ells)

    @cached_property
    def _coefficients(self) -> dict[tuple[int, ...], Array]:
        return {}


@dataclass(frozen=True, eq=False)
class SplineCube(OnNodes):
    """A smooth function of three multipoles, from its values on a grid."""

    values: Array
    """Symmetric, shape (n, n, n). Entry `i * n_fields + field` belongs to `ells[i]`."""

    @property
    def n_fields(self) -> int:
        return len(self.values) // len(self.ells)

    def coefficients(self, fields: tuple[int, ...]) -> Array:
        """Return the spline coefficients for three field indices (0 for T, 1 for E)."""
        if fields not in self._coefficients:
            count = len(self.values) // len(self.ells)
            block = self.values[tuple(slice(field, None, count) for field in fields)]
            self._coefficients[fields] = transform_cube(block, self.splines.fit.astype(block.dtype))
        return self._coefficients[fields]

    def at_nodes(self, cells: IntArray, fields: tuple[int, ...]) -> Array:
        """Return the values at the triples `ells[cells]`, which needs no spline."""
        columns = cells * (len(self.values) // len(self.ells)) + fields
        return np.asarray(self.values[*columns.T])

    def transformed(self, ells: IntArray, matrix: Array) -> "SplineCube":
        """Return the cube on the nodes `ells`, to which `matrix` interpolates each axis."""
        return SplineCube(ells, transform_cube(self.values, matrix))

    def __call__(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        order = np.argsort(fields, kind="stable")
        coefficients = self.coefficients(tuple(sorted(fields)))
        rows = np.argsort(triples[:, order[0]].astype(np.int16), kind="stable")  # a radix sort
        points = np.ascontiguousarray(triples.take(rows, axis=0)[:, order], dtype=np.int64)
        out = np.empty(len(triples))
        out[rows] = evaluate_cube(coefficients, *self.splines.band, points)
        return out


@dataclass(frozen=True, eq=False)
class TermCubes(OnNodes, ABC):
    """b = sum_(3 cyclic orders) sum_t w_t(l1, l2, l3) F_t(l1, l2, l3), on closed triples only.

    Each w_t is a ratio of 3j symbols, which carries what varies fast. So each F_t is smooth, and is
    splined. An even l1 + l2 + l3 takes its real part, and an odd one its imaginary part.
    """

    values: Any
    """F, shape (terms, n, n, n), with entries as in `SplineCube`."""

    @property
    def n_fields(self) -> int:
        return len(self.values[0]) // len(self.ells)

    @abstractmethod
    def symbols(self, triples: IntArray) -> Array:
        """Return w with the shape (`TURNS`, triples, terms)."""

    def coefficients(self, is_odd: int, mixes: Sequence[tuple[int, ...]]) -> Array:
        """Return those of the splines for some sets of fields, as [(a, b, c), (term, mix)]."""
        key = is_odd, *itertools.chain(*mixes)
        if key not in self._coefficients:
            size, fit = len(self.ells), self.splines.fit
            out = np.empty((len(self.values), len(mixes), size, size, size), np.float32)
            for term, cube in zip(out, self.values.imag if is_odd else self.values.real):
                for own, mix in zip(term, mixes):
                    block = cube[tuple(slice(field, None, self.n_fields) for field in mix)]
                    own[:] = transform_cube(block, fit)
            self._coefficients[key] = np.ascontiguousarray(out.reshape(-1, size**3).T)
        return self._coefficients[key]

    def all_mixes(self, triples: IntArray) -> Array:
        """Return b at triples (n, 3), with shape (n, fields, fields, fields)."""
        mixes = list(itertools.product(range(self.n_fields), repeat=3))
        parts = self._turns(triples, [mixes] * 3).reshape(3, -1, *[self.n_fields] * 3)
        return np.asarray(sum(p.transpose(0, *np.argsort(t) + 1) for p, t in zip(parts, TURNS)))

    def __call__(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        mixes = [[tuple(fields[leg] for leg in turn)] for turn in TURNS]
        return np.asarray(self._turns(triples, mixes).sum(axis=0)[:, 0])

    def _turns(self, triples: IntArray, mixes: Sequence[Sequence[tuple[int, ...]]]) -> Array:
        """Return the share of each cyclic order, for its own mixes: shape (3, n, mixes)."""
        out, steps = (
            np.zeros((3, len(triples), len(mixes[0]))),
            len(self.ells) ** np.arange(3)[::-1],
        )
        order = np.lexsort(triples[:, 1::-1].T.astype(np.int16))
        for is_odd in (0, 1):
            same = order[triples[order].sum(axis=1) % 2 == is_odd]
            for start in range(0, len(same), _TRIPLES):
                rows = same[start : start + _TRIPLES]
                points = np.ascontiguousarray(triples[rows], dtype=np.int64)
                for turn, own, symbols, total in zip(TURNS, mixes, self.symbols(points), out):
                    cube, part = self.coefficients(is_odd, own), total[rows]
                    add_terms(
                        cube, steps[np.argsort(turn)], *self.splines.band, points, symbols, part
                    )
                    total[rows] = part
        return out

    def all_at_nodes(self, cells: IntArray) -> Array:
        """Return `all_mixes` of the triples `ells[cells]`, which needs no spline."""
        triples, split = self.ells[cells], (len(self.ells), self.n_fields)
        cubes, total = self.values.reshape(-1, *split * 3), 0j
        for turn, symbols in zip(TURNS, self.symbols(triples)):
            a, b, c = cells[:, turn].T
            part = np.einsum("nt,ntxyz->nxyz", symbols, cubes[:, a, :, b, :, c])
            total = total + part.transpose(0, *np.argsort(turn) + 1)
        is_odd = triples.sum(axis=1)[:, None, None, None] % 2
        return np.where(is_odd, np.imag(total), np.real(total))

    def at_nodes(self, cells: IntArray, fields: tuple[int, ...]) -> Array:
        """Return that for one mix of fields."""
        return np.asarray(self.all_at_nodes(cells).T[fields[::-1]])

    def transformed(self, ells: IntArray, matrix: Array) -> Self:
        """Return the cubes on the nodes `ells`, to which `matrix` interpolates each axis."""
        return type(self)(ells, np.array([transform_cube(cube, matrix) for cube in self.values]))


@dataclass(frozen=True, eq=False)
class MomentCubes(TermCubes):
    """The terms of a scalar shape that turns with the angle. Each F_m is symmetric in l1 and l2.

    w_m = R_m(l3; l1, l2) is close to cos(m phi), with phi the angle between l1 and l2. It follows a
    b that varies across the thin strip |l3 - l2| <= l1.
    """

    @cached_property
    def _ladder(self) -> Array:
        return ladder(int(self.ells[-1]), len(self.values))

    def symbols(self, triples: IntArray) -> Array:
        out = np.empty((3, len(triples), len(self.values)))
        for (a, b, c), own in zip(TURNS, out):
            fill_harmonics(self._ladder, np.ascontiguousarray(triples[:, [c, a, b]]), own)
        return out


@dataclass(frozen=True, eq=False)
class SpinCubes(TermCubes):
    """The terms of a shape with tensor legs, one for each set of spins in `TERMS`.

    B = sqrt(prod (2l+1) / 4 pi) sum_(3 cyclic orders) sum_s (l1 l2 l3; s) F_s(l1, l2, l3)

    The b that is returned is real: it is B over `gaunt_size`, and for an odd sum over i too.
    Swapping l1 and l2 conjugates the first three F, and leaves the last as it is.
    """

    def symbols(self, triples: IntArray) -> Array:
        return spin_symbols(triples)


Cube = SplineCube | MomentCubes
