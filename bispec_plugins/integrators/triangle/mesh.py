"""The adaptive mesh: cells of the triangle, their Gauss rule, and its error.

The six orderings of the sides cut the triangle into six patches. With k1 <= k2 <= k3, a patch is
a rectangle in x = ln(k1/k2) and y = arccos((k3 - k2)/k1). The logarithm opens up the squeezed
corner, and the angle makes the oscillations even up to the edge.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array, BoolArray

ORDER = 8
ORDERINGS = np.array(list(itertools.permutations(range(3))))
"""ORDERINGS[patch, leg] says whether that leg has the smallest, middle or largest side."""
PATCH, COPIES, DEPTH, LOW, HIGH = 0, 1, 2, slice(3, 5), slice(5, 7)
"""The columns of an array of cells. LOW and HIGH hold the corners (x, y)."""

_PAIRING = 10.0
"""Points are paired where the wave turns by more than this in half a cell."""
_RESIDUE = 0.1
"""The share of the wave that pairs are taken to leave."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
_MODES = np.polynomial.legendre.legvander(_NODES, ORDER - 1) * np.sqrt(2 * np.arange(ORDER) + 1)
_DEGREE = np.maximum.outer(np.arange(ORDER), np.arange(ORDER))


def initial_cells(legs: Sequence[tuple[int, int]], smallest_ratio: float, side: int) -> Array:
    """Return side x side/2 cells a patch, and only one of the patches that symmetry equates."""
    views = [tuple(sorted(zip(ordering.tolist(), legs))) for ordering in ORDERINGS]
    copies = Counter(views)
    # Cells shrink towards equal sides, where the phase varies fastest.
    x = np.log(smallest_ratio) * np.linspace(1, 0, side + 1) ** 2
    y = np.linspace(0, np.pi / 2, (side + 1) // 2 + 1)
    return np.array(
        [
            (views.index(view), count, 0, x0, y0, x1, y1)
            for view, count in copies.items()
            for x0, x1 in itertools.pairwise(x)
            for y0, y1 in itertools.pairwise(y)
        ]
    )


def split(cells: Array, random: np.random.Generator) -> Array:
    """Return four children a cell.

    The cuts are off centre at random. Equal cells would alias an unresolved oscillation in step
    and add up its errors; unequal ones make those errors independent, so that they cancel.
    """
    cut = cells[:, LOW] + (cells[:, HIGH] - cells[:, LOW]) * random.uniform(
        0.4, 0.6, (len(cells), 2)
    )
    children = np.repeat(cells[:, None], 4, axis=1)
    upper = np.array(list(itertools.product((False, True), repeat=2)))
    children[..., LOW] = np.where(upper, cut[:, None], children[..., LOW])
    children[..., HIGH] = np.where(upper, children[..., HIGH], cut[:, None])
    children[..., DEPTH] += 1
    return children.reshape(-1, cells.shape[1])


def sides_at(patch: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the sides (3, ...) with a + b + c = 2, and d(alpha) d(beta) / (dx dy)."""
    ratio, y, patch = np.broadcast_arrays(np.exp(x), y, patch)
    ordered = np.array([ratio, np.ones_like(ratio), 1 + ratio * np.cos(y)])
    ordered *= 2 / ordered.sum(axis=0)
    choice = np.moveaxis(ORDERINGS[patch.astype(int)], -1, 0)
    return np.take_along_axis(ordered, choice, axis=0), ordered[1] ** 3 * ratio**2 * np.sin(y)


@dataclass(frozen=True, eq=False)
class Rule:
    """ORDER^2 Gauss points on each of some cells.

    Where a cell holds more turns of the main wave than its points can follow, each point is
    replaced by two, half a period apart. Their mean is the smooth part, without the wave.
    """

    sides: Array
    """Shape (3, n): one point for each Gauss point, and then the partners of those in pairs."""
    weights: Array
    slopes: Array
    paired: BoolArray

    @classmethod
    def of(cls, cells: Array, triple: tuple[int, int, int]) -> "Rule":
        half = (cells[:, HIGH] - cells[:, LOW]).T[..., None, None] / 2
        xy = cells[:, LOW].T[..., None, None] + half * (
            1 + np.array(np.meshgrid(_NODES, _NODES, indexing="ij"))[:, None]
        )
        patch = cells[:, PATCH, None, None]
        sides, jacobian = sides_at(patch, *xy)
        weights = (
            jacobian
            * cells[:, COPIES, None, None]
            * half.prod(axis=0)
            * np.outer(_WEIGHTS, _WEIGHTS)
        )
        slopes = _wave_slopes(sides, triple)
        squares = np.sum(slopes**2, axis=0)
        paired = np.min(squares, axis=(1, 2)) > _PAIRING**2
        shift = (half * np.pi / 2 * slopes)[:, paired] / squares[paired]
        sides[:, paired], partners = (
            sides_at(patch[paired], *xy[:, paired] + s)[0] for s in (shift, -shift)
        )
        return cls(
            np.hstack([sides.reshape(3, -1), partners.reshape(3, -1)]), weights, slopes, paired
        )

    def sums(self, values: Array) -> Array:
        """Return each cell's standard error and its sums, from columns of values at `sides`."""
        first, partners = np.split(values, [self.weights.size])
        first = first.reshape(*self.weights.shape, -1).copy()
        partners = partners.reshape(-1, *first.shape[1:])
        wave = np.abs(first[..., 0])
        wave[self.paired] = _RESIDUE * (wave[self.paired] + np.abs(partners[..., 0])) / 2
        first[self.paired] = (first[self.paired] + partners) / 2
        terms = self.weights[..., None] * first
        errors = np.maximum(_roughness(terms[..., 0]), _aliasing(self.weights * wave, self.slopes))
        return np.column_stack([errors, terms.sum(axis=(1, 2))])


def _roughness(terms: Array) -> Array:
    """On an unresolved integrand, each Legendre coefficient is as random as the sum itself. On a
    resolved one they fall with degree, and the rule's error lies further down that slope."""
    power = (_MODES.T @ terms @ _MODES) ** 2
    noise = power[:, _DEGREE >= ORDER - 2].mean(axis=1)
    lower = power[:, (_DEGREE >= ORDER - 4) & (_DEGREE < ORDER - 2)].mean(axis=1)
    return np.asarray(np.sqrt(noise) * np.minimum(1, 2 * noise / np.maximum(lower, 1e-300)))


def _wave_slopes(sides: Array, triple: tuple[int, int, int]) -> Array:
    """Return how far the main wave turns in half a cell: shape (2, cells, ORDER, ORDER).

    I^T and I^G each go as cos(Phi), so their product has a wave e^(2i Phi) as large as its mean.
    Phi is stationary at the x where the triangle x (a, b, c), tilted, projects onto the triangle
    of multipoles. With z_i the signed depths of its sides, d(Phi) = sum z_i d(ln side_i).
    """
    steps = np.gradient(np.log(sides), _NODES, _NODES, axis=(2, 3))
    return np.asarray(2 * np.sum(_projection_depths(sides, triple) * np.array(steps), axis=1))


def _aliasing(terms: Array, slopes: Array) -> Array:
    """An aliased wave can look smooth, so this error comes from geometry, not from the samples."""
    weights = np.abs(terms) + 1e-300
    kappa = (np.sum(weights * (slopes**2) ** 2, axis=(2, 3)) / weights.sum(axis=(1, 2))) ** 0.25
    unresolved = np.minimum(1, kappa.max(axis=0) / (1.5 * ORDER)) ** 10
    coherence = np.maximum(np.sum(_WEIGHTS**2) / 4, 1 / (1 + kappa**2 / 3)).prod(axis=0)
    return np.asarray(weights.sum(axis=(1, 2)) * unresolved * np.sqrt(coherence / 2))


def _projection_depths(sides: Array, triple: tuple[int, int, int]) -> Array:
    """Return z_i = +-sqrt((x side_i)^2 - (l_i + 1/2)^2), for the x at which they sum to zero."""

    def heron(u: Array, v: Array) -> Array:
        return np.asarray(u.sum(axis=0) * v.sum(axis=0) - 2 * (u * v).sum(axis=0))

    k2, l2 = sides**2, (np.reshape(triple, (3, 1, 1, 1)) + 0.5) ** 2
    square, cross = np.maximum(heron(k2, k2), 1e-14), heron(k2, l2)
    x2 = (cross + np.sqrt(np.maximum(cross**2 - square * heron(l2, l2), 0))) / square
    depths = np.sqrt(np.maximum(x2 * k2 - l2, 0))
    return np.asarray(np.where(depths == depths.max(axis=0), depths, -depths))
