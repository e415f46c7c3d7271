"""Radiation transfer functions Delta_l(k), per unit zeta.

C_l = 4 pi int dk/k Delta^2_zeta Delta_l^2. On large angles Delta^T_l -> -j_l(k r*) / 5.
Delta^E includes sqrt((l+2)!/(l-2)!). k is in 1/Mpc and distances are in Mpc.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Transfer(ABC):
    """Delta_l(k) for T, or T and E. A subclass is a dataclass that defines `evaluate`."""

    fields: str
    """"T" or "TE"."""
    lmax: int
    """The largest multipole for which the range of k is enough."""
    k_max: float
    r_star: float
    """The distance to last scattering."""
    tau0: float
    """The conformal time today: no source lies farther."""
    error: float
    """The relative error that these functions put on a bispectrum."""
    late_sources: bool = True
    """False when all the signal comes from r_star."""

    @property
    def k_min(self) -> float:
        """Below this wavenumber even the quadrupole has no response."""
        return 0.1 / self.tau0

    @property
    def multipoles(self) -> IntArray | None:
        """The only multipoles on offer, or None when any can be had."""
        return None

    @abstractmethod
    def evaluate(self, ells: IntArray, k: Array) -> Array:
        """Return Delta with shape (fields, ells, k). `ells` increase, and 0 < k <= k_max."""

    def __call__(self, ells: ArrayLike, k: ArrayLike) -> Array:
        """Return Delta_l(k) with shape (len(fields), len(ells), len(k))."""
        wanted, k = np.atleast_1d(ells), np.atleast_1d(np.asarray(k, dtype=float))
        if wanted.ndim > 1 or np.any(wanted % 1 != 0) or np.any((wanted < 2) | (wanted > self.lmax)):
            raise InputError(f"The multipoles must be a list of integers from 2 to {self.lmax}.")
        if k.ndim > 1 or not np.all((k > 0) & (k <= self.k_max)):
            raise InputError(f"k must be a list of values in (0, {self.k_max:.4g}] 1/Mpc.")
        distinct, position = np.unique(wanted.astype(np.int64), return_inverse=True)
        return self.evaluate(distinct, k)[:, position]


@dataclass(frozen=True, kw_only=True, eq=False)
class TransferTable(Transfer):
    """Transfer functions tabulated at some multipoles, splined in k and zero below the table."""

    ells: IntArray
    k: Array
    delta: Array
    """Shape (len(fields), len(ells), len(k))."""

    @property
    def multipoles(self) -> IntArray:
        return self.ells

    def evaluate(self, ells: IntArray, k: Array) -> Array:
        missing = np.setdiff1d(ells, self.ells)
        if len(missing):
            raise InputError(
                f"The transfer table has no l = {missing[0]}, and Delta_l(k) cannot be "
                "interpolated in l. Tabulate that multipole, or use an integrator that "
                "interpolates b itself, such as 'separable'."
            )
        spline = self._spline
        rows = spline.c[:, :, np.searchsorted(self.ells, ells)]
        values = scipy.interpolate.BSpline(spline.t, rows, spline.k, extrapolate=False)(k)
        return np.moveaxis(np.nan_to_num(values), 0, 2)

    @cached_property
    def _spline(self) -> "scipy.interpolate.BSpline":
        return scipy.interpolate.make_interp_spline(self.k, np.moveaxis(self.delta, 2, 0), k=7)
