"""Triples of multipoles: which are allowed, and the paper's lines and slices."""

import functools

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array, BoolArray, IntArray
from bispec_plugins.errors import InputError

LMAX_LIMIT = 6000


def check_lmax(lmax: object) -> int:
    """Return `lmax` as an integer from 2 to LMAX_LIMIT, or refuse it."""
    if not isinstance(lmax, int | float | np.number) or not 2 <= lmax <= LMAX_LIMIT or lmax % 1:  # type: ignore[operator]
        raise InputError(f"lmax must be an integer from 2 to {LMAX_LIMIT}, not {lmax!r}.")
    return int(lmax)


def as_multipoles(values: ArrayLike, lmax: int = LMAX_LIMIT) -> IntArray:
    """Return `values` as integers from 2 to `lmax`, or refuse them."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or (
        array.dtype.kind == "f" and np.any(array != np.round(array))
    ):
        raise InputError("Multipoles must be integers.")
    if array.size and not 2 <= array.min() <= array.max() <= lmax:
        bad = array.min() if array.min() < 2 else array.max()
        raise InputError(f"l = {bad:g} is outside the range here, which is 2 to lmax = {lmax}.")
    return array.astype(np.int64, copy=False)


def stack_multipoles(l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, lmax: int) -> IntArray:
    """Return checked multipoles, broadcast together, with shape (..., 3)."""
    return np.stack(
        np.broadcast_arrays(*(as_multipoles(ell, lmax) for ell in (l1, l2, l3))), axis=-1
    )


def as_triples(values: ArrayLike, lmax: int = LMAX_LIMIT) -> IntArray:
    """Return a list of (l1, l2, l3) as an array of shape (n, 3), or refuse it."""
    try:
        array = np.atleast_2d(values)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != 3 or not len(array):
        raise InputError("triples must be a list of one or more (l1, l2, l3).")
    return as_multipoles(array, lmax)


def closes(triples: IntArray) -> BoolArray:
    """Return whether each row of shape (..., 3) obeys the triangle rule."""
    l1, l2, l3 = np.moveaxis(triples, -1, 0)
    return np.asarray((l3 <= l1 + l2) & (np.abs(l1 - l2) <= l3))


def allowed(triples: IntArray) -> BoolArray:
    """Return whether each row obeys the triangle rule and has an even sum."""
    return np.asarray(
        closes(triples) & ((triples[..., 0] + triples[..., 1] + triples[..., 2]) & 1 == 0)
    )


def nearest_allowed(triples: IntArray) -> IntArray:
    """Return allowed triples (n, 3), made by lowering the largest multipole of each that is not."""
    largest = np.arange(3) == triples.argmax(axis=1)[:, None]
    total = triples.sum(axis=1)
    excess = np.maximum(2 * triples.max(axis=1) - total, total % 2)
    return np.asarray(triples - largest * excess[:, None])


def equal_l_triples(lmax: int, step: int = 2) -> IntArray:
    """Return (l, l, l) for l = 2 and every even multiple of `step` up to `lmax`."""
    ells = np.union1d([2], np.arange(0, check_lmax(lmax) + 1, np.lcm(_check_step(step), 2))[1:])
    return np.repeat(ells[:, None], 3, axis=1)


def slice_triples(
    total: int, step: int = 2, lmax: int = LMAX_LIMIT, *, odd_too: bool = False
) -> IntArray:
    """Return the allowed l1 <= l2 <= l3 with the sum `total`; l1 and l2 are multiples of `step`."""
    if (total % 2 and not odd_too) or not 6 <= total <= 3 * lmax:
        raise InputError(f"A slice needs an even l1+l2+l3 from 6 to {3 * lmax}, not {total}.")
    ells = np.arange(0, total // 2 + 1, _check_step(step))
    l1, l2 = (grid.ravel() for grid in np.meshgrid(ells, ells, indexing="ij"))
    triples = np.stack([l1, l2, total - l1 - l2], axis=1)
    keep = (l1 >= 2) & (l1 <= l2) & (l2 <= triples[:, 2]) & (triples[:, 2] <= lmax)
    triples = triples[keep & closes(triples)]
    if not len(triples):
        raise InputError(f"The slice at {total} has no triple with step {step}. Lower the step.")
    return triples


def lattice_triples(ells: IntArray, *, odd_too: bool = False) -> IntArray:
    """Return every allowed l1 <= l2 <= l3 among the increasing `ells`."""
    i, j = np.triu_indices(len(ells))
    rows = []
    for first, l1 in enumerate(ells):
        block = np.stack([np.full(len(i), l1), ells[i], ells[j]], axis=1)[i >= first]
        rows.append(block[closes(block) if odd_too else allowed(block)])
    return np.concatenate(rows)


def spread_triples(lmax: int, count: int) -> IntArray:
    """Return the allowed triples of about `count` multipoles up to `lmax`, denser at low l."""
    if lmax <= count + 1:
        return lattice_triples(np.arange(2, lmax + 1))
    halves = np.rint(np.linspace(1, np.sqrt(lmax // 2), count) ** 2)
    return lattice_triples(2 * np.unique(halves).astype(np.int64))


def gaunt_factor(triples: IntArray) -> Array:
    """Return h = sqrt((2l1+1)(2l2+1)(2l3+1) / 4 pi) (l1 l2 l3; 0 0 0), zero where forbidden."""
    return np.where(allowed(triples), gaunt_size(triples), 0.0)


def gaunt_size(triples: IntArray) -> Array:
    """Return h, continued smoothly over odd sums. Its sign is (-1)^((l1 + l2 + l3) // 2)."""
    total, binomials = triples.sum(axis=-1), half_binomials(int(triples.max(initial=0)))
    gaps = np.maximum(total[..., None] - 2 * triples, 0)
    squared = np.prod(binomials[gaps] * (2 * triples + 1), axis=-1)
    squared /= 4 * np.pi * (total + 1) * binomials[total]
    return np.asarray((-1.0) ** (total // 2) * np.sqrt(squared))


def half_binomials(lmax: int) -> Array:
    """Return the `central_binomial` of n / 2, for n up to 3 lmax at least."""
    return _half_binomials(1 << (3 * lmax + 1).bit_length())


@functools.cache
def _half_binomials(count: int) -> Array:
    return central_binomial(np.arange(count) / 2)


def central_binomial(n: Array | IntArray) -> Array:
    """Return (2n)! / (n!^2 4^n), the factor that the 3j symbol with zero m is made of."""
    return np.asarray(scipy.special.poch(n + 1.0, -0.5) / np.sqrt(np.pi))


def _check_step(step: int) -> int:
    if step < 1 or step % 1:
        raise InputError(f"step must be a positive integer, not {step}.")
    return int(step)
