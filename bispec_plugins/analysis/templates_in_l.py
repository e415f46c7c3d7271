"""Templates that are given as a reduced bispectrum of the temperature, as foregrounds are."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.analysis.modes.angular import AngularModes
from bispec_plugins.analysis.modes.bases import spline_basis
from bispec_plugins.analysis.modes.bispectra import AnyModes, Modes
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import SplineCube
from bispec_plugins.errors import InputError, ShapeError
from bispec_plugins.notes import Noted
from bispec_plugins.numerics.triples import spread_triples
from bispec_plugins.primordial.calling import Caller

_MISFIT = 1e-3
"""The rms error, over allowed triples, up to which a spline stands in for the function."""
_BREAK, _PIVOT, _SLOPE = 70, 320, -0.85


@dataclass(frozen=True, eq=False)
class TemplateInL(Noted):
    """b^TTT(l1, l2, l3) in muK^3 for a unit amplitude. It has no polarization."""

    function: Callable[..., Any]
    label: str

    def __call__(self, triples: IntArray) -> Array:
        """Return b at triples (n, 3)."""
        try:
            return Caller(self.function, {}, self.label)(triples.T.astype(float))
        except ShapeError as error:
            raise ShapeError(str(error).replace("k1, k2, k3", "l1, l2, l3")) from error

    def modes(self, lmax: int, fields: str) -> AnyModes:
        """Return it as a spline if that follows it, or else triple by triple."""
        nodes, triples = spline_basis(max(lmax, 9), "T", 48).nodes, spread_triples(lmax, 37)
        exact, cube = self(triples), np.indices((len(nodes),) * 3).reshape(3, -1).T
        for order in ((1, 0, 2), (1, 2, 0)):
            if not np.allclose(self(triples[:, order]), exact, 1e-6, 0):
                raise ShapeError(f"The template {self.label} must be symmetric in l1, l2 and l3.")
        with contextlib.suppress(ShapeError):  # it need have no values outside the triangle
            spline = SplineCube(nodes, self(nodes[cube]).reshape((len(nodes),) * 3))
            weights = np.prod(triples + 0.5, axis=1)
            misses = (spline(triples, (0, 0, 0)) - exact) * weights
            if np.linalg.norm(misses) <= _MISFIT * np.linalg.norm(exact * weights):
                functions = np.zeros((lmax + 1, len(fields), len(nodes)))
                functions[:, 0] = spline.splines.dense(lmax)
                return Modes(functions, spline.coefficients((0, 0, 0)), nodes)
        return AngularModes(
            _ByTriple(self, spline_basis(max(lmax, 9), "T", 100).nodes), lmax, len(fields)
        )


@dataclass(frozen=True, eq=False)
class _ByTriple:
    template: TemplateInL
    ells: IntArray

    def all_mixes(self, triples: IntArray) -> Array:
        return self.template(triples)[:, None, None, None]


def template(function: Callable[..., Any], name: str = "") -> TemplateInL:
    """Return a template for forecasts and for estimates from maps, alone or beside shapes.

    function: the reduced bispectrum b(l1, l2, l3) of the temperature in muK^3, symmetric in the
        three, which come as arrays of floats. Its amplitude stands where a shape has f_NL.
    """
    if not callable(function):
        raise InputError(f"A template is a function of (l1, l2, l3), not {function!r}.")
    return TemplateInL(function, name or getattr(function, "__name__", "template"))


def _infrared_background(l1: Array, l2: Array, l3: Array) -> Array:
    return (((_BREAK + l1) * (_BREAK + l2) * (_BREAK + l3)) / (_BREAK + _PIVOT) ** 3) ** _SLOPE


CLUSTERED = TemplateInL(
    _infrared_background, "cib", citations=("Lacasa et al. 2014, arXiv:1312.1251",)
)
"""The clustered infrared background, as in Planck 2015 XVII. It is 1 muK^3 at l = 320."""
