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
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.files.cache import cached
from bispec_plugins.files.versions import build_of
from bispec_plugins.numerics.bessel import prepare_kernels
from bispec_plugins.providers.line_of_sight import (
    History,
    Sampling,
    SourceProvider,
    cached_transfer,
    pack_sources,
)

_SOURCES = ["T_source", "E_source"]


@dataclass(frozen=True)
class CambProvider(SourceProvider):
    """CAMB's scalar sources, integrated along the line of sight."""

    citation = "CAMB: Lewis, Challinor & Lasenby 2000, arXiv:astro-ph/9911177"

    def transfer(self, cosmology: Cosmology, *, lmax: int, fields: str, rtol: float) -> Transfer:
        sampling = Sampling.of(lmax, rtol, self.late_tail)
        state = cosmology.for_camb()
        state.pop("InitPower")  # transfer functions are per unit zeta
        key = ("camb", build_of("camb"), state)
        return cached_transfer(key, lambda: _solve(state, sampling), sampling, lmax, fields)

    def spectra(self, cosmology: Cosmology, *, lmax: int) -> Spectra:
        """Return the lensed spectra, from linear potentials."""
        state = cosmology.for_camb()
        span = 500 * math.ceil(max(lmax, 1500) / 500)  # near values of lmax share a cache entry
        key = ("spectra", build_of("camb"), state, span)
        arrays = cached(key, lambda: _lensed_spectra(state, span))
        return Spectra(arrays["signal"], arrays["potential"]).up_to(lmax)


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


def _solve(state: dict[str, Any], sampling: Sampling) -> dict[str, Array]:
    import camb

    with camb_guard(), ThreadPoolExecutor(1) as aside:
        aside.submit(prepare_kernels)  # while CAMB works
        params = build_params(state)
        params.DoLensing = params.Want_CMB_lensing = False
        params.Accuracy.AccuracyBoost = sampling.boost
        params.max_eta_k = 1.1 * sampling.k_reach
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
    return pack_sources(history, sampling, k, sources)
