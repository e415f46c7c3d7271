import json

import numpy as np
import pytest
import scipy
from releases import X, Y, covariance, noise, write_release

import bispec_plugins as bp
from bispec_plugins.constraints import scan_checks, scans
from bispec_plugins.constraints.binned import BinnedShape

GRID = {"phase": np.linspace(0, np.pi, 6, endpoint=False), "mu": np.linspace(1, 5, 9)}


def members(name, grid, places):
    return [bp.shape(name, **{key: grid[key][i] for key, i in zip(grid, at)}) for at in places]


def test_a_scan_finds_a_signal_and_agrees_with_single_fits():
    truth = bp.shape("collider", mu=3.5, phase=np.pi / 3)
    path = write_release("signal.npz", data=3000 * bp.load_data().template(truth))
    found = bp.scan("collider", GRID, path)
    assert found.fnl.shape == (6, 9)
    assert found.best == pytest.approx({"phase": np.pi / 3, "mu": 3.5})
    assert found.fnl[found.best_index] == pytest.approx(3000)
    assert found.p_value_is_bound
    assert 5 < found.global_significance <= found.local_significance
    direct = bp.constrain(members("collider", GRID, [(4, 1)]), path)
    assert (found.fnl[4, 1], found.sigma[4, 1]) == pytest.approx((direct.fnl[0], direct.sigma[0]))


def test_the_p_value_is_uniform_on_gaussian_data(monkeypatch):
    monkeypatch.setattr(scan_checks, "_FIRST", 0)  # the same for every sky, and slow
    factor, cov = np.linalg.cholesky(covariance()), covariance()
    skies = np.random.default_rng(0).standard_normal((120, len(X))) @ factor.T
    found = [
        bp.scan("collider", GRID, BinnedShape(X, Y, sky, cov, "noise"), draws=500, seed=seed)
        for seed, sky in enumerate(skies)
    ]
    assert scipy.stats.kstest([s.p_value for s in found], "uniform").pvalue > 0.01
    assert scipy.stats.kstest([s.local_p_value for s in found], "uniform").pvalue < 1e-6


def test_a_free_phase_has_the_p_value_of_two_degrees_of_freedom():
    found = bp.scan("collider", {"phase": np.linspace(0, np.pi, 200)}, draws=40_000)
    assert found.p_value == pytest.approx(np.exp(-(found.local_significance**2) / 2), abs=0.01)


def test_a_function_that_is_wrong_on_arrays_or_zero_at_a_point(monkeypatch):
    monkeypatch.setattr(scan_checks, "_FIRST", 0)  # they are slow, one triangle at a time

    def shape(a, b, c, *, height, kink=0.0):
        smooth = 27 * a * b * c / (a + b + c) ** 3
        return height * (smooth + kink * np.min([a, b, c]) / np.max([a, b, c]))

    found = bp.scan(shape, {"height": [2, 0], "kink": np.linspace(0, 1, 17)})
    direct = bp.constrain(bp.shape(shape, height=2, kink=0.5))
    assert found.fnl[0, 8] == pytest.approx(direct.fnl[0])
    assert np.all(np.isinf(found.sigma[1]))
    assert json.loads(json.dumps(found.as_dict(), allow_nan=False))["fnl"][1] == [None] * 17


def test_points_that_the_bins_do_not_resolve():
    signal = 3000 * bp.load_data().template(bp.shape("collider")) + noise(1)
    data, mu = write_release("s.npz", data=signal), np.linspace(1, 40, 1000)
    with pytest.warns(bp.AccuracyWarning) as given:
        found = bp.scan("collider", {"mu": mu}, data)
        edge = np.isnan(found.fnl).argmax()
        assert bp.constrain(bp.shape("collider", mu=mu[edge - 1]), data).sigma > 0
    assert "masked" in str(given[0].message)
    with pytest.raises(bp.ResolutionError):
        bp.constrain(bp.shape("collider", mu=mu[edge]), data)
    with pytest.raises(bp.ResolutionError, match="runs with scale"):
        bp.scan("feature", {"omega": [100, 200]})


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({}, {}, "needs a grid"),
        ({"mu": []}, {}, "one or more finite"),
        ({"mu": [1, np.nan]}, {}, "one or more finite"),
        ({"mu": [[1, 2], [3]]}, {}, "one or more finite"),
        ({"mu": [2, -1]}, {}, "valid range"),
        ({"phse": [1]}, {}, "Did you mean 'phase'"),
        ({"mu": range(1000), "phase": range(1000)}, {}, "limit"),
        ({"mu": [1]}, {"draws": 0}, "draws"),
        ({"mu": [1]}, {"seed": -1}, "seed"),
    ],
)
def test_bad_input(grid, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.scan("collider", grid, **options)


def test_a_point_that_fails_is_named():
    with pytest.warns(bp.AccuracyWarning, match=r"n=-1.*not finite"):
        bp.scan(
            lambda a, b, c, n=1: a * b * c / (a + b + c) ** 3 * np.sqrt(n) + 1,
            {"n": [*range(1, 99), -1]},
        )


class Counting:
    """Another data set, which offers only the small interface."""

    name, citation = "counted", "nobody"

    def __init__(self):
        self.count = 0

    def fit(self, shapes):
        self.count += len(shapes)
        return bp.constrain(shapes)


def test_any_data_set_shares_work_between_points():
    grid = {"mu": np.linspace(1, 5, 50), "phase": np.linspace(0, 3, 30)}
    data = Counting()
    shared, direct = bp.scan("collider", grid, data), bp.scan("collider", grid)
    assert data.count < 40
    np.testing.assert_allclose(shared.significance, direct.significance, atol=0.03)
    np.testing.assert_allclose(shared.sigma, direct.sigma, rtol=0.01)
    assert shared.p_value == pytest.approx(direct.p_value, abs=0.03)
    assert shared.data == "counted"


def test_against_a_measurement(measurement):
    measurement.save("sky.h5")
    grid = {"n_ng": np.linspace(-0.3, 0.3, 25)}
    found = bp.scan("running-local", grid, "sky.h5")
    shapes = members("running-local", grid, [(5,), (16,)])
    direct = measurement.estimate(shapes)
    np.testing.assert_allclose(found.fnl[[5, 16]], direct.fnl, atol=0.02 * direct.sigma.min())
    np.testing.assert_allclose(found.sigma[[5, 16]], direct.sigma, rtol=0.01)
    assert "sky.h5" in found.data

    shapes = ["local", "lensing"]
    for options in ({}, {"subtract_lensing": False}):
        ours = bp.constrain(shapes, measurement, **options)
        theirs = measurement.estimate(shapes, **options)
        for name in ("fnl", "sigma", "fnl_joint", "sigma_joint"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name))


def test_a_tuple_that_looks_like_a_range_draws_a_warning():
    with pytest.warns(bp.BispecWarning, match=r"np.linspace\(0, 2, 21\)"):
        scans._checked_axes(bp.shape("collider"), {"phase": (0, 2, 21)})
    assert not any(map(scans._looks_like_a_range, [(1, 2, 3), (10, 20, 30), (1, 10, 100)]))


def test_mistakes_in_a_call_name_their_cure():
    with pytest.raises(bp.InputError, match=r"bp.shape\(..., mu=...\)"):
        bp.constrain("collider", mu=3)
    with pytest.raises(bp.InputError, match="as one list"):
        bp.constrain("local", "equilateral")
