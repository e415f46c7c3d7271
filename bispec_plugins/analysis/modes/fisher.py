"""F_ij = (1/6) sum_(l1 l2 l3) h^2 b_i C^-1 C^-1 C^-1 b_j on the full sky.

With l1 <= l2 <= l3, the sum over l3 takes every triple. So does that over l2, until l1 is large
enough to make it smooth, when it becomes a trapezoid rule. What is left is smooth in l1, and is
summed through a spline, in pieces between the multipoles at which the weights step.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bispec_plugins.analysis.modes.bispectra import AnyModes, Tabulated
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.errors import InputError
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.numerics.jit import kernel
from bispec_plugins.numerics.splines import SplineBasis
from bispec_plugins.numerics.triples import half_binomials

_BLOCK = 32
"""Values of l2 in one matrix product."""
_LONGEST_STRIDE = 7
_TASKS = 16


class FisherRows:
    """The terms of F that have a given smallest multipole, and an even or an odd sum."""

    def __init__(
        self, bispectra: Sequence[Tabulated], whitening: Array, is_odd: bool = False
    ) -> None:
        self._is_odd = is_odd
        self.whitening, self.lmax = whitening, len(whitening) - 1
        self._tabulators = [b.rows(whitening) for b in bispectra]
        self._binomials = half_binomials(self.lmax)
        self._nodes = [b.nodes for b in bispectra if b.nodes is not None]
        self._longest = 1 if _is_rough(whitening) else _LONGEST_STRIDE

    def __call__(self, l1: int) -> Array:
        """Return the sum over l2 >= l1 as out[s, t, l3], for each pair of shapes with t <= s."""
        shapes, count = len(self._tabulators), self.whitening.shape[1]
        out = np.zeros((shapes, shapes, self.lmax + 1))
        tables = [tabulator(l1) for tabulator in self._tabulators]
        stride, offset = self._stride(l1), (l1 + self._is_odd) % 2
        for second, third in _blocks(l1, self.lmax, stride, offset):
            size2, size3 = (len(range(self.lmax + 1)[part]) for part in (second, third))
            values = np.empty((shapes, count, size2, count**2, size3))
            for fill, block in zip(tables, values):
                fill(second, third, block)
            _accumulate(values, l1, second.start, stride, offset, self._binomials, out)
        return stride * out

    def _stride(self, l1: int) -> int:
        """Return the step in l2: far below l1 and any b's own steps, and odd to mix parities."""
        gaps = [np.diff(nodes)[nodes[1:] > l1].min(initial=self.lmax) for nodes in self._nodes]
        most = min(self._longest, l1 // 40, (self.lmax - l1) // 40, *(gap // 2 for gap in gaps))
        return int(max(1, most - 1 + most % 2))

    def pieces(self, steps: Sequence[int], top: int) -> list[IntArray]:
        """Return the runs of l1 up to `top` that have weight, cut at `steps` and fields' limits."""
        used = np.asarray(self.whitening[: top + 1].any(axis=1))
        limits = 1 + np.flatnonzero(np.diff(used, axis=0).any(axis=1))
        runs = np.split(np.arange(top + 1), sorted({*limits, *steps}))
        return [ells for ells in runs if used[ells].any()]


def _is_rough(whitening: Array) -> bool:
    """Whether the weights above l = 120 jump, as binned noise does, more often than ranges end."""
    size = np.linalg.norm(whitening[120:], axis=(1, 2))
    return bool(np.count_nonzero(np.abs(np.diff(size, 2)) > 0.01 * size[1:-1]) > 12)


def fisher_by_lmax(
    bispectra: Sequence[AnyModes], whitening: Array, runner: TaskRunner, steps: Sequence[int] = ()
) -> Array:
    """Return F for each lmax from 0: shape (len(whitening), n, n).

    `steps` are the multipoles at which the noise jumps.
    """
    return np.asarray(fisher_by_parity(bispectra, whitening, runner, steps).sum(axis=0))


def fisher_by_parity(
    bispectra: Sequence[AnyModes], whitening: Array, runner: TaskRunner, steps: Sequence[int] = ()
) -> Array:
    """Return the parts of `fisher_by_lmax` from even and from odd l1 + l2 + l3."""
    parts = np.zeros((2, len(whitening), len(bispectra), len(bispectra)))
    parts[0] = _summed(bispectra, whitening, runner, steps, False)
    if odd := {i: b.odd for i, b in enumerate(bispectra) if b.odd}:
        parts[1][:, *np.ix_([*odd], [*odd])] = _summed(
            [*odd.values()], whitening, runner, steps, True
        )
    return parts


def _summed(
    bispectra: Sequence[Tabulated],
    whitening: Array,
    runner: TaskRunner,
    steps: Sequence[int],
    is_odd: bool,
) -> Array:
    row = FisherRows(bispectra, whitening, is_odd)
    pieces = row.pieces(steps, row.lmax)
    smooth = smooth_nodes(int(pieces[0][0]), row.lmax, bispectra, per_efold=12, spacing=0.7)
    nodes, weights = map(np.concatenate, zip(*(_sum_rule(ells, smooth) for ells in pieces)))

    def batch(indices: IntArray) -> Array:
        return np.asarray(sum(weights[i] * row(int(nodes[i])) for i in indices))

    batches = [np.arange(first, len(nodes), _TASKS) for first in range(min(_TASKS, len(nodes)))]
    by_l3 = np.sum(runner.map("Fisher matrix" + ", odd sums" * is_odd, batch, batches), axis=0)
    lower = np.moveaxis(by_l3.cumsum(axis=2), 2, 0)
    return np.asarray(lower + np.triu(lower.transpose(0, 2, 1), 1))


def _blocks(l1: int, lmax: int, stride: int, offset: int) -> Iterator[tuple[slice, slice]]:
    """Yield runs of l2 of one parity, each with every other l3 from l2 + offset that closes."""
    step = 2 * stride
    for first in range(l1, lmax + 1, step * _BLOCK):
        for low in (first, first + stride):
            high = min(low + step * (_BLOCK - 1), lmax)
            if low + offset <= lmax:
                yield slice(low, high + 1, step), slice(low + offset, min(high + l1, lmax) + 1, 2)


@kernel
def _accumulate(
    values: Array, l1: int, low: int, stride: int, offset: int, binomials: Array, out: Array
) -> None:
    """Add h^2 b_s b_t, over the number of equal orders, to out[s, t, l3] for t <= s.

    values[s, :, i, :, j] belongs to l2 = low + 2 stride i and l3 = low + offset + 2 j.
    """
    shapes, outer, rows, inner, columns = values.shape
    first = low + offset
    weight, sums = np.empty(columns), np.zeros((shapes, shapes, columns))
    for i in range(rows):
        start = stride * i
        l2 = low + 2 * start
        count = min((l1 - offset) // 2 + 1, columns - start)
        for j in range(count):
            l3 = first + 2 * (start + j)
            both = l2 + l3
            three_j = binomials[both - l1] * binomials[l1 + l3 - l2] * binomials[l1 + l2 - l3]
            three_j /= (both + l1 + 1) * binomials[both + l1]
            orders = 6 if l1 == l3 else 2 if l1 == l2 or l2 == l3 else 1
            weight[j] = three_j * (2 * l1 + 1) * (2 * l2 + 1) * (2 * l3 + 1) / (4 * np.pi * orders)
        for s in range(shapes):
            for t in range(s + 1):
                total = sums[s, t, start:]
                for f in range(outer):
                    for g in range(inner):
                        x, y = values[s, f, i, g, start:], values[t, f, i, g, start:]
                        for j in range(count):
                            total[j] += weight[j] * x[j] * y[j]
    for s in range(shapes):
        for t in range(s + 1):
            for j in range(columns):
                out[s, t, first + 2 * j] += sums[s, t, j]


def smooth_nodes(
    lmin: int, lmax: int, bispectra: Sequence[Tabulated], per_efold: float, spacing: float
) -> IntArray:
    """Return multipoles from lmin to lmax, at most `spacing` times as far apart as any b's own."""
    ells = np.arange(lmin, lmax + 1)
    step = np.minimum(ells / per_efold, min(40, (lmax - lmin) / 30))
    for modes in bispectra:
        if modes.nodes is not None:
            step = np.minimum(
                step, spacing * np.interp(ells, modes.nodes[1:], np.diff(modes.nodes))
            )
    nodes_so_far = np.floor(np.cumsum(1 / np.maximum(step, 1)))
    is_node = np.diff(nodes_so_far, prepend=-1) > 0
    return np.union1d(ells[is_node], [lmax])


def _sum_rule(ells: IntArray, smooth: IntArray) -> tuple[IntArray, Array]:
    """Return nodes and weights for a sum over a run of l1, from the nodes `smooth` and its ends."""
    nodes = np.union1d(np.intersect1d(ells, smooth), ells[[0, -1]])
    if len(nodes) < 4:  # too few for a cubic
        nodes = np.unique(np.linspace(ells[0], ells[-1], 4).round().astype(np.int64))
    if len(nodes) == len(ells):
        return nodes, np.ones(len(nodes))
    spline = SplineBasis(np.log(nodes), degree=3)
    return nodes, (1 / ells) @ spline(np.log(ells)) @ spline.fit * nodes


def degeneracy(fisher: Array, names: Sequence[str], what: str = "shapes") -> str | None:
    """Return a sentence that names the shapes whose amplitudes cannot be fitted together."""
    scale = np.maximum(np.sqrt(np.diag(fisher)), 1e-150)
    values, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    share = np.linalg.norm(vectors[:, values < 1e-5], axis=1)  # the square of the accuracy of b
    if involved := ", ".join(name for name, part in zip(names, share) if part > 0.01):
        return (
            f"The {what} {involved} are degenerate: one is a combination of the others, as far "
            "as the CMB can tell, so they have no joint fit. Leave one of them out."
        )
    return None


def check_distinct(fisher: Array, names: Sequence[str], what: str = "shapes") -> None:
    """Refuse shapes that have a `degeneracy`."""
    if problem := degeneracy(fisher, names, what):
        raise InputError(problem)


def check_visible(fisher: Array, names: Sequence[str]) -> None:
    """Refuse a shape whose bispectrum is zero."""
    for name, information in zip(names, np.diag(fisher)):
        if not information > 0:
            raise InputError(f"The bispectrum of {name} is zero over these multipoles.")


def squared_cosines(fisher: Array, count: int = 1) -> Array:
    """Return the share of each of `count` bispectra that the one `count` places later keeps."""
    exact, rebuilt = np.split(np.diag(fisher)[: 2 * count], 2)
    return np.asarray(np.diag(fisher, count)[:count] ** 2 / np.maximum(exact * rebuilt, 1e-300))
