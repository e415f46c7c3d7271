"""A cosmology: checked, immutable, and storable as JSON."""

import contextlib
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array
from bispec_plugins.cosmology.parameters.camb_state import POWER_TABLE_K, build_params
from bispec_plugins.cosmology.parameters.conversion import camb_to_class, class_to_camb
from bispec_plugins.cosmology.parameters.dialects import is_file, resolve
from bispec_plugins.errors import InputError
from bispec_plugins.files.readings import understood
from bispec_plugins.notes import Noted, inherit, noted
from bispec_plugins.primordial.power import Power

PIVOT = 0.05
"""The wavenumber, in 1/Mpc, at which As is defined."""
_CLASS_POWER = {
    "As": "A_s", "ns": "n_s", "nrun": "alpha_s", "nrunrun": "beta_s", "pivot_scalar": "k_pivot",
}  # fmt: skip


@dataclass(frozen=True)
class Cosmology(Noted):
    """Physical parameters in the dialect of the code that they were written for."""

    dialect: str
    """"camb" or "class"."""
    parameters: Mapping[str, Any]
    """The values, under the names of that code."""

    reading: str = field(default="", kw_only=True, compare=False, repr=False)
    """How its file was understood, if it came from one. No comparison or hash includes it."""

    def primordial_power(self, k: ArrayLike) -> Array:
        """Return Delta^2_zeta(k), with k in 1/Mpc."""
        model = self._spectrum
        if "ln_power" in model:
            return np.asarray(np.exp(self._ln_power_spline(np.log(k))))
        x = np.log(np.asarray(k) / model["pivot_scalar"])
        slope = model["ns"] - 1 + x * (model["nrun"] / 2 + x * model["nrunrun"] / 6)
        return np.asarray(model["As"] * np.exp(slope * x))

    @cached_property
    def relative_power(self) -> Power:
        """Delta^2_zeta(k) / As, as shapes receive it."""
        return Power(self.primordial_power, self.As)

    @cached_property
    def As(self) -> float:
        """Delta^2_zeta at k = 0.05/Mpc, whatever pivot the parameters use."""
        return float(self.primordial_power(PIVOT))

    @property
    def T_cmb(self) -> float:
        """The CMB temperature in muK."""
        return 1e6 * float(self.parameters["TCMB" if self.dialect == "camb" else "T_cmb"])

    @property
    def bispectrum_amplitude(self) -> float:
        """(18/5) (2 pi^2 As)^2 T_CMB^3, in muK^3."""
        return 18 / 5 * (2 * np.pi**2 * self.As) ** 2 * self.T_cmb**3

    def as_dict(self) -> dict[str, Any]:
        """Return plain data, from which `Cosmology(**data)` makes this cosmology again."""
        return {"dialect": self.dialect, "parameters": copy.deepcopy(dict(self.parameters))}

    def for_camb(self) -> dict[str, Any]:
        """Return the physical fields of a `CAMBparams`, as plain data."""
        own = copy.deepcopy(dict(self.parameters))
        return own if self.dialect == "camb" else class_to_camb(own)

    def for_class(self) -> dict[str, Any]:
        """Return CLASS's parameters. Converted from CAMB's, they lack the primordial spectrum."""
        if self.dialect == "camb":
            return camb_to_class(self.parameters)
        values = dict(self.parameters)
        massless = [values[n] for n in ("N_ur", "Neff", "Omega_ur", "omega_ur") if n in values]
        if massless == [0] and "N_ncdm" not in values and values.get("YHe", "BBN") == "BBN":
            # CLASS's table of helium ends just short of no neutrinos, so take the end of CAMB's.
            with contextlib.suppress(InputError):
                values["YHe"] = self.for_camb()["YHe"]
        return values

    def class_power_law(self) -> dict[str, float] | None:
        """Return CLASS's parameters of the primordial spectrum, or None if they cannot hold it."""
        if "ln_power" in self._spectrum or self._spectrum["nrunrun"]:
            return None
        return {own: self._spectrum[camb] for camb, own in _CLASS_POWER.items() if own != "beta_s"}

    def camb_params(self) -> Any:
        """Return a new `camb.CAMBparams` of this cosmology."""
        return build_params(self.for_camb())

    @cached_property
    def _spectrum(self) -> Mapping[str, Any]:
        if self.dialect == "camb":
            return dict(self.parameters["InitPower"])
        return {camb: self.parameters[own] for camb, own in _CLASS_POWER.items()}

    @cached_property
    def _ln_power_spline(self) -> "scipy.interpolate.CubicSpline":
        ln_k = np.log(np.geomspace(*POWER_TABLE_K))
        return scipy.interpolate.CubicSpline(ln_k, self._spectrum["ln_power"])


@noted
def resolve_cosmology(source: Any = "planck2018", /, **overrides: Any) -> Cosmology:
    """Return the cosmology of a preset's name, a dict, a `CAMBparams` or a parameter file.

    A dict has the names of `camb.set_params`, with planck2018's values for those left out, or
    CLASS's names, with CLASS's defaults. `overrides` change single parameters.
    """
    if isinstance(source, Cosmology):
        if overrides:
            raise InputError("A Cosmology is fixed. Apply overrides to what it was made from.")
        return inherit(source)
    cosmology = Cosmology(*resolve(source, overrides))
    if is_file(source):
        facts = [_summary(cosmology), *(f"{k} is set to {v}" for k, v in overrides.items())]
        role = f"a cosmology for {cosmology.dialect.upper()}"
        return replace(cosmology, reading=understood(source, role, facts))
    return cosmology


def _summary(cosmology: Cosmology) -> str:
    """Return CLASS's parameters as they stand, or the main ones of a CAMB state."""
    values = dict(cosmology.parameters)
    if cosmology.dialect == "camb":
        reion, energy, power = values["Reion"], values["DarkEnergy"], values["InitPower"]
        when = "optical_depth" if reion["use_optical_depth"] else "redshift"
        values = {name: values[name] for name in ("H0", "ombh2", "omch2", "omnuh2", "YHe")}
        values |= {name: power[name] for name in ("As", "ns") if name in power}
        values[f"{reion['class']} {when}"] = reion[when] if reion["Reionization"] else "none"
        values[f"{energy['class']} w"] = (
            "varying" if energy.get("use_tabulated_w", True) else energy["w"]
        )
    return ", ".join(
        f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items()
    )
