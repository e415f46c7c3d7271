"""The paper's hierarchical four-way refinement, with Gauss cells and a statistical error."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.bispectrum.samples import TripleValues
from bispec_plugins.errors import InputError
from bispec_plugins.framework.contracts import Job
from bispec_plugins.integrators.triangle import mesh
from bispec_plugins.integrators.triangle.driver import Mapper, integrate_triples
from bispec_plugins.integrators.triangle.integrand import Integrand
from bispec_plugins.primordial.helicities import HELICITY

_SIGMAS = 3.0
_CELLS_PER_TASK = 48


@dataclass(frozen=True)
class AdaptiveIntegrator:
    """The paper's triangle integral, refining the cells that hold the error.

    initial_grid: cells along each of the triangle's six patches.
    depth: how many times a cell may be split.
    max_hours: a request estimated to take longer is refused.
    """

    initial_grid: int = 12
    depth: int = 9
    max_hours: float = 1.0

    modes: ClassVar[tuple[str, ...]] = tuple(HELICITY)

    def __post_init__(self) -> None:
        if not 1 <= self.initial_grid <= 500 or not 0 <= self.depth <= 20:
            raise InputError("initial_grid must be from 1 to 500, and depth from 0 to 20.")

    def integrate(self, job: Job) -> TripleValues:
        def rule(integrand: Integrand, mapper: Mapper) -> Array:
            return self.refine(integrand, job.rtol, mapper)[0]

        def points(ell: Array) -> Array:
            needed = np.minimum(5e3 + 4 * ell**2, 50 / job.rtol**2)
            start = 100 * self.initial_grid**2
            return np.asarray(np.clip(needed, start, start * 4**self.depth))

        return integrate_triples(job, rule, points, self.max_hours)

    def refine(self, integrand: Integrand, rtol: float, mapper: Mapper) -> tuple[Array, Array]:
        """Return (b, its error, its scale) and the final cells."""
        transfer = integrand.setting.rows.transfer
        budget = max(rtol - transfer.error, transfer.error / 2)
        smallest_ratio = min(0.01, 0.05 * min(integrand.triple) / (transfer.k_max * transfer.tau0))
        cells = mesh.initial_cells(integrand.legs, smallest_ratio, self.initial_grid)
        random = np.random.default_rng(np.ravel(integrand.legs))

        if sum(integrand.triple) % 2 and len(set(integrand.legs)) < 3:
            return np.zeros(3), cells  # B changes sign when two legs swap

        def measure(part: Array) -> Array:
            rule = mesh.Rule.of(part, integrand.triple)
            return rule.sums(integrand(rule.sides))

        def measure_all(new: Array) -> Array:
            parts = np.array_split(new, -(-len(new) // _CELLS_PER_TASK))
            return np.concatenate(mapper(measure, parts, new))

        measured, settled = measure_all(cells), False
        while True:
            value, truncation, scale = integrand.summarise(measured[:, 1:].sum(axis=0))
            variance = measured[:, 0] ** 2
            allowed = (max(budget * scale - truncation, budget * scale / 2) / _SIGMAS) ** 2
            # A cell this large can hide a whole region between its points.
            coarse = self.initial_grid * 2 ** cells[:, mesh.DEPTH] < 12
            free = cells[:, mesh.DEPTH] < self.depth
            total, open_variance = variance.sum(), variance * free
            if (
                (settled and total <= allowed)
                or open_variance.sum() <= 0.1 * total
                or total < allowed / 30
            ):
                share = 0.0  # converged, or the depth limit holds the error
            elif total > 3.6 * allowed:
                # Splitting an unresolved cell removes three quarters of its variance.
                share, settled = min(0.7, (1 - 3.3 * allowed / total) / 0.75), False
            else:
                # Cells that are left whole for how their samples fell make a biased sum.
                # So the last step splits nearly all, and its samples select nothing.
                share, settled = 0.5 if settled and total < 1.3 * allowed else 0.99, True
            chosen = free & (coarse | _worst_cells(open_variance, share))
            if not chosen.any():
                doubt = np.abs(measured[coarse, 1]).sum()
                error = total_error(measured[:, 0], truncation) + doubt
                return np.array([value, error, scale]), cells
            children = mesh.split(cells[chosen], random)
            cells = np.concatenate([cells[~chosen], children])
            measured = np.concatenate([measured[~chosen], measure_all(children)])


def total_error(cell_errors: Array, truncation: float) -> float:
    """Return the error of a sum of cells, whose own errors are independent."""
    return float(_SIGMAS * np.linalg.norm(cell_errors) + truncation)


def _worst_cells(variance: Array, share: float) -> BoolArray:
    """Mark the fewest cells that hold `share` of the variance."""
    order = np.argsort(-variance, kind="stable")
    marked = np.zeros(len(variance), dtype=bool)
    marked[order] = np.cumsum(variance[order]) - variance[order] < share * variance.sum()
    return marked
