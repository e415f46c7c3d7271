"""f_NL against lmax, from one stored measurement. A drift points to a foreground."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from bispec_plugins.analysis.modes.bases import Basis
from bispec_plugins.analysis.modes.bispectra import AngularModes, AnyModes, Modes
from bispec_plugins.analysis.modes.fisher import check_visible
from bispec_plugins.analysis.modes.overlaps import fisher_matrix
from bispec_plugins.analysis.theory import LENSING, Theory, templates_of
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.errors import AccuracyWarning, InputError, warn
from bispec_plugins.files.reports import Section, Shown, Table, drawn
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.maps.fitting import fit_bispectra
from bispec_plugins.maps.resolution import finest_width, lowest_multipole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bispec_plugins.maps.measurement import Measurement

FORMAT_VERSION = 1
_POINTS = 10
_WIDENINGS = (1.0, 1.25, 1.6, 2.0)
"""A shape with cancellations, as the orthogonal one has, needs a gentler taper than a bump."""
_WANTED_SHARE = 0.97
_ROOM = 2
"""A cut lies at least this many of its widths above the lowest multipole."""


@dataclass(frozen=True, eq=False, repr=False)
class EstimateByLmax(Shown):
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

    @property
    def drift(self) -> Array:
        """fnl - fnl[-1], in units of its error. The last row is zero."""
        error = np.where(self.sigma_difference > 0, self.sigma_difference, np.inf)
        return np.asarray((self.fnl - self.fnl[-1]) / error)

    def plot(self) -> "Figure":
        """Return a figure of f_NL against lmax, with both error bands."""
        return drawn("plot_by_lmax", self)

    def as_dict(self) -> dict[str, Any]:
        """Return plain data."""
        names = "lmax_values widths fnl sigma sigma_difference drift lensing_bias".split()
        return {
            "format": "bispec-plugins estimate by lmax",
            "format_version": FORMAT_VERSION,
            "shapes": self.shapes,
            **{name: getattr(self, name).tolist() for name in names},
            "lensing_subtracted": self.subtract_lensing,
        }

    def _sections(self) -> list[Section]:
        columns = {
            "width": self.widths.round(1), "f_NL": self.fnl, "sigma": self.sigma,
            "sigma of difference": self.sigma_difference, "drift": self.drift.round(2),
            "lensing bias": self.lensing_bias,
        }  # fmt: skip
        tables = [
            Table(f"{name}, lmax", self.lmax_values, [(t, v[:, i]) for t, v in columns.items()])
            for i, name in enumerate(self.shapes)
        ]
        return [
            *tables,
            "The drift is f_NL less that of the last row, in sigmas of that difference.",
            f"The lensing bias is {'subtracted' if self.subtract_lensing else 'left in'}.",
        ]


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
    return EstimateByLmax(names, values, width, fnl, sigma, difference, bias, subtract_lensing)


def _cut(
    measured: "Measurement", b: AnyModes, cut: int, label: str, runner: TaskRunner
) -> tuple[Modes, float]:
    """Return b in the basis, with the narrowest taper that the basis follows, and its width."""
    basis = measured.basis
    for factor in _WIDENINGS:
        width = factor * float(finest_width(basis, np.array(cut)))
        exact = _tapered(b, basis.lmax, cut, width)
        fitted = basis.rebuild(basis.coefficients(exact))
        fisher = fisher_matrix([exact, fitted], measured.whitening, runner)
        check_visible(fisher, [label])
        share = fisher[0, 1] ** 2 / (fisher[0, 0] * fisher[1, 1])
        if share > _WANTED_SHARE:
            return fitted, width
    warn(
        f"The basis keeps only {share:.1%} of the Fisher information of {label}, so higher "
        "multipoles may leak in. Measure the map again with a higher order.",
        AccuracyWarning,
    )
    return fitted, width


def _tapered(b: AnyModes, lmax: int, cut: int, width: float) -> AnyModes:
    """Return b t(l1) t(l2) t(l3), where t falls from 1 to 0 about l = `cut`."""
    taper = scipy.special.ndtr((cut + 0.5 - np.arange(lmax + 1)) / width)
    if isinstance(b, AngularModes):
        return _TaperedAngular(b.cubes, b.lmax, b.n_fields, taper)
    return Modes(b.functions * taper[:, None, None], b.core, b.nodes)


@dataclass(frozen=True, eq=False)
class _TaperedAngular(AngularModes):
    taper: Array

    def at(self, triples: IntArray) -> Array:
        weights = self.taper.take(triples, mode="clip").prod(axis=1)
        return np.asarray(super().at(triples) * weights[:, None, None, None])


def _checked_cuts(basis: Basis, lmin: int, wanted: Any) -> IntArray:
    """Return the cuts below lmax in order: those wanted, or some evenly spaced ones."""
    ell = np.arange(lmin, basis.lmax)
    too_low = ell[ell < lmin + _ROOM * finest_width(basis, ell)]
    lowest = int(too_low.max(initial=lmin)) + 1
    if lowest >= basis.lmax:
        raise InputError(
            "This measurement is too coarse in l to be cut. Measure the map again with a higher "
            "order or a wider range of l."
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
