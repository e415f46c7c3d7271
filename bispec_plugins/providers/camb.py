"""Transfer functions from CAMB."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.cosmology.model import Cosmology
from bispec_plugins.cosmology.parameters.camb_state import build_params, camb_guard
from bispec_plugins.cosmology.spectra import Spectra
from bispec_plugins.cosmology.transfer import Transfer, TransferTable
from bispec_plugins.files.cache import cached
from bispec_plugins.files.versions import build_of
from bispec_plugins.numerics.bessel import prepare_kernels
from bispec_plugins.providers.line_of_sight import (
    History,
    Sampling,
    SourceProvider,
    cached_transfer,
    pack_sources,
    tensor_reach,
    unit_of,
)

_SOURCES = ["T_source", "E_source"]

_CONDITIONS = {
    "zeta": "initial_adiabatic",
    "cdi": "initial_iso_CDM",
    "ndi": "initial_iso_neutrino",
    "nvi": "initial_iso_neutrino_vel",
}
_TENSOR_BOOSTS = {
    "lSampleBoost": 50,  # which gives every l
    "lAccuracyBoost": 2,
    "SourcekAccuracyBoost": 3,
    "TimeStepBoost": 2.5,
    "IntkAccuracyBoost": 1.6,
    "BessIntBoost": 10,
}
"""With CAMB's defaults a tensor's Delta is off by 2%, and with these by about 0.1%."""
_TENSOR_ERROR = 0.004


@dataclass(frozen=True)
class CambProvider(SourceProvider):
    """CAMB's scalar sources, integrated along the line of sight, and its own table for tensors."""

    citation = "CAMB: Lewis, Challinor & Lasenby 2000, arXiv:astro-ph/9911177"

    def transfer(
        self, cosmology: Cosmology, *, lmax: int, fields: str, rtol: float, mode: str = "zeta"
    ) -> Transfer:
        sampling = Sampling.of(lmax, rtol, self.late_tail)
        state = cosmology.for_camb()
        state.pop("InitPower")  # transfer functions are per unit zeta
        key = ("camb", build_of("camb"), state)
        if mode == "h+":
            return _tensor_table(key, state, sampling.boost, lmax, fields)
        own = key if mode == "zeta" else (*key, mode)
        return cached_transfer(own, lambda: _solve(state, sampling, mode), sampling, lmax, fields)

    def spectra(self, cosmology: Cosmology, *, lmax: int) -> Spectra:
        """Return the lensed spectra, from linear potentials."""
        state = cosmology.for_camb()
        span = 500 * math.ceil(max(lmax, 1500) / 500)  # near values of lmax share a cache entry
        key = ("spectra", build_of("camb"), state, span)
        arrays = cached(key, lambda: _lensed_spectra(state, span))
        return Spectra(arrays["signal"], arrays["potential"]).up_to(lmax)

    def b_modes(self, cosmology: Cosmology, *, lmax: int) -> tuple[Array, Array]:
        """Return lensing's C^BB, from nonlinear potentials, and the spectra (l, 3, 3) of r = 1."""
        state, span = cosmology.for_camb(), 500 * math.ceil(max(lmax, 2000) / 500)
        arrays = cached(("B", build_of("camb"), state, span), lambda: _b_modes(state, span))
        return arrays["lensing"][: lmax + 1], cosmology.As * arrays["tensor"][: lmax + 1]


def _lensed_spectra(state: dict[str, Any], lmax: int) -> dict[str, Array]:
    import camb

    with camb_guard():
        params = build_params(state)
        params.set_for_lmax(lmax + 300, lens_potential_accuracy=0, nonlinear=False)
        params.max_eta_k = max(params.max_eta_k, 3.0 * lmax + 2000)
        results = camb.get_results(params)
        tt, ee, _, te = results.get_lensed_scalar_cls(lmax, CMB_unit="muK", raw_cl=True).T
        potential = results.get_lens_potential_cls(lmax, CMB_unit="muK", raw_cl=True)[:, 1:]
    return {"signal": np.moveaxis(np.array([[tt, te], [te, ee]]), 2, 0), "potential": potential}


def _b_modes(state: dict[str, Any], lmax: int) -> dict[str, Array]:
    """The tensors have a flat spectrum, whose Delta^2 for both helicities together is 1."""
    import camb

    with camb_guard():
        params = build_params(state)
        params.set_for_lmax(lmax + 300, lens_potential_accuracy=1)
        lensing = camb.get_results(params).get_lensed_scalar_cls(lmax, CMB_unit="muK", raw_cl=True)
        params = _for_tensors(state, lmax, 2.0 * lmax)
        params.InitPower = camb.InitialPowerLaw().set_params(As=1e-9, r=1, nt=0, ntrun=0, ns=1)
        tt, ee, bb, te = 1e9 * camb.get_results(params).get_tensor_cls(lmax, "muK", True).T
    zero = np.zeros(lmax + 1)
    tensor = np.array([[tt, te, zero], [te, ee, zero], [zero, zero, bb]])
    return {"lensing": lensing[:, 2], "tensor": np.moveaxis(tensor, 2, 0)}


def _for_tensors(state: dict[str, Any], lmax: int, reach: float) -> Any:
    params = build_params(state)
    params.WantScalars = params.DoLensing = params.Want_CMB_lensing = False
    params.WantTensors, params.max_l_tensor, params.max_eta_k_tensor = True, lmax, reach
    return params


def _tensor_table(
    key: Any, state: dict[str, Any], boost: float, lmax: int, fields: str
) -> Transfer:
    """CAMB's Python interface has no sources for tensors, so its Delta_l(k) is taken as it is."""
    span, reach = tensor_reach(lmax)

    def solve() -> dict[str, Array]:
        import camb

        with camb_guard():
            params = _for_tensors(state, span, reach)
            params.Accuracy.AccuracyBoost = math.sqrt(boost)
            for name, value in _TENSOR_BOOSTS.items():
                setattr(params.Accuracy, name, value)
            data = camb.get_transfer_functions(params)
            table = data.get_cmb_transfer_data("tensor")
            ell, delta = table.L.astype(float), table.delta_p_l_k / math.sqrt(8)
        delta[0] *= -np.sqrt((ell - 1) * ell * (ell + 1) * (ell + 2))[:, None]
        delta[1] *= -1
        times = np.array([data.tau_maxvis, data.tau0])
        return {"ells": ell, "k": table.q.copy(), "delta": delta.astype("f4"), "times": times}

    arrays = cached((key, "h+", span, boost), solve)
    tau_star, tau0 = arrays["times"].tolist()
    return TransferTable(
        fields=fields,
        lmax=lmax,
        k_max=0.99 * reach / tau0,
        r_star=tau0 - tau_star,
        tau0=tau0,
        error=_TENSOR_ERROR / boost,
        ells=arrays["ells"].astype(np.int64),
        k=arrays["k"],
        delta=arrays["delta"][: len(fields)],
    )


def _solve(state: dict[str, Any], sampling: Sampling, mode: str = "zeta") -> dict[str, Array]:
    import camb

    with camb_guard(), ThreadPoolExecutor(1) as aside:
        aside.submit(prepare_kernels)  # while CAMB works
        params = build_params(state)
        params.DoLensing = params.Want_CMB_lensing = False
        # The velocity mode is 1% off unless it starts earlier.
        params.Accuracy.AccuracyBoost = max(sampling.boost, 2 * (mode == "nvi"))
        params.max_eta_k = 1.1 * sampling.k_reach
        params.scalar_initial_condition = _CONDITIONS[mode]
        data = camb.get_background(params)

        def thermal(tau: Array, *names: str) -> Array:
            return np.asarray(data.get_background_time_evolution(tau, [*names], format="array").T)

        history = History.of(data.tau_maxvis, data.tau0, lambda tau: thermal(tau, "x_e")[0])
        history = history.following(
            lambda tau: thermal(tau, "dvisibility", "ddvisibility"), sampling
        )
        k, (tau, _) = history.wavenumbers(sampling), history.times(sampling)
        needed = len(tau) - np.argmax(history.window(k, tau, sampling)[:, ::-1] > 0, axis=1)
        sources = np.zeros((2, len(k), len(tau)))
        # Fast modes are costly to evolve, so each group stops where its window ends.
        for group in np.array_split(np.arange(len(k)), 12)[::-1]:
            count = needed[group[0]]
            evolution = data.get_time_evolution(
                k[group], tau[:count], _SOURCES, lAccuracyBoost=2 * sampling.boost
            )
            sources[:, group, :count] = np.moveaxis(evolution, 2, 0)
    photon_share = data.grhog / (data.grhog + data.grhornomass + sum(data.grhormass))
    return pack_sources(history, sampling, k, unit_of(mode, photon_share) * sources)
