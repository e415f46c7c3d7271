"""The radii, wavenumbers and multipoles of the separable integrator."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.errors import InputError
from bispec_plugins.numerics.quadrature import log_linear_rule, stepped_rule
from bispec_plugins.transfer import Transfer


@dataclass(frozen=True, eq=False)
class RadialGrid:
    """Quadrature rules in r and k."""

    r: Array
    r_weights: Array
    k_cut: Array
    """At each radius, the wavenumber at which the k integral has faded out."""
    k: Array
    k_weights: Array
    k_max: float


def radial_grid(
    transfer: Transfer, frequencies: tuple[float, float], *, boost: float, k_share: float
) -> RadialGrid:
    """Return the rules for a shape with these `KnotDensity.frequencies`.

    At a distance d from the sources, Delta_l(k) j_l(k r) oscillates as cos(k d), so only
    k < reach / d counts. Fading out the rest prevents aliasing, lets the radial step grow
    with d, and confines high multipoles to a thin shell.
    """
    r_star, tau0, k_max = transfer.r_star, transfer.tau0, transfer.k_max
    per_efold, shift = frequencies
    reach = (60 + 2 * per_efold) * math.sqrt(boost)
    shell = max(tau0 - r_star, 70 / k_max) + shift  # the end of the k range rings this far
    k_late = (500 * math.sqrt(boost) / tau0) if transfer.late_sources else 0.0
    r_max = r_star * (15 + per_efold / 2) * boost**2 + 2 * shift
    coarsest = tau0 / 100 if transfer.late_sources else None
    r, r_weights = _radii(r_star, r_max, shell, 2.2 / k_max, coarsest, 12 + 0.6 * per_efold, boost)
    k_cut = reach / np.maximum(np.abs(r - r_star) - shell, 1e-9)
    k_cut[r < r_star] += k_late
    k, k_weights = log_linear_rule(
        transfer.k_min,
        k_max,
        per_efold=(2 * reach + 2 * per_efold) / (2 * np.pi),
        per_unit=(2.1 * tau0 + 2 * shift) * math.sqrt(boost) / (2 * np.pi),
    )
    return RadialGrid(r, r_weights, k_cut, k, k_weights, k_share * k_max)


@functools.lru_cache(maxsize=8)
def _radii(
    r_star: float,
    r_max: float,
    shell: float,
    finest: float,
    coarsest: float | None,
    per_efold: float,
    boost: float,
) -> tuple[Array, Array]:
    """Return a rule whose step is `finest` in the shell, and grows with the distance from it."""

    def step(r: float) -> float:
        beyond = abs(r - r_star) - shell
        growth = (beyond + math.hypot(beyond, 8 * finest)) / 2 / per_efold
        if coarsest:  # reionization and the late ISW effect lie inside
            growth /= math.hypot(1, growth / (coarsest * (1 + (r / r_star) ** 8)))
        return math.hypot(finest, growth) / boost

    inner, outer = stepped_rule(step, r_star, 0), stepped_rule(step, r_star, r_max)
    r, weights = (np.concatenate([a[:0:-1], b]) for a, b in zip(inner, outer))
    return r, weights


def node_multipoles(
    transfer: Transfer, lmax: int, frequencies: tuple[float, float], *, boost: float
) -> IntArray:
    """Return the multipoles between which b is interpolated: eight or more, reaching `lmax`."""
    per_efold, shift = frequencies
    acoustic = 0.6 * (transfer.tau0 - transfer.r_star)
    per_unit = (acoustic + shift / 1.3) / transfer.r_star

    def step(ell: float) -> float:
        # Reionization makes E ring in l, up to about 30.
        ringing = 0.9 / (1 + (ell / 26) ** 4) if "E" in transfer.fields else 0
        return 1 / (boost * ((5 + per_efold / 1.3) / ell + per_unit + ringing))

    spread = stepped_rule(step, max(lmax, 9), 2)[0]
    ells = np.union1d(np.arange(2, 10), np.rint(spread).astype(np.int64))
    # The spline is weakest in its last interval.
    ells = np.union1d(ells, [(ells[-1] + ells[-2]) // 2])
    offered = transfer.multipoles
    if offered is None:
        return ells
    halfway = np.union1d(ells, (ells[1:] + ells[:-1]) // 2)  # rounding to a table leaves gaps
    beyond = offered[np.searchsorted(offered, lmax) :][:3]
    ells = np.union1d(nearest(offered, halfway), beyond)
    if len(ells) < 8 or ells[0] != 2:
        raise InputError("The transfer table needs l = 2 and at least seven more multipoles.")
    return ells


def probe_multipoles(lmax: int, offered: IntArray | None = None) -> IntArray:
    """Return the multipoles at which a result is checked.

    Fibonacci numbers and fifths of lmax combine into squeezed, equilateral and flat triples.
    """
    ells = [2, 3]
    while ells[-1] + ells[-2] < 0.3 * lmax or ells[-1] + ells[-2] <= min(lmax, 34):
        ells.append(ells[-1] + ells[-2])
    fifths = np.arange(1, 6) * int(0.198 * lmax)
    probes = np.union1d(ells, fifths)
    if offered is not None:
        probes = nearest(offered, probes)
    return probes[(probes >= 2) & (probes <= lmax)]


def nearest(offered: IntArray, wanted: IntArray) -> IntArray:
    """Return those of `offered` that are the closest to one of `wanted`."""
    return np.unique(offered[np.abs(offered - wanted[:, None]).argmin(axis=1)])
