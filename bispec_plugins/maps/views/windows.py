"""Smooth windows in l, made of a measurement's functions, and products of three of them.

Window i filters one field to Y_i = sum g_i(l) a_lm Y_lm / sqrt(C_l), where g_i is a Gaussian in
sqrt(l) and C_l includes the noise. The statistic of three windows is S_ijk = int Y_i Y_j Y_k. In
the Legendre basis its triples also have the weight L1 + L2 + L3, which is smooth within a window.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bispec_plugins.analysis.modes.bases import Basis
from bispec_plugins.analysis.modes.bispectra import AnyModes
from bispec_plugins.analysis.modes.overlaps import projection
from bispec_plugins.arrays import Array, BoolArray, IntArray
from bispec_plugins.numerics.cubes import transform_cube
from bispec_plugins.numerics.quadrature import gauss_legendre

_LEAST_SHARE = 0.9
"""A window is resolved if its fit keeps this much of its squared norm."""
_EPSILON = 1e-6
"""The error of M_abc, for filtered maps of unit variance."""
_RCOND = 1e-4
"""M_abc is summed in single precision, so a fit must not rest on large terms that cancel."""


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows fitted in a basis. Every statement about S_ijk is exact for the fitted ones."""

    basis: Basis
    whitening: Array
    vectors: Array
    """The coefficients of each window, shape (modes, windows)."""
    resolved: BoolArray

    @classmethod
    def of(
        cls, basis: Basis, whitening: Array, centres: Array, width: float, fields: list[int]
    ) -> "Windows":
        """Return a window at each centre, field after field. `width` is their sigma in sqrt(l)."""
        ell = np.arange(len(whitening))
        ours = whitening @ basis.sets[-1]
        # A row of the root of C_l is the whitened filter that picks out one field.
        roots = np.linalg.pinv(whitening)
        sizes = np.linalg.norm(roots, axis=2, keepdims=True)
        directions = roots / np.where(sizes > 0, sizes, 1)
        vectors, resolved = [], []
        for field, centre in itertools.product(fields, centres):
            bump = np.exp(-0.5 * ((np.sqrt(ell) - np.sqrt(centre)) / width) ** 2)
            # Each l counts by its modes. High l holds far more triples, so a leak there costs more.
            weight = np.sqrt(2 * ell + 1) * (1 + ell / centre)
            vector, share = _fitted(ours, bump[:, None] * directions[:, field], weight)
            vectors.append(vector)
            resolved.append(share > _LEAST_SHARE and whitening[round(centre), :, field].any())
        return cls(basis, whitening, np.transpose(vectors), np.array(resolved))

    def statistic(self, cube: Array) -> Array:
        """Return S_ijk, from a measurement's M_abc."""
        return transform_cube(np.asarray(cube, float), self.vectors.T)

    def variance(self, legs: list[IntArray]) -> Array:
        """Return the variance of S_ijk on a Gaussian full sky, for i, j and k in the three `legs`.

        Each of the six ways to pair the legs gives int dmu xi xi xi / (8 pi), where
        xi_ij = sum (2l+1) g_i g_j P_l(mu).
        """
        lmax = len(self.whitening) - 1
        mu, weights = gauss_legendre(3 * lmax // 2 + 1)
        legendre = np.polynomial.legendre.legvander(mu, lmax) * (2 * np.arange(lmax + 1) + 1)
        parts = self._whitened
        xi = [[np.tensordot(p.mT @ q, legendre, (0, 1)) for q in parts] for p in parts]
        total = np.zeros([len(leg) for leg in legs])
        for left, right in itertools.product(self.basis.terms, repeat=2):
            for order in itertools.permutations(range(3)):
                pairs = list(enumerate(order))
                factors = [xi[left[a]][right[b]][np.ix_(legs[a], legs[b])] for a, b in pairs]
                names = ",".join(f"{'ijk'[a]}{'ijk'[b]}m" for a, b in pairs)
                total += np.einsum(
                    f"{names}->ijk", weights * factors[0], *factors[1:], optimize=True
                )
        return total / (8 * np.pi)

    def rounding(self, legs: list[IntArray]) -> Array:
        """Return about how much single precision in M_abc changes S_ijk."""
        modes = 2 * np.arange(len(self.whitening)) + 1
        powers = [modes @ np.sum((self.whitening @ p) ** 2, axis=1) for p in self.basis.sets]
        rms = [np.sqrt(power @ self.vectors**2 / (4 * np.pi)) for power in powers]
        i, j, k = np.ix_(*legs)
        return np.asarray(
            _EPSILON * sum(rms[p][i] * rms[q][j] * rms[r][k] for p, q, r in self.basis.terms)
        )

    def mean(self, b: AnyModes) -> Array:
        """Return the mean S_ijk of a full sky that has the bispectrum b."""
        whitened, back = np.concatenate(self._whitened, axis=2), self.whitening.transpose(0, 2, 1)
        splines = self.basis.splines
        b = b.as_products(splines)
        if b.nodes is not None:
            products = projection(back @ whitened, b)
        else:  # lensing is huge where no triangle closes, which only short spans can leave out
            short, modes = self.whitening @ splines.functions, 2 * np.arange(len(back)) + 1
            fits = [_fitted(short, w, np.sqrt(modes))[0] for w in np.moveaxis(whitened, 2, 0)]
            products = transform_cube(projection(back @ short, b), np.array(fits))
        return self.basis.paired(products)

    @cached_property
    def _whitened(self) -> list[Array]:
        """The windows in each of the basis's sets, shape (l, fields, windows)."""
        return [self.whitening @ part @ self.vectors for part in self.basis.sets]


def _fitted(functions: Array, target: Array, weight: Array) -> tuple[Array, float]:
    """Fit functions (l, fields, n) to a target (l, fields). Also return the share that is kept."""
    matrix = (weight[:, None, None] * functions).reshape(target.size, -1)
    values = (weight[:, None] * target).ravel()
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1
    vector = np.linalg.lstsq(matrix / sizes, values, rcond=_RCOND)[0] / sizes
    return vector, float(np.sum((matrix @ vector) ** 2) / max(values @ values, 1e-300))
