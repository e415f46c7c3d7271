"""The values and the separable terms of a weighted sum of shapes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.primordial.bound import BoundShape, Terms
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.triangles import sample_triangles

if TYPE_CHECKING:
    from bispec_plugins.primordial.shape import Shape
_GROUPS = 4
"""Triangles fall into this many groups by their squeezing, and each of those by their scale."""
_LEAST_SIZE = 0.1
"""Where a sum is below this share of its size on plump triangles, little of b comes from there."""


class WeightedSum:
    """sum weight * shape, as the function of a `Shape`."""

    def __init__(self, parts: tuple[tuple[float, "Shape"], ...]) -> None:
        self._parts = parts
        self._power: Power | None = None
        self._members: list[tuple[float, BoundShape]] = []

    @property
    def name(self) -> str:
        """The sum written out, as in "2*local - dbi"."""
        words = [s.label if weight == 1 else f"{weight:g}*{s.label}" for weight, s in self._parts]
        return " + ".join(words).replace("+ -", "- ")

    def __call__(self, k1: Array, k2: Array, k3: Array, *, power: Power) -> Any:
        return sum(weight * member(k1, k2, k3) for weight, member in self._bound(power))

    def terms(self, k: Array, *, power: Power) -> Terms:
        """Return the terms of all the parts, each in its own block of the core."""
        members = self._bound(power)
        functions, cores = zip(*(member.terms(k) for _, member in members))
        edges = np.cumsum([0, *map(len, cores)])
        core = np.zeros((edges[-1],) * 3)
        for (weight, _), block, start, stop in zip(members, cores, edges, edges[1:]):
            core[start:stop, start:stop, start:stop] = weight * block
        return np.concatenate(functions), core

    def error(self) -> float:
        """Return the relative error of the sum. Those of its parts add in absolute terms.

        b smooths S, so the two are compared over groups of like triangles, and the worst counts.
        """
        weights: dict[Shape, float] = {}
        for weight, part in self._parts:  # a part's error cancels with itself
            weights[part] = weights.get(part, 0) + weight
        errors = np.array([part.error for part in weights])
        if len(errors) == 1 or not errors.any():
            return float(errors.max())
        k = sample_triangles(32 * _GROUPS**2, squeeze=0.02)
        by_squeezing = np.argsort(-k[0] / k[1]).reshape(_GROUPS, -1)
        groups = np.take_along_axis(by_squeezing, np.argsort(k[1, by_squeezing]), 1)
        k = k[:, groups.reshape(_GROUPS, _GROUPS, -1)]
        try:
            terms = np.array([weight * part(*k) for part, weight in weights.items()])
        except InputError:  # a table that ends sooner, which any result will refuse
            return float(errors.max())
        absolute, size = np.tensordot(errors, abs(terms), 1).mean(2), abs(terms.sum(0)).mean(2)
        floor = max(_LEAST_SIZE * size[0].max(), np.finfo(float).eps * absolute.max(), 1e-300)
        return float(np.max(absolute / np.maximum(size, floor)))

    def _bound(self, power: Power) -> list[tuple[float, BoundShape]]:
        """Binding finds out how to call each function, so it is done once a spectrum."""
        if power != self._power:
            self._members = [(weight, BoundShape(part, power)) for weight, part in self._parts]
            self._power = power
        return self._members
