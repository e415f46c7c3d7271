"""f_NL from the estimator's statistics."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.analysis.modes.fisher import check_distinct, degeneracy
from bispec_plugins.analysis.theory import LENSING, amplitude_label, units_note
from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.files.versions import package_versions
from bispec_plugins.results.base import Result, Values
from bispec_plugins.results.figures import FNL, Canvas, Figure, draw_likelihoods, shown
from bispec_plugins.results.tables import Section


@dataclass(frozen=True, eq=False, repr=False)
class Amplitudes(Result):
    """f_NL from Gaussian statistics. Arrays are in the order of `shapes`."""

    shapes: list[str]
    """The label of each shape."""
    statistic: Array
    """The data weighted by each shape. Its mean is response @ f_NL + lensing."""
    response: Array
    """Shape (shapes, shapes): how the statistic changes with each f_NL."""
    covariance: Array
    """The covariance of the statistic on Gaussian data."""
    lensing: Array
    """What is subtracted from the statistic for lensing."""
    fisher: Array
    """The Fisher matrix of the shapes."""
    inputs: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    versions: Mapping[str, str] = field(default_factory=package_versions, kw_only=True)

    if TYPE_CHECKING:  # each subclass has this field at its own place

        @property
        def subtract_lensing(self) -> bool: ...

    @property
    def fnl(self) -> Array:
        """f_NL for each shape alone."""
        return np.asarray(
            (self.statistic - self.subtract_lensing * self.lensing) / np.diag(self.response)
        )

    @property
    def sigma(self) -> Array:
        """Its error on a Gaussian sky: from simulations, or else from the Fisher matrix."""
        return np.asarray(np.sqrt(np.diag(self.covariance)) / np.diag(self.response))

    @property
    def sigma_fisher(self) -> Array:
        """The Fisher error for this sky fraction."""
        return np.asarray(np.diag(self.fisher) ** -0.5)

    @property
    def lensing_bias(self) -> Array:
        """The f_NL that lensing imitates, whether or not it is subtracted."""
        return np.asarray(self.lensing / np.diag(self.response))

    @property
    def fnl_joint(self) -> Array:
        """f_NL with all the shapes fitted together. Degenerate shapes are an error."""
        subtract = self.subtract_lensing and LENSING not in self.shapes  # else it is fitted
        return np.asarray(self._inverse_response() @ (self.statistic - subtract * self.lensing))

    @property
    def sigma_joint(self) -> Array:
        inverse = self._inverse_response()
        return np.asarray(np.sqrt(np.diag(inverse @ self.covariance @ inverse.T)))

    @property
    def note(self) -> str | None:
        """A sentence if the joint fit does not exist, or may be off."""
        return degeneracy(self.fisher, self.shapes)

    def interval(self, level: float = 0.95, *, joint: bool = False) -> tuple[Array, Array]:
        """Return the lower and the upper ends of each f_NL's interval at this confidence."""
        fnl, sigma = (self.fnl_joint, self.sigma_joint) if joint else (self.fnl, self.sigma)
        return interval(fnl, sigma, level)

    def log_likelihood(self, fnl: ArrayLike | None = None) -> Array:
        """Return ln L(fnl) - ln L(0) for each shape alone, at its best fnl if none is given."""
        value = self.fnl if fnl is None else np.asarray(fnl, dtype=float)
        return np.asarray(value * (self.fnl - value / 2) / self.sigma**2)

    def _inverse_response(self) -> Array:
        check_distinct(self.fisher, self.shapes)
        scale = np.outer(*[np.diag(self.response) ** -0.5] * 2)  # amplitudes differ in their units
        return np.asarray(np.linalg.inv(self.response * scale) * scale)

    def _remarks(self) -> list[str | None]:
        return [self.note]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Amplitudes):
    """f_NL of some shapes in a measured sky."""

    fisher_share: Array
    """The share of each shape's Fisher information that the basis keeps."""
    subtract_lensing: bool
    calibration_error: float = 0.0
    """The largest of `calibration_errors`."""
    calibration_errors: Array | None = None
    """For each shape, the relative error of the factor that a mask puts on f_NL and on sigma."""
    sigma_error: float | None = None
    """The relative error of a sigma from simulations, if the measurement recorded it."""
    sigma_seed: Array | None = None
    """How far another seed of the simulations moves f_NL, as an rms. `sigma` includes it."""

    kind = "estimate"
    columns = Values(
        "shapes sigma_fisher calibration_error sigma_error note",
        fnl="f_NL",
        sigma="sigma",
        fnl_joint="joint f_NL",
        sigma_joint="joint sigma",
        sigma_seed="from the seed",
        lensing_bias="lensing bias",
        fisher_share="share kept",
        calibration_errors="gain error",
        sigma_total="total error",
    )

    @property
    def sigma_total(self) -> Array:
        """The error to quote with a detection: sigma, and the calibration's error times f_NL."""
        return np.asarray(np.hypot(self.sigma, self._gain_errors * self.fnl))

    @property
    def _gain_errors(self) -> Array:
        if self.calibration_errors is None:
            return np.full(len(self.shapes), self.calibration_error)
        return self.calibration_errors

    def plot(self, *, ax: Any = None) -> Figure:
        """Return a figure of the likelihood of each amplitude, alone and jointly."""
        return shown(plot_amplitudes(self, ax=ax))

    def _values(self) -> dict[str, Any]:
        own = {"lensing_subtracted": self.subtract_lensing, "calibration_errors": self._gain_errors}
        return super()._values() | own

    def _sections(self) -> list[Section]:
        idle = [] if self.calibration_error else ["calibration_errors", "sigma_total"]
        idle += ["sigma_seed"] * (self.sigma_seed is None)
        doubt = self.sigma_error and f"Simulations give each sigma to {self.sigma_error:.0%}."
        lensing = lensing_sentence(self.subtract_lensing)
        return [
            self._table("shape", self.shapes, idle),
            units_note(self.shapes),
            (parity := self.inputs.get("parity")) and f"Only an {parity} l1 + l2 + l3 is fitted.",
            lensing,
            doubt or None,
        ]


def interval(fnl: Array, sigma: Array, level: float) -> tuple[Array, Array]:
    """Return the ends of a Gaussian's central interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, such as 0.95, not {level!r}.")
    reach = NormalDist().inv_cdf((1 + level) / 2) * sigma
    return fnl - reach, fnl + reach


def lensing_sentence(is_subtracted: bool) -> str:
    return f"The lensing bias is {'subtracted' if is_subtracted else 'left in'}."


def plot_amplitudes(fit: Amplitudes, *, ax: Any = None) -> Figure:
    """Return the likelihood of each amplitude, alone and jointly. One `ax` holds them alone."""
    fits, values = {"alone": (fit.fnl, fit.sigma)}, fit._values()
    if len(fit.shapes) > 1 and values["fnl_joint"] is not None:
        fits["joint"] = values["fnl_joint"], values["sigma_joint"]
    canvas, grid = Canvas.in_rows(len(fit.shapes), 4.2, 3.3, (1, 0.5), ax)
    if ax is not None and np.size(ax) == 1:
        draw_likelihoods(canvas.panel(), zip(fit.shapes, fit.fnl, fit.sigma), FNL)
        return canvas.figure
    for i, shape in enumerate(fit.shapes):
        axes = canvas.panel(grid[i])
        curves = [(kind, fnl[i], sigma[i]) for kind, (fnl, sigma) in fits.items()]
        draw_likelihoods(axes, curves, amplitude_label(shape))
        axes.set_title(textwrap.fill(shape, 40), parse_math=False)
    return canvas.figure
