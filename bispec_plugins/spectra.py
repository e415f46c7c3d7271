"""The angular power spectra of a cosmology."""

import dataclasses
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.cache import cached
from bispec_plugins.cosmology import Cosmology
from bispec_plugins.errors import InputError
from bispec_plugins.files.spectra import read_spectra
from bispec_plugins.host import version
from bispec_plugins.parameters.camb_state import build_params, camb_guard


@dataclass(frozen=True, eq=False)
class Spectra:
    """C_l from l = 0. Each field's is in muK, and the lensing potential phi has no unit."""

    signal: Array
    """Shape (l, 2, 2), for T and E."""
    potential: Array
    """C^(T phi) and C^(E phi), shape (l, 2)."""

    def up_to(self, lmax: int) -> "Spectra":
        return Spectra(self.signal[: lmax + 1], self.potential[: lmax + 1])


def model_spectra(cosmology: Cosmology, lmax: int, provider: Any = None) -> Spectra:
    """Return the provider's own spectra if it has them, or CAMB's lensed ones (linear theory)."""
    if hasattr(provider, "spectra"):
        own: Spectra = provider.spectra(cosmology, lmax=lmax)
        return own
    state, span = cosmology.for_camb(), 500 * math.ceil(max(lmax, 1500) / 500)
    arrays = cached(("spectra", version("camb"), state, span), lambda: _run_camb(state, span))
    return Spectra(arrays["signal"], arrays["potential"]).up_to(lmax)


def with_user_spectra(model: Spectra, source: Any, fields: str, lmax: int) -> Spectra:
    """Return `model` with TT, TE and EE up to `lmax` from a file, or a dict of C_l in muK^2."""
    if source is None:
        return model
    given = read_spectra(source) if isinstance(source, str | os.PathLike) else source
    signal = model.signal.copy()
    for name, (i, j) in {"TT": (0, 0), "TE": (0, 1), "EE": (1, 1)}.items():
        if set(name) <= set(fields):
            signal[2 : lmax + 1, i, j] = signal[2 : lmax + 1, j, i] = column(
                given, name, 2, lmax, "The spectra"
            )
    return dataclasses.replace(model, signal=signal)


def column(spectra: Any, name: str, lmin: int, lmax: int, what: str) -> Array:
    """Return one spectrum of a dict from `lmin` to `lmax`, or say what is missing."""
    if not isinstance(spectra, Mapping) or name not in spectra:
        raise InputError(f"{what} have no {name}.")
    values = np.asarray(spectra[name], dtype=float)[lmin : lmax + 1]
    if values.shape != (lmax + 1 - lmin,) or not np.all(np.isfinite(values)):
        raise InputError(
            f"{what} must cover {name} from l = {lmin} to {lmax}. Change the range of l."
        )
    return values


def _run_camb(state: dict[str, Any], lmax: int) -> dict[str, Array]:
    import camb

    with camb_guard():
        params = build_params(state)
        params.set_for_lmax(lmax + 300, lens_potential_accuracy=0, nonlinear=False)
        params.max_eta_k = max(params.max_eta_k, 3.0 * lmax + 2000)
        results = camb.get_results(params)
        tt, ee, _, te = results.get_lensed_scalar_cls(lmax, CMB_unit="muK", raw_cl=True).T
        potential = results.get_lens_potential_cls(lmax, CMB_unit="muK", raw_cl=True)[:, 1:]
    return {"signal": np.moveaxis(np.array([[tt, te], [te, ee]]), 2, 0), "potential": potential}
