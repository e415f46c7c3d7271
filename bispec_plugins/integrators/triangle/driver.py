"""What the two triangle integrators share: from a job to its triples, and back to a result."""

import itertools
import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.bispectrum.samples import TripleValues
from bispec_plugins.errors import ResolutionError
from bispec_plugins.framework.contracts import Job, TaskRunner
from bispec_plugins.integrators.triangle.integrand import Integrand, Legs, integrands
from bispec_plugins.numerics.triples import lattice_triples
from bispec_plugins.primordial.helicities import has_tensor

log = logging.getLogger(__name__)

Mapper = Callable[[Callable[[Any], Array], Sequence[Any], Any], list[Array]]
"""Applies a function to tasks. The third argument tells the stage from others."""
Rule = Callable[[Integrand, Mapper], Array]
"""Returns b, its absolute error and its scale."""

_SECONDS_PER_SAMPLE = 3e-9
"""The cost of one k at one point of the triangle, on one core."""


def in_turn(function: Callable[[Any], Array], tasks: Sequence[Any], key: Any) -> list[Array]:
    """The `Mapper` inside a task."""
    return [function(task) for task in tasks]


def shared_mapper(runner: TaskRunner, legs: Legs) -> Mapper:
    """Return the `Mapper` that spreads the work of one triple over the backend."""
    label = f"triple {tuple(ell for ell, _ in legs)}"
    return lambda function, parts, key: runner.map(label, function, parts, key=(legs, key))


def integrate_triples(
    job: Job, rule: Rule, points: Callable[[Array], Array], max_hours: float
) -> TripleValues:
    """Apply `rule` to each triple and mix of fields. It takes about `points(l)` points."""
    # The cost goes as 1 / (what the transfer functions leave of rtol)^2, so finer ones pay.
    transfer = job.transfer_at(0.7 * job.rtol)
    integrand = integrands(job.shape, transfer, job.amplitude)
    n_fields = len(job.transfer.fields)
    _announce_cost(job, len(integrand(((2, 0),) * 3).setting.k) * n_fields**3, points, max_hours)
    triples = job.triples
    if triples is None:
        triples = lattice_triples(np.arange(2, job.lmax + 1), odd_too=has_tensor(job.shape.legs))
    mixes = list(itertools.product(range(n_fields), repeat=3))
    wanted: list[Legs] = [
        tuple(sorted(zip(triple, mix)))  # type: ignore[misc]
        for triple in triples.tolist()
        for mix in mixes
    ]
    tasks = sorted(set(wanted), reverse=True)  # checkpoints number the tasks in this order
    if len(tasks) >= 4:
        answers = job.runner.map(
            "triples", lambda legs: rule(integrand(legs), in_turn), tasks, cost=_cost
        )
    else:  # too few to keep the workers busy, so each is shared out
        answers = [rule(integrand(legs), shared_mapper(job.runner, legs)) for legs in tasks]
    by_legs = dict(zip(tasks, answers))
    table = np.array([by_legs[legs] for legs in wanted]).T.reshape(3, len(triples), *[n_fields] * 3)
    values, errors, scales = table
    return TripleValues(triples, values, errors + transfer.error * scales, scales)


def _cost(legs: Legs) -> float:
    """Rank the triples: the time grows with the largest multipole, and with the squeezing."""
    return legs[2][0] - legs[0][0] / 2


def _announce_cost(
    job: Job, samples: int, points: Callable[[Array], Array], max_hours: float
) -> None:
    if job.triples is None:  # l^2 / 8 allowed triples have l as their largest multipole
        largest = np.arange(2.0, job.lmax + 1)
        counts = largest**2 / 8
    else:
        largest, counts = job.triples.max(axis=1).astype(float), np.ones(len(job.triples))
    backend = job.runner.backend
    cores = backend.processes * backend.threads
    hours = float(counts @ points(largest)) * samples * _SECONDS_PER_SAMPLE / cores / 3600
    estimate = f"{counts.sum():.3g} triples would take about {hours:.2g} hours on {cores} cores"
    if hours > max_hours:
        raise ResolutionError(
            f"{estimate}. Ask for fewer triples, use the 'separable' integrator, or allow the time "
            f"with the integrator's option max_hours (now {max_hours:g})."
        )
    if hours > 0.1 and backend.is_root:
        log.warning("%s.", estimate)
