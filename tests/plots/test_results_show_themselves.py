import dataclasses
import functools
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import computed, run
from matplotlib.figure import Figure
from releases import write_release

import bispec_plugins as bp
from bispec_plugins.engine.verification import CheckedTriple
from bispec_plugins.framework import progress

NAME = "a<b>&c"


def model(k1, k2, k3, alpha=1.0):
    return (27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3) ** alpha


SHAPE = bp.shape(model).renamed(NAME)


@functools.cache
def b():
    return bp.compute(SHAPE, 30)


def estimate():
    return bp.measure(bp.simulate(lmax=30), 30).estimate([b(), "point-sources"])


def verification():
    return bp.Verification((NAME, "other"), [CheckedTriple((2, 2, 2), "TTT", 1.0, 0.1, 1.5, 0.15)])


RESULTS = {
    "shape": (lambda: SHAPE, lambda r: "alpha"),
    "bispectrum": (b, lambda r: f"{r(30, 30, 30):.4g}"),
    "forecast": (lambda: bp.forecast([b(), "lensing"], 30), lambda r: f"{r.sigma[0]:.4g}"),
    "parameters": (
        lambda: bp.forecast_parameters(SHAPE, 1e4, "alpha", 30),
        lambda r: f"{r.sigma[1]:.4g}",
    ),
    "comparison": (
        lambda: bp.compare_experiments(b(), ["planck", "litebird"], 30),
        lambda r: f"{r['litebird'].sigma[0]:.4g}",
    ),
    "constraint": (
        lambda: bp.constrain([SHAPE, "local"], write_release()),
        lambda r: f"{r.fnl_joint[1]:.4g}",
    ),
    "scan": (
        lambda: bp.scan(SHAPE, {"alpha": [0.5, 1]}, write_release()),
        lambda r: f"{r.fnl[r.best_index]:.4g}",
    ),
    "verification": (verification, lambda r: "DISAGREE"),
    "expansion": (lambda: bp.expand(b()), lambda r: f"{r.fisher_share:.2%}"),
    "estimate": (estimate, lambda r: f"{r.fnl[0]:.4g}"),
}


def html_text(result):
    """Parsing fails if a name was not escaped."""
    return " ".join(ElementTree.fromstring(result._repr_html_()).itertext())


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_has_a_table_and_a_figure(kind):
    make, expected = RESULTS[kind]
    result = make()
    assert "<table>" in result._repr_html_()
    assert expected(result) in html_text(result)
    assert NAME in html_text(result) or kind in ("expansion", "parameters")
    assert expected(result) in repr(result) or kind == "bispectrum"  # which has one line
    assert "array(" not in repr(result)
    figure = result.plot()
    assert isinstance(figure, Figure)
    figure.draw_without_rendering()


def test_the_figures_hold_the_results_numbers():
    r = estimate()
    for axes, alone, joint in zip(r.plot().axes, r.fnl, r.fnl_joint, strict=True):
        peaks = [line.get_xdata()[np.argmax(line.get_ydata())] for line in axes.lines[:2]]
        assert peaks == pytest.approx([alone, joint])
    assert verification().plot().axes[0].lines[-1].get_xdata() == pytest.approx([-2])
    ell, values = bp.expand(b()).plot().axes[0].lines[0].get_data()
    np.testing.assert_allclose(values / (ell * (ell + 1)) ** 2, b()(ell, ell, ell), rtol=0.02)


def test_unusual_results_show_themselves():
    whole = computed("local", fields="TE")
    only_e = dataclasses.replace(whole, inputs={**whole.inputs, "only": "E"})
    assert "EEE" in html_text(only_e) and "TTT" not in html_text(only_e)
    assert "2, 2, 3" in html_text(bp.compute("local", triples=[(2, 2, 2), (2, 2, 3)]))
    assert "not set" in html_text(bp.Shape(lambda k1, k2, k3, mu: mu))
    degenerate = bp.constrain(["local", 2 * bp.shape("local")], write_release())
    assert [len(axes.get_legend().texts) for axes in degenerate.plot().axes] == [1, 1]


def test_a_table_loads_neither_matplotlib_nor_ipython():
    code = "import sys, bispec_plugins as bp; bp.shape('dbi')._repr_html_(); print(*sys.modules)"
    assert not {"matplotlib", "IPython"} & set(run(sys.executable, "-c", code).stdout.split())


def test_a_log_hears_only_of_a_long_stage(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    bar = progress.ProgressBar("stage", 5, 0)
    for seconds in (5, 25, 35, 40, 100):
        clock[0] = seconds
        bar.advance()
    bar.close()
    assert capsys.readouterr() == ("", "stage: 3/5, about 0:00:24 left\n")
