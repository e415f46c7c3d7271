"""The signal to noise of a measurement, and f_NL against lmax."""

import dataclasses
import functools
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, bispec, computed

import bispec_plugins as bp
from bispec_plugins.analysis.modes.bispectra import lensing_modes
from bispec_plugins.analysis.modes.fisher import fisher_by_lmax
from bispec_plugins.analysis.theory import modes_of
from bispec_plugins.framework.runner import running
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.views.windows import Windows
from bispec_plugins.numerics.cubes import sorted_cells, symmetrise

pytest.importorskip("healpy")
pytest.importorskip("ducc0")

LMAX = 40
UNLENSED = {"subtract_lensing": False}


def local(fields="T"):
    return computed("local") if fields == "T" else computed("local", fields="TE")


@functools.cache
def measured(fields="T", basis="spline", fnl=0, seed=0):
    sky = bp.simulate(local(fields), fnl, LMAX, fields, seed)
    return bp.measure(sky, LMAX, fields, basis=basis, order=10)


def source(flux, lmax):
    """Return the a_lm of a source at the pole, whose b is flux^3 / 4 pi on every triple."""
    alm = np.zeros(len(harmonics.degrees(lmax)), complex)
    alm[2 : lmax + 1] = flux * np.sqrt((2 * np.arange(2, lmax + 1) + 1) / (4 * np.pi))
    return alm


@pytest.mark.parametrize("basis", ["spline", "legendre"])
def test_the_windows_have_the_moments_of_a_sum_over_triples(basis):
    m = measured("TE", basis)
    windows = Windows.of(m.basis, m.whitening, np.array([5.0, 30.0]), 0.8, [0, 1])
    cells = [(0, 0, 0), (0, 1, 1), (0, 3, 3), (1, 1, 3), (2, 3, 3)]
    cubes = [6 * symmetrise(np.einsum("a,b,c->abc", *windows.vectors.T[list(c)])) for c in cells]
    skies = [modes_of(local("TE"), LMAX, bp.Fields("TE")), lensing_modes(m.spectra, "TE")]
    with running(bp.backend("serial")) as runner:
        fisher = fisher_by_lmax([*map(m.basis.rebuild, cubes), *skies], m.whitening, runner)[-1]
    at = tuple(np.transpose(cells))
    np.testing.assert_allclose(
        windows.variance([np.arange(4)] * 3)[at], np.diag(fisher)[:-2], rtol=0.005
    )
    for b, expected in zip(skies, fisher[-2:, :-2]):
        np.testing.assert_allclose(windows.mean(b)[at], expected, rtol=0.01)


@pytest.mark.parametrize("basis", ["spline", "legendre"])
def test_a_source_is_its_own_model(basis):
    m = bp.measure(source(20.0, LMAX), LMAX, basis=basis, order=10, force=True)
    result = m.signal_to_noise("point-sources", **UNLENSED)
    assert result.fnl == pytest.approx(20.0**3 / (4 * np.pi), rel=0.005)
    np.testing.assert_allclose(result.measured, result.model, rtol=0.01, atol=1e-3)
    assert np.isnan(result.measured[0, 0, -1]) and result.measured[-1, -1, -1] > 1


def test_gaussian_skies_have_unit_variance_and_no_drift():
    skies = [measured(seed=seed) for seed in range(40)]
    cells = sorted_cells(len(skies[0].cubic))
    simulated = dataclasses.replace(skies[0], scatter=np.array([m.cubic[cells] for m in skies]))
    # The closed form over the scatter of 40 skies is the variance of the signal to noise.
    closed, sampled = (m.signal_to_noise(**UNLENSED).measured for m in (skies[0], simulated))
    assert np.nanmean((closed / sampled) ** 2) == pytest.approx(1, abs=0.15)
    results = [m.estimate_by_lmax(local(), [18, 30], **UNLENSED) for m in skies]
    assert np.mean([r.drift[:-1] ** 2 for r in results]) == pytest.approx(1, abs=0.4)
    scatter = np.sqrt(np.mean([r.fnl**2 for r in results], axis=0))
    np.testing.assert_allclose(simulated.estimate_by_lmax(local(), [18, 30]).sigma, scatter)


@pytest.mark.parametrize(("fields", "legs"), [("E", None), ("TE", "TTE")])
def test_skies_with_fnl_have_the_models_mean(fields, legs):
    def smoothed(fnl, seed):
        return measured(fields, fnl=fnl, seed=seed).signal_to_noise(fields=legs, **UNLENSED)

    model = measured(fields).signal_to_noise(local(fields), 300, fields=legs).model
    change = np.mean([smoothed(300, s).measured - smoothed(-300, s).measured for s in range(4)], 0)
    assert np.nansum(change / 2 * model) / np.nansum(model**2) == pytest.approx(1, abs=0.25)


def test_lensing_is_subtracted_unless_it_is_the_model():
    m = measured()
    left_in = m.signal_to_noise("lensing", 1)
    assert not left_in.subtract_lensing
    np.testing.assert_allclose(m.signal_to_noise().measured, left_in.measured - left_in.model)


@pytest.mark.parametrize("basis", ["spline", "legendre"])
def test_a_soft_cut_is_like_measuring_again_and_shows_a_source(basis):
    sky, shapes = bp.simulate(lmax=100, seed=2), [local(), "point-sources"]
    m = bp.measure(sky, 100, basis=basis)
    soft, whole = m.estimate_by_lmax(shapes, [60]), m.estimate(shapes)
    hard = bp.measure(sky, 60).estimate(local())
    assert soft.lmax_values.tolist() == [60, 100]
    for name in ("fnl", "sigma", "lensing_bias"):
        np.testing.assert_allclose(getattr(soft, name)[-1], getattr(whole, name), rtol=2e-3)
    assert soft.sigma[0, 0] == pytest.approx(hard.sigma[0], rel=0.1)
    assert soft.fnl[0, 0] == pytest.approx(hard.fnl[0], abs=0.5 * hard.sigma[0])
    assert np.abs(soft.drift).max() < 3
    dirty = bp.measure(sky + source(3.0, 100), 100, basis=basis, force=True)
    assert np.abs(dirty.estimate_by_lmax(local(), [60]).drift).max() > 5
    # The right shape does not drift: each cut gives the source's own b.
    alone = bp.measure(source(3.0, 100), 100, basis=basis, force=True)
    values = alone.estimate_by_lmax("point-sources", [30, 60], **UNLENSED).fnl
    np.testing.assert_allclose(values, 3.0**3 / (4 * np.pi), rtol=0.01)


@pytest.mark.slow
def test_shapes_that_are_hard_to_cut_keep_the_forecasts_error():
    def quadrupole(k1, k2, k3):
        sides = [(k1, k2, k3), (k2, k3, k1), (k3, k1, k2)]
        return sum(
            (3 * ((c**2 - a**2 - b**2) / (2 * a * b)) ** 2 - 1) * c**2 / (a * b)
            for a, b, c in sides
        )

    shapes = [computed("orthogonal"), bp.compute(quadrupole, 100)]
    result = bp.measure(bp.simulate(lmax=100), 100).estimate_by_lmax(shapes, [51])
    np.testing.assert_allclose(result.sigma[0], bp.forecast(shapes, 51).sigma, rtol=0.12)


def test_rounding_is_never_shown_as_a_signal():
    """Narrow windows on a short range of l rest on large terms that cancel."""
    m = bp.measure(bp.simulate(lmax=60), 60, experiment=bp.Experiment(lmin=50))
    assert np.nanmax(np.abs(m.signal_to_noise(smoothing=0.1).measured)) < 5


def test_a_field_is_blank_where_it_has_no_data():
    sky = bp.simulate(lmax=LMAX, fields="TE")
    m = bp.measure(sky, LMAX, "TE", bp.Experiment(lmin_e=15))
    result = m.signal_to_noise(fields="TEE")
    has_data = np.isfinite(result.measured)
    assert has_data[0].any()
    assert result.ells[has_data.any(axis=(0, 2))].min() == pytest.approx(15, abs=1)


@pytest.mark.parametrize("path", sorted(DATA.glob("measurement_v*.h5")), ids=lambda p: p.stem)
def test_stored_measurements_show_themselves(path):
    m = bp.load_measurement(path)
    assert f"{m.fsky:.4g}" in m._repr_html_()
    smoothed, by_lmax = m.signal_to_noise("local"), m.estimate_by_lmax("local")
    assert smoothed.fnl == pytest.approx(by_lmax.fnl[-1, 0], abs=0.01 * by_lmax.sigma[-1, 0])
    assert 0.3 < np.nanmean(smoothed.measured**2) < 3
    figure = m.plot("local")
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[7].lines}
    np.testing.assert_allclose(lines["measured"], np.einsum("iii->i", smoothed.measured))
    np.testing.assert_allclose(lines["model"], np.einsum("iii->i", smoothed.model))
    np.testing.assert_array_equal(by_lmax.plot().axes[0].lines[0].get_ydata(), by_lmax.fnl[:, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.signal_to_noise(fnl=3), "Name the model"),
        (lambda m: m.signal_to_noise("local", np.nan), "finite"),
        (lambda m: m.signal_to_noise(["local", "dbi"]), "one model"),
        (lambda m: m.signal_to_noise(fields="TEE"), "holds temperature only"),
        (lambda m: m.signal_to_noise(smoothing=0), "smoothing must"),
        (lambda m: m.estimate_by_lmax("local", [LMAX + 1]), f"to {LMAX}"),
        (lambda m: m.estimate_by_lmax("lensing"), "cannot be cut"),
        (lambda m: m.estimate_by_lmax("local", [2]), "integer from"),
        (lambda m: m.estimate_by_lmax("local", [20.5]), "integer from"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(bp.InputError, match=message):
        call(measured())


@pytest.mark.slow
def test_from_the_command_line():
    m = measured("E")
    m.save("m.h5")
    local("E").save("b.h5")
    drawn = json.loads(bispec("plot", "m.h5", "--model", "b.h5", "--fnl", 50, "--json").stdout)
    expected = m.signal_to_noise(local("E"), 50).model
    np.testing.assert_allclose(np.array(drawn["model"], float), expected, atol=1e-6)
    done = bispec("estimate", "m.h5", "b.h5", "--lmax", 25, "--plot", "f.png", "--json")
    expected = m.estimate_by_lmax(local("E"), [25]).fnl
    np.testing.assert_allclose(json.loads(done.stdout)["fnl"], expected, rtol=1e-6)
    assert Path("m.png").exists() and Path("f.png").exists()
    assert "bispec measure" in bispec("plot", "b.h5", "--model", "local", status=2).stderr
