"""Templates whose amplitude runs with scale, with the index n_ng about a pivot in 1/Mpc."""

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.primordial.bound import Terms
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape
from bispec_shapes.geometry import cyclic
from bispec_shapes.templates import equilateral

_RANGES = {"n_ng": (-2, 2), "pivot": (1e-5, 10)}

_SYMBOLS = {"n_ng": r"n_\mathrm{NG}", "pivot": "k_*"}


def _running_local(lone_share: float, description: str) -> Shape:
    """Return a local shape, in which the side with no spectrum has this share of the running."""

    def legs(k: Array, power: Power, n_ng: float, pivot: float) -> Array:
        lone = k**2 * (k / pivot) ** (n_ng * lone_share)
        paired = power(k) / k * (k / pivot) ** (n_ng * (1 - lone_share) / 2)
        return np.array([lone, paired])

    def function(
        k1: Array, k2: Array, k3: Array, *, power: Power, n_ng: float = 0.2, pivot: float = 0.05
    ) -> Array:
        sides = (legs(k, power, n_ng, pivot) for k in (k1, k2, k3))
        return np.asarray(sum(a[0] * b[1] * c[1] for a, b, c in cyclic(*sides)) / 3)

    def terms(k: Array, *, power: Power, n_ng: float, pivot: float) -> Terms:
        core = np.zeros((2, 2, 2))
        core[0, 1, 1] = 1
        return legs(k, power, n_ng, pivot), core

    function.__doc__ = description
    return Shape(function, ranges=_RANGES, symbols=_SYMBOLS, terms=terms)


def _equilateral(
    k1: Array, k2: Array, k3: Array, *, power: Power, n_ng: float = 0.2, pivot: float = 0.05
) -> Array:
    """The equilateral shape times (k1 k2 k3 / pivot^3)^(n_ng / 3) (Sefusatti et al. 2009)."""
    running = (k1 * k2 * k3 / pivot**3) ** (n_ng / 3)
    return np.asarray(running * equilateral.function(k1, k2, k3, power=power))


def _equilateral_terms(k: Array, *, power: Power, n_ng: float, pivot: float) -> Terms:
    assert equilateral.terms is not None
    functions, core = equilateral.terms(k, power=power)
    return functions * (k / pivot) ** (n_ng / 3), core


local_one_field = _running_local(
    1, "The local shape, with (k3 / pivot)^n_ng on the term in P(k1) P(k2) (Byrnes et al. 2010)."
)
local_two_fields = _running_local(
    0, "The local shape, with (k1 k2 / pivot^2)^(n_ng / 2) on that term (the same source)."
)
geometric_equilateral = Shape(
    _equilateral, ranges=_RANGES, symbols=_SYMBOLS, terms=_equilateral_terms
)
