"""Shapes with gravitational waves. None has a tilt.

K = k1 + k2 + k3, Q = k1 k2 + k2 k3 + k3 k1, P = k1 k2 k3, and I = (K - Q/K - P/K^2) / P.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.primordial.correlators import correlators
from bispec_plugins.primordial.helicities import HELICITY, Key, polarization_factor
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.primordial.triangles import local_template
from bispec_shapes.geometry import equilateral_form

_HELICITIES = ("h+", "h-")
_MALDACENA = "Maldacena 2003, arXiv:astro-ph/0210603"


def _shape(keys: Iterable[Key], form: Callable[..., Array], citation: str, **ranges: Any) -> Shape:
    """Return the correlators `form(key, k1, k2, k3)`."""
    shape = correlators({key: partial(form, key) for key in keys})
    shape.function.__doc__ = form.__doc__
    return dataclasses.replace(shape, ranges=ranges, citations=(citation,))


def _polarizations(key: Key, *k: Array) -> Array:
    return polarization_factor(key, np.array(np.broadcast_arrays(*k)))


def _time_integral(k1: Array, k2: Array, k3: Array) -> Array:
    K, P = k1 + k2 + k3, k1 * k2 * k3
    return (K - (k1 * k2 + k2 * k3 + k3 * k1) / K - P / K**2) / P


def _equilateral(key: Key, k1: Array, k2: Array, k3: Array, chirality: float = 1.0) -> Array:
    """Planck's equilateral tensor template. Its +++ has the weight (1 + chirality) / 2."""
    weight = (1 + chirality * HELICITY[key[0]] / 2) / 2
    return weight * 64 / 27 * _polarizations(key, k1, k2, k3) * equilateral_form(k1, k2, k3)


def _local(key: Key, k1: Array, k2: Array, k3: Array) -> Array:
    """A tensor and two scalars: the local shape times sqrt(2) e_ij k2_hat^i k3_hat^j."""
    return _polarizations(key, k1, k2, k3) * local_template(k1, k2, k3)


def _gravity_tss(key: Key, k1: Array, k2: Array, k3: Array, r: float = 0.01) -> Array:
    """A tensor and two scalars in Einstein gravity, for f_NL = 1 (Maldacena 2003)."""
    contraction = k2 * k3 * _polarizations(key, k1, k2, k3) / math.sqrt(2)
    return -5 / 18 * r / 4 * contraction * _time_integral(k1, k2, k3)


def _gravity_stt(key: Key, k1: Array, k2: Array, k3: Array, r: float = 0.01) -> Array:
    """A scalar and two tensors in Einstein gravity, for f_NL = 1 (Maldacena 2003).

    The term in k1^3 has the factor that makes a long tensor decouple, as it must.
    """
    bracket = k1 * (k2**2 + k3**2 - k1**2) / 2 + 4 * (k2 * k3) ** 2 / (k1 + k2 + k3)
    return 5 / 18 * (r / 4) ** 2 * bracket * _polarizations(key, k1, k2, k3) / (4 * k1 * k2 * k3)


def _gravity_ttt(key: Key, k1: Array, k2: Array, k3: Array, r: float = 0.01) -> Array:
    """Three tensors in Einstein gravity, for f_NL = 1 (Maldacena 2003)."""
    signed = sum(HELICITY[mode] / 2 * k for mode, k in zip(key, (k1, k2, k3)))
    size = -5 / 18 * (r / 4) ** 2 / math.sqrt(2)
    return size * signed**2 * _polarizations(key, k1, k2, k3) * _time_integral(k1, k2, k3)


_WITH_SCALARS = [(h, "zeta", "zeta") for h in _HELICITIES]
SHAPES = {
    "tensor-equilateral": _shape(
        [(h, h, h) for h in _HELICITIES],
        _equilateral,
        "Planck 2018 IX, arXiv:1905.05697",
        chirality=(-1, 1),
    ),
    "tensor-scalar-local": _shape(_WITH_SCALARS, _local, "Meerburg et al. 2016, arXiv:1603.02243"),
    "gravity-tss": _shape(_WITH_SCALARS, _gravity_tss, _MALDACENA, r=(0, 1)),
    "gravity-stt": _shape(
        [("zeta", a, b) for a, b in itertools.combinations_with_replacement(_HELICITIES, 2)],
        _gravity_stt,
        _MALDACENA,
        r=(0, 1),
    ),
    "gravity-ttt": _shape(
        itertools.combinations_with_replacement(_HELICITIES, 3), _gravity_ttt, _MALDACENA, r=(0, 1)
    ),
}
