"""Uneven noise, the user's own noise, CAR maps, and templates in l."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import bispec_plugins as bp
from bispec_plugins.maps.sky.noise import NoiseMaps, noise_of_difference
from bispec_plugins.maps.sky.observation import observe

NSIDE, LMAX = 16, 30
Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
VARIANCE = np.where(Z > 0, 100.0**2, 600.0**2)
MASK = abs(Z) > 0.1


def noise(seed, variance=VARIANCE):
    return np.sqrt(variance) * np.random.default_rng(seed).standard_normal(len(Z))


def cmb(seed, **options):
    return bp.simulate(lmax=47, seed=seed, nside=NSIDE, **options)


def seen(sky, experiment, mask=None, lmax=LMAX, **maps):
    return observe(
        sky, lmax, bp.Fields("T"), experiment, (mask, None), NoiseMaps(**maps), None, None
    )[1]


def test_a_table_and_a_width_are_the_same_beam():
    width = seen(cmb(0), bp.Experiment(300), MASK).window
    for last in (LMAX, 100):
        table = seen(cmb(0), bp.Experiment(beam=hp.gauss_beam(np.radians(5), last)), MASK).window
        np.testing.assert_allclose(table[2:], width[2:], 0.02)


def test_a_coarse_mask_is_made_fine_enough_for_the_alm():
    assert seen(bp.simulate(lmax=100), bp.Experiment(), MASK).kept.shape[1] >= 12 * 50**2


def test_a_variance_its_inverse_and_hits_are_one_noise():
    level = np.sqrt(VARIANCE.mean() * 4 * np.pi / len(Z)) * 10800 / np.pi
    first, *others = (
        seen(cmb(0), bp.Experiment(), variance=VARIANCE),
        seen(cmb(0), bp.Experiment(), inverse_variance=1 / VARIANCE),
        seen(cmb(0), bp.Experiment(noise_t=level), hits=7 / VARIANCE),
    )
    for other in others:
        np.testing.assert_allclose(other.mean_noise, first.mean_noise, 1e-5)
    assert seen(cmb(0), bp.Experiment(), inverse_variance=MASK / VARIANCE).fsky == MASK.mean()


def test_half_missions_give_the_depth_and_the_level():
    variance = 1.5 + hp.pix2vec(64, np.arange(12 * 64**2))[2]
    difference = np.sqrt(variance) * np.random.default_rng(0).standard_normal((1, len(variance)))
    depth, spectrum = noise_of_difference(difference, np.ones_like(difference, bool), 100)
    assert np.std(depth * 1.5 / variance) < 0.1
    assert spectrum[30:].mean() == pytest.approx(1.5 * 4 * np.pi / len(variance), rel=0.05)


@pytest.mark.slow
def test_weights_by_depth_gain_and_stay_unbiased():
    options = {"lmax": LMAX, "variance": VARIANCE, "progress": False}
    plain = bp.measure(cmb(0) + noise(0), **options)
    assert "weights='depth' would lower" in " ".join(plain.notes)
    b, options = bp.compute("equilateral", LMAX), options | {"weights": "depth"}
    amplitude = bp.forecast(b, LMAX).sigma[0] / 2

    def estimate(fnl, seed):
        sky = bp.simulate(b, fnl, LMAX, seed=seed, nside=NSIDE) + noise(0, VARIANCE) / 100
        return bp.measure(sky, force=True, **options).estimate(b)

    pairs = [[estimate(sign * amplitude, seed) for sign in (1, -1)] for seed in range(60)]
    gains = [(up.fnl - down.fnl) / (2 * amplitude) for up, down in pairs]
    assert abs(np.mean(gains) - 1) < 0.03 + 2 * np.std(gains) / np.sqrt(60)
    assert pairs[0][0].sigma < 0.7 * plain.estimate(b).sigma


def test_own_skies_in_pairs_from_generators_give_the_weights():
    even = 300.0**2
    skies, noises = (cmb(i) for i in range(16)), (noise(i, even) for i in range(16))
    m = bp.measure(cmb(99) + noise(99, even), LMAX, simulations=skies, noise_simulations=noises)
    expected = (
        m.spectra.signal[:, 0, 0]
        + even * 4 * np.pi / len(Z) / bp.pixel_window(NSIDE, LMAX)[:, 0] ** 2
    )
    np.testing.assert_allclose(m.whitening[12:, 0, 0] ** -2, expected[12:], 0.15)
    assert m.estimate("local").sigma_seed < 0.15 * m.estimate("local").sigma


def test_simulations_without_the_noise_of_e_are_noticed():
    instrument = bp.Experiment(noise_t=0, noise_e=100)
    sky, skies = (
        cmb(99, fields="TE", experiment=instrument),
        [cmb(i, fields="TE") for i in range(8)],
    )
    with pytest.raises(bp.InputError, match="EE power"):
        bp.measure(sky, LMAX, "TE", instrument, simulations=skies)
    sky = cmb(99, fields="TE", experiment=bp.Experiment(noise_t=0, noise_e=70))
    with pytest.warns(bp.BispecWarning, match="simulations' EE power"):
        bp.measure(
            sky, LMAX, "TE", bp.Experiment(noise_t=0, noise_e=50), simulations=skies, mask=MASK
        )


def car_map(alm, degrees, window):
    from pixell import curvedsky, enmap

    shape, wcs = enmap.fullsky_geometry(res=np.radians(degrees))
    rows = np.vstack([alm, 0 * alm[:1]])
    sky = curvedsky.alm2map(rows, enmap.zeros((3, *shape), wcs))
    return enmap.apply_window(sky) if window else sky


@pytest.mark.parametrize(("degrees", "window"), [(2, True), (2, False)])
def test_a_car_map_is_its_alm(degrees, window):
    from pixell import enmap

    alm = bp.simulate(lmax=60, fields="TE", seed=2)
    sky = car_map(alm, degrees, window)
    sky[2] *= -1
    enmap.write_fits("car.fits", sky, extra={"BUNIT": "uK", "POLCCONV": "IAU"})
    first, second = (
        bp.measure(source, 50, "TE", **options).estimate(["local", "equilateral"])
        for source, options in ((alm, {}), ("car.fits", {"pixel_window": window}))
    )
    assert np.all(abs(first.fnl - second.fnl) < 0.05 * first.sigma)


def test_a_patch_keeps_its_area_and_its_noise():
    sky = car_map(bp.simulate(lmax=60, fields="TE"), 1, True)[0, 60:130, 40:300]
    mask, areas = sky * 0 + 1, sky.pixsizemap()
    mask[:, 130:] = 0
    own = seen(sky, bp.Experiment(), mask, inverse_variance=areas / 0.01)
    assert own.fsky == pytest.approx(areas.sum() / 8 / np.pi, rel=0.03)
    assert own.white_noise == pytest.approx([0.01], rel=1e-3)


def test_templates_in_l():
    def closed_only(a, b, c):
        return 1 + 0 * np.sqrt((a + b - c) * (b + c - a) * (c + a - b))

    exact = bp.forecast("point-sources", 100).sigma
    for function in (lambda a, b, c: 1.0, closed_only):
        assert bp.forecast(bp.template(function), 100).sigma == pytest.approx(exact, rel=2e-3)
    fit = bp.measure(bp.simulate(lmax=60), 60).estimate(["cib", "point-sources", "local"])
    assert "b at l = 320" in str(fit) and np.all(fit.sigma_joint > fit.sigma)
    with pytest.raises(bp.ShapeError, match="symmetric"):
        bp.forecast(bp.template(lambda a, b, c: a), 20)


def test_a_template_in_a_file_and_repeated_noise():
    Path("own.py").write_text(
        "import bispec_plugins as bp\nt = bp.template(lambda a, b, c: 1 + 0 * a)"
    )
    f = bp.forecast("own.py:t", 20)
    assert f.sigma == pytest.approx(bp.forecast("point-sources", 20).sigma, rel=1e-3)
    sky, *skies = (bp.simulate(lmax=20, seed=seed) for seed in range(9))
    with pytest.warns(bp.BispecWarning, match="Only 1 of the 8 noise maps differ"):
        bp.measure(sky, 20, simulations=skies, noise_simulations=[sky / 100] * 8)
