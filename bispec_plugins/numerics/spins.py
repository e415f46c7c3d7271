"""3j symbols with small spins, for even and odd l1 + l2 + l3, and the triangle with helicities."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.numerics.jit import helper, kernel
from bispec_plugins.numerics.triples import closes, gaunt_size, half_binomials

Spins = tuple[int, int, int]
TERMS: tuple[Spins, ...] = ((0, 0, 0), (1, -1, 0), (2, -2, 0), (1, 1, -2))
"""Any three spins up to 2 that add up to zero are one of these, turned or with all signs
changed."""
TURNS = ((0, 1, 2), (1, 2, 0), (2, 0, 1))


def spin_symbols(triples: IntArray) -> Array:
    """Return (l_a l_b l_c; s) over the signed size of (l1 l2 l3; 0 0 0) that `gaunt_size` has.

    The shape is (turns, triples, terms), and every triple must close.
    """
    out = np.zeros((3, len(triples), len(TERMS)))
    _fill_symbols(
        np.ascontiguousarray(triples, np.int64), half_binomials(int(triples.max(initial=0))), out
    )
    return out


@kernel
def _fill_symbols(triples: IntArray, binomials: Array, out: Array) -> None:
    for i in range(len(triples)):
        total = triples[i, 0] + triples[i, 1] + triples[i, 2]
        is_odd, first = total % 2, 0.0
        if is_odd:  # sqrt(L_a L_b) (l_a l_b l_c; 1 -1 0) is then the same for every turn
            first = (total + 1.0) ** 2 * binomials[total] / (total * binomials[total - 1])
            for leg in range(3):
                gap = total - 2 * triples[i, leg]
                first *= gap * binomials[gap - 1] / binomials[gap]
            first = -math.sqrt(first) / 2
        for turn in range(3):
            a, b, c = _eigenvalues(triples, i, turn)
            if a * b > 0:
                out[turn, i, 1] = (first if is_odd else (c - a - b) / 2) / math.sqrt(a * b)
            out[turn, i, 0] = 1 - is_odd
        for turn in range(3):
            a, b, c = _eigenvalues(triples, i, turn)
            if min(a, b) > 2:
                two = (c - a - b + 2) * out[turn, i, 1] - math.sqrt(a * b) * out[turn, i, 0]
                out[turn, i, 2] = two / math.sqrt((a - 2) * (b - 2))
            if c > 2:
                after, before = (
                    out[(turn + 1) % 3, i, 1],
                    (1 - 2 * is_odd) * out[(turn + 2) % 3, i, 1],
                )
                out[turn, i, 3] = -(math.sqrt(a) * after + math.sqrt(b) * before) / math.sqrt(c - 2)


@helper
def _eigenvalues(triples: IntArray, i: int, turn: int) -> tuple[float, float, float]:
    a, b, c = triples[i, turn], triples[i, (turn + 1) % 3], triples[i, (turn + 2) % 3]
    return a * (a + 1.0), b * (b + 1.0), c * (c + 1.0)


def three_j(triples: IntArray, spins: Sequence[int]) -> Array:
    """Return (l1 l2 l3; s1 s2 s3) for triples (n, 3), and spins up to 2 that add up to zero."""
    values, used = np.zeros(len(triples)), closes(triples) & np.all(triples >= np.abs(spins), 1)
    own = triples[used]
    turn, term, sign = next(
        (turn, TERMS.index(turned), sign)
        for turn, (a, b, c) in enumerate(TURNS)
        for sign in (1, -1)
        if (turned := (sign * spins[a], sign * spins[b], sign * spins[c])) in TERMS
    )
    size = gaunt_size(own) / np.sqrt(np.prod(2 * own + 1.0, axis=1) / (4 * np.pi))
    values[used] = spin_symbols(own)[turn, :, term] * size * sign ** own.sum(axis=1)
    return values


@functools.lru_cache(maxsize=256)
def _three_j_row(l1: int, l2: int, l3: int, m1: int) -> tuple[int, Array]:
    """Return the first m2, and (l1 l2 l3; m1 m2 m3) from it: an eigenvector of (L2 + L3)^2."""
    m2 = np.arange(max(-l2, -l3 - m1), min(l2, l3 - m1) + 1)
    m3, L2, L3 = -m1 - m2, l2 * (l2 + 1.0), l3 * (l3 + 1.0)
    beside = np.sqrt((L2 - m2[:-1] * m2[1:]) * (L3 - m3[:-1] * m3[1:]))
    index = l1 - max(abs(l2 - l3), abs(m1))
    row = scipy.linalg.eigh_tridiagonal(
        L2 + L3 + 2 * m2 * m3, beside, select="i", select_range=(index, index)
    )[1][:, 0]
    small = np.flatnonzero((abs(m2) <= 2) & (abs(m3) <= 2))
    known = [three_j(np.array([(l1, l2, l3)]), (m1, m2[i], m3[i]))[0] for i in small]
    return int(m2[0]), row * np.sign(row[small] @ known) / math.sqrt(2 * l1 + 1)


def helicity_sum(triple: Sequence[int], helicities: Sequence[int], sides: Array) -> Array:
    """Return (-1)^t sum_m (l; m) prod d^l_(m, helicity)(theta) for triangles with sides (3, n).

    The wave vectors lie in the plane at theta_1 = 0, theta_2 > 0 and theta_3 < 0, and t counts the
    legs that have a helicity.
    """
    (l1, l2, l3), (a, b, c) = map(int, triple), sides
    heron = (a + b + c) * (b + c - a) * (a + c - b) * (a + b - c)
    height = np.maximum(np.sqrt(np.maximum(heron, 0)), 2e-10 * a * np.maximum(b, c))
    theta = np.arctan2([height, -height], [(c - a) * (c + a) - b * b, (b - a) * (b + a) - c * c])
    first, row = _three_j_row(l1, l2, l3, helicities[0])
    m2 = first + np.arange(len(row))
    second = _wigner_columns(l2, helicities[1], theta[0])[:, l2 + 1 + m2]
    third = _wigner_columns(l3, helicities[2], theta[1])[:, l3 + 1 - helicities[0] - m2]
    return np.asarray((-1) ** np.count_nonzero(helicities) * (second * third) @ row)


def _wigner_columns(ell: int, helicity: int, theta: Array) -> Array:
    """Return d^l_(m, helicity) for m from -l - 1 to l + 1: shape (len(theta), 2 l + 3)."""
    out, m = np.zeros((len(theta), 2 * ell + 3)), np.arange(-ell - 1.0, ell + 2)
    _fill_columns(helicity, np.sqrt(np.maximum(ell * (ell + 1) - m * (m + 1), 0)), theta, out)
    return out


@kernel
def _fill_columns(helicity: int, up: Array, theta: Array, out: Array) -> None:
    """d_m0 recurs down from m = l, the stable way. The rotated ladder operator gives the rest."""
    middle, old = len(up) // 2, np.empty(len(up))
    ell, sign, inverse = middle - 1, 1 if helicity > 0 else -1, 1 / np.maximum(up, 1e-9)
    for i in range(len(theta)):
        d, cos, sin = out[i], math.cos(theta[i]), math.sin(theta[i])
        d[-2], cot = (-1.0 if sin > 0 else 1.0) ** ell, cos / sin
        for j in range(middle + ell, middle, -1):
            d[j - 1] = (-2 * (j - middle) * cot * d[j] - up[j] * d[j + 1]) * inverse[j - 1]
            if abs(d[j - 1]) > 1e100:
                d[j - 1 :] *= 1e-100
        for m in range(1, ell + 1):
            d[middle - m] = (1 - 2 * (m % 2)) * d[middle + m]
        d /= math.sqrt(np.sum(d * d))
        for step in range(abs(helicity)):
            old[:] = d
            for j in range(1, len(up) - 1):
                raised, lowered = up[j - 1] * old[j - 1], up[j] * old[j + 1]
                along = ((cos + sign) * raised + (cos - sign) * lowered) / 2
                d[j] = (along - sin * (j - middle) * old[j]) * inverse[middle + step]


@kernel
def add_terms(
    coefficients: Array,
    strides: IntArray,
    first: IntArray,
    band: Array,
    points: IntArray,
    symbols: Array,
    out: Array,
) -> None:
    """Add sum_term symbols[i, term] F_term(points[i]) to out[i, mix].

    The F are tensor splines of degree 7, with coefficients[(a, b, c) . strides, term * mixes +
    mix]. Consecutive points that share l1, or l1 and l2, share the sums over those.
    """
    size, width, mixes = first[-1] + 8, coefficients.shape[1], out.shape[1]
    plane, plane_of = np.empty((size * size, width), np.float32), np.full(size * size, -1)
    line, line_of = np.empty((size, width), np.float32), np.full(size, -1)
    values = np.empty(width, np.float32)
    for i in range(len(points)):
        l1, l2, l3 = points[i, 0], points[i, 1], points[i, 2]
        values[:] = 0
        for c in range(first[l3], first[l3] + 8):
            if line_of[c] != l1 * len(first) + l2:
                line_of[c], line[c] = l1 * len(first) + l2, 0
                for b in range(first[l2], first[l2] + 8):
                    cell = b * size + c
                    if plane_of[cell] != l1:
                        plane_of[cell], plane[cell] = l1, 0
                        for a in range(8):
                            row = (first[l1] + a) * strides[0] + b * strides[1] + c * strides[2]
                            _add_scaled(coefficients, row, band[l1, a], plane[cell])
                    _add_scaled(plane, cell, band[l2, b - first[l2]], line[c])
            _add_scaled(line, c, band[l3, c - first[l3]], values)
        for term in range(symbols.shape[1]):
            for mix in range(mixes):
                out[i, mix] += symbols[i, term] * values[np.uint64(term * mixes + mix)]


@helper
def _add_scaled(rows: Array, row: int, weight: float, out: Array) -> None:
    at, factor = np.uint64(row), np.float32(weight)
    for n in range(len(out)):
        out[n] += factor * rows[at, n]
