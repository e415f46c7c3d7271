"""Shapes: the dimensionless S in B_zeta = (18/5) f_NL (2 pi^2 As)^2 S / (k1 k2 k3)^2."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError, unknown_name
from bispec_plugins.notes import Noted, distinct
from bispec_plugins.primordial.bound import BoundShape, Terms
from bispec_plugins.primordial.calling import keyword_defaults
from bispec_plugins.primordial.panels import shape_figure
from bispec_plugins.primordial.power import SCALE_INVARIANT, Power
from bispec_plugins.primordial.triangles import sample_triangles
from bispec_plugins.results.figures import Figure, shown
from bispec_plugins.results.tables import Facts, Section, Shown

_GROUPS = 4
"""Triangles fall into this many groups by their squeezing, and each of those by their scale."""
_LEAST_SIZE = 0.1
"""Where a sum is below this share of its size on plump triangles, little of b comes from there."""


@dataclass(frozen=True, eq=False)
class Assumption:
    """A choice that a shape makes where S is not known. A result reports how much rests on it."""

    otherwise: "Shape"
    """The same shape under the other choice."""
    name: str = "outside"
    """The key of the report in the result's `inputs["shape"]`."""
    region: str = "where S is not known"
    """Where the choice applies, in the words of the report."""


@dataclass(frozen=True, eq=False)
class Shape(Noted, Shown):
    """A function S(k1, k2, k3), with k in 1/Mpc, and the values of its parameters.

    A function that has an argument named `power` is given Delta^2_zeta(k) / As through it.
    Shapes add, subtract and scale.
    """

    function: Callable[..., Any]
    """S(k1, k2, k3, **parameters)."""
    name: str = ""
    """By default, the function's name."""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """The values of the function's keywords. Those left out take its defaults."""
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Inclusive limits of parameters."""
    terms: Callable[..., Terms] | None = None
    """Exact separable terms: `terms(k, **parameters)`, with `power` if it names it."""
    error: float = 0.0
    """The relative error of S itself, as for a table. It adds to the error of a result."""
    rival: "Shape | None" = None
    """Short for `assumption.otherwise`."""
    parts: tuple[tuple[float, "Shape"], ...] = ()
    """The weights and shapes of which this one is a sum, if it is one."""
    assumption: Assumption | None = None
    """A choice that the shape makes where S is not known, as a table does beyond its rows."""

    def __post_init__(self) -> None:
        name = self.name or getattr(self.function, "__name__", type(self.function).__name__)
        object.__setattr__(self, "name", name)
        defaults = keyword_defaults(self.function, name)
        for key, value in self.parameters.items():
            if key not in defaults:
                raise unknown_name(f"parameter of the shape {name!r}:", key, defaults)
            self._check_parameter(key, value, defaults[key])
        object.__setattr__(self, "parameters", {**defaults, **self.parameters})
        if self.assumption:
            object.__setattr__(self, "rival", self.assumption.otherwise)
        elif self.rival:
            object.__setattr__(self, "assumption", Assumption(self.rival))

    def with_parameters(self, **parameters: Any) -> "Shape":
        """Return this shape with some parameters changed."""
        return dataclasses.replace(self, parameters={**self.parameters, **parameters})

    def renamed(self, name: str) -> "Shape":
        """Return this shape under another name."""
        return dataclasses.replace(self, name=name)

    def __call__(
        self, k1: ArrayLike, k2: ArrayLike, k3: ArrayLike, *, power: Power = SCALE_INVARIANT
    ) -> Array:
        """Return S. Arrays broadcast. Without `power`, the primordial spectrum has ns = 1."""
        return BoundShape(self, power)(k1, k2, k3)

    @property
    def label(self) -> str:
        """The name with the parameters' values."""
        values = ", ".join(f"{key}={value}" for key, value in self.parameters.items())
        return f"{self.name}({values})" if values else self.name

    def plot(self) -> Figure:
        """Return a figure of S on the triangles of one perimeter, for ns = 1."""
        return shown(shape_figure(self, self.label))

    def _sections(self) -> list[Section]:
        """S itself is not among them, because it may be costly to evaluate."""
        facts = {}
        for key, value in self.parameters.items():
            limits = " (from {:g} to {:g})".format(*self.ranges[key]) if key in self.ranges else ""
            facts[key] = ("not set" if value is inspect.Parameter.empty else str(value)) + limits
        about = inspect.getdoc(self.function) if inspect.isfunction(self.function) else None
        summary = about and about.partition("\n\n")[0]
        return [f"The shape {self.name}", summary, Facts(facts) if facts else None, *self.notes]

    def __repr__(self) -> str:
        return f"<Shape {self.label}>"

    def __add__(self, other: Any) -> "Shape":
        if isinstance(other, Real) and other == 0:  # lets sum() start
            return self
        if not callable(other):
            return NotImplemented
        other = other if isinstance(other, Shape) else Shape(other)
        return linear_combination((1.0, self), (1.0, other))

    def __mul__(self, factor: float) -> "Shape":
        if not isinstance(factor, Real):
            return NotImplemented
        return linear_combination((float(factor), self))

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a numpy number defers to __rmul__

    def __truediv__(self, divisor: float) -> "Shape":
        return self * (1 / divisor)

    def __neg__(self) -> "Shape":
        return self * -1.0

    def __sub__(self, other: Any) -> "Shape":
        return -(-self).__add__(other)

    def __rsub__(self, other: Any) -> "Shape":
        return (-self).__add__(other)

    def _check_parameter(self, key: str, value: Any, default: Any) -> None:
        if value is inspect.Parameter.empty:
            return
        numeric = key in self.ranges or isinstance(default, float)
        if numeric and not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{key} of the shape {self.name!r} must be a number, not {value!r}.")
        if key in self.ranges and not self.ranges[key][0] <= value <= self.ranges[key][1]:
            low, high = self.ranges[key]
            raise InputError(
                f"{key} = {value} is outside the valid range of the shape {self.name!r}, "
                f"which is {low:g} to {high:g}."
            )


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


def linear_combination(*weighted: tuple[float, Shape]) -> Shape:
    """Return the sum of weight * shape. It has exact terms if all the shapes do."""
    parts = tuple(
        (weight * inner, part)
        for weight, shape in weighted
        for inner, part in shape.parts or ((1.0, shape),)
    )
    total = WeightedSum(parts)
    return Shape(
        total,
        total.name,
        terms=total.terms if all(part.terms for _, part in parts) else None,
        error=total.error(),
        parts=parts,
        assumption=_joint_assumption(parts),
        notes=distinct(*(shape.notes for _, shape in weighted)),
        citations=distinct(*(shape.citations for _, shape in weighted)),
    )


def _joint_assumption(parts: tuple[tuple[float, Shape], ...]) -> Assumption | None:
    """Return the assumption of a sum, in which every part that made a choice makes the other."""
    made = [part.assumption for _, part in parts if part.assumption]
    if not made:
        return None
    others = [(w, part.assumption.otherwise if part.assumption else part) for w, part in parts]
    return dataclasses.replace(made[0], otherwise=linear_combination(*others))
