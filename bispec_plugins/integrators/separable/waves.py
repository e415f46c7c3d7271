"""A shape with a fast wave, a kink or a step in K, as a sum of bands of frequency."""

import dataclasses
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import MultipoleSplines, SplineCube
from bispec_plugins.bispectrum.samples import MultipoleGrid
from bispec_plugins.framework.contracts import Job
from bispec_plugins.integrators.knots import (
    BASE_DENSITY,
    Continued,
    KnotDensity,
    blur_density,
    fit_density,
    spline_core,
)
from bispec_plugins.integrators.separable.accuracy import ACCURACY
from bispec_plugins.integrators.separable.bands import Band, Planner
from bispec_plugins.integrators.separable.grids import nearest, radial_grid
from bispec_plugins.integrators.separable.method import Limits, Method, Resolution
from bispec_plugins.integrators.separable.profiles import Forms, Spectrum
from bispec_plugins.integrators.separable.projection import Unresolved
from bispec_plugins.numerics.splines import SplineBasis

log = logging.getLogger(__name__)

_TERMS_POWER = 4
"""One level of `terms` lowers that by a factor 1.3^4, about 3."""


class Waves(Method):
    """Each band is a tensor spline times e^(i carrier K), on grids of its own."""

    name = "bands of frequency"
    knobs = ("knots", "radii", "terms")
    usual_causes = ("knots", "terms")

    def __init__(self, job: Job, limits: Limits, forms: Forms) -> None:
        # In single precision, the same memory holds 2^(1/3) times the multipoles.
        most = round(1.26 * limits.max_multipoles)
        super().__init__(job, dataclasses.replace(limits, max_multipoles=most))
        if forms.turns_when_squeezed:
            raise Unresolved("it has a wave or an edge, and also depends on the squeezed angle")
        self.forms = forms
        self.size = job.shape.size or float(np.abs(forms.profiles(forms.scales)).max())
        self._fits: dict[Band, tuple[Continued, KnotDensity]] = {}
        spectrum = Spectrum.of(forms, job.transfer)
        self.planner = Planner(spectrum, job.transfer, job.lmax, self.size)
        self._plans: dict[float, list[Band]] = {}
        self.probes = dataclasses.replace(self.probes, ells=self._probe_multipoles())

    def whole(self, level: Resolution) -> MultipoleGrid:
        bands, transfer = self._bands(level), self.job.transfer
        count = len(transfer.fields)
        ells = self.nodes(self._rate(bands), level)
        for band in bands:  # so that a refusal comes before the work
            self.knots(self._fitted(band)[1], level)
        # The fastest band often has every node. Its cube then holds the sum, which spares memory.
        fastest = max(bands, key=lambda band: band.nodes_per_l(ells[-1], transfer.r_star))
        size = count * len(ells)
        if len(self.nodes(self._rate([fastest]), level)) > 0.8 * len(ells):
            total = self._cube(fastest, level, ells)
            bands = [band for band in bands if band is not fastest]
        else:
            total = np.zeros((size, size, size), np.float32)
        for band in bands:
            own = self._reached(self.nodes(self._rate([band]), level), band)
            shared = self._reached(ells, band)
            if len(own) > 0.8 * len(shared):
                size = count * len(shared)
                total[:size, :size, :size] += self._cube(band, level, shared)
            else:
                _add_resampled(total, ells, self._cube(band, level, own), own)
        return MultipoleGrid(SplineCube(ells, total), np.inf, self.floor())

    def probe(self, level: Resolution) -> Array:
        ells = self.probes.ells
        cubes = [self._cube(band, level, ells) for band in self._bands(level)]
        return self.probes.at_nodes(SplineCube(ells, np.sum(cubes, axis=0, dtype=float)))

    def _bands(self, level: Resolution) -> list[Band]:
        if level.terms not in self._plans:
            tolerance = ACCURACY.band_share * min(self.job.rtol, 0.1) / level.terms**_TERMS_POWER
            self._plans[level.terms] = self.planner.bands(tolerance)
        return self._plans[level.terms]

    def _fitted(self, band: Band) -> tuple[Continued, KnotDensity]:
        """Return the band's slow factor on triangles, and its knots. The forms may need more."""
        if band not in self._fits:
            envelope = self.planner.envelope(band)

            def function(k: Array) -> Any:
                return np.sum(self.forms(k) * envelope(k.sum(axis=0)), axis=0)

            start, limit = band.density(self.job.transfer), self.limits.max_knots
            if not self.forms.is_constant:  # its continuation has a kink on the folded edge
                closer = blur_density(np.exp(start.ln_k), self.k_seen)
                more = BASE_DENSITY + 1.5 * closer
                start = KnotDensity(start.ln_k, np.hypot(start.density, more))
            density = fit_density(
                function, self.size, start, tolerance=ACCURACY.band_misfit, limit=limit
            )
            self._fits[band] = function, density
        return self._fits[band]

    def _rate(self, bands: list[Band]) -> Callable[[float], float]:
        r_star, lmax = self.job.transfer.r_star, self.job.lmax
        margin = ACCURACY.more_nodes_for_e if "E" in self.job.transfer.fields else 1.0

        def rate(ell: float) -> float:
            wave = margin * max(band.nodes_per_l(ell, r_star) for band in bands)
            # A spline is weak in its last few intervals, so they are made shorter.
            return wave * (1 + 1 / (1 + ((lmax - ell) * wave / 2.5) ** 2))

        return rate

    def _reached(self, ells: IntArray, band: Band) -> IntArray:
        """Return the nodes up to a few past the last at which the band counts."""
        top = 1.05 * band.bandwidth.k_top * self.job.transfer.tau0
        return ells[: max(int(np.searchsorted(ells, top)) + 3, 8)]

    def _cube(self, band: Band, level: Resolution, ells: IntArray) -> Array:
        transfer, (function, density) = self.job.transfer, self._fitted(band)
        grid = radial_grid(transfer, band.bandwidth, boost=level.radii, k_share=level.k_range)
        knots = density.knots(level.knots)
        sizes = f"{len(knots)} knots, {len(grid.r)} radii, {len(ells)} multipoles"
        log.debug("band at %.0f Mpc, up to K = %.3g: %s", band.carrier, band.K_max, sizes)
        core = spline_core(function, knots)
        splines = SplineBasis(knots).band(np.log(grid.k))
        filters = self.projector.filters(splines, ells, grid, band.carrier)
        return self.projector.cube(filters, core, single=True)

    def _probe_multipoles(self) -> IntArray:
        """Add probes whose sums come close to any edge that the fastest band may hold."""
        transfer, fastest = self.job.transfer, self._bands(Resolution())[-1]
        total = fastest.K[np.argmax(fastest.node_rate * fastest.K)] * transfer.r_star
        more = np.rint(total * np.linspace(0.2, 0.5, 9) ** 1.03).astype(np.int64)
        more = more[(more >= 2) & (more <= self.job.lmax)]
        if transfer.multipoles is not None:
            more = nearest(transfer.multipoles[transfer.multipoles <= self.job.lmax], more)
        return np.union1d(self.probes.ells, more)


def _add_resampled(total: Array, ells: IntArray, cube: Array, own: IntArray) -> None:
    """Add a cube on the nodes `own` to one on `ells`, a layer at a time to spare memory."""
    splines = MultipoleSplines(own)
    matrix = splines.dense(own[-1])[ells[ells <= own[-1]]] @ splines.fit
    matrix = np.kron(matrix, np.eye(len(cube) // len(own))).astype(np.float32)
    size = len(matrix)
    for layer, values in zip(total, np.tensordot(matrix, cube, 1)):
        layer[:size, :size] += matrix @ values @ matrix.T
