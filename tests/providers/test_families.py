"""For each family of models, our transfer functions rebuild the code's own spectra from l = 2."""

import camb
import numpy as np
import pytest
from helpers import INPUTS, computed, model_spectra, needs_class

import bispec_plugins as bp

ELLS = np.array([2, 3, 5, 8, 14, 30, 80, 150])
T_CMB = 2.7255e6
EXPONENTIAL = {"reionization_model": "ExpReionization", "tau": 0.07}
EARLY = {"fde_zc": 0.1, "zc": 3500, "theta_i": 2.8}
# Families that do not touch each other share a run.
CAMB_FAMILIES = [
    {"dark_energy_model": "ppf", "w": -0.8, "wa": -0.6, "deltazrei": 0.1, "mnu": 0},
    {"dark_energy_model": "AxionEffectiveFluid", "w_n": 0.5, **EARLY, "tau": 0.2, "mnu": 0},
    {"dark_energy_model": "EarlyQuintessence", "n": 3, **EARLY, "tau": 0, "mnu": 0},
    {"w": -0.7, "cs2": 0.01, "mnu": 0.6, "nnu": 4, "meffsterile": 0.3},
]
CLASS_FAMILIES = [
    {
        "reio_parametrization": "reio_many_tanh", "many_tanh_num": 2, "many_tanh_z": "6,18",
        "many_tanh_xe": "-1,0.2", "many_tanh_width": 0.2, "xi_idr": 0.4, "f_idm": 0.5,
        "a_idm_dr": 1e4, "varying_fundamental_constants": "instantaneous", "varying_me": 1.05,
    },
    {
        "reio_parametrization": "reio_inter", "reio_inter_num": 5, "reio_inter_z": "0,3,6,7,15",
        "reio_inter_xe": "-2,-2,-1,0.2,0", "omega_cdm": 0.06, "omega_ini_dcdm": 0.06,
        "Gamma_dcdm": 100, "DM_annihilation_efficiency": 1e-23,
    },
]  # fmt: skip


def camb_spectra(cosmology):
    params = bp.resolve_cosmology(cosmology).camb_params()
    params.DoLensing = False
    params.set_for_lmax(200, max_eta_k=1200)
    params.set_accuracy(lAccuracyBoost=3, lSampleBoost=2)
    params.Reion.timestep_boost = 3
    if camb.__version__ < "2":  # or its own TT is 0.9% low at tau = 0.2
        params.Accuracy.TimeStepBoost = 3
    tt, ee, _, te = camb.get_results(params).get_unlensed_scalar_cls(150, "muK", raw_cl=True).T
    return tt, ee, te


def class_spectra(values):
    import classy

    solver = classy.Class()
    settings = {"output": "tCl,pCl", "l_max_scalars": 200, "k_max_tau0_over_l_max": 5}
    solver.set(values | settings | {"l_logstep": 1.06, "perturbations_sampling_stepsize": 0.04})
    solver.compute()
    spectra = solver.raw_cl(150)
    solver.struct_cleanup()
    return [T_CMB**2 * spectra[name] for name in ("tt", "ee", "te")]


def misses(source, provider, tt, ee, te):
    """Return the relative errors of TT, TE and EE, shape (2, 2), over the stated error."""
    cosmology = bp.resolve_cosmology(source)
    transfer = bp.transfer_functions(cosmology, lmax=150, fields="TE", provider=provider)
    expected = np.moveaxis([[tt, te], [te, ee]], 2, 0)[ELLS]
    size = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    errors = np.abs(transfer.spectra(ELLS, cosmology) - expected) / size[:, :, None] / size[:, None]
    # A spectrum has two transfer functions.
    return errors.max(axis=0) / (2 * transfer.error)


@pytest.mark.slow
@pytest.mark.parametrize("cosmology", CAMB_FAMILIES)
def test_families_of_camb(cosmology):
    assert misses(cosmology, "camb", *camb_spectra(cosmology)).max() < 1


@pytest.mark.slow
@needs_class
@pytest.mark.parametrize("values", CLASS_FAMILIES)
def test_families_of_class(values):
    assert misses(values, "class", *class_spectra(values)).max() < 1


@needs_class
def test_exponential_reionization():
    """CAMB's own TT is not converged for this model. So CLASS, given CAMB's x_e, is the judge."""
    cosmology = bp.resolve_cosmology(EXPONENTIAL | {"mnu": 0})
    z = np.r_[0:12:0.2, 12:41]
    x_e = camb.get_background(cosmology.camb_params()).get_background_redshift_evolution(z, "x_e")
    history = {
        "reio_parametrization": "reio_inter",
        "reio_inter_num": len(z),
        "reio_inter_z": ",".join(f"{value:.1f}" for value in z),
        "reio_inter_xe": ",".join(f"{value:.4f}" for value in [*x_e["x_e"][:-1], 0]),
    }
    values = {k: v for k, v in bp.resolve_cosmology(mnu=0).for_class().items() if "reio" not in k}
    judge = class_spectra(values | history | {"A_s": 2.1e-9, "n_s": 0.9649})
    assert misses(cosmology, "camb", *judge).max() < 1


@pytest.mark.slow
@needs_class
def test_a_cosmology_that_only_class_can_run_has_a_forecast():
    cosmology = bp.resolve_cosmology(INPUTS / "cosmologies/class_theta.ini")
    ours, near = bp.provider("class").spectra(cosmology, lmax=100), model_spectra(100)
    # The file is within a per cent or two of planck2018, whose spectra come from CAMB.
    np.testing.assert_allclose(ours.signal[2:, 0, 0], near.signal[2:, 0, 0], rtol=0.015)
    np.testing.assert_allclose(ours.signal[30:, 1, 1], near.signal[30:, 1, 1], rtol=0.025)
    np.testing.assert_allclose(ours.potential[2:6], near.potential[2:6], rtol=0.05)
    found = bp.forecast("local", 100, cosmology=cosmology, provider="class")
    assert found.sigma == pytest.approx(bp.forecast(computed("local"), 100).sigma, rel=0.02)
    assert "100*theta_s = 1.0418" in found.inputs["files"][0]
