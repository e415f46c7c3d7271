"""Where the CMB's information on a shape lies, as a weight on the triangles of k.

With it, sum (weight S)^2 imitates the Fisher information of S, at no cost. It serves to judge an
approximation, and never enters a value of f_NL.
"""

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.primordial.power import TYPICAL_POWER

_DISTANCE = 14_000.0
"""Roughly the distance to last scattering in Mpc, which turns l into k."""
_NOISE_K, _DAMPING_K = 0.143, 0.05
"""In 1/Mpc: Planck's information ends where the longest side passes the first, or the shortest side
the second. They are fitted to forecasts of five running shapes (benchmarks/constraints.py)."""
_END_K = 0.19
"""Where its multipoles end."""
_PLANCK_LMAX = 2200


def weighted_triangles(lmax: int, count: int, lmin: float = 1) -> tuple[Array, Array]:
    """Return triangles (3, count), and weights whose squares imitate the CMB's dk1 dk2 dk3 / K."""
    scale, ratio, opening = np.random.default_rng(0).random((3, count))
    k_min, k_max = lmin / _DISTANCE, 1.5 * max(lmax, 20) / _DISTANCE
    k2 = k_min + (k_max - k_min) * scale**2
    k1 = k2 * (k_min / k2) ** (ratio**2)
    k3 = k2 + k1 * opening
    measure = scale * (ratio * k1 * np.log(k2 / k_min)) * k1 / (k1 + k2 + k3)
    return np.array([k1, k2, k3]), np.sqrt(measure)


def planck_share(shortest: Array | float, longest: Array) -> Array:
    """Return the share of that information which Planck's T and E keep, for sides in 1/Mpc."""
    fading = (longest / _NOISE_K) ** 4 + (longest / _END_K) ** 12
    return np.asarray(np.exp(-fading) / (1 + (shortest / _DAMPING_K) ** 7))


def planck_triangles(count: int) -> tuple[Array, Array]:
    """Return `weighted_triangles` for Planck."""
    k, weights = weighted_triangles(_PLANCK_LMAX, count, lmin=2)
    return k, weights * np.sqrt(planck_share(k[0], k[2]) / TYPICAL_POWER(k).prod(axis=0))
