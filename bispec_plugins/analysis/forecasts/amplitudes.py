"""Fisher forecasts of f_NL."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bispec_plugins.analysis.experiments.survey import Survey
from bispec_plugins.analysis.forecasts.lensing_variance import added_variance
from bispec_plugins.analysis.modes.bispectra import AnyModes
from bispec_plugins.analysis.modes.fisher import check_distinct, check_visible, fisher_by_lmax
from bispec_plugins.analysis.theory import (
    LENSING,
    Methods,
    Template,
    Theory,
    templates_of,
    units_note,
)
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.cosmology.spectra import spectra_of
from bispec_plugins.errors import InputError, warn
from bispec_plugins.files.atomic import PathLike, write_text
from bispec_plugins.files.readings import readings_of
from bispec_plugins.files.reports import Section, Shown, Table, drawn
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_INTEGRATOR, DEFAULT_PROVIDER

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
NOTABLE_EXCESS = 0.1
"""A forecast says that it is optimistic if lensing would raise an error by this share."""


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """What an experiment can measure. Arrays are in the order of `shapes`."""

    shapes: list[str]
    fisher: Array
    lensing_bias: Array
    """The f_NL that the lensing-ISW bispectrum imitates, for each shape alone."""
    lmax_values: IntArray
    sigma_by_lmax: Array
    """Shape (len(lmax_values), shapes)."""
    inputs: Mapping[str, Any]
    lensing_excess: Array | None = None
    """The share by which lensing's variance would raise each `sigma`, which leaves it out."""

    @property
    def sigma_lensed(self) -> Array:
        """sigma(f_NL) for each shape alone, with the variance that lensing adds."""
        return self.sigma if self.lensing_excess is None else self.sigma * (1 + self.lensing_excess)

    @property
    def lensing_note(self) -> str | None:
        """A sentence on the errors that are optimistic for that reason, if any are."""
        excesses = zip(self.shapes, [] if self.lensing_excess is None else self.lensing_excess)
        notable = [f"{share:.0%} for {name}" for name, share in excesses if share > NOTABLE_EXCESS]
        if not notable:
            return None
        return (
            "The Gaussian errors are optimistic unless the maps are delensed: the variance from "
            f"lensing raises them by about {', '.join(notable)}."
        )

    @property
    def sigma(self) -> Array:
        """sigma(f_NL) for each shape alone."""
        return np.asarray(np.diag(self.fisher) ** -0.5)

    @property
    def correlation(self) -> Array:
        """F_ij / sqrt(F_ii F_jj)."""
        return self.fisher * np.outer(self.sigma, self.sigma)

    @property
    def sigma_marginalised(self) -> Array:
        """sigma(f_NL) with the other amplitudes free. Degenerate shapes are an error."""
        check_distinct(self.fisher, self.shapes)
        return np.asarray(self.sigma * np.sqrt(np.diag(np.linalg.inv(self.correlation))))

    def as_dict(self) -> dict[str, Any]:
        """Return plain data. `sigma_marginalised` is None for degenerate shapes."""
        marginalised, note = self._marginalised_or_note()
        arrays = ("fisher", "sigma", "correlation", "lensing_bias", "lmax_values", "sigma_by_lmax")
        return {
            "format": "bispec-plugins forecast",
            "format_version": FORMAT_VERSION,
            "shapes": self.shapes,
            **{name: getattr(self, name).tolist() for name in arrays},
            "sigma_marginalised": marginalised,
            "note": note,
            "lensing_excess": None if self.lensing_excess is None else self.lensing_excess.tolist(),
            "sigma_lensed": self.sigma_lensed.tolist(),
            "lensing_note": self.lensing_note,
            "inputs": self.inputs,
            "versions": package_versions(),
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `as_dict()` as JSON."""
        write_text(path, json.dumps(self.as_dict(), indent=1), overwrite=overwrite)

    def plot(self) -> "Figure":
        """Return a figure of sigma against lmax, and of the correlations."""
        return drawn("plot_forecast", self)

    def _sections(self) -> list[Section]:
        marginalised, note = self._marginalised_or_note()
        errors = {
            "sigma": self.sigma,
            "marginalised": marginalised,
            "lensing bias": self.lensing_bias,
            "sigma, lensed": self.sigma_lensed,
        }
        some = np.unique(np.linspace(0, len(self.lmax_values) - 1, 6).round().astype(int))
        tables = [
            Table("shape", self.shapes, errors.items()),
            Table("correlation", self.shapes, zip(self.shapes, self.correlation)),
            Table(
                "sigma at lmax",
                self.lmax_values[some].tolist(),
                zip(self.shapes, self.sigma_by_lmax[some].T),
            ),
        ]
        return [*tables, units_note(self.shapes), note, self.lensing_note]

    def _marginalised_or_note(self) -> tuple[list[float] | None, str | None]:
        try:
            return self.sigma_marginalised.tolist(), None
        except InputError as error:
            return None, str(error)


def forecast(
    shapes: Any,
    lmax: int = 2000,
    fields: str = "T",
    experiment: Any = None,
    cosmology: Any = "planck2018",
    *,
    spectra: Any = None,
    provider: Any = DEFAULT_PROVIDER,
    backend: Any = DEFAULT_BACKEND,
    rtol: float = 0.01,
    integrator: Any = DEFAULT_INTEGRATOR,
    progress: bool = True,
) -> Forecast:
    """Return the Fisher forecast F_ij = (fsky/6) sum h^2 b_i C^-1 C^-1 C^-1 b_j.

    shapes: anything that `compute` takes, computed bispectra, "lensing" or "point-sources".
    fields: "T", "E" or "TE".
    experiment: an `Experiment`, a preset's name or a YAML file, by default "cosmic-variance".
        A list combines them, with each one's sky taken to lie inside that of every wider one.
    spectra: a file, or a dict of C_l in muK^2, in place of the cosmology's lensed spectra.
    """
    survey = Survey.of(experiment, lmax, fields)
    templates, names = templates_of(shapes)
    methods = Methods.of(provider, integrator, backend, rtol, progress)
    (result,) = forecast_each([survey], templates, names, cosmology, spectra, methods)
    if (note := result._marginalised_or_note()[1]) and methods.backend.is_root:
        warn(note)
    return result


def forecast_each(
    surveys: Sequence[Survey],
    templates: list[Template],
    names: list[str],
    cosmology: Any,
    spectra: Any,
    methods: Methods,
) -> list[Forecast]:
    """Return the forecast of each survey. They share their fields, and so their bispectra."""
    spectra, lmax = spectra_of(spectra), max(survey.lmax for survey in surveys)
    theory = Theory.of(cosmology, lmax, surveys[0].fields, methods, spectra=spectra)
    for survey in surveys:  # a bad table is refused before the work
        survey.patches(theory.spectra.signal)
    files = readings_of(*templates, theory.cosmology, spectra)
    with theory.backend.guard():
        bispectra = [theory.modes(template) for template in templates]
        return [_forecast(survey, bispectra, names, theory, files) for survey in surveys]


def _forecast(
    survey: Survey, bispectra: list[AnyModes], names: list[str], theory: Theory, files: list[str]
) -> Forecast:
    lmax, with_lensing = survey.lmax, [*bispectra, theory.modes(LENSING)]
    matrices = np.zeros((lmax + 1, len(with_lensing), len(with_lensing)))
    from_lensing = np.zeros(len(names))
    with theory.methods.running() as runner:
        for patch in survey.patches(theory.spectra.signal):
            own = fisher_by_lmax(with_lensing, patch.whitening, runner, patch.steps)
            matrices += patch.fsky * own[np.minimum(np.arange(lmax + 1), len(own) - 1)]
            from_lensing += added_variance(bispectra, theory.spectra, patch)
    fisher = matrices[-1, :-1, :-1]
    check_visible(fisher, names)
    first_top = min(lmax, max(20, 2 * survey.lmin))
    tops = np.unique(np.geomspace(first_top, lmax, 40).round()).astype(np.int64)
    inputs = {
        "lmax": lmax,
        "fields": survey.fields,
        "rtol": theory.methods.rtol,
        "experiment": survey.describe(),
        "cosmology": theory.cosmology.as_dict(),
        "files": files + survey.readings(),
    }
    information = np.diagonal(matrices[tops, :-1, :-1], axis1=1, axis2=2)
    sigma_by_lmax = np.maximum(information, 1e-300) ** -0.5
    lensing_bias = matrices[-1, -1, :-1] / np.diag(fisher)
    excess = np.sqrt(1 + from_lensing / np.diag(fisher)) - 1
    return Forecast(names, fisher, lensing_bias, tops, sigma_by_lmax, inputs, excess)
