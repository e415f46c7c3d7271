"""Data that are a linear function of S on fixed triangles, and so need no bispectrum."""

import contextlib
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from bispec_plugins.analysis.modes.fisher import check_distinct
from bispec_plugins.analysis.theory import Template
from bispec_plugins.arrays import Array
from bispec_plugins.bispectrum.result import Bispectrum
from bispec_plugins.constraints.contracts import Doubt, Moments, Point, Projection
from bispec_plugins.constraints.family import Family, in_chunks
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.engine.costly_shapes import seconds_per_call
from bispec_plugins.errors import AccuracyWarning, BispecError, InputError, ResolutionError, warn
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.primordial.sums import merged
from bispec_plugins.primordial.tabulated import error_on

DOUBTFUL = 0.1
"""A change of f_NL by this many sigma, or of sigma by this share, draws a warning."""
HOPELESS = 0.5
"""Beyond this, a shape is refused."""
_DEGENERATE = 1e-9
"""What is left of a shape's information, by rounding alone, if it is a sum of the templates."""
_HELD = 500_000
"""How many values of S, or of the noise, are held at a time."""
_NEGLIGIBLE = 1e-8
"""The share of any one member's variance that a large scan may leave out."""


_HOLDS = "a template for these data, which were compressed for adiabatic scalars alone"


UNCERTAIN = "In a sum, the parts' errors do not cancel. If it rests on a table, add rows to that."


class View(ABC):
    """One way in which some data see shapes: as coefficients of their own modes."""

    triangles: Array
    """Shape (3, n), in 1/Mpc."""
    moments: Moments
    """With the lensing bias left in."""
    lensing: Array
    """What lensing adds to the statistic of each mode."""
    name = ""
    """What tells it from the other views of the same data."""

    @abstractmethod
    def coefficients(self, values: Array) -> Array:
        """Return the coefficients of S on `triangles`. Both have a row for each shape."""

    @abstractmethod
    def sample(self, shape: BoundShape, coefficients: Array) -> Array:
        """Return the values by which the fit of a shape is judged. They are linear in it."""

    @abstractmethod
    def size(self, samples: Array) -> float:
        """Return the norm of a shape, of which its own error is a share."""

    @abstractmethod
    def doubt(self, name: str, samples: Array, error: float = 0.0) -> Doubt | None:
        """Return what speaks against the fit of a shape whose own values have this error."""

    def sparing(self) -> tuple["View", float]:
        """Return the view for a costly function, and the cost of its check in fits."""
        return self, 0.0

    def of(self, shape: BoundShape) -> Array:
        """Return the coefficients of one shape."""
        return np.asarray(self.coefficients(in_chunks(shape, self.triangles)[None])[0])

    def own_error(self, shape: BoundShape, samples: Array) -> float:
        """Return the error of S itself. Those of the parts of a sum add in absolute terms."""
        if not (shape.shape.is_plain_sum and shape.shape.error):
            return error_on(shape.shape, self.triangles) if shape.shape.error else 0.0
        absolute = 0.0
        for part, weight in merged(shape.shape.parts).items():
            if part.error and weight:
                bound = BoundShape(part, shape.power)
                own = self.sample(bound, self.of(bound))
                absolute += abs(weight) * self.own_error(bound, own) * self.size(own)
        return absolute / (self.size(samples) or np.inf)


class LinearData(ABC):
    """A data set that has a `View` for any shapes."""

    name: str
    citation: str
    power: Power
    """The primordial spectrum that the data assume."""
    subtract_lensing: bool
    warning: str | None = None
    """Why every result from these data is in doubt, if it is."""

    @abstractmethod
    def view_for(self, shapes: Sequence[BoundShape], templates: Sequence[BoundShape] = ()) -> View:
        """Return the view that suits these shapes, each fitted jointly with the templates."""

    @property
    def lensing_note(self) -> str | None:
        """What a result must say of lensing."""
        return None

    def fit(self, shapes: Sequence[Template]) -> Constraint:
        """Return the constraint on these shapes, unless the data cannot follow one."""
        if self.warning:
            warn(self.warning)
        bound = [BoundShape(primordial(shape), self.power) for shape in shapes]
        for shape in bound:
            shape.check_adiabatic(_HOLDS)
            shape.check()
        names, view = [shape.shape.label for shape in bound], self.view_for(bound)
        rows = np.array([view.of(shape) for shape in bound])
        samples = np.array([view.sample(shape, row) for shape, row in zip(bound, rows)])
        doubts = []
        for name, shape, values in zip(names, bound, samples):
            if not values.any():
                raise InputError(
                    f"{name} is zero in every bin or mode of the data, so it has no f_NL."
                )
            if doubt := view.doubt(name, values, view.own_error(shape, values)):
                if doubt.fatal:
                    raise ResolutionError(doubt.text)
                doubts.append(doubt.text)
        for text in doubts:
            warn(text, AccuracyWarning)
        fisher, noise = rows @ view.moments.response @ rows.T, rows @ view.moments.noise
        return Constraint(
            names,
            rows @ view.moments.statistic,
            fisher,
            noise @ noise.T,
            rows @ view.lensing,
            fisher,
            data=self.name,
            citation=self.citation,
            subtract_lensing=self.subtract_lensing,
            doubts=tuple(doubts),
            joint_doubt=_joint_doubt(view, names, samples, fisher),
            lensing_note=self.lensing_note,
            inputs=self.describe(view),
        )

    def describe(self, view: View) -> dict[str, Any]:
        """Return the entries of a result's inputs."""
        lensing = "subtracted" if self.subtract_lensing else "left in"
        return {"lensing bias": lensing} | ({"basis": view.name} if view.name else {})

    def projector(self, shape: Shape, templates: Sequence[Template] = ()) -> "LinearFamily":
        """Return what fits many members of a family, each jointly with the templates."""
        if self.warning:
            warn(self.warning)
        return LinearFamily(self, shape, [primordial(template) for template in templates])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}>"


class LinearFamily:
    """The projector of `LinearData`. Its first members choose the view."""

    def __init__(self, data: LinearData, shape: Shape, templates: Sequence[Shape]) -> None:
        self._data, self._shape = data, shape
        self._templates = [BoundShape(template, data.power) for template in templates]
        self._view: View | None = None
        self._rows: dict[tuple[Any, ...], Array] = {}
        """The coefficients of the members that were fitted last, for their checks."""
        self.check_cost = 0.0
        """For a costly function, how many fits one call of `doubt` is worth."""

    @property
    def inputs(self) -> dict[str, Any]:
        return self._data.describe(self._view) if self._view else {}

    def project(self, points: Sequence[Point]) -> Projection:
        view = self._settled(points)
        step = max(1, _HELD // view.triangles.shape[1])
        statistic, response = np.zeros((2, len(points)))
        refusals: dict[int, BispecError] = {}
        noise = _Rows(len(points), view.moments.noise.shape[1])
        self._rows.clear()
        for start in range(0, len(points), step):
            block = points[start : start + step]
            values, failed = self._family(block)
            rows = view.coefficients(values)
            if rows.shape[1] < values.shape[1] and len(self._rows) * rows.shape[1] < 20 * _HELD:
                self._rows.update(zip((tuple(point.values()) for point in block), rows))
            part = self._moments.project(rows, self._others, _DEGENERATE)
            statistic[start : start + step] = part.statistic
            response[start : start + step] = part.response
            noise.append(part.noise)
            refusals |= {start + row: error for row, error in failed.items()}
        return Projection(statistic, response, noise.stacked(), refusals)

    def doubt(self, point: Point) -> Doubt | None:
        view, member = self._settled([point]), self._shape.with_parameters(**point)
        bound, name = BoundShape(member, self._data.power), member.label
        bound.check(4 if self.check_cost else 16)  # the middle may be the one symmetric member
        row = self._rows.get(tuple(point.values()))
        row = view.of(bound) if row is None else row
        samples = view.sample(bound, row)
        error = view.own_error(bound, samples) * view.size(samples)
        if self._templates:
            overlaps = self._moments.overlaps(row[None], self._others)[0]
            samples = samples - overlaps @ self._other_samples
            name = f"The part of {name} that the templates lack"
        return view.doubt(name, samples, error / (view.size(samples) or np.inf))

    def _settled(self, points: Sequence[Point]) -> View:
        if self._view:
            return self._view
        members = []
        for i in np.unique(np.linspace(0, len(points) - 1, 9).astype(int)).tolist():
            with contextlib.suppress(InputError):  # that point will be refused
                member = BoundShape(self._shape.with_parameters(**points[i]), self._data.power)
                member.mixed(np.array([0.04, 0.05, 0.06]))
                members.append(member)
        for shape in self._templates + members:
            shape.check_adiabatic(_HOLDS)
        is_costly = bool(members) and seconds_per_call(members[0]) is not None
        for shape in self._templates + members[len(members) // 2 :][: not is_costly]:
            shape.check()
        view = self._data.view_for(members, self._templates)
        if is_costly:
            view, self.check_cost = view.sparing()
        subtracted = view.moments.statistic - self._data.subtract_lensing * view.lensing
        self._moments = dataclasses.replace(view.moments, statistic=subtracted)
        self._others = np.array([view.of(template) for template in self._templates])
        self._other_samples = np.array(list(map(view.sample, self._templates, self._others)))
        if self._templates:
            fisher = self._others @ self._moments.response @ self._others.T
            check_distinct(fisher, [template.shape.label for template in self._templates])
        self._view, self._family = view, Family(self._shape, view.triangles, self._data.power)
        return view


class _Rows:
    """Many rows of noise. If they are too many, they are kept on the axes that they span."""

    def __init__(self, count: int, width: int) -> None:
        self._count, self._is_large = count, count * width > 2 * _HELD
        self._axes, self._blocks = np.zeros((0, width)), list[Array]()

    def append(self, rows: Array) -> None:
        if self._is_large:
            units = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
            left = units - units @ self._axes.T @ self._axes
            variances, axes = np.linalg.eigh(left.T @ left)
            new = axes[:, variances > _NEGLIGIBLE]
            new = np.linalg.qr(new - self._axes.T @ (self._axes @ new))[0]  # against rounding
            self._axes = np.vstack([self._axes, new.T])
            rows = (rows @ self._axes.T).astype(np.float32)
        self._blocks.append(rows)

    def stacked(self) -> Array:
        whole = np.zeros((self._count, self._blocks[-1].shape[1]), self._blocks[-1].dtype)
        stop = self._count
        while self._blocks:
            block = self._blocks.pop()
            whole[stop - len(block) : stop, : block.shape[1]] = block
            stop -= len(block)
        return whole


def _joint_doubt(view: View, names: list[str], samples: Array, fisher: Array) -> str | None:
    """A joint fit measures what sets each shape apart, which may be finer than the shapes."""
    if len(names) == 1:
        return None
    scale = np.diag(fisher) ** -0.5
    inverse = np.linalg.pinv(fisher * np.outer(scale, scale), hermitian=True)
    for name, weights in zip(names, inverse * scale):
        part = f"In the joint fit, the part of {name} that the other shapes lack"
        if doubt := view.doubt(part, weights @ samples):
            return doubt.text
    return None


def primordial(template: Template) -> Shape:
    """Return the primordial shape of a template, or refuse one that has none."""
    shape = template.shape if isinstance(template, Bispectrum) else template
    if not isinstance(shape, Shape):
        label = template if isinstance(template, str) else template.label
        label = "The stored bispectrum " * isinstance(template, Bispectrum) + label
        raise InputError(
            f"{label} has no primordial shape S(k1, k2, k3), which is needed here. Give the shape "
            "itself, or constrain it with a measurement of the maps."
        )
    return shape
