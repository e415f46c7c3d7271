"""Shapes whose legs are isocurvature or tensor modes: one function for each set of three."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.notes import distinct
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.helicities import ADIABATIC, Key, as_key, reorderings
from bispec_plugins.primordial.power import SCALE_INVARIANT, Power
from bispec_plugins.primordial.shape import Shape

_HERE = inspect.Parameter.POSITIONAL_OR_KEYWORD


def correlators(functions: Mapping[Any, Any], name: str = "") -> Shape:
    """Return a shape with isocurvature or tensor legs.

    <X Y Z> = (2 pi)^3 delta (18/5) f_NL (2 pi^2 As)^2 S^XYZ / (k1 k2 k3)^2

    functions: S^XYZ(k1, k2, k3) by its three modes, each "zeta", "cdi", "ndi", "nvi", "h+" or "h-".
        A key stands for all its reorderings, with the arguments following their legs. So a
        function must be symmetric in equal legs. It may be a `Shape` too.

    The functions' keywords are the shape's parameters, and those of one name are one parameter.
    """
    if not isinstance(functions, Mapping) or not functions:
        raise InputError("correlators takes a dict, such as {('cdi', 'zeta', 'zeta'): function}.")
    parts: dict[Key, Shape] = {}
    for modes, function in functions.items():
        key = as_key(modes)
        for other in parts.keys() & reorderings(key).keys():
            raise InputError(f"{other} and {key} are the same legs in another order. Keep one.")
        if not callable(function):
            raise InputError(
                f"The correlator {key} must be a function of (k1, k2, k3), not {function!r}. For a "
                "name or a table, give bp.shape(...)."
            )
        parts[key] = function if isinstance(function, Shape) else Shape(function)
        if isinstance(inner := parts[key].function, Correlators) and key in inner.parts:
            parts[key] = inner.parts[key].with_parameters(**parts[key].parameters)
        if parts[key].symmetrise and len(set(key)) > 1:
            raise InputError(f"The legs {key} differ, so symmetrise would mix them. Leave it out.")
    shapes = list(parts.values())
    return Shape(
        Correlators(parts),
        name or " + ".join(f"<{' '.join(key)}>" for key in parts),
        ranges={key: limits for part in shapes for key, limits in part.ranges.items()},
        symbols={key: text for part in shapes for key, text in part.symbols.items()},
        error=max(part.error for part in shapes),
        notes=distinct(*(part.notes for part in shapes)),
        citations=distinct(*(part.citations for part in shapes)),
    )


class Correlators:
    """The function of a `Shape` that has legs."""

    def __init__(self, parts: Mapping[Key, Shape], about: str = "") -> None:
        self.parts, self.__doc__ = parts, about
        self._defaults: dict[str, Any] = {}
        for name, value in (item for part in parts.values() for item in part.parameters.items()):
            known = self._defaults.get(name, inspect.Parameter.empty)
            if known is inspect.Parameter.empty:
                self._defaults[name] = value
            elif value is not inspect.Parameter.empty and not np.array_equal(known, value):
                raise InputError(
                    f"The correlators share the parameter {name}, with the values {known} and "
                    f"{value}. Give it one value, or two names."
                )

    @property
    def __signature__(self) -> inspect.Signature:
        keywords = {"power": SCALE_INVARIANT} | self._defaults
        own = [
            inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=v)
            for n, v in keywords.items()
        ]
        return inspect.Signature([*(inspect.Parameter(f"k{i}", _HERE) for i in "123"), *own])

    def legs(self, power: Power, parameters: Mapping[str, Any]) -> dict[Key, BoundShape]:
        """Return each correlator at these values of the parameters."""
        own = {
            key: part.with_parameters(
                **{n: parameters[n] for n in part.parameters if n in parameters}
            )
            for key, part in self.parts.items()
        }
        return {key: BoundShape(part, power) for key, part in own.items()}

    def __call__(
        self, k1: Array, k2: Array, k3: Array, *, power: Power, **parameters: Any
    ) -> Array:
        return self.legs(power, parameters)[ADIABATIC](k1, k2, k3)
