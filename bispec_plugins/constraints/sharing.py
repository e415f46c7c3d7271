"""Fitting many members of a family at the cost of a few.

The members of a smooth family are close to sums of a few of them. Those few are found on a sample
of triangles, and only they meet the data. The rest follows, because the statistic is linear.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bispec_plugins.analysis.modes.fisher import check_distinct
from bispec_plugins.analysis.theory import Template
from bispec_plugins.arrays import Array
from bispec_plugins.constraints.contracts import DataSet, Moments, Point, Projection
from bispec_plugins.constraints.family import Family
from bispec_plugins.constraints.resolution import RELEASE_POWER
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.constraints.sensitivity import weighted_triangles
from bispec_plugins.errors import (
    AccuracyWarning,
    BispecError,
    ResolutionError,
    one_of_each_kind,
    warn,
)
from bispec_plugins.numerics.triples import LMAX_LIMIT
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape

MOST_MEMBERS = 200
"""The largest basis. Its cost and its memory grow as the square."""
_MISFITS = (1e-2, 1e-3)
"""The rms share of a member that its sum may miss: at first, and if the witness objects."""
_WITNESS_SIGMA = 0.03
"""How far the sum may be from the direct fit of the member that it matches worst."""
_DEGENERATE = 4e-4
"""A member with less of its information outside the templates is lost in the errors of b."""
_MOST_GAIN = 4.0
"""How much a sum may magnify the numerical errors of its terms."""
_TRIANGLES = 4096
_BLOCK = 1000


class SharedBasis:
    """A projector for any data set. Its basis grows when it meets members that it cannot hold."""

    def __init__(
        self,
        data: DataSet,
        shape: Shape,
        lmax: int = LMAX_LIMIT,
        power: Power = RELEASE_POWER,
        templates: Sequence[Template] = (),
    ) -> None:
        self._data, self._shape, self._templates = data, shape, list(templates)
        triangles, self._weights = weighted_triangles(lmax, _TRIANGLES)
        self._family = Family(shape, triangles, power)
        self._misfit = _MISFITS[bool(templates)]  # what the templates lack is a small part
        self._pool: list[Point] = []
        """The members from which the basis is chosen."""
        self._refused: dict[tuple[Any, ...], BispecError] = {}
        self._basis: Array = np.zeros((0, _TRIANGLES))
        self._dual = np.zeros((_TRIANGLES, 0))
        self._fit: Constraint | None = None

    def project(self, points: Sequence[Point]) -> Projection:
        """Return the members at these values of the parameters."""
        with one_of_each_kind():
            weights, missed = self._expanded(points)
            while missed:
                self._pool += [points[i] for i in missed[:: 1 + len(missed) // _BLOCK]]
                self._rebuild()
                weights, missed = self._expanded(points)
        keys = map(_key, points if self._refused else ())
        refusals = {i: self._refused[key] for i, key in enumerate(keys) if key in self._refused}
        if self._fit is None:  # every member so far is zero
            zeros = np.zeros(len(points))
            return Projection(zeros, zeros, zeros[:, None], refusals)
        weights[list(refusals)] = 0
        fit, count = self._fit, len(self._templates)
        kept = slice(count + len(self._basis))
        variances, axes = np.linalg.eigh(fit.correlation[kept, kept])
        noise = np.sqrt(np.outer(np.diag(fit.covariance)[kept], np.maximum(variances, 0))) * axes
        if count:
            check_distinct(fit.fisher[:count, :count], fit.shapes[:count])
        moments = Moments((fit.fnl * np.diag(fit.response))[kept], fit.response[kept, kept], noise)
        rows, templates = np.pad(weights, ((0, 0), (count, 0))), np.eye(count, kept.stop)
        return replace(moments.project(rows, templates, _DEGENERATE), refusals=refusals)

    def doubt(self, point: Point) -> None:
        """The data set has already warned about the members of the basis."""

    def _values(self, points: Sequence[Point]) -> Array:
        values, refusals = self._family(points)
        self._refused |= {_key(points[row]): error for row, error in refusals.items()}
        return values * self._weights

    def _expanded(self, points: Sequence[Point]) -> tuple[Array, list[int]]:
        """Return each member's weights on the basis, and the places of those that it lacks."""
        known = {*map(_key, self._pool), *self._refused}
        all_weights, missed = [], []
        for start in range(0, len(points), _BLOCK):
            block = points[start : start + _BLOCK]
            values = self._values(block)
            weights, sizes = values @ self._dual, _lengths(values)
            is_far = _lengths(values - weights @ self._basis) > self._misfit * sizes
            is_noisy = _lengths(weights * _lengths(self._basis)) > _MOST_GAIN * sizes
            lacked = np.flatnonzero(is_far | is_noisy).tolist()
            missed += [start + i for i in lacked if _key(block[i]) not in known]
            all_weights.append(weights)
        return np.vstack(all_weights), missed

    def _rebuild(self) -> None:
        """Choose a basis from the pool and fit it, with one more member as a witness."""
        self._basis, self._dual, self._fit = self._basis[:0], self._dual[:, :0], None
        if not self._pool:
            return None
        values = self._values(self._pool)
        for misfit in [misfit for misfit in _MISFITS if misfit <= self._misfit]:
            chosen, witness = _skeleton(values, misfit)
            self._misfit, self._basis = misfit, values[chosen]
            sizes = _lengths(self._basis)
            self._dual = np.linalg.pinv(self._basis / sizes[:, None]) / sizes
            points = [self._pool[i] for i in chosen + witness]
            members = [self._shape.with_parameters(**point) for point in points]
            try:
                self._fit = self._data.fit([*self._templates, *members])
            except ResolutionError:
                if not self._drop_refused(points):
                    raise
                return self._rebuild()
            if not witness:
                return None
            difference = np.append(values[witness[0]] @ self._dual, -1)
            covariance = self._fit.covariance[len(self._templates) :, len(self._templates) :]
            shift = np.sqrt(abs(difference @ covariance @ difference) / covariance[-1, -1])
            if shift < _WITNESS_SIGMA:
                return None
        warn(
            f"The points of {self._shape.name} share their work, which moves f_NL by {shift:.2f} "
            f"sigma at {members[-1].label}. Lower rtol, or fit that point alone with constrain.",
            AccuracyWarning,
        )
        return None

    def _drop_refused(self, points: list[Point]) -> bool:
        """Find the points that the data refuse alone, and return whether the rest may go on."""
        known = len(self._refused)
        for point in points:
            try:
                self._data.fit([self._shape.with_parameters(**point)])
            except ResolutionError as error:
                self._refused[_key(point)] = error
        self._pool = [point for point in self._pool if _key(point) not in self._refused]
        return known < len(self._refused) < MOST_MEMBERS


def _key(point: Point) -> tuple[Any, ...]:
    return tuple(point.items())


def _lengths(rows: Array) -> Array:
    return np.asarray(np.linalg.norm(rows, axis=1))


def _skeleton(values: Array, misfit: float) -> tuple[list[int], list[int]]:
    """Return the rows that span all to this misfit, and the worst of the others if there is one.

    Each step takes the row of which most is left, which keeps the weights of order one.
    """
    left = values / _lengths(values)[:, None]
    chosen: list[int] = []
    while (sizes := _lengths(left)).max() > misfit:
        if len(chosen) == MOST_MEMBERS:
            raise ResolutionError(
                f"This family has more than {MOST_MEMBERS} independent shapes over these values. "
                "Take a narrower range of its parameters."
            )
        chosen.append(int(sizes.argmax()))
        direction = left[chosen[-1]] / sizes.max()
        left -= np.outer(left @ direction, direction)
    sizes[chosen] = -1
    return chosen, [int(sizes.argmax())] if len(chosen) < len(values) else []
