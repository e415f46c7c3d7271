"""Transfer functions from a Boltzmann code's sources: Delta_l(k) = int dtau S(k, tau) j_l(k chi).

Doing this integral here gives any multipole at any k. Boltzmann codes fix both lists.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.cosmology.transfer import TAIL_REACH, Transfer
from bispec_plugins.errors import InputError, ResolutionError
from bispec_plugins.files.cache import cached
from bispec_plugins.numerics.bessel import bessel_table, sum_over_distance
from bispec_plugins.numerics.quadrature import smooth_cut, stepped_rule
from bispec_plugins.primordial.helicities import HELICITY

_MAX_REFINEMENTS = 80
_LEVELS = (
    (0.008, 3500, 2.0, 1.0, 3e-3),
    (0.0025, 5000, 2.3, 1.5, 1.5e-3),
    (0, 7000, 2.6, 2.0, 1e-3),
)
"""From each rtol upwards: k_max r_star at l = 0, its growth with lmax, the boost and the error."""
_LATE_REACH = 450
"""k tau at which late sources have faded out. With 350, a shape that lives at k = 0.02 is 1% off
at l = 10."""
_SHIFTS = 64
"""How many shifted copies of the rule in time measure its error. Its steps reach 170 Mpc, and a
code's table of the visibility has features of 3 Mpc."""


@dataclass(frozen=True)
class Sampling:
    """How finely to sample the sources."""

    k_reach: float
    """k_max r_star."""
    boost: float
    """The factor on every density of samples."""
    error: float
    """The error of b at this sampling, measured against independent values: docs/accuracy.md."""
    late_tail: bool
    """Whether the sources near the observer are kept at every k."""

    @classmethod
    def of(cls, lmax: int, rtol: float, late_tail: bool | None = None) -> "Sampling":
        """Return the cheapest sampling that leaves most of `rtol` to the integrator."""
        span = 500 * math.ceil(lmax / 500)  # steps let near values of lmax share a cache entry
        reach, slope, boost, error = next(row for least, *row in _LEVELS if rtol >= least)
        return cls(reach + slope * span, boost, error, bool(late_tail))


@dataclass(frozen=True)
class SourceProvider:
    """A provider that integrates sources along the line of sight."""

    modes: ClassVar[tuple[str, ...]] = tuple(HELICITY)
    late_tail: bool | None = None
    """Whether to keep the late ISW effect above k = 0.02. None does so for shapes that need it."""

    def for_small_scales(self) -> Self:
        """Return the settings for a shape whose low multipoles come from small scales alone."""
        return dataclasses.replace(self, late_tail=self.late_tail in (None, True))


@dataclass(frozen=True)
class History:
    """The conformal times, in Mpc, that the sampling follows."""

    tau_star: float
    tau0: float
    tau_reion: float
    reion_width: float
    sharp: tuple[tuple[float, float], ...] = ()
    """The time of each further sharp feature of the sources, and the step that it needs."""

    @classmethod
    def of(cls, tau_star: float, tau0: float, x_e: Callable[[Array], Array]) -> "History":
        """Find the steepest rise of the ionised fraction x_e(tau) after recombination."""
        tau = np.linspace(3 * tau_star, 0.999 * tau0, 8000)
        fraction = x_e(tau)
        slope = np.gradient(fraction, tau)
        rise = fraction.max() - fraction.min()
        width = rise / (2 * slope.max()) if rise > 0.05 and slope.max() > 0 else tau0
        return cls(tau_star, tau0, float(tau[slope.argmax()]), max(float(width), 2.0))

    def following(self, slopes: Callable[[Array], Array], sampling: Sampling) -> "History":
        """Return this history with shorter steps wherever the sources need them.

        `slopes(tau)` gives g' and g'' of the visibility, shape (2, tau). All that is sharp in a
        source comes from them: a kink or a small jump of x_e is a tall spike there.
        """
        history = self
        for _ in range(_MAX_REFINEMENTS):
            tau, step, error = history._worst_step(slopes, sampling)
            if 3 * error < sampling.error / 2:  # b has three transfer functions
                return history
            history = dataclasses.replace(history, sharp=(*history.sharp, (tau, step / 2)))
        raise ResolutionError(
            f"The ionization history is too sharp to integrate, near a conformal time of {tau:.0f} "
            "Mpc. Widen its steps."
        )

    def _worst_step(
        self, slopes: Callable[[Array], Array], sampling: Sampling
    ) -> tuple[float, float, float]:
        """Return where the rule in time is worst, its step there, and the relative error of Delta.

        Around each time, the rule is shifted to pass through it and compared with a far finer one.
        """
        nodes, steps = self.times(sampling)
        index = np.arange((len(nodes) - 1) * _SHIFTS) / _SHIFTS
        spline = scipy.interpolate.CubicHermiteSpline(np.arange(len(nodes)), nodes, steps)
        tau, step = spline(index), spline(index, 1)
        first, second = slopes(tau)
        # The Doppler and quadrupole sources on large scales, over the Sachs-Wolfe term of 1/5.
        terms = step * (tau * first + 0.02 * tau**2 * second)
        terms *= np.tanh(5 * (1 - tau / self.tau0)) ** 2  # j_l vanishes at the observer
        width = 2.0  # in steps, of the Gaussian window around each time
        offsets = np.arange(-12 * _SHIFTS, 12 * _SHIFTS + 1)
        fine = np.exp(-((offsets / (width * _SHIFTS)) ** 2) / 2)
        shifted = fine * (offsets % _SHIFTS == 0)
        difference = np.convolve(terms, shifted / shifted.sum() - fine / fine.sum(), "same")
        errors = np.abs(difference) * width * np.sqrt(2 * np.pi)
        worst = errors.argmax()
        return float(tau[worst]), float(step[worst]), float(errors[worst])

    def k_max(self, sampling: Sampling) -> float:
        return sampling.k_reach / (self.tau0 - self.tau_star)

    def times(self, sampling: Sampling) -> tuple[Array, Array]:
        """Return a quadrature rule in tau, dense wherever the sources are sharp."""
        early = min(self.tau_star / 80, 2.5 / self.k_max(sampling) * sampling.boost)

        def step(tau: float) -> float:
            after = math.hypot(early, tau * tau / (tau + 4 * self.tau_star) / 70)
            reion = math.hypot(0.6 * self.reion_width, 0.12 * (tau - self.tau_reion))
            sharp = sum(
                math.hypot(least * sampling.boost, 0.12 * (tau - at)) ** -4
                for at, least in self.sharp
            )
            if sampling.late_tail:  # three radians a step, where the tail has faded out
                sharp += math.hypot(3 * (self.tau0 - tau) / TAIL_REACH, 2 * early) ** -4
            return float((after**-4 + reion**-4 + sharp) ** -0.25 / sampling.boost)

        return stepped_rule(step, 0.4 * self.tau_star, self.tau0 * (1 - 1e-4))

    def wavenumbers(self, sampling: Sampling) -> Array:
        """Return k that resolve reionization's source at low k and the sound waves at high k."""

        def step(k: float) -> float:
            late = 3.5 / self.tau0 * (1 + (k * self.tau0 / 250) ** 2)
            return 1 / (4 / k + 1 / late + self.tau_star / 1.5) / sampling.boost

        return stepped_rule(step, 0.08 / self.tau0, 1.03 * self.k_max(sampling))[0]

    def window(self, k: Array, tau: Array, sampling: Sampling) -> Array:
        """Return the factor, shape (k, tau), that fades out late sources on small scales.

        There j_l oscillates faster than the time step, and the true integral cancels.
        """
        since = np.maximum(tau - 1.5 * self.tau_star, 0)
        early = smooth_cut(np.outer(k, since) / (_LATE_REACH * sampling.boost))
        tail = smooth_cut(np.outer(k, self.tau0 - tau) / (TAIL_REACH * sampling.boost))
        return early + sampling.late_tail * (1 - early) * tail


@dataclass(frozen=True, kw_only=True, eq=False)
class LineOfSight(Transfer):
    """Delta_l(k) = sum_t sources[field, k, t] j_l(k chi[t]).

    A scalar's E and a tensor's T have the further factor sqrt((l+2)!/(l-2)!).
    """

    k: Array
    chi: Array
    sources: Array
    """Shape (2, len(k), len(chi)), or (3, ...) for a tensor, quadrature weights included."""
    k_end: Array
    """At each chi, the wavenumber above which the source has faded out."""

    @property
    def has_late_tail(self) -> bool:
        return bool(self.k_end[-1] == self.k[-1])

    def evaluate(self, ells: IntArray, k: Array) -> Array:
        table = bessel_table(ells, self.k_max * self.tau0)
        delta = np.zeros((len(self.fields), len(k), len(ells)), np.float32)
        for start in range(0, len(k), 256):
            part = slice(start, start + 256)
            live = self.k_end > k[part].min()
            for spline, out in zip(self._splines, delta):
                source = scipy.interpolate.BSpline(spline.t, spline.c[:, live], spline.k)(k[part])
                source[k[part, None] > self.k_end[live]] = 0
                sum_over_distance(table, k[part], self.chi[live], source, out[part])
        ell = ells.astype(float)
        delta = delta.transpose(0, 2, 1).astype(float)
        spin = np.sqrt((ell - 1) * ell * (ell + 1) * (ell + 2))
        delta[0 if len(self.sources) == 3 else 1 :][:1] *= spin[:, None]
        return delta

    @cached_property
    def _splines(self) -> list["scipy.interpolate.BSpline"]:
        wanted = self.sources[: len(self.fields)]
        return [scipy.interpolate.make_interp_spline(self.k, source, k=5) for source in wanted]


def pack_sources(
    history: History, sampling: Sampling, k: Array, sources: Array
) -> dict[str, Array]:
    """Return the arrays of a `LineOfSight`, from S with shape (2, k, history.times)."""
    tau, weights = history.times(sampling)
    window = history.window(k, tau, sampling)
    if not np.all(np.isfinite(sources)) or not np.any(sources):
        raise InputError("The Boltzmann code gave no finite sources. Check the cosmology.")
    faded = _faded_power(k, history.tau0 - tau, weights, sources[0], window)
    return {
        "k": k,
        "chi": history.tau0 - tau,
        "sources": sources * window * weights,
        "k_end": k[np.minimum(np.count_nonzero(window, axis=0), len(k) - 1)],
        "scales": np.array([history.k_max(sampling), history.tau_star, history.tau0]),
        "faded": np.array(faded if len(sources) == 2 else 0.0),
    }


def _faded_power(k: Array, chi: Array, weights: Array, source: Array, window: Array) -> float:
    """Return the largest share of the Sachs-Wolfe plateau that the window takes from C^TT.

    It is the late ISW effect near l = 15. By Limber's formula, with nu = l + 1/2, the share is
    (25 pi / nu) int dchi chi S(nu / chi, chi)^2 (1 - window^2).
    """
    lost = np.where(window > 0, source**2 * (1 - window**2), 0)
    nu = np.array([10.5, 15.5, 20.5, 30.5])
    along = [np.interp(nu / distance, k, column) for distance, column in zip(chi, lost.T)]
    return float(np.max(25 * np.pi / nu * ((weights * chi) @ along)))


def cached_transfer(
    key: Any, solve: Callable[[], Mapping[str, Array]], sampling: Sampling, lmax: int, fields: str
) -> LineOfSight:
    """Return the transfer functions of `solve()`, which runs only if the cache lacks `key`."""
    return unpacked(cached((key, sampling), solve), sampling, lmax, fields)


def unpacked(
    packed: Mapping[str, Array], sampling: Sampling, lmax: int, fields: str
) -> LineOfSight:
    """Return the transfer functions of what `pack_sources` gave."""
    arrays = dict(packed)
    k_max, tau_star, tau0 = map(float, arrays.pop("scales"))
    return LineOfSight(
        fields=fields,
        lmax=lmax,
        k_max=k_max,
        r_star=tau0 - tau_star,
        tau0=tau0,
        error=max(sampling.error, float(arrays["faded"]) / 2),  # Delta loses half of what C_l does
        k=arrays["k"],
        chi=arrays["chi"],
        sources=arrays["sources"],
        k_end=arrays["k_end"],
    )


def tensor_reach(lmax: int) -> tuple[int, float]:
    """Return the l and the k tau0 to which tensors are solved. They fall as 1 / k after entry."""
    span = 250 * math.ceil(lmax / 250)
    return span, max(3000.0, 2.0 * span)


def unit_of(mode: str, photon_share: float) -> float:
    """Return one unit of a scalar mode in the Boltzmann codes' own, given the early radiation's."""
    return 4 / 3 * photon_share if mode in ("ndi", "nvi") else 1.0
