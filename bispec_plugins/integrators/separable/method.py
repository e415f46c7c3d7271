"""What the ways of computing a shape have in common."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import SplineCube
from bispec_plugins.bispectrum.samples import MultipoleGrid
from bispec_plugins.framework.contracts import Job
from bispec_plugins.integrators.knots import KnotDensity
from bispec_plugins.integrators.separable.grids import Bandwidth, node_multipoles, radial_grid
from bispec_plugins.integrators.separable.probes import Probes, probe_multipoles
from bispec_plugins.integrators.separable.projection import RadialProjector, Unresolved
from bispec_plugins.primordial.triangles import FLOOR

_FACTORS = {"knots": 1.3, "radii": 1.35, "multipoles": 1.3, "terms": 1.3, "k_range": 0.88}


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
        """Return the next level. k_max cannot rise, so its effect is gauged by lowering it."""
        return dataclasses.replace(self, **{n: getattr(self, n) * _FACTORS[n] for n in names})


@dataclass(frozen=True)
class Limits:
    """The options of the integrator."""

    max_knots: int
    max_multipoles: int
    single: bool


class Method(ABC):
    """One way to write a shape as separable terms, at any `Resolution`."""

    knobs: ClassVar[tuple[str, ...]] = ("knots", "radii")
    """The fields of a `Resolution` that the check refines."""
    usual_causes: tuple[str, ...] = ()
    """Those that take the blame for a first miss, where a test of each would cost too much."""
    least_left = 0.0
    """The share of the change from `terms` that remains, however far they are refined."""
    safety = 1.5
    """The error is taken as this times the largest change that the check finds."""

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
