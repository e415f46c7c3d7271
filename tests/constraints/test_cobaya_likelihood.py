import sys
from pathlib import Path

import numpy as np
import pytest
import scipy
from helpers import ROOT, run

import bispec_plugins as bp

cobaya = pytest.importorskip("cobaya")
NAME = "bispec_plugins.cobaya.BispectrumLikelihood"


def model(parameters, **options):
    priors = {name: {"prior": [-1e6, 1e6]} for name in parameters}
    built = cobaya.get_model({"likelihood": {NAME: options}, "params": priors, "debug": 40})
    return lambda *values: built.loglike(dict(zip(parameters, values)), return_derived=False)


def test_a_python_file_with_its_keywords():
    Path("my_model.py").write_text(
        "def shape(a, b, c, *, slope=1.0, height=2.0):\n"
        "    return height * (27 * a * b * c / (a + b + c) ** 3) ** slope\n"
    )
    ln_l = model(["fnl", "slope"], shape="my_model.py:shape", data="planck-pr4")
    for fnl, slope in [(30, 0.5), (-10, 0.5), (30, 2.0)]:
        expected = bp.constrain(bp.shape("my_model.py", slope=slope)).log_likelihood(fnl)
        assert ln_l(fnl, slope) == pytest.approx(expected[0])


def test_a_predicted_amplitude_needs_no_fnl():
    ln_l = model(["c_s"], shape="dbi-inflation")
    assert ln_l(0.1) == pytest.approx(bp.constrain("dbi").log_likelihood(-35 / 108 * 99)[0])
    assert ln_l(1.0) == 0


def test_failures_stop_the_run_and_doubts_warn_once():
    ln_l = model(["fnl", "mu"], shape="collider")
    with pytest.warns(bp.AccuracyWarning, match="between the bins"):
        ln_l(1, 20)
    ln_l(1, 19)
    for mu, message in [(70, "narrow the priors"), (-1, "valid range")]:
        with pytest.raises(cobaya.LoggedError, match=message):
            ln_l(1, mu)
    with pytest.raises(cobaya.LoggedError, match="f_nl"):
        model(["f_nl"], shape="local")
    with pytest.raises(cobaya.LoggedError, match="Give the likelihood a shape"):
        model(["fnl"])


def test_a_measurement(measurement):
    measurement.save("sky.h5")
    ln_l = model(["fnl", "n_ng"], shape="running-local", data="sky.h5")
    indices = [0.0, 0.01, 0.2, 0.1]
    direct = measurement.estimate([bp.shape("running-local", n_ng=n) for n in indices])
    found = [ln_l(fnl, n) for fnl, n in zip(direct.sigma, indices)]
    np.testing.assert_allclose(found, direct.log_likelihood(direct.sigma), atol=0.02)


@pytest.mark.slow
def test_the_example_bounds_the_speed_of_sound():
    pytest.importorskip("getdist")
    env = {"NUMBA_DISABLE_JIT": "1"}  # or Cobaya's sampler spends most of the run compiling
    output = run(sys.executable, ROOT / "examples" / "sound_speed.py", "--quick", env=env).stdout
    fit = bp.constrain("dbi")
    mean, sigma = fit.fnl[0], fit.sigma[0]
    lowest = scipy.stats.truncnorm(-np.inf, -mean / sigma, mean, sigma).ppf(0.05)
    found = float(output.partition("DBI: c_s >= ")[2].split()[0])
    assert found == pytest.approx((1 - 108 / 35 * lowest) ** -0.5, rel=0.15)
    assert Path("sound_speed.png").exists()
