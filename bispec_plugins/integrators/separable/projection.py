"""The radial filters of some functions W_p(k), and the local shape's bispectrum.

q_p(l, r) = (2/pi) int dk W_p(k) Delta_l(k) j_l(k r)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.cosmology.transfer import transfer_identity
from bispec_plugins.errors import ResolutionError
from bispec_plugins.files.identity import identity
from bispec_plugins.framework.contracts import Job
from bispec_plugins.framework.runner import reused
from bispec_plugins.integrators.separable.contraction import contract
from bispec_plugins.integrators.separable.grids import RadialGrid
from bispec_plugins.numerics.bessel import bessel_table, sum_over_wavenumber
from bispec_plugins.numerics.cubes import symmetrise
from bispec_plugins.primordial.bound import Terms

MAX_FILTER_BYTES = 2e9

BandedFunctions = tuple[IntArray, Array]
"""Functions W_p on a grid of k: at each k, the first p that is not zero, and the values from it."""


class Unresolved(ResolutionError):
    """One way of computing a shape has met one of its limits. The message is the cause."""


class RadialFilters(NamedTuple):
    """q, with shape (radii, multipoles * fields, functions), and what tells it from others."""

    q: Any
    grid: RadialGrid
    key: str


@dataclass(frozen=True)
class RadialProjector:
    """The steps from functions of k to b, for one job."""

    job: Job

    @cached_property
    def _transfer_key(self) -> str:
        return transfer_identity(self.job.transfer)

    def key(self, *parts: Any) -> str:
        """Return the key of something that depends on `parts` and on the transfer functions."""
        return identity(self._transfer_key, *parts)

    def filters(
        self,
        band: BandedFunctions,
        ells: IntArray,
        grid: RadialGrid,
        carrier: float = 0,
        shift: int | None = None,
    ) -> RadialFilters:
        """Return the filters of W_p(k), or in complex single precision of W_p e^(i carrier k).

        `shift` is added to the order of the Bessel function. The many such filters of a shape with
        legs are in single precision.
        """
        n_functions = int(band[0].max()) + band[1].shape[1]
        columns = len(ells) * len(self.job.transfer.fields)
        check_memory(8 * len(grid.r) * columns * n_functions, grid)
        key = self.key(ells, grid, band, carrier, *[shift] * (shift is not None))
        # q depends on the cosmology alone, so the next shape often needs the same.
        q = reused(
            self.job.runner.backend, key, lambda: self._q(band, ells, grid, carrier, shift, key)
        )
        return RadialFilters(q, grid, key)

    def of_terms(
        self, terms: Terms, ells: IntArray, grid: RadialGrid
    ) -> tuple[RadialFilters, Array]:
        """Return the filters and the symmetric core of exact terms, given at `grid.k`."""
        functions, core = terms
        band = np.zeros(len(grid.k), np.int64), np.ascontiguousarray(functions.T)
        return self.filters(band, ells, grid), symmetrise(core)

    def cube(self, filters: RadialFilters, core: Array, *, single: bool = False) -> Array:
        """Return b in muK^3 on the cube of the filters' multipoles."""
        q, grid, key = filters
        measure = self.job.amplitude * grid.r_weights * grid.r**2
        stage = key, core.sum(axis=0), single
        return contract(q, core, measure, self.job.runner, stage, single=single)

    def local_terms(self, k: Array) -> Terms:
        """Return the local shape's terms. The first function is k^2."""
        core = np.zeros((2, 2, 2))
        core[0, 1, 1] = 1
        return np.array([k**2, self.job.shape.power(k) / k]), core

    def transfer_rows(self, ells: IntArray, grid: RadialGrid) -> Array:
        """Return Delta with shape (k, fields, ells), in single precision."""
        job, key = self.job, self.key(ells, grid.k)

        def transfer_rows(part: IntArray) -> Array:
            return job.transfer.evaluate(ells, grid.k[part]).transpose(2, 0, 1).astype(np.float32)

        def compute() -> Array:
            parts = np.array_split(np.arange(len(grid.k)), 8)
            rows = job.runner.map("transfer functions", transfer_rows, parts, key=key)
            return np.ascontiguousarray(np.concatenate(rows))

        return reused(job.runner.backend, key, compute)

    def _q(
        self,
        band: BandedFunctions,
        ells: IntArray,
        grid: RadialGrid,
        carrier: float,
        shift: int | None,
        key: str,
    ) -> Any:
        transfer, (first, values) = self.job.transfer, band
        n_functions = int(first.max()) + values.shape[1]
        table = bessel_table(
            ells + (shift or 0), max(grid.largest_argument, transfer.k_max * transfer.tau0)
        )
        delta = self.transfer_rows(ells, grid)
        if carrier:  # the cosine and the sine count as two fields
            wave = np.array([np.cos(carrier * grid.k), np.sin(carrier * grid.k)], np.float32)
            delta = (delta[:, :, None] * wave.T[:, None, :, None]).reshape(
                len(delta), -1, len(ells)
            )

        def filters(radii: IntArray) -> Array:
            q = np.zeros((len(radii), n_functions, *delta.shape[1:]))
            for i, out in zip(radii, q):
                k, weights = grid.k_rule(i)
                x = k * min(grid.r[i], transfer.tau0)
                live = np.searchsorted(ells, largest_live_order(x))
                sum_over_wavenumber(table, k * grid.r[i], weights, live, delta, first, values, out)
            q = q.transpose(0, 3, 2, 1)
            if not carrier:
                return q.reshape(len(radii), -1, n_functions).astype(
                    "f8" if shift is None else "f4", copy=False
                )
            pairs = q.reshape(len(radii), -1, 2, n_functions).swapaxes(2, 3)
            return np.ascontiguousarray(pairs, np.float32)

        parts = np.array_split(np.arange(len(grid.r)), 16)
        q = np.concatenate(self.job.runner.map("radial filters", filters, parts, key=key))
        return q.view(np.complex64)[..., 0] if carrier else q


def largest_live_order(x: Array) -> Array:
    """Return the order above which j_l(x) is negligible."""
    return np.asarray(x + 6 * np.cbrt(x) + 6)


def check_memory(size: float, grid: RadialGrid) -> None:
    """Refuse filters of too many bytes."""
    if size > MAX_FILTER_BYTES:
        raise Unresolved(f"its {len(grid.r)} radii would take more than 2 GB")
