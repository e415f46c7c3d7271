"""A bispectrum that turns with the angle, and its fit by a tensor spline in l.

Where l1 is below the spacing of the nodes, the strip |l3 - l2| <= l1 holds no node but the
diagonal, and interpolation cannot see how b varies across it. The splines can still follow that
variation, since they hold the powers of l3 - l2, and only the strip counts. So what interpolation
leaves is fitted by least squares over the allowed triples with a low l1.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from bispec_plugins.analysis.modes.bases import SplineModes
from bispec_plugins.analysis.modes.bispectra import Fill, Modes, SplineFit, rows_by_triple
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import MultipoleSplines, SpinCubes
from bispec_plugins.errors import InputError
from bispec_plugins.files.identity import identity
from bispec_plugins.numerics.cubes import sorted_cells, symmetrise, transform_cube
from bispec_plugins.numerics.reuse import KEPT
from bispec_plugins.numerics.triples import gaunt_factor, nearest_allowed

_REACH = 250
"""The fit is free in the splines of l1 that have begun by here. Above, interpolation serves."""
_SLICES_PER_NODE = 4
_RIDGE = 1e-9
"""Keeps the coefficients within about 1e4 of b, since maps are multiplied in single precision."""
_WORK = 2e9
"""The iterations go on for about this many operations. The share kept shows how far they got."""


@dataclass(frozen=True, eq=False)
class AngularModes:
    """A bispectrum in muK^3 that turns with the angle. It is known on allowed triples only."""

    cubes: Any
    """It has `ells` and `all_mixes`, as `MomentCubes` and `SpinCubes` do."""
    lmax: int
    n_fields: int
    taper: Array | None = None
    splines = None

    @property
    def nodes(self) -> IntArray:
        """Multipoles whose spacing shows how fast b varies, apart from that turning."""
        return np.asarray(self.cubes.ells)

    @property
    def odd(self) -> "AngularModes | None":
        return self if isinstance(self.cubes, SpinCubes) else None

    def at(self, triples: IntArray) -> Array:
        """Return b at allowed triples, with shape (triples, fields, fields, fields)."""
        values = self.cubes.all_mixes(triples)
        if self.taper is not None:
            values = (
                values * self.taper.take(triples, mode="clip").prod(axis=1)[:, None, None, None]
            )
        count = self.n_fields
        if count > values.shape[1]:  # scalars make no B
            values = np.pad(values, [(0, 0), *[(0, count - values.shape[1])] * 3])
        return np.ascontiguousarray(values[:, :count, :count, :count])

    def on_cube(self, ells: IntArray) -> Array:
        """Forbidden triples borrow from the nearest allowed."""
        if self.odd:
            raise InputError(
                "This needs a basis of scalar functions, which cannot hold a shape with a tensor "
                "leg. For such a shape, use forecast, or estimate with no further view of it."
            )
        size, count = len(ells), self.n_fields
        cells = np.transpose(sorted_cells(size))[:, ::-1]
        triples = np.minimum(ells[cells], self.lmax)
        near = nearest_allowed(triples)
        trend = np.prod(near * (near + 1.0) / (triples * (triples + 1.0)), axis=1)
        values = self.at(near) * trend[:, None, None, None]
        cube = np.empty((size, size, size, count, count, count))
        for order in itertools.permutations(range(3)):
            cube[*cells.T[list(order)]] = values.transpose(0, *(1 + axis for axis in order))
        return cube.transpose(0, 3, 1, 4, 2, 5).reshape([size * count] * 3)

    def rows(self, whitening: Array) -> Callable[[int], Fill]:
        for is_odd in range(1 + isinstance(self.cubes, SpinCubes)):
            self.at(np.array([(2, 2, 2 + is_odd)]))  # so that each thread does not fit the splines
        return rows_by_triple(self.at, whitening)

    def tapered(self, taper: Array) -> "AngularModes":
        return replace(self, taper=taper)

    def fitted(self, basis: SplineModes) -> SplineFit:
        """The fit takes seconds, so it is kept for the next sky or estimate."""
        b = replace(self, lmax=basis.lmax)
        return KEPT.reused(identity(b, basis.nodes), lambda: _strip_fit(b, basis.nodes))

    def as_products(self, basis: SplineModes) -> Modes:
        return basis.rebuild(basis.coefficients(self))


def _strip_fit(b: AngularModes, nodes: IntArray) -> SplineFit:
    splines, count = MultipoleSplines(nodes), b.n_fields
    smooth = transform_cube(b.on_cube(nodes), np.kron(splines.fit, np.eye(count)))
    if len(nodes) == nodes[-1] - 1:  # every multipole is a node
        return SplineFit(smooth, np.zeros_like(smooth))
    functions = splines.dense(b.lmax)
    free = len(nodes) if b.lmax < _REACH else splines.band[0][_REACH] + 4
    last = np.flatnonzero(functions[:, :free].any(axis=1))[-1]
    places = np.arange(0, len(nodes), 1 / _SLICES_PER_NODE)
    ells = np.unique(np.interp(places, range(len(nodes)), nodes).round().astype(np.int64))
    ells = ells[ells <= last]
    grams, sums = zip(*(_slice(b, l1, functions, smooth) for l1 in ells))
    root = np.sqrt(np.gradient(ells))[:, None]  # each slice stands for so many values of l1
    along = functions[ells] * root
    right = np.einsum("sa,sbcxyz->axbycz", along * root, np.array(sums)).reshape(smooth.shape)
    return SplineFit(smooth, _NormalEquations(along, grams, free, count).solve(right))


def _slice(b: AngularModes, l1: int, functions: Array, smooth: Array) -> tuple[Any, Array]:
    """Return the normal equations in (l2, l3) at one l1: a sparse matrix, and sums for each mix."""
    size, count, sparse = functions.shape[1], b.n_fields, scipy.sparse
    l2 = np.repeat(np.arange(2, b.lmax + 1), l1 + 1)
    l3 = l2 + np.tile(np.arange(-l1, l1 + 1, 2), b.lmax - 1)
    used = (l3 >= np.maximum(2, l1 - l2)) & (l3 <= b.lmax)
    triples = np.column_stack([np.full(used.sum(), l1), l2[used], l3[used]])
    eigenvalues = triples * (triples + 1.0)
    # The weights of a Fisher matrix for a flat D_l, and this leg's part of being the smallest.
    weights = gaunt_factor(triples) ** 2 * eigenvalues.prod(axis=1)
    weights *= eigenvalues[:, 0] ** -2 / np.sum(eigenvalues**-2, axis=1)

    def summed(values: Array, pairs: Any) -> Array:
        matrix = sparse.csr_array((values, triples.T[1:]), shape=(b.lmax + 1,) * 2)
        return np.asarray(pairs.T @ (matrix @ pairs))

    exact, sums = b.at(triples), np.empty((size, size, count, count, count))
    for x, y, z in itertools.product(range(count), repeat=3):
        plane = np.tensordot(functions[l1], smooth[x::count, y::count, z::count], 1)
        interpolated = (functions @ plane @ functions.T)[*triples.T[1:]]
        sums[..., x, y, z] = summed(weights * (exact[:, x, y, z] - interpolated), functions)
    # Only splines that overlap have a product.
    p, q = np.nonzero(np.abs(np.subtract.outer(range(size), range(size))) < 8)
    products = summed(weights, functions[:, p] * functions[:, q])
    i, j = np.nonzero(products)
    places = p[i] * size + p[j], q[i] * size + q[j]
    return sparse.csr_array((products[i, j], places), shape=(size**2,) * 2), sums


class _NormalEquations:
    """sum_s (along[s] along[s]^T) x grams[s], for a symmetric cube, by conjugate gradients.

    The unknowns are x[a, b, c] with a below `free`, and b and c at least a. The cube is their mean
    over the orders of the axes. What makes the equations hard is within each a, so those blocks
    are solved exactly.
    """

    def __init__(self, along: Array, grams: tuple[Any, ...], free: int, n_fields: int) -> None:
        self.along, self.grams, self.n_fields = along, grams, n_fields
        self.size = size = along.shape[1]
        self.ridge, self.factors = np.zeros((size, size, size)), []
        for a in range(free):
            block: Any = sum(w**2 * gram for w, gram in zip(along[:, a], grams) if w)
            unknowns = np.arange(size**2).reshape(size, size)[a:, a:].ravel()
            block = block[unknowns][:, unknowns]
            # A spline that barely touches the strip is held as firmly as its neighbours.
            nearby = scipy.ndimage.maximum_filter(block.diagonal().reshape(size - a, -1), 9)
            self.ridge[a, a:, a:] = _RIDGE * nearby + (nearby == 0)
            block = (block + scipy.sparse.diags_array(self.ridge[a, a:, a:].ravel())).tocsc()
            self.factors.append(scipy.sparse.linalg.splu(block, "NATURAL", diag_pivot_thresh=0))

    def solve(self, right: Array) -> Array:
        """Return the unknowns, as a cube with the fields on each axis."""
        right, linalg = symmetrise(right), scipy.sparse.linalg
        # Mixes with different numbers of E are independent, and of very different size.
        field = np.arange(len(right)) % self.n_fields
        kind = field[:, None, None] + field[:, None] + field
        units = np.sqrt(np.bincount(kind.ravel(), right.ravel() ** 2))[kind] + 1e-300
        shape = (right.size,) * 2
        work = 1e6 + sum(matrix.nnz for matrix in (*self.grams, *self.factors))
        iterations = max(int(_WORK / work), 60)
        normal, blocks = (
            linalg.LinearOperator(shape, f, dtype=float) for f in (self._normal, self._by_block)
        )
        x, _ = linalg.cg(
            normal, (right / units).ravel(), rtol=0, maxiter=iterations, M=blocks, atol=1e-12
        )
        return np.asarray(x.reshape(right.shape) * units)

    def _normal(self, x: Array) -> Array:
        cube = symmetrise(x.reshape([self.size * self.n_fields] * 3))
        planes = np.tensordot(self.along, self._mixes_last(cube), 1)
        products = [
            gram @ plane.reshape(self.size**2, -1) for gram, plane in zip(self.grams, planes)
        ]
        cube = self._mixes_on_axes(np.tensordot(self.along.T, products, 1))
        ridge = self._mixes_on_axes(self.ridge[..., None] * self._mixes_last(x))
        return np.asarray(symmetrise(cube) + ridge).ravel()

    def _by_block(self, residual: Array) -> Array:
        """Return zero outside the unknowns, which keeps the solution within them."""
        given = self._mixes_last(residual)
        x = np.zeros_like(given)
        for a, factor in enumerate(self.factors):
            block = given[a, a:, a:]
            x[a, a:, a:] = factor.solve(block.reshape(-1, block.shape[-1])).reshape(block.shape)
        return self._mixes_on_axes(x).ravel()

    def _mixes_last(self, cube: Array) -> Array:
        split = cube.reshape([self.size, self.n_fields] * 3).transpose(0, 2, 4, 1, 3, 5)
        return split.reshape(self.size, self.size, self.size, -1)

    def _mixes_on_axes(self, values: Array) -> Array:
        split = values.reshape([self.size] * 3 + [self.n_fields] * 3).transpose(0, 3, 1, 4, 2, 5)
        return split.reshape([self.size * self.n_fields] * 3)
