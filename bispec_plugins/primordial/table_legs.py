"""A table of a correlator whose legs differ, so that the order of its sides matters."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.primordial.helicities import Key, polarization_factor, reorderings
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.table_files import ShapeColumns
from bispec_plugins.primordial.table_fit import MIN_TRIANGLES, Interpolant

_NEARLY_FOLDED = 1e-6


class LegsInterpolant:
    """One fit of S over its polarization factor for each order of the modes by their sides."""

    def __init__(self, columns: ShapeColumns, legs: Key, fit: Callable[..., Interpolant]) -> None:
        self._legs, self._fits, k = legs, dict[Key, Interpolant](), columns.k
        with np.errstate(all="ignore"):
            factor = polarization_factor(legs, k)
        rows = {modes: np.zeros(len(factor), bool) for modes in reorderings(legs)}
        for a, b, c in itertools.permutations(range(3)):
            is_ordered = (k[a] <= k[b] * (1 + 1e-9)) & (k[b] <= k[c] * (1 + 1e-9))
            rows[legs[a], legs[b], legs[c]] |= is_ordered & ~(factor < _NEARLY_FOLDED)
        for modes, own in rows.items():
            if own.sum() < MIN_TRIANGLES:
                raise InputError(
                    f"The table has {own.sum()} triangles whose sides grow in the order "
                    f"{', '.join(modes)}, and needs {MIN_TRIANGLES} for each order of its legs."
                )
            values = columns.values[own] / factor[own]
            self._fits[modes] = fit(
                replace(columns, k=k[:, own], values=values, numbers=columns.numbers[own]),
                is_even=modes[1] == modes[2],
            )
        worst = max(self._fits.values(), key=lambda own: own.error)
        self.error, self.scatter = worst.error, max(own.scatter for own in self._fits.values())
        self.facts = [f"the legs {', '.join(legs)}", *worst.facts]

    def error_on(self, k: Array) -> float:
        return self.error

    def __call__(self, k: Array, outside: str | None, power: Power) -> Array:
        by_side, values = np.array(self._legs)[np.argsort(k, axis=0)], np.zeros(k.shape[1:])
        for modes, fit in self._fits.items():
            if (own := np.all(modes == by_side.T, axis=-1).T).any():
                values[own] = fit(k[:, own], outside, power)
        return values * polarization_factor(self._legs, k)
