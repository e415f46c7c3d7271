"""The modes that a leg may be, the frame of a triangle, and the factor that helicities bring."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.errors import InputError, unknown_name

HELICITY = {"zeta": 0, "cdi": 0, "ndi": 0, "nvi": 0, "h+": 2, "h-": -2}
Key = tuple[str, str, str]
"""The modes of three legs."""
ADIABATIC: Key = ("zeta", "zeta", "zeta")


def as_key(modes: Any) -> Key:
    """Return three modes, given as a tuple or as text such as "h+ zeta zeta"."""
    names = re.findall(r"h[+-]|[^\W_]+", modes.lower()) if isinstance(modes, str) else modes
    if not isinstance(names, tuple | list) or len(names) != 3:
        raise InputError(
            f"A correlator has three legs, as in ('cdi', 'zeta', 'zeta'), not {modes!r}."
        )
    for name in names:
        if not isinstance(name, str) or name not in HELICITY:
            raise unknown_name("mode", name, HELICITY)
    return names[0], names[1], names[2]


def has_tensor(keys: Iterable[Sequence[str]]) -> bool:
    return any(HELICITY[mode] for key in keys for mode in key)


def reorderings(key: Key) -> dict[Key, tuple[int, ...]]:
    """Return each distinct order of some modes, with the places in `key` that its legs have."""
    orders = reversed(list(itertools.permutations(range(3))))
    return {(key[a], key[b], key[c]): (a, b, c) for a, b, c in orders}


def ranks(key: Key) -> tuple[int, ...]:
    """Return the rank of each leg. The two scalars beside one tensor each lend it a vector."""
    tensors = sum(bool(HELICITY[mode]) for mode in key)
    return tuple(2 if HELICITY[mode] else int(tensors == 1) for mode in key)


def polarization_factor(key: Key, k: Array) -> Array:
    """Return the product of polarizations that any correlator of these legs has, for k (3, n).

    It is 1, sin(theta_12) sin(theta_13) for a tensor and two scalars, (e_2 . e_3)^2 for a scalar
    and two tensors, or (e_1 . e_2) (e_2 . e_3) (e_3 . e_1). It vanishes on folded triangles.
    """
    tensors = [leg for leg in range(3) if HELICITY[key[leg]]]
    perimeter, gaps = k.sum(axis=0), np.maximum(k.sum(axis=0) - 2 * k, 0)
    if len(tensors) == 1:
        return np.asarray(perimeter * gaps.prod(axis=0) / (4 * k.prod(axis=0) * k[tensors[0]]))
    factor = np.ones(k.shape[1:])
    for a, b in itertools.combinations(tensors, 2):
        numerator = perimeter * gaps[3 - a - b] if key[a] == key[b] else gaps[a] * gaps[b]
        factor = factor * numerator / (4 * k[a] * k[b])
    return factor**2 if len(tensors) == 2 else factor


def triangle_frame(
    k1: ArrayLike, k2: ArrayLike, k3: ArrayLike, legs: Any = ("h+", "h+", "h+")
) -> tuple[Array, ComplexArray]:
    """Return the three wave vectors, shape (3, ..., 3), and the e_ij of the legs, (3, ..., 3, 3).

    With n the normal of the triangle, e = (n + i (helicity / 2) k_hat x n) / sqrt(2) and
    e_ij = sqrt(2) e_i e_j, so that e_ij e_ij* = 2. A scalar leg has zeros.
    """
    a, b, c = np.broadcast_arrays(*(np.asarray(side, dtype=float) for side in (k1, k2, k3)))
    heron = (a + b + c) * (b + c - a) * (a + c - b) * (a + b - c)
    x, zero = np.sqrt(np.maximum(heron, 0)) / (2 * a), np.zeros(a.shape)
    z2, z3 = ((c - b) * (c + b) - a * a) / (2 * a), ((b - c) * (b + c) - a * a) / (2 * a)
    vectors = np.moveaxis(np.array([[zero, zero, a], [x, zero, z2], [-x, zero, z3]]), 1, -1)
    normal, tensors = np.array([0.0, 1.0, 0.0]), []
    for mode, vector, side in zip(as_key(legs), vectors, (a, b, c)):
        sign = HELICITY[mode] // 2
        e = abs(sign) * normal + 1j * sign * np.cross(vector / side[..., None], normal)
        tensors.append(e[..., None] * e[..., None, :] / math.sqrt(2))
    return vectors, np.array(tensors)
