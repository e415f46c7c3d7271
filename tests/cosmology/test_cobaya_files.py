"""A file means what its own program makes of it, and every item's fate is told."""

from pathlib import Path

import camb
import numpy as np
import pytest
from helpers import INPUTS

import bispec_plugins as bp
from bispec_plugins.cli.descriptions import describe

FILES = INPUTS / "cosmologies"
PLAIN = {"H0": 68, "ombh2": 0.0224, "omch2": 0.119, "As": 2.1e-9}
START = "likelihood: {one: null}\ntheory:\n  camb:\n"
pytestmark = pytest.mark.filterwarnings("ignore:.*(sampled parameters|not taken as cosmo)")


def saved(text, name="run.yaml"):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize(
    ("name", "overrides", "same"),
    [
        ("params_under_theory.yaml", {}, PLAIN | {"ns": 0.92}),
        ("dropped.yaml", {}, PLAIN),
        ("with_defaults.yaml", {}, PLAIN),
        ("python_tag.yaml", {}, PLAIN),
        ("unneeded_expression.yaml", {}, PLAIN),
        ("expression.yaml", {"omch2": 0.119}, PLAIN),
        ("ref_range.yaml", {}, {"H0": 67}),
    ],
)
def test_small_inputs(name, overrides, same):
    assert bp.resolve_cosmology(FILES / name, **overrides) == bp.resolve_cosmology(same)


def by_cobaya(path):
    """Return the values that Cobaya gives its theory, at the centre of each reference."""
    model = pytest.importorskip("cobaya").get_model(path)
    names = model.parameterization.sampled_params()
    centres = [ref if isinstance(ref, float) else ref.mean() for ref in model.prior.ref_pdf]
    values = model.parameterization.to_input(dict(zip(names, centres)))
    theory = model.theory["camb"]
    used = {*theory.input_params, *model.theory["camb.transfers"].input_params}
    return {theory.translate_param(name): float(values[name]) for name in used}


@pytest.mark.parametrize(
    "text",
    [
        "    params: {ns: 0.92, nrun: 0.01}\nparams: {H0: 70, nrun: -0.01}",
        "    params: {ns: 0.92}\nparams: {H0: 70, ns: {prior: [0.8, 1.2], ref: [0.99, 0.01]}}",
        "params: "
        "{H0: 70, ns: 1, nrun: {value: 0.1, drop: true}, x: {derived: 'lambda nrun: nrun'}}",
        "    renames: {hubble: H0}\nparams: {hubble: 71, ns: 1}",
        "params: {H0: [60, 80, 69, 1], omegabh2: 0.023, yhe: 0.25, ns: 1}",
        "params: {H0: {prior: {min: 60, max: 80}, ref: {loc: 64, scale: 2}}, ns: 1}",
        "params: {H0: 70, ns: {prior: {dist: norm, loc: 0.96, scale: 0.01}, ref: 0.97}}",
        "params:\n  H0: 70\n  logA: {value: 3.1, drop: true}\n  As: 'lambda logA: "
        "1e-10*np.exp(logA)'",
        "params: !defaults [first, folder/second.yaml]",
    ],
)
def test_against_cobayas_own_resolution(text):
    Path("folder").mkdir()
    saved("H0: {prior: [60, 80], ref: {min: 66, max: 68}}\nns: 0.95\nomch2: 0.11", "first.yaml")
    saved("H0: {ref: {max: 72}}\nns: 0.97\nomch2:", "folder/second.yaml")
    path = saved(START + text)
    found, expected = (
        bp.resolve_cosmology(source).for_camb() for source in (path, by_cobaya(path))
    )
    assert found["InitPower"].pop("As") == pytest.approx(expected["InitPower"].pop("As"), abs=1e-18)
    assert found == expected


@pytest.mark.parametrize(
    ("text", "message", "cure"),
    [
        (
            START + "    extra_args: {recombination_model: CosmoRec}",
            "CosmoRec",
            {"recombination_model": "Recfast"},
        ),
        (
            START + "params: {cosmomc_theta: 'lambda x: x / 100', x: 1.04}",
            "--set cosmomc_theta",
            {"H0": 70},
        ),
        (START + "params: {ns: !!python/name:os.getpid ''}", "ns is an expression", {"ns": 0.96}),
        (START + "params: {ns: {prior: [0.8, 1.2]}}", "ns has a prior but no value", {"ns": 0.96}),
        (START + "params: {omegak: 0.1}", "curved", {"omk": 0}),
    ],
)
def test_an_override_repairs_what_was_refused(text, message, cure):
    with pytest.raises(bp.InputError, match=message):
        bp.resolve_cosmology(saved(text))
    assert bp.resolve_cosmology("run.yaml", **cure) == bp.resolve_cosmology(cure)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ns: 0.9\nparams: {H0: 70}", "reads no ns there"),
        (START + "    ns: 0.9\nparams: {H0: 70}", "reads no ns there"),
        (START + "params: {ns: {value: 0.9, dorp: true}}", "Did you mean 'drop'"),
        ("params: !defaults [run]", "Break the circle"),
        ("params: !defaults [absent]", "no file absent.yaml"),
    ],
)
def test_what_would_be_lost_is_refused(text, message):
    with pytest.raises(bp.InputError, match=message):
        bp.resolve_cosmology(saved(text))


def test_defaults_have_a_limit():
    for n in range(15):
        saved(
            f"!defaults [{n + 1}, {n + 1}]".replace("[", "['")
            .replace(", ", "', '")
            .replace("]", "']"),
            f"{n}.yaml",
        )
    with pytest.raises(bp.InputError, match="10 deep"):
        bp.resolve_cosmology("0.yaml")


def test_a_best_fit_keeps_its_fixed_parameters():
    path = FILES / "early_dark_energy.minimum"
    with pytest.raises(bp.InputError, match=r"w_n cannot be honoured.*--set dark_energy_model"):
        bp.resolve_cosmology(path)
    cosmology = bp.resolve_cosmology(path, dark_energy_model="AxionEffectiveFluid")
    params = cosmology.camb_params()
    energy = params.DarkEnergy
    assert (energy.w_n, energy.theta_i, energy.zc, energy.fde_zc) == (0.5, 2.8, 3600, 0.12)
    hotter = saved((FILES / "fit.minimum").read_text() + "\n 9 2.8 TCMB t\n", "b.minimum")
    assert bp.resolve_cosmology(hotter).T_cmb == pytest.approx(2.8e6)
    with pytest.raises(bp.InputError, match=r"CosmoMC's and Cobaya's.*MontePython"):
        bp.resolve_cosmology(saved("# omega_b, omega_cdm\n2.2e-2 1.2e-1\n", "run.bestfit"))


def test_the_settings_of_another_primordial_spectrum_are_passed_over_and_named():
    cosmology = bp.resolve_cosmology(FILES / "class_unused_lines.ini")
    assert "not used" in cosmology.reading and "potential, V_0" in cosmology.reading
    assert pytest.approx(68) == cosmology.camb_params().H0
    assert not cosmology.notes


def test_a_coarse_table_of_w_says_that_camb_differs():
    with pytest.warns(bp.BispecWarning, match="13947 Mpc here, and 13784 in CAMB"):
        bp.resolve_cosmology(FILES / "coarse_w.yaml")
    params = camb.set_params(H0=68, ombh2=0.0224, omch2=0.119, dark_energy_model="ppf")
    a = np.geomspace(1e-5, 1, 300)
    params.DarkEnergy.set_w_a_table(a, -0.9 + 0.3 * (1 - a))
    assert not bp.resolve_cosmology(params).notes


def test_inspect_tells_each_fate_and_which_code_would_refuse():
    text = "\n".join(describe(str(FILES / "dropped.yaml")))
    assert "as derived: twice" in text and "as dropped: nrun" in text
    assert "provider camb refuses" in "\n".join(describe(str(FILES / "decay.yaml")))


def test_a_dropped_source_without_its_formula_sets_nothing():
    Path("run.yaml").write_text("theory: {camb: }\nparams: {H0: 67, logA: {value: 2, drop: true}}")
    assert bp.resolve_cosmology("run.yaml").As == bp.resolve_cosmology().As
    assert bp.resolve_cosmology("run.yaml", logA=3).As == pytest.approx(1e-10 * np.exp(3))
