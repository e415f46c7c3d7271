"""A doubt is voiced once, and reaches every result that is made from what it doubts."""

import csv
import dataclasses
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import BISPEC, EXACT, bispec, computed, run
from releases import write_release

import bispec_plugins as bp
from bispec_plugins import plots
from bispec_plugins.numerics.triples import spread_triples


def smooth(k1, k2, k3, g=1.0):
    return (27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3) ** g


ROUGH = bp.Shape(smooth, "rough", error=0.03)
DERIVED = {
    "forecast": lambda s: bp.forecast([s, "local"], 30),
    "comparison": lambda s: bp.compare_experiments(s, ["planck", "litebird"], 30),
    "parameters": lambda s: bp.forecast_parameters("feature", 1e6, "omega", 30, marginalise=s),
    "expansion": lambda s: bp.expand(s, 30),
    "estimate": lambda s: bp.measure(bp.simulate(lmax=30), 30).estimate(s),
    "by lmax": lambda s: bp.measure(bp.simulate(lmax=30), 30).estimate_by_lmax(s, [24]),
    "signal to noise": lambda s: bp.measure(bp.simulate(lmax=30), 30).signal_to_noise(s),
    "constraint": lambda s: bp.constrain(s, bp.measure(bp.simulate(lmax=30), 30)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", DERIVED)
def test_a_doubt_reaches_every_form_of_every_result(kind):
    with pytest.warns(bp.AccuracyWarning, match="has an estimated error") as given:
        result = DERIVED[kind](ROUGH)
        bp.compute(ROUGH, 30).save("b.h5")
    assert len(given) == 2
    from_file = DERIVED[kind]("b.h5")  # which warns no more
    for each in (result, from_file):
        each.save("r.json", overwrite=True)
        stored = json.loads(Path("r.json").read_text())
        for text in (str(each), each._repr_html_(), each.to_latex(), " ".join(stored["notes"])):
            assert text.count("has an estimated error") == 1
        assert stored["inputs"]["provider"]["name"] == "camb"
        assert stored["inputs"]["integrator"]["name"] == "separable"
        assert "numpy" in stored["versions"]
        assert "Fergusson" in str(each) and "CAMB" in " ".join(stored["citations"])


def test_a_sound_result_has_no_note_and_names_its_method():
    assert computed().notes == bp.forecast(computed(), 100).notes == ()
    assert computed().inputs["method"] == "tensor spline"
    assert computed("local").inputs["method"] == "exact terms"


@pytest.mark.slow
def test_a_doubt_about_the_basis_reaches_a_constraint():
    m = bp.measure(bp.simulate(lmax=150, seed=1), 150)
    with pytest.warns(bp.AccuracyWarning, match="The basis keeps only") as given:
        found = bp.constrain(bp.shape("equilateral-feature", omega=700), m)
    assert found.as_dict()["doubts"] == [str(warning.message) for warning in given]


def test_a_doubt_about_a_cosmology_travels_with_it():
    Path("c.ini").write_text("h = 0.68\nomega_b = 0.0224\nn_s =\n")
    with pytest.warns(bp.BispecWarning, match="has no value"):
        cosmology = bp.resolve_cosmology("c.ini")
    b = bp.compute("local", 10, provider="large-angle", cosmology=cosmology)
    assert "n_s has no value" in b.notes[0]
    assert "n_s has no value" in b.csv_text()


def test_the_command_gives_a_doubt_once():
    job = ["constrain", "running-local(n_ng=0.5)", "--data", write_release(), "-o", "c.json"]
    done = bispec(*job, "--plot", "c.png")
    assert (done.stdout + done.stderr).count("runs with scale") == 1
    assert "Mind the doubts" in done.stdout
    assert "runs with scale" in Path("c.json").read_text()


def test_only_the_release_is_cited_as_the_release():
    assert "Philcox" not in str(bp.constrain("local", write_release()))


def test_a_difference_says_how_poor_it_is():
    def model(*k):
        return smooth(*k) + 0.03 * smooth(*k) ** 2

    solver = bp.Shape(lambda *k: 1.004 * model(*k), "solver", error=0.004)
    with pytest.warns(bp.AccuracyWarning, match="the shape's own values"):
        b = bp.compute(solver - smooth, 40, **EXACT)
    true, ells = bp.compute(bp.Shape(model) - smooth, 40, **EXACT), spread_triples(40, 12).T
    miss = np.max(abs(b(*ells) - true(*ells)) / b.scale(*ells))
    assert 0.1 < miss < b.error < 3 * miss
    with pytest.warns(bp.AccuracyWarning, match="errors do not cancel"):
        bp.constrain(solver - smooth, write_release())


def test_errors_that_do_not_cancel_stay_as_they_were():
    assert (3 * ROUGH).error == (2 * ROUGH - ROUGH).error == ROUGH.error
    assert (ROUGH + smooth).error == pytest.approx(ROUGH.error / 2)


@pytest.mark.parametrize("name", ["a,=1+1,b", "=1+1", 'a;"@x', "a, -2+3"])
def test_no_name_puts_a_formula_into_a_csv(name):
    lines = bp.compute(bp.Shape(smooth, name), 10, **EXACT).csv_text().splitlines()
    inputs = next(line for line in lines if line.startswith("# inputs: "))
    assert json.loads(inputs.removeprefix("# inputs: "))["shape"]["name"] == name
    for separator in ",;":
        cells = next(csv.reader([inputs], delimiter=separator, skipinitialspace=True))
        assert not [cell for cell in cells if cell.startswith(("=", "+", "@", "-2+"))]


@pytest.mark.slow
@pytest.mark.parametrize("name", [r"$\textsc{dbi}$", "costs 5$", "_hidden"])
def test_any_name_can_be_drawn(name):
    shape, data = bp.Shape(smooth, name), write_release()
    with warnings.catch_warnings(action="ignore", category=bp.BispecWarning):
        figures = [
            bp.forecast([shape, "lensing"], 20).plot(),
            shape.plot(),
            bp.compute(shape, 20).plot("line"),
            bp.compare_experiments(shape, {name: "planck"}, 20).plot(),
            plots.plot_constraint(shape, data),
            plots.plot_orthogonal(shape, "local", data),
        ]
    for figure in figures:
        figure.draw_without_rendering()
    assert len(figures[0].axes[0].get_legend().texts) == 2


def test_latex_escapes_names():
    table = bp.constrain(bp.Shape(smooth, "a_b&c%"), write_release()).to_latex()
    assert r"a\_b\&c\%(g=1.0) & $" in table


@pytest.mark.slow
@pytest.mark.parametrize("output", ["-o x.h5", "-o x.csv", "--plot x.pdf", "> /dev/full"])
def test_a_full_disk_is_one_line_of_error_and_leaves_nothing(output):
    job = [*BISPEC, "compute", "dbi", "--lmax", "60", "--provider", "large-angle"]
    run(*job, *["--plot", "warm.png"] * ("plot" in output))  # so that every cache is filled
    done = run("bash", "-c", f'ulimit -f 8; exec "$@" {output}', "-", *job, status=2)
    assert done.stderr.startswith("Error: ") and done.stderr.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["warm.png"] * ("plot" in output)


def untilted_eft2(k1, k2, k3):
    return 27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3


def test_a_shape_keeps_its_error_when_wrapped_or_scaled():
    assert bp.Shape(bp.Shape(untilted_eft2, error=0.3, notes="a doubt")).notes == ("a doubt",)
    assert bp.Shape(bp.Shape(untilted_eft2, error=0.3)).error == 0.3
    assert (2 * dataclasses.replace(bp.shape("dbi") + untilted_eft2, error=0.3)).error == 0.3
    assert bp.Experiment(citations="My paper").citations == ("My paper",)
    for bad in (-0.1, float("nan"), "0.1"):
        with pytest.raises(bp.InputError, match="share of S"):
            bp.Shape(untilted_eft2, error=bad)


def test_how_far_parts_cancel_depends_on_the_tilt():
    difference = bp.Shape(untilted_eft2, error=0.005) - bp.shape("eft2")
    with pytest.warns(bp.AccuracyWarning):
        errors = [bp.compute(difference, 12, cosmology={"ns": ns}).error for ns in (0.965, 0.7)]
    assert 0.02 < errors[0] < 0.2
    assert errors[1] < errors[0] / 3
