"""A provider of the Sachs-Wolfe effect, damped on small scales."""

from dataclasses import dataclass

import numpy as np
from scipy.special import spherical_jn

import bispec_plugins as bp
from bispec_plugins.testing import check_provider


@dataclass(frozen=True, kw_only=True)
class DampedTransfer(bp.Transfer):
    k_damping: float

    def evaluate(self, ells, k):  # returns an array of shape (fields, ells, k)
        bessel = spherical_jn(ells[:, None], k * self.r_star)
        return -bessel[None] / 5 * np.exp(-((k / self.k_damping) ** 2))


@dataclass
class Damped:
    k_damping: float = 0.02

    def transfer(self, cosmology, *, lmax, fields, rtol):
        if fields != "T":
            raise bp.InputError("This provider has no polarization. Use fields='T'.")
        return DampedTransfer(
            fields="T",
            lmax=lmax,
            k_max=5 * self.k_damping + 2 * lmax / 13873,
            r_star=13873,  # the distance to last scattering, in Mpc
            tau0=13873,
            error=0,
            late_sources=False,
            k_damping=self.k_damping,
        )


check_provider(Damped())
b = bp.compute("local", lmax=20, provider=Damped(k_damping=0.01))
print(b)
