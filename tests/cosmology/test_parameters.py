import json
import sys
from pathlib import Path

import camb
import numpy as np
import pytest
from helpers import computed, needs_class, real_file, reference, run

import bispec_plugins as bp

PLANCK = {
    "H0": 67.36,
    "ombh2": 0.02237,
    "omch2": 0.12,
    "tau": 0.0544,
    "As": 2.1e-9,
    "ns": 0.9649,
    "mnu": 0.06,
}
CAMB_INI = """\
output_root = mine
hubble = 70
ombh2 = 0.022  # baryons
omch2 = 0.12
omnuh2 = 0.00064
helium_fraction = 0.245
massless_neutrinos = 2.044
massive_neutrinos = 1
reionization = T
re_use_optical_depth = T
re_optical_depth = 0.06
scalar_amp(1) = 2.2e-9
scalar_spectral_index(1) = 0.96
l_max_scalar = 7
"""
CLASS_INI = """\
h = 0.7
omega_b = 0.022
Omega_cdm = 0.25
N_ur = 2.0308
N_ncdm = 1
m_ncdm = 0.06
ln10^{10}A_s = 3.0
input_verbose = 1
"""


def from_file(name, content, **overrides):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return bp.resolve_cosmology(name, **overrides)


def test_cambparams_is_left_alone_and_its_switches_do_no_harm():
    params = camb.set_params(**PLANCK, WantTensors=True, NonLinear="NonLinear_both")
    params.max_l, params.WantCls, params.WantScalars, params.Accuracy.AccuracyBoost = (
        10,
        False,
        False,
        0,
    )
    before = str(params)
    assert bp.compute("dbi", lmax=100, cosmology=params)(10, 20, 20) == computed()(10, 20, 20)
    assert str(params) == before


def test_the_primordial_spectrum_is_the_users():
    k = np.geomspace(1e-5, 1, 50)
    running = camb.set_params(**PLANCK, nrun=-0.03, nrunrun=0.01, pivot_scalar=0.002)
    wiggly = camb.set_params(**PLANCK)
    wiggly.set_initial_power_function(lambda k: 2e-9 * (1 + 0.1 * np.sin(3 * np.log(k))))
    for params in (running, wiggly):
        stored = bp.Cosmology(**json.loads(json.dumps(bp.resolve_cosmology(params).as_dict())))
        np.testing.assert_allclose(stored.primordial_power(k), params.scalar_power(k), rtol=1e-6)
        np.testing.assert_allclose(
            stored.camb_params().scalar_power(k), params.scalar_power(k), rtol=1e-6
        )


def test_tabulated_dark_energy_is_honoured():
    a = np.geomspace(1e-5, 1, 200)
    params = camb.set_params(**PLANCK)
    params.set_dark_energy_w_a(a, -0.8 + 0.2 * (1 - a))
    tabulated, linear = (
        bp.compute("local", 10, cosmology=c)(2, 2, 2) for c in (params, {"w": -0.8, "wa": 0.2})
    )
    assert tabulated == pytest.approx(linear, rel=1e-3)
    assert tabulated != pytest.approx(computed("local")(2, 2, 2), rel=0.02)


@pytest.mark.parametrize(
    ("cosmology", "message"),
    [
        ("planck2019", "Did you mean 'planck2018'"),
        ({"ombh": 0.02}, "Did you mean 'ombh2'"),
        ({"tau": -0.1}, "tau = -0.1 is unphysical"),
        ({"H0": np.nan}, "must be a number"),
        ({"H0": "70"}, "must be a number"),
        ({"H0": 25}, "Omega_m"),
        ({"omk": 0.01}, "curved"),
        ({"scalar_initial_condition": "initial_iso_CDM"}, "adiabatic"),
        ({"H0": 70, "thetastar": 0.0104}, "set the same thing"),
        ({"omega_b": 0.02, "ns": 1}, "one code's names"),
        ({"h": 0.7, "Omega_k": 0.1}, "curved"),
        ({"h": 0.7, "ic": "ad,cdi"}, "adiabatic"),
        ({"h": 0.7, "Omega_dcdmdr": 0.1}, "cannot honour the CLASS parameter Omega_dcdmdr"),
        (camb.CAMBparams(), "set_cosmology"),
        (3, "A cosmology is"),
    ],
)
def test_bad_cosmologies(cosmology, message):
    with pytest.raises(bp.InputError, match=message):
        bp.compute("local", lmax=10, cosmology=cosmology)


@pytest.mark.slow
def test_extreme_parameters_never_stop_the_process():
    Path("extremes.py").write_text(
        """
import bispec_plugins as bp
for case in [
    {"tau": 0}, {"tau": 0.5}, {"tau": 0.002}, {"ombh2": 0.005, "tau": 0.5}, {"nnu": 0.05},
    {"mnu": 9, "H0": 150}, {"mnu": 0}, {"num_massive_neutrinos": 0}, {"w": -1.2, "wa": 0.5},
    {"neutrino_hierarchy": "inverted"}, {"thetastar": 0.02}, {"zrei": 40},
    {"omnuh2": 0.01, "mnu": 0},
    {"recombination_model": "CosmoRec"}, {"dark_energy_model": "nothing"},
    {"AccuracyBoost": 0, "lmax": 3},
]:
    try:
        bp.transfer_functions(case, lmax=10)
    except bp.InputError:
        pass
print("survived")
"""
    )
    assert "survived" in run(sys.executable, "extremes.py").stdout


def test_camb_ini_with_includes_and_overrides():
    Path("base").mkdir()
    Path("base/full.ini").write_text(CAMB_INI)
    Path("base/running.ini").write_text("scalar_nrun(1) = -0.01\n")
    text = "DEFAULT(base/full.ini)\nINCLUDE(base/running.ini)\nhubble = 72\n"
    params = from_file("a.ini", text, tau=0.07, mnu=0.12).camb_params()
    assert (params.H0, params.ombh2, params.InitPower.nrun, params.Reion.optical_depth) == (
        72,
        0.022,
        -0.01,
        0.07,
    )
    assert (params.omnuh2, params.N_eff, params.YHe) == pytest.approx(
        (0.12 / 93.04, 3.044, 0.245), rel=1e-3
    )


def test_files_as_people_save_them():
    for name, clean in (
        ("c.ini", CLASS_INI),
        ("c.yaml", "H0: 70\nAs: 2e-9\n"),
        ("c.ini", CAMB_INI),
    ):
        expected = from_file(name, clean)
        forms = [
            ("# caf\xe9\n\n" + clean.replace("\n", "\r\n").replace(" = ", "\t=\t")).encode("utf-16")
        ]
        if clean != CAMB_INI:
            forms += [clean.encode("utf-8-sig"), ("# caf\xe9\n" + clean).encode("cp1252")]
        else:
            forms += ["My best fit\n" + clean.upper().replace("E-9", "D-9")]
        assert all(from_file(name, form) == expected for form in forms)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.ini", CAMB_INI.replace("0.022", "0,022"), "decimal point"),
        ("a.ini", CAMB_INI + "scalar_nrunn = 0.1", "Did you mean 'scalar_nrun'"),
        ("a.ini", CAMB_INI + "hubble = 71", "two values"),
        ("a.ini", CAMB_INI + "w -0.9", "line 15"),
        ("a.ini", CAMB_INI + "initial_condition = 2", "adiabatic"),
        ("a.ini", "DEFAULT(a.ini)", "includes itself"),
        ("a.ini", "hubble = 70", "does not set ombh2"),
        ("a.ini", "", "sets no cosmological"),
        ("a.ini", CLASS_INI.replace("0.06", "0,06"), "decimal point"),
        ("a.ini", CLASS_INI.upper(), "differ by h"),
        ("a.ini", CLASS_INI + "Pk_ini_type = external_Pk\ncommand = touch ran", "not supported"),
        ("a.yaml", "params:\n  H0: \"lambda x: open('ran', 'w')\"", "none is evaluated"),
        ("a.yaml", "H0: !!python/object/apply:open [ran, w]", "none is evaluated"),
        ("a.yaml", "H0: 70\ntau:", "tau has no value"),
        ("a.yaml", "H0: 70\nH0: 71", "twice"),
        ("a.yaml", "params:\n  ns: {prior: {min: 0, max: 2}}", "prior but no value"),
    ],
)
def test_bad_files(name, text, message):
    with pytest.raises(bp.InputError, match=message):
        from_file(name, text)
    assert not Path("ran").exists()


def test_blank_settings_warn_and_overrides_ignore_case():
    with pytest.warns(bp.BispecWarning, match="line 9: tau_reio has no value"):
        from_file("c.ini", CLASS_INI + "tau_reio =\n")
    assert bp.resolve_cosmology(h0=70) == bp.resolve_cosmology({"H0": 70})


def test_cobaya_input():
    text = """
theory: {camb: {extra_args: {nnu: 3.2, lens_potential_accuracy: 1}}}
likelihood: {some.likelihood: null}
params:
  logA: {prior: {min: 1.6, max: 3.9}, ref: {dist: norm, loc: 3.05, scale: 0.001}, drop: true}
  As: {value: 'lambda logA: 1e-10*np.exp(logA)'}
  theta_MC_100: {value: 1.04109, drop: true}
  cosmomc_theta: {value: 'lambda theta_MC_100: 1.e-2*theta_MC_100'}
  H0: {latex: H_0}
  omegamh2: {derived: 'lambda omegam, H0: omegam*(H0/100)**2'}
  A_planck: 1.0
"""
    with pytest.warns(bp.BispecWarning):
        cosmology = from_file("a.yaml", text)
    assert cosmology.As == pytest.approx(1e-10 * np.exp(3.05))
    assert cosmology.camb_params().N_eff == pytest.approx(3.2)
    assert camb.get_background(cosmology.camb_params()).cosmomc_theta() == pytest.approx(
        0.0104109, rel=1e-5
    )


def test_class_neutrinos_are_converted():
    params = from_file("c.ini", CLASS_INI).camb_params()
    assert (params.omnuh2, params.N_eff) == pytest.approx((0.06 / 93.14, 3.044), rel=3e-4)
    assert params.omch2 == pytest.approx(0.25 * 0.49)


@pytest.mark.slow
@needs_class
@pytest.mark.parametrize(
    "cosmology",
    [
        {
            "mnu": 0.3,
            "nnu": 3.6,
            "neutrino_hierarchy": "normal",
            "w": -0.8,
            "wa": -0.4,
            "dark_energy_model": "ppf",
        },
        {
            "h": 0.64,
            "Omega_m": 0.36,
            "N_ur": 1.5,
            "N_ncdm": 1,
            "m_ncdm": 0.2,
            "deg_ncdm": 2,
            "z_reio": 10,
        },
        {"h": 0.73},
    ],
)
def test_both_codes_agree_on_converted_parameters(cosmology):
    triples = [(4, 4, 4), (220, 220, 220), (10, 400, 400)]
    one, other = (
        bp.compute("local", triples=triples, fields="TE", cosmology=cosmology, provider=p)
        for p in ("camb", "class")
    )
    assert np.max(np.abs(one.samples.values - other.samples.values) / one.samples.scales) < 0.01


@needs_class
def test_class_names_what_it_cannot_honour():
    for cosmology, message in (
        ({"dark_energy_model": "AxionEffectiveFluid"}, "AxionEffectiveFluid"),
        ({"h": 0.7, "hh": 1}, "hh"),
    ):
        with pytest.raises(bp.InputError, match=message):
            bp.compute("local", lmax=10, cosmology=cosmology, provider="class")


@pytest.mark.slow
@needs_class
def test_the_planck_files_of_both_codes_agree_through_both_codes():
    rows, values = reference("local"), []
    for path in map(real_file, ("camb_planck_2018.ini", "class_planck_2018.ini")):
        for provider in ("camb", "class"):
            b = bp.compute("local", fields="TE", cosmology=path, provider=provider)
            values.append([b(*row.triple, row.fields) / row.scale for row in rows])
    assert np.ptp(values, axis=0).max() < 0.01
