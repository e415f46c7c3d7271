"""f_NL over a grid of a shape's parameters."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.contracts import Point, Projector
from bispec_plugins.constraints.scan_result import Scan
from bispec_plugins.constraints.sources import DEFAULT_DATA, check_options, load_data, projector_of
from bispec_plugins.errors import AccuracyWarning, InputError, ResolutionError, warn
from bispec_plugins.files.readings import readings_of
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.notes import noted
from bispec_plugins.primordial.shape import Shape

MOST_POINTS = 250_000
DRAWS = 10_000
_DRAW_LIMITS = (100, 1_000_000)
_CHECKED_POINTS = 50
"""About how many points are checked against the data's resolution. A check costs thirty fits."""
_NEGLIGIBLE = 1e-6
"""The share of any one point's variance that may be left out."""
_BLOCK = 2_000_000
"""How many values of the significance are held at a time."""


@noted
def scan(
    shape: Any,
    grid: Mapping[str, Any],
    data: Any = DEFAULT_DATA,
    *,
    draws: int = DRAWS,
    seed: int = 0,
    **options: Any,
) -> Scan:
    """Return f_NL at each point of a grid, the best fit, and its local and global significance.

    grid: the values of each parameter to vary. The result's axes are in this order.
    data, options: as for `constrain`.
    draws, seed: the Gaussian data sets from which the global p-value is counted.
    """
    model = resolve_shape(shape)
    axes = _checked_axes(model, grid)
    _check_draws(draws, seed)
    check_options(options, [model])
    source = load_data(data, **options)
    values = itertools.product(*(axis.tolist() for axis in axes.values()))
    points: list[Point] = [dict(zip(axes, row)) for row in values]
    projector = projector_of(source, model)
    projection = projector.project(points)

    scatter = np.linalg.norm(projection.noise, axis=1)
    seen = (scatter > 0) & (projection.response > 0)
    if not seen.any():
        raise InputError(f"The data see nothing of {model.name} at any point of this grid.")
    fnl, sigma = np.full(len(points), np.nan), np.full(len(points), np.inf)
    fnl[seen] = projection.statistic[seen] / projection.response[seen]
    sigma[seen] = scatter[seen] / projection.response[seen]

    sizes = [len(axis) for axis in axes.values()]
    doubts = _doubts(projector, points, sizes, best=int(np.nanargmax(abs(fnl) / sigma)))
    significance = abs(fnl[seen]) / sigma[seen]
    if len(significance) > 1 and np.ptp(significance) < 1e-6:
        doubts += (
            "Every point fits equally well, so the best fit names no value: these parameters only "
            "scale the shape, and f_NL makes up for that. To bound them at f_NL = 1, use Cobaya.",
        )
    for text in doubts:
        warn(text, AccuracyWarning)
    peaks = largest_significances(projection.noise[seen] / scatter[seen, None], draws, seed)
    fixed = {key: value for key, value in model.parameters.items() if key not in axes}
    return Scan(
        shape=model.name,
        fixed=fixed,
        grid=axes,
        fnl=fnl.reshape(sizes),
        sigma=sigma.reshape(sizes),
        gaussian_peaks=peaks,
        seed=seed,
        data=source.name,
        citation=source.citation,
        inputs={
            "shape": model.label,
            "varied": list(axes),
            "files": readings_of(model),
            **getattr(source, "inputs", {}),
        },
    )


def _checked_axes(shape: Shape, grid: Mapping[str, Any]) -> dict[str, Array]:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError("A scan needs a grid, such as {'mu': [1, 2, 3]}, or --grid mu=1:3:21.")
    axes = {}
    for name, given in grid.items():
        try:
            axis = np.array(given, ndmin=1)
        except ValueError:  # ragged
            axis = np.array([])
        is_numbers = axis.ndim == 1 and axis.size and axis.dtype.kind in "fiu"
        if not is_numbers or not np.isfinite(axis).all():
            raise InputError(f"The grid of {name} must be a list of one or more finite numbers.")
        if _looks_like_a_range(given):
            warn(f"The grid of {name} is three values. For a range, give np.linspace{given}.")
        for end in (axis.min(), axis.max()):  # refuses an unknown name, and values out of range
            shape.with_parameters(**{str(name): end.item()})
        axes[name] = axis
    count = math.prod(map(len, axes.values()))
    if count > MOST_POINTS:
        raise InputError(f"The grid has {count} points, and the limit is {MOST_POINTS}.")
    return axes


def _looks_like_a_range(values: Any) -> bool:
    """Whether a tuple is more likely meant as (start, stop, count) than as three values."""
    if not isinstance(values, tuple) or len(values) != 3:
        return False
    start, stop, count = values
    is_progression = start + count == 2 * stop or start * count == stop**2
    return isinstance(count, int) and count >= 10 and not is_progression


def _check_draws(draws: int, seed: int) -> None:
    low, high = _DRAW_LIMITS
    if not isinstance(draws, int | np.integer) or not low <= draws <= high:
        raise InputError(f"draws must be an integer from {low} to {high}, not {draws!r}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be an integer, zero or more, not {seed!r}.")


def _doubts(
    projector: Projector, points: list[Point], sizes: list[int], best: int
) -> tuple[str, ...]:
    """Check the best fit, the corners, and points spread through the grid."""
    at_best = projector.doubt(points[best])
    if at_best and at_best.fatal:
        raise ResolutionError(f"At the best fit, {at_best.text}")
    corners = itertools.product(*({0, size - 1} for size in sizes))
    spread = np.random.default_rng(0).permutation(len(points))[:_CHECKED_POINTS]
    checked = {best, *spread.tolist(), *(int(np.ravel_multi_index(c, sizes)) for c in corners)}
    by_point = {i: doubt for i in sorted(checked) if (doubt := projector.doubt(points[i]))}
    found = list(by_point.values())
    if not found:
        return ()
    example = at_best or max(found, key=lambda doubt: doubt.fatal)
    verdict = "The best fit is one" if at_best else "They enter the p-value, but not the best fit"
    text = (
        f"The data do not resolve {len(found)} of the {len(checked)} points that were checked. "
        f"{verdict}: {example.text}"
    )
    if hopeless := [points[i] for i, doubt in by_point.items() if doubt.fatal]:
        values = {name: [point[name] for point in hopeless] for name in hopeless[0]}
        extents = ", ".join(f"{k} from {min(v):.4g} to {max(v):.4g}" for k, v in values.items())
        text += f" Quote no f_NL for {extents}: {len(hopeless)} points there would be refused."
    return (text,)


def largest_significances(directions: Array, draws: int, seed: int) -> Array:
    """Return max |f_NL| / sigma over the grid for each of some Gaussian data sets.

    directions: unit rows, one a point, whose products are the correlations between the points.
    """
    directions = _fewest_columns(directions).astype(np.float32)
    generator = np.random.default_rng(seed)
    skies = generator.standard_normal((draws, directions.shape[1]), dtype=np.float32)
    step = max(1, _BLOCK // len(directions))
    blocks = (skies[start : start + step] @ directions.T for start in range(0, draws, step))
    return np.concatenate([np.abs(block, out=block).max(axis=1) for block in blocks])


def _fewest_columns(directions: Array) -> Array:
    """Return the same correlations from fewer random numbers: a smooth family needs only a few."""
    _, axes = np.linalg.eigh(directions.T @ directions)
    rotated = directions @ axes  # the least important axis comes first
    left_out = np.cumsum(rotated**2, axis=1).max(axis=0)
    return np.asarray(rotated[:, left_out > _NEGLIGIBLE])
