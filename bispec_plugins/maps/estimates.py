"""f_NL from the estimator's statistics."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.analysis.modes.fisher import check_distinct
from bispec_plugins.analysis.theory import LENSING, units_note
from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.files.reports import Section, Shown, Table, drawn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class Amplitudes:
    """f_NL from Gaussian statistics whose mean is response @ f_NL + lensing."""

    shapes: list[str]
    statistic: Array
    response: Array
    covariance: Array
    lensing: Array
    fisher: Array
    subtract_lensing: bool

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
    def fnl_joint(self) -> Array:
        """f_NL with all the shapes fitted together. Degenerate shapes are an error."""
        subtract = self.subtract_lensing and LENSING not in self.shapes  # else it is fitted
        return np.asarray(self._inverse_response() @ (self.statistic - subtract * self.lensing))

    @property
    def sigma_joint(self) -> Array:
        inverse = self._inverse_response()
        return np.asarray(np.sqrt(np.diag(inverse @ self.covariance @ inverse.T)))

    def log_likelihood(self, fnl: ArrayLike | None = None) -> Array:
        """Return ln L(fnl) - ln L(0) for each shape alone, at its best fnl if none is given."""
        value = self.fnl if fnl is None else np.asarray(fnl, dtype=float)
        return np.asarray(value * (self.fnl - value / 2) / self.sigma**2)

    def _inverse_response(self) -> Array:
        check_distinct(self.fisher, self.shapes)
        scale = np.outer(*[np.diag(self.response) ** -0.5] * 2)  # amplitudes differ in their units
        return np.asarray(np.linalg.inv(self.response * scale) * scale)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Amplitudes, Shown):
    """Arrays in the order of `shapes`. The statistic's mean is response @ f_NL + lensing."""

    shapes: list[str]
    statistic: Array
    response: Array
    covariance: Array
    lensing: Array
    fisher: Array
    fisher_share: Array
    """The share of each shape's Fisher information that the basis keeps."""
    subtract_lensing: bool
    calibration_error: float = 0.0
    """The largest of `calibration_errors`."""
    calibration_errors: Array | None = None
    """For each shape, the relative error of the factor that a mask puts on f_NL and on sigma."""
    sigma_error: float | None = None
    """The relative error of a sigma from simulations, if the measurement recorded it."""

    @property
    def sigma_total(self) -> Array:
        """The error to quote with a detection: sigma, and the calibration's error times f_NL."""
        return np.asarray(np.hypot(self.sigma, self._gain_errors * self.fnl))

    @property
    def _gain_errors(self) -> Array:
        if self.calibration_errors is None:
            return np.full(len(self.shapes), self.calibration_error)
        return self.calibration_errors

    @property
    def sigma_fisher(self) -> Array:
        """The Fisher error for this sky fraction."""
        return np.asarray(np.diag(self.fisher) ** -0.5)

    @property
    def lensing_bias(self) -> Array:
        """The f_NL that lensing imitates, whether or not it is subtracted."""
        return np.asarray(self.lensing / np.diag(self.response))

    def as_dict(self) -> dict[str, Any]:
        """Return plain data. The joint fit is None for degenerate shapes."""
        names = ("fnl", "sigma", "sigma_total", "sigma_fisher", "lensing_bias", "fisher_share")
        data = {
            "format": "bispec-plugins estimate",
            "format_version": FORMAT_VERSION,
            "shapes": self.shapes,
        }
        data |= {name: getattr(self, name).tolist() for name in names}
        data["lensing_subtracted"] = self.subtract_lensing
        data["calibration_error"] = self.calibration_error
        data["calibration_errors"] = self._gain_errors.tolist()
        data["sigma_error"] = self.sigma_error
        try:
            return data | {
                "fnl_joint": self.fnl_joint.tolist(),
                "sigma_joint": self.sigma_joint.tolist(),
                "note": None,
            }
        except InputError as error:
            return data | {"fnl_joint": None, "sigma_joint": None, "note": str(error)}

    def plot(self) -> "Figure":
        """Return a figure of the likelihood of each amplitude, alone and jointly."""
        return drawn("plot_amplitudes", self)

    def _sections(self) -> list[Section]:
        data = self.as_dict()
        titles = {
            "fnl": "f_NL", "sigma": "sigma", "fnl_joint": "joint f_NL",
            "sigma_joint": "joint sigma",
            "lensing_bias": "lensing bias", "fisher_share": "share kept",
        }  # fmt: skip
        if self.calibration_error:
            titles |= {"calibration_errors": "gain error", "sigma_total": "total error"}
            data["calibration_errors"] = self._gain_errors.round(3).tolist()
        table = Table("shape", self.shapes, [(title, data[key]) for key, title in titles.items()])
        doubt = self.sigma_error and f"Simulations give each sigma to {self.sigma_error:.0%}."
        lensing = f"The lensing bias is {'subtracted' if self.subtract_lensing else 'left in'}."
        return [table, units_note(self.shapes), lensing, doubt or None, data["note"]]
