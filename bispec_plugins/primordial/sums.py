"""A weighted sum of shapes, with the parameters and the errors of its parts."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.primordial.bound import BoundShape, Terms
from bispec_plugins.primordial.helicities import ADIABATIC, Key, reorderings
from bispec_plugins.primordial.power import TYPICAL_POWER, Power
from bispec_plugins.primordial.triangles import sample_triangles

if TYPE_CHECKING:
    from bispec_plugins.primordial.shape import Shape

Parts = tuple[tuple[float, "Shape"], ...]
_GROUPS = 4
"""Triangles fall into this many groups by their squeezing, and each of those by their scale."""
_LEAST_SIZE = 0.1
"""Where a sum is below this share of its size on plump triangles, little of b comes from there."""
_LARGEST_ERROR = 100.0
"""What stands for the error of parts that cancel altogether."""


class WeightedSum:
    """sum weight * shape, as the function of a `Shape`.

    It has the parameters of its parts. A name that several have gets each one's place, as mu_1.
    reweigh: for weights that follow the parameters, it gives the parts for a new first part.
    """

    def __init__(self, parts: Parts, reweigh: Callable[["Shape"], Parts] | None = None) -> None:
        self.parts, self.reweigh = parts, reweigh
        self._power: Power | None = None
        self._members: list[tuple[float, BoundShape]] = []
        shapes = list(dict.fromkeys(part for _, part in parts[: 1 if reweigh else None]))
        counts = Counter(key for part in shapes for key in part.parameters)
        self._owners = {
            key if counts[key] == 1 else f"{key}_{place}": (part, key)
            for place, part in enumerate(shapes, 1)
            for key in part.parameters
        }
        self.parameters = self.gathered("parameters")
        self.typical_error = self.error()

    @property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        own = [inspect.Parameter(name, kind) for name in ("k1", "k2", "k3")]
        keywords = {"power": TYPICAL_POWER} | self.parameters
        kind_of_rest = inspect.Parameter.KEYWORD_ONLY
        own += [inspect.Parameter(k, kind_of_rest, default=v) for k, v in keywords.items()]
        return inspect.Signature(own)

    @property
    def name(self) -> str:
        """The sum written out, as in "2*local - dbi"."""
        words = [s.label if weight == 1 else f"{weight:g}*{s.label}" for weight, s in self.parts]
        return " + ".join(words).replace("+ -", "- ")

    def gathered(self, attribute: str) -> dict[str, Any]:
        """Return the parts' `parameters`, `ranges` or `symbols`, under the sum's names."""
        found = {
            name: (getattr(part, attribute), key) for name, (part, key) in self._owners.items()
        }
        # The name `power` is the spectrum's here, so a part's own parameter of that name is fixed.
        return {
            name: own[key] for name, (own, key) in found.items() if key in own and name != "power"
        }

    def moved(self, parameters: Mapping[str, Any]) -> Parts:
        """Return the parts at other values of the parameters."""
        changed: dict[Shape, Shape] = {}
        for name, value in parameters.items():
            part, key = self._owners[name]
            changed[part] = changed.get(part, part).with_parameters(**{key: value})
        parts = tuple((weight, changed.get(part, part)) for weight, part in self.parts)
        return self.reweigh(parts[0][1]) if self.reweigh and changed else parts

    def __call__(self, k1: Array, k2: Array, k3: Array, *, power: Power, **parameters: Any) -> Any:
        members = self._bound(power, parameters)
        return sum(weight * member(k1, k2, k3) for weight, member in members)

    def legs(self, power: Power, parameters: Mapping[str, Any]) -> dict[Key, BoundShape]:
        """Return the sum of each correlator over the parts, if any part has legs."""
        members, terms = self._bound(power, parameters), dict[Key, list[Any]]()
        for weight, member in members if any(member.legs for _, member in members) else ():
            for key, part in (member.legs or {ADIABATIC: member}).items():
                first = next((own for own in reorderings(key) if own in terms), key)
                terms.setdefault(first, []).append(
                    (weight, part, np.argsort(reorderings(key)[first]))
                )

        def summed(own: list[Any]) -> BoundShape:
            def function(*k: Array) -> Any:
                return sum(weight * part(*(k[i] for i in order)) for weight, part, order in own)

            return BoundShape(type(own[0][1].shape)(function, self.name), power)

        return {key: summed(own) for key, own in terms.items()}

    def terms(self, k: Array, *, power: Power, **parameters: Any) -> Terms:
        """Return the terms of all the parts, each in its own block of the core."""
        members = self._bound(power, parameters)
        functions, cores = zip(*(member.terms(k) for _, member in members))
        edges = np.cumsum([0, *map(len, cores)])
        core = np.zeros((edges[-1],) * 3)
        for (weight, _), block, start, stop in zip(members, cores, edges, edges[1:]):
            core[start:stop, start:stop, start:stop] = weight * block
        return np.concatenate(functions), core

    def error(self, power: Power = TYPICAL_POWER) -> float:
        """Return the relative error of the sum. Those of its parts add in absolute terms.

        b smooths S, so the two are compared over groups of like triangles, and the worst counts.
        """
        weights = merged(self.parts)
        errors = np.array([part.error for part in weights])
        if len(errors) == 1 or not errors.any():
            return float(errors.max())
        k = sample_triangles(32 * _GROUPS**2, squeeze=0.02)
        by_squeezing = np.argsort(-k[0] / k[1]).reshape(_GROUPS, -1)
        groups = np.take_along_axis(by_squeezing, np.argsort(k[1, by_squeezing]), 1)
        k = k[:, groups.reshape(_GROUPS, _GROUPS, -1)]
        try:
            terms = np.array([weight * part(*k, power=power) for part, weight in weights.items()])
        except InputError:  # parts with legs, or a table that ends sooner
            return float(errors.max())
        absolute, size = np.tensordot(errors, abs(terms), 1).mean(2), abs(terms.sum(0)).mean(2)
        floor = max(_LEAST_SIZE * size[0].max(), absolute.max() / _LARGEST_ERROR, 1e-300)
        return float(np.max(absolute / np.maximum(size, floor)))

    def _bound(self, power: Power, given: Mapping[str, Any]) -> list[tuple[float, BoundShape]]:
        """Binding finds out how to call each function, so it is done once a spectrum."""
        if changed := {k: v for k, v in given.items() if v is not self.parameters[k]}:
            return [(weight, BoundShape(part, power)) for weight, part in self.moved(changed)]
        if power != self._power:
            self._members = [(weight, BoundShape(part, power)) for weight, part in self.parts]
            self._power = power
        return self._members


def merged(parts: Parts) -> dict["Shape", float]:
    """Return each shape once, with its whole weight: a shape's error cancels with itself."""
    weights: dict[Shape, float] = {}
    for weight, part in parts:
        weights[part] = weights.get(part, 0) + weight
    return weights
