"""Figures of a scan: its significance over the grid, and f_NL with its band."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bispec_plugins.errors import unknown_name
from bispec_plugins.results.figures import COLOURS, FNL, Canvas, Figure, as_label, draw_zero, symbol

if TYPE_CHECKING:
    from bispec_plugins.constraints.scan_result import Scan

_SIGNIFICANCE = r"$f_\mathrm{NL}\,/\,\sigma$"
_BANDS = {0.95: 0.2, 0.683: 0.35}
"""The confidence of each band, and its opacity."""


def plot_scan(
    scan: "Scan",
    kind: str = "significance",
    *,
    parameter: str | None = None,
    ax: Any = None,
    footer: bool = True,
) -> Figure:
    """Return what `Scan.plot` describes."""
    if kind not in ("significance", "band"):
        raise unknown_name("kind of plot", kind, ("significance", "band"))
    if parameter not in (None, *scan.grid):
        raise unknown_name("parameter of the scan:", parameter, scan.grid)
    varying = [name for name, axis in scan.grid.items() if len(axis) > 1] or list(scan.grid)[:1]
    varying = list(dict.fromkeys([parameter or varying[0], *varying]))
    canvas = Canvas(7.5, 5, ax)
    scan.credited(canvas.own, footer)
    axes = canvas.panel()
    _name_axis(axes, "x", scan, varying[0])
    if kind == "band":
        _draw_band(axes, scan, varying)
    else:
        _draw_significance(axes, scan, varying)
    axes.legend()
    return canvas.figure


def _draw_band(axes: Any, scan: "Scan", varying: list[str]) -> None:
    x, order = np.unique(scan.grid[varying[0]], return_index=True)
    line = tuple(order if key == varying[0] else i for key, i in zip(scan.grid, scan.best_index))
    (curve,) = axes.plot(x, scan.fnl[line], marker="." if len(x) < 30 else None, label="best fit")
    for level, opacity in _BANDS.items():
        low, high = (end[line] for end in scan.interval(level))
        style = {"color": curve.get_color(), "alpha": opacity, "linewidth": 0}
        axes.fill_between(x, low, high, label=f"{level:.0%}", **style)
    axes.axhline(1, color="black", linestyle="--", linewidth=0.8, label=f"{FNL} = 1")
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    marks = {
        f"{FNL} = 1 is excluded at 95%": (scan.excluded()[line], "C3"),
        "no constraint": (np.isnan(scan.fnl[line]), "0.3"),
    }
    for label, (where, colour) in marks.items():
        ends = np.flatnonzero(np.diff(where, prepend=False, append=False)).reshape(-1, 2)
        for i, span in enumerate(edges[ends]):
            axes.axvspan(*span, color=colour, alpha=0.15, linewidth=0, label=None if i else label)
    sigma = scan.sigma[line][np.isfinite(scan.sigma[line])]
    if sigma.max() > 50 * sigma.min():
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(sigma.min())))
    held = [f"{_label(scan, name)} = {scan.best[name]:.4g}" for name in varying[1:]]
    held += [f"jointly with {as_label(name)}" for name in scan.marginalised]
    axes.set(ylabel=FNL, title=", ".join([as_label(scan.shape), *held]))
    axes.margins(x=0)


def _draw_significance(axes: Any, scan: "Scan", varying: list[str]) -> None:
    """Any parameters beyond two take, at each point, the values with the largest significance."""
    names = varying[:2]
    values = np.moveaxis(
        scan.fnl / scan.sigma, [list(scan.grid).index(n) for n in names], range(len(names))
    )
    values = values.reshape(*values.shape[: len(names)], -1)
    largest = np.nan_to_num(abs(values), nan=-1).argmax(axis=-1, keepdims=True)
    ticks, orders = zip(*(np.unique(scan.grid[name], return_index=True) for name in names))
    values = np.take_along_axis(values, largest, -1)[..., 0][np.ix_(*orders)]
    threshold = float(np.quantile(scan.gaussian_peaks, 0.95))
    if len(names) == 1:
        axes.plot(ticks[0], values, marker="." if len(values) < 60 else None)
        axes.axhspan(-threshold, threshold, color="0.92", label="95% of Gaussian scans stay within")
        draw_zero(axes.axhline)
        axes.set_ylabel(_SIGNIFICANCE)
        peak = scan.best[names[0]], scan.significance[scan.best_index]
    else:
        limit = max(threshold, scan.local_significance)
        image = axes.pcolormesh(
            *ticks, values.T, cmap=COLOURS, clim=(-limit, limit), rasterized=True
        )
        label = _SIGNIFICANCE + ", largest over the other parameters" * (len(varying) > 2)
        axes.figure.colorbar(image, ax=axes, label=label)
        axes.set_facecolor("0.7")  # which shows where points are masked
        _name_axis(axes, "y", scan, names[1])
        peak = scan.best[names[0]], scan.best[names[1]]
    label = "quoted point" if scan.scaling.keys() >= set(names) else "best fit"
    axes.plot(*peak, "*", color="gold", markeredgecolor="black", markersize=14, label=label)
    relation = "<" if scan.p_value_is_bound else "="
    title = f"{scan.local_significance:.2f} sigma locally, global p {relation} {scan.p_value:.2g}"
    axes.set_title(f"{scan.shape}: {title}", parse_math=False)


def _label(scan: "Scan", name: str) -> str:
    return as_label(symbol(name, scan.symbols) or name)


def _name_axis(axes: Any, which: str, scan: "Scan", name: str) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ticks = np.unique(scan.grid[name])
    axes.set(**{f"{which}label": _label(scan, name)})
    if len(ticks) > 2 and ticks[0] > 0 and np.ptp(np.diff(np.log(ticks))) < 1e-6:
        axes.set(**{f"{which}scale": "log"})
        axis, span = getattr(axes, f"{which}axis"), ticks[-1] / ticks[0]
        steps = (1,) if span > 300 else (1, 2, 5) if span > 6 else range(1, 10)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
