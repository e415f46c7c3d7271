"""Figures of forecasts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from bispec_plugins.analysis.forecasts.amplitudes import Forecast
from bispec_plugins.analysis.forecasts.comparisons import Comparison
from bispec_plugins.analysis.forecasts.parameters import ParameterForecast
from bispec_plugins.analysis.theory import LENSING, POINT_SOURCES
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.plots import panels
from bispec_plugins.plots.display import ResultFigure

_LEVELS = {0.954: 0.25, 0.683: 0.6}
"""The probability inside each ellipse, and its opacity."""
_REACH = 3.5
"""Half the width of a panel, in sigma."""
_NOTHING_SEEN = 1e100
"""A forecast's sigma is above this at an lmax that leaves no triple."""


def plot_forecast(forecast: Forecast) -> Figure:
    """Return a figure of sigma(f_NL) against lmax, beside the correlations between the shapes."""
    figure = ResultFigure(figsize=(11, 4.4), layout="constrained")
    curves, matrix = figure.subplots(1, 2, width_ratios=(1.3, 1))
    errors = [panels.amplitude_label(name, error=True) for name in forecast.shapes]
    is_mixed = len(set(errors)) > 1
    for name, error, sigma in zip(forecast.shapes, errors, forecast.sigma_by_lmax.T):
        _draw_sigma(curves, forecast.lmax_values, sigma, f"{name}: {error}" if is_mixed else name)
    curves.set_ylabel("the error, as the legend says" if is_mixed else errors[0])
    curves.set_title(forecast.inputs["fields"])
    curves.legend()
    matrix.imshow(forecast.correlation, cmap=panels.COLOURS, vmin=-1, vmax=1)
    for (i, j), value in np.ndenumerate(forecast.correlation):
        matrix.text(
            j,
            i,
            f"{value:.2f}",
            ha="center",
            va="center",
            color="white" if abs(value) > 0.6 else "black",
        )
    places = range(len(forecast.shapes))
    matrix.set_xticks(places, forecast.shapes, rotation=30, ha="right")
    matrix.set_yticks(places, forecast.shapes)
    matrix.set_title("correlation")
    return figure


def plot_comparison(comparison: Comparison) -> Figure:
    """Return sigma against lmax, with a panel for each shape and a curve for each experiment."""
    first = next(iter(comparison.values()))
    columns = min(len(first.shapes), 3)
    rows = -(-len(first.shapes) // columns)
    figure = ResultFigure(figsize=(3.6 * columns + 2.5, 3.8 * rows), layout="constrained")
    for place, shape in enumerate(first.shapes):
        axes = figure.add_subplot(rows, columns, place + 1)
        for name, forecast in comparison.items():
            _draw_sigma(axes, forecast.lmax_values, forecast.sigma_by_lmax[:, place], name)
        axes.set_ylabel(panels.amplitude_label(shape, error=True))
        axes.set_title(f"{shape}, {first.inputs['fields']}", parse_math=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def plot_ellipses(forecast: ParameterForecast) -> Figure:
    """Return the 68% and 95% ellipses of each pair of parameters, marginalised over the others."""
    count = len(forecast.names) - 1
    figure = ResultFigure(figsize=(2.6 * count + 2, 2.4 * count + 1.6), layout="constrained")
    for row in range(1, count + 1):
        for column in range(row):
            axes = figure.add_subplot(count, count, (row - 1) * count + column + 1)
            pair = [column, row]
            _draw_ellipses(axes, forecast.fiducial[pair], forecast.covariance[np.ix_(pair, pair)])
            axes.set(
                xlabel=_parameter(forecast.names[column]), ylabel=_parameter(forecast.names[row])
            )
            axes.label_outer()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(forecast.shape, parse_math=False)
    return figure


def _draw_sigma(axes: Axes, lmax: IntArray, sigma: Array, label: str) -> None:
    """Add a curve, on logarithmic axes with few enough numbers that none overprint."""
    seen = sigma < _NOTHING_SEEN
    axes.loglog(lmax[seen], sigma[seen], label=label, marker="." if seen.sum() < 3 else None)
    axes.set_xlabel(r"$\ell_\mathrm{max}$")
    low, high = axes.get_xlim()
    steps = (1,) if high > 300 * low else (1, 3) if high > 30 * low else (1, 2, 5)
    axes.xaxis.set_major_locator(LogLocator(subs=steps) if high > 5 * low else MaxNLocator(4))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _parameter(name: str) -> str:
    is_amplitude = name in ("fnl", LENSING, POINT_SOURCES)
    return panels.amplitude_label(name) if is_amplitude else name


def _draw_ellipses(axes: Axes, centre: Array, covariance: Array) -> None:
    angle = np.linspace(0, 2 * np.pi, 200)
    outline = np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)]
    for probability, opacity in _LEVELS.items():
        x, y = centre[:, None] + np.sqrt(-2 * np.log(1 - probability)) * outline
        axes.fill(x, y, color="C0", alpha=opacity, label=f"{probability:.0%}")
    axes.plot(*centre, "k+")
    low, high = centre + _REACH * np.outer([-1, 1], np.sqrt(np.diag(covariance)))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.locator_params(nbins=4)
