"""Figures of fits over their data: the measured shape function, and an orthogonal part."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bispec_plugins.analysis.theory import templates_of
from bispec_plugins.constraints.binned import BinnedShape
from bispec_plugins.constraints.linear import primordial
from bispec_plugins.constraints.resolution import RELEASE_POWER, SCALE, tilt
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.constraints.sources import DEFAULT_DATA, constrain, load_data, orthogonal_part
from bispec_plugins.notes import gathering
from bispec_plugins.primordial.panels import draw_shape
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.primordial.triangles import TYPICAL_K, triangle_grid
from bispec_plugins.results.figures import (
    COLOURS,
    FNL,
    Canvas,
    as_label,
    draw_likelihoods,
    draw_zero,
)

_BAND_EDGES = (0.004, 0.01, 0.025, 0.06, 0.12, 0.2, 0.3, 0.45, 0.65)
"""Values of k1 / k3. Single bins are too noisy and too correlated for the eye."""


def plot_constraint(
    shapes: Any, data: Any = DEFAULT_DATA, *, ax: Any = None, footer: bool = True, **options: Any
) -> Figure:
    """Return a figure of the measured shape function, with the best fit of each shape over it.

    A measurement of the maps has no shape function, so its figure has the likelihoods alone.
    """
    source, (templates, _) = load_data(data, **options), templates_of(shapes)
    fit = constrain(templates, source)
    if isinstance(source, BinnedShape):
        canvas, models = Canvas(12.5, 5, ax), [primordial(template) for template in templates]
        grid = canvas.grid(1, 2, width_ratios=(1.15, 1))
        bins, bands = canvas.panel(grid[0]), canvas.panel(grid[1], optional=True)
        _draw_bins(bins, source, models[0])
        _draw_bands(bands, source, models, fit)
    else:
        canvas = Canvas(7, 5, ax)
        draw_likelihoods(canvas.panel(), zip(fit.shapes, fit.fnl, fit.sigma), FNL)
    fit.credited(canvas.own, footer)
    return canvas.figure


def plot_orthogonal(
    shape: Any,
    templates: Any,
    data: Any = DEFAULT_DATA,
    *,
    ax: Any = None,
    footer: bool = True,
    **options: Any,
) -> Figure:
    """Return a figure of a shape, its part orthogonal to the templates, and f_NL for both."""
    source = load_data(data, **options)
    whole = primordial(templates_of(shape)[0][0])
    with gathering():  # so that each doubt is voiced once
        part = orthogonal_part(shape, templates, source)
        fits = [constrain(whole, source), constrain(part, source)]
    canvas = Canvas(14.5, 5, ax)
    fits[1].credited(canvas.own, footer)
    *triangles, curves = (canvas.panel(1, 3, place) for place in (1, 2, 3))
    sides = TYPICAL_K / 2 * triangle_grid()
    titles = whole.label, "its part" + part.label.removeprefix(whole.label)
    for axes, model, title in zip(triangles, (whole, part), titles):
        draw_shape(axes, model(*sides, power=RELEASE_POWER), textwrap.shorten(title, 48))
        axes.set_anchor("S")  # leaves room for the title
    names = "the whole shape", "the orthogonal part"
    draw_likelihoods(curves, [(n, f.fnl[0], f.sigma[0]) for n, f in zip(names, fits)], FNL)
    return canvas.figure


def _legend_entry(name: str, fnl: float, sigma: float) -> str:
    return rf"{as_label(textwrap.fill(name, 50))}: {FNL} = {fnl:.3g} $\pm$ {sigma:.3g}"


def _draw_bins(axes: Any, data: BinnedShape, model: Shape) -> None:
    """Draw each bin over its error, under the contours of the model."""
    pulls = data.values / np.sqrt(np.diag(data.covariance))
    norm = CenteredNorm(halfrange=max(3, abs(pulls).max()))
    corners = np.exp(data.width / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]))
    cells = np.column_stack([data.x, data.y])[:, None] * corners
    tiles = PolyCollection(list(cells), array=pulls, cmap=COLOURS, norm=norm)
    axes.figure.colorbar(axes.add_collection(tiles), ax=axes, label="measured shape / its error")

    y = np.linspace(0.501, 0.99, 80)[:, None] * np.ones(80)
    x = 0.5 + (y - 0.5) * np.linspace(-0.999, 1, 80)
    sides = SCALE * np.array([x, y, np.ones_like(x)])
    template = model(*sides, power=RELEASE_POWER) / tilt(sides)
    low, high = np.quantile(template, [0.02, 0.9])  # a squeezed corner may diverge
    if high - low > 1e-6 * abs(high):
        levels = MaxNLocator(6).tick_values(low, high)
        lines = axes.contour(x, y, template, levels, colors="black", linewidths=0.8)
        axes.clabel(lines, fontsize=8)
    axes.plot([0, 1, 0.5, 0], [1, 1, 0.5, 1], color="0.5", linewidth=0.6, zorder=0)
    axes.set(xlabel="$k_1 / k_3$", ylabel="$k_2 / k_3$", xlim=(0, 1.05), ylim=(0.47, 1.05))
    axes.set_title(f"the bins, under contours of {as_label(textwrap.shorten(model.label, 45))}")


def _draw_bands(axes: Any, data: BinnedShape, models: list[Shape], fit: Constraint) -> None:
    """Fit the amplitude of k3 / k1 in bands of k1 / k3, to the data and to each model alike."""
    band = np.digitize(data.x, _BAND_EDGES)
    members = band == np.unique(band)[:, None]
    estimator = np.linalg.pinv(data.whitening @ (members / data.x).T)
    centres = np.exp(members @ np.log(data.x) / members.sum(axis=1))
    errors = np.linalg.norm(estimator, axis=1)
    axes.errorbar(centres, estimator @ data.whitened, errors, fmt="o", color="black", label="data")
    for model, fnl, sigma in zip(models, fit.fnl, fit.sigma):
        unit = estimator @ data.whitening @ data.template(model)
        (line,) = axes.plot(centres, fnl * unit, label=_legend_entry(model.label, fnl, sigma))
        low, high = (fnl - sigma) * unit, (fnl + sigma) * unit
        axes.fill_between(centres, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    draw_zero(axes.axhline)
    axes.set(xscale="log", xlabel="$k_1 / k_3$", ylabel=rf"$(k_1 / k_3)$ {FNL} $S\,/\,C$")
    axes.set_title(r"bands of bins, with each best fit $\pm\,\sigma$")
    axes.legend(fontsize=8)
