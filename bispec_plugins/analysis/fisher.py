"""F_ij = (1/6) sum_(l1 l2 l3) h^2 b_i C^-1 C^-1 C^-1 b_j on the full sky.

With l1 <= l2 <= l3, the sums over l2 and l3 take every triple. What is left is smooth in l1, and
is summed through a spline.
"""

from collections.abc import Sequence

import numpy as np

from bispec_plugins.analysis.modes import Modes
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.contracts import TaskRunner
from bispec_plugins.errors import InputError
from bispec_plugins.numerics.jit import kernel
from bispec_plugins.numerics.splines import SplineBasis
from bispec_plugins.triples import central_binomial

_BLOCK = 64


def fisher_by_lmax(bispectra: Sequence[Modes], whitening: Array, runner: TaskRunner) -> Array:
    """Return F for each lmax from 0: shape (len(whitening), n, n)."""
    lmax, count = len(whitening) - 1, whitening.shape[1]
    functions = [whitening @ modes.functions[: lmax + 1] for modes in bispectra]
    starts = [
        np.argmax(f.any(axis=1), axis=1) for f in functions
    ]  # splines are zero off their span
    stops = [f.shape[2] - np.argmax(f[..., ::-1].any(axis=1), axis=1) for f in functions]
    binomials = central_binomial(np.arange(3 * lmax // 2 + 2))
    nodes, weights = _smallest_multipole_rule(
        int(whitening.any(axis=(1, 2)).argmax()), lmax, bispectra
    )

    def row(l1: int) -> Array:
        out = np.zeros((len(bispectra), len(bispectra), lmax + 1))
        matrices = [np.tensordot(f[l1], modes.core, 1) for f, modes in zip(functions, bispectra)]
        for low in (
            first + parity for first in range(l1, lmax + 1, 2 * _BLOCK) for parity in (0, 1)
        ):
            high = min(low + 2 * _BLOCK - 2, lmax)
            second, third = (
                slice(low, high + 1, 2),
                slice(low + l1 % 2, min(high + l1, lmax) + 1, 2),
            )
            size2, size3 = (len(range(*part.indices(lmax + 1))) for part in (second, third))
            if not size2 * size3:
                continue
            values = np.empty((len(bispectra), count**2 * size2, count * size3))
            for f, matrix, start, stop, block in zip(functions, matrices, starts, stops, values):
                used2, used3 = (
                    slice(start[part].min(), stop[part].max()) for part in (second, third)
                )
                left = f[second, :, used2].reshape(size2 * count, -1) @ matrix[:, used2, used3]
                right = f[third, :, used3].transpose(1, 0, 2).reshape(count * size3, -1)
                np.matmul(left.reshape(len(block), -1), right.T, out=block)
            _accumulate(
                values.reshape(len(values), count, size2, count**2, size3), l1, low, binomials, out
            )
        return out

    def batch(indices: IntArray) -> Array:
        return np.asarray(sum(weights[i] * row(int(nodes[i])) for i in indices))

    batches = [np.arange(first, len(nodes), 16) for first in range(min(16, len(nodes)))]
    lower = np.moveaxis(
        np.sum(runner.map("Fisher matrix", batch, batches), axis=0).cumsum(axis=2), 2, 0
    )
    return np.asarray(lower + np.triu(lower.transpose(0, 2, 1), 1))


@kernel
def _accumulate(values: Array, l1: int, low: int, binomials: Array, out: Array) -> None:
    """Add h^2 b_s b_t, over the number of equal orders, to out[s, t, l3] for t <= s.

    values[s, :, i, :, j] belongs to l2 = low + 2 i and l3 = low + l1 % 2 + 2 j.
    """
    shapes, outer, rows, inner, columns = values.shape
    first = low + l1 % 2
    weight, sums = np.empty(columns), np.zeros((shapes, shapes, columns))
    for i in range(rows):
        l2 = low + 2 * i
        count = min(l1 // 2 + 1, columns - i)
        for j in range(count):
            l3 = first + 2 * (i + j)
            half = (l1 + l2 + l3) // 2
            three_j = binomials[half - l1] * binomials[half - l2] * binomials[half - l3]
            three_j /= (2 * half + 1) * binomials[half]
            orders = 6 if l1 == l3 else 2 if l1 == l2 or l2 == l3 else 1
            weight[j] = three_j * (2 * l1 + 1) * (2 * l2 + 1) * (2 * l3 + 1) / (4 * np.pi * orders)
        for s in range(shapes):
            for t in range(s + 1):
                total = sums[s, t, i:]
                for f in range(outer):
                    for g in range(inner):
                        x, y = values[s, f, i, g, i:], values[t, f, i, g, i:]
                        for j in range(count):
                            total[j] += weight[j] * x[j] * y[j]
    for s in range(shapes):
        for t in range(s + 1):
            for j in range(columns):
                out[s, t, first + 2 * j] += sums[s, t, j]


def smooth_nodes(
    lmin: int, lmax: int, bispectra: Sequence[Modes], per_efold: float, spacing: float
) -> IntArray:
    """Return multipoles from lmin to lmax, at most `spacing` times as far apart as any b's own."""
    ells = np.arange(lmin, lmax + 1)
    step = np.minimum(ells / per_efold, min(40, (lmax - lmin) / 30))
    for modes in bispectra:
        if modes.nodes is not None:
            step = np.minimum(
                step, spacing * np.interp(ells, modes.nodes[1:], np.diff(modes.nodes))
            )
    return np.union1d(
        ells[np.diff(np.floor(np.cumsum(1 / np.maximum(step, 1))), prepend=-1) > 0], [lmax]
    )


def _smallest_multipole_rule(
    lmin: int, lmax: int, bispectra: Sequence[Modes]
) -> tuple[IntArray, Array]:
    """Return nodes and weights for a sum over l1."""
    ells, nodes = (
        np.arange(lmin, lmax + 1),
        smooth_nodes(lmin, lmax, bispectra, per_efold=12, spacing=0.7),
    )
    if len(nodes) == len(ells):
        return nodes, np.ones(len(nodes))
    spline = SplineBasis(np.log(nodes), degree=3)
    return nodes, (1 / ells) @ spline(np.log(ells)) @ spline.fit * nodes


def check_distinct(fisher: Array, names: Sequence[str]) -> None:
    """Refuse shapes whose amplitudes cannot be fitted together, and name them."""
    scale = np.sqrt(np.diag(fisher))
    values, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    if values[0] < 1e-5:  # the square of the accuracy of b
        share = np.linalg.norm(vectors[:, values < 1e-5], axis=1)
        involved = ", ".join(name for name, part in zip(names, share) if part > 0.01)
        raise InputError(
            f"The shapes {involved} are degenerate: one is a combination of the others, as far "
            "as the CMB can tell, so they have no joint fit. Leave one of them out."
        )


def check_visible(fisher: Array, names: Sequence[str]) -> None:
    """Refuse a shape whose bispectrum is zero."""
    for name, information in zip(names, np.diag(fisher)):
        if not information > 0:
            raise InputError(f"The bispectrum of {name} is zero over these multipoles.")
