import camb
import h5py
import numpy as np
import pytest
from helpers import DATA, bispec, computed, needs_class

import bispec_plugins as bp
from bispec_plugins.numerics.triples import spread_triples

ELLS = np.array([2, 5, 12, 30, 80, 220, 537, 1000, 1499])
COSMOLOGY = {"H0": 71, "ombh2": 0.021, "tau": 0.09, "mnu": 0}


def assert_rebuilds(provider, tt, ee, te):
    cosmology = bp.resolve_cosmology(COSMOLOGY)
    ours = bp.transfer_functions(
        cosmology, lmax=1500, fields="TE", provider=provider, rtol=0.003
    ).spectra(ELLS, cosmology)
    expected = np.moveaxis([[tt, te], [te, ee]], 2, 0)[ELLS]
    size = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    # The codes' own default precision is about 0.2%, and less in the trough of EE near l = 12.
    assert np.max(np.abs(ours - expected) / size[:, :, None] / size[:, None]) < 0.005


@pytest.mark.slow
def test_camb_transfer_functions_rebuild_cambs_spectra():
    params = bp.resolve_cosmology(COSMOLOGY).camb_params()
    params.DoLensing = False
    params.set_accuracy(AccuracyBoost=1.5, lAccuracyBoost=3, lSampleBoost=2)
    tt, ee, _, te = camb.get_results(params).get_unlensed_scalar_cls(1500, "muK", raw_cl=True).T
    assert_rebuilds("camb", tt, ee, te)


@pytest.mark.slow
@needs_class
def test_class_transfer_functions_rebuild_classs_spectra():
    import classy

    solver = classy.Class()
    settings = {
        "output": "tCl,pCl",
        "A_s": 2.1e-9,
        "n_s": 0.9649,
        "l_logstep": 1.05,
        "perturbations_sampling_stepsize": 0.04,
    }
    solver.set(bp.resolve_cosmology(COSMOLOGY).for_class() | settings)
    solver.compute()
    spectra = solver.raw_cl(1500)
    assert_rebuilds("class", *(2.7255e6**2 * spectra[name] for name in ("tt", "ee", "te")))


@pytest.mark.slow
def test_a_saved_table_feeds_both_kinds_of_integrator():
    bispec("transfer", "-o", "t.h5", "--lmax", 100, "--fields", "TE")
    table = bp.provider("table", path="t.h5")
    ells, direct = spread_triples(100, 20).T, computed(fields="TE")
    b = bp.compute("dbi", lmax=100, fields="TE", provider=table)
    assert (
        np.max(np.abs(b(*ells, "TEE") - direct(*ells, "TEE")) / direct.scale(*ells, "TEE")) < 0.005
    )
    assert bp.compute("dbi", triples=[(4, 6, 8)], provider=table, integrator="adaptive")(
        4, 6, 8
    ) == pytest.approx(direct(4, 6, 8), rel=0.005)
    absent = int(np.setdiff1d(np.arange(60, 100, 2), bp.load_transfer("t.h5").ells)[0])
    with pytest.raises(bp.InputError, match=f"no l = {absent}"):
        bp.compute("dbi", triples=[(absent,) * 3], provider=table, integrator="adaptive")
    with pytest.raises(bp.InputError, match="up to l = 100"):
        bp.compute("dbi", lmax=200, provider=table)
    with h5py.File("t.h5", "r+") as file:
        file["T"][:] *= -1
    with pytest.raises(bp.InputError, match="CAMB's sign"):
        bp.load_transfer("t.h5")


def test_a_table_on_cambs_own_grids():
    params = bp.resolve_cosmology().camb_params()
    params.DoLensing = False
    results = camb.get_transfer_functions(params)
    data = results.get_cmb_transfer_data()
    held = data.L <= 1000
    ells, raw = data.L[held], data.delta_p_l_k[:2, held]
    scales = {"r_star": results.tau0 - results.tau_maxvis, "tau0": results.tau0, "error": 0.003}
    spin = np.sqrt((ells - 1.0) * ells * (ells + 1) * (ells + 2))[:, None]
    for factor, message in ((1, "delta_p_l_k lacks"), (-spin, "sign"), (2.7e6 * spin, "unit zeta")):
        with pytest.raises(bp.InputError, match=message):
            bp.TransferTable.of(ells, data.q, [raw[0], factor * raw[1]], **scales)
    table = bp.TransferTable.of(ells, data.q, [raw[0], spin * raw[1]], **scales)
    bp.save_transfer(table, "t.h5")
    b, direct = (
        bp.compute("dbi", lmax=800, provider=bp.provider("table", path="t.h5"), rtol=0.02),
        computed(lmax=800),
    )
    ells = spread_triples(800, 20).T
    assert np.max(np.abs(b(*ells) - direct(*ells)) / direct.scale(*ells)) < b.error


def test_transfer_format_version_1_opens():
    b = bp.compute(
        "local",
        lmax=8,
        cosmology={"ns": 1},
        provider=bp.provider("table", path=DATA / "transfer_v1.h5"),
    )
    assert b.ratio(4, 6, 8) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_the_cache_key_has_what_changes_the_transfer_functions(cache_folder):
    counts = []
    for options in (
        {},
        {"cosmology": {"ns": 1, "As": 1e-9}},
        {"fields": "TE"},
        {"cosmology": {"w": -0.9}},
        {"lmax": 600},
    ):
        bp.transfer_functions(**{"lmax": 50} | options)
        counts.append(len(list(cache_folder.iterdir())))
    assert counts == [1, 1, 1, 2, 3]


def test_the_cache_key_and_the_record_have_the_imported_camb(cache_folder, monkeypatch):
    bp.transfer_functions(lmax=50)
    monkeypatch.setattr(camb, "__version__", "1.6.99")
    assert bp.compute("local", triples=[(2, 2, 2)]).versions["camb"] == "1.6.99"
    assert len(list(cache_folder.iterdir())) == 2
