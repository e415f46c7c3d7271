"""Fitting many members of a family at the cost of a few.

The members of a smooth family are close to sums of a few of them. Those few are found on a sample
of triangles, and only they meet the data. The rest follows, because the statistic is linear.
"""

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.contracts import DataSet, Point, Projection
from bispec_plugins.constraints.family import Family
from bispec_plugins.constraints.resolution import RELEASE_POWER
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.errors import AccuracyWarning, ResolutionError, warn
from bispec_plugins.numerics.triples import LMAX_LIMIT
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape

MOST_MEMBERS = 200
"""The largest basis. Its cost and its memory grow as the square."""
_MISFITS = (1e-2, 1e-3)
"""The rms share of a member that its sum may miss: at first, and if the witness objects."""
_WITNESS_SIGMA = 0.03
"""How far the sum may be from the direct fit of the member that it matches worst."""
_MOST_GAIN = 4.0
"""How much a sum may magnify the numerical errors of its terms."""
_TRIANGLES = 4096
_BLOCK = 1000
_DISTANCE = 14_000.0
"""Roughly the distance to last scattering in Mpc, which turns l into k."""


class SharedBasis:
    """A projector for any data set. Its basis grows when it meets members that it cannot hold."""

    def __init__(
        self, data: DataSet, shape: Shape, lmax: int = LMAX_LIMIT, power: Power = RELEASE_POWER
    ) -> None:
        self._data, self._shape = data, shape
        triangles, self._weights = _weighted_triangles(lmax)
        self._family = Family(shape, triangles, power)
        self._misfit = _MISFITS[0]
        self._pool: list[Point] = []
        """The members from which the basis is chosen."""
        self._basis: Array = np.zeros((0, _TRIANGLES))
        self._dual = np.zeros((_TRIANGLES, 0))
        self._fit: Constraint | None = None

    def project(self, points: list[Point]) -> Projection:
        """Return the members at these values of the parameters."""
        weights, missed = self._expanded(points)
        while missed:
            self._pool += missed[:: 1 + len(missed) // _BLOCK]
            self._rebuild()
            weights, missed = self._expanded(points)
        if self._fit is None:  # every member so far is zero
            zeros = np.zeros(len(points))
            return Projection(zeros, zeros, zeros[:, None])
        fit, kept = self._fit, slice(len(self._basis))
        variances, axes = np.linalg.eigh(fit.covariance[kept, kept])
        return Projection(
            weights @ (fit.fnl * np.diag(fit.response))[kept],
            np.sum(weights @ fit.response[kept, kept] * weights, axis=1),
            weights @ (axes * np.sqrt(np.maximum(variances, 0))),
        )

    def doubt(self, point: Point) -> None:
        """The data set has already warned about the members of the basis."""

    def _values(self, points: list[Point]) -> Array:
        return self._family(points) * self._weights

    def _expanded(self, points: list[Point]) -> tuple[Array, list[Point]]:
        """Return each member's weights on the basis, and the members that it does not hold."""
        pooled = {tuple(point.items()) for point in self._pool}
        all_weights, missed = [], []
        for start in range(0, len(points), _BLOCK):
            block = points[start : start + _BLOCK]
            values = self._values(block)
            weights, sizes = values @ self._dual, _lengths(values)
            is_far = _lengths(values - weights @ self._basis) > self._misfit * sizes
            is_noisy = _lengths(weights * _lengths(self._basis)) > _MOST_GAIN * sizes
            missed += [block[i] for i in np.flatnonzero(is_far | is_noisy)]
            all_weights.append(weights)
        return np.vstack(all_weights), [p for p in missed if tuple(p.items()) not in pooled]

    def _rebuild(self) -> None:
        """Choose a basis from the pool and fit it, with one more member as a witness."""
        values = self._values(self._pool)
        for misfit in [misfit for misfit in _MISFITS if misfit <= self._misfit]:
            chosen, witness = _skeleton(values, misfit)
            self._misfit, self._basis = misfit, values[chosen]
            sizes = _lengths(self._basis)
            self._dual = np.linalg.pinv(self._basis / sizes[:, None]) / sizes
            members = [self._shape.with_parameters(**self._pool[i]) for i in chosen + witness]
            self._fit = self._data.fit(members)
            if not witness:
                return
            difference = np.append(values[witness[0]] @ self._dual, -1)
            covariance = self._fit.covariance
            shift = np.sqrt(abs(difference @ covariance @ difference) / covariance[-1, -1])
            if shift < _WITNESS_SIGMA:
                return
        warn(
            f"The points of {self._shape.name} share their work, which moves f_NL by {shift:.2f} "
            f"sigma at {members[-1].label}. Lower rtol, or fit that point alone with constrain.",
            AccuracyWarning,
        )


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


def _weighted_triangles(lmax: int) -> tuple[Array, Array]:
    """Return triangles (3, n), and weights whose squares imitate the CMB's dk1 dk2 dk3 / K."""
    scale, ratio, opening = np.random.default_rng(0).random((3, _TRIANGLES))
    k_min, k_max = 1 / _DISTANCE, 1.5 * max(lmax, 20) / _DISTANCE
    k2 = k_min + (k_max - k_min) * scale**2
    k1 = k2 * (k_min / k2) ** (ratio**2)
    k3 = k2 + k1 * opening
    measure = scale * (ratio * k1 * np.log(k2 / k_min)) * k1 / (k1 + k2 + k3)
    return np.array([k1, k2, k3]), np.sqrt(measure)
