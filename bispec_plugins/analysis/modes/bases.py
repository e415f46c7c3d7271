"""The bases in which theory and data meet.

Coefficients are returned exactly symmetric, because their users read one order of each cell. A fit
has large terms that cancel, so even the asymmetry that rounding leaves would swamp such a sum.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bispec_plugins.analysis.modes.bispectra import AngularModes, AnyModes, Modes, for_each_field
from bispec_plugins.analysis.modes.strip_fit import StripFit
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import MultipoleSplines
from bispec_plugins.errors import InputError, unknown_name
from bispec_plugins.numerics.cubes import symmetrise, transform_cube
from bispec_plugins.numerics.quadrature import stepped_rule

MAX_MODES = 256
"""The most functions that a basis may have, all fields together."""


@dataclass(frozen=True, eq=False)
class SplineModes:
    """The default basis: B-splines of degree 7 in ln(l + 1/2), over l(l+1), for each field.

    They are as narrow as the features of b: one l wide at low l, where squeezed shapes have
    their signal, and a fraction of an acoustic period at high l.
    """

    lmax: int
    fields: str
    nodes: IntArray
    name = "spline"

    @cached_property
    def functions(self) -> Array:
        """Shape (lmax + 1, fields, modes)."""
        return for_each_field(MultipoleSplines(self.nodes).dense(self.lmax), len(self.fields))

    def coefficients(self, b: AnyModes) -> Array:
        """Return the least-squares coefficients, with b weighted by l(l+1) on each axis."""
        if isinstance(b, AngularModes):
            return StripFit.of(replace(b, lmax=self.lmax), self.nodes).coefficients
        theirs = b.functions[: self.lmax + 1].reshape(-1, len(b.core))
        fitted = transform_cube(b.core, (self._fit @ theirs).astype(b.core.dtype))
        return symmetrise(fitted.astype(float))

    @cached_property
    def _fit(self) -> Array:
        ell = np.repeat(np.arange(self.lmax + 1.0), len(self.fields))
        weight = ell * (ell + 1) / np.sqrt(ell + 0.5)
        ours = weight[:, None] * self.functions.reshape(len(ell), -1)
        return np.asarray(np.linalg.pinv(ours, rcond=1e-13) * weight)

    def rebuild(self, coefficients: Array) -> Modes:
        """Return the bispectrum that has these coefficients."""
        return Modes(self.functions, coefficients, self.nodes)

    def paired(self, products: Array) -> Array:
        """Return the M that pairs with the coefficients, from the integrals of three functions."""
        return products


@dataclass(frozen=True, eq=False)
class LegendreModes:
    """The paper's basis: X_a = P_a(2 l / lmax - 1) and X'_a = X_a / (l(l+1)), for each field.

    With L = l(l+1), b L1 L2 L3 / (L1 + L2 + L3) = sum a_abc X_a(l1) X_b(l2) X_c(l3), so that
    b = sum a_abc (X'_a X'_b X_c + 2 more). The paper's 1/3 there does not fit its own a_abc.
    """

    lmax: int
    fields: str
    order: int
    name = "legendre"

    @cached_property
    def functions(self) -> Array:
        """Shape (lmax + 1, fields, 2 modes): first every X, then every X'."""
        ell = np.arange(self.lmax + 1.0)
        plain = self._polynomials(ell) * (ell >= 2)[:, None]
        primed = plain / np.maximum(ell * (ell + 1), 1)[:, None]
        return for_each_field(np.hstack([plain, primed]), len(self.fields))

    def coefficients(self, b: AnyModes) -> Array:
        """Return a_abc, fitted over the whole cube, on which b is continued without a step."""
        count = len(self.fields)
        # Chebyshev points, which crowd at the ends as the polynomials' zeros do.
        spread = (1 - np.cos(np.linspace(0, np.pi, 2 * self.order + 100))) / 2
        ells = np.unique(np.rint(2 + (self.lmax - 2) * spread)).astype(np.int64)
        root = np.sqrt(np.gradient(ells)) if len(ells) > 1 else np.ones(1)
        fit = (
            np.linalg.pinv(root[:, None] * self._polynomials(ells.astype(float)), rcond=1e-6) * root
        )
        x, y, z = np.ix_(*[np.repeat(ells * (ells + 1.0), count)] * 3)
        weighted = b.on_cube(ells) * (x * y * z / (x + y + z))
        return symmetrise(transform_cube(weighted, np.kron(fit, np.eye(count))))

    def rebuild(self, coefficients: Array) -> Modes:
        """Return the bispectrum that has these coefficients."""
        core = np.zeros((2 * len(coefficients),) * 3)
        for block in self._blocks:
            core[block] = coefficients
        nodes = np.unique(np.linspace(2, self.lmax + 2, self.order + 2).astype(np.int64))
        return Modes(self.functions, core, nodes)

    def paired(self, products: Array) -> Array:
        """Return M_abc = int X'_a X'_b X_c + 2 more, from the integrals of three functions."""
        return np.asarray(sum(products[block] for block in self._blocks))

    @property
    def _blocks(self) -> list[tuple[slice, slice, slice]]:
        half = self.functions.shape[2] // 2
        plain, primed = slice(None, half), slice(half, None)
        return [(plain, primed, primed), (primed, plain, primed), (primed, primed, plain)]

    def _polynomials(self, ell: Array) -> Array:
        return np.polynomial.legendre.legvander(2 * ell / self.lmax - 1, self.order)


Basis = SplineModes | LegendreModes


def make_basis(name: str, lmax: int, fields: str, order: int | None = None) -> Basis:
    """Return a basis. `order` is the highest Legendre degree, or about the number of splines."""
    if name not in ("spline", "legendre"):
        raise unknown_name("basis", name, ("spline", "legendre"))
    most = MAX_MODES // len(fields) // (2 if name == "legendre" else 1) - 1
    if order is not None and (not isinstance(order, int | np.integer) or not 0 <= order <= most):
        raise InputError(
            f"order must be an integer from 0 to {most} for this basis, not {order!r}."
        )
    if name == "legendre":
        return LegendreModes(lmax, fields, min(30 if order is None else int(order), lmax - 2))
    return SplineModes(lmax, fields, spline_nodes(lmax, fields, order))


def spline_nodes(lmax: int, fields: str, count: int | None = None) -> IntArray:
    """Return the nodes of the default basis. Those that `count` adds are spread evenly in l."""

    def nodes(extra: float) -> IntArray:
        def step(ell: float) -> float:
            ringing = 0.3 / (1 + (ell / 26) ** 4) if "E" in fields else 0  # of reionization
            return 1 / (3.5 / ell + 1 / 90 + extra + ringing)

        spread = np.rint(stepped_rule(step, max(lmax, 9), 2)[0]).astype(np.int64)
        return np.union1d(np.arange(2, 10 if lmax < 24 else 5), spread)

    default = nodes(0)
    return (
        default if count is None or count <= len(default) else nodes((count - len(default)) / lmax)
    )
