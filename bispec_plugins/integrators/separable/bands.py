"""Bands of frequency in K: the knots, radii and multipoles that each needs, and which to merge."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.integrators.knots import BASE_DENSITY, BINS, KnotDensity
from bispec_plugins.integrators.separable.accuracy import ACCURACY
from bispec_plugins.integrators.separable.grids import Bandwidth
from bispec_plugins.integrators.separable.profiles import Spectrum
from bispec_plugins.primordial.triangles import FLOOR

_PER_EFOLD = 8.0
"""The turn in an e-fold of k that every band's radii allow for, on top of its shift."""
_SQUEEZED_MARGIN = 1.25
_BINS = 160
"""What a band needs is kept at this many values of ln K."""


@dataclass(frozen=True, eq=False)
class Band:
    """The part Re[envelope(K) e^(i carrier K)] of the profiles. Arrays are given at `K`."""

    edges: tuple[float, float]
    carrier: float
    """Zero for the lowest band, which is real and holds the smooth part too."""
    K: Array
    K_max: float
    """Above this the band is negligible."""
    knot_rate: Array
    """Knots for each unit of k that the envelope needs."""
    node_rate: Array
    """The same for the whole wave, which is what b follows."""
    shift: float
    """The highest frequency that counts."""

    @property
    def bandwidth(self) -> Bandwidth:
        return Bandwidth(_PER_EFOLD, self.shift, self.K_max)

    def density(self, transfer: Transfer) -> KnotDensity:
        k_top = min(transfer.k_max, self.bandwidth.k_top)
        ln_k = np.linspace(np.log(transfer.k_min), np.log(k_top), BINS + 1)
        k = np.exp(ln_k)
        # A side k belongs to the triangles with K above 2 k, and the spline reaches a little out.
        envelope = k * np.interp(1.6 * k, self.K, _from_above(self.knot_rate))
        least = BASE_DENSITY if self.carrier else ACCURACY.smooth_density
        return KnotDensity.eased(ln_k, np.hypot(least, envelope))

    def nodes_per_l(self, ell: float, r_star: float) -> float:
        """Return the nodes that b needs for each unit of l."""
        top = self.bandwidth.k_top * r_star
        # Where the band ends, the nodes thin out slowly: a spline rings at an abrupt change.
        fade = min(1.0, 1.1 * top / ell) ** 3
        wave = np.interp(1.3 * ell / r_star, self.K, self._node_rate_above) / r_star
        return float(fade * max(wave, 20 / top))  # the second follows the taper at k_top

    @cached_property
    def _node_rate_above(self) -> Array:
        return _from_above(self.node_rate)

    def cost(self, transfer: Transfer, lmax: int) -> float:
        """Return about how many operations the contraction takes."""
        k_top = min(transfer.k_max, self.bandwidth.k_top)
        knots = len(self.density(transfer).knots())
        ells = np.geomspace(2, min(lmax, k_top * transfer.r_star + 3), 50)
        # The other numbers are about what `grids` gives a gentle shape.
        rates = [min(5 / ell + 0.012 + self.nodes_per_l(ell, transfer.r_star), 1) for ell in ells]
        nodes = np.trapezoid(rates, ells)
        radii = 250 + (self.shift + 300) * min(transfer.k_max, self.K_max / 3)
        products = nodes * knots**3 + nodes**2 * knots**2 / 2 + nodes**3 * knots / 4
        return float(radii * products * (3 if self.carrier else 1))


class Planner:
    """Chooses the bands that hold a `Spectrum` to a given tolerance at the least cost."""

    def __init__(self, spectrum: Spectrum, transfer: Transfer, lmax: int, size: float) -> None:
        self.spectrum, self.transfer, self.lmax = spectrum, transfer, lmax
        K = spectrum.K
        self._starts = np.unique(np.append(0, np.geomspace(1, len(K) - 1, _BINS).astype(int)))
        self.K = np.maximum(K[self._starts], K[1] / 2)
        self.edges = spectrum.octaves(1.6 * transfer.tau0)
        self._octaves = list(itertools.pairwise(self.edges))
        self._heights = np.array([self._height(spectrum.band(*edges)) for edges in self._octaves])
        self._centres = np.array([self._centre(spectrum.band(*edges)) for edges in self._octaves])
        self._suppression = 1 + np.outer(self._centres, self.K) / ACCURACY.slow_rate
        is_last = np.outer(self._centres > 0.8 * transfer.tau0, self.K * transfer.tau0 > 300)
        self._suppression[is_last] *= ACCURACY.last_octave
        self._smooth = spectrum.smooth(np.log(np.maximum(self.K, 3 * transfer.k_min)))
        # What each part adds to b, in units of a smooth shape, sets the error that is allowed.
        typical = np.abs(self._smooth).max(axis=0) + np.sum(
            self._heights / self._suppression, axis=0
        )
        self._typical = np.maximum(typical, 3 * FLOOR * size)

    def bands(self, tolerance: float) -> list[Band]:
        """Return the bands, after merging neighbours wherever that saves work."""
        allowed = tolerance * self._typical * self._suppression
        counts = [bool(np.any(h > a)) for h, a in zip(self._heights, allowed)]
        spans = [(i, i + 1) for i in range(len(counts)) if counts[i] or i == 0]
        made: dict[tuple[int, int], tuple[Band, float]] = {}

        def cost(span: tuple[int, int]) -> float:
            if span not in made:
                band = self._band(*span, allowed)
                made[span] = band, band.cost(self.transfer, self.lmax)
            return made[span][1]

        while len(spans) > 1:
            savings = [cost(a) + cost(b) - cost((a[0], b[1])) for a, b in itertools.pairwise(spans)]
            if max(savings) < 0:
                break
            best = int(np.argmax(savings))
            spans[best : best + 2] = [(spans[best][0], spans[best + 1][1])]
        cost(spans[0])  # a lone band has not been made yet
        return [made[span][0] for span in spans]

    def envelope(self, band: Band) -> Any:
        """Return the function of K that gives the band's envelopes, shape (j, len(K))."""
        spectrum = self.spectrum
        values = spectrum.synthesis(spectrum.band(*band.edges))
        values = values * np.exp(-1j * band.carrier * spectrum.K)
        values = values if band.carrier else values.real
        spline = scipy.interpolate.make_interp_spline(spectrum.K, values, k=5, axis=1)

        def at(K: Array) -> Any:
            rest = spline(np.minimum(K, spectrum.K[-1]))
            return rest if band.carrier else rest + spectrum.smooth(np.log(K))

        return at

    def _band(self, first: int, stop: int, allowed: Array) -> Band:
        edges = self.edges[first], self.edges[stop]
        amplitudes, omega = self.spectrum.band(*edges), self.spectrum.omega
        heights, allowed = self._heights[first:stop], allowed[first:stop]
        counts = heights > allowed
        height = self._height(amplitudes)
        # Each octave is allowed its own error, so weigh the amplitudes by that before they add.
        error = np.sum(heights, axis=0) / np.maximum(np.sum(heights / allowed, axis=0), 1e-300)
        error = np.maximum(error, allowed[0])
        carrier = self._centre(amplitudes * np.sqrt(omega)) if first else 0.0
        present = height > error
        if not first:
            whole = self.spectrum.synthesis(amplitudes).real[:, self._starts] + self._smooth
            present = np.abs(whole).max(axis=0) > error / 3
        last = np.flatnonzero(present).max(initial=0)
        K_max = self.K[last + 2] if last + 2 < len(self.K) else np.inf
        slow, fast = (self._frequency(amplitudes, centre, height) for centre in (carrier, 0))
        # On a wave that turns by x from point to point, a spline errs by (x / (2 pi - x))^8.
        points_a_radian = (1 + (height / error) ** (1 / 8)) / (2 * np.pi) * (height > error)
        if not first:  # the lowest band holds an edge's main part, which squeezed triples sharpen
            points_a_radian *= _SQUEEZED_MARGIN
        knot_rate, node_rate = slow * points_a_radian, fast * points_a_radian
        beyond_reach = 1.1 * fast - 1.5 * _PER_EFOLD / self.K
        shift = np.max(beyond_reach, where=counts.any(axis=0), initial=0)
        return Band(edges, carrier, self.K, K_max, knot_rate, node_rate, float(shift))

    def _frequency(self, amplitudes: ComplexArray, centre: float, height: Array) -> Array:
        """Return the local distance in frequency from `centre`, weighted to its high side."""
        derivative = self._height(amplitudes * (self.spectrum.omega - centre) ** 6)
        return np.asarray((derivative / np.maximum(height, 1e-300)) ** (1 / 6))

    def _height(self, amplitudes: ComplexArray) -> Array:
        """Return the largest modulus, of any profile, in each bin of K."""
        moduli = np.abs(self.spectrum.synthesis(amplitudes)).max(axis=0)
        return np.maximum.reduceat(moduli, self._starts)

    def _centre(self, amplitudes: ComplexArray) -> float:
        power = np.sum(np.abs(amplitudes) ** 2, axis=0)
        return float(power @ self.spectrum.omega / max(power.sum(), 1e-300))


def _from_above(values: Array) -> Array:
    """Return the largest of `values` at or after each place."""
    return np.maximum.accumulate(values[::-1])[::-1]
