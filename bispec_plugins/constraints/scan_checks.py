"""Which points of a grid the data can speak on, from checks of a few."""

import math
from collections.abc import Mapping, Sequence
from typing import overload

import numpy as np
import scipy

from bispec_plugins.arrays import Array, BoolArray, IntArray
from bispec_plugins.constraints.contracts import Doubt, Point, Projector
from bispec_plugins.errors import AsymmetryError, InputError

_FIRST, _MOST = 60, 400
"""How many points are checked, and how many if some are refused. A check costs thirty fits."""
_SPARE_FITS = 2.9
"""The checks of a costly function may take this many fits for each point."""
_BATCH = 20


class Grid(Sequence[Point]):
    """Every point of some axes, with the last one fastest. Each is made when it is asked for."""

    def __init__(self, axes: Mapping[str, Array]) -> None:
        self.axes, self.sizes = axes, [len(axis) for axis in axes.values()]

    def __len__(self) -> int:
        return math.prod(self.sizes)

    @overload
    def __getitem__(self, place: int) -> Point: ...
    @overload
    def __getitem__(self, place: slice) -> list[Point]: ...
    def __getitem__(self, place: int | slice) -> Point | list[Point]:
        chosen = range(len(self))[place]
        indices = np.unravel_index(np.atleast_1d(chosen).astype(int), self.sizes)
        columns = (axis[i].tolist() for axis, i in zip(self.axes.values(), indices))
        points: list[Point] = [dict(zip(self.axes, row)) for row in zip(*columns)]
        return points[0] if isinstance(chosen, int) else points

    def ranks(self) -> Array:
        """Return each point's place in the order of each axis, from 0 to 1."""
        ranks = [np.argsort(np.argsort(axis)) / len(axis) for axis in self.axes.values()]
        return np.stack(np.meshgrid(*ranks, indexing="ij"), -1).reshape(len(self), -1)

    def extent(self, where: BoolArray) -> str:
        """Return the range of each parameter over some points, in words."""
        places = np.unravel_index(np.flatnonzero(where), self.sizes)
        spans = [
            (name, axis[i].min(), axis[i].max())
            for (name, axis), i in zip(self.axes.items(), places)
        ]
        return ", ".join(
            f"{name} = {low:.4g}" if low == high else f"{name} from {low:.4g} to {high:.4g}"
            for name, low, high in spans
        )


class Checks:
    """A point that is not checked takes the verdict of the nearest one that is."""

    def __init__(self, projector: Projector, grid: Grid, significance: Array) -> None:
        """`significance` is NaN where there is nothing to check."""
        self._projector, self._grid, self._ranks = projector, grid, grid.ranks()
        self._is_open = np.isfinite(significance)
        self.doubts: dict[int, Doubt | None] = {}
        self.masked = np.zeros(len(grid), bool)
        cost = getattr(projector, "check_cost", 0)
        most = min(_MOST, int(_SPARE_FITS * len(grid) / cost)) if cost else _MOST
        at_ends = (self._ranks == 0) | (self._ranks == self._ranks.max(axis=0))
        order = np.random.default_rng(0).permutation(np.flatnonzero(self._is_open))
        order = order[np.argsort(~at_ends.all(axis=1)[order], kind="stable")]
        self._check([int(np.nanargmax(significance)), *order[: max(0, min(_FIRST, most - 2))]])
        while (room := min(most - 1 - len(self.doubts), _BATCH)) > 0 and (near := self._border()):
            self._check(near[:room])
        self.best = -1
        while (left := self._is_open & ~self.masked).any():
            self.best = int(np.where(left, significance, -1).argmax())
            if self.best in self.doubts:
                break
            self._check([self.best])

    def _check(self, places: Sequence[int]) -> None:
        for place in (int(i) for i in places if i not in self.doubts):
            try:
                self.doubts[place] = self._projector.doubt(self._grid[place])
            except AsymmetryError:
                raise
            except InputError as error:
                self.doubts[place] = Doubt(str(error), True)
        if self._verdicts.any():
            self.masked = self._is_open & self._verdicts[self._nearest(1)[1][:, 0]]

    @property
    def _verdicts(self) -> BoolArray:
        return np.array([bool(doubt and doubt.fatal) for doubt in self.doubts.values()])

    def _nearest(self, count: int) -> tuple[Array, IntArray]:
        tree = scipy.spatial.KDTree(self._ranks[list(self.doubts)])
        distances, places = tree.query(self._ranks, list(range(1, min(count, tree.n) + 1)))
        return distances, places

    def _border(self) -> list[int]:
        """Return the unchecked points whose checked neighbours disagree, in a random order."""
        if not self._verdicts.any():
            return []
        distances, places = self._nearest(2 + 2 * self._ranks.shape[1])
        verdicts = self._verdicts[places]
        is_unsure = verdicts.any(axis=1) & ~verdicts.all(axis=1) | (len(self._grid) <= _MOST)
        found = np.flatnonzero(is_unsure & self._is_open & (distances[:, 0] > 0))
        return list(np.random.default_rng(0).permutation(found)[:_BATCH])

    def warning(self) -> str | None:
        """Return what speaks against the points that are kept."""
        kept = {i: doubt for i, doubt in self.doubts.items() if not self.masked[i]}
        if not (found := [doubt for doubt in kept.values() if doubt]):
            return None
        at_best = kept.get(self.best)
        verdict = (
            "The best fit is one" if at_best else "They enter the p-value, but not the best fit"
        )
        return (
            f"The data do not resolve {len(found)} of the {len(kept)} points that were checked. "
            f"{verdict}: {(at_best or found[0]).text}"
        )
