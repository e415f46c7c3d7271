import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
from helpers import MPIEXEC, ROOT, bispec, csv_values, needs_mpi, reference, run
from releases import write_release

import bispec_plugins as bp
from bispec_plugins import plots
from bispec_shapes import bispec_shapes, tensors

DOCS = ROOT / "docs"
EXAMPLES = ROOT / "examples"


@pytest.mark.slow
def test_own_shape():
    assert "correlation" in run(sys.executable, EXAMPLES / "own_shape.py").stdout
    assert bp.load("my_model.h5").lmax == 2000


def test_a_provider_of_ones_own():
    assert runpy.run_path(str(EXAMPLES / "damped_provider.py"))["b"](4, 4, 4) < 0


@pytest.mark.slow
def test_the_scan_finds_the_frequency():
    output = run(sys.executable, EXAMPLES / "frequency_scan.py").stdout
    hidden, found = map(float, re.findall(r"omega = (\S+)", output))
    assert abs(found - hidden) <= 50


@pytest.mark.slow
def test_a_running_model_reaches_a_table():
    run(sys.executable, EXAMPLES / "running_model.py", ROOT / "tests/data/cmb_best_made_up.hdf5")
    assert Path("running_model.tex").read_text().count("\n$") == 18


@pytest.mark.slow
def test_paper_figures():
    run(sys.executable, EXAMPLES / "paper_figures.py", "--quick")
    assert len(list(Path("figures").glob("*.png"))) == 4


@pytest.mark.slow
@needs_mpi
def test_mpi_slice():
    run(MPIEXEC, "-n", 2, sys.executable, EXAMPLES / "mpi_slice.py")
    assert set(csv_values(Path("slice.csv").read_text())[:, :3].sum(axis=1)) == {60}


def run_python_blocks(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)
    assert blocks
    Path("page.py").write_text("\n".join(blocks))
    runpy.run_path("page.py", run_name="page")


@pytest.fixture
def no_download(monkeypatch):
    monkeypatch.setenv("BISPEC_PLANCK_PR4", write_release())


@pytest.mark.slow
def test_the_readme(no_download):
    run_python_blocks(ROOT / "README.md")
    commands = re.findall(r"^bispec (.*?)(?: +#.*)?$", (ROOT / "README.md").read_text(), re.M)
    assert len(commands) >= 4
    for command in commands:
        bispec(*command.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "bispectra",
        "shapes",
        "cosmologies",
        "constraints",
        "forecasts",
        "legs",
        "maps",
        "map_plots",
    ],
)
def test_the_examples_of_the_manual(page, no_download):
    run_python_blocks(DOCS / f"{page}.md")


def test_every_public_name_is_on_the_api_page():
    page = (DOCS / "api.md").read_text()
    names = [*bp.__all__, *(f"plots.{name}" for name in plots.__all__ if name.islower())]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_every_shape_is_in_the_library_and_the_gallery():
    families = runpy.run_path(DOCS / "_site" / "draw_gallery.py")["FAMILIES"]
    page = (DOCS / "library.md").read_text()
    assert set(bispec_shapes()) <= set(" ".join(families.values()).split())
    assert [name for name in [*bispec_shapes(), *tensors.SHAPES] if f"`{name}`" not in page] == []


def test_the_links_of_the_readme():
    """Those of the manual are checked when its site is built."""
    links = re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text())
    assert links
    for file, anchor in links:
        assert (ROOT / file).exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", (ROOT / file).read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
def test_a_wheel_runs_the_main_job_outside_the_checkout():
    shutil.copytree(ROOT, "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "docs"))
    pip = [sys.executable, "-m", "pip"]
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--no-index", "./source")
    run(*pip, "install", "--no-deps", "--no-index", "--target", "site", *Path().glob("*.whl"))
    env = {"PYTHONPATH": str(Path("site").resolve())}
    code = "import bispec_plugins as a, bispec_shapes as b, bispec_backends as c; print(a, b, c)"
    assert run(sys.executable, "-c", code, env=env).stdout.count(env["PYTHONPATH"]) == 3
    run(
        sys.executable, "site/bin/bispec", "compute", "dbi", "--lmax", 2000, "-o", "dbi.h5", env=env
    )
    row = next(row for row in reference("dbi") if row.triple == (1000, 1000, 1000))
    assert bp.load("dbi.h5")(*row.triple) == pytest.approx(row.b, rel=0.01)
