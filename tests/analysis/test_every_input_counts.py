"""Each setting of an experiment takes effect, draws a warning, or is refused."""

import dataclasses
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import computed
from typer.testing import CliRunner

import bispec_plugins as bp
from bispec_plugins import plots
from bispec_plugins.analysis.experiments.sources import changed, resolve_experiment
from bispec_plugins.cli import app
from bispec_plugins.maps.sphere import harmonics

pytestmark = pytest.mark.filterwarnings("error::bispec_plugins.errors.BispecWarning")


def forecast(experiment, fields="TE", lmax=60):
    return bp.forecast(computed("local", fields="TE"), lmax, fields, experiment)


def command(words):
    computed("local", fields="TE").save("b.h5", overwrite=True)
    arguments = ["forecast", "b.h5", "--lmax", "60", "--json", *words.split()]
    return json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)


def test_noise_that_is_left_out_draws_a_warning_at_the_users_line():
    only_t = dataclasses.replace(bp.Experiment(noise_t=30), fsky=1)
    sky = bp.simulate(lmax=30, fields="TE")
    for analysis in (
        lambda: forecast(only_t),
        lambda: bp.simulate(lmax=30, fields="E", experiment=only_t),
        lambda: bp.measure(sky, 30, "TE", only_t),
        lambda: bp.expand(computed("local", fields="TE"), 30, experiment=only_t),
        lambda: command("--noise-t 30 --fields TE"),
    ):
        with pytest.warns(bp.BispecWarning, match="E has no noise") as caught:
            analysis()
        assert len(caught) == 1
        assert caught[0].filename == __file__ or "typer" in caught[0].filename
    with pytest.warns(bp.BispecWarning, match="T has no noise"):
        forecast(bp.Experiment(noise_e=30))
    forecast(only_t, "T")
    forecast(bp.Experiment(noise_t=30, noise_e=0))
    command("--noise-t 30 --noise-e 0 --fields TE")


@pytest.mark.parametrize(
    ("preset", "changes", "t", "e"),
    [
        ("so-baseline", {"lmin_e": 4}, (40, 5000), (4, 5000)),
        ("planck", {"lmin": 4}, (4, 2500), (4, 2000)),
        ("planck", {"lmin": 50}, (50, 2500), (50, 2000)),
        ("planck", {"lmax": 3000, "lmax_e": 1500}, (2, 3000), (40, 1500)),
        ("litebird", {"lmax_t": 2000}, (2, 2000), (2, 1350)),
    ],
)
def test_a_new_limit_replaces_that_of_the_preset(preset, changes, t, e):
    used = changed(resolve_experiment(preset), **changes).used(6000, "TE")
    assert [tuple(np.flatnonzero(field)[[0, -1]]) for field in used.T] == [t, e]


@pytest.mark.parametrize(
    "limits",
    [
        {"lmin": 40, "lmin_e": 4},
        {"lmax": 100, "lmax_t": 200},
        {"lmax": 100, "lmin_e": 200},
        {"lmin": 100, "lmax_e": 50},
    ],
)
def test_limits_that_contradict_each_other_are_refused(limits):
    with pytest.raises(bp.InputError, match="is above"):
        bp.Experiment(**limits)


def test_one_experiment_is_not_counted_twice():
    Path("same.yaml").write_text("preset: planck\nfsky: 0.5")
    for twice in ("planck+Planck", ["planck", "litebird", "same.yaml"]):
        with pytest.raises(bp.InputError, match="counted twice"):
            forecast(twice)


@pytest.mark.parametrize(
    ("experiment", "lmax", "message", "same_as"),
    [
        ("planck", 30, "E contributes nothing: E runs from lmin = 40", ("planck", "T")),
        ("litebird+so-goal", 30, "Experiment 2 contributes nothing", ("litebird", "TE")),
        ("planck+cosmic-variance", 60, "Experiment 1 contributes nothing", (None, "TE")),
        (bp.Experiment(channels=[{"noise_t": 0}]), 30, "no channel has noise_e", (None, "T")),
    ],
)
def test_what_contributes_nothing_is_named(experiment, lmax, message, same_as):
    with pytest.warns(bp.BispecWarning, match=message):
        f = forecast(experiment, lmax=lmax)
    assert f.sigma == pytest.approx(forecast(*same_as, lmax).sigma, rel=1e-3)


def test_options_that_would_have_no_effect():
    with pytest.raises(bp.InputError, match="--compare names every"):
        command("--compare planck --experiment cosmic-variance")
    with pytest.raises(bp.InputError, match="--lmax-t 80 is above --lmax 60"):
        command("--lmax-t 80")
    for words in ("--noise-t 30 --noise-e 3", "--lmin-e 5", "--fields E --lmax-t 50"):
        with pytest.warns(bp.BispecWarning, match=f"no use for {words.split()[-2]}"):
            command(words)


@pytest.mark.parametrize(
    ("text", "message"), [("lmax: 0", "lmax must be"), ("preset: so-goal\nchannels: []", "empty")]
)
def test_yaml_that_would_remove_a_limit_or_the_noise(text, message):
    Path("bad.yaml").write_text(text)
    with pytest.raises(bp.InputError, match=message):
        resolve_experiment("bad.yaml")


@pytest.mark.parametrize(
    "noise", [{"channels": [{"noise_t": 600}]}, {"noise": {"TT": np.full(61, (np.pi / 18) ** 2)}}]
)
def test_a_simulated_sky_has_noise_below_lmin(noise):
    white, other = (
        bp.simulate(lmax=60, experiment=e)
        for e in (bp.Experiment(noise_t=600), bp.Experiment(lmin=40, **noise))
    )
    from_two = harmonics.degrees(60) >= 2
    np.testing.assert_allclose(other[from_two], white[from_two])


def test_a_simulated_sky_is_whole_or_refused():
    narrow = bp.Experiment(5, 33, 70, lmax_t=20, lmin_e=40)
    whole = bp.simulate(lmax=30, fields="TE", experiment=bp.Experiment(5, 33, 70))
    np.testing.assert_array_equal(bp.simulate(lmax=30, fields="TE", experiment=narrow), whole)
    with pytest.raises(bp.InputError, match="no channel has noise_e"):
        bp.simulate(fields="TE", experiment=bp.Experiment(channels=[{"noise_t": 5}]))


def test_a_result_of_e_alone_is_verified_and_used_as_such():
    b = bp.compute("local", 20, fields="E")
    check = bp.verify(b, count=1)
    assert check.ok and {row.fields for row in check.rows} == {"EEE"}
    assert bp.forecast(b, 20, "E").sigma == pytest.approx(forecast(None, "E", 20).sigma, rel=0.02)
    for fields in ("T", "TE"):
        with pytest.raises(bp.InputError, match="holds E only"):
            bp.forecast(b, 20, fields)


@pytest.mark.parametrize("first", [20, 80])
def test_plots_of_sigma_give_units_and_do_not_overprint(first):
    shapes = [computed(), "point-sources", "lensing"]
    comparison = bp.compare_experiments(shapes, [bp.Experiment(lmin=first // 2)], 100)
    assert "point-sources is b in muK^3" in str(comparison)
    figure = plots.plot_comparison(comparison)
    figure.draw_without_rendering()
    assert ["NL" in axes.get_ylabel() for axes in figure.axes] == [True, False, False]
    assert "K}^3" in figure.axes[1].get_ylabel()
    labels = figure.axes[0].get_xticklabels(which="both")
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert len(boxes) > 1
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_channel_without_noise_beside_others_measures_nothing():
    with pytest.warns(bp.BispecWarning, match="Channel 1 has noise_e = 0"):
        both = bp.Experiment(channels=[bp.Channel(5, 30, 0), bp.Channel(5, 30, 50)])
    alone = bp.Experiment(5, noise_e=50, noise_t=1)
    np.testing.assert_allclose(both.sky_noise(50, "E"), alone.sky_noise(50, "E"))


def test_sparse_noise_is_not_drawn_down_to_its_padding():
    rows = "".join(f"{ell} {1e-3 * (20 < ell < 80)}\n" for ell in range(0, 101, 10))
    Path("noise.txt").write_text("# l N_l_TT[uK^2]\n" + rows)
    with pytest.warns(bp.BispecWarning, match="only l = 30 to 70"):
        assert bp.forecast("point-sources", 100, experiment=bp.Experiment(noise="noise.txt"))
