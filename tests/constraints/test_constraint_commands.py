import json
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import bispec, run
from releases import local, write_release
from typer.testing import CliRunner

import bispec_plugins as bp
from bispec_plugins import plots
from bispec_plugins.cli import app


def command(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout


def test_constrain_starts_without_the_heavy_packages():
    Path("my_model.py").write_text("def shape(a, b, c, *, height=1.0):\n    return height\n")
    arguments = ["constrain", "my_model.py:shape", "dbi", "--param", "height=2", "--json"]
    done = run(sys.executable, "-X", "importtime", "-m", "bispec_plugins", *arguments)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"camb", "numba", "matplotlib", "h5py", "requests", "cobaya"}
    expected = bp.constrain([lambda a, b, c: 2.0, "dbi"]).fnl_joint
    np.testing.assert_allclose(json.loads(done.stdout)["fnl_joint"], expected)


def test_a_refusal_has_no_traceback():
    assert "bispec measure" in bispec("constrain", "feature", status=2).stderr


def test_the_orthogonal_part_with_its_plot():
    output = command("constrain collider --orthogonal-to equilateral --plot part.png --json")
    expected = bp.constrain(["collider", "equilateral"]).fnl_joint[0]
    assert json.loads(output)["fnl"] == pytest.approx([expected])
    assert Path("part.png").exists()


def test_scan_with_its_plot():
    output = command("scan collider --grid mu=1:4:3:log --grid phase=0,1 --plot s.png -o s.json")
    assert "the makers of this file" in output
    expected = bp.scan("collider", {"mu": [1, 2, 4], "phase": [0, 1]})
    np.testing.assert_allclose(json.loads(Path("s.json").read_text())["fnl"], expected.fnl)
    assert Path("s.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scan collider --grid mu=1:4", "START:STOP:COUNT"),
        ("scan collider --grid mu=1:4:0.5", "START:STOP:COUNT"),
        ("scan collider --grid mu=0:4:5:log", "zero"),
        ("scan collider --grid mu=1,2 --param mu=3", "both"),
        ("constrain local --rtol 0.001", "for a measurement"),
        ("constrain local dbi --orthogonal-to eft2", "one shape"),
    ],
)
def test_bad_options(line, message):
    with pytest.raises(bp.InputError, match=message):
        command(line)


def test_a_model_passes_through_the_data_that_it_made():
    figure = plots.plot_constraint("local", write_release("signal.npz", data=30 * local()))
    lines = figure.axes[1].lines
    model = next(line for line in lines if line.get_label().startswith("local"))
    np.testing.assert_allclose(model.get_ydata(), lines[0].get_ydata(), rtol=1e-6)


def test_a_scan_is_drawn_in_the_order_of_its_values():
    found = bp.scan("collider", {"phase": [1.0], "mu": [3, 1, 2]})
    curve = plots.plot_scan(found).axes[0].lines[0]
    np.testing.assert_array_equal(curve.get_ydata(), found.significance[0, [1, 2, 0]])
