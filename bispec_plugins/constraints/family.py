"""A shape as a function of its parameters."""

import contextlib
from collections.abc import Sequence

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.contracts import Point
from bispec_plugins.errors import BispecError, InputError
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.calling import signature
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape

_TRIALS = 16
_CHUNK = 16_384
"""So many triangles stay in the processor's cache."""


def in_chunks(shape: BoundShape, triangles: Array) -> Array:
    """Return S on many triangles, shape (3, n)."""
    starts = range(0, triangles.shape[1], _CHUNK)
    return np.concatenate([shape.mixed(triangles[:, i : i + _CHUNK]) for i in starts])


class Family:
    """Evaluates many members of a family on the same triangles, shape (3, n).

    Binding a shape costs more than a few hundred triangles do. So if bare calls on arrays agree
    with the bound shape, they serve, and the bound shape reports any that fails.
    """

    def __init__(self, shape: Shape, triangles: Array, power: Power) -> None:
        self._shape, self._triangles, self._power = shape, triangles, power
        self._keywords = dict(shape.parameters)
        if "power" in signature(shape.function).parameters:
            self._keywords.setdefault("power", power)

    def __call__(self, points: Sequence[Point]) -> tuple[Array, dict[int, BispecError]]:
        """Return S with the shape (points, n), and the errors of any rows, which are then zero.

        The caller has checked the ranges of the parameters.
        """
        values = np.full((len(points), self._triangles.shape[1]), np.nan)
        refusals: dict[int, BispecError] = {}
        with np.errstate(all="ignore"):
            if len(points) > 2 * _TRIALS and self._bare_is_right(points):
                values[:] = [self._bare(point) for point in points]
        for row in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            try:
                values[row] = self._bound(points[row])
            except InputError as error:
                values[row], refusals[row] = 0, error.with_traceback(None)
        return values, refusals

    def _bare_is_right(self, points: Sequence[Point]) -> bool:
        """Try points all over the grid: a term that is wrong on arrays may be zero at some."""
        if (
            self._shape.symmetrise
            or hasattr(self._shape.function, "legs")
            or self._triangles.shape[1] > _CHUNK
        ):
            return False
        for i in np.random.default_rng(0).integers(len(points), size=_TRIALS).tolist():
            bare = self._bare(points[i])
            with contextlib.suppress(InputError):
                if np.isfinite(bare).all() and not np.array_equal(bare, self._bound(points[i])):
                    return False
        return True

    def _bound(self, point: Point) -> Array:
        member = self._shape.with_parameters(**point)
        return in_chunks(BoundShape(member.renamed(member.label), self._power), self._triangles)

    def _bare(self, point: Point) -> Array:
        """Return NaN for whatever is not one real number a triangle."""
        try:
            values = self._shape.function(*self._triangles.copy(), **{**self._keywords, **point})
            if values.shape == self._triangles.shape[1:] and values.dtype.kind == "f":
                return np.array(values, dtype=float)
        except Exception:
            pass
        return np.full(self._triangles.shape[1], np.nan)
