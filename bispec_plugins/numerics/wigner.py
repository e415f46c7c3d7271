"""The geometric integral I^G = int x^2 dx j_l1(a x) j_l2(b x) j_l3(c x), in closed form.

For even l1 + l2 + l3, inside the triangle of a, b and c,

I^G = (-1)^((l1+l2+l3)/2) pi / (4abc)
      sum_m [(l1 l2 l3; 0 m -m) / (l1 l2 l3; 0 0 0)] d^l2_m0(t2) d^l3_m0(t3)

with cos t2 = (c^2 - a^2 - b^2) / (2ab) and cos t3 = (b^2 - a^2 - c^2) / (2ac).
"""

import functools

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.numerics.jit import kernel

_LANES = 64


@functools.lru_cache(maxsize=64)
def three_j_ratios(l1: int, l2: int, l3: int) -> Array:
    """Return (l1 l2 l3; 0 m -m) / (l1 l2 l3; 0 0 0) for m = 0 to min(l2, l3).

    The symbols are an eigenvector of (L2 + L3)^2, which stays accurate where recurrences do not.
    """
    top = min(l2, l3)
    m = np.arange(-top, top + 1.0)
    diagonal = l2 * (l2 + 1) + l3 * (l3 + 1) - 2 * m**2
    raised = m[:-1] * m[1:]
    beside = np.sqrt((l2 * (l2 + 1) - raised) * (l3 * (l3 + 1) - raised))
    index = l1 - abs(l2 - l3)
    vector = scipy.linalg.eigh_tridiagonal(
        diagonal, beside, select="i", select_range=(index, index)
    )[1]
    return np.asarray(vector[top:, 0] / vector[top, 0])


def geometric_integral(
    triple: tuple[int, int, int], a: ArrayLike, b: ArrayLike, c: ArrayLike
) -> Array:
    """Return I^G. Arrays broadcast.

    It is zero outside the triangle. On an edge it is the limit from inside, twice the integral's
    own value there. At a corner, where a side vanishes, so does its Bessel function, and I^G.
    """
    l1, l2, l3 = map(int, triple)
    if (l1 + l2 + l3) % 2 or not abs(l1 - l2) <= l3 <= l1 + l2:
        raise InputError(f"{(l1, l2, l3)} must obey the triangle rule and have an even sum.")
    sides = np.array(np.broadcast_arrays(a, b, c), dtype=float)
    perimeter = sides.sum(axis=0)
    inside = (sides.min(axis=0) > 0) & (2 * sides.max(axis=0) <= perimeter * (1 + 1e-14))
    # With the largest multipole as the axis, the sum over m is shortest.
    order = np.argsort([l1, l2, l3], kind="stable")[::-1]
    l1, l2, l3 = (int(triple[i]) for i in order)
    a, b, c = sides[order][:, inside]
    heron = (a + b + c) * (b + c - a) * (a + c - b) * (a + b - c)
    height = np.maximum(np.sqrt(np.maximum(heron, 0)), 2e-10 * a * np.maximum(b, c))
    cot2, cot3 = ((c - a) * (c + a) - b * b) / height, ((b - a) * (b + a) - c * c) / height
    total = np.empty(len(a))
    _sum_over_m(l2, l3, three_j_ratios(l1, l2, l3), cot2, cot3, total)
    values = np.zeros(perimeter.shape)
    values[inside] = (-1) ** ((l1 + l2 + l3) // 2) * np.pi / 4 * total / (a * b * c)
    return values[()]


@kernel
def _sum_over_m(l2: int, l3: int, ratios: Array, cot2: Array, cot3: Array, out: Array) -> None:
    """Fill `out` with the sum over m, for l2 >= l3.

    Each d_m0 recurs down from m = l, the stable direction, from an arbitrary start, and is
    normalised at the end by sum_m d^2 = 1.
    """
    work = np.empty((7, _LANES))
    d2, above2, norm2, total = work[0], work[1], work[2], work[6]
    d3, above3, norm3 = work[3], work[4], work[5]
    for start in range(0, len(out), _LANES):
        lanes = min(_LANES, len(out) - start)
        x2, x3 = cot2[start : start + lanes], cot3[start : start + lanes]
        for i in range(lanes):
            d2[i], d3[i] = 1 - 2 * (l2 & 1), 1 - 2 * (l3 & 1)
            above2[i] = above3[i] = norm2[i] = norm3[i] = total[i] = 0.0
        for m in range(l2, 0, -1):
            step = 1 / np.sqrt((l2 + m) * (l2 - m + 1.0))
            along, back = -2 * m * step, np.sqrt((l2 - m) * (l2 + m + 1.0)) * step
            if m <= l3:
                step = 1 / np.sqrt((l3 + m) * (l3 - m + 1.0))
                along3, back3 = -2 * m * step, np.sqrt((l3 - m) * (l3 + m + 1.0)) * step
                ratio = 2 * ratios[m]
                for i in range(lanes):
                    total[i] += ratio * d2[i] * d3[i]
                    norm3[i] += 2 * d3[i] * d3[i]
                    d3[i], above3[i] = along3 * x3[i] * d3[i] - back3 * above3[i], d3[i]
            for i in range(lanes):
                norm2[i] += 2 * d2[i] * d2[i]
                d2[i], above2[i] = along * x2[i] * d2[i] - back * above2[i], d2[i]
            if m % 8 == 0:  # eight steps grow by 1e100 at most
                for i in range(lanes):
                    s2 = 1 / np.sqrt(norm2[i] + d2[i] * d2[i])
                    s3 = 1 / np.sqrt(norm3[i] + d3[i] * d3[i])
                    d2[i], above2[i], norm2[i] = d2[i] * s2, above2[i] * s2, norm2[i] * s2 * s2
                    d3[i], above3[i], norm3[i] = d3[i] * s3, above3[i] * s3, norm3[i] * s3 * s3
                    total[i] *= s2 * s3
        for i in range(lanes):
            size = np.sqrt(norm2[i] + d2[i] * d2[i]) * np.sqrt(norm3[i] + d3[i] * d3[i])
            out[start + i] = (total[i] + d2[i] * d3[i]) / size
