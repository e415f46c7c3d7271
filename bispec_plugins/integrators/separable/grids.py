"""The radii, wavenumbers and multipoles of the separable integrator."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.cosmology.transfer import TAIL_REACH, Transfer
from bispec_plugins.errors import InputError
from bispec_plugins.integrators.separable.accuracy import ACCURACY
from bispec_plugins.numerics.quadrature import end_taper, log_linear_rule, smooth_cut, stepped_rule

_ALL_BELOW = 10
"""Every multipole below this is a node, which gives the eight that a spline needs."""


_OWN_TAPER = 0.75
"""A part of a shape that ends below the provider's k_max fades out from this share of its k_top."""


class Bandwidth(NamedTuple):
    """How fast a shape varies: its phase turns by less than per_efold + shift k in an e-fold."""

    per_efold: float = 0.0
    shift: float = 0.0
    """In Mpc. A wave e^(i shift k) moves the signal this far in r."""
    K_max: float = math.inf
    """The shape is negligible where k1 + k2 + k3 is above this."""

    @property
    def k_top(self) -> float:
        """Where each k integral can end, by a taper that touches no triangle."""
        return self.K_max / 2 / _OWN_TAPER

    def node_rate(self, ell: float, r_star: float) -> float:
        """Return the nodes that the shape needs for each unit of l."""
        return (self.per_efold / ell + self.shift / r_star) / ACCURACY.node_phase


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

    @property
    def largest_argument(self) -> float:
        """The largest k r at which a Bessel function is needed."""
        return float(np.max(np.minimum(self.k_cut, min(self.k_max, self.k[-1])) * self.r))

    def k_rule(self, index: int) -> tuple[Array, Array]:
        """Return the nodes and the faded weights of (2/pi) int dk at the radius `r[index]`."""
        count = np.searchsorted(self.k, min(self.k_cut[index], self.k_max))
        k = self.k[:count]
        return k, self._tapered_weights[:count] * smooth_cut(k / self.k_cut[index])

    @functools.cached_property
    def _tapered_weights(self) -> Array:
        return 2 / np.pi * self.k_weights * end_taper(self.k / self.k_max)


def radial_grid(
    transfer: Transfer, bandwidth: Bandwidth, *, boost: float = 1.0, k_share: float = 1.0
) -> RadialGrid:
    """Return the rules for a shape of this bandwidth.

    At a distance d from the sources, Delta_l(k) j_l(k r) oscillates as cos(k d), so only
    k < reach / d counts. Fading out the rest prevents aliasing, lets the radial step grow
    with d, and confines high multipoles to a thin shell.
    """
    r_star, tau0 = transfer.r_star, transfer.tau0
    per_efold, shift, k_top = bandwidth.per_efold, bandwidth.shift, bandwidth.k_top
    k_max = min(transfer.k_max, k_top)
    # The shape's own wave moves the stationary point of the k integral, in k d and in r.
    reach = (ACCURACY.reach + 2 * per_efold) * math.sqrt(boost)
    own_ringing = 1.8 * ACCURACY.ringing / k_top  # that taper is steeper
    shell = max(tau0 - r_star, ACCURACY.ringing / k_max, own_ringing) + shift
    k_late = (ACCURACY.late_reach * math.sqrt(boost) / tau0) if transfer.late_sources else 0.0
    r_max = r_star * (ACCURACY.farthest + per_efold / 2) * boost**2 + 2 * shift + own_ringing
    tail = TAIL_REACH * transfer.has_late_tail
    coarsest = tau0 / ACCURACY.late_steps if transfer.late_sources else None
    # A wave in ln k is one in ln r too, and a trapezoid rule needs a point every two radians.
    density = ACCURACY.radii_per_efold + 0.6 * per_efold
    # The integrand oscillates in r no faster than e^(i K r).
    finest = max(ACCURACY.finest_step / transfer.k_max, 2 * np.pi / (1.1 * bandwidth.K_max))
    r, r_weights = _radii(r_star, r_max, shell, finest, coarsest, density, boost, tail)
    k_cut = reach / np.maximum(np.abs(r - r_star) - shell, 1e-9)
    k_cut[r < r_star] += k_late + tail * math.sqrt(boost) / r[r < r_star]
    k, k_weights = log_linear_rule(
        transfer.k_min,
        k_max,
        per_efold=(2 * reach + 2 * per_efold) / (2 * np.pi),
        per_unit=(ACCURACY.k_bandwidth * tau0 + 2 * shift + own_ringing)
        * math.sqrt(boost)
        / (2 * np.pi),
    )
    k_weights = k_weights * smooth_cut(k / k_top, start=_OWN_TAPER)
    return RadialGrid(r, r_weights, k_cut, k, k_weights, k_share * transfer.k_max)


@functools.lru_cache(maxsize=8)
def _radii(
    r_star: float,
    r_max: float,
    shell: float,
    finest: float,
    coarsest: float | None,
    per_efold: float,
    boost: float,
    tail: float,
) -> tuple[Array, Array]:
    """Return a rule whose step is `finest` in the shell, and grows with the distance from it."""

    def step(r: float) -> float:
        beyond = abs(r - r_star) - shell
        # max(beyond, 0), with its corner rounded over eight steps: the rule needs a smooth step.
        growth = (beyond + math.hypot(beyond, 8 * finest)) / 2 / per_efold
        if coarsest:  # the late sources lie inside r*, so this cap lifts quickly beyond it
            growth /= math.hypot(1, growth / (coarsest * (1 + (r / r_star) ** 8)))
        growth /= math.hypot(1, growth * tail / 4 / max(r, finest))  # four radians a step
        return math.hypot(finest, growth) / boost

    inner, outer = stepped_rule(step, r_star, 0), stepped_rule(step, r_star, r_max)
    r, weights = (np.concatenate([a[:0:-1], b]) for a, b in zip(inner, outer))
    return r, weights


def node_multipoles(
    transfer: Transfer, lmax: int, shape_rate: Callable[[float], float], *, boost: float = 1.0
) -> IntArray:
    """Return the multipoles between which b is interpolated: eight or more, reaching `lmax`.

    `shape_rate(l)` is the number of nodes that the shape adds for each unit of l.
    """
    acoustic = ACCURACY.acoustic_rate * (transfer.tau0 - transfer.r_star) / transfer.r_star

    def step(ell: float) -> float:
        # Reionization makes E ring in l, up to about 30: there, nearly every l is a node.
        ringing = 0.9 / (1 + (ell / 26) ** 4) if "E" in transfer.fields else 0
        return 1 / (boost * (ACCURACY.nodes_per_efold / ell + acoustic + ringing + shape_rate(ell)))

    spread = stepped_rule(step, max(lmax, _ALL_BELOW - 1), 2)[0]
    ells = np.union1d(np.arange(2, _ALL_BELOW), np.rint(spread).astype(np.int64))
    # The spline is weakest in its last interval.
    ells = np.union1d(ells, [(ells[-1] + ells[-2]) // 2])
    offered = transfer.multipoles
    if offered is None:
        return ells
    halfway = np.union1d(ells, (ells[1:] + ells[:-1]) // 2)  # rounding to a table leaves gaps
    beyond = offered[np.searchsorted(offered, lmax) :][:3]  # keeps the weak interval past lmax
    ells = np.union1d(nearest(offered, halfway), beyond)
    if len(ells) < 8 or ells[0] != 2:
        raise InputError("The transfer table needs l = 2 and at least seven more multipoles.")
    return ells


def nearest(offered: IntArray, wanted: IntArray) -> IntArray:
    """Return those of `offered` that are the closest to one of `wanted`."""
    return np.unique(offered[np.abs(offered - wanted[:, None]).argmin(axis=1)])
