"""Figures of a measured sky."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bispec_plugins.arrays import Array
from bispec_plugins.maps.views.by_lmax import EstimateByLmax
from bispec_plugins.maps.views.signal_to_noise import SignalToNoise
from bispec_plugins.plots import panels
from bispec_plugins.plots.display import ResultFigure

_SLICES = (0.05, 0.35, 0.7)
"""How far along the windows each slice's l1 lies."""
_NOISE_REACH = 4.0
"""The measurement's colours span at least this many sigma, so that noise looks pale."""


def plot_signal_to_noise(result: SignalToNoise) -> Figure:
    """Return slices at three l1, above the model's, and beside them two lines through both."""
    title = f"{result.fields}, smoothed signal to noise"
    reach = max(_NOISE_REACH, _largest(result.measured))
    cubes = [("measured", result.measured, reach)]
    if result.model is not None:
        title += f". Model: {result.model_name}, f_NL = {result.fnl:.3g}"
        own = _largest(result.model)  # a model far from the data's size needs its own colours
        cubes.append(("model", result.model, reach if 0.5 < own / reach < 1.2 else own or reach))
    present = np.flatnonzero(np.isfinite(result.measured).any(axis=(1, 2)))
    places = [present[round(part * (len(present) - 1))] for part in _SLICES]
    figure = ResultFigure(figsize=(14, 1.0 + 2.9 * len(cubes)), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2.5, 1))[0]
    for row, (name, cube, reach) in zip(left.subplots(len(cubes), 3, squeeze=False), cubes):
        for axes, place in zip(row, places):
            image = _draw_slice(axes, result.ells, cube[place], reach)
            axes.set_title(rf"{name}, $\ell_1\approx{result.ells[place]:.0f}$")
            axes.label_outer()
        ticks = np.array(MaxNLocator(8).tick_values(-reach, reach))
        ticks = ticks[np.abs(ticks) <= reach]  # one beyond the end would be printed on the last
        left.colorbar(image, ax=row, label="signal / noise", shrink=0.85, ticks=ticks)
    squeezed, equal = right.subplots(2, sharex=True)
    each, low = np.arange(len(result.ells)), result.ells[places[0]]
    _draw_line(squeezed, result, (places[0], each, each))
    _draw_line(equal, result, (each, each, each))
    squeezed.set_title(rf"squeezed: $\ell_1\approx{low:.0f}$, $\ell_2=\ell_3=\ell$")
    equal.set(title=r"equilateral: $\ell_1=\ell_2=\ell_3=\ell$", xlabel=r"$\ell$")
    right.legend(*equal.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(title, parse_math=False)
    return figure


def plot_by_lmax(result: EstimateByLmax) -> Figure:
    """Return f_NL against lmax for each shape, above its drift from the last value."""
    count, x = len(result.shapes), result.lmax_values
    figure = ResultFigure(figsize=(4.2 * count + 2.4, 5.6), layout="constrained")
    grid = figure.subplots(2, count, sharex=True, squeeze=False, height_ratios=(2.6, 1))
    for i, (upper, lower) in enumerate(grid.T):
        fnl, sigma, apart = result.fnl[:, i], result.sigma[:, i], result.sigma_difference[:, i]
        upper.plot(x, fnl, "o-", color="C0", markersize=4, label=r"$f_\mathrm{NL}$")
        upper.fill_between(x, fnl - sigma, fnl + sigma, color="C0", alpha=0.2, label="its error")
        upper.plot(x, fnl[-1] + apart, "k--", linewidth=1, label="expected about the last value")
        upper.plot(x, fnl[-1] - apart, "k--", linewidth=1)
        upper.axhline(0, color="0.6", linewidth=0.6, zorder=0)
        # The first errors are often ten times the last, and would flatten the rest.
        later = slice(len(x) // 4, None)
        edges = np.array([fnl, np.full_like(fnl, fnl[-1])])[:, later]
        upper.set_ylim((edges - 1.5 * sigma[later]).min(), (edges + 1.5 * sigma[later]).max())
        upper.set_title(result.shapes[i], parse_math=False)
        _draw_noise_band(lower)
        lower.plot(x[:-1], result.drift[:-1, i], "o-", color="C0", markersize=4)
        lower.set_xlabel(r"$\ell_\mathrm{max}$")
    grid[0, 0].set_ylabel(r"$f_\mathrm{NL}$")
    grid[1, 0].set_ylabel(r"drift / $\sigma$")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _largest(cube: Array) -> float:
    return float(np.nanmax(np.abs(cube)))


def _draw_slice(axes: Any, ells: Array, values: Array, reach: float) -> Any:
    axes.set(facecolor="0.85", xlabel=r"$\ell_2$", ylabel=r"$\ell_3$", aspect="equal")
    axes.set(xlim=(0, ells[-1]), ylim=(0, ells[-1]))
    levels = np.linspace(-reach, reach, 41)
    return axes.contourf(ells, ells, values.T, levels, cmap=panels.COLOURS, extend="both")


def _draw_line(axes: Any, result: SignalToNoise, cells: tuple[Any, Any, Any]) -> None:
    _draw_noise_band(axes)
    axes.plot(result.ells, result.measured[cells], color="k", label="measured")
    if result.model is not None:
        axes.plot(result.ells, result.model[cells], color="C3", label="model")
    axes.set_ylabel("signal / noise")


def _draw_noise_band(axes: Any) -> None:
    axes.axhspan(-2, 2, color="0.93", zorder=0)
    axes.axhspan(-1, 1, color="0.83", zorder=0, label=r"1 and 2 $\sigma$")
