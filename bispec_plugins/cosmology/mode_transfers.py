"""The transfer functions of all the modes that a shape has, on one range of k."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.numerics.quadrature import smooth_cut

_FADING = 0.7
"""A mode that ends before the others fades out from this share of its k_max."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ModeTransfers(Transfer):
    """The adiabatic transfer functions, or those of the `shown` modes, one after the other.

    Each has a row for every field, so a scalar's B is zero. That of h- is minus that of h+.
    """

    modes: Mapping[str, Transfer]
    """It holds "zeta" always, and "h+" for either helicity."""
    shown: tuple[str, ...] = ("zeta",)

    @classmethod
    def of(
        cls, used: Collection[str], fields: str, solve: Callable[[str], Transfer]
    ) -> "ModeTransfers":
        """`solve(mode)` asks the provider."""
        names = sorted({mode.replace("-", "+") for mode in used})
        modes = {name: solve(name) for name in dict.fromkeys(["zeta", *names])}
        zeta = modes["zeta"]
        return cls(
            fields=fields,
            lmax=zeta.lmax,
            k_max=max(modes[name].k_max for name in names),
            r_star=zeta.r_star,
            tau0=zeta.tau0,
            error=max(modes[name].error for name in names),
            modes=modes,
        )

    @property
    def has_late_tail(self) -> bool:
        return self.modes["zeta"].has_late_tail

    @property
    def multipoles(self) -> IntArray | None:
        return self.modes["zeta"].multipoles

    def showing(self, *modes: str) -> "ModeTransfers":
        return dataclasses.replace(self, shown=modes)

    def evaluate(self, ells: IntArray, k: Array) -> Array:
        delta = np.zeros((len(self.shown), len(self.fields), len(ells), len(k)))
        for mode, out in zip(self.shown, delta):
            source = self.modes[mode.replace("-", "+")]
            if (inside := k <= source.k_max).any():
                out[: len(source.fields), :, inside] = source.evaluate(ells, k[inside])
            if source.k_max < 0.99 * self.k_max:
                out *= smooth_cut(k / source.k_max, start=_FADING)
            out[2:] *= -1 if mode == "h-" else 1
        return delta.reshape(-1, len(ells), len(k))
