"""Radiation transfer functions Delta_l(k), per unit zeta.

C_l = 4 pi int dk/k Delta^2_zeta Delta_l^2. On large angles Delta^T_l -> -j_l(k r*) / 5.
Delta^E includes sqrt((l+2)!/(l-2)!). k is in 1/Mpc and distances are in Mpc.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.model import Cosmology
from bispec_plugins.errors import InputError
from bispec_plugins.files.identity import identity
from bispec_plugins.notebook import is_own
from bispec_plugins.numerics.quadrature import log_linear_rule

TAIL_REACH = 300
"""This holds the late ISW effect of the multipoles up to about 50, on all scales."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Transfer(ABC):
    """Delta_l(k) of one mode. A subclass is a dataclass that defines `evaluate`."""

    fields: str
    """"T", "TE", or for a tensor also "TEB"."""
    lmax: int
    """The largest multipole for which the range of k is enough."""
    k_max: float
    """The largest wavenumber on offer, in 1/Mpc."""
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

    @property
    def has_late_tail(self) -> bool:
        """Whether sources at a small distance r count up to k r = TAIL_REACH."""
        return False

    @abstractmethod
    def evaluate(self, ells: IntArray, k: Array) -> Array:
        """Return Delta with shape (fields, ells, k). `ells` increase, and 0 < k <= k_max."""

    def __call__(self, ells: ArrayLike, k: ArrayLike) -> Array:
        """Return Delta_l(k) with shape (len(fields), len(ells), len(k))."""
        wanted, k = np.atleast_1d(ells), np.atleast_1d(np.asarray(k, dtype=float))
        if (
            wanted.ndim > 1
            or np.any(wanted % 1 != 0)
            or np.any((wanted < 2) | (wanted > self.lmax))
        ):
            raise InputError(f"The multipoles must be a list of integers from 2 to {self.lmax}.")
        if k.ndim > 1 or not np.all((k > 0) & (k <= self.k_max)):
            raise InputError(f"k must be a list of values in (0, {self.k_max:.4g}] 1/Mpc.")
        distinct, position = np.unique(wanted.astype(np.int64), return_inverse=True)
        return self.evaluate(distinct, k)[:, position]

    def spectra(self, ells: ArrayLike, cosmology: Cosmology) -> Array:
        """Return the unlensed C_l in muK^2, with shape (len(ells), fields, fields).

        They are those of this one mode, if it has the spectrum of zeta.
        """
        k, weights = log_linear_rule(self.k_min, self.k_max, per_efold=8, per_unit=self.tau0 / 2.5)
        delta = cosmology.T_cmb * self(ells, k)
        measure = 4 * np.pi * weights / k * cosmology.primordial_power(k)
        return np.asarray(np.einsum("flk,glk,k->lfg", delta, delta, measure))


@dataclass(frozen=True, kw_only=True, eq=False)
class TransferTable(Transfer):
    """Transfer functions tabulated at some multipoles, splined in k and zero below the table."""

    ells: IntArray
    """The multipoles, increasing."""
    k: Array
    """The wavenumbers in 1/Mpc, increasing."""
    delta: Array
    """Shape (len(fields), len(ells), len(k))."""

    @classmethod
    def of(
        cls,
        ells: ArrayLike,
        k: ArrayLike,
        delta: ArrayLike,
        *,
        r_star: float,
        tau0: float,
        error: float,
        late_sources: bool = True,
    ) -> "TransferTable":
        """Return a table, after checking the conventions that are easy to get wrong."""
        ells, k, delta = (
            np.asarray(ells),
            np.asarray(k, dtype=float),
            np.asarray(delta, dtype=float),
        )
        if (
            ells.ndim != 1
            or k.ndim != 1
            or delta.shape not in [(n, len(ells), len(k)) for n in (1, 2)]
        ):
            raise InputError("Transfer functions must have the shape (1 or 2 fields, ells, k).")
        if len(k) < 8 or not (k[0] > 0 and np.all(np.diff(k) > 0) and np.all(np.diff(ells) > 0)):
            raise InputError(
                "A transfer table's multipoles and its k, eight or more, must increase."
            )
        if not (np.all(np.isfinite(delta)) and 0 < r_star <= tau0 and 0 <= error < 1):
            raise InputError(
                "A transfer table needs finite values, 0 < r_star <= tau0 and 0 <= error < 1."
            )
        # A spline cannot follow fewer than three samples a period, so k_max is where those end.
        table = cls(
            fields=str(Fields.first(len(delta))),
            lmax=int(ells[-1]),
            k_max=float(k[np.argmax(np.append(np.diff(k) * r_star > 2.2, True))]),
            r_star=r_star,
            tau0=tau0,
            error=error,
            late_sources=late_sources,
            ells=ells.astype(np.int64),
            k=k,
            delta=delta,
        )
        table._check_conventions()
        return table

    def _check_conventions(self) -> None:
        x, ell = self.k * self.r_star, self.ells[0]
        if x[0] > 0.5 or self.k_max * self.r_star < 1.5 * self.lmax:
            raise InputError(
                "A transfer table's k r_star must run from 0.5 to 1.5 times its largest l, in "
                "steps below 2.2."
            )
        # The first peak of the lowest multipole shows the sign and the unit.
        peak = x < ell + 3
        bessel = scipy.special.spherical_jn(ell, x[peak])
        factor = self.delta[0, 0, peak] @ bessel / (bessel @ bessel)
        if ell < 20 and not -0.3 < factor < -0.1:
            raise InputError(
                f"The table has Delta^T_{ell} = {factor:.2g} j_l(k r*) on large angles, where "
                "-1/5 is expected. Give transfer functions per unit zeta, with CAMB's sign."
            )
        if self.fields == "TE":
            self._check_polarization()

    def _check_polarization(self) -> None:
        measure = np.gradient(np.log(self.k))
        tt, ee = np.sum(self.delta[:, -1] ** 2 * measure, axis=1)
        # Last scattering alone gives sqrt(EE / TT) = 5e-6 l^2, which passes 0.01 near l = 50.
        least = min(1.5e-6 * self.lmax**2, 2e-3)
        if not least**2 * tt < ee < tt:
            raise InputError(
                f"The table's E is {np.sqrt(ee / tt):.2g} of its T at l = {self.lmax}, where "
                f"{least:.2g} to 1 is expected. Delta^E must be per unit zeta, and include "
                "sqrt((l+2)!/(l-2)!), which CAMB's delta_p_l_k lacks."
            )
        if self.ells[0] <= 5 and self.delta[0, 0] @ (measure * self.delta[1, 0]) < 0:
            raise InputError(
                f"The table has a negative C^TE at l = {self.ells[0]}. Give E with CAMB's sign."
            )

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
        rows = np.moveaxis(self.delta[:, np.searchsorted(self.ells, ells)], 2, 0)
        spline = scipy.interpolate.make_interp_spline(self.k, rows, k=7)
        return np.asarray(np.moveaxis(np.nan_to_num(spline(k, extrapolate=False)), 0, 2))


def transfer_identity(transfer: Transfer) -> str:
    """Return its `identity`. A plugin's code may read more than its fields, so values count too."""
    if is_own(type(transfer).__module__):
        return identity(transfer)
    ells = np.arange(2, transfer.lmax + 1) if transfer.multipoles is None else transfer.multipoles
    some = np.unique(ells[np.geomspace(1, len(ells), 16).astype(int) - 1])
    return identity(transfer, transfer.evaluate(some, transfer.k_max * np.geomspace(1e-4, 1, 200)))
