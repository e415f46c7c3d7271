"""A shape as a function of its parameters."""

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.contracts import Point
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.calling import signature
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape

_TRIALS = 16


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

    def __call__(self, points: list[Point]) -> Array:
        """Return S, shape (points, n). The caller has checked the ranges of the parameters."""
        with np.errstate(all="ignore"):
            evaluate = self._bare if self._bare_is_right(points) else self._bound
            values = np.array([evaluate(point) for point in points])
        for row in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
            values[row] = self._bound(points[row])
        return values

    def _bare_is_right(self, points: list[Point]) -> bool:
        """Try points all over the grid: a term that is wrong on arrays may be zero at some."""
        if len(points) <= 2 * _TRIALS or self._shape.symmetrise:
            return False
        trials = [points[i] for i in np.random.default_rng(0).integers(len(points), size=_TRIALS)]
        return all(np.array_equal(self._bare(point), self._bound(point)) for point in trials)

    def _bound(self, point: Point) -> Array:
        member = self._shape.with_parameters(**point)
        return BoundShape(member.renamed(member.label), self._power)(*self._triangles)

    def _bare(self, point: Point) -> Array:
        """Return NaN for whatever is not one real number a triangle."""
        try:
            values = self._shape.function(*self._triangles.copy(), **{**self._keywords, **point})
            if values.shape == self._triangles.shape[1:] and values.dtype.kind == "f":
                return np.array(values, dtype=float)
        except Exception:
            pass
        return np.full(self._triangles.shape[1], np.nan)
