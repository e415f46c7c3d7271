"""The bases in which theory and data meet.

Coefficients are returned exactly symmetric, because their users read one order of each cell. A fit
has large terms that cancel, so even the asymmetry that rounding leaves would swamp such a sum.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bispec_plugins.analysis.modes.bispectra import AnyModes, Modes, for_each_field
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import MultipoleSplines
from bispec_plugins.errors import InputError, unknown_name
from bispec_plugins.files import hdf5
from bispec_plugins.numerics.cubes import symmetrise, transform_cube
from bispec_plugins.numerics.quadrature import stepped_rule

MAX_MODES = 256
"""The most functions that a basis may have, all fields together."""
_NODE_SPACINGS = 0.8
"""A Gaussian with a sigma of this many node spacings is followed to a few per cent."""


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """b = sum a_abc sum_terms f^p_a(l1) f^q_b(l2) f^r_c(l3), with (p, q, r) in `terms`."""

    name: ClassVar[str]
    terms: ClassVar[tuple[tuple[int, int, int], ...]]
    """Which set of functions each leg has, in each term."""
    is_local: ClassVar[bool]
    """Whether each function spans only a few nodes."""
    lmax: int
    fields: str

    @cached_property
    @abstractmethod
    def functions(self) -> Array:
        """Shape (lmax + 1, fields, functions), with the sets one after the other."""

    @property
    @abstractmethod
    def splines(self) -> "SplineModes":
        """A basis of splines that is at least as fine."""

    @abstractmethod
    def coefficients(self, b: AnyModes) -> Array:
        """Return the a_abc of a bispectrum."""

    @abstractmethod
    def rebuild(self, coefficients: Array) -> Modes:
        """Return the bispectrum that has these coefficients."""

    def paired(self, products: Array) -> Array:
        """Return the M that pairs with the coefficients, from the integrals of three functions."""
        blocks = products.reshape([len(self.sets), len(products) // len(self.sets)] * 3)
        return functools.reduce(np.add, (blocks[p, :, q, :, r] for p, q, r in self.terms))

    @property
    def sets(self) -> list[Array]:
        """The functions of each set."""
        return np.split(self.functions, 1 + np.max(self.terms), axis=2)

    @property
    def finer(self) -> str:
        """Words for a message: the order to try next."""
        own, most = (
            self.functions.shape[2] // len(self.sets) // len(self.fields),
            _most_order(len(self.sets), self.fields),
        )
        if own >= min(most, self.lmax - 1):
            return "a lower lmax" if self.is_local else "the basis spline"
        return f"a higher order, such as order={min(2 * own, most)}"

    @abstractmethod
    def spacing(self, ell: Array | IntArray) -> Array:
        """Return the distance in l between the nodes or the zeros about `ell`."""

    def finest_width(self, ell: Array | IntArray) -> Array:
        """Return the sigma in l of the narrowest Gaussian about `ell` that the basis follows."""
        return np.asarray(_NODE_SPACINGS * np.maximum(self.spacing(ell), 1))

    @abstractmethod
    def write(self, file: Any) -> None:
        """Add what `read_basis` needs to an open HDF5 file."""


@dataclass(frozen=True, eq=False)
class SplineModes(Basis):
    """The default basis: B-splines of degree 7 in ln(l + 1/2), over l(l+1), for each field.

    They are as narrow as the features of b: one l wide at low l, where squeezed shapes have
    their signal, and a fraction of an acoustic period at high l.
    """

    nodes: IntArray
    name, terms, is_local = "spline", ((0, 0, 0),), True

    @cached_property
    def functions(self) -> Array:
        return for_each_field(MultipoleSplines(self.nodes).dense(self.lmax), len(self.fields))

    @property
    def splines(self) -> "SplineModes":
        return self

    def coefficients(self, b: AnyModes) -> Array:
        return b.fitted(self).coefficients

    @cached_property
    def fit(self) -> Array:
        """The matrix from functions of l to their coefficients, by weighted least squares."""
        ell = np.repeat(np.arange(self.lmax + 1.0), len(self.fields))
        weight = ell * (ell + 1) / np.sqrt(ell + 0.5)
        ours = weight[:, None] * self.functions.reshape(len(ell), -1)
        return np.asarray(np.linalg.pinv(ours, rcond=1e-13) * weight)

    def rebuild(self, coefficients: Array) -> Modes:
        return Modes(self.functions, coefficients, self.nodes)

    def spacing(self, ell: Array | IntArray) -> Array:
        middles = (self.nodes[1:] + self.nodes[:-1]) / 2
        return np.asarray(np.interp(ell, middles, np.diff(self.nodes)))

    def write(self, file: Any) -> None:
        hdf5.put(file, "nodes", self.nodes)


@dataclass(frozen=True, eq=False)
class LegendreModes(Basis):
    """The paper's basis: X_a = P_a(2 l / lmax - 1) and X'_a = X_a / (l(l+1)), for each field.

    With L = l(l+1), b L1 L2 L3 / (L1 + L2 + L3) = sum a_abc X_a(l1) X_b(l2) X_c(l3), so that
    b = sum a_abc (X'_a X'_b X_c + 2 more). The paper's 1/3 there does not fit its own a_abc.
    """

    order: int
    name, terms, is_local = "legendre", ((0, 1, 1), (1, 0, 1), (1, 1, 0)), False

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
        core = np.zeros((2, len(coefficients)) * 3)
        for p, q, r in self.terms:
            core[p, :, q, :, r] = coefficients
        nodes = np.unique(np.linspace(2, self.lmax + 2, self.order + 2).astype(np.int64))
        return Modes(self.functions, core.reshape([2 * len(coefficients)] * 3), nodes)

    @property
    def splines(self) -> SplineModes:
        return spline_basis(self.lmax, self.fields, 2 * self.order)

    def spacing(self, ell: Array | IntArray) -> Array:
        return np.asarray(np.pi / (self.order + 1) * np.sqrt(ell * np.maximum(self.lmax - ell, 0)))

    def write(self, file: Any) -> None:
        file.attrs["order"] = self.order

    def _polynomials(self, ell: Array) -> Array:
        return np.polynomial.legendre.legvander(2 * ell / self.lmax - 1, self.order)


def read_basis(file: Any, lmax: int, fields: str) -> Basis:
    """Return the basis of an open HDF5 file."""
    if file.attrs["basis"] == SplineModes.name:
        return SplineModes(lmax, fields, file["nodes"][()])
    return LegendreModes(lmax, fields, int(file.attrs["order"]))


def make_basis(name: str, lmax: int, fields: str, order: int | None = None) -> Basis:
    """Return a basis. `order` is the highest Legendre degree, or about the number of splines."""
    if name not in ("spline", "legendre"):
        raise unknown_name("basis", name, ("spline", "legendre"))
    most = _most_order(2 if name == "legendre" else 1, fields)
    if order is not None and (not isinstance(order, int | np.integer) or not 0 <= order <= most):
        raise InputError(
            f"order must be an integer from 0 to {most} for this basis, not {order!r}."
        )
    if name == "legendre":
        return LegendreModes(lmax, fields, min(30 if order is None else int(order), lmax - 2))
    return spline_basis(lmax, fields, order)


def _most_order(sets: int, fields: str) -> int:
    return MAX_MODES // len(fields) // sets - 1


def spline_basis(lmax: int, fields: str, count: int | None = None) -> SplineModes:
    """Return the default basis. The nodes that `count` adds are spread evenly in l."""

    def nodes(extra: float) -> IntArray:
        def step(ell: float) -> float:
            ringing = 0.3 / (1 + (ell / 26) ** 4) if "E" in fields else 0  # of reionization
            return 1 / (3.5 / ell + 1 / 90 + extra + ringing)

        spread = np.rint(stepped_rule(step, max(lmax, 9), 2)[0]).astype(np.int64)
        return np.union1d(np.arange(2, 10 if lmax < 24 else 5), spread)

    more = max((count or 0) - len(nodes(0)), 0)
    return SplineModes(lmax, fields, nodes(more / lmax))
