"""Shapes that are slow to evaluate: find that out, and sample them once, through the backend."""

import logging
import time
from typing import Any, NamedTuple

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.files.identity import identity
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.numerics.reuse import KEPT
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.primordial.surrogate import Surrogate, fit_surrogate
from bispec_plugins.primordial.triangles import sample_triangles

log = logging.getLogger(__name__)

_SLOW_SECONDS = 2e-5
"""A function that takes longer than this for a triangle would take longer than the integration."""
_DIRECT_CALLS = 1e6
"""About what an integrator asks of a shape that is not smooth."""
_CALLS_PER_TASK = 32
_TOP = 1.2
"""The largest k of a table, in 1/Mpc, unless the job needs more. One table serves most jobs."""


class _Kept(NamedTuple):
    function: Any
    surrogate: Surrogate

    @property
    def nbytes(self) -> int:
        return int(self.surrogate.spline.c.nbytes)


def seconds_per_call(shape: BoundShape) -> float | None:
    """Return the time for one triangle, or None if the function is quick and takes arrays."""
    if shape.is_separable or shape.shape.assumption or shape.legs:
        return None
    seconds = 0.0
    # A first call may compile something, on few triangles NumPy's overheads count, and a busy
    # machine may hold up any one call.
    for count in (8, 8, 512, 512, 512):
        start = time.perf_counter()
        shape(*sample_triangles(count))
        earlier, seconds = seconds, (time.perf_counter() - start) / count
        if not shape.takes_arrays or min(earlier, seconds) > 25 * _SLOW_SECONDS:
            return seconds
        if seconds < _SLOW_SECONDS:
            return None
    return min(earlier, seconds)


def stand_in(
    shape: BoundShape, seconds: float, k_max: float, rtol: float, runner: TaskRunner
) -> BoundShape:
    """Return a spline of the shape, with its error, or the shape itself if it is not smooth."""
    model, backend = shape.shape, runner.backend
    top, tolerance = max(_TOP, 1.5 * k_max), min(rtol, 0.01) / 100

    def recalled() -> tuple[str, Surrogate | None]:
        name = identity(shape.identity(top / 1.5, is_costly=True), model.label, tolerance)
        kept = KEPT.get(name)
        return name, kept.surrogate if kept and kept.function is model.function else None

    def evaluate(k: Array) -> Array:
        parts = np.array_split(k, -(-k.shape[1] // _CALLS_PER_TASK), axis=1)
        return np.concatenate(runner.map("shape values", lambda part: shape(*part), parts, key=k))

    name, surrogate = backend.once(recalled)
    if surrogate is None:
        surrogate = fit_surrogate(evaluate, top, tolerance)
        KEPT.put(name, _Kept(model.function, surrogate))
    if surrogate.error < rtol / 3:
        spline = Shape(surrogate, model.label, error=shape.error + surrogate.error)
        return BoundShape(spline, shape.power)
    minutes = _DIRECT_CALLS * seconds / 60
    if minutes > 1 and backend.is_root:
        log.warning(
            "%s is slow, and a spline misses it by %.2g, so it is called directly, for some %.0f "
            "minutes. To spare that, make it take arrays, or give it as a table.",
            *(model.label, surrogate.error, minutes),
        )
    return shape
