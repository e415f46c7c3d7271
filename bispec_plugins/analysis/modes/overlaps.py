"""Fisher products for many shapes against one covariance, in milliseconds each.

The sum over triples is done once, on separable functions. With the 3j symbol as an integral of
three Legendre polynomials, sum h^2 f(l1) g(l2) k(l3) = int dmu xi_f xi_g xi_k / (8 pi), where
xi_f = sum (2l+1) f(l) P_l(mu).
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from bispec_plugins.analysis.experiments.experiment import lowest_multipole
from bispec_plugins.analysis.modes.bispectra import AnyModes, Modes
from bispec_plugins.analysis.modes.fisher import fisher_by_lmax, smooth_nodes
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.numerics.cubes import orderings, sorted_cells, symmetrise, transform_cube
from bispec_plugins.numerics.quadrature import gauss_legendre
from bispec_plugins.numerics.splines import SplineBasis

_MAX_COLUMNS = 240
"""With more nodes than this, all fields together, the direct sum is the cheaper."""
_ROUGHNESS = 0.002
"""The rms misfit of a spline above which the weights, such as binned noise, need every l."""


def fisher_matrix(bispectra: Sequence[AnyModes], whitening: Array, runner: TaskRunner) -> Array:
    """Return the full-sky F of `fisher_by_lmax` at its last lmax.

    Where b_i C^-1 C^-1 C^-1 b_j is smooth on the cube of l, its values at some nodes are enough.
    """
    lmax, count = len(whitening) - 1, whitening.shape[1]
    lmin = lowest_multipole(whitening)
    nodes = smooth_nodes(lmin, lmax, bispectra, per_efold=6, spacing=0.9)
    smooth = [b.splines for b in bispectra if b.splines]
    if (
        len(smooth) < len(bispectra)
        or len(nodes) * count > _MAX_COLUMNS
        or not _is_smooth(whitening, nodes)
    ):
        return np.asarray(fisher_by_lmax(bispectra, whitening, runner)[-1])
    cells, weights = _cubature(tuple(nodes), count)
    rows = [(whitening[nodes] @ b.functions[nodes]).reshape(-1, len(b.core)) for b in smooth]
    values = np.array([transform_cube(b.core, f).take(cells) for b, f in zip(smooth, rows)])
    return np.asarray(values * weights @ values.T)


def _is_smooth(whitening: Array, nodes: IntArray) -> bool:
    """Whether splines on `nodes` follow the weights."""
    splines, fit = _splines(tuple(nodes))
    exact = whitening[nodes[0] :]
    fitted = np.tensordot(splines[nodes[0] :], np.tensordot(fit, whitening[nodes], 1), 1)
    sizes = np.linalg.norm(exact, axis=1, keepdims=True)
    if np.any((sizes > 0) != (sizes[0] > 0)):  # a field starts or ends on the way
        return False
    misfit = (fitted - exact) / np.where(sizes > 0, sizes, 1)
    return bool(np.sqrt(np.mean(misfit**2)) < _ROUGHNESS)


def projection(functions: Array, b: Modes) -> Array:
    """Return sum h^2 f_a(l1) f_b(l2) f_c(l3) b over all triples and fields, with no approximation.

    `functions` has shape (l, fields, n). With C^-1 in them, this is the mean M_abc of a full sky.
    """
    lmax, size = len(functions) - 1, functions.shape[2]
    products = functions.transpose(0, 2, 1) @ b.functions[: lmax + 1]
    products = products.reshape(lmax + 1, -1) * (2 * np.arange(lmax + 1) + 1)[:, None]
    # Each set of three modes once, which empties most slices of a sparse core.
    i, j, k = sorted_cells(len(b.core))
    core = np.zeros(b.core.shape)
    core[k, j, i] = sum(b.core[order].astype(float) for order in itertools.permutations((i, j, k)))
    core[k, j, i] *= orderings(i, j, k) / 6
    mu, weights = gauss_legendre(3 * lmax // 2 + 1)
    total = np.zeros((size, size * size))
    for part in np.array_split(np.arange(len(mu)), 1 + len(mu) // 800):
        xi = np.polynomial.legendre.legvander(mu[part], lmax) @ products
        xi = xi.reshape(len(part), size, -1)
        for first in np.flatnonzero(core.any(axis=(1, 2))):
            pairs = (xi @ core[first]) @ xi.transpose(0, 2, 1)
            total += (xi[..., first].T * weights[part]) @ pairs.reshape(len(part), -1)
    # Where three spans hold no triangle the sum is zero. Its rounding error must go, because the
    # continued bispectra that it will multiply are huge there.
    used = np.asarray(functions.any(axis=1))
    low, high = np.argmax(used, axis=0), lmax - np.argmax(used[::-1], axis=0)
    closes = low[:, None, None] <= high[:, None] + high
    closes = closes & closes.transpose(1, 0, 2) & closes.transpose(2, 1, 0)
    return np.asarray(closes * symmetrise(total.reshape(size, size, size)) / (8 * np.pi))


@functools.lru_cache(maxsize=4)
def _splines(nodes: tuple[int, ...]) -> tuple[Array, Array]:
    """Return B-splines from l = 0, shape (l, nodes), and the matrix that fits them at the nodes."""
    ells = np.arange(nodes[0], nodes[-1] + 1)
    fit: Array = np.eye(len(nodes))
    splines = fit
    if len(nodes) < len(ells):
        basis = SplineBasis(np.log(np.array(nodes) + 0.5))
        splines, fit = basis(np.log(ells + 0.5)), basis.fit
    return np.vstack([np.zeros((nodes[0], len(nodes))), splines]), fit


@functools.lru_cache(maxsize=4)
def _cubature(nodes: tuple[int, ...], fields: int) -> tuple[IntArray, Array]:
    """Return flat indices into a symmetric cube, and their weights in sum h^2 / 6."""
    splines, fit = _splines(nodes)
    one = Modes(np.ones((len(splines), 1, 1)), np.ones((1, 1, 1)))
    weights = transform_cube(projection(splines[:, None], one), fit.T)
    size = len(nodes) * fields
    a, b, c = sorted_cells(size)
    weights = weights[a // fields, b // fields, c // fields] * orderings(a, b, c) / 6
    return (a * size + b) * size + c, weights
