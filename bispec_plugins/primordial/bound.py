"""A shape tied to a primordial spectrum: what integrators receive."""

import inspect
import itertools
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array
from bispec_plugins.errors import AsymmetryError, InputError, ShapeError
from bispec_plugins.files.identity import identity, program
from bispec_plugins.primordial.calling import Caller, signature, spelled
from bispec_plugins.primordial.helicities import ADIABATIC, Key
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.triangles import local_template, sample_triangles

if TYPE_CHECKING:
    from bispec_plugins.primordial.shape import Shape

Terms = tuple[Array, Array]
"""f with shape (n, len(k)) and c with shape (n, n, n): S = <sum c_abc f_a(k1) f_b(k2) f_c(k3)>,
where <> is the mean over the six orders of the k."""
_DENSE_SAMPLE = 50_000
"""These triangles lie 0.01% apart in scale, and take milliseconds."""


class BoundShape:
    """A shape tied to a primordial spectrum. Every value that it returns is real and finite."""

    def __init__(self, shape: "Shape", power: Power) -> None:
        self.shape, self.power = shape, power
        for key, value in shape.parameters.items():
            if value is inspect.Parameter.empty:
                raise InputError(
                    f"The shape {shape.name!r} needs a value for {key}: pass --param {key}=..., "
                    f"or bp.shape(..., {key}=...)."
                )
        self._caller = Caller(shape.function, self._keywords(shape.function), shape.name)

    def __call__(self, k1: ArrayLike, k2: ArrayLike, k3: ArrayLike) -> Array:
        """Return S. Arrays broadcast. Call it inside the triangle only."""
        self.check_adiabatic("a single function S(k1, k2, k3)")
        k = np.array(np.broadcast_arrays(k1, k2, k3), dtype=float)
        if not k.size:
            return np.zeros(k.shape[1:])
        sides, rule = k.reshape(3, -1), self.shape.symmetrise
        if isinstance(rule, str):
            sides = np.sort(sides, axis=0)[:: 1 if rule == "ascending" else -1]
        elif rule:
            orders = [self._caller(np.array(order)) for order in itertools.permutations(sides)]
            return np.asarray(np.mean(orders, axis=0)).reshape(k.shape[1:])[()]
        return self._caller(sides).reshape(k.shape[1:])[()]

    @cached_property
    def legs(self) -> "Mapping[Key, BoundShape]":
        """Each correlator by its modes. It is empty for a shape of three adiabatic legs alone."""
        function: Any = self.shape.function
        if not (hasattr(function, "legs") and callable(function.legs)):
            return {}
        legs = function.legs(self.power, self.shape.parameters)
        if legs.keys() - {ADIABATIC} and self.shape.symmetrise:
            raise InputError(
                f"{self.shape.name} has legs. Symmetrise each of its functions instead."
            )
        return legs if legs.keys() - {ADIABATIC} else {}

    def check_adiabatic(self, what: str) -> None:
        """Refuse a shape that has other legs, where `what` is needed."""
        if self.legs:
            modes = ", ".join(sorted({mode for key in self.legs for mode in key} - {"zeta"}))
            raise ShapeError(
                f"{self.shape.label} has legs of {modes}, whose transfer functions are not those "
                f"of adiabatic scalars, so it cannot serve as {what}. Use compute, forecast, or a "
                "measurement of a map."
            )

    def mixed(self, k: Array) -> Array:
        """Return S on triangles (3, ...).

        With legs, they take turns at each correlator and order.
        """
        if not self.legs:
            return self(*k)
        choices = list(itertools.product(self.legs.values(), itertools.permutations(range(3))))
        sides, values, step = k.reshape(3, -1), np.empty(k[0].size), len(choices)
        for i, (part, order) in enumerate(choices):
            values[i::step] = part(*sides[list(order), i::step])
        return values.reshape(k.shape[1:])

    @property
    def leading(self) -> "BoundShape":
        """The shape itself, or its first correlator: what a figure shows."""
        return next(iter(self.legs.values()), self)

    @property
    def takes_arrays(self) -> bool:
        """False once the function has proved to need one triangle at a time."""
        return self._caller.takes_arrays is not False

    @property
    def is_separable(self) -> bool:
        """Whether the shape offers exact separable terms."""
        return self.shape.terms is not None

    def terms(self, k: Array) -> Terms:
        """Return the exact separable terms at `k`."""
        assert self.shape.terms is not None
        functions, core = self.shape.terms(k.copy(), **self._keywords(self.shape.terms))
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
        return self.mixed(sample_triangles(64))

    def sampled(self, k_max: float, count: int) -> Array:
        """Return S on `count` fixed triangles that spread over all scales below `k_max`."""
        return self.mixed(4.5 * k_max * sample_triangles(count, squeeze=0.003))

    def identity(self, k_max: float, *, is_costly: bool) -> str:
        """Return what tells this shape from any other, below `k_max`.

        That is S wherever a feature could be, or for a costly function a few values and its code.
        """
        values = self.sampled(k_max, 64 if is_costly else _DENSE_SAMPLE).astype(np.float32)
        return identity(values, program(self.shape) if is_costly else None, *self.legs)

    @cached_property
    def error(self) -> float:
        """The relative error of S. How far the parts of a sum cancel depends on the spectrum."""
        total: Any = self.shape.function
        return float(total.error(self.power) if self.shape.is_plain_sum else self.shape.error)

    @cached_property
    def size(self) -> float:
        """The mean |S| on triangles that are not squeezed, unless it vanishes on those."""
        k = sample_triangles(512, squeeze=0.4)
        # A shape may live on smaller scales alone, and its errors need a floor too.
        size = max(np.abs(self.mixed(k)).mean(), np.abs(self.mixed(3 * k)).mean() / 10)
        squeezed = np.mean(np.abs(self.fingerprint) / local_template(*sample_triangles(64)))
        return float(size if size > 1e-4 * squeezed else squeezed)

    @property
    def lives_on_small_scales(self) -> bool:
        """Whether S is over ten times as strong on small scales as on some large ones."""
        if self.legs:
            return any(part.lives_on_small_scales for part in self.legs.values())
        large, small = np.geomspace(3e-4, 3e-3, 9), np.geomspace(0.007, 0.1, 16)
        sides = np.array([(0.1, 1, 1), (0.56, 0.61, 1)]).T[..., None]
        weak, strong = (abs(self(*sides * k)).sum(axis=0) for k in (large, small))
        return bool(strong.max() > 10 * weak.reshape(3, -1).max(axis=1).min())

    def check(self, count: int = 256, rtol: float = 1e-6, modes: Key = ADIABATIC) -> None:
        """Refuse a shape that is not real, finite and symmetric in equal legs. Check its terms."""
        for key, part in self.legs.items():
            part.check(count, rtol, key)
        if self.legs:
            return
        arguments = " ".join(list(signature(self.shape.function).parameters)[:3])
        if re.fullmatch(r"((l|ell|\u2113)_?[123] ?){3}", arguments):
            raise ShapeError(
                f"{self.shape.name!r} takes multipoles, but a shape is a function of (k1, k2, k3). "
                "For templates in l, use bp.template(function). If its "
                "arguments are wavenumbers, rename them."
            )
        k = sample_triangles(count)
        values = self(*k)
        size = np.mean(np.abs(values) / local_template(*k))
        tolerance = rtol * (np.abs(values) + size * local_template(*k))
        self._check_symmetry(k, values, tolerance, modes)
        if self.is_separable:
            self._check_terms(k, values, tolerance)

    def _check_symmetry(self, k: Array, values: Array, tolerance: Array, modes: Key) -> None:
        cure = f"The correlator {modes} must not change when its equal legs swap their sides."
        if modes == ADIABATIC:
            cure = (
                "To average it over the six orders of its arguments, pass symmetrise=True to "
                "bp.shape, or --symmetrise."
            )
        for order in list(itertools.permutations(range(3)))[1:]:
            if tuple(modes[leg] for leg in order) != modes:
                continue
            reordered = k[list(order)]
            other = self(*reordered)
            differs = np.abs(other - values) > tolerance
            if differs.any():
                at = int(differs.argmax())
                raise AsymmetryError(
                    f"The shape {self.shape.name!r} is not symmetric: S = {values[at]:.7g} at "
                    f"{spelled(k[:, at])}, but {other[at]:.7g} at {spelled(reordered[:, at])}. "
                    + cure
                )

    def _check_terms(self, k: Array, values: Array, tolerance: Array) -> None:
        functions, core = self.terms(k.ravel())
        legs = np.split(functions, 3, axis=1)
        orders = itertools.permutations(legs)
        rebuilt = np.mean([np.einsum("abc,an,bn,cn->n", core, *legs) for legs in orders], axis=0)
        agrees = np.abs(rebuilt - values) <= tolerance
        if not agrees.all():
            at = int(agrees.argmin())
            raise ShapeError(
                f"The separable terms of {self.shape.name!r} give {rebuilt[at]:.7g} at "
                f"{spelled(k[:, at])}, but its function gives {values[at]:.7g}."
            )

    def _keywords(self, function: Callable[..., Any]) -> dict[str, Any]:
        """Return the shape's parameters, and the spectrum if `function` asks for it."""
        keywords = dict(self.shape.parameters)
        if "power" in signature(function).parameters:
            keywords.setdefault("power", self.power)
        return keywords
