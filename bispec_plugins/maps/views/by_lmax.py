"""f_NL against lmax, from one stored measurement. A drift points to a foreground."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from bispec_plugins.analysis.experiments.experiment import lowest_multipole
from bispec_plugins.analysis.modes.bases import Basis
from bispec_plugins.analysis.modes.bispectra import AnyModes, Modes
from bispec_plugins.analysis.modes.fisher import check_visible, squared_cosines
from bispec_plugins.analysis.modes.overlaps import fisher_matrix
from bispec_plugins.analysis.theory import LENSING, Theory, templates_of
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.errors import AccuracyWarning, InputError, warn
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.maps.estimates import lensing_sentence
from bispec_plugins.maps.fitting import fit_bispectra
from bispec_plugins.results.base import Result, Values
from bispec_plugins.results.figures import (
    Canvas,
    Figure,
    draw_noise_band,
    draw_zero,
    shown,
)
from bispec_plugins.results.tables import Section, Table

if TYPE_CHECKING:
    from bispec_plugins.maps.measurement import Measurement

_POINTS = 10
_WIDENINGS = (1.0, 1.25, 1.6, 2.0)
"""A shape with cancellations, as the orthogonal one has, needs a gentler taper than a bump."""
_WANTED_SHARE = 0.97
_ROOM = 2
"""A cut lies at least this many of its widths above the lowest multipole."""


@dataclass(frozen=True, eq=False, repr=False)
class EstimateByLmax(Result):
    """Each shape alone, in arrays of shape (lmax_values, shapes). The last row has no cut."""

    shapes: list[str]
    lmax_values: IntArray
    """Where the weight of each leg has fallen to a half."""
    widths: Array
    """The sigma in l of that fall, which is an error function."""
    fnl: Array
    sigma: Array
    sigma_difference: Array
    """The error of fnl - fnl[-1] on a Gaussian sky. It is small, as the two share their data."""
    lensing_bias: Array
    subtract_lensing: bool

    inputs: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    versions: Mapping[str, str] = field(default_factory=package_versions, kw_only=True)

    kind = "estimate by lmax"
    columns = Values(
        "shapes lmax_values",
        widths="width",
        fnl="f_NL",
        sigma="sigma",
        sigma_difference="sigma of difference",
        drift="drift",
        lensing_bias="lensing bias",
    )

    @property
    def drift(self) -> Array:
        """fnl - fnl[-1], in units of its error. The last row is zero."""
        error = np.where(self.sigma_difference > 0, self.sigma_difference, np.inf)
        return np.asarray((self.fnl - self.fnl[-1]) / error)

    def plot(self, *, ax: Any = None) -> Figure:
        """Return a figure of f_NL against lmax, with both error bands."""
        return shown(plot_by_lmax(self, ax=ax))

    def _values(self) -> dict[str, Any]:
        return super()._values() | {"lensing_subtracted": self.subtract_lensing}

    def _data(self) -> Mapping[str, Any]:
        lmax, shapes = np.meshgrid(self.lmax_values, self.shapes)
        values = {name: getattr(self, name).T.ravel() for name, own in self.columns.items() if own}
        return {"lmax": lmax.ravel(), "shape": shapes.ravel(), **values}

    def _sections(self) -> list[Section]:
        values = self._values() | {"widths": self.widths.round(1), "drift": self.drift.round(2)}
        columns = [(title, values[name]) for name, title in self.columns.items() if title]
        tables = [
            Table(f"{name}, lmax", self.lmax_values, [(t, v[:, i]) for t, v in columns])
            for i, name in enumerate(self.shapes)
        ]
        drift = "The drift is f_NL less that of the last row, in sigmas of that difference."
        return [*tables, drift, lensing_sentence(self.subtract_lensing)]


def estimate_by_lmax(
    measured: "Measurement", theory: Theory, shapes: Any, lmax_values: Any, subtract_lensing: bool
) -> EstimateByLmax:
    """Return what `Measurement.estimate_by_lmax` describes."""
    templates, names = templates_of(shapes)
    if LENSING in templates:  # it is huge where no triangle closes, and a taper mixes that in
        raise InputError(
            "The lensing bispectrum cannot be cut in a stored measurement. Measure the map again "
            "at each lmax."
        )
    basis = measured.basis
    cuts = _checked_cuts(basis, lowest_multipole(measured.whitening), lmax_values)
    columns = []
    for template, name in zip(templates, names):
        with theory.backend.guard():
            whole = theory.modes(template)
            labels = [f"{name} up to l = {cut}" for cut in cuts]
            with theory.methods.running() as runner:
                fits = [_cut(measured, whole, *pair, runner) for pair in zip(cuts, labels)]
            filters, widths = [fit[0] for fit in fits], [fit[1] for fit in fits]
            joint = fit_bispectra(measured, theory, [*filters, whole], [*labels, name])
        # Each tapered shape is only a filter. What it is to measure is the whole shape.
        response = joint.response[:, -1]
        bias = joint.lensing / response
        covariance = joint.covariance / np.outer(response, response)
        variance = np.diag(covariance)
        difference = np.maximum(variance + variance[-1] - 2 * covariance[-1], 0)
        fnl = joint.statistic / response - subtract_lensing * bias
        columns.append([fnl, np.sqrt(variance), np.sqrt(difference), bias, [*widths, 0]])
    fnl, sigma, difference, bias, width = np.array(columns).transpose(1, 2, 0)
    values = np.append(cuts, basis.lmax)
    return EstimateByLmax(
        names,
        values,
        width,
        fnl,
        sigma,
        difference,
        bias,
        subtract_lensing,
        inputs={**measured.inputs, **theory.describe(templates)},
    )


def _cut(
    measured: "Measurement", b: AnyModes, cut: int, label: str, runner: TaskRunner
) -> tuple[Modes, float]:
    """Return b in the basis, with the narrowest taper that the basis follows, and its width."""
    basis = measured.basis
    for factor in _WIDENINGS:
        width = factor * float(basis.finest_width(np.array(cut)))
        exact = b.tapered(scipy.special.ndtr((cut + 0.5 - np.arange(basis.lmax + 1)) / width))
        fitted = basis.rebuild(basis.coefficients(exact))
        fisher = fisher_matrix([exact, fitted], measured.whitening, runner)
        check_visible(fisher, [label])
        share = squared_cosines(fisher)[0]
        if share > _WANTED_SHARE:
            return fitted, width
    warn(
        f"The basis keeps only {share:.1%} of the Fisher information of {label}, so higher "
        f"multipoles may leak in. Measure the map again with {basis.finer}.",
        AccuracyWarning,
    )
    return fitted, width


def _checked_cuts(basis: Basis, lmin: int, wanted: Any) -> IntArray:
    """Return the cuts below lmax in order: those wanted, or some evenly spaced ones."""
    ell = np.arange(lmin, basis.lmax)
    too_low = ell[ell < lmin + _ROOM * basis.finest_width(ell)]
    lowest = int(too_low.max(initial=lmin)) + 1
    if lowest >= basis.lmax:
        raise InputError(
            "This measurement is too coarse in l to be cut. Measure the map again with a wider "
            f"range of l, or with {basis.finer}."
        )
    if wanted is None:
        cuts = np.linspace(lmin, basis.lmax, _POINTS + 1).round()
        cuts = np.maximum(cuts[1:], lowest)
    else:
        cuts = np.ravel(wanted)
        is_whole = cuts.size and cuts.dtype.kind in "iuf" and np.all(cuts == np.round(cuts))
        if not is_whole or cuts.min() < lowest or cuts.max() > basis.lmax:
            raise InputError(
                f"Each lmax must be an integer from {lowest} to {basis.lmax} for this "
                f"measurement, and these are {cuts.tolist()}."
            )
    return np.unique(cuts[cuts < basis.lmax]).astype(np.int64)


def plot_by_lmax(result: EstimateByLmax, *, ax: Any = None) -> Figure:
    """Return f_NL against lmax for each shape, above its drift from the last value."""
    count, x = len(result.shapes), result.lmax_values
    canvas = Canvas(4.2 * count + 2.4, 5.6, ax)
    places = canvas.grid(2, count, height_ratios=(2.6, 1))
    grid = np.array([canvas.panel(place, optional=place.num1 >= count) for place in places])
    grid = grid.reshape(2, count)
    for i, (upper, lower) in enumerate(grid.T):
        fnl, sigma, apart = result.fnl[:, i], result.sigma[:, i], result.sigma_difference[:, i]
        upper.plot(x, fnl, "o-", color="C0", markersize=4, label=r"$f_\mathrm{NL}$")
        upper.fill_between(x, fnl - sigma, fnl + sigma, color="C0", alpha=0.2, label="its error")
        upper.plot(x, fnl[-1] + apart, "k--", linewidth=1, label="expected about the last value")
        upper.plot(x, fnl[-1] - apart, "k--", linewidth=1)
        draw_zero(upper.axhline)
        # The first errors are often ten times the last, and would flatten the rest.
        later = slice(len(x) // 4, None)
        edges = np.array([fnl, np.full_like(fnl, fnl[-1])])[:, later]
        upper.set_ylim((edges - 1.5 * sigma[later]).min(), (edges + 1.5 * sigma[later]).max())
        upper.set_title(result.shapes[i], parse_math=False)
        draw_noise_band(lower)
        lower.plot(x[:-1], result.drift[:-1, i], "o-", color="C0", markersize=4)
        lower.set(xlabel=r"$\ell_\mathrm{max}$", xlim=upper.get_xlim())
        upper.set_xlabel(lower.get_xlabel() * (lower.figure is not upper.figure))
    grid[0, 0].set_ylabel(r"$f_\mathrm{NL}$")
    grid[1, 0].set_ylabel(r"drift / $\sigma$")
    canvas.legend(grid[0, 0], loc="outside lower center", ncols=3)
    return canvas.figure
