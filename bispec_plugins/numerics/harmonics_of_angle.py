"""The harmonics of the angle in a triangle of multipoles.

R_m(l3; l1, l2) = (l3 l1 l2; 0 m -m) / (l3 l1 l2; 0 0 0)

For large multipoles it is cos(m phi), with phi the angle between l1 and l2. It is zero for m above
either of those.
"""

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.numerics.jit import kernel
from bispec_plugins.numerics.triples import central_binomial

_LANES = 16
"""Triples that recur side by side, so that no step waits for the one before it."""


def angle_harmonics(l3: IntArray, l1: IntArray, l2: IntArray, order: int) -> Array:
    """Return R_m for m = 0 to `order`, at allowed triples: shape (triples, order + 1)."""
    ratios = np.empty((len(l3), order + 1))
    fill_harmonics(ladder(max(l1.max(), l2.max()), order), np.column_stack([l3, l1, l2]), ratios)
    return ratios


def bessel_couplings(ell: int, order: int) -> Array:
    """Return c[m, d, L], with which J_l^Lm = sum_d c j_(l + d - order), for m and L up to `order`.

    c = (-1)^m i^(l' - l - L) (2l' + 1) (l' l L; 0 0 0) (l' l L; 0 -m m), with l' = l + d - order.
    """
    shifted, degree = np.meshgrid(
        ell + np.arange(-order, order + 1), np.arange(order + 1), indexing="ij"
    )
    allowed = (np.abs(ell - degree) <= shifted) & (shifted <= ell + degree)
    allowed &= (shifted + ell + degree) % 2 == 0
    shifted, degree = shifted[allowed], degree[allowed]
    half = (shifted + ell + degree) // 2
    gaps = np.array([half - shifted, half - ell, half - degree])
    three_j_squared = central_binomial(gaps).prod(axis=0) / (2 * half + 1) / central_binomial(half)
    sign = (-1.0) ** ((shifted - ell - degree) // 2 + np.arange(order + 1)[:, None])
    ratios = angle_harmonics(shifted, np.full_like(degree, ell), degree, order)
    couplings = np.zeros((order + 1, *allowed.shape))
    couplings[:, allowed] = sign * (2 * shifted + 1) * three_j_squared * ratios.T
    return couplings


def ladder(lmax: int, order: int) -> Array:
    """Return sqrt(l(l+1) - m(m+1)) and its inverse, or zeros for m >= l: shape (2, l, m)."""
    ell, m = np.arange(lmax + 1.0)[:, None], np.arange(order + 1.0)
    steps = np.sqrt(np.maximum(ell * (ell + 1) - m * (m + 1), 0))
    return np.array([steps, np.divide(1, steps, out=np.zeros_like(steps), where=steps > 0)])


@kernel
def fill_harmonics(steps: Array, triples: IntArray, out: Array) -> None:
    """Fill out[i, m] = R_m of the rows (l3, l1, l2). They are an eigenvector of (L1 + L2)^2."""
    for start in range(0, len(out), _LANES):
        stop = min(start + _LANES, len(out))
        for m in range(out.shape[1] - 1):
            for i in range(start, stop):
                l3, l1, l2 = triples[i, 0], triples[i, 1], triples[i, 2]
                diagonal = float(l3 * (l3 + 1) - l1 * (l1 + 1) - l2 * (l2 + 1) + 2 * m * m)
                inverse = steps[1, l1, m] * steps[1, l2, m]
                if m == 0:
                    out[i, 0], out[i, 1] = 1.0, diagonal / 2 * inverse
                    continue
                below, now = steps[0, l1, m - 1] * steps[0, l2, m - 1], out[i, m]
                ratio = (diagonal * now - below * out[i, m - 1]) * inverse
                # Past its turning point R_m falls, to 1e-8, and then rounding errors would rise.
                if (
                    abs(now) < min(1e-6, abs(ratio))
                    and abs(diagonal) > below + steps[0, l1, m] * steps[0, l2, m]
                ):
                    ratio = 0.0
                out[i, m + 1] = ratio
