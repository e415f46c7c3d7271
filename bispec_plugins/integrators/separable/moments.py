"""A shape as Legendre moments in the angle between two sides.

In (k1, k2, mu), with k3^2 = k1^2 + k2^2 + 2 k1 k2 mu, the triangles fill a box, so S needs no
continuation. It is shared among its three sides with the weights k3^8 / (k1^8 + k2^8 + k3^8):

    S k3^6 / (k1^8 + k2^8 + k3^8) = sum_L G_L(k1, k2) P_L(mu),   G_L = sum G_Lpq W_p(k1) W_q(k2)
    q_p^Lm(l, r) = (2/pi) int dk W_p(k) Delta_l(k) J_l^Lm(k r)
    alpha(l, r) = (2/pi) int k^2 dk Delta_l(k) j_l(k r)
    F_m(l1, l2, l3) = sum_L (-1)^(L+m) int r^2 dr alpha(l3) sum_pq G_Lpq q_p^Lm(l1) q_q^Lm(l2)

`bessel_couplings` defines J, and `MomentCubes` makes b from the F_m. Each m > 0 stands for -m too.
"""

import dataclasses
from functools import partial

import numpy as np
import scipy

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import MomentCubes
from bispec_plugins.bispectrum.samples import MultipoleGrid
from bispec_plugins.framework.contracts import Job
from bispec_plugins.framework.runner import reused
from bispec_plugins.integrators.knots import (
    BASE_DENSITY,
    KnotDensity,
    blur_density,
    squeezing_density,
)
from bispec_plugins.integrators.separable.accuracy import ACCURACY
from bispec_plugins.integrators.separable.grids import Bandwidth, nearest, radial_grid
from bispec_plugins.integrators.separable.method import Limits, Method, Resolution
from bispec_plugins.integrators.separable.moment_filters import ShiftedFilters
from bispec_plugins.integrators.separable.projection import Unresolved
from bispec_plugins.numerics.harmonics_of_angle import bessel_couplings
from bispec_plugins.numerics.quadrature import gauss_legendre
from bispec_plugins.numerics.splines import SplineBasis
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.triangles import FLOOR, TYPICAL_K, local_template, sample_triangles

MAX_ORDER = 48
_BLURRING_LMAX = 30
"""Up to here, a step in the ratios leaves an error of a few per cent."""


def legendre_moments(shape: BoundShape, k1: Array, k2: Array, order: int) -> Array:
    """Return G_L(k1, k2), with L as the last axis."""
    mu, weights = gauss_legendre(ACCURACY.angles_per_order * order)
    to_moments = np.polynomial.legendre.legvander(mu, order) * (np.arange(order + 1) + 0.5)
    k1, k2 = k1[..., None], k2[..., None]
    k3_squared = (k2 - k1) ** 2 + 2 * k1 * k2 * (1 + mu)
    k3_sixth = k3_squared * k3_squared * k3_squared
    share = k3_sixth / (k1**8 + k2**8 + k3_sixth * k3_squared)
    return np.asarray(shape(k1, k2, np.sqrt(k3_squared)) * share * weights @ to_moments)


def legendre_core(shape: BoundShape, ln_knots: Array, order: int) -> Array:
    """Return G_Lpq, by least squares on twice as many points as knots, which suits a kink."""
    ln_k = np.interp(np.arange(0, len(ln_knots) - 0.9, 0.5), np.arange(len(ln_knots)), ln_knots)
    k, moments = np.exp(ln_k), np.empty((order + 1, len(ln_k), len(ln_k)))
    for i in range(len(k)):
        row = legendre_moments(shape, k[: i + 1], k[i : i + 1], order).T
        moments[:, i, : i + 1] = moments[:, : i + 1, i] = row
    fit = np.linalg.pinv(SplineBasis(ln_knots)(ln_k))
    return np.asarray(fit @ moments @ fit.T)


def series_misfits(shape: BoundShape, order: int, k_top: float, k_seen: float) -> Array:
    """Return the rms error of S, relative to its size, when the series ends at each L.

    It is the worse of two: over every scale up to `k_top`, and just below `k_seen`, where a wave
    or a ridge of fixed width in k has the most detail in the angle.
    """
    k = np.hstack([sample_triangles(400, squeeze=squeeze) for squeeze in (0.03, 0.5)])
    smallest_scales = k / k.max(axis=0) * k_seen * np.linspace(0.5, 1, k.shape[1])
    return np.maximum(*(_misfits(shape, order, x) for x in (k * k_top / k.max(), smallest_scales)))


def _misfits(shape: BoundShape, order: int, k: Array) -> Array:
    rebuilt = np.zeros((k.shape[1], order + 1))
    for k1, k2, k3 in (np.roll(k, turn, axis=0) for turn in range(3)):
        mu = (k3**2 - k1**2 - k2**2) / (2 * k1 * k2)
        terms = legendre_moments(shape, k1, k2, order) * np.polynomial.legendre.legvander(mu, order)
        rebuilt += k3[:, None] ** 2 * terms.cumsum(axis=1)
    exact = shape(*k)
    size = np.maximum(np.abs(exact), shape.size * np.maximum(0.1, FLOOR * local_template(*k)))
    errors = (rebuilt - exact[:, None]) / np.maximum(size, np.finfo(float).tiny)[:, None]
    return np.asarray(np.sqrt(np.mean(errors**2, axis=0)))


def edge_ratios(shape: BoundShape) -> Array:
    """Return up to two values of k1 / k3 at which S has a kink or a step, if k2 = k3."""
    ratio = np.geomspace(0.01, 0.97, 1000)
    bend = np.abs(np.diff(shape(*TYPICAL_K / 3 * np.array([ratio, *np.ones((2, 1000))])), 4))
    is_peak = bend == scipy.ndimage.maximum_filter1d(bend, 15)
    is_peak &= bend > 100 * scipy.ndimage.median_filter(bend, 31) + 1e-5 * shape.size
    return np.asarray(ratio[2:-2][is_peak][np.argsort(-bend[is_peak])[:2]])


def _refuse_misfit(job: Job, rays: KnotDensity, misfit: float) -> None:
    """Give up before any integral, if the series misses S by too much."""
    if rays.wants_more or (rays.has_detail and misfit > job.rtol / 3):
        raise Unresolved("it varies too fast with the size of the triangle, and with its angles")
    # Except at the lowest l, the error that a step leaves in b is up to three times the misfit.
    if misfit > max(0.01, job.rtol / 3) * (1 if job.lmax > _BLURRING_LMAX else 15):
        cure = f", and allows rtol = {3 * misfit + 0.01:.2f} at best" * bool(misfit < 0.2)
        raise Unresolved(f"it has a step or a fast wave in the ratios of its sides{cure}")


class LegendreMoments(Method):
    """For a squeezed limit that depends on the angle, or a ridge or a kink in the ratios."""

    name = "Legendre moments"
    knobs = ("knots", "terms", "radii")

    def __init__(self, job: Job, limits: Limits, rays: KnotDensity) -> None:
        super().__init__(job, limits)
        misfits = series_misfits(
            job.shape, ACCURACY.first_orders[-1], job.transfer.k_max / 2, self.k_seen
        )
        # The series of a smooth shape converges geometrically.
        self.is_rough = bool(misfits[ACCURACY.rough_order] > misfits[ACCURACY.first_orders[0]] / 6)
        self.is_rough &= bool(misfits[-1] > misfits[ACCURACY.rough_order] / 2)
        self.is_wavy = rays.has_detail
        # A wave cancels most of itself in b, and the error of its series does not.
        allowed = (0.01 if self.is_wavy else 0.08) * job.rtol
        enough = [order for order in ACCURACY.first_orders if misfits[order] < allowed]
        self.order = (
            ACCURACY.rough_order
            if self.is_rough
            else min(enough, default=ACCURACY.first_orders[-1])
        )
        _refuse_misfit(job, rays, misfits[self.order])
        self.has_step = self.is_rough and misfits[self.order] > 0.01
        if self.is_rough:  # the error falls as 1 / L^2 at a kink, and as 1 / L at a step
            self.safety = 4.0 if self.has_step else 2.0
            self.usual_causes = ("knots", "terms")
            self.least_left = 0.5  # MAX_ORDER leaves room for one more level
        elif not self.is_wavy and self.order <= ACCURACY.first_orders[2]:  # no ridge or edge
            self.sketch = Resolution(multipoles=0.85, terms=0.85)
        self.density = self._density(rays)
        # Along a ray three sides grow, and here the third follows the other two.
        per_efold, shift = rays.frequencies()
        self.bandwidth = Bandwidth(per_efold, shift / 2)
        ells = self.probes.ells
        if job.transfer.multipoles is None:  # these give squeezed triples at other angles
            ells = np.union1d(ells, [ells[-1] - 4, ells[-1] - 13, ells[-min(4, len(ells))] - 9])
            if self.is_rough:  # b is worst where the multipoles have the ratio of the edge
                longest = nearest(ells, job.lmax / 2.5 ** np.arange(5))
                on_edge = np.rint(np.outer(edge_ratios(job.shape), longest) / 2).astype(np.int64)
                ells = np.union1d(ells, 2 * on_edge)
        self.probes = dataclasses.replace(self.probes, ells=ells[ells >= 2], even_only=True)

    def whole(self, level: Resolution) -> MultipoleGrid:
        def rate(ell: float) -> float:
            # F_m starts at l = m as a square root does, so up to there most l are nodes.
            onsets = 0.6 / (1 + (ell / ACCURACY.first_orders[0]) ** 4)
            # Its detail in the ratios of the multipoles grows with the order.
            detail = 0.2 * (self.order - ACCURACY.first_orders[0]) / ell
            return onsets + detail + self.bandwidth.node_rate(ell, self.job.transfer.r_star)

        return MultipoleGrid(self._cubes(level, self.nodes(rate, level)), np.inf, self.floor())

    def probe(self, level: Resolution) -> Array:
        return self.probes.at_nodes(self._cubes(level, self.probes.ells))

    def foreseen_truncation(self) -> float:
        # Far along the line of sight all triangles are folded, so a ridge there needs high k.
        if self.is_rough or self.order <= ACCURACY.first_orders[2] or self.is_wavy:
            return 0.0
        highest = dataclasses.replace(self.probes, ells=self.probes.ells[-7:])
        full, cut = (
            highest.at_nodes(self._cubes(level, highest.ells))[0]  # TTT shows it best
            for level in (Resolution(), Resolution().changed("k_range"))
        )
        scale = np.maximum(np.abs(full), np.abs(self.floor()(highest.triples, (0, 0, 0))))
        # Not the largest change: unlike the true scale, this one is not lifted near a zero of b.
        return float(np.quantile(np.abs(cut - full) / (scale + 1e-300), 0.9))

    def _density(self, rays: KnotDensity) -> KnotDensity:
        k, least = np.exp(rays.ln_k), squeezing_density(self.job.shape, tolerance=0.003)
        density = np.maximum(rays.density, ACCURACY.more_knots * least)
        if self.is_rough:  # more wherever these l can see it, and more again at high k
            seen = (k > 1.5 / self.job.transfer.r_star) & (k < self.k_seen)
            more = BASE_DENSITY * (2.5 if self.has_step else 0.5)
            density = density + seen * more + blur_density(k, self.k_seen)
        elif (
            self.order > ACCURACY.first_orders[1]
        ):  # detail in the angle comes with detail in the ratio
            density = np.maximum(density, ACCURACY.more_knots**2 * BASE_DENSITY)
        return KnotDensity.eased(rays.ln_k, density)

    def _cubes(self, level: Resolution, ells: IntArray) -> MomentCubes:
        job, projector, backend = self.job, self.projector, self.job.runner.backend
        order = round(self.order * level.terms)
        if order > MAX_ORDER:
            raise Unresolved(f"it needs Legendre polynomials above L = {MAX_ORDER}")
        grid = radial_grid(job.transfer, self.bandwidth, boost=level.radii, k_share=level.k_range)
        knots = self.knots(self.density, level)
        core = legendre_core(job.shape, knots, order)
        band = SplineBasis(knots).band(np.log(grid.k))
        key = projector.key(ells, grid, band, order)
        compute = partial(ShiftedFilters.of, projector, band, ells, grid, order, key)
        # With E they are too large to keep beside those of the check.
        filters = compute() if job.transfer.fields == "TE" else reused(backend, key, compute)
        alpha = projector.of_terms(projector.local_terms(grid.k), ells, grid)[0].q[..., 0]
        alpha = alpha * (job.amplitude * grid.r_weights * grid.r**2)[:, None]
        couplings = [bessel_couplings(int(ell), order).astype(np.float32) for ell in ells]

        def cube(m: int) -> Array:
            signs = (2 if m else 1) * (-1.0) ** np.arange(order + 1 - m)
            own = [np.ascontiguousarray(c[m, :, m:].T) for c in couplings]
            return filters.contract(own, signs[:, None, None] * core[m:], alpha)

        cubes = job.runner.map("moments", cube, range(order + 1), key=(key, core.sum(axis=0)))
        values = np.empty((len(cubes), *cubes[0].shape), np.float32)
        for m in reversed(range(len(cubes))):  # one at a time, so that they are never held twice
            values[m] = cubes.pop()
        return MomentCubes(ells, values)
