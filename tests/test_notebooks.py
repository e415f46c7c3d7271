"""The package in a real Jupyter kernel."""

import re

import nbclient
import nbformat
import pytest
from helpers import ROOT, real_file
from releases import write_release

import bispec_plugins as bp

EXAMPLE = ROOT / "examples" / "new_model.ipynb"
SHOWN_ONCE = [
    "s.plot()",
    "figure = s.plot()",
    "s.plot();",
    "figure = s.plot()\nfigure",
    "display(s.plot())",
    "s.plot().show()",
    "bispec_plugins.plots.plot_shape(s)",
]
CELLS = {
    "start": "import bispec_plugins as bp, bispec_plugins.plots\ns = bp.shape('dbi')",
    **{f"before pyplot: {code}": code for code in SHOWN_ONCE},
    "pyplot": "%matplotlib inline\nimport matplotlib.pyplot as plt\nplt.plot([1, 2]);",
    **{f"after pyplot: {code}": code for code in SHOWN_ONCE},
    "loop": "for _ in range(2):\n    s.plot()",
    "mistake": "bp.compute('locall')",
    "own mistake": (
        "def inner(k):\n    return k * undefined\n\n"
        "def model(k1, k2, k3):\n    return inner(k1)\n\nbp.compute(model, 20)"
    ),
    "progress": (
        "import time\nfrom bispec_plugins.framework.runner import Alone, Runner\n"
        "Runner(Alone(), True).map('quick', time.sleep, [0] * 3)\n"
        "Runner(Alone(), True).map('<slow>', time.sleep, [1.05, 0.25, 0]);"
    ),
    "verbose": "%xmode Verbose\nbp.compute('locall')",
}


class Client(nbclient.NotebookClient):
    """It also keeps all that was ever displayed, which an update would overwrite."""

    def process_message(self, msg, cell, cell_index):
        if "display_data" in msg["msg_type"]:
            cell.metadata.setdefault("html", []).append(msg["content"]["data"].get("text/html"))
        return super().process_message(msg, cell, cell_index)


def execute(notebook, folder, **options):
    with pytest.MonkeyPatch.context() as patch:
        for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
            patch.setenv(name, str(folder))
        patch.delenv("MPLBACKEND", raising=False)
        Client(notebook, timeout=240, **options).execute(cwd=folder)
    return notebook.cells


def pictures(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS.values())))
    return dict(zip(CELLS, execute(notebook, tmp_path_factory.mktemp("kernel"), allow_errors=True)))


def test_the_kernel_shows_plots_once_and_progress_and_mistakes_briefly(cells):
    """One test, so that parallel workers do not each start a kernel."""
    for name, cell in cells.items():
        if "pyplot" in name:
            assert (pictures(cell), len(cell.outputs)) == (1, 1), name
    assert pictures(cells["loop"]) == 2

    place, message = cells["mistake"].outputs[0].traceback
    assert re.fullmatch(r"Cell In\[\d+\], line 1\n    bp.compute\('locall'\)", place)
    assert message.startswith("InputError") and "Did you mean 'local'" in message
    *places, message = cells["own mistake"].outputs[0].traceback
    assert [re.search(r"line (\d)", place)[1] for place in places] == ["7", "5", "2"]
    assert places[-1].endswith("in inner\n    return k * undefined")
    assert "NameError" in message
    assert "registry.py" in "".join(cells["verbose"].outputs[-1].traceback)

    first, second, last = cells["progress"].metadata["html"]
    assert "&lt;slow&gt;: 1/3" in first and "2/3" in second and last == ""
    assert len(cells["progress"].outputs) == 1


@pytest.mark.slow
def test_the_example_runs_offline(tmp_path, monkeypatch):
    try:
        data, is_real = real_file("planck_pr4/binned_shape_data_rounded.npz"), True
    except pytest.skip.Exception:
        data, is_real = write_release(tmp_path / "release.npz"), False
    monkeypatch.setenv("BISPEC_PLANCK_PR4", str(data))
    notebook = nbformat.read(EXAMPLE, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    code = [cell for cell in execute(notebook, tmp_path) if cell.cell_type == "code"]
    for cell in code:
        assert pictures(cell) == cell.source.count(".plot()")
        assert not [output for output in cell.outputs if output.get("name") == "stderr"]
    printed = "".join(output.text for output in code[-1].outputs)
    measured, planck, both = map(float, re.findall(r"sigma = (\S+)", printed))
    expected = bp.constrain(lambda a, b, c: (27 * a * b * c / (a + b + c) ** 3) ** 0.5, data)
    assert measured == pytest.approx(expected.sigma[0], abs=0.06)
    assert both < planck
    assert not is_real or planck == pytest.approx(measured, rel=0.15)
