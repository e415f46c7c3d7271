"""The result of a scan."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.result import Credited
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework.registry import plain
from bispec_plugins.results.base import Values
from bispec_plugins.results.figures import COLOURS, Figure, draw_zero, new_figure, shown
from bispec_plugins.results.tables import Facts, Section

_SIGNIFICANCE = r"$f_\mathrm{NL}\,/\,\sigma$"


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Credited):
    """f_NL over a grid. Where the shape is zero, `fnl` is NaN and `sigma` is infinite."""

    shape: str
    """The name of the shape."""
    fixed: Mapping[str, Any]
    """The parameters that are not varied."""
    grid: Mapping[str, Array]
    """The values of each parameter that is varied."""
    fnl: Array
    """One axis for each parameter of the grid, in its order."""
    sigma: Array
    """The error of `fnl` at each point."""
    gaussian_peaks: Array
    """The largest |f_NL| / sigma over the grid, in each Gaussian draw."""
    seed: int
    """The seed of those draws."""
    data: str
    """The name of the data."""
    citation: str
    """Whom to cite for the data."""
    doubts: tuple[str, ...] = ()
    """Why some values may be off. Each was also given as a warning."""

    inputs: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    versions: Mapping[str, str] = field(default_factory=package_versions, kw_only=True)

    kind = "scan"
    columns = Values(
        "shape grid fnl sigma best local_significance local_p_value p_value p_value_is_bound "
        "global_significance seed doubts data citation"
    )

    @property
    def significance(self) -> Array:
        """f_NL / sigma at each point."""
        return np.asarray(np.nan_to_num(self.fnl / self.sigma))

    @property
    def best_index(self) -> tuple[int, ...]:
        """The place in the arrays of the largest |f_NL| / sigma."""
        flat = np.abs(self.significance).argmax()
        return tuple(map(int, np.unravel_index(flat, self.fnl.shape)))

    @property
    def best(self) -> dict[str, Any]:
        """The parameters at the largest |f_NL| / sigma."""
        return {key: axis[i].item() for (key, axis), i in zip(self.grid.items(), self.best_index)}

    @property
    def local_significance(self) -> float:
        """The largest |f_NL| / sigma, with no allowance for the number of points tried."""
        return float(abs(self.significance[self.best_index]))

    @property
    def local_p_value(self) -> float:
        """The chance of as large a value, of either sign, at one point chosen in advance."""
        return math.erfc(self.local_significance / math.sqrt(2))

    @property
    def p_value(self) -> float:
        """The chance of as large a value anywhere on the grid, on Gaussian data.

        It is counted among the draws. It cannot be below the local p-value, nor above the sum of
        that over all the points, which is what bounds it when no draw gets so far.
        """
        counted = (1 + self._exceeding) / (1 + len(self.gaussian_peaks))
        return min(max(counted, self.local_p_value), self.fnl.size * self.local_p_value)

    @property
    def p_value_is_bound(self) -> bool:
        """Whether no draw had as large a peak, so that `p_value` is only an upper bound."""
        return self._exceeding == 0

    @property
    def global_significance(self) -> float:
        """The number of sigma, of either sign, that has the chance `p_value`."""
        if self.p_value < 1e-300:  # underflow, where the trials no longer matter
            return self.local_significance
        return abs(NormalDist().inv_cdf(self.p_value / 2))

    @property
    def _exceeding(self) -> int:
        return int(np.sum(self.gaussian_peaks >= self.local_significance))

    def plot(self) -> Figure:
        """Return a figure of f_NL / sigma over the first two parameters that vary."""
        return shown(plot_scan(self))

    def _values(self) -> dict[str, Any]:
        fixed = {key: plain(value) for key, value in self.fixed.items()}
        return super()._values() | {"fixed": fixed, "draws": len(self.gaussian_peaks)}

    def _sections(self) -> list[Section]:
        best = ", ".join(f"{key} = {value:.4g}" for key, value in self.best.items())
        at = self.best_index
        more, less = ("at least ", "<") if self.p_value_is_bound else ("", "=")
        facts = {
            "best fit": f"f_NL = {self.fnl[at]:.4g} +- {self.sigma[at]:.4g} at {best}",
            "local": f"{self.local_significance:.2f} sigma, p = {self.local_p_value:.2g}",
            "global": f"{more}{self.global_significance:.2f} sigma, p {less} {self.p_value:.2g}, "
            f"from {len(self.gaussian_peaks)} Gaussian draws",
        }
        return [f"{self.shape} at {self.fnl.size} points", Facts(facts)]


def plot_scan(scan: Scan) -> Figure:
    """Return a figure of f_NL / sigma over the first two parameters that vary.

    Any further parameters take, at each point, the values with the largest significance.
    """
    from matplotlib.ticker import LogFormatter

    varying = [i for i, size in enumerate(scan.fnl.shape) if size > 1] or [0]
    drawn = varying[:2]
    names = [list(scan.grid)[i] for i in drawn]
    values = np.moveaxis(scan.significance, drawn, range(len(drawn)))
    values = values.reshape(*values.shape[: len(drawn)], -1)
    values = np.take_along_axis(values, abs(values).argmax(axis=-1, keepdims=True), -1)[..., 0]
    ticks, orders = zip(*(np.unique(scan.grid[name], return_index=True) for name in names))
    values = values[np.ix_(*orders)]
    threshold = float(np.quantile(scan.gaussian_peaks, 0.95))

    figure = scan.credited(new_figure(7.5, 5))
    axes = figure.add_subplot(xlabel=names[0], xscale=_scale_of(ticks[0]))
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
        figure.colorbar(image, label=label)
        axes.set(ylabel=names[1], yscale=_scale_of(ticks[1]))
        peak = scan.best[names[0]], scan.best[names[1]]
    axes.plot(*peak, "*", color="gold", markeredgecolor="black", markersize=14, label="best fit")
    axes.legend()
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            axis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    relation = "<" if scan.p_value_is_bound else "="
    title = f"{scan.local_significance:.2f} sigma locally, global p {relation} {scan.p_value:.2g}"
    axes.set_title(f"{scan.shape}: {title}", parse_math=False)
    return figure


def _scale_of(ticks: Array) -> str:
    is_geometric = len(ticks) > 2 and ticks[0] > 0 and np.ptp(np.diff(np.log(ticks))) < 1e-6
    return "log" if is_geometric else "linear"
