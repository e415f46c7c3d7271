"""A shape as one tensor spline in ln k, or as its exact terms: the way for gentle shapes."""

from functools import partial

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import SplineCube
from bispec_plugins.bispectrum.samples import MultipoleGrid
from bispec_plugins.framework.contracts import Job
from bispec_plugins.framework.runner import reused
from bispec_plugins.integrators.knots import KnotDensity, continued, spline_core
from bispec_plugins.integrators.separable.grids import Bandwidth, nearest, radial_grid
from bispec_plugins.integrators.separable.method import Limits, Method, Resolution
from bispec_plugins.integrators.separable.projection import RadialFilters
from bispec_plugins.numerics.cubes import symmetrise
from bispec_plugins.numerics.splines import SplineBasis
from bispec_plugins.primordial.triangles import FLOOR


class TensorSpline(Method):
    """S = sum C_pqs W_p(k1) W_q(k2) W_s(k3), with S continued outside the triangle."""

    def __init__(
        self, job: Job, limits: Limits, density: KnotDensity, *, single: bool, by_terms: bool = True
    ) -> None:
        """`single` keeps to single precision at every level. `by_terms` takes any exact terms."""
        super().__init__(job, limits)
        self._by_terms = by_terms and job.shape.is_separable
        self.name = "exact terms" if self._by_terms else "tensor spline"
        self.density, self.single = density, single
        self.bandwidth = Bandwidth(*density.frequencies())
        self._cores: dict[float, Array] = {}

    def whole(self, level: Resolution) -> MultipoleGrid:
        rate = partial(self.bandwidth.node_rate, r_star=self.job.transfer.r_star)
        ells = self.nodes(rate, level)
        filters, core = self._terms(level, ells)
        single = self.single or (self.limits.single and level == Resolution())
        b = SplineCube(ells, self.projector.cube(filters, core, single=single).astype(float))
        if self._by_terms:
            return MultipoleGrid(b, np.inf, self.floor())
        return MultipoleGrid(b, np.inf, self._floor_from(filters, ells, level))

    def probe(self, level: Resolution, *, single: bool = False) -> Array:
        ells = self.probes.ells
        cube = self.projector.cube(*self._terms(level, ells), single=single or self.single)
        return self.probes.at_nodes(SplineCube(ells, cube))

    def quick_probe(self, level: Resolution) -> Array | None:
        if self.single or self._by_terms:
            return None
        return self.probe(level, single=True)

    def _terms(self, level: Resolution, ells: IntArray) -> tuple[RadialFilters, Array]:
        shape, transfer = self.job.shape, self.job.transfer
        grid = radial_grid(transfer, self.bandwidth, boost=level.radii, k_share=level.k_range)
        if self._by_terms:
            return self.projector.of_terms(shape.terms(grid.k), ells, grid)
        knots = self.knots(self.density, level)
        if level.knots not in self._cores:
            self._cores = dict(list(self._cores.items())[-1:])  # a check needs two at a time
            self._cores[level.knots] = spline_core(partial(continued, shape), knots)
        band = SplineBasis(knots).band(np.log(grid.k))
        return self.projector.filters(band, ells, grid), self._cores[level.knots]

    def _floor_from(self, filters: RadialFilters, ells: IntArray, level: Resolution) -> SplineCube:
        """The splines hold the local shape too, so their filters give the floor."""
        knots = self.knots(self.density, level)
        nodes = np.union1d(nearest(ells, self.floor_nodes), ells[-1:])
        functions, core = self.projector.local_terms(np.exp(knots))

        def local() -> Array:
            columns = np.repeat(np.isin(ells, nodes), len(self.job.transfer.fields))
            q = (filters.q @ (SplineBasis(knots).fit @ functions.T))[:, columns]
            return self.projector.cube(filters._replace(q=q), symmetrise(core))

        key = self.projector.key(filters.key, functions, self.job.amplitude)
        cube = reused(self.job.runner.backend, key, local)
        return SplineCube(nodes, FLOOR * self.job.shape.size * cube)
