"""Functions of three multipoles, from their values at some nodes."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.numerics.cubes import transform_cube
from bispec_plugins.numerics.harmonics_of_angle import angle_harmonics, evaluate_harmonics, ladder
from bispec_plugins.numerics.splines import SplineBasis, evaluate_cube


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
class MomentCubes(OnNodes):
    """b = sum_(3 cyclic orders) sum_m R_m(l3; l1, l2) F_m(l1, l2, l3), for allowed triples only.

    R_m is close to cos(m phi), with phi the angle between l1 and l2. It follows a b that varies
    across the thin strip |l3 - l2| <= l1, so that each F_m is smooth, and is splined.
    """

    values: Array
    """F, shape (orders, n, n, n), symmetric in l1 and l2, with entries as in `SplineCube`."""

    @property
    def n_fields(self) -> int:
        return len(self.values[0]) // len(self.ells)

    def all_mixes(self, triples: IntArray) -> Array:
        """Return b at allowed triples (n, 3), with shape (n, fields, fields, fields)."""
        mixes = itertools.product(range(self.n_fields), repeat=3)
        return np.column_stack([self(triples, mix) for mix in mixes]).reshape(
            -1, *[self.n_fields] * 3
        )

    @cached_property
    def _ladder(self) -> Array:
        return ladder(int(self.ells[-1]), len(self.values))

    def coefficients(self, fields: tuple[int, ...]) -> Array:
        """Return the spline coefficients [(a, b, c), leg * orders + m], each leg as F's l3."""
        if fields not in self._coefficients:
            count, size = self.values.shape[1] // len(self.ells), len(self.ells)
            coefficients = np.empty((size, size, size, 3, len(self.values)), np.float32)
            for leg in range(3):
                roles = [(leg + 1) % 3, (leg + 2) % 3, leg]
                block = tuple(slice(fields[role], None, count) for role in roles)
                for m, cube in enumerate(self.values):
                    fitted = transform_cube(cube[block], self.splines.fit)
                    coefficients[..., leg, m] = fitted.transpose(np.argsort(roles))
            self._coefficients[fields] = coefficients.reshape(size**3, -1)
        return self._coefficients[fields]

    def at_nodes(self, cells: IntArray, fields: tuple[int, ...]) -> Array:
        """Return b at the triples `ells[cells]`, which needs no spline."""
        columns = cells * (self.values.shape[1] // len(self.ells)) + fields
        total = np.zeros(len(cells))
        for roles in ([1, 2, 0], [2, 0, 1], [0, 1, 2]):
            l1, l2, l3 = self.ells[cells[:, roles]].T
            factors = self.values[:, *columns[:, roles].T]
            total += np.sum(angle_harmonics(l3, l1, l2, len(factors) - 1).T * factors, axis=0)
        return total

    def transformed(self, ells: IntArray, matrix: Array) -> "MomentCubes":
        """Return the cubes on the nodes `ells`, to which `matrix` interpolates each axis."""
        return MomentCubes(ells, np.array([transform_cube(cube, matrix) for cube in self.values]))

    def __call__(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        legs = np.argsort(fields, kind="stable")  # the leg that each axis of the coefficients is
        coefficients = self.coefficients(tuple(sorted(fields)))
        strides = (len(self.ells) ** np.array([2, 1, 0]))[np.argsort(legs)]
        rows = np.lexsort(triples[:, 1::-1].T.astype(np.int16))
        points = np.ascontiguousarray(triples[rows], dtype=np.int64)
        values, out = np.empty((2, len(triples)))
        splines = self.splines.band
        evaluate_harmonics(coefficients, strides, legs, *splines, self._ladder, points, values)
        out[rows] = values
        return out


Cube = SplineCube | MomentCubes
