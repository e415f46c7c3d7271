import dataclasses
import gzip
import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy
from helpers import DATA, EXACT, bispec, computed, read_csv, real_file
from paired_skies import assert_unit_gain, simulated_pair, with_exact_power

import bispec_plugins as bp
from bispec_plugins.maps.montecarlo import ensemble
from bispec_plugins.maps.sky.noise import NoiseMaps
from bispec_plugins.maps.sky.observation import Observation
from bispec_plugins.maps.sky.skies import load_sky
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.sphere.inpainting import Inpainter

hp = pytest.importorskip("healpy")
pytest.importorskip("ducc0")

LMAX, NSIDE = 32, 16
HEIGHT = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
MASK = np.abs(HEIGHT) > 0.2


def fnl(sky, **options):
    return bp.measure(sky, LMAX, **options).estimate(computed("local")).fnl[0]


@pytest.mark.parametrize("basis", ["spline", "legendre"])
def test_the_estimator_is_the_sum_over_every_l_and_m(basis):
    lmax, b = 6, computed("local", fields="TE")
    alm = bp.simulate(lmax=lmax, fields="TE", seed=3)
    m = bp.measure(alm, lmax, "TE", basis=basis, force=True)
    filtered = harmonics.multiplied(m.whitening.transpose(0, 2, 1) @ m.whitening, alm)
    mu, weights = np.polynomial.legendre.leggauss(12)
    theta, phi = np.arccos(mu)[:, None], np.arange(20) * np.pi / 10
    maps = np.zeros((lmax + 1, 2, 12, 20))
    for index, (ell, order) in enumerate(zip(*hp.Alm.getlm(lmax))):
        harmonic = scipy.special.sph_harm_y(ell, order, theta, phi)
        maps[ell] += (2 if order else 1) * (filtered[:, index, None, None] * harmonic).real
    total = sum(
        b(*ells, "".join("TE"[f] for f in mix))
        * weights
        @ np.prod(maps[ells, mix], axis=0).sum(axis=1)
        * np.pi
        / 10
        for ells in itertools.product(range(2, lmax + 1), repeat=3)
        for mix in itertools.product((0, 1), repeat=3)
    )
    result = m.estimate(b, subtract_lensing=False)
    assert result.fnl[0] == pytest.approx(
        total / 6 * result.sigma[0] ** 2, abs=1e-3 * result.sigma[0]
    )
    assert result.sigma == pytest.approx(bp.forecast(b, lmax, "TE").sigma, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fields", "masked"),
    [
        ("local", "T", False),
        ("equilateral", "T", False),
        ("dbi", "T", True),
        ("local", "T", True),
        ("dbi", "TE", False),
        ("dbi", "TE", True),
    ],
)
def test_the_mean_estimate_is_the_input(name, fields, masked):
    assert_unit_gain(
        simulated_pair(computed(name, fields=fields), 32, fields, MASK if masked else None)
    )


@pytest.mark.slow
def test_a_mask_that_is_all_edge_is_calibrated():
    """Normalised by fsky alone, f_NL is a sixth too low here. The shape is neither template."""
    b, mask = computed("eft2"), np.random.default_rng(0).random(768) > 0.5
    skies = [[bp.simulate(b, f, 20, seed=seed) for seed in range(50)] for f in (1000, -1000)]

    def change(**options):
        plus, minus = ([bp.measure(sky, 20, force=True, **options) for sky in s] for s in skies)
        total = sum(p.cubic - p.linear - m.cubic + m.linear for p, m in zip(plus, minus))
        return dataclasses.replace(plus[0], cubic=total, linear=0 * total)

    masked = change(mask=mask)
    full, calibrated, plain = (
        m.estimate(b, subtract_lensing=False).fnl[0]
        for m in (change(), masked, dataclasses.replace(masked, calibration=None))
    )
    assert calibrated / full == pytest.approx(1, abs=0.05)  # each side is known to 2%
    assert plain / full < 0.9


def test_local_skies_that_share_no_code_with_the_estimator():
    """On large angles dT/T = -Phi/3 with Phi = g + f_NL g^2 at last scattering."""
    ell, t_cmb, amplitude = np.arange(LMAX + 1), 2.7255e6, 1000
    spectrum = np.where(ell > 1, 9 / 25 * 2 * np.pi * 2.1e-9 / np.maximum(ell * (ell + 1), 1), 0)
    b = bp.compute("local", LMAX, **EXACT)

    def gain(seed):
        alm = with_exact_power(spectrum[:, None, None], np.random.default_rng(seed))[0]
        g = hp.alm2map(alm, 32)
        skies = [hp.map2alm(-t_cmb / 3 * (g + f * g**2), LMAX) for f in (amplitude, -amplitude)]
        plus, minus = (bp.measure(sky, LMAX, **EXACT).estimate(b).fnl[0] for sky in skies)
        return (plus - minus) / (2 * amplitude)

    assert_unit_gain(gain)


def test_local_simulations_keep_the_low_multipoles_and_the_seed():
    b = computed("local", 400)
    gaussian, skewed = (bp.simulate(b, value, 400, seed=2) for value in (0, 100))
    assert np.all(hp.alm2cl(skewed - gaussian)[2:] < 0.01 * hp.alm2cl(gaussian)[2:])
    assert np.array_equal(skewed, bp.simulate(b, 100, 400, seed=2))
    ell = np.arange(180, 260)
    assert np.mean(hp.alm2cl(gaussian)[ell] * ell * (ell + 1)) / (2 * np.pi) == pytest.approx(
        5600, rel=0.04
    )
    with pytest.warns(bp.AccuracyWarning, match="weakly non-Gaussian"):
        bp.simulate(b, 1e5, 30)


@pytest.mark.slow
def test_errors_and_the_linear_term_under_a_mask_with_uneven_noise():
    variance = 6000 * np.where(HEIGHT > 0.5, 1.0, 0.02)
    b, random, results = computed("local"), np.random.default_rng(0), []
    for seed in range(100):
        sky = bp.simulate(lmax=47, nside=NSIDE, seed=seed) + np.sqrt(
            variance
        ) * random.standard_normal(len(MASK))
        m = bp.measure(sky, LMAX, mask=MASK, variance=variance, simulations=240)
        results.append([m.estimate(b, linear_term=used).fnl[0] for used in (True, False)])
    corrected, plain = np.std(results, axis=0)
    assert corrected == pytest.approx(m.estimate(b).sigma[0], rel=0.2)
    assert corrected < 0.8 * plain


def test_a_rough_calibration_says_so_once_and_its_estimates_keep_that():
    with pytest.warns(bp.BispecWarning, match="uncertain by a common") as given:
        m = bp.measure(bp.simulate(lmax=6), 6, mask=HEIGHT > 0.3, simulations=8, force=True)
    assert m.notes == tuple(str(warning.message) for warning in given)
    assert m.estimate(computed("local")).notes == m.notes
    m.save("m.h5")
    with pytest.warns(bp.BispecWarning, match="uncertain by a common") as given:
        assert bp.constrain(computed("local"), "m.h5").doubts == m.notes
    assert len(given) == 1
    with pytest.warns(bp.BispecWarning, match="no calibration"):
        bp.load_measurement(DATA / "measurement_v1.h5")


def test_too_few_modes_for_a_calibration_give_no_negative_error():
    for lmax in (2, 4):
        m = bp.measure(bp.simulate(lmax=8), lmax, mask=HEIGHT > 0.82, simulations=8, force=True)
        result = m.estimate(computed("local"))
        assert result.sigma[0] > 0
        assert result.calibration_error > 0.1


def test_masks_and_variances_with_a_column_for_each_field():
    iqu, polarized = bp.simulate(lmax=8, fields="TE", nside=NSIDE), HEIGHT < 0.7
    hp.write_map("mask.fits", [MASK, polarized], column_names=["TMASK", "PMASK"], dtype=np.uint8)
    names = ["II_COV", "IQ_COV", "IU_COV", "QQ_COV", "QU_COV", "UU_COV"]
    hp.write_map(
        "cov.fits",
        np.outer([1, -9, -9, 2, -9, 3], 1 + 0 * HEIGHT),
        column_names=names,
        column_units="mK^2",
        dtype=float,
    )

    def seen(fields, mask):
        sky = load_sky(iqu, fields, None)
        return Observation.of(
            sky, 8, bp.Fields(fields), bp.Experiment(), mask, NoiseMaps("cov.fits"), None
        )

    for mask in ("mask.fits", [MASK, polarized, polarized], [MASK, polarized, 0 * MASK]):
        assert np.array_equal(seen("T", mask).kept, [MASK])
        assert np.array_equal(seen("TE", mask).kept, [MASK, polarized])
    assert seen("TE", None).variance[:, 0].tolist() == [1e6, 2e6, 3e6]


def test_both_bases_give_one_masked_estimate(monkeypatch):
    """Each basis judges for itself how far to shrink the linear term, so that is turned off."""
    monkeypatch.setattr(ensemble, "_signal_shares", lambda total, *_: np.ones(total.shape[1], "f4"))
    sky, shapes = bp.simulate(lmax=12, seed=1), [computed("local"), computed("dbi")]
    spline, legendre = (
        bp.measure(sky, 12, mask=MASK, simulations=8, basis=basis).estimate(shapes)
        for basis in ("spline", "legendre")
    )
    for name in ("fnl", "sigma", "lensing_bias", "fnl_joint"):
        np.testing.assert_allclose(getattr(legendre, name), getattr(spline, name), rtol=1e-3)


@pytest.mark.slow
def test_the_order_that_a_refusal_names_will_do():
    sky, b = bp.simulate(lmax=100), bp.compute("feature(omega=4000)", 100)
    with pytest.raises(bp.ResolutionError, match="higher order") as refusal:
        bp.measure(sky, 100).estimate(b)
    order = int(re.search(r"order=(\d+)", str(refusal.value))[1])
    assert bp.measure(sky, 100, order=order).estimate(b).fisher_share[0] > 0.99


def test_the_users_own_simulations():
    skies = [bp.simulate(lmax=47, nside=NSIDE, seed=seed) for seed in range(41)]
    Path("own").mkdir()
    for i, sky in enumerate(skies[1:]):
        hp.write_map(f"own/{i}.fits", sky, column_units="uK", dtype=float)
    result = bp.measure(skies[0], LMAX, mask=MASK, simulations="own").estimate(computed())
    assert result.sigma == pytest.approx(result.sigma_fisher, rel=0.35)
    with pytest.raises(bp.InputError, match="like the sky"):
        bp.measure(skies[0], LMAX, mask=MASK, simulations=[np.ones(768)] * 8)


def test_maps_as_they_come():
    iqu = bp.simulate(lmax=LMAX, fields="TE", nside=NSIDE)
    expected = fnl(iqu[0])
    hp.write_map(
        "nested.fits",
        hp.reorder(iqu * 1e-6, r2n=True),
        nest=True,
        dtype=np.float32,
        column_units="K_CMB",
    )
    hp.write_map("plain.fits", iqu[0] * 1e-3 + 2725.5 + 3 * HEIGHT, dtype=np.float64)
    Path("zipped.fits.gz").write_bytes(gzip.compress(Path("nested.fits").read_bytes()))
    hp.write_alm("alm.fits", bp.simulate(lmax=LMAX, fields="TE")[0])
    for sky, units in (
        ("nested.fits", None),
        ("zipped.fits.gz", "K"),
        ("plain.fits", "mK"),
        ("alm.fits", "uK"),
    ):
        assert fnl(sky, units=units) == pytest.approx(expected, abs=1), sky
    polarized = [
        bp.measure(sky, LMAX, "TE").estimate(computed(fields="TE"))
        for sky in ("nested.fits", bp.simulate(lmax=LMAX, fields="TE"))
    ]
    assert polarized[0].fnl == pytest.approx(polarized[1].fnl, abs=0.02 * polarized[1].sigma[0])
    masked = fnl(iqu[0], mask=MASK, simulations=8)
    for missing in (np.nan, hp.UNSEEN):
        assert fnl(np.where(MASK, iqu[0], missing), simulations=8) == masked
    assert (
        fnl(np.where(MASK, iqu[0], 1e4), mask=hp.ud_grade(1.0 * MASK, 64), simulations=8) == masked
    )


def test_a_beam_is_divided_out():
    beam = bp.Experiment(fwhm_arcmin=300)
    assert fnl(bp.simulate(lmax=LMAX, experiment=beam), experiment=beam) == pytest.approx(
        fnl(bp.simulate(lmax=LMAX)), abs=0.1
    )


def test_inpainting_keeps_the_sky_and_fills_a_smooth_field():
    filled = Inpainter(MASK)(np.where(MASK, 5 + HEIGHT, np.nan))
    assert np.array_equal(filled[MASK], 5 + HEIGHT[MASK])
    np.testing.assert_allclose(filled, 5 + HEIGHT, atol=0.03)


def test_bad_skies():
    sky = bp.simulate(lmax=47, nside=NSIDE)
    hp.write_map("bare.fits", sky)
    hp.write_map("kelvin.fits", sky, column_units="K")
    hp.write_map("flux.fits", sky, column_units="MJy/sr")
    Path("cut.fits").write_bytes(Path("bare.fits").read_bytes()[:9000])
    Path("text.fits").write_text("not a map")
    iqu = bp.simulate(lmax=LMAX, fields="TE", nside=NSIDE)
    noise = np.random.default_rng(0).normal(0, 90, len(sky))
    for source, options, message in [
        ("bare.fits", {}, "gives no unit"),
        ("kelvin.fits", {"units": "uK"}, "says K"),
        ("flux.fits", {}, "not K, mK or uK"),
        ("cut.fits", {"units": "uK"}, "truncated"),
        ("text.fits", {"units": "uK"}, "not FITS"),
        (sky[:-1], {}, "no HEALPix map"),
        (sky, {"fields": "TE"}, "I, Q and U"),
        (sky, {"mask": 0 * sky}, "leave 0.0% of the sky"),
        (sky, {"mask": MASK, "simulations": 0}, "8 simulations"),
        (sky, {"lmax": 48}, "beyond what this sky holds"),
        (sky, {"experiment": bp.Experiment(1200)}, "beyond the beam"),
        (sky, {"units": "mK"}, "wrong unit"),
        (bp.simulate(lmax=47, nside=NSIDE, experiment=bp.Experiment(400)), {}, "beam wider"),
        (sky * MASK, {}, "exactly zero but not masked"),
        (iqu * [[1], [-1], [-1]], {"fields": "TE"}, "TE spectrum has the opposite sign"),
        (iqu * [[1], [1], [-1]], {"fields": "TE"}, "IAU"),
        (sky, {"variance": 1500.0}, "The variance map has 1 values"),
        (sky, {"simulations": [sky] * 8}, "the same sky"),
        (sky, {"simulations": [1e-6 * sky] * 8}, "In the simulation given as an array"),
        (sky, {"simulations": "none/*.fits"}, "matches no FITS file"),
        (sky + noise, {}, "more noise"),
        (sky + 900 * np.exp(-((HEIGHT / 0.2) ** 2)), {}, "foregrounds"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.measure(source, **{"lmax": LMAX} | options)
    assert fnl(np.round(sky / 20) * 20) == pytest.approx(fnl(sky), abs=100)  # honest zeros
    assert fnl(2 * sky, force=True) == pytest.approx(8 * fnl(sky), abs=400)


def test_joint_fits_lensing_and_likelihood():
    m = bp.measure(bp.simulate(lmax=100, seed=5), 100)
    shapes = [computed("local"), computed("dbi")]
    result, raw, f = (
        m.estimate(shapes),
        m.estimate(shapes, subtract_lensing=False),
        bp.forecast(shapes, 100),
    )
    np.testing.assert_allclose(raw.fnl - result.fnl, f.lensing_bias, rtol=0.002)
    np.testing.assert_allclose(result.sigma_joint, f.sigma_marginalised, rtol=0.002)
    np.testing.assert_allclose(f.fisher @ result.fnl_joint, result.fnl / f.sigma**2, rtol=0.002)
    best = m.log_likelihood(shapes[0])
    assert best == pytest.approx((result.fnl[0] / result.sigma[0]) ** 2 / 2, rel=1e-3)
    assert m.log_likelihood(shapes[0], result.fnl[0] + result.sigma[0]) == pytest.approx(
        best - 0.5, abs=1e-3
    )
    assert m.estimate("lensing").sigma == pytest.approx(bp.forecast("lensing", 100).sigma, rel=0.01)


def test_a_basis_that_cannot_hold_the_shape_is_refused():
    m = bp.measure(bp.simulate(lmax=200), 200, basis="legendre", order=2)
    with pytest.raises(bp.ResolutionError, match="cannot represent"):
        m.estimate(bp.shape("feature", omega=600))


@pytest.mark.parametrize("basis", ["spline", "legendre"])
def test_a_measurement_file_is_a_round_trip(basis):
    m = bp.measure(
        bp.simulate(lmax=LMAX, nside=NSIDE), LMAX, mask=MASK, simulations=8, basis=basis, order=12
    )
    m.save("m.h5")
    stored, fresh = (x.estimate(computed()) for x in (bp.load_measurement("m.h5"), m))
    np.testing.assert_allclose([stored.fnl, stored.sigma], [fresh.fnl, fresh.sigma], rtol=1e-12)
    with pytest.raises(bp.InputError, match="holds bispec-plugins measurement"):
        bp.load("m.h5")


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_measurements_of_each_format_version_open(version):
    expected = json.loads((DATA / f"estimate_v{version}.json").read_text())
    result = bp.load_measurement(DATA / f"measurement_v{version}.h5").estimate(expected["shapes"])
    np.testing.assert_allclose(result.sigma, expected["sigma"], rtol=0.005)
    np.testing.assert_allclose(result.fnl, expected["fnl"], atol=0.01 * result.sigma.min())


@pytest.mark.slow
@pytest.mark.parametrize("form", [[], ["--nside", 32]])
def test_from_the_command_line(form):
    bispec("simulate", "local", "--fnl", 500, "--lmax", LMAX, "--seed", 4, "-o", "sky.fits", *form)
    bispec("measure", "sky.fits", "--lmax", LMAX, "-o", "m.h5")
    Path("sky.fits").unlink()
    Path("model.py").write_text("def shape(k1, k2, k3):\n    return 1.0\n")
    result = json.loads(bispec("estimate", "m.h5", "local", "model.py:shape", "--json").stdout)
    assert result["fnl"][0] == pytest.approx(fnl(bp.simulate("local", 500, LMAX, seed=4)), abs=2)


def test_the_pixel_window_is_healpixs():
    table = np.loadtxt(real_file("pixel_window_nside128.csv"), delimiter=",", skiprows=1)
    np.testing.assert_allclose(bp.pixel_window(128, 256)[2:], table[2:257, 1:], rtol=5e-4)


def test_smica_on_the_full_sky():
    rows = read_csv("smica_full_sky.csv")
    m = bp.measure(
        real_file("planck_smica_nside128.fits"), 150, experiment=bp.Experiment(60), units="uK"
    )
    result = m.estimate([row["shape"] for row in rows], subtract_lensing=False)
    expected, sigma = (np.array([float(row[key]) for row in rows]) for key in ("fnl", "sigma"))
    assert np.all(np.abs(result.fnl - expected) < 0.05 * sigma)
    np.testing.assert_allclose(result.sigma, sigma, rtol=0.01)


def test_wmap_needs_its_mask_and_unseen_pixels_are_one():
    options = {"lmax": 40, "units": "mK", "experiment": bp.Experiment(13), "simulations": 8}
    with pytest.raises(bp.InputError, match="foregrounds"):
        bp.measure(real_file("wmap7_w_iqu_nside32.fits"), **options)
    masked = bp.measure(
        real_file("wmap7_w_iqu_nside32.fits"), mask=real_file("wmap7_mask_nside32.fits"), **options
    )
    unseen = bp.measure(real_file("wmap7_w_iqu_masked_nside32.fits"), **options)
    np.testing.assert_allclose(unseen.cubic, masked.cubic, atol=1e-4 * np.abs(masked.cubic).max())
