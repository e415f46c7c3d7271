import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers import computed, model_spectra, real_file, saved_forms

import bispec_plugins as bp
from bispec_plugins.analysis.experiments.experiment import whitening
from bispec_plugins.analysis.modes import overlaps
from bispec_plugins.analysis.modes.bases import make_basis
from bispec_plugins.analysis.modes.bispectra import lensing_modes
from bispec_plugins.analysis.modes.fisher import fisher_by_lmax
from bispec_plugins.analysis.theory import modes_of
from bispec_plugins.framework.runner import running
from bispec_plugins.numerics.triples import gaunt_factor, lattice_triples

ARCMIN = np.pi / 10800


@pytest.mark.parametrize(
    ("fields", "lmax", "tolerance"), [("T", 24, 1e-9), ("TE", 24, 1e-9), ("T", 90, 1e-3)]
)
def test_against_a_plain_sum_over_all_triples(fields, lmax, tolerance):
    spectra, count = model_spectra(lmax), len(fields)
    results = [computed(name, fields=fields) for name in ("local", "dbi")]
    ells = np.indices((lmax - 2,) * 3).reshape(3, -1) + 3
    ells = ells[:, gaunt_factor(ells.T) != 0]
    ell = np.arange(lmax + 1)
    noise = np.exp(ell * (ell + 1) * (200 * ARCMIN) ** 2 / (8 * np.log(2)))[
        :, None, None
    ] * np.diag([(900 * ARCMIN) ** 2, (30 * ARCMIN) ** 2])
    inverse = np.linalg.inv((spectra.signal + noise)[:, :count, :count])
    mixes = ["".join(mix) for mix in itertools.product(fields, repeat=3)]
    values = [[b(*ells, mix) for mix in mixes] for b in [*results, lensing_modes(spectra, fields)]]
    values = np.reshape(values, (3, count, count, count, -1)) * gaunt_factor(ells.T)
    expected = 0.7 / 6 * np.einsum("iabcn,nad,nbe,ncf,jdefn->ij", values, *inverse[ells], values)
    f = bp.forecast(
        [*results, "lensing"], lmax, fields, bp.Experiment(200, 900, 30, fsky=0.7, lmin=3)
    )
    assert np.max(np.abs(f.fisher - expected) * np.outer(f.sigma, f.sigma)) < tolerance
    np.testing.assert_allclose(
        f.sigma_marginalised, np.sqrt(np.diag(np.linalg.inv(expected))), rtol=10 * tolerance
    )
    np.testing.assert_allclose(f.lensing_bias, expected[2] / np.diag(expected), rtol=30 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lmax", "fields", "jitter"), [(2000, "T", 0), (100, "TE", 0), (100, "T", 0.3), (7, "TE", 0)]
)
def test_the_quick_fisher_products_are_the_direct_sums(lmax, fields, jitter):
    """Without noise at l = 2000, rounding errors outside the triangle would swamp these."""
    spectra, basis = model_spectra(lmax), make_basis("spline", lmax, fields)
    rough = jitter * np.random.default_rng(0).random((lmax + 1, 1)) * spectra.signal[:, 0, :1]
    weights = whitening(spectra.signal, rough * np.ones(len(fields)), 3)
    results = [computed(name, max(lmax, 100), fields) for name in ("local", "orthogonal")]
    shapes, lensing = (
        [modes_of(b, lmax, bp.Fields(fields)) for b in results],
        lensing_modes(spectra, fields),
    )
    with running(bp.backend("serial")) as runner:
        direct = fisher_by_lmax([*shapes, lensing], weights, runner)[-1]
        quick = overlaps.fisher_matrix(shapes, weights, runner)
    lensed = overlaps.projection(weights.transpose(0, 2, 1) @ weights @ basis.functions, lensing)
    biases = [np.vdot(basis.coefficients(b), lensed) / 6 for b in shapes]
    scale = np.sqrt(np.diag(direct)[:2])
    assert np.abs((quick - direct[:2, :2]) / np.outer(scale, scale)).max() < 1e-3
    assert np.abs((biases - direct[2, :2]) / scale).max() < 1e-3  # in units of sigma


def test_sigma_against_lmax_is_the_forecast_at_each_lmax():
    b = computed(lmax=800)
    f = bp.forecast(b, 800)
    for index in (0, 20, 35):
        assert f.sigma_by_lmax[index] == pytest.approx(
            bp.forecast(b, int(f.lmax_values[index])).sigma, rel=0.003
        )


def test_plancks_local_bias_exceeds_its_error_bar():
    f = bp.forecast("local", experiment="planck")
    assert (f.sigma[0], f.lensing_bias[0]) == pytest.approx((5.4, 7.6), abs=0.1)


def test_degenerate_and_empty_shapes_are_named():
    with pytest.warns(
        bp.BispecWarning, match="shapes equilateral, flattened, constant are degenerate"
    ):
        f = bp.forecast(["local", "equilateral", "flattened", "constant", "feature"], 60)
    assert np.all(np.isfinite(f.sigma))
    assert "nan" not in str(f).lower()
    with pytest.raises(bp.InputError, match="degenerate"):
        _ = f.sigma_marginalised
    with pytest.raises(bp.InputError, match="0\\*local is zero"):
        bp.forecast(0 * bp.shape("local"), 60)
    with pytest.raises(bp.InputError, match="another cosmology"):
        bp.forecast(computed(), 60, cosmology={"H0": 70})


def table(header, *columns):
    return (
        header
        + "\n"
        + "".join(
            f"{ell}," + ",".join(f"{c[ell]:.8e}" for c in columns) + "\n" for ell in range(2, 101)
        )
    )


def test_beam_and_noise_from_files():
    ell = np.arange(101)
    Path("beam.txt").write_text(
        table("l,b", np.exp(-ell * (ell + 1) * (150 * ARCMIN) ** 2 / (16 * np.log(2))))
    )
    white = [np.full(101, (level * ARCMIN) ** 2 / 1e12) for level in (500, 20)]
    Path("noise.txt").write_text(table("l,TT,EE", *white))
    with pytest.raises(bp.InputError, match="C_l or D_l"):
        bp.Experiment(noise="noise.txt")
    Path("noise.txt").write_text(table("# N_l in K^2\nl,TT,EE", *white))
    b, from_files = computed(fields="TE"), bp.Experiment(beam="beam.txt", noise="noise.txt")
    assert bp.forecast(b, 100, "TE", from_files).sigma == pytest.approx(
        bp.forecast(b, 100, "TE", bp.Experiment(150, 500, 20)).sigma
    )
    with pytest.raises(bp.InputError, match="must cover"):
        bp.forecast("local", 200, experiment=from_files)


def test_beam_columns_go_by_their_names_and_no_row_is_dropped():
    def beam(text):
        Path("beam.csv").write_text(text)
        return bp.Experiment(beam="beam.csv").beam.tolist()

    assert beam("beam,l\n1,0\n0.9,1\n") == beam("l,b_l,note\n0,1,ok\n1,0.9,ok\n") == [[1, 0.9]]
    assert beam("E,l,T\n1,0,1\n0.8,1,0.9\n") == [[1, 0.9], [1, 0.8]]
    assert beam("0,1,1\n1,0.9,0.8\n") == [[1, 0.9], [1, 0.8]]
    with pytest.warns(bp.BispecWarning, match="beam of E"):
        beam("l,T,other\n0,1,1\n1,0.9,0.8\n")
    assert beam("2026 beam\n0 1\n1 0.9\n") == [[1, 0.9]]
    for spoilt in ("0,n/a", "0,"):
        with pytest.raises(bp.InputError, match="line 2"):
            beam(f"l,beam\n{spoilt}\n1,0.9\n2,0.8\n")


def test_spectra_files_of_camb_and_class_and_as_people_save_them():
    import camb

    signal, ell = model_spectra(100).signal, np.arange(101)
    tt, ee, te = (
        signal[:, i, j] * ell * (ell + 1) / (2 * np.pi) for i, j in ((0, 0), (1, 1), (0, 1))
    )
    camb.results.save_cmb_power_array(
        "camb.dat", np.array([tt, ee, 0 * tt, te]).T, "TT EE BB TE", lmin=0
    )
    header = (
        "# dimensionless total lensed [l(l+1)/2pi] C_l's\n# for l=2 to 100\n#\n# 1:l,2:TT,3:EE,4:TE"
    )
    forms = {
        "camb": Path("camb.dat").read_bytes(),
        "class": table(header, *np.array([tt, ee, te]) / 2.7255e6**2).replace(",", "  ").encode(),
        "C_l in K^2, unsaid": table(
            "ell,TE,TT", signal[:, 0, 1] / 1e12, signal[:, 0, 0] / 1e12
        ).encode(),
    }
    for name, content in (forms | saved_forms(table("l,TT", tt))).items():
        Path("spectra.txt").write_bytes(content)
        spectra = bp.read_spectra("spectra.txt")
        np.testing.assert_allclose(spectra["TT"][2:], signal[2:, 0, 0], rtol=1e-5, err_msg=name)
        if name in forms:
            np.testing.assert_allclose(spectra["TE"][2:], signal[2:, 0, 1], rtol=1e-5, err_msg=name)
    Path("spectra.txt").write_text(table("l,TT", 40 * tt))
    with pytest.raises(bp.InputError, match="which unit"):
        bp.read_spectra("spectra.txt")
    louder = bp.forecast(
        computed(), 100, spectra=bp.read_spectra("spectra.txt", kind="Dl", units="uK2")
    )
    assert louder.sigma == pytest.approx(40**1.5 * bp.forecast(computed(), 100).sigma)


def test_the_planck_archives_spectra():
    b = computed(fields="TE")
    theirs = bp.forecast(b, 100, "TE", spectra=real_file("planck_best_fit_spectra.txt"))
    assert theirs.sigma == pytest.approx(bp.forecast(b, 100, "TE").sigma, rel=0.02)


@pytest.mark.parametrize(
    "options", [{"fsky": 0}, {"fsky": 1.2}, {"noise_t": -1}, {"fwhm_arcmin": np.nan}, {"lmin": 1}]
)
def test_bad_experiments(options):
    with pytest.raises(bp.InputError, match=next(iter(options))):
        bp.Experiment(**options)


def test_legendre_order_30_rebuilds_local_within_a_percent():
    b, ells = computed("local", 400), lattice_triples(np.arange(2, 401, 3)).T
    rebuilt = bp.expand(b, basis="legendre", order=30)
    eigenvalues = ells * (ells + 1.0)
    weight = eigenvalues.prod(axis=0) / eigenvalues.sum(axis=0)
    assert np.linalg.norm(weight * (rebuilt(*ells) - b(*ells))) < 0.01 * np.linalg.norm(
        weight * b(*ells)
    )


def test_legendre_coefficients_have_the_papers_normalisation():
    b = bp.compute("local", lmax=60, provider="large-angle", cosmology={"ns": 1}, rtol=0.001)
    a = bp.expand(b, basis="legendre", order=4, provider="large-angle").coefficients
    assert a[0, 0, 0] == pytest.approx(12 * bp.exact_local(2, 2, 2), rel=0.001)
    assert np.abs(a.ravel()[1:]).max() < 0.002 * abs(a[0, 0, 0])


@pytest.mark.parametrize(
    ("name", "fields"),
    [("local", "T"), ("equilateral", "T"), ("orthogonal", "T"), ("dbi", "T"), ("local", "TE")],
)
def test_the_default_basis_keeps_the_information(name, fields):
    assert 0.998 < bp.expand(name, 2000, fields).fisher_share < 1 + 1e-6


def test_a_poor_basis_warns():
    with pytest.warns(bp.AccuracyWarning, match="keeps only"):
        assert bp.expand(computed(lmax=800), basis="legendre", order=3).fisher_share < 0.99


@pytest.mark.slow
def test_a_sketch_of_moments_gives_the_sigma_of_the_whole_bispectrum():
    sketched = bp.compute(
        "direction-dependent(L=4)", 1000, integrator=bp.integrator("separable").for_sums()
    )
    whole = bp.compute("direction-dependent(L=4)", 1000)
    assert sketched.inputs["method"] == "sketch by " + whole.inputs["method"]
    with pytest.warns(bp.BispecWarning, match="degenerate"):
        f = bp.forecast([sketched, whole])
    assert f.sigma[0] == pytest.approx(f.sigma[1], rel=0.002) and f.correlation[0, 1] > 0.9999
