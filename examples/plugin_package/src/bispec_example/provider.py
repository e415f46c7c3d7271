from dataclasses import dataclass

import numpy as np
import scipy

import bispec_plugins as bp
from bispec_plugins.arrays import Array, IntArray


@dataclass(frozen=True, kw_only=True, eq=False)
class DampedTransfer(bp.Transfer):
    k_damping: float

    def evaluate(self, ells: IntArray, k: Array) -> Array:
        bessel = scipy.special.spherical_jn(ells[:, None], k * self.r_star)
        return -bessel[None] / 5 * np.exp(-((k / self.k_damping) ** 2))


@dataclass(frozen=True)
class DampedProvider:
    """The Sachs-Wolfe effect with Gaussian damping. Its fields are the provider's options."""

    k_damping: float = 0.02

    def transfer(
        self, cosmology: bp.Cosmology, *, lmax: int, fields: str, rtol: float
    ) -> bp.Transfer:
        if fields != "T":
            raise bp.InputError("This provider has no polarization. Use fields='T'.")
        return DampedTransfer(
            fields="T",
            lmax=lmax,
            k_max=5 * self.k_damping + 2 * lmax / 13873,
            r_star=13873,
            tau0=13873,
            error=0,
            late_sources=False,
            k_damping=self.k_damping,
        )
