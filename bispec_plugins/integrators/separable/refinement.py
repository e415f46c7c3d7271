"""Compute b, check it by a finer computation at other multipoles, and refine what falls short."""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.bispectrum.samples import MultipoleGrid, SpinGrid
from bispec_plugins.errors import InputError
from bispec_plugins.integrators.separable.accuracy import ACCURACY
from bispec_plugins.integrators.separable.method import Method, Resolution, probe_multipoles
from bispec_plugins.integrators.separable.projection import Unresolved
from bispec_plugins.numerics.splines import SplineBasis

log = logging.getLogger(__name__)


class Attempt(NamedTuple):
    """The best that one method gave."""

    result: MultipoleGrid
    shortfall: str = ""
    """Why the result misses rtol, if it does for a cause other than the provider's own error."""


class NeedsWiderK(Exception):
    """The integral has not converged at the provider's k_max."""


def refine(method: Method, *, patience: float = np.inf, can_widen: bool = True) -> Attempt:
    """Refine until the check passes, or until there is no point in going on.

    patience: give up if the change is above this, or is large and falls slowly. By default, go on
        to the limits.
    can_widen: raise `NeedsWiderK` as soon as the range of k is to blame.
    """
    job, level = method.job, Resolution()
    budget = max(job.rtol - job.transfer.error, job.transfer.error / 2) / method.safety
    result, earlier = None, np.inf
    try:
        if can_widen and method.foreseen_truncation() > budget:
            raise NeedsWiderK
        for _ in range(ACCURACY.max_rounds):
            check = _Check(method, level)
            change = check.change(budget)
            log.debug("%s, %s: change %.2g", type(method).__name__, level, change)
            given = job.transfer.error + _table_gaps(method, check.grid)
            result = dataclasses.replace(
                check.grid, error=method.safety * change + given, method=method.name
            )
            if change <= budget:
                return Attempt(result)
            if change > patience or change > max(ACCURACY.least_gain * earlier, ACCURACY.nearly):
                return Attempt(result, "refinement gains too little")
            earlier = change if patience < np.inf else np.inf
            shares = check.shares(change, budget)
            log.debug("sources of the change: %s", shares)
            truncation, worst = shares.pop("k_range", 0.0), max(shares.values())
            # While another cause is the larger, mending that may be enough.
            if can_widen and truncation > min(0.8 * budget, max(worst, budget / 2), 3 * worst):
                raise NeedsWiderK
            if truncation > 3 * worst:
                return Attempt(result, "its integral has not converged at the provider's k_max")
            if method.least_left * shares.get("terms", 0.0) > budget:
                return Attempt(result, "its series converges too slowly")
            level = level.changed(*(name for name in shares if shares[name] > worst / 3))
        raise Unresolved(f"{ACCURACY.max_rounds} rounds of refinement did not converge")
    except Unresolved as limit:
        if result is None:
            raise
        return Attempt(result, str(limit))


def sketch(method: Method, level: Resolution) -> MultipoleGrid | None:
    """Return b at one level, if its rms error over the probes meets rtol. It states that one.

    For a smooth shape, a sum over all triples errs by half of that rms or less, so no further
    factor of safety is applied.
    """
    check = _Check(method, level)
    finer = method.probe(level.changed(*method.knobs, "k_range"))
    change = np.sqrt(np.mean(((finer - check.interpolated) / check.scale) ** 2))
    log.debug("Sketch by %s, %s: rms change %.2g", type(method).__name__, level, change)
    error = float(change) + method.job.transfer.error
    return (
        dataclasses.replace(check.grid, error=error, method=f"sketch by {method.name}")
        if error <= method.job.rtol
        else None
    )


class _Check:
    """The whole bispectrum at one level, and how it differs from finer ones at the probes."""

    def __init__(self, method: Method, level: Resolution) -> None:
        self.method, self.level = method, level
        self.grid = method.whole(level)
        self.interpolated, self.scale = method.probes.in_grid(self.grid)

    def change(self, budget: float) -> float:
        """Return the largest change, relative to the scale, with everything finer at once."""
        finer = self.level.changed(*self.method.knobs, "k_range")
        quick = self.method.quick_probe(finer) if self.level == Resolution() else None
        if quick is not None and self._gap(self.interpolated, quick) <= budget:
            return self._gap(self.interpolated, quick)
        return self._gap(self.interpolated, self.method.probe(finer))

    def shares(self, change: float, budget: float) -> dict[str, float]:
        """Return the part of `change` that each field of the `Resolution` makes alone.

        Each costs a computation, so the search ends at one that clearly accounts for it.
        """
        method, direct = self.method, self.method.probe(self.level)

        def share(name: str) -> float:
            return self._gap(method.probe(self.level.changed(name)), direct)

        shares = {"multipoles": self._gap(self.interpolated, direct)}
        if method.usual_causes and self.level == Resolution():
            shares["k_range"] = share("k_range")
            return shares | dict.fromkeys(method.usual_causes, change - sum(shares.values()))
        for name in (method.knobs[0], "k_range", *method.knobs[1:]):
            if max(shares.values()) < max(0.9 * change, 1.5 * budget):
                shares[name] = share(name)
        return shares

    def _gap(self, first: Array, second: Array) -> float:
        return float(np.max(np.abs(first - second) / self.scale))


def _table_gaps(method: Method, grid: MultipoleGrid) -> float:
    """Return the error between the multipoles of a table, where no probe can be computed.

    It is gauged by the change from splines of degree 7 to splines of degree 5.
    """
    transfer, nodes = method.job.transfer, grid.b.ells
    if transfer.multipoles is None:
        return 0.0
    if isinstance(grid, SpinGrid):
        raise InputError("Tensor legs need a provider that offers every multipole.")
    probes = dataclasses.replace(method.probes, ells=probe_multipoles(method.job.lmax))
    ells, rougher = probes.ells, SplineBasis(np.log(nodes + 0.5), degree=5)
    matrix = rougher(np.log(ells + 0.5)) @ rougher.fit
    matrix *= np.outer(1 / (ells * (ells + 1)), nodes * (nodes + 1))
    values, scales = probes.in_grid(grid)
    other = grid.b.transformed(ells, np.kron(matrix, np.eye(probes.n_fields)))
    return float(np.max(np.abs(probes.at_nodes(other) - values) / scales))
