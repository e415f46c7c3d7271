import dataclasses
import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers import computed, model_spectra, real_file

import bispec_plugins as bp
from bispec_plugins.analysis.experiments.sources import resolve_experiment, resolve_experiments
from bispec_plugins.analysis.forecasts.lensing_variance import lens_power
from bispec_plugins.analysis.modes import fisher
from bispec_plugins.framework.registry import registry
from bispec_plugins.numerics.triples import gaunt_factor

ARCMIN = np.pi / 10800


def plain_fisher(b, noise):
    """Sum over every triple, for `noise` (l, 2) that is infinite where a field is not seen."""
    lmax = len(noise) - 1
    signal, inverse = model_spectra(lmax).signal, np.zeros((lmax + 1, 2, 2))
    for ell in range(2, lmax + 1):
        seen = np.ix_(*[np.isfinite(noise[ell])] * 2)
        inverse[ell][seen] = np.linalg.inv((signal[ell] + np.diag(noise[ell]))[seen])
    ells = np.indices((lmax - 1,) * 3).reshape(3, -1) + 2
    ells = ells[:, gaunt_factor(ells.T) != 0]
    values = [b(*ells, "".join(mix)) for mix in itertools.product("TE", repeat=3)]
    values = np.reshape(values, (2, 2, 2, -1)) * gaunt_factor(ells.T)
    return np.einsum("abcn,nad,nbe,ncf,defn", values, *inverse[ells], values) / 6


def white(level, low, high, lmax=60):
    ell = np.arange(lmax + 1)
    return np.where((low <= ell) & (ell <= high), (level * ARCMIN) ** 2, np.inf)


def test_two_experiments_with_their_own_ranges_against_a_plain_sum():
    b = computed("local", fields="TE")
    wide = bp.Experiment(0, 900, 30, fsky=0.8, lmax_t=50, lmin_e=5, lmax_e=41)
    deep = bp.Experiment(0, 300, 2, fsky=0.3, lmin=27)
    alone = np.column_stack([white(900, 2, 50), white(30, 5, 41)])
    with np.errstate(divide="ignore"):
        both = 1 / (1 / alone + 1 / np.column_stack([white(300, 27, 60), white(2, 27, 60)]))
    expected = 0.3 * plain_fisher(b, both) + 0.5 * plain_fisher(b, alone)
    for pair in ([wide, deep], [deep, wide]):
        assert bp.forecast(b, 60, "TE", pair).fisher[0, 0] == pytest.approx(expected, rel=2e-3)


def test_e_alone_against_a_plain_sum_needs_no_noise_of_t():
    b, noise = computed("local", fields="TE"), white(3, 2, 24, 24)
    expected = plain_fisher(b, np.column_stack([np.full(25, np.inf), noise]))
    f = bp.forecast(b, 24, "E", bp.Experiment(noise={"EE": noise}))
    assert f.fisher[0, 0] == pytest.approx(expected, rel=1e-6)


def test_a_bispectrum_of_e_alone_gives_nothing_of_t():
    bp.compute("local", 100, fields="E").save("e.h5")
    b, whole = bp.load("e.h5"), computed("local", fields="TE")
    assert b.fields == "E"
    assert b(10, 20, 24, "EEE") == pytest.approx(whole(10, 20, 24, "EEE"), rel=1e-6)
    assert "\nl1,l2,l3,b_EEE\n" in b.csv_text([(2, 2, 2)])
    assert bp.expand(b).fisher_share > 0.99
    with pytest.raises(bp.InputError, match="E only"):
        b(10, 20, 24)


def test_the_stride_in_l2_changes_nothing(monkeypatch):
    shapes, e = [computed(lmax=800), "lensing"], bp.Experiment(20, 40)
    quick = bp.forecast(shapes, 800, experiment=e)
    monkeypatch.setattr(fisher, "_LONGEST_STRIDE", 1)
    full = bp.forecast(shapes, 800, experiment=e)
    np.testing.assert_allclose(quick.sigma_by_lmax, full.sigma_by_lmax, rtol=1e-3)
    assert not np.array_equal(quick.fisher, full.fisher)


def test_binned_noise_takes_every_l2(monkeypatch):
    e = bp.Experiment(noise={"TT": np.repeat(np.random.default_rng(0).random(41), 10)})
    default = bp.forecast("point-sources", 400, experiment=e).fisher
    monkeypatch.setattr(fisher, "_LONGEST_STRIDE", 1)
    assert default == bp.forecast("point-sources", 400, experiment=e).fisher


def test_channels_add_by_inverse_variance():
    e = bp.Experiment(channels=[bp.Channel(30, 10, knee_t=200, slope_t=2), {"noise_t": 20}])
    first = 100 * (1 + 4) * np.exp(100 * 101 * (30 * ARCMIN) ** 2 / (8 * np.log(2)))
    t, unseen = e.sky_noise(100, "TE")[100]
    assert t == pytest.approx(ARCMIN**2 / (1 / first + 1 / 400))
    assert unseen == np.inf


def test_the_preset_has_nearly_the_noise_of_the_real_curve_of_e():
    path = real_file("simons_observatory/SO_LAT_Nell_P_baseline_fsky0p4_ILC_CMB_E.txt")
    real = bp.read_spectra(f"{path}(EE=Deproj-0, kind=Cl)", noise=True)["EE"]
    ours = resolve_experiment("so-baseline").sky_noise(3000, "E")[:, 1]
    np.testing.assert_allclose(ours[1000:], real[1000:3001], rtol=0.25)


def test_a_yaml_file_is_the_experiment_that_it_spells():
    Path("a+b").mkdir()
    Path("a+b/noise.txt").write_text("# N_l in uK^2\nl TT\n2 1e-3\n3 1e-3\n4 1e-3\n")
    Path("a+b/own.yaml").write_text("preset: so-goal\nlmin: 2\nnoise: noise.txt\n")
    text = "FSKY: 5e-1\nlmin-e: 30\nchannels:\n  - {fwhm_arcmin: 2, noise_t: 8, Noise_E: 11}\n"
    Path("bands.yml").write_text(text, encoding="utf-16")
    own, bands, planck = resolve_experiments("a+b/own.yaml+bands.yml+Planck")
    assert (own.fsky, own.sky_noise(4, "T")[4, 0], planck.lmax_t) == (0.4, 1e-3, 2500)
    expected = bp.Experiment(fsky=0.5, lmin_e=30, channels=[bp.Channel(2, 8, 11)])
    assert bands.describe() == expected.describe()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fwhm: 3", "fwhm_arcmin"),
        ("fsky:", "no number"),
        ("fsky: 0,4", "fsky must be a number"),
        ("fsky: 0.4\nFsky: 0.5", "twice"),
        ("noise: 5", "must name a file"),
        ("lmin_e: 50\nlmax_e: 40", "above"),
        ("preset: so-goal\nnoise_t: 3", "has channels"),
        ("channels: [{fwhm_arcmin: 3}]", "needs noise_t"),
        ("channels: [{noise: 3}]", "setting of a channel"),
        ("channels: 3", "must be a list"),
    ],
)
def test_bad_experiment_files(text, message):
    Path("bad.yaml").write_text(text)
    with pytest.raises(bp.InputError, match=message):
        resolve_experiment("bad.yaml")


def test_point_sources_are_a_constant_in_t():
    def constant(l1, l2, l3, mix):
        return np.full(len(l1), float(mix == "TTT"))

    f = bp.forecast([computed(fields="TE"), "point-sources"], 24, "TE")
    assert f.fisher[1, 1] == pytest.approx(plain_fisher(constant, np.zeros((25, 2))), rel=1e-6)
    assert f.sigma_marginalised[0] > f.sigma[0]


def test_a_users_shape_keeps_the_name_point_sources(monkeypatch):
    plugins = registry().plugins
    monkeypatch.setitem(plugins, ("shape", "point-sources"), plugins["shape", "dbi"])
    ours = bp.forecast(computed(), 100).sigma
    assert bp.forecast("point-sources", 100).sigma == pytest.approx(ours)


def test_the_variance_from_lensing_against_a_plain_sum():
    b, lmax = computed("local"), 60
    power, variance = model_spectra(lmax).signal[:, 0, 0], 0
    for long in range(2, lmax + 1):
        l2, l3 = np.indices((lmax + 1 - long,) * 2).reshape(2, -1) + long
        x, y, z = (ell * (ell + 1.0) for ell in (long, l2, l3))
        response = (power[l2] * (x + y - z) + power[l3] * (x + z - y)) / 2
        h = gaunt_factor(np.column_stack([np.full_like(l2, long), l2, l3]))
        orders = np.where(l2 == long, np.where(l3 == long, 6, 4), np.where(l3 == long, 4, 2))
        product = np.sum(h**2 * b(long, l2, l3) * response / (orders * power[l2] * power[l3]))
        variance += lens_power(long) * product**2 / (power[long] * (2 * long + 1))
    f = bp.forecast(b, lmax)
    assert f.lensing_excess[0] == pytest.approx(variance / f.fisher[0, 0] / 2, rel=0.1)
    assert "optimistic" not in str(f)
    assert "35% for local" in str(dataclasses.replace(f, lensing_excess=np.array([0.35])))
