"""Bispectra as sums of separable modes of l: b = sum c_abc f_a(l1) f_b(l2) f_c(l3)."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import MomentCubes
from bispec_plugins.bispectrum.result import Bispectrum
from bispec_plugins.bispectrum.samples import MultipoleGrid
from bispec_plugins.cosmology.spectra import Spectra
from bispec_plugins.errors import InputError
from bispec_plugins.numerics.cubes import sorted_cells, symmetrise, transform_cube
from bispec_plugins.numerics.triples import (
    allowed,
    field_indices,
    nearest_allowed,
    stack_multipoles,
)


@dataclass(frozen=True, eq=False)
class Modes:
    """A bispectrum in muK^3 that is defined on the whole cube of multipoles."""

    functions: Array
    """Shape (lmax + 1, fields, n)."""
    core: Array
    """Shape (n, n, n). It is symmetric but for rounding, which a fit can make large in a cell."""
    nodes: IntArray | None = None
    """Multipoles whose spacing shows how fast b varies."""

    @classmethod
    def of(cls, b: Bispectrum, lmax: int, fields: str) -> "Modes | AngularModes":
        """Return a computed bispectrum, whose splines in l are such modes already."""
        b = b.unrestricted
        if not isinstance(b.samples, MultipoleGrid) or b.lmax < lmax or fields not in b.fields:
            held = f"up to l = {b.lmax}" if b.triples is None else "at listed triples"
            raise InputError(
                f"The bispectrum of {b.label} holds {b.fields} {held}, and all of {fields} up to "
                f"l = {lmax} is needed. Compute that, or lower lmax."
            )
        cube, count = b.samples.b, len(fields)
        if isinstance(cube, MomentCubes):
            return AngularModes(cube, lmax, count)
        size = len(cube.ells) * count
        core = np.empty((size, size, size), cube.values.dtype)
        for mix in itertools.product(range(count), repeat=3):
            sorted_mix = cube.coefficients(tuple(sorted(mix)))
            block = tuple(slice(field, None, count) for field in mix)
            core[block] = sorted_mix.transpose(np.argsort(np.argsort(mix, kind="stable")))
        return cls(for_each_field(cube.splines.dense(lmax), count), core, cube.ells)

    def __call__(self, l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, fields: str = "TTT") -> Array:
        """Return b, which is zero for forbidden triples. Arrays broadcast."""
        triples = stack_multipoles(l1, l2, l3, len(self.functions) - 1)
        indices = field_indices(fields, "TE"[: self.functions.shape[1]])
        rows = triples.reshape(-1, 3)
        values = np.zeros(len(rows))
        for ell in np.unique(rows[:, 0]):
            at = rows[:, 0] == ell
            matrix = self.core @ self.functions[ell, indices[0]]
            second, third = (self.functions[rows[at, leg], indices[leg]] for leg in (1, 2))
            values[at] = np.sum(second @ matrix * third, axis=1)
        return np.where(allowed(triples), values.reshape(triples.shape[:-1]), 0.0)[()]

    def on_cube(self, ells: IntArray) -> Array:
        """Return b on the cube of `ells`, with entry `i * n_fields + field` for `ells[i]`."""
        return transform_cube(self.core, self.functions[ells].reshape(-1, len(self.core)))


@dataclass(frozen=True, eq=False)
class AngularModes:
    """A bispectrum in muK^3 that turns with the angle. It is known on allowed triples only."""

    cubes: MomentCubes
    lmax: int
    n_fields: int

    @property
    def nodes(self) -> IntArray:
        """Multipoles whose spacing shows how fast b varies, apart from that turning."""
        return self.cubes.ells

    def at(self, triples: IntArray) -> Array:
        """Return b at allowed triples, with shape (triples, fields, fields, fields)."""
        mixes = itertools.product(range(self.n_fields), repeat=3)
        values = np.column_stack([self.cubes(triples, mix) for mix in mixes])
        return values.reshape(-1, *[self.n_fields] * 3)

    def on_cube(self, ells: IntArray) -> Array:
        """Return the cube of `Modes.on_cube`. Forbidden triples borrow from the nearest allowed."""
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


AnyModes = Modes | AngularModes


def for_each_field(functions: Array, count: int) -> Array:
    """Return functions (l, n) as modes (l, count, n * count), each of which has one field."""
    return np.einsum("la,fg->lfag", functions, np.eye(count)).reshape(len(functions), count, -1)  # type: ignore[no-any-return]


def point_source_modes(lmax: int, fields: str) -> Modes:
    """Return b^TTT = 1 muK^3, the bispectrum of unresolved, unclustered and unpolarized sources."""
    functions = np.zeros((lmax + 1, len(fields), 1))
    functions[2:, 0] = 1
    return Modes(functions, np.ones((1, 1, 1)))


def lensing_modes(spectra: Spectra, fields: str, *, lens_first: bool = False) -> Modes:
    """Return the lensing-ISW bispectrum (Lewis, Challinor & Hanson 2011), for even parity.

    b^XYZ = sum over the six orders of C^(X phi)_l1 C^YZ_l2 (L1 + L2 - L3)/2 R^Z, with L = l(l+1)
    and lensed spectra. R^T = 1, and R^E = (l3 l1 l2; 2 0 -2) / (l3 l1 l2; 0 0 0), which is
    [(L2 + L3 - L1)(L2 + L3 - L1 - 2) - 2 L2 L3] / (2 sqrt(L2 (L2 - 2) L3 (L3 - 2))).
    `lens_first` keeps the two orders that have phi on l1, so that b is not symmetric.
    """
    count, ell = len(fields), np.arange(len(spectra.signal), dtype=float)
    eigenvalue = ell * (ell + 1)
    powers = (eigenvalue[:, None] ** np.arange(4))[:, None] * (ell >= 2)[:, None, None]
    # The polynomials are cubic in each L, so their values on a 4^3 grid give their coefficients.
    a, b, c = np.indices((4, 4, 4), dtype=float)
    to_coefficients = np.linalg.inv(np.vander(np.arange(4.0), increasing=True))
    ratios = [1.0, ((b + c - a) * (b + c - a - 2) - 2 * b * c) / 2]
    norms = [np.ones_like(ell), np.sqrt(np.maximum(eigenvalue * (eigenvalue - 2), 1))]
    functions = [spectra.potential[:, :count, None] * powers]
    core = np.zeros((4 + 8 * count,) * 3)
    for z in range(count):
        scaled = powers / norms[z][:, None, None]
        functions += [
            spectra.signal[:, :count, z, None] * scaled,
            np.eye(count)[z][:, None] * scaled,
        ]
        polynomial = np.round(transform_cube((a + b - c) / 2 * ratios[z], to_coefficients), 6)
        core[:4, 4 + 8 * z : 8 + 8 * z, 8 + 8 * z : 12 + 8 * z] = polynomial
    summed = core + core.transpose(0, 2, 1) if lens_first else 6 * symmetrise(core)
    return Modes(np.concatenate(functions, axis=2), summed)
