"""Interpolating B-splines, in one dimension and on a cube."""

from functools import cached_property

import numpy as np
import scipy

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.numerics.jit import kernel


class SplineBasis:
    """The B-splines that interpolate on `nodes`, with not-a-knot ends. `degree` is odd."""

    def __init__(self, nodes: Array, degree: int = 7) -> None:
        self.nodes = np.asarray(nodes, dtype=float)
        self.degree = min(degree, len(self.nodes) // 2 * 2 - 1)
        ends, skip = np.ones(self.degree + 1), (self.degree + 1) // 2
        self.knots = np.concatenate([nodes[0] * ends, nodes[skip:-skip], nodes[-1] * ends])

    def band(self, x: Array) -> tuple[IntArray, Array]:
        """Return the first spline that is not zero at each x, and the degree + 1 values from it."""
        matrix = self._sparse(x)
        width = self.degree + 1
        return matrix.indices[::width].astype(np.int64), matrix.data.reshape(-1, width)

    def __call__(self, x: Array) -> Array:
        """Return every spline at `x`: shape (len(x), len(nodes))."""
        return np.asarray(self._sparse(x).toarray())

    @cached_property
    def fit(self) -> Array:
        """The matrix that turns values at the nodes into coefficients."""
        return np.linalg.inv(self(self.nodes))

    def _sparse(self, x: Array) -> "scipy.sparse.csr_array":
        return scipy.interpolate.BSpline.design_matrix(x, self.knots, self.degree, extrapolate=True)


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


@kernel
def evaluate_cube(
    coefficients: Array, first: IntArray, band: Array, points: IntArray, out: Array
) -> None:
    """Evaluate a tensor spline of degree 7. points[i] holds three rows of `first` and `band`."""
    size = coefficients.shape[0]
    flat = coefficients.ravel()
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
        for a in range(8):
            for b in range(8):
                weight = band[x, a] * band[y, b]
                at = np.uint64(((first[x] + a) * size + first[y] + b) * size + first[z])
                s0 += weight * flat[at]
                s1 += weight * flat[at + np.uint64(1)]
                s2 += weight * flat[at + np.uint64(2)]
                s3 += weight * flat[at + np.uint64(3)]
                s4 += weight * flat[at + np.uint64(4)]
                s5 += weight * flat[at + np.uint64(5)]
                s6 += weight * flat[at + np.uint64(6)]
                s7 += weight * flat[at + np.uint64(7)]
        w = band[z]
        out[i] = w[0] * s0 + w[1] * s1 + w[2] * s2 + w[3] * s3
        out[i] += w[4] * s4 + w[5] * s5 + w[6] * s6 + w[7] * s7


@kernel
def fill_symmetric(cube: Array) -> None:
    """Copy each cube[a, b, c] with a >= b >= c to its other orders."""
    for a in range(len(cube)):
        for b in range(a + 1):
            for c in range(b + 1):
                value = cube[a, b, c]
                cube[a, c, b] = cube[b, a, c] = cube[b, c, a] = value
                cube[c, a, b] = cube[c, b, a] = value


def sorted_cells(size: int) -> tuple[IntArray, IntArray, IntArray]:
    """Return the indices a >= b >= c of a cube, in the order of its memory."""
    b, c = np.tril_indices(size)
    counts = np.arange(1, size + 1) * np.arange(2, size + 2) // 2
    pairs = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(np.arange(size), counts), b[pairs], c[pairs]


def unpack_symmetric(values: Array, size: int) -> Array:
    """Return the symmetric cube that holds `values` at `sorted_cells(size)`."""
    cube = np.empty((size, size, size))
    cube[sorted_cells(size)] = values
    fill_symmetric(cube)
    return cube
