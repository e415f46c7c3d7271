"""A shape as a few forms, each times a profile in K = k1 + k2 + k3, and those by frequency.

    S = sum_j T_j(k1/K, k2/K, k3/K) f_j(K)

A wave, a kink or a step in K is then a matter of one dimension. Each profile is split into a part
that is smooth in ln K and octaves of frequency. An octave is a slow envelope times e^(i omega K),
and that wave is an exact product of three.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.integrators.knots import continued
from bispec_plugins.integrators.separable.accuracy import ACCURACY
from bispec_plugins.integrators.separable.projection import Unresolved
from bispec_plugins.numerics.quadrature import smooth_cut
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.triangles import local_template, sample_triangles

MAX_FORMS = 8
_RANK_TOLERANCE = 1e-7
_SMOOTH_RATE = (9.0, 1.5)
"""The smooth part keeps what turns by less than this in an e-fold of K, give or take the second."""
_EDGE_WIDTH = 0.07
"""The edge between two octaves is an error function of ln omega, with this standard deviation."""
_LARGEST_ANGLES = 100.0
"""Below this K tau0, the integrals over k are too short to cancel a wave faster than tau0."""


@dataclass(frozen=True, eq=False)
class Forms:
    """The T_j, as combinations of S at a few values of K. f_j is S on one growing triangle."""

    shape: BoundShape
    triangles: Array
    """Shape (3, j), with sides that sum to 1."""
    scales: Array
    mixing: Array

    @classmethod
    def of(cls, shape: BoundShape, K_min: float, K_max: float) -> "Forms | None":
        """Return the fewest forms that reproduce the shape, or None if it needs over MAX_FORMS."""
        sides = np.hstack([sample_triangles(2 * MAX_FORMS, squeeze=s) for s in (0.2, 0.002)])
        sides /= sides.sum(axis=0)
        K = np.geomspace(K_min, K_max, 6000)
        table = _over_local(shape, sides, K)
        table /= np.maximum(np.linalg.norm(table, axis=0), 1e-3 * shape.size or 1e-300)
        rank = np.sum(scipy.linalg.svdvals(table) > _RANK_TOLERANCE * np.sqrt(len(K)))
        if not 0 < rank <= MAX_FORMS:
            return None
        central = 1 / (1 + np.log(K / 0.05) ** 2)  # of equal scales, take those well inside
        scales = K[scipy.linalg.qr(table * central, mode="r", pivoting=True)[1][:rank]]
        at_scales = _over_local(shape, sides, scales)
        chosen = scipy.linalg.qr(at_scales.T, mode="r", pivoting=True)[1][:rank]
        return cls(shape, sides[:, chosen], scales, np.linalg.inv(at_scales[chosen]))

    @property
    def is_constant(self) -> bool:
        """Whether the shape depends on K alone."""
        values = self(sample_triangles(16, squeeze=0.2))
        return bool(np.ptp(values, axis=1).max() < 1e-6 * np.abs(values).max())

    @property
    def turns_when_squeezed(self) -> bool:
        """Whether the angle matters in the squeezed limit, to more than 2% of the local shape."""
        sides = np.array([(0.01, 1, 1), (0.01, 1, 1.006), (0.01, 1, 1.0099)]).T
        return bool(np.ptp(self(sides) / local_template(*sides), axis=1).max() > 0.02)

    def profiles(self, K: Array) -> Array:
        """Return f_j(K), shape (j, len(K)), in units of the local shape."""
        return _over_local(self.shape, self.triangles, K)

    def __call__(self, k: Array) -> Array:
        """Return the T_j at k (3, n), continued outside the triangle: shape (j, n)."""
        sides = k / k.sum(axis=0)
        return self.mixing.T @ [continued(self.shape, scale * sides) for scale in self.scales]


def _over_local(shape: BoundShape, sides: Array, K: Array) -> Array:
    return shape(*sides[:, :, None] * K) / local_template(*sides)[:, None]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The profiles as `smooth` + Re sum_omega amplitudes e^(i omega K)."""

    K: Array
    """An even grid from 0, which resolves every frequency and covers every triangle."""
    smooth: "scipy.interpolate.BSpline"
    """A function of ln K, with values of shape (j, ...)."""
    omega: Array
    amplitudes: ComplexArray
    """Shape (j, len(omega))."""

    @classmethod
    def of(cls, forms: Forms, transfer: Transfer) -> "Spectrum":
        K_min, K_max = 3 * transfer.k_min, 3 * transfer.k_max
        K_end = 1.3 * K_max  # room for a fade
        smooth = _smooth_part(forms, K_min, K_end)
        step = 1 / (ACCURACY.oversampling * transfer.tau0)
        # With this much to spare, neither end wraps round to the other.
        size = 4 * scipy.fft.next_fast_len(int((1.5 * K_end + 0.2) / step / 4), real=True)
        K = np.maximum(np.arange(1, int(K_end / step)) * step, K_min)
        profiles = forms.profiles(K)
        _refuse_aliased(forms, K, profiles)
        rest = profiles - smooth(np.log(K))
        # Near 0 the rest is too fast to show, and past K_max the transfer functions have ended.
        rest *= (1 - smooth_cut(K * transfer.tau0 / 2, start=0.5)) * smooth_cut(K / K_end, 0.8)
        rest = np.pad(rest, ((0, 0), (1, 0)))
        omega = 2 * np.pi * scipy.fft.rfftfreq(size, step)
        # Delta_l(k) holds no frequency above tau0, so neither does the response of b to f.
        visible = _below(omega, 1.25 * transfer.tau0)
        largest_angles = smooth_cut(
            np.arange(rest.shape[1]) * step * transfer.tau0 / _LARGEST_ANGLES
        )
        amplitudes = visible * scipy.fft.rfft(rest, size)
        amplitudes += (_below(omega, 2.5 * transfer.tau0) - visible) * scipy.fft.rfft(
            rest * largest_angles, size
        )
        amplitudes[:, 0] /= 2  # every other frequency stands for its negative too
        count = scipy.fft.next_fast_len(int(np.searchsorted(omega, 4 * transfer.tau0)))
        coarse = np.arange(count) * (size * step / count)
        return cls(coarse[coarse < K_max], smooth, omega[:count], 2 / size * amplitudes[:, :count])

    def octaves(self, top: float) -> list[float]:
        """Return the edges, from 0 to infinity, of bands an octave wide that end at `top`."""
        count = int(np.log2(top * self.K[-1] / _SMOOTH_RATE[0]))
        return [0.0, *(top / 2.0 ** np.arange(count, -1, -1)).tolist(), np.inf]

    def band(self, low: float, high: float) -> ComplexArray:
        """Return the amplitudes between two edges."""
        return self.amplitudes * (_below(self.omega, high) - _below(self.omega, low))

    def synthesis(self, amplitudes: ComplexArray) -> ComplexArray:
        """Return sum_omega amplitudes e^(i omega K) at `K`."""
        return np.asarray(scipy.fft.ifft(amplitudes, norm="forward")[..., : len(self.K)])


def _refuse_aliased(forms: Forms, K: Array, profiles: Array) -> None:
    """A wave that is far too fast for the samples could pass for a slow one."""
    first, share = np.arange(0, len(K) - 1, 100), 0.382  # the golden section resonates least
    between = forms.profiles((1 - share) * K[first] + share * K[first + 1])
    expected = (1 - share) * profiles[:, first] + share * profiles[:, first + 1]
    # A step spoils one interval, and a logarithmic wave those near K = 0.
    if np.quantile(np.abs(between - expected), 0.98) > 0.01 * np.abs(between).max():
        raise Unresolved("it varies too fast in k1 + k2 + k3 to be sampled")


def _below(omega: Array, edge: float) -> Array:
    if edge in (0, np.inf):
        return np.full_like(omega, edge > 0)
    return np.asarray(scipy.special.ndtr(np.log(edge / np.maximum(omega, 1e-9)) / _EDGE_WIDTH))


def _smooth_part(forms: Forms, K_min: float, K_max: float) -> "scipy.interpolate.BSpline":
    """Return the profiles without what turns fast in ln K."""
    count = 2**16
    ln_K = np.linspace(np.log(K_min), np.log(K_max), count)
    profiles = forms.profiles(np.exp(ln_K))
    rate = np.pi * np.arange(count) / np.ptp(ln_K)
    centre, width = _SMOOTH_RATE
    kept = scipy.special.ndtr((centre - rate) / width)
    smooth = scipy.fft.idct(kept * scipy.fft.dct(profiles))
    some = np.linspace(0, count - 1, 512).astype(int)
    return scipy.interpolate.make_interp_spline(ln_K[some], smooth[:, some], k=7, axis=1)
