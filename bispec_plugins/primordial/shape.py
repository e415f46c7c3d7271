"""Shapes: the dimensionless S in B_zeta = (18/5) f_NL (2 pi^2 As)^2 S / (k1 k2 k3)^2."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError, unknown_name
from bispec_plugins.notes import Noted, distinct
from bispec_plugins.primordial.bound import BoundShape, Terms
from bispec_plugins.primordial.calling import keyword_defaults
from bispec_plugins.primordial.panels import shape_figure
from bispec_plugins.primordial.power import SCALE_INVARIANT, Power
from bispec_plugins.primordial.sums import Parts, WeightedSum
from bispec_plugins.results.figures import Figure, shown
from bispec_plugins.results.tables import Facts, Section, Shown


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
    Shapes add, subtract and scale, and a sum has the parameters of its parts. `notes` and
    `citations` pass to every result.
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
    """The error of S itself, as a share of S, as for a table. It adds to the error of a result."""
    rival: "Shape | None" = None
    """Short for `assumption.otherwise`."""
    parts: tuple[tuple[float, "Shape"], ...] = ()
    """The weights and shapes of which this one is a sum, if it is one."""
    assumption: Assumption | None = None
    """A choice that the shape makes where S is not known, as a table does beyond its rows."""
    symmetrise: bool | str = field(default=False, kw_only=True)
    """For a function that is written in one ordering. True takes its mean over the six orders.
    "ascending" calls it with k1 <= k2 <= k3, and "descending" the other way round."""
    symbols: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    """How figures write a parameter, in mathtext."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.error, Real) and 0 <= self.error < math.inf):
            raise InputError(f"error must be a share of S, such as 0.01, not {self.error!r}.")
        if isinstance(inner := self.function, Shape):  # it loses nothing by being wrapped
            if hasattr(inner.function, "legs") and not inner.parts:
                object.__setattr__(self, "function", inner.function)
                object.__setattr__(self, "parameters", {**inner.parameters, **self.parameters})
            object.__setattr__(self, "error", max(self.error, inner.error))
            object.__setattr__(self, "notes", distinct(inner.notes, self.notes))
            object.__setattr__(self, "citations", distinct(inner.citations, self.citations))
        name = self.name or getattr(self.function, "__name__", type(self.function).__name__)
        object.__setattr__(self, "name", name)
        if self.symmetrise not in (False, True, "ascending", "descending"):
            raise InputError(
                f"symmetrise must be true, 'ascending' or 'descending', not {self.symmetrise!r}."
            )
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
        changes: dict[str, Any] = {}
        if "symmetrise" in parameters.keys() - self.parameters.keys():
            changes["symmetrise"] = parameters.pop("symmetrise")
        if parameters and self.parts and isinstance(self.function, WeightedSum):
            return dataclasses.replace(self._sum_at(self.function, parameters), **changes)
        if (choice := self.assumption) and parameters.keys() <= choice.otherwise.parameters.keys():
            other = choice.otherwise.with_parameters(**parameters)
            changes["assumption"] = dataclasses.replace(choice, otherwise=other)
        return dataclasses.replace(self, parameters={**self.parameters, **parameters}, **changes)

    def _sum_at(self, total: WeightedSum, parameters: Mapping[str, Any]) -> "Shape":
        for key in parameters.keys() - self.parameters.keys():
            raise unknown_name(f"parameter of the shape {self.name!r}:", key, self.parameters)
        moved = linear_combination(*total.moved(parameters), reweigh=total.reweigh)
        old, new = total.parts[0][1].label, moved.parts[0][1].label
        name = self.name.replace(old, new, 1)
        if self.name == total.name:
            name = moved.name
        elif not (total.reweigh and old in self.name):
            name = f"{self.name}({', '.join(f'{k}={v}' for k, v in parameters.items())})"
        error = moved.error if self.is_plain_sum else self.error
        moved = dataclasses.replace(moved, name=name, error=error, symmetrise=self.symmetrise)
        return moved.with_notes(self.notes, self.citations)

    @property
    def is_plain_sum(self) -> bool:
        """Whether it is the sum of its `parts`, with no error or symmetrising of its own."""
        total = self.function
        is_sum = bool(self.parts) and isinstance(total, WeightedSum) and not self.symmetrise
        return is_sum and self.error == getattr(total, "typical_error", None)

    @property
    def own_parameters(self) -> Mapping[str, Any]:
        """The parameters that its name does not already state, as a sum's does."""
        return {} if self.parts else self.parameters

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
        settings = {**self.own_parameters} | (
            {"symmetrise": self.symmetrise} if self.symmetrise else {}
        )
        values = ", ".join(
            f"{k}={v}" for k, v in settings.items() if v is not inspect.Parameter.empty
        )
        return f"{self.name}({values})" if values else self.name

    def plot(self, *, ax: Any = None) -> Figure:
        """Return a figure of S on the triangles of one perimeter, for ns = 1."""
        return shown(shape_figure(BoundShape(self, SCALE_INVARIANT).leading, self.label, ax))

    def _sections(self) -> list[Section]:
        """S itself is not among them, because it may be costly to evaluate."""
        facts = {}
        for key, value in self.parameters.items():
            limits = " (from {:g} to {:g})".format(*self.ranges[key]) if key in self.ranges else ""
            facts[key] = ("not set" if value is inspect.Parameter.empty else str(value)) + limits
        about = vars(self.function).get("__doc__") if hasattr(self.function, "legs") else None
        about = inspect.getdoc(self.function) if inspect.isfunction(self.function) else about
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
        if value is default or value is inspect.Parameter.empty:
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


def linear_combination(
    *weighted: tuple[float, Shape], reweigh: Callable[[Shape], Parts] | None = None
) -> Shape:
    """Return the sum of weight * shape. It has exact terms if all the shapes do.

    reweigh: for weights that follow the first shape's parameters, it gives them anew.
    """
    parts = tuple(
        (weight * inner, part)
        for weight, shape in weighted
        for inner, part in (shape.parts if _can_be_split(shape) and not reweigh else [(1.0, shape)])
    )
    total = WeightedSum(parts, reweigh)
    return Shape(
        total,
        total.name,
        ranges=total.gathered("ranges"),
        symbols=total.gathered("symbols"),
        terms=total.terms if all(part.terms for _, part in parts) else None,
        error=total.typical_error,
        parts=parts,
        assumption=_joint_assumption(parts),
        notes=distinct(*(shape.notes for _, shape in weighted)),
        citations=distinct(*(shape.citations for _, shape in weighted)),
    )


def _can_be_split(shape: Shape) -> bool:
    return shape.is_plain_sum and not getattr(shape.function, "reweigh", None)


def _joint_assumption(parts: tuple[tuple[float, Shape], ...]) -> Assumption | None:
    """Return the assumption of a sum, in which every part that made a choice makes the other."""
    made = [part.assumption for _, part in parts if part.assumption]
    if not made:
        return None
    others = [(w, part.assumption.otherwise if part.assumption else part) for w, part in parts]
    return dataclasses.replace(made[0], otherwise=linear_combination(*others))
