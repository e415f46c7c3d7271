"""Every name takes effect, is known to have none, or is refused."""

import contextlib
from pathlib import Path

import camb
import numpy as np
import pytest
from helpers import INPUTS, needs_class, real_file
from hypothesis import given, settings
from hypothesis import strategies as st

import bispec_plugins as bp

FILES = INPUTS / "cosmologies"
CAMB_FILE = FILES / "camb_printing.ini"
CLASS_FILE = "h = 0.67\nOmega_fld = 0\nOmega_scf = 0\nomega_dcdmdr = 0\n"


def saved(name, text):
    Path(name).write_text(text)
    return name


def by_camb(params):
    """Return N_eff, Omega_m, w at a = 1/2, and the conformal age."""
    background = camb.get_background(params, no_thermo=True)
    w = background.get_dark_energy_rho_w(0.5)[1]
    return params.N_eff, params.omegam, float(w), background.tau0


def by_class(values):
    import classy

    solver = classy.Class()
    solver.set(values | {"background_Nloga": 1000})
    solver.compute(["background"])
    table = solver.get_background()
    w = np.interp(1, table["z"][::-1], table["(.)w_fld"][::-1]) if "(.)w_fld" in table else -1
    found = solver.Neff(), solver.Omega_m(), w, table["conf. time [Mpc]"][-1]
    solver.struct_cleanup()
    return found


def through_both_codes(cosmology):
    values = {k: v for k, v in cosmology.for_class().items() if k != "beta_s"}
    return by_camb(cosmology.camb_params()), by_class(values)


def some(**ranges):
    """Return a strategy for one of these parameters, or none."""
    return st.one_of(st.just({}), *(st.fixed_dictionaries({k: v}) for k, v in ranges.items()))


def merged(*parts):
    return st.tuples(*parts).map(lambda dicts: {k: v for d in dicts for k, v in d.items()})


def between(low, high):
    return st.floats(low, high).map(lambda x: round(x, 7))


CLASS_NAMES = merged(
    st.fixed_dictionaries({"T_cmb": between(2.6, 2.8)}),
    some(h=between(0.6, 0.8), H0=between(60, 80)),
    some(omega_b=between(0.02, 0.03), Omega_b=between(0.04, 0.06)),
    some(omega_cdm=between(0.1, 0.14), Omega_cdm=between(0.2, 0.3), Omega_m=between(0.25, 0.4)),
    some(N_ur=between(0, 4), Neff=between(3.1, 5), Omega_ur=st.just(0), omega_ur=between(0, 2e-5)),
    st.one_of(
        st.just({}),
        st.fixed_dictionaries(
            {"N_ncdm": st.just(1), "m_ncdm": between(0.02, 0.3), "deg_ncdm": st.integers(1, 3)}
        ),
    ),
    st.one_of(
        some(Omega_fld=st.just(0)),
        st.fixed_dictionaries(
            {"Omega_Lambda": st.just(0), "w0_fld": between(-1.3, -0.6), "wa_fld": between(-1, 0.3)}
        ),
    ),
)
CAMB_NAMES = merged(
    st.fixed_dictionaries(
        {"ombh2": between(0.02, 0.03), "omch2": between(0.1, 0.14), "mnu": between(0.1, 0.5)}
    ),
    st.fixed_dictionaries({"H0": between(60, 80), "dark_energy_model": st.just("ppf")}),
    some(mnu=st.just(0), num_massive_neutrinos=st.integers(1, 3), TCMB=between(2.6, 2.8)),
    some(nnu=between(2.5, 4.5), neutrino_hierarchy=st.just("normal")),
    some(w=between(-1.3, -0.6), wa=between(-1, 0.3)),
)


@needs_class
@settings(max_examples=60)
@given(CLASS_NAMES)
def test_class_names_mean_what_they_do_to_class(values):
    native = by_class(values)
    for ours in through_both_codes(bp.resolve_cosmology(values)):
        assert ours == pytest.approx(native, rel=1e-3, abs=1e-6)


@needs_class
@settings(max_examples=40)
@given(CAMB_NAMES)
def test_camb_names_mean_what_they_do_to_camb(values):
    native = by_camb(camb.set_params(**values))
    for ours in through_both_codes(bp.resolve_cosmology(values)):
        assert ours == pytest.approx(native, rel=1e-3)


@settings(max_examples=2)
@given(between(60, 80), between(1.5, 3.5), between(-1.3, -0.6))
def test_an_override_of_a_camb_file_is_an_edit_of_it(hubble, massless, w):
    text = CAMB_FILE.read_text().replace("70.5", str(hubble)).replace("2.046", str(massless))
    text += f"w = {w}\nget_scalar_cls = F\nget_transfer = F\nomk = 0\ntemp_cmb = 2.7255\n"
    native = camb.read_ini(saved("edited.ini", text + "initial_condition = 1\n"), no_validate=True)
    ours = bp.resolve_cosmology(CAMB_FILE, H0=hubble, massless_neutrinos=massless, w=w)
    assert by_camb(ours.camb_params()) == pytest.approx(by_camb(native), rel=1e-6)


@given(
    st.sampled_from(
        """H0=71 ombh2=0.023 tau=0.07 zrei=9 w=-0.7 wa=-0.2 nnu=3.5 ns=0.9 TCMB=2.7 YHe=0.3
        Alens=1.2 cs2=0.1 deltazrei=1 w0_fld=-0.7 Neff=3.5 Omega_ur=0 m_ncdm=0.1 Gamma_dcdm=10
        varying_me=1.1 reion_exp_power=2 fde_zc=0.1 Reion.redshift=9""".split()
    ),
    st.sampled_from(["planck2018", "class.ini"]),
)
@settings(max_examples=44)
def test_an_override_changes_what_camb_receives_or_is_refused(override, source):
    saved("class.ini", CLASS_FILE)
    name, value = override.split("=")
    with contextlib.suppress(bp.InputError):
        changed = bp.resolve_cosmology(source, **{name: float(value)}).for_camb()
        assert changed != bp.resolve_cosmology(source).for_camb()
        assert name not in ("m_ncdm", "Gamma_dcdm", "varying_me", "fde_zc", "Reion.redshift")


@pytest.mark.slow
def test_zero_is_a_value():
    values = {"h": 0.6781, "N_ncdm": 1, "m_ncdm": 0.02, "deg_ncdm": 3, "Omega_ur": 0}
    assert bp.resolve_cosmology(values).camb_params().N_eff == pytest.approx(3.04, abs=0.005)
    # Three species of 0.02 eV are the same universe in CAMB's words.
    same = {"H0": 67.81, "ombh2": 0.0223828, "omch2": 0.1201075, "zrei": 7.6711, "ns": 0.9660499}
    same |= {"mnu": 0.06, "num_massive_neutrinos": 3}
    b, expected = (
        bp.compute("local", triples=[(100, 300, 300)], cosmology=c) for c in (values, same)
    )
    assert b(100, 300, 300) == pytest.approx(expected(100, 300, 300), rel=0.005)


def test_dark_energy_over_a_class_file():
    for name in ("w", "w0_fld"):
        cosmology = bp.resolve_cosmology(saved("c.ini", CLASS_FILE), **{name: -0.7})
        assert cosmology.camb_params().DarkEnergy.w == -0.7
        assert "Omega_fld" not in cosmology.for_class()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"h": 0.67, "w0_fld": -0.7}, "no effect without Omega_Lambda = 0"),
        ({"N_eff": 3.5, "N_ncdm": 1, "m_ncdm": 0.06}, "Write Neff"),
        ({"Neff": 3.5, "N_ur": 2}, "set the same thing"),
        ({"h": 0.67, "reio_parametrization": "reio_none", "tau_reio": 0.1}, "no effect"),
        ({"h": 0.67, "ceff2_ur": 0}, "cannot honour"),
        ({"h": 0.67, "lcmb_tilt": 0.1}, "cannot honour"),
        ({"wde_w_array": [-1, -0.9]}, "wde_w_array"),
    ],
)
def test_names_that_cannot_take_effect(values, message):
    with pytest.raises(bp.InputError, match=message):
        bp.resolve_cosmology(values).for_camb()


def test_overrides_that_cambs_reader_passes_over():
    changes = {"reionization_model": "ExpReionization", "max_zrei": 30, "reion_exp_power": 1.5}
    model = bp.resolve_cosmology(CAMB_FILE, **changes).camb_params().Reion
    assert isinstance(model, camb.reionization.ExpReionization)
    assert (model.max_redshift, model.reion_exp_power, model.optical_depth) == (30, 1.5, 0.09)
    np.savetxt("w.dat", np.transpose([np.geomspace(1e-5, 1, 50), np.full(50, -0.9)]))
    saved("w.ini", CAMB_FILE.read_text() + "use_tabulated_w = T\nwafile = w.dat\n")
    for source, name in (("w.ini", "w"), (CAMB_FILE, "reion_exp_power")):
        with pytest.raises(bp.InputError, match=f"{name} has no effect"):
            bp.resolve_cosmology(source, **{name: -0.7})


def test_a_camb_file_with_an_angle():
    text = CAMB_FILE.read_text().replace("hubble = 70.5", "thetastar = 0.0104\nTimeStepBoost = 2")
    params = bp.resolve_cosmology(saved("a.ini", text), mnu=0.2).camb_params()
    derived = camb.get_background(params).get_derived_params()
    assert derived["thetastar"] == pytest.approx(1.04, rel=2e-5)


@needs_class
@pytest.mark.filterwarnings("ignore:m_ncdm = 0.06 has no effect")
@pytest.mark.parametrize("name", ["inert", "blank_species", "no_neutrinos", "default"])
def test_class_files_serve_both_codes(name):
    path = real_file("class_default.ini") if name == "default" else FILES / f"class_{name}.ini"
    one, other = through_both_codes(bp.resolve_cosmology(path))
    assert one == pytest.approx(other, rel=1e-3, abs=1e-6)
    assert one[0] == pytest.approx(0 if name == "no_neutrinos" else 3.044)
    if name == "no_neutrinos":  # beyond CLASS's own table of helium
        assert 0.17 < bp.resolve_cosmology(path).for_class()["YHe"] < 0.21


def test_cambs_stock_file_and_plancks_best_fit():
    stock = real_file("camb_params.ini")
    native = camb.read_ini(str(stock), no_validate=True)
    assert by_camb(bp.resolve_cosmology(stock).camb_params()) == pytest.approx(by_camb(native))
    fit = bp.resolve_cosmology(real_file("planck_best_fit.minimum"))
    derived = camb.get_background(fit.camb_params()).get_derived_params()
    # The file's own derived values.
    assert (derived["age"], derived["rdrag"]) == pytest.approx((13.79731, 147.0552), rel=1e-4)
    assert fit.As == pytest.approx(2.100428e-9, rel=1e-5)


def test_a_best_fit_with_an_angle_or_with_other_physics():
    params = bp.resolve_cosmology(FILES / "fit.minimum").camb_params()
    assert camb.get_background(params).cosmomc_theta() == pytest.approx(0.01041, rel=2e-5)
    for name in ("alpha1", "fde_zc"):
        text = (FILES / "fit.minimum").read_text().rstrip() + f"\n 5 0.1 {name} e\n"
        with pytest.raises(bp.InputError, match=f"{name} cannot be honoured"):
            bp.resolve_cosmology(saved("b.minimum", text))


def cobaya(theory, **params):
    lines = "".join(f"  {name}: {value}\n" for name, value in {"H0": 68, **params}.items())
    text = f"likelihood: {{mine: null}}\ntheory: {{{theory}}}\nparams:\n{lines}"
    return bp.resolve_cosmology(saved("c.yaml", text))


def test_cobaya_passes_over_foregrounds_alone():
    for name in ("sz.yaml", "radio.yaml"):
        with pytest.warns(bp.BispecWarning, match="not taken as cosmological"):
            assert bp.resolve_cosmology(FILES / name) == bp.resolve_cosmology(H0=68, ombh2=0.0224)
    with pytest.warns(bp.BispecWarning, match="A_sz, a_s, beta_s are not"):
        assert cobaya("classy: null", A_sz=5, a_s=3, beta_s=-2.5) == bp.resolve_cosmology(
            {"H0": 68, "T_cmb": 2.7255}
        )
    assert bp.resolve_cosmology(FILES / "decay.yaml").for_class()["Gamma_dcdm"] == 100
    axion = "camb: {extra_args: {dark_energy_model: AxionEffectiveFluid}}"
    energy = cobaya(axion, w_n=0.5, fde_zc=0.1, zc=3000, theta_i=2).camb_params().DarkEnergy
    assert (energy.fde_zc, energy.theta_i) == (0.1, 2)
    assert cobaya("classy: null", xi_idr=0.3).for_class()["xi_idr"] == 0.3


@pytest.mark.parametrize("name", ["fde_zc", "theta_i", "varying_me", "ombh"])
@pytest.mark.parametrize("theory", ["camb", "classy"])
def test_cobaya_never_drops_physics(theory, name):
    with pytest.raises(bp.InputError, match=name):
        cobaya(f"{theory}: null", **{name: 0.5}).for_camb()
