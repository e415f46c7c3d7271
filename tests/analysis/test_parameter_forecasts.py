import json
from pathlib import Path

import numpy as np
import pytest
from helpers import computed
from typer.testing import CliRunner

import bispec_plugins as bp
from bispec_plugins.analysis.forecasts.parameters import derivative
from bispec_plugins.cli import app
from bispec_plugins.primordial.triangles import sample_triangles

LOCAL, DBI = bp.shape("local"), bp.shape("dbi")


def mixture(k1, k2, k3, *, power, share=2.0, idle=1.0):
    return LOCAL(k1, k2, k3, power=power) + share**2 * DBI(k1, k2, k3, power=power)


def command(text):
    return CliRunner().invoke(app, text.split(), catch_exceptions=False).stdout


def test_a_parameter_that_mixes_two_shapes_has_the_errors_of_their_amplitudes():
    amplitudes = bp.forecast([computed("local"), computed(), "lensing"], 100).fisher
    jacobian = np.array([[1, 0, 0], [2**2, 500 * 2 * 2, 0], [0, 0, 1]])
    expected = np.linalg.inv(jacobian.T @ amplitudes @ jacobian)
    f = bp.forecast_parameters(mixture, 500, "share", 100, marginalise="lensing")
    assert (f.names, f.fiducial.tolist()) == (["fnl", "share", "lensing"], [500, 2, 1])
    np.testing.assert_allclose(f.sigma, np.sqrt(np.diag(expected)), rtol=0.01)
    assert f.covariance[0, 1] == pytest.approx(expected[0, 1], rel=0.02)


@pytest.mark.parametrize("omega", [0.0, 3.0, 2000.0])
@pytest.mark.parametrize("at_edge", [False, True])
def test_derivatives(omega, at_edge):
    def wave(k1, k2, k3, *, omega):
        return np.sin(omega * (k1 + k2 + k3) + 1)

    ranges = {"omega": (omega - 100, omega)} if at_edge else {}
    k = sample_triangles(20)
    slope = derivative(bp.Shape(wave, parameters={"omega": omega}, ranges=ranges), "omega")(*k)
    total = k.sum(axis=0)
    np.testing.assert_allclose(slope / total, np.cos(omega * total + 1), atol=1e-3)


@pytest.mark.parametrize(
    ("fnl", "names", "message"),
    [(0, "share", "other than 0"), (1, "shar", "share"), (1, "idle", "does not change")],
)
def test_bad_requests(fnl, names, message):
    with pytest.raises(bp.InputError, match=message):
        bp.forecast_parameters(mixture, fnl, names, 30)


def test_the_command_draws_ellipses_and_doubts_a_weak_signal():
    text = command("forecast feature --lmax 40 --fnl 1 --vary phase --plot e.png -o e.json")
    assert "sigma from zero" in text
    assert json.loads(Path("e.json").read_text())["names"] == ["fnl", "phase"]
    assert Path("e.png").stat().st_size > 5000


def test_the_command_combines_and_compares_experiments():
    computed().save("b.h5")
    expected = bp.forecast(computed(), 100, experiment=["litebird", "so-goal"]).sigma
    start = "forecast b.h5 --lmax 100 --json"
    both = json.loads(command(f"{start} --experiment litebird --experiment=so-goal"))
    each = json.loads(command(f"{start} --compare planck --compare litebird+so-goal --plot c.png"))
    assert both["sigma"] == pytest.approx(expected)
    assert each["forecasts"]["litebird+so-goal"]["sigma"] == pytest.approx(expected)
    assert each["forecasts"]["planck"]["sigma"] != pytest.approx(expected)
    assert Path("c.png").stat().st_size > 5000
    with pytest.raises(bp.InputError, match="--fsky could change any"):
        command(f"{start} --experiment planck+so-goal --fsky 0.5")
    assert "cmb-s4" in command("plugins")
