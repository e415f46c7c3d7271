"""Shapes: the dimensionless S in B_zeta = (18/5) f_NL (2 pi^2 As)^2 S / (k1 k2 k3)^2."""

import dataclasses
import inspect
import itertools
import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array
from bispec_plugins.errors import BispecError, InputError, ShapeError, unknown_name

Terms = tuple[Array, Array]
"""f with shape (n, len(k)) and c with shape (n, n, n): S = <sum c_abc f_a(k1) f_b(k2) f_c(k3)>,
where <> is the mean over the six orders of the k."""


@dataclass(frozen=True)
class Power:
    """The primordial spectrum as a shape sees it: `power(k)` is Delta^2_zeta(k) / As."""

    spectrum: Callable[[Array], Array]
    As: float

    def __call__(self, k: Array) -> Array:
        return self.spectrum(k) / self.As


SCALE_INVARIANT = Power(lambda k: np.full(np.shape(k), 2.1e-9), 2.1e-9)


@dataclass(frozen=True, eq=False)
class Shape:
    """A function S(k1, k2, k3), with k in 1/Mpc, and the values of its parameters.

    A function that has an argument named `power` is given Delta^2_zeta(k) / As through it.
    Shapes add, subtract and scale.
    """

    function: Callable[..., Any]
    name: str = ""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Inclusive limits of parameters."""
    terms: Callable[..., Terms] | None = None
    """Exact separable terms: `terms(k, **parameters)`, with `power` if it names it."""
    error: float = 0.0
    """The relative error of S itself, as for a table. It adds to the error of a result."""
    rival: "Shape | None" = None
    """For a table: the same shape with the other choice of what lies outside its range."""
    parts: tuple[tuple[float, "Shape"], ...] = ()
    """The weights and shapes of which this one is a sum, if it is one."""

    def __post_init__(self) -> None:
        name = self.name or getattr(self.function, "__name__", type(self.function).__name__)
        object.__setattr__(self, "name", name)
        defaults = _keyword_defaults(self.function, name)
        for key, value in self.parameters.items():
            if key not in defaults:
                raise unknown_name(f"parameter of the shape {name!r}:", key, defaults)
            self._check_parameter(key, value, defaults[key])
        object.__setattr__(self, "parameters", {**defaults, **self.parameters})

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


def linear_combination(*weighted: tuple[float, Shape]) -> Shape:
    """Return the sum of weight * shape. It has exact terms if all the shapes do."""
    parts = tuple(
        (weight * inner, part)
        for weight, shape in weighted
        for inner, part in shape.parts or ((1.0, shape),)
    )
    bound: dict[Power, list[BoundShape]] = {}

    def members(power: Power) -> list["BoundShape"]:
        if power not in bound:
            bound.clear()
            bound[power] = [BoundShape(part, power) for _, part in parts]
        return bound[power]

    def total(k1: Array, k2: Array, k3: Array, *, power: Power) -> Any:
        return sum(weight * s(k1, k2, k3) for (weight, _), s in zip(parts, members(power)))

    def terms(k: Array, *, power: Power) -> Terms:
        functions, cores = zip(*(member.terms(k) for member in members(power)))
        edges = np.cumsum([0, *map(len, cores)])
        core = np.zeros((edges[-1],) * 3)
        for (weight, _), block, start, stop in zip(parts, cores, edges, edges[1:]):
            core[start:stop, start:stop, start:stop] = weight * block
        return np.concatenate(functions), core

    name = " + ".join(s.label if weight == 1 else f"{weight:g}*{s.label}" for weight, s in parts)
    exact = all(part.terms for _, part in parts)
    rivals = [(weight, part.rival or part) for weight, part in parts]
    return Shape(
        total,
        name.replace("+ -", "- "),
        terms=terms if exact else None,
        error=max(part.error for _, part in parts),
        rival=linear_combination(*rivals) if any(part.rival for _, part in parts) else None,
        parts=parts,
    )


class BoundShape:
    """A shape tied to a primordial spectrum. Every value that it returns is real and finite."""

    _lock = threading.RLock()  # users' functions need not be thread-safe

    def __init__(self, shape: Shape, power: Power) -> None:
        self.shape, self.power = shape, power
        self._keywords = self._arguments(shape.function)
        self._takes_arrays: bool | None = None
        for key, value in shape.parameters.items():
            if value is inspect.Parameter.empty:
                raise InputError(
                    f"The shape {shape.name!r} needs a value for {key}: pass --param {key}=..., "
                    f"or bp.shape(..., {key}=...)."
                )

    def __call__(self, k1: ArrayLike, k2: ArrayLike, k3: ArrayLike) -> Array:
        """Return S. Arrays broadcast. Call it inside the triangle only."""
        k = np.array(np.broadcast_arrays(k1, k2, k3), dtype=float)
        points = k.reshape(3, -1)
        if not points.size:
            return np.zeros(k.shape[1:])
        with self._lock, np.errstate(all="ignore"):
            values = self._evaluate(points)
        if values.dtype.kind == "c" and not np.any(values.imag):
            values = values.real
        bad = ~np.isfinite(values) | (np.imag(values) != 0)
        if bad.any():
            at = int(bad.argmax())
            kind = (
                "is not finite (NaN or infinite)" if not np.isfinite(values[at]) else "is complex"
            )
            raise ShapeError(
                f"The shape {self.shape.name!r} {kind} at {_where(points[:, at])}: S = "
                f"{values[at]}. It must be real and finite on every triangle."
            )
        return np.asarray(values, dtype=float).reshape(k.shape[1:])[()]

    @property
    def is_separable(self) -> bool:
        """Whether the shape offers exact separable terms."""
        return self.shape.terms is not None

    def terms(self, k: Array) -> Terms:
        """Return the exact separable terms at `k`."""
        assert self.shape.terms is not None
        functions, core = self.shape.terms(k.copy(), **self._arguments(self.shape.terms))
        functions, core = np.asarray(functions, dtype=float), np.asarray(core, dtype=float)
        if functions.shape[1:] != k.shape or core.shape != (len(functions),) * 3:
            raise ShapeError(
                f"The terms of {self.shape.name!r} must have shapes (n, len(k)) and (n, n, n), "
                f"not {functions.shape} and {core.shape}."
            )
        return functions, core

    @cached_property
    def fingerprint(self) -> Array:
        """S on fixed triangles: what tells this shape from another in a stored file."""
        return self(*sample_triangles(64))

    @cached_property
    def size(self) -> float:
        """The mean |S| on triangles that are not squeezed."""
        return float(np.abs(self(*sample_triangles(512, squeeze=0.4))).mean())

    def check(self) -> None:
        """Refuse a shape that is not real, finite and symmetric, or whose terms are wrong."""
        k = sample_triangles(256)
        values = self(*k)
        tolerance = 1e-6 * (np.abs(values) + self.size * local_template(*k))
        for order in list(itertools.permutations(range(3)))[1:]:
            other = self(*k[list(order)])
            if np.any(np.abs(other - values) > tolerance):
                at = int(np.argmax(np.abs(other - values) > tolerance))
                raise ShapeError(
                    f"The shape {self.shape.name!r} is not symmetric: S = {values[at]:.7g} at "
                    f"{_where(k[:, at])}, but {other[at]:.7g} at {_where(k[list(order), at])}. "
                    "Average it over the six orders of its arguments."
                )
        if self.is_separable:
            functions, core = self.terms(k.ravel())
            legs = functions.reshape(len(core), 3, -1).transpose(1, 0, 2)
            orders = itertools.permutations(legs)
            rebuilt = np.mean(
                [np.einsum("abc,an,bn,cn->n", core, *legs) for legs in orders], axis=0
            )
            if not np.all(np.abs(rebuilt - values) <= tolerance):
                at = int(np.argmin(np.abs(rebuilt - values) <= tolerance))
                raise ShapeError(
                    f"The separable terms of {self.shape.name!r} give {rebuilt[at]:.7g} at "
                    f"{_where(k[:, at])}, but its function gives {values[at]:.7g}."
                )

    def _arguments(self, function: Callable[..., Any]) -> dict[str, Any]:
        wants_power = "power" in _signature(function).parameters
        own = "power" in self.shape.parameters
        return {
            **self.shape.parameters,
            **({"power": self.power} if wants_power and not own else {}),
        }

    def _evaluate(self, points: Array) -> Any:
        if self._takes_arrays is None and points.shape[1] > 1:
            self._takes_arrays = self._works_on_arrays(points[:, :: max(1, points.shape[1] // 7)])
        if self._takes_arrays is not False:
            try:
                return self._on_arrays(points)
            except BispecError:
                raise
            except Exception:  # one at a time, it either works or shows where it fails
                pass
        return np.array([self._on_scalars(point) for point in points.T.tolist()])

    def _works_on_arrays(self, points: Array) -> bool:
        """Whether arrays give what scalars do. With np.max([k1, k2, k3]), say, they do not."""
        try:
            together = self._on_arrays(points)
        except Exception:
            return False
        try:
            apart = np.array([self._on_scalars(point) for point in points.T.tolist()])
        except ShapeError:
            return True
        slack = 1e-9 * np.abs(np.nan_to_num(apart)).max()
        return bool(np.allclose(together, apart, rtol=1e-6, atol=slack, equal_nan=True))

    def _on_arrays(self, points: Array) -> Any:
        values = np.asarray(self.shape.function(*points.copy(), **self._keywords))
        return np.broadcast_to(values + 0.0, points.shape[1:])

    def _on_scalars(self, point: list[float]) -> Any:
        try:
            return np.asarray(self.shape.function(*point, **self._keywords)).item() + 0.0
        except BispecError:
            raise
        except Exception as error:
            raise ShapeError(
                f"The shape {self.shape.name!r} failed to give one number at {_where(point)}: "
                f"{type(error).__name__}: {error}"
            ) from error


def local_template(k1: Array, k2: Array, k3: Array) -> Array:
    """Return the local shape for ns = 1, the yardstick of errors in the squeezed limit."""
    return (k1**3 + k2**3 + k3**3) / (3 * k1 * k2 * k3)


def sample_triangles(count: int, *, squeeze: float = 0.01) -> Array:
    """Return fixed triangles on CMB scales, shape (3, count), with k1 / k2 above `squeeze`."""
    # An additive sequence, which unlike a random generator is the same in every numpy version.
    scale, ratio, tilt = (0.5 + np.outer([0.8191725, 0.6710436, 0.5497005], range(count))) % 1
    k2 = 2e-4 * 500**scale
    k1 = k2 * np.maximum(squeeze, 1e-5 / k2) ** ratio
    return np.array([k1, k2, k2 + k1 * (0.01 + 0.98 * tilt)])


def triangle_grid(side: int = 48) -> Array:
    """Return points that fill the triangle evenly, as sides (3, n) with a + b + c = 2."""
    i, j = np.triu_indices(side + 1)
    return 1 - (np.array([i, j - i, side - j]) + 0.1) / (side + 0.3)


def _where(k: Any) -> str:
    return f"(k1, k2, k3) = ({k[0]:.6g}, {k[1]:.6g}, {k[2]:.6g})"


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # compiled functions hide theirs
        return inspect.signature(lambda *k: None)


def _keyword_defaults(function: Callable[..., Any], name: str) -> dict[str, Any]:
    signature = _signature(function)
    try:
        taken = signature.bind_partial(1, 2, 3).arguments
    except TypeError:
        raise ShapeError(f"The shape {name!r} must take three wavenumbers (k1, k2, k3).") from None
    return {
        key: parameter.default
        for key, parameter in signature.parameters.items()
        if key not in taken
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and (key != "power" or isinstance(parameter.default, Real))  # power=2 is the user's own
    }
