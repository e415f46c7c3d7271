"""A table's further columns, and the family of shapes that one of them may make."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.primordial.power import SCALE_INVARIANT
from bispec_plugins.primordial.table_files import ShapeColumns
from bispec_plugins.primordial.table_fit import MIN_TRIANGLES, Interpolant
from bispec_plugins.primordial.table_legs import LegsInterpolant
from bispec_plugins.primordial.triangles import sample_triangles

_MOST_MEMBERS = 200
_HARMLESS, _NEGLIGIBLE = 0.01, 0.001
"""Rows that scatter by less than the first leave no room for a further column to matter. One that
sorts them into whole tables is looked into unless they scatter by less than the second."""
_BETWEEN = 0.004
"""The largest error with which a family is interpolated between two of its tables."""


Fit = Interpolant | LegsInterpolant


class TableFamily:
    """One fit, or one at each value of a parameter, between which S is a spline in that."""

    def __init__(self, members: Mapping[float, Fit], parameter: str | None = None) -> None:
        self.parameter, self.values, self.fits = (
            parameter,
            np.array([*members]),
            [*members.values()],
        )
        self.ranges = {parameter: (self.values[0], self.values[-1])} if parameter else {}
        self.scatter = max(fit.scatter for fit in self.fits)
        self._gaps = self._errors_between() if parameter else np.zeros(0)
        between = self._gaps[self._gaps < _BETWEEN].max(initial=0)
        self.error = float(max(fit.error for fit in self.fits) + between)
        self.facts = max(self.fits, key=lambda fit: fit.error).facts
        if parameter:
            listed = ", ".join(f"{value:g}" for value in self.values)
            self.facts = [f"a family with the parameter {parameter} = {listed}", *self.facts]

    def weights(self, value: float) -> Array:
        """Return how much of each fit the member at this value has."""
        is_tabulated = np.isclose(self.values, value, 1e-9, 0)
        if is_tabulated.any():
            return is_tabulated.astype(float)
        above = int(np.clip(np.searchsorted(self.values, value), 1, len(self.values) - 1))
        if self._gaps[above - 1] >= _BETWEEN:
            low, high = self.values[above - 1 : above + 1]
            raise InputError(
                f"The table changes too much from {self.parameter} = {low:g} to {high:g} to be "
                f"interpolated at {value:g}. Take one of its own values, or add rows between."
            )
        return self._spline(value)

    def _spline(self, at: Any, lower: int = 0) -> Array:
        count = len(self.values)
        degree = min(count - 1, 5) - lower
        return np.asarray(
            scipy.interpolate.make_interp_spline(self.values, np.eye(count), degree)(at)
        )

    def _errors_between(self) -> Array:
        """Gauge the error in the middle of each interval by a spline of lower degree."""
        if len(self.values) == 2:
            return np.ones(1)
        k = sample_triangles(200, squeeze=0.05)
        shapes = np.array([fit(k, "zero", SCALE_INVARIANT) for fit in self.fits])
        middles = (self.values[1:] + self.values[:-1]) / 2
        best, rougher = (self._spline(middles, lower) @ shapes for lower in (0, 1))
        return np.asarray(np.linalg.norm(best - rougher, axis=1) / np.linalg.norm(best, axis=1))


def table_family(
    columns: ShapeColumns,
    settings: Mapping[str, Any],
    fit: Callable[[ShapeColumns], Fit],
    name: str,
) -> TableFamily:
    """Account for the further columns. Each picks rows, is the parameter, or has no effect."""

    def sorts_into_tables(key: str) -> bool:
        _, counts = np.unique(columns.others[key], return_counts=True)
        return bool(counts.min() >= MIN_TRIANGLES and len(counts) <= _MOST_MEMBERS)

    def follows(own: str, key: str) -> bool:
        pairs = set(zip(columns.others[own].tolist(), columns.others[key].tolist()))
        return len(pairs) == len(set(columns.others[key].tolist()))

    for key in settings:
        if key in columns.others:
            tables = [
                own for own in columns.others if sorts_into_tables(own) and not follows(own, key)
            ]
            if tables or not sorts_into_tables(key) or columns.others[key].dtype.kind != "f":
                columns = columns.where_equal(key, settings[key])
    if not columns.others:
        return TableFamily({0: fit(columns)})
    pooled, scatter = None, np.inf
    with contextlib.suppress(InputError):
        pooled = fit(columns)
        scatter = pooled.scatter
    for key in sorted(filter(sorts_into_tables, columns.others), key=lambda k: k not in settings):
        is_keyword = key.isidentifier()
        if (
            is_keyword
            and columns.others[key].dtype.kind == "f"
            and (key in settings or scatter > _NEGLIGIBLE)
        ):
            with contextlib.suppress(InputError):
                members = {
                    v: columns.where_equal(key, v) for v in np.unique(columns.others[key]).tolist()
                }
                family = TableFamily(
                    {v: fit(replace(own, facts=columns.facts)) for v, own in members.items()}, key
                )
                is_whole = family.scatter < _HARMLESS or not any(
                    own.others for own in members.values()
                )
                if is_whole and (key in settings or family.scatter < scatter / 2):
                    return family
    if pooled and scatter < _HARMLESS and not settings.keys() & columns.others.keys():
        pooled.facts.append(f"S does not depend on {', '.join(columns.others)}")
        return TableFamily({0: pooled})
    first, value = next((key, own[0]) for key, own in columns.others.items())
    raise InputError(
        f"{name} is no smooth function of the triangle alone, and it has further columns that "
        f"vary: {', '.join(columns.others)}. One column may be a parameter, if each of its values "
        f"has a whole table. Pick the rows of others, as with {first}={value}, or pass "
        f"ignore={first}. If the column is the sum of the sides, say so with kt=NAME."
    )
