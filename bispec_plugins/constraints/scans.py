"""f_NL over a grid of a shape's parameters."""

import itertools
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from bispec_plugins.analysis.theory import templates_of
from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.constraints.contracts import Projection
from bispec_plugins.constraints.scan_checks import Checks, Grid
from bispec_plugins.constraints.scan_result import Scan
from bispec_plugins.constraints.sources import (
    DEFAULT_DATA,
    check_options,
    family_of,
    load_data,
    projector_of,
)
from bispec_plugins.errors import AccuracyWarning, InputError, ResolutionError, warn
from bispec_plugins.files.readings import readings_of
from bispec_plugins.framework.shape_sources import resolve_shape, split_values
from bispec_plugins.notes import distinct, noted
from bispec_plugins.primordial.shape import Shape

MOST_POINTS = 250_000
DRAWS = 10_000
_DRAW_LIMITS = (100, 1_000_000)
_NEGLIGIBLE = 1e-6
"""The share of any one point's variance that may be left out."""

_SAME = 1e-5
"""Significances that differ by less than this share differ by rounding."""
_BLOCK = 2_000_000
"""How many values of the significance are held at a time."""


@noted
def scan(
    shape: Any,
    grid: Mapping[str, Any],
    data: Any = DEFAULT_DATA,
    *,
    marginalise: Any = None,
    draws: int = DRAWS,
    seed: int = 0,
    **options: Any,
) -> Scan:
    """Return f_NL at each point of a grid, the best fit, and its local and global significance.

    grid: the values of each parameter to vary. The result's axes are in this order.
    data, options: as for `constrain`.
    marginalise: shapes whose amplitudes are free, so that each point is a joint fit with them.
    draws, seed: the Gaussian data sets from which the global p-value is counted.

    A point that `constrain` would refuse is masked, with a note.
    """
    model = resolve_shape(shape)
    axes = _checked_axes(model, grid)
    _check_draws(draws, seed)
    warn_of_scanned_values(shape, axes)
    check_options(options, [model])
    source = load_data(data, **options)
    family, templates = family_of(model, source, marginalise)
    points, projector = Grid(axes), projector_of(source, family, templates)
    projection = projector.project(points)
    noise = projection.noise
    scatter = np.sqrt(np.einsum("ij,ij->i", noise, noise))
    seen = (scatter > 0) & (projection.response > 0)
    if not seen.any():
        beyond = " beyond what the templates hold" * bool(templates)
        empty = InputError(
            f"The data see nothing of {model.name}{beyond} at any point of this grid."
        )
        raise next(iter(projection.refusals.values()), empty)
    significance = abs(projection.statistic) / np.where(seen, scatter, np.nan)
    seen &= ~_masked(Checks(projector, points, significance), projection, points, seen)
    response = np.where(seen, projection.response, np.nan)
    scaling = _scaling(model, points, np.where(seen, significance, np.nan))
    noise /= np.where(seen, scatter, np.inf)[:, None]
    lensing_note = getattr(source, "lensing_note", None)
    return Scan(
        shape=model.name,
        fixed={key: value for key, value in model.parameters.items() if key not in axes},
        grid=axes,
        fnl=(projection.statistic / response).reshape(points.sizes),
        sigma=np.where(seen, scatter / response, np.inf).reshape(points.sizes),
        gaussian_peaks=largest_significances(noise, draws, seed),
        seed=seed,
        data=source.name,
        citation=source.citation,
        marginalised=tuple(templates_of(marginalise)[1] if marginalise else ()),
        scaling=scaling,
        symbols=model.symbols,
        notes=distinct([lensing_note]),
        inputs={
            "shape": model.label,
            "varied": list(axes),
            "files": readings_of(model, *templates),
            **getattr(source, "inputs", {}),
            **getattr(projector, "inputs", {}),
        },
    )


def _masked(checks: Checks, projection: Projection, points: Grid, seen: BoolArray) -> BoolArray:
    """Return the points that are refused, and voice the doubts on them and on the rest."""
    causes = [doubt.text for doubt in checks.doubts.values() if doubt and doubt.fatal]
    causes += map(str, itertools.islice(projection.refusals.values(), 1))
    masked = checks.masked.copy()
    masked[list(projection.refusals)] = True
    if not (seen & ~masked).any():
        raise ResolutionError(f"Every point of the grid is refused. For one, {causes[0]}")
    if masked.any():
        is_exact = len(checks.doubts) == seen.sum() or not checks.masked.any()
        rule = " A point that was not checked goes by the nearest one that was." * (not is_exact)
        warn(
            f"{masked.sum()} of the {len(points)} points are masked, and do not enter the p-value: "
            f"{points.extent(masked)}.{rule} For one, {causes[0]}",
            AccuracyWarning,
        )
    if text := checks.warning():
        warn(text, AccuracyWarning)
    return masked


def _scaling(shape: Shape, points: Grid, significance: Array) -> dict[str, int]:
    """Return the parameters that only scale the shape, with the place nearest to its own value."""
    values, found = significance.reshape(points.sizes), {}
    for place, (name, axis) in enumerate(points.axes.items()):
        spread = np.fmax.reduce(values, place) - np.fmin.reduce(values, place)
        is_compared = np.isfinite(values).sum(place).max() > 1 and np.ptp(axis) > 0
        if is_compared and np.nanmax(spread) < _SAME * np.nanmax(values):
            own = shape.parameters[name]
            found[name] = int(np.argmin(np.abs(axis - float(own)))) if isinstance(own, Real) else 0
    if found:
        warn(
            f"Every value of {' and '.join(found)} fits equally well, so none is a best fit: such "
            "parameters only scale the shape, and f_NL makes up for that. To bound them at f_NL "
            "= 1, see excluded(), the plot 'band', or Cobaya.",
            AccuracyWarning,
        )
    return found


def warn_of_scanned_values(shape: Any, names: Iterable[str]) -> None:
    """Warn of a value in a shape's name, as in "collider(mu=2)", that the grid replaces."""
    if isinstance(shape, str) and (both := split_values(shape)[1].keys() & set(names)):
        warn(f"The grid replaces the value of {', '.join(sorted(both))} in {shape}.")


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


def largest_significances(directions: Array, draws: int, seed: int) -> Array:
    """Return max |f_NL| / sigma over the grid for each of some Gaussian data sets.

    directions: unit rows, one a point, whose products are the correlations between the points.
    """
    if directions.size < _BLOCK:
        directions = _fewest_columns(directions)
    directions = directions.astype(np.float32, copy=False)
    generator = np.random.default_rng(seed)
    skies = generator.standard_normal((draws, directions.shape[1]), dtype=np.float32)
    step = max(32, _BLOCK // len(directions))
    blocks = (skies[start : start + step] @ directions.T for start in range(0, draws, step))
    return np.concatenate([np.abs(block, out=block).max(axis=1) for block in blocks])


def _fewest_columns(directions: Array) -> Array:
    """Return the same correlations from fewer random numbers: a smooth family needs only a few."""
    _, axes = np.linalg.eigh(directions.T @ directions)
    rotated = directions @ axes  # the least important axis comes first
    left_out = np.cumsum(rotated**2, axis=1).max(axis=0)
    return np.asarray(rotated[:, left_out > _NEGLIGIBLE])
