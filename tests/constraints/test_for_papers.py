"""Joint scans, intervals, tables, figures, lensing, and doubts of the right size."""

import numpy as np
import pytest
from helpers import real_file
from matplotlib.figure import Figure

import bispec_plugins as bp
from bispec_plugins.constraints import linear

GRID = {"mu": np.linspace(1, 4, 7)}


def gentle(a, b, c, *, height=1.0, mix=0.0):
    return height * (27 * a * b * c / (a + b + c) ** 3 + mix)


def test_a_marginalised_scan_is_a_joint_fit():
    found = bp.scan("collider", GRID, marginalise=["equilateral", "orthogonal"])
    joint = bp.constrain([bp.shape("collider", mu=4), "equilateral", "orthogonal"])
    assert found.fnl[-1] == pytest.approx(joint.fnl_joint[0])
    assert found.sigma[-1] == pytest.approx(joint.sigma_joint[0])


def test_a_parameter_that_only_scales_is_not_fitted():
    with pytest.warns(bp.AccuracyWarning, match="Every value of height fits"):
        found = bp.scan(gentle, {"height": [0.1, 1, 1000], "mix": [0, 0.3]})
    assert list(found.scaling) == ["height"] and found.best["height"] == 1
    assert "height = 1 held" in str(found)


def test_intervals_and_what_they_exclude():
    c = bp.constrain("local")
    np.testing.assert_allclose(
        c.interval(0.95), [c.fnl - 1.96 * c.sigma, c.fnl + 1.96 * c.sigma], 1e-3
    )
    top = bp.constrain(gentle).interval()[1][0]
    with pytest.warns(bp.AccuracyWarning, match="only scale"):
        found = bp.scan(gentle, {"height": [0.99 * top, 1.01 * top]})
    assert found.excluded().tolist() == [False, True]
    with pytest.raises(bp.InputError, match="between 0 and 1"):
        c.interval(95)


def test_tables():
    c = bp.constrain([bp.Shape(gentle, "a_b&c"), "local"])
    assert c.to_pandas().loc["local", "fnl"] == c.fnl[1]
    assert r"a\_b\&c" in c.to_latex() and r"$\sigma$" in c.to_latex()
    found = bp.scan("collider", GRID)
    np.testing.assert_array_equal(found.to_pandas()[["mu", "sigma"]].T, [GRID["mu"], found.sigma])
    assert found.to_latex().count("\n$") == 8 and r"$\mu$ &" in found.to_latex()


def test_figures_on_the_callers_axes():
    found = bp.scan("collider", GRID)
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert found.plot("band", ax=left) is bp.constrain(["local", "dbi"]).plot(ax=right) is figure
    np.testing.assert_array_equal(left.lines[0].get_ydata(), found.fnl)
    assert left.get_xlabel() == r"$\mu$" and len(right.get_legend().texts) == 2
    assert not figure.texts and not found.plot(footer=False).texts and found.plot().texts


def test_the_checks_of_a_costly_function_are_few():
    calls = []

    def scalar(a, b, c, mix=0.0):
        calls.append(1)
        return float(gentle(float(a), b, c, mix=mix))

    bp.scan(scalar, {"mix": np.linspace(0, 1, 20)})
    assert len(calls) < 4 * 20 * len(bp.load_data().x)


def test_a_large_scan_keeps_its_errors(monkeypatch):
    grid = GRID | {"phase": np.linspace(0, 3, 30)}
    plain = bp.scan("collider", grid)
    monkeypatch.setattr(linear, "_HELD", 5000)
    compact = bp.scan("collider", grid)
    np.testing.assert_allclose(compact.sigma, plain.sigma, 1e-5)
    assert compact.p_value == pytest.approx(plain.p_value, abs=0.02)


def test_lensing_in_the_real_bins():
    path = real_file("planck_pr4/binned_shape_data_rounded.npz")
    c, less = (bp.constrain(["local", "dbi"], path, subtract_lensing=s) for s in (False, True))
    assert abs(c.lensing_bias - [5.93, 4.92]).max() < 0.3  # the forecast's, for Planck's T and E
    np.testing.assert_allclose(less.fnl, c.fnl - c.lensing_bias)
    assert "probably still in" in str(c) and not bp.constrain("local", path).subtract_lensing
