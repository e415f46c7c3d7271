"""Arrays with three equal axes, most of them symmetric."""

import numpy as np

from bispec_plugins.arrays import Array, IntArray


def transform_cube(cube: Array, matrix: Array) -> Array:
    """Return sum_abc matrix[i, a] matrix[j, b] matrix[k, c] cube[a, b, c]."""
    for _ in range(3):  # each pass moves the axis that it transforms from first to last
        rest = cube.shape[1:]
        cube = (cube.reshape(len(cube), -1).T @ matrix.T).reshape(*rest, len(matrix))
    return cube


def symmetrise(cube: Array) -> Array:
    """Return the mean of `cube` over the six orders of its axes."""
    pair = cube + cube.transpose(1, 0, 2)
    return (pair + pair.transpose(1, 2, 0) + pair.transpose(2, 0, 1)) / 6


def fill_symmetric(cube: Array) -> None:
    """Copy each cube[a, b, c] with a >= b >= c to its other orders."""
    is_given = np.tri(len(cube), dtype=bool)
    for a in range(len(cube)):
        up_to = slice(a + 1)
        layer = np.where(is_given[up_to, up_to], cube[a, up_to, up_to], cube[a, up_to, up_to].T)
        cube[a, up_to, up_to] = cube[up_to, a, up_to] = cube[up_to, up_to, a] = layer


def sorted_cells(size: int) -> tuple[IntArray, IntArray, IntArray]:
    """Return the indices a >= b >= c of a cube, in the order of its memory."""
    b, c = np.tril_indices(size)
    counts = np.arange(1, size + 1) * np.arange(2, size + 2) // 2
    pairs = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(np.arange(size), counts), b[pairs], c[pairs]


def pack_symmetric(cube: Array) -> Array:
    """Return the values at `sorted_cells`, without the memory that those indices take."""
    is_ordered = np.tri(len(cube), dtype=bool)
    return np.asarray(cube[is_ordered[:, :, None] & is_ordered])


def unpack_symmetric(values: Array, size: int = 0) -> Array:
    """Return the symmetric cube that holds `values` at `sorted_cells(size)`."""
    size = size or int(np.cbrt(6 * len(values)))  # n^3 < n (n+1) (n+2) < (n+1)^3
    if len(values) != size * (size + 1) * (size + 2) // 6:
        raise ValueError(f"{len(values)} values do not fill a symmetric cube of size {size}")
    cube = np.empty((size, size, size), np.result_type(values, np.float32))
    b, c = np.tril_indices(size)
    start = 0
    for a in range(size):
        count = (a + 1) * (a + 2) // 2
        cube[a, b[:count], c[:count]] = values[start : start + count]
        start += count
    fill_symmetric(cube)
    return cube


def orderings(a: IntArray, b: IntArray, c: IntArray) -> IntArray:
    """Return how many distinct orders each sorted set of three has: 6, 3 or 1."""
    return np.asarray(np.array([6, 3, 1])[(a == b).astype(int) + (b == c)])
