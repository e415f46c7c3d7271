"""Bispectra as sums of separable modes of l: b = sum c_abc f_a(l1) f_b(l2) f_c(l3)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.numerics.jit import kernel
from bispec_plugins.numerics.spins import TURNS, spin_symbols
from bispec_plugins.numerics.triples import allowed

if TYPE_CHECKING:
    from bispec_plugins.analysis.modes.bases import SplineModes


import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.cosmology.spectra import Spectra
from bispec_plugins.numerics.cubes import symmetrise, transform_cube
from bispec_plugins.numerics.triples import stack_multipoles

Fill = Callable[[slice, slice, Array], None]
"""Fills out[field1, l2, (field2, field3), l3] with the whitened b, for runs of l2 and of l3."""


class SplineFit(NamedTuple):
    """A bispectrum's coefficients on splines, with entry `a * n_fields + field`."""

    smooth: Array
    """Those that follow b from node to node."""
    strip: Array | None = None
    """Those of what is left in squeezed triples, with the first axis for the smallest multipole."""

    @property
    def coefficients(self) -> Array:
        return self.smooth if self.strip is None else symmetrise(self.smooth + self.strip)

    @property
    def nbytes(self) -> int:
        return 2 * self.smooth.nbytes


class Tabulated(Protocol):
    """What a sum over triples needs of a bispectrum."""

    @property
    def nodes(self) -> IntArray | None:
        """Multipoles whose spacing shows how fast b varies, if it is interpolated."""

    def rows(self, whitening: Array) -> Callable[[int], Fill]:
        """Return what gives the `Fill` of each l1."""


class AnyModes(Tabulated, Protocol):
    """A bispectrum in muK^3, in whatever form: all that an analysis may ask of it."""

    @property
    def odd(self) -> Tabulated | None:
        """Its part with odd l1 + l2 + l3, if it has one, as the b of `SpinCubes`."""

    @property
    def splines(self) -> "Modes | None":
        """The bispectrum itself, if it is a spline over the whole cube of multipoles."""

    def on_cube(self, ells: IntArray) -> Array:
        """Return b on the cube of `ells`, with entry `i * n_fields + field` for `ells[i]`."""

    def tapered(self, taper: Array) -> "AnyModes":
        """Return b t(l1) t(l2) t(l3), for t from l = 0."""

    def fitted(self, basis: "SplineModes") -> SplineFit:
        """Return the least-squares coefficients, with b weighted by l(l+1) on each axis."""

    def as_products(self, basis: "SplineModes") -> "Modes":
        """Return b as a sum of products: as it is, or else fitted in this basis."""


@dataclass(frozen=True, eq=False)
class Modes:
    """A bispectrum in muK^3 that is defined on the whole cube of multipoles."""

    functions: Array
    """Shape (lmax + 1, fields, n)."""
    core: Array
    """Shape (n, n, n). It is symmetric but for rounding, which a fit can make large in a cell."""
    nodes: IntArray | None = None
    odd: Tabulated | None = None

    def __call__(self, l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, fields: str = "TTT") -> Array:
        """Return b, which is zero for forbidden triples. Arrays broadcast."""
        triples = stack_multipoles(l1, l2, l3, len(self.functions) - 1)
        indices = Fields.first(self.functions.shape[1]).indices(fields)
        rows = triples.reshape(-1, 3)
        values = np.zeros(len(rows))
        for ell in np.unique(rows[:, 0]):
            at = rows[:, 0] == ell
            matrix = self.core @ self.functions[ell, indices[0]]
            second, third = (self.functions[rows[at, leg], indices[leg]] for leg in (1, 2))
            values[at] = np.sum(second @ matrix * third, axis=1)
        return np.where(allowed(triples), values.reshape(triples.shape[:-1]), 0.0)[()]

    @property
    def splines(self) -> "Modes | None":
        return None if self.nodes is None else self

    def on_cube(self, ells: IntArray) -> Array:
        return transform_cube(self.core, self.functions[ells].reshape(-1, len(self.core)))

    def rows(self, whitening: Array) -> Callable[[int], Fill]:
        f = whitening @ self.functions[: len(whitening)]
        spans = _spans(f)

        def fill(matrix: Array, second: slice, third: slice, out: Array) -> None:
            used2, used3 = _used(spans[second]), _used(spans[third])
            left = _stacked(f[second, :, used2]) @ matrix[:, used2, used3]
            right = _stacked(f[third, :, used3].swapaxes(0, 1))
            np.matmul(_stacked(left), right.T, out=out.reshape(-1, len(right)))

        def row(l1: int) -> Fill:
            used1 = slice(*spans[l1])
            return partial(fill, np.tensordot(f[l1, :, used1], self.core[used1], 1))

        return row

    def tapered(self, taper: Array) -> "Modes":
        return replace(self, functions=self.functions * taper[:, None, None])

    def fitted(self, basis: "SplineModes") -> SplineFit:
        own = self.functions[: basis.lmax + 1].reshape(-1, len(self.core))
        core = transform_cube(self.core, (basis.fit @ own).astype(self.core.dtype))
        return SplineFit(symmetrise(core.astype(float)))

    def as_products(self, basis: "SplineModes") -> "Modes":
        return self


def for_each_field(functions: Array, count: int) -> Array:
    """Return functions (l, n) as modes (l, count, n * count), each of which has one field."""
    return np.einsum("la,fg->lfag", functions, np.eye(count)).reshape(len(functions), count, -1)  # type: ignore[no-any-return]


def point_source_modes(lmax: int, fields: str) -> Modes:
    """Return b^TTT = 1 muK^3, the bispectrum of unresolved, unclustered and unpolarized sources."""
    functions = np.zeros((lmax + 1, len(fields), 1))
    functions[2:, 0] = 1
    return Modes(functions, np.ones((1, 1, 1)))


def lensing_modes(spectra: Spectra, fields: str, *, lens_first: bool = False) -> Modes:
    """Return the lensing-ISW bispectrum (Lewis, Challinor & Hanson 2011).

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
    core = np.zeros((4 + 8 * min(count, 2),) * 3)
    for z in range(min(count, 2)):
        scaled = powers / norms[z][:, None, None]
        functions += [
            spectra.signal[:, :count, z, None] * scaled,
            np.eye(count)[z][:, None] * scaled,
        ]
        polynomial = np.round(transform_cube((a + b - c) / 2 * ratios[z], to_coefficients), 6)
        core[:4, 4 + 8 * z : 8 + 8 * z, 8 + 8 * z : 12 + 8 * z] = polynomial
    summed = core + core.transpose(0, 2, 1) if lens_first else 6 * symmetrise(core)
    odd = _OddLensing(spectra) if count == 3 and not lens_first else None
    return Modes(np.concatenate(functions, axis=2), summed, odd=odd)


@dataclass(frozen=True, eq=False)
class _OddLensing:
    """Lensing turns E into B. With phi on l1, E on l2 and B on l3, the sum over the orders of

    B = i sqrt(prod (2l+1) / 4 pi) (l3 l1 l2; 2 0 -2) C^(X phi)_l1 C^YE_l2 (L1 + L2 - L3) / 2.
    """

    spectra: Spectra
    nodes = None

    def at(self, triples: IntArray) -> Array:
        values, eigenvalues = np.zeros((len(triples), 3, 3, 3)), triples * (triples + 1.0)
        for (a, b, c), symbols in zip(TURNS, spin_symbols(triples)):
            for e, made, sign in ((a, b, -1), (b, a, 1)):
                size = (
                    sign
                    * symbols[:, 2]
                    * (eigenvalues[:, c] + eigenvalues[:, e] - eigenvalues[:, made])
                    / 2
                )
                lens = size[:, None] * self.spectra.potential[triples[:, c]]
                own = values.transpose(0, 1 + c, 1 + e, 1 + made)
                own[..., 2] += lens[:, :, None] * self.spectra.signal[triples[:, e], None, :, 1]
        return values

    def rows(self, whitening: Array) -> Callable[[int], Fill]:
        return rows_by_triple(self.at, whitening)


def rows_by_triple(at: Callable[[IntArray], Array], whitening: Array) -> Callable[[int], Fill]:
    """Return `rows` for a b with the shape (triples, fields, fields, fields) at closed triples."""
    ells = np.arange(len(whitening))

    def fill(l1: int, second: slice, third: slice, out: Array) -> None:
        gap = ells[third] - ells[second, None]
        i, j = np.nonzero((gap >= 0) & (gap <= l1))
        triples = np.column_stack([np.full_like(i, l1), ells[second][i], ells[third][j]])
        _whiten(at(triples), whitening, triples, i, j, out)

    return lambda l1: partial(fill, l1)


@kernel
def _whiten(
    values: Array, w: Array, triples: IntArray, i: IntArray, j: IntArray, out: Array
) -> None:
    """`values` may lack the last fields. Each w[l] is lower triangular."""
    held, count = values.shape[1], w.shape[1]
    once, twice = np.empty((held, held)), np.empty(held)
    for n in range(len(values)):
        l1, l2, l3 = triples[n, 0], triples[n, 1], triples[n, 2]
        for a in range(count):
            once[:] = 0
            for x in range(min(a + 1, held)):
                for y in range(held):
                    for z in range(held):
                        once[y, z] += w[l1, a, x] * values[n, x, y, z]
            for b in range(count):
                twice[:] = 0
                for y in range(min(b + 1, held)):
                    for z in range(held):
                        twice[z] += w[l2, b, y] * once[y, z]
                for c in range(count):
                    total = 0.0
                    for z in range(min(c + 1, held)):
                        total += w[l3, c, z] * twice[z]
                    out[a, i[n], b * count + c, j[n]] = total


def _spans(functions: Array) -> IntArray:
    """Return the first function that is not zero at each l, and one past the last: shape (l, 2)."""
    present = np.asarray(functions.any(axis=1))
    stops = present.shape[1] - np.argmax(present[:, ::-1], axis=1)
    return np.column_stack([np.argmax(present, axis=1), stops])


def _stacked(matrices: Array) -> Array:
    return matrices.reshape(-1, matrices.shape[-1])


def _used(spans: IntArray) -> slice:
    return slice(spans[:, 0].min(), spans[:, 1].max())
