"""Transfer functions and spectra from CLASS."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bispec_plugins.arrays import Array
from bispec_plugins.cosmology.model import Cosmology
from bispec_plugins.cosmology.parameters.class_names import DEFAULTS
from bispec_plugins.cosmology.parameters.class_vocabulary import LENSING
from bispec_plugins.cosmology.spectra import Spectra
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.errors import InputError, require
from bispec_plugins.files.cache import cached
from bispec_plugins.files.versions import build_of
from bispec_plugins.providers.camb import CambProvider
from bispec_plugins.providers.line_of_sight import (
    History,
    Sampling,
    SourceProvider,
    cached_transfer,
    pack_sources,
    tensor_reach,
    unit_of,
    unpacked,
)

_CONDITIONS = {"zeta": ("ad", 1), "cdi": ("cdi", -1), "ndi": ("nid", -1), "nvi": ("niv", -1)}
"""CLASS's name of each mode, and its sign beside that of the adiabatic one, which is not CAMB's."""

_E_PHI_LMAX = 500
"""Above this multipole, E and the lensing potential are correlated by less than 0.3%."""


@dataclass(frozen=True)
class ClassProvider(SourceProvider):
    """CLASS's sources, integrated along the line of sight. Needs the extra 'class'."""

    citation = "CLASS: Blas, Lesgourgues & Tram 2011, arXiv:1104.2933"

    def transfer(
        self, cosmology: Cosmology, *, lmax: int, fields: str, rtol: float, mode: str = "zeta"
    ) -> Transfer:
        require("classy", extra="class")
        sampling = Sampling.of(lmax, rtol, self.late_tail)
        unused = DEFAULTS.keys() - {"T_cmb"} | LENSING  # transfer functions are per unit zeta
        values = {k: v for k, v in cosmology.for_class().items() if k not in unused}
        key = ("class", build_of("classy"), values)
        if mode == "h+":  # a wave's source oscillates as fast as j_l does
            sampling = Sampling(tensor_reach(lmax)[1], 2 * sampling.boost, 0.005, False)
        if mode == "nvi":  # there the two codes differ by this much, at l < 10
            sampling = dataclasses.replace(sampling, error=0.012)
        own = key if mode == "zeta" else (*key, mode)
        return cached_transfer(own, lambda: _solve(values, sampling, mode), sampling, lmax, fields)

    def spectra(self, cosmology: Cosmology, *, lmax: int) -> Spectra:
        """Return the lensed spectra, from linear potentials.

        CLASS has no running of the running, and reads a tabulated spectrum only by running a shell
        command. The spectra of such a cosmology come from CAMB.
        """
        require("classy", extra="class")
        power_law = cosmology.class_power_law()
        if power_law is None:
            return CambProvider().spectra(cosmology, lmax=lmax)
        values = cosmology.for_class() | power_law
        values.pop("beta_s", None)
        if cosmology.dialect == "camb":
            values["A_L"] = cosmology.parameters["Alens"]
        span = 500 * math.ceil(lmax / 500)  # near values of lmax share a cache entry
        key = ("class spectra", build_of("classy"), values, span)
        arrays = cached(key, lambda: _lensed_spectra(values, span, cosmology))
        return Spectra(arrays["signal"], arrays["potential"]).up_to(lmax)


@contextlib.contextmanager
def _solver(values: dict[str, Any]) -> Iterator[Any]:
    """Yield a `classy.Class` with these parameters, and report its errors."""
    classy = require("classy", extra="class")
    solver = classy.Class()
    try:
        solver.set(values)
        yield solver
    except (classy.CosmoSevereError, classy.CosmoComputationError) as error:
        raise InputError(f"CLASS rejects this cosmology: {' '.join(str(error).split())}") from error
    finally:
        solver.struct_cleanup()


def _solve(values: dict[str, Any], sampling: Sampling, mode: str = "zeta") -> dict[str, Array]:
    settings = {
        "output": "tCl,pCl",
        "gauge": "synchronous",
        "l_max_scalars": 2500,
        "k_max_tau0_over_l_max": 1.15 * sampling.k_reach / 2500,
        "k_min_tau0": 0.08,
        "k_step_sub": 0.1 / sampling.boost,
        "k_step_super": 0.004 / sampling.boost,
        "perturbations_sampling_stepsize": 0.06 / sampling.boost,
        "start_sources_at_tau_c_over_tau_h": 0.004,
    }
    if mode == "h+":
        settings |= {
            "modes": "t",
            "l_max_tensors": settings.pop("l_max_scalars"),
            "k_step_sub": 0.024 / sampling.boost,
            "perturbations_sampling_stepsize": 0.05 / sampling.boost,
            "l_max_g_ten": 12,
            "l_max_pol_g_ten": 12,
        }
    elif mode != "zeta":
        settings["ic"] = _CONDITIONS[mode][0]
    with _solver(values | settings) as solver:
        sources, early = _Sources(solver, sampling), solver.get_background()
    if mode == "h+":
        return sources.packed(*sources.tensor())
    radiation = sum(rho[0] for name, rho in early.items() if re.search(r"rho_(g$|ur|ncdm)", name))
    unit = _CONDITIONS[mode][1] * unit_of(mode, early["(.)rho_g"][0] / radiation)
    return sources.packed(unit * sources.temperature(), unit * sources.polarization())


def _lensed_spectra(values: dict[str, Any], lmax: int, cosmology: Cosmology) -> dict[str, Array]:
    sampling, top = Sampling.of(_E_PHI_LMAX, 0.01), lmax + 500  # lensing needs power above lmax
    settings = {
        "output": "tCl,pCl,lCl",
        "lensing": "yes",
        "l_max_scalars": top,
        "k_max_tau0_over_l_max": max(2.4, 1.15 * sampling.k_reach / top),
        "want_lcmb_full_limber": "no",
    }
    with _solver(values | settings) as solver:
        solver.compute()
        lensed, t_phi = solver.lensed_cl(lmax), solver.raw_cl(lmax)["tp"]
        sources = _Sources(solver, sampling)
    signal = np.array([[lensed["tt"], lensed["te"]], [lensed["te"], lensed["ee"]]])
    e_phi = np.pad(_e_phi(sources, values, cosmology), (0, lmax - _E_PHI_LMAX))
    return {
        "signal": cosmology.T_cmb**2 * np.moveaxis(signal, 2, 0),
        "potential": np.array([cosmology.T_cmb * t_phi, e_phi]).T,
    }


def _e_phi(sources: "_Sources", values: dict[str, Any], cosmology: Cosmology) -> Array:
    """Return C^(E phi) in muK from l = 0 to _E_PHI_LMAX. CLASS's wrapper does not give it."""
    scaling = values.get("lcmb_rescale", values.get("A_L", 1) ** 0.5)
    scaling *= (sources.k / values.get("lcmb_pivot", 0.1)) ** values.get("lcmb_tilt", 0)
    packed = sources.packed(scaling[:, None] * sources.lensing(), sources.polarization())
    pair = unpacked(packed, sources.sampling, _E_PHI_LMAX, "TE")  # phi stands in for T
    ells = np.unique(np.geomspace(2, _E_PHI_LMAX, 90).round())
    spectrum = pair.spectra(ells, cosmology)[:, 0, 1] / cosmology.T_cmb
    every = np.arange(2.0, _E_PHI_LMAX + 1)
    flattened = scipy.interpolate.CubicSpline(ells, ells**3 * spectrum)
    return np.append([0, 0], flattened(every) / every**3)


class _Sources:
    """CLASS's sources on its own k and our times: shape (k, tau), with CLASS's sign."""

    def __init__(self, solver: Any, sampling: Sampling) -> None:
        self._terms, self.k, self._own_tau = solver.get_sources()
        self.sampling, self.history = sampling, _history(solver, sampling)
        self.tau, _ = self.history.times(sampling)
        self.chi = self.history.tau0 - self.tau
        if self.k[-1] < self.history.k_max(sampling):
            raise InputError("CLASS did not reach the wavenumbers needed for this cosmology.")

    def temperature(self) -> Array:
        """Delta^T = int [t0 j + t1 j' + t2 (3 j'' + j) / 2], with j' and j'' taken by parts."""
        k, term = self.k[:, None], self._resampled
        quadrupole = (3 * term("t2", 2) / k**2 + term("t2")) / 2
        return np.asarray(term("t0") + term("t1", 1) / k + quadrupole)

    def polarization(self) -> Array:
        return np.asarray(np.sqrt(3 / 8) * self._resampled("p") / np.outer(self.k, self.chi) ** 2)

    def tensor(self) -> tuple[Array, Array, Array]:
        """Return the sources of T, E and B for h+, with each j' and j'' taken by parts."""
        k, x = self.k[:, None], np.outer(self.k, self.chi)
        p, slope, curvature = (self._resampled("p", n) / k**n for n in range(3))
        t = np.sqrt(3 / 8) * self._resampled("t2") / x**2
        e, b = (curvature + 4 * slope / x + 6 * p / x**2 - p) / 4, slope / 2 + p / x
        return np.sqrt(2) * t, np.sqrt(2) * e, -np.sqrt(2) * b

    def lensing(self) -> Array:
        """phi = -int (Phi + Psi) (chi* - chi) / (chi* chi)."""
        r_star = self.history.tau0 - self.history.tau_star
        efficiency = np.maximum(r_star - self.chi, 0) / (r_star * self.chi)
        return np.asarray(-self._resampled("phi_plus_psi") * efficiency)

    def packed(self, *fields: Array) -> dict[str, Array]:
        """Return the arrays of a `LineOfSight`, with CAMB's sign."""
        return pack_sources(self.history, self.sampling, self.k, -np.array(fields))

    def _resampled(self, name: str, derivative: int = 0) -> Array:
        # CLASS starts where the visibility is 1e-3 of its peak, not yet zero.
        source = scipy.interpolate.CubicSpline(self._own_tau, self._terms[name], axis=1)(self.tau)
        source *= self.tau >= self._own_tau[0]
        spline = scipy.interpolate.make_interp_spline(self.tau, source, k=5, axis=1)
        return np.asarray(spline(self.tau, derivative))


def _history(solver: Any, sampling: Sampling) -> History:
    thermal = solver.get_thermodynamics()
    times = solver.get_current_derived_parameters(["tau_rec", "conformal_age"])
    tau, order = np.unique(thermal["conf. time [Mpc]"], return_index=True)
    x_e = scipy.interpolate.PchipInterpolator(tau, thermal["x_e"][order])
    visibility = scipy.interpolate.CubicSpline(tau, thermal["g [Mpc^-1]"][order])
    history = History.of(times["tau_rec"], times["conformal_age"], x_e)
    # CLASS's sources hold no g''. That derivative is taken on the rule's own nodes.
    return history.following(lambda t: np.array([visibility(t, 1), 0 * t]), sampling)
