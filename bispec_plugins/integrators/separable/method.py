"""What the ways of computing a shape have in common."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import Cube, SplineCube, TermCubes
from bispec_plugins.bispectrum.samples import MultipoleGrid
from bispec_plugins.framework.contracts import Job
from bispec_plugins.integrators.knots import KnotDensity
from bispec_plugins.integrators.separable.accuracy import ACCURACY
from bispec_plugins.integrators.separable.grids import (
    Bandwidth,
    nearest,
    node_multipoles,
    radial_grid,
)
from bispec_plugins.integrators.separable.projection import RadialProjector, Unresolved
from bispec_plugins.numerics.cubes import sorted_cells
from bispec_plugins.numerics.triples import allowed, closes
from bispec_plugins.primordial.triangles import FLOOR


@dataclass(frozen=True)
class Resolution:
    """Factors on the densities of knots, radii and multipoles, and on the provider's k_max."""

    knots: float = 1.0
    radii: float = 1.0
    multipoles: float = 1.0
    k_range: float = 1.0
    terms: float = 1.0
    """On how far a series goes: in Legendre polynomials, or in frequency."""

    def changed(self, *names: str) -> "Resolution":
        """Return the next level."""
        own = {"radii": ACCURACY.radial_step, "k_range": ACCURACY.k_step}
        return replace(self, **{n: getattr(self, n) * own.get(n, ACCURACY.step) for n in names})


@dataclass(frozen=True)
class Limits:
    """The options of the integrator."""

    max_knots: int
    max_multipoles: int
    single: bool


def probe_multipoles(lmax: int, offered: IntArray | None = None) -> IntArray:
    """Return the multipoles at which a result is checked.

    Fibonacci numbers and fifths of lmax combine into squeezed, equilateral and flat triples.
    """
    ells = [2, 3]
    last = max(math.ceil(0.3 * lmax) - 1, min(lmax, 34))  # 34 is past reionization's ringing
    while ells[-1] + ells[-2] <= last:
        ells.append(ells[-1] + ells[-2])
    fifths = np.arange(1, 6) * int(0.198 * lmax)  # just short, so that none is the last node
    probes = np.union1d(ells, fifths)
    if offered is not None:
        probes = nearest(offered, probes)
    return probes[(probes >= 2) & (probes <= lmax)]


@dataclass(frozen=True, eq=False)
class Probes:
    """The triangles that some multipoles close. Values at them have the shape (mixes, triples)."""

    ells: IntArray
    n_fields: int
    even_only: bool = False
    """A b that is continued smoothly can be checked at odd sums too."""

    @cached_property
    def cells(self) -> IntArray:
        """Indices into `ells`, shape (triples, 3)."""
        cells = np.transpose(sorted_cells(len(self.ells)))
        return cells[(allowed if self.even_only else closes)(self.ells[cells])]

    @property
    def triples(self) -> IntArray:
        return self.ells[self.cells]

    @property
    def mixes(self) -> list[tuple[int, ...]]:
        return list(itertools.product(range(self.n_fields), repeat=3))

    def at_nodes(self, cube: Cube) -> Array:
        """Return the values of a cube whose nodes are `ells`."""
        if isinstance(cube, TermCubes):
            return np.asarray(cube.all_at_nodes(self.cells).reshape(len(self.cells), -1).T)
        return np.array([cube.at_nodes(self.cells, mix) for mix in self.mixes])

    def in_grid(self, grid: MultipoleGrid) -> tuple[Array, Array]:
        """Return the interpolated b, and its scale."""
        values, scales = np.empty((2, len(self.mixes), len(self.cells)))
        for _, mixes in itertools.groupby(sorted(self.mixes, key=sum), key=sum):
            # A cube keeps the spline of each set of fields. Copies let them go, to spare memory.
            own = grid if self.n_fields == 1 else replace(grid, b=replace(grid.b))
            for mix in mixes:
                row = self.mixes.index(mix)
                values[row], scales[row] = (f(self.triples, mix) for f in (own.value, own.scale))
        return values, np.maximum(scales, np.finfo(float).tiny)


class Method(ABC):
    """One way to write a shape as separable terms, at any `Resolution`."""

    name: str
    """What a result calls it."""
    knobs: ClassVar[tuple[str, ...]] = ("knots", "radii")
    """The fields of a `Resolution` that the check refines."""
    usual_causes: tuple[str, ...] = ()
    """Those that take the blame for a first miss, where a test of each would cost too much."""
    sketch: Resolution | None = None
    """A coarser level that may serve a sum over all triples."""
    least_left = 0.0
    """The share of the change from `terms` that remains, however far they are refined."""
    safety = ACCURACY.safety

    def __init__(self, job: Job, limits: Limits) -> None:
        self.job, self.limits, self.projector = job, limits, RadialProjector(job)
        ells = probe_multipoles(job.lmax, job.transfer.multipoles)
        self.probes = Probes(ells, len(job.transfer.fields))

    @abstractmethod
    def whole(self, level: Resolution) -> MultipoleGrid:
        """Return the whole bispectrum, with the floor of its scale but no error."""

    @abstractmethod
    def probe(self, level: Resolution) -> Array:
        """Return b at the probes, without interpolation in l."""

    def quick_probe(self, level: Resolution) -> Array | None:
        """Return the same with rounding errors, if that is faster."""
        return None

    def foreseen_truncation(self) -> float:
        """Return what a shorter range of k does to b, if that is worth a short trial up front."""
        return 0.0

    def nodes(self, shape_rate: Callable[[float], float], level: Resolution) -> IntArray:
        """Return the multipoles between which b is interpolated, unless they are too many."""
        job, limit = self.job, self.limits.max_multipoles
        ells = node_multipoles(job.transfer, job.lmax, shape_rate, boost=level.multipoles)
        if len(ells) > limit:
            raise Unresolved(f"it needs {len(ells)} multipoles, and max_multipoles allows {limit}")
        return ells

    def knots(self, density: KnotDensity, level: Resolution) -> Array:
        """Return the knots in ln k, unless they are too many."""
        knots = density.knots(level.knots)
        if len(knots) > self.limits.max_knots:
            raise Unresolved(f"it needs more than max_knots = {self.limits.max_knots} knots")
        return knots

    @property
    def k_seen(self) -> float:
        """About the largest k, in 1/Mpc, whose detail shows in these multipoles."""
        return (1.1 * self.job.lmax + 400) / self.job.transfer.r_star

    @property
    def floor_nodes(self) -> IntArray:
        return node_multipoles(self.job.transfer, self.job.lmax, lambda ell: 0.0)

    def floor(self) -> SplineCube:
        """Return FLOOR times the bispectrum of a local shape of this size."""
        projector, grid = self.projector, radial_grid(self.job.transfer, Bandwidth())
        local = projector.of_terms(projector.local_terms(grid.k), self.floor_nodes, grid)
        return SplineCube(self.floor_nodes, FLOOR * self.job.shape.size * projector.cube(*local))
