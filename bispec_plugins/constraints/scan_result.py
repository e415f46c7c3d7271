"""The result of a scan."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.constraints.result import Credited
from bispec_plugins.constraints.scan_figures import plot_scan
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework.registry import plain
from bispec_plugins.maps.estimates import interval
from bispec_plugins.results.base import Values
from bispec_plugins.results.figures import Figure, shown, symbol
from bispec_plugins.results.tables import Facts, Section, Table

_MOST_ROWS = 50
"""A LaTeX table of a larger grid holds the best fit alone."""


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Credited):
    """f_NL over a grid. Where the shape is zero or refused, `fnl` is NaN and `sigma` infinite."""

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
    marginalised: tuple[str, ...] = field(default=(), kw_only=True)
    """The shapes whose amplitudes are free at every point."""
    scaling: Mapping[str, int] = field(default_factory=dict, kw_only=True)
    """The parameters that only scale the shape, each with the place at which `best` holds it."""
    symbols: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    inputs: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    versions: Mapping[str, str] = field(default_factory=package_versions, kw_only=True)

    kind = "scan"
    columns = Values(
        "shape grid fnl sigma best local_significance local_p_value p_value p_value_is_bound "
        "global_significance seed doubts data citation marginalised"
    )

    @property
    def significance(self) -> Array:
        """f_NL / sigma at each point."""
        return np.asarray(np.nan_to_num(self.fnl / self.sigma))

    @property
    def best_index(self) -> tuple[int, ...]:
        """The place in the arrays of the largest |f_NL| / sigma."""
        flat = np.abs(self.significance).argmax()
        found = tuple(map(int, np.unravel_index(flat, self.fnl.shape)))
        held = tuple(map(self.scaling.get, self.grid, found))
        return held if np.isfinite(self.fnl[held]) else found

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
        return min(
            max(counted, self.local_p_value), int(np.isfinite(self.fnl).sum()) * self.local_p_value
        )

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

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and the upper end of f_NL's interval at each point."""
        return interval(self.fnl, self.sigma, level)

    def excluded(self, level: float = 0.95, fnl: float = 1.0) -> BoolArray:
        """Return where this f_NL lies outside the interval. A masked point is not excluded."""
        low, high = self.interval(level)
        return (fnl < low) | (fnl > high)

    def plot(
        self,
        kind: str = "significance",
        *,
        parameter: str | None = None,
        ax: Any = None,
        footer: bool = True,
    ) -> Figure:
        """Return a figure of the "significance" over the grid, or of f_NL with its "band".

        parameter: the one that the band runs along. The others are held at the best fit.
        """
        return shown(plot_scan(self, kind, parameter=parameter, ax=ax, footer=footer))

    def _data(self) -> Mapping[str, Any]:
        places = dict(zip(self.grid, np.meshgrid(*self.grid.values(), indexing="ij")))
        low, high = self.interval()
        values = {"fnl": self.fnl, "sigma": self.sigma, "lower_95": low, "upper_95": high}
        places = {name + "_" * (name in values): axis for name, axis in places.items()}
        return {name: array.ravel() for name, array in (places | values).items()}

    def _for_paper(self) -> Sequence[Section]:
        best = np.ravel_multi_index(self.best_index, self.fnl.shape)
        rows = slice(None) if self.fnl.size <= _MOST_ROWS else [best]
        data = np.array(list(self._data().values()))[:, rows]
        first, *columns = np.where(np.isfinite(data), data, np.nan)
        titles = [*self.grid, "f_NL", "sigma", "95% lower", "95% upper"]
        symbols = {name: own for name in self.grid if (own := symbol(name, self.symbols))}
        table = Table(titles[0], map("{:.4g}".format, first), zip(titles[1:], columns), symbols)
        return [table, *self._sections()]

    def _values(self) -> dict[str, Any]:
        fixed = {key: plain(value) for key, value in self.fixed.items()}
        return super()._values() | {
            "fixed": fixed,
            "draws": len(self.gaussian_peaks),
            "scaling": list(self.scaling),
        }

    def _sections(self) -> list[Section]:
        places = {key: f"{key} = {value:.4g}" for key, value in self.best.items()}
        fitted = ", ".join(text for key, text in places.items() if key not in self.scaling)
        held = ", ".join(places[key] for key in self.scaling)
        where = f" at {fitted}" * bool(fitted) + f", with {held} held" * bool(held)
        at = self.best_index
        more, less = ("at least ", "<") if self.p_value_is_bound else ("", "=")
        p_value = max(self.p_value, 1e-300)
        facts = {
            "best fit": f"f_NL = {self.fnl[at]:.4g} +- {self.sigma[at]:.4g}{where}",
            "local": f"{self.local_significance:.2f} sigma, p = {self.local_p_value:.2g}",
            "global": f"{more}{self.global_significance:.2f} sigma, p {less} {p_value:.2g}, "
            f"from {len(self.gaussian_peaks)} Gaussian draws",
        }
        free = f", jointly with {', '.join(self.marginalised)}" * bool(self.marginalised)
        return [f"{self.shape} at {self.fnl.size} points{free}", Facts(facts)]
