"""From a table's rows to distinct triangles, each with one value, and the trends of those."""

from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.errors import InputError
from bispec_plugins.primordial.table_files import ShapeColumns
from bispec_plugins.primordial.triangles import TYPICAL_K

_ROUNDING = 2e-4
"""How far, relative to its longest side, printed digits may leave a triangle open."""
_MAX_NOISE = 0.05
"""Rows of one triangle that scatter by more, or one row by five times this, are no mere noise."""
_BEND = 0.7
"""A change of the slope in K, across the table, above which it is no power law."""
_BANDS = 24


@dataclass(frozen=True)
class ShapeRows:
    """Distinct triangles and their values."""

    k: Array
    """Shape (3, n), sorted along the first axis."""
    values: Array
    noise: float
    """The relative scatter of rows that are the same triangle."""
    facts: list[str]


def distinct_rows(table: ShapeColumns, *, skip_open: bool) -> ShapeRows:
    """Return the closed triangles. Those that recur, as mirror images do, are averaged."""
    _refuse(table, ~np.isfinite(table.k.sum(axis=0)), "a coordinate is NaN or infinite")
    k = np.sort(table.k, axis=0)
    gap, missing = k[2] - k[1] - k[0], ~np.isfinite(table.values)
    # Solvers write NaN where there is no triangle, and to them the very edge may be none.
    blank = missing & (gap >= -_ROUNDING * k[2])
    closed = (gap <= _ROUNDING * k[2]) & (k[0] >= -1e-9 * k[2])
    if not skip_open:
        problem = "the sides form no triangle. Remove such rows, or pass skip_open=true"
        _refuse(table, ~closed & ~blank, problem)
    keep = closed & ~blank & (k[0] > 1e-9 * k[2])  # a corner of the triangle holds no information
    _refuse(table, keep & missing, "the value is NaN or infinite. Remove such rows")
    k, values = k[:, keep], table.values[keep]
    _, first, group, counts = np.unique(
        np.round(np.log(k), 7), axis=1, return_index=True, return_inverse=True, return_counts=True
    )
    group = group.ravel()
    means = np.bincount(group, values) / counts
    facts = [f"{len(means)} triangles from {len(keep)} rows"]
    if skipped := np.count_nonzero(~keep):
        facts.append(f"rows left out as no triangle: {skipped}")
    if len(means) == len(values):
        return ShapeRows(k[:, first], means, 0.0, facts)
    departures = np.abs(values - means[group]) / _yardstick(k, means[group])
    noise = float(np.hypot.reduce(departures) / np.sqrt(len(values) - len(means)))
    clash = departures > _MAX_NOISE * (1 if noise > _MAX_NOISE else 5)
    if clash.any() or noise > _MAX_NOISE:
        worst = departures.argmax()
        rows = np.flatnonzero(keep)[group == group[worst]]
        raise InputError(
            f"{table.where} {table.numbers[rows[-1]]}: the same triangle has another value at "
            f"{table.numbers[rows[0]]}. S must be symmetric, up to a noise of {_MAX_NOISE:.0%}."
        )
    facts.append(f"rows of one triangle are averaged, and scatter by {100 * noise:.2g}%")
    return ShapeRows(k[:, first], means, noise, facts)


def _yardstick(k: Array, values: Array) -> Array:
    """Return |values|, but not less than is typical, for a value may be zero by chance."""

    def spread(factor: Array) -> float:
        return float(np.std(np.log(np.abs(values * factor) + 1e-300)))

    # S is about as large at every scale, and B_zeta is so once multiplied by (k1 k2 k3)^2.
    factor = min(np.ones(len(values)), k.prod(axis=0) ** 2, key=spread)
    typical = np.quantile(
        np.abs(values * factor)[k[0] >= np.median(k[0] / k[2]) * k[2] * 0.99], 0.75
    )
    return np.asarray(np.maximum(np.abs(values), 0.3 * typical / factor) + 1e-300)


def _refuse(table: ShapeColumns, bad: BoolArray, problem: str) -> None:
    if bad.any():
        listed = ", ".join(map(str, table.numbers[bad][:5]))
        more = f" and {bad.sum() - 5} more" if bad.sum() > 5 else ""
        raise InputError(f"{table.where} {listed}{more}: {problem}.")


@dataclass(frozen=True)
class Trends:
    """|S| is about K^tilt x^squeeze times a level, which is 1 unless S is damped or localised."""

    powers: Array
    """The tilt and the squeeze."""
    scales: Array
    levels: Array
    """At each ln K of `scales`, as a share of the peak."""

    def level(self, scale: Array) -> Array:
        return np.asarray(np.interp(scale, self.scales, self.levels))


def log_coordinates(k: Array) -> Array:
    """Return ln(K / TYPICAL_K) and ln x, with x = 2 k1 / (k2 + k3), of sorted sides."""
    return np.log([k.sum(axis=0) / TYPICAL_K, 2 * k[0] / (k[1] + k[2])])


def tilts(k: Array, values: Array) -> list[float]:
    """Return the power of K in |S|: on the whole table, then on each third from the lowest K."""
    scale, ratio = log_coordinates(k)
    form = [np.exp(i * ratio) * _opening(k) ** j for i in range(4) for j in range(4)]
    third = np.digitize(scale, np.quantile(scale, [1 / 3, 2 / 3]))
    parts = [rows for n in range(3) if np.sum(rows := (third == n) & (values != 0)) >= 40]
    return [_slope(values, rows, scale, ratio, *form) for rows in [values != 0, *parts]]


def trends(k: Array, values: Array, has_scale: bool) -> Trends:
    """Return the trends of the rows."""
    scale, ratio = log_coordinates(k)
    tilt = 0.0
    scales: Array = np.zeros(1)
    levels: Array = np.ones(1)
    if has_scale and values.any():
        tilt, *parts = tilts(k, values)
        if parts and np.ptp(parts) > _BEND:  # damped or localised: its tails would set the slope
            flattest = min(parts, key=abs)
            tilt = flattest if abs(flattest) < _BEND / 3 else 0.0
            scales, levels = _levels(scale, ratio, np.abs(values) / np.exp(tilt * scale))
    live = (values != 0) & (np.interp(scale, scales, levels) >= 0.3)
    if not live.any():
        return Trends(np.zeros(2), scales, levels)
    squeezed = live & (ratio <= min(np.quantile(ratio[live], 0.1), ratio[live].min() / 2))
    if squeezed.sum() < 8:
        squeezed = live & (ratio <= np.quantile(ratio[live], 0.25))
    level = np.maximum(np.interp(scale, scales, levels), 0.3)
    squeeze = _slope(values / np.exp(tilt * scale) / level, squeezed, ratio, _opening(k))
    return Trends(np.array([tilt, np.clip(squeeze, -2, 2)]), scales, levels)


def _levels(scale: Array, ratio: Array, sizes: Array) -> tuple[Array, Array]:
    """Return bands of ln K, and the median size of the rounder triangles there over its peak."""
    band = np.digitize(scale, np.linspace(scale.min(), scale.max(), _BANDS + 1)[1:-1])
    rounder = ratio >= min(np.log(0.1), np.median(ratio))
    groups = [rounder & (band == n) for n in np.unique(band[rounder])]
    levels = np.array([np.median(sizes[rows]) for rows in groups])
    return np.array([np.median(scale[rows]) for rows in groups]), levels / (levels.max() or 1)


def _opening(k: Array) -> Array:
    return np.asarray(((k[2] - k[1]) / k[0]) ** 2)


def _slope(values: Array, rows: BoolArray, *columns: Array) -> float:
    """Return the coefficient of the first column in a regression of ln|values| on all."""
    if not rows.any():
        return 0.0
    design = np.array([column[rows] - column[rows].mean() for column in columns]).T
    size = np.log(np.abs(values[rows]) + 1e-300)
    return float(np.linalg.lstsq(design, size - size.mean(), rcond=1e-6)[0][0])
