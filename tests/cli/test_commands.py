import json
from pathlib import Path

import numpy as np
import pytest
from helpers import bispec, computed, csv_values, saved_forms

import bispec_plugins as bp
from bispec_plugins.bispectrum.triples_files import read_triples

TRIPLES = "l1,l2,l3\n20,10,14\n2,2,2\n3,3,3\n"


@pytest.mark.slow
def test_compute_and_plot():
    done = bispec("compute", "dbi", "--lmax", 100, "-o", "b.h5", "--plot", "overview.png")
    assert not done.stdout
    assert bp.load("b.h5")(10, 20, 20) == pytest.approx(computed()(10, 20, 20), rel=1e-6)
    bispec("plot", "b.h5", "--kind", "slice", "--slice", 120)
    bispec("plot", "collider", "--kind", "shape", "--param", "mu=5")
    assert {path.name for path in Path().iterdir()} == {
        "b.h5",
        "overview.png",
        "b.png",
        "collider.png",
    }


@pytest.mark.slow
def test_triples_keep_their_order_and_options_arrive():
    Path("t.csv").write_text(TRIPLES)
    done = bispec(
        "compute",
        "feature",
        "--param",
        "omega=300",
        "--set",
        "H0=70",
        "--triples",
        "t.csv",
        "-o",
        "b.csv",
    )
    assert "their b is 0" in done.stderr
    text = Path("b.csv").read_text()
    assert next(line for line in text.splitlines() if line[0] != "#") == "l1,l2,l3,b"
    expected = bp.compute(bp.shape("feature", omega=300), lmax=20, cosmology={"H0": 70})
    np.testing.assert_allclose(
        csv_values(text)[:, 3], expected([20, 2, 3], [10, 2, 3], [14, 2, 3]), rtol=1e-6
    )
    assert read_triples("b.csv").tolist() == read_triples("t.csv").tolist()


@pytest.mark.slow
def test_forecast():
    done = bispec(
        "forecast",
        "local",
        "feature",
        "lensing",
        "--param",
        "omega=50",
        "--lmax",
        100,
        "--experiment",
        "planck",
        "--fsky",
        0.5,
        "-o",
        "f.json",
        "--plot",
        "f.png",
    )
    expected = bp.forecast(
        ["local", "feature(omega=50)", "lensing"], 100, experiment=bp.Experiment(5, 33, 70, 0.5)
    )
    np.testing.assert_allclose(
        json.loads(Path("f.json").read_text())["sigma"], expected.sigma, rtol=1e-5
    )
    assert f"{expected.sigma_marginalised[0]:.4g}" in done.stdout
    assert Path("f.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compute dbo", "Did you mean 'dbi'"),
        ("compute dbi --lmax 1", "from 2 to 6000"),
        ("compute dbi --lmax 100000", "from 2 to 6000"),
        ("compute dbi --rtol 0", "rtol"),
        ("compute dbi --fields Q", "fields"),
        ("compute dbi --provider cmab", "Did you mean 'camb'"),
        ("compute dbi --integrator adaptive --integrator-option dept=3", "Did you mean 'depth'"),
        ("compute dbi --integrator adaptive --integrator-option depth=x", "an integer"),
        ("compute dbi --param omega", "NAME=VALUE"),
        ("compute dbi --set omk=0.1", "curved"),
        ("compute dbi --cosmology none.ini", "no file"),
        ("compute dbi --slice 851", "even"),
        ("compute dbi -o taken.h5", "--overwrite"),
        ("compute dbi -o nowhere/b.h5", "folder does not exist"),
        ("compute dbi --plot b.docx", "picture format"),
        ("compute dbi -o b.png", "use --plot"),
        ("compute dbi --resume", "-o"),
        ("plot taken.h5", "not an HDF5"),
        ("estimate sky.fits local", "bispec measure"),
    ],
)
def test_bad_input_gets_a_message_before_any_long_work(arguments, message):
    Path("taken.h5").write_text("precious")
    assert message in bispec(*arguments.split(), status=2, env={"BISPEC_CACHE": "cache"}).stderr
    assert [path.read_text() for path in Path().iterdir()] == ["precious"]


def test_triples_files_as_people_save_them():
    forms = saved_forms(TRIPLES) | {
        "other columns": b"name,l3,l2,l1\na,14,10,20\nb,2,2,2\nc,3.0,3.0,3.0\n"
    }
    for name, content in forms.items():
        Path("t.csv").write_bytes(content)
        assert read_triples("t.csv").tolist() == [[20, 10, 14], [2, 2, 2], [3, 3, 3]], name


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"10,2O,30\n2,2,2\n", "line 1: '2O' is not a number"),
        (b"2;2.000;2.000\n", "thousands separator"),
        (b"2,2,2\n2.5,3,3\n", "line 2: '2.5' is not an integer"),
        (b"2,2,2\n2,2\n", "line 2: 2 columns"),
        (b"2,2,2\n1,2,3\n", "line 2: multipoles must be"),
        (b"2,2,2\n#N/A,4,4\n", "line 2: 'N/A' is not a number"),
        (b"2,2,2\n4,4,#DIV/0!\n", "line 2: 'DIV/0!' is not a number"),
        (b"2,2,2,2\n", "4 columns"),
        (b"l1,l2,l3\n", "no rows"),
        (b"PK\x03\x04\x00\x00binary data", "not a text file"),
    ],
)
def test_bad_triples_files(content, message):
    Path("t.csv").write_bytes(content)
    with pytest.raises(bp.InputError, match=message):
        read_triples("t.csv")
