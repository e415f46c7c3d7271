"""The term that gives a Gaussian sky a bispectrum (Smith & Zaldarriaga 2006)."""

import numpy as np

from bispec_plugins.analysis.experiments.experiment import whitening
from bispec_plugins.analysis.modes.bases import SplineModes
from bispec_plugins.analysis.modes.bispectra import AnyModes, Modes, for_each_field
from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.bispectrum.cubes import MultipoleSplines
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.maps.sphere.rings import Rings
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.numerics.cubes import transform_cube

_PIXELS = 512


class QuadraticTerm:
    """a_1 = (1/2) sum Gaunt w b (C^-1 a)*_2 (C^-1 a)*_3, with w = L1 / (L1 + L2 + L3).

    Any w whose three orders sum to 1 gives the bispectrum b. With w = 1/3, a squeezed shape
    builds its long mode from two short ones and floods the low multipoles with power. This w,
    with L = l(l+1), has the long mode modulate a short one, as nature does.
    """

    def __init__(
        self, b: Modes, signal: Array, strip: Array | None = None, negligible: float = 0
    ) -> None:
        """`strip` is that of a `SplineFit` on the nodes of `b`. It adds to the bispectrum.

        negligible: the share of the term's norm, over the whole cube, that may be left out.
        """
        assert b.nodes is not None
        lmax, count, nodes = len(b.functions) - 1, b.functions.shape[1], b.nodes
        if nodes[-1] > lmax:  # the modes end at lmax, and so must the nodes
            nodes = np.union1d(nodes[nodes < lmax - 1], np.arange(max(2, lmax - 1), lmax + 1))
        if len(nodes) >= 8:
            splines = MultipoleSplines(nodes)
            functions, fit = splines.dense(lmax), splines.fit
        else:
            functions, fit = np.eye(lmax + 1)[:, nodes], np.eye(len(nodes))
        x, y, z = np.ix_(*[np.repeat(nodes * (nodes + 1.0), count)] * 3)
        core = transform_cube(b.on_cube(nodes) * x / (x + y + z), np.kron(fit, np.eye(count)))
        if strip is not None:  # its long mode is the first, and modulates either short one
            core += (strip.transpose(1, 0, 2) + strip.transpose(1, 2, 0)) / 6
        self.whitening = whitening(signal, np.zeros((lmax + 1, count)), 2)
        self._filters = Filters(for_each_field(functions, count), self.whitening)
        core = core * np.einsum("a,b,c->abc", *[self._filters.norms] * 3)
        self._mixing = None
        if negligible:
            core, self._mixing = _with_fewer_maps(core, self._filters, negligible)
        i, j = np.tril_indices(core.shape[1])  # each pair of maps once
        self._matrix = (core[:, i, j] / (1 + (i == j))).astype(np.float32)

    def __call__(self, alm: ComplexArray, runner: TaskRunner | None = None) -> ComplexArray:
        """Return the term for f_NL = 1, from Gaussian a_lm that have the spectra `signal`."""
        filters = self._filters

        def on(rings: Rings) -> Array:
            maps = filters.maps(alm, rings)
            pairs = np.empty((self._matrix.shape[1], _PIXELS), np.float32)
            for start in range(0, maps.shape[1], _PIXELS):
                x = maps[:, start : start + _PIXELS]
                x = x.copy() if self._mixing is None else self._mixing @ x
                used = pairs[:, : x.shape[1]]
                for i in range(len(x)):
                    np.multiply(x[i], x[: i + 1], out=used[i * (i + 1) // 2 :][: i + 1])
                maps[:, start : start + _PIXELS] = self._matrix @ used
            return rings.filtered_sum(filters.functions, maps).view(float)

        return filters.over_sphere("simulation", on, runner).view(complex)


def _with_fewer_maps(core: Array, filters: Filters, negligible: float) -> tuple[Array, Array]:
    """Return the core for the few sums of maps that a smooth shape needs, and their weights."""
    ell = np.arange(filters.lmax + 1.0)[:, None, None]
    # A leg has 2l + 1 modes, and bears a third of the l^-2 by which three legs close a triangle.
    white = np.sqrt(2 * ell + 1) * (ell + 1) ** (-1 / 3) * filters.whitening @ filters.functions
    root = np.linalg.qr(white.reshape(-1, len(core))).R
    whitened = transform_cube(core, root)
    squares, axes = np.linalg.eigh(np.einsum("abc,adc->bd", whitened, whitened, optimize=True))
    axes = axes[:, np.cumsum(squares) >= negligible**2 * squares.sum()]
    mixing = (np.linalg.pinv(root, 1e-7) @ axes).T
    return (axes.T @ root) @ core @ (root.T @ axes), mixing.astype(np.float32)


def quadratic_term(
    b: AnyModes, splines: SplineModes, signal: Array, negligible: float = 0
) -> QuadraticTerm:
    """Return the term of as much of a bispectrum as `splines` hold."""
    fit = b.fitted(splines)
    return QuadraticTerm(splines.rebuild(fit.smooth), signal, fit.strip, negligible)
