"""One forecast for each of several experiments."""

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from bispec_plugins.analysis.experiments.survey import Survey
from bispec_plugins.analysis.forecasts.amplitudes import Forecast, forecast_each
from bispec_plugins.analysis.theory import Methods, templates_of, units_note
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike, write_text
from bispec_plugins.files.reports import Section, Shown, Table, drawn
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_INTEGRATOR, DEFAULT_PROVIDER

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class Comparison(Shown, dict[str, Forecast]):
    """Forecasts of the same shapes, by the name of their experiment."""

    def as_dict(self) -> dict[str, Any]:
        """Return plain data."""
        return {
            "format": "bispec-plugins comparison",
            "format_version": FORMAT_VERSION,
            "forecasts": {name: forecast.as_dict() for name, forecast in self.items()},
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `as_dict()` as JSON."""
        write_text(path, json.dumps(self.as_dict(), indent=1), overwrite=overwrite)

    def plot(self) -> "Figure":
        """Return a figure of sigma against lmax, with a curve for each experiment."""
        return drawn("plot_comparison", self)

    def _sections(self) -> list[Section]:
        shapes = next(iter(self.values())).shapes
        sigma = Table("sigma", shapes, [(name, f.sigma) for name, f in self.items()])
        notes = [f"{name}: {f.lensing_note}" for name, f in self.items() if f.lensing_note]
        return [sigma, units_note(shapes), *notes]


def compare_experiments(
    shapes: Any,
    experiments: Any,
    lmax: int = 2000,
    fields: str = "T",
    cosmology: Any = "planck2018",
    *,
    spectra: Any = None,
    provider: Any = DEFAULT_PROVIDER,
    backend: Any = DEFAULT_BACKEND,
    rtol: float = 0.01,
    integrator: Any = DEFAULT_INTEGRATOR,
    progress: bool = True,
) -> Comparison:
    """Return the `forecast` of each experiment, with each bispectrum computed once.

    experiments: a list of what `forecast` takes as its experiment, or a dict of them by name.
    """
    if not isinstance(experiments, Mapping | list | tuple) or not experiments:
        raise InputError("experiments must be a list of experiments, or a dict of them by name.")
    if not isinstance(experiments, Mapping):
        labels = [_label(source, place) for place, source in enumerate(experiments, 1)]
        if len(set(labels)) < len(labels):
            raise InputError(f"{max(labels, key=labels.count)} is given twice. Keep one.")
        experiments = dict(zip(labels, experiments))
    surveys = [Survey.of(source, lmax, fields) for source in experiments.values()]
    templates, names = templates_of(shapes)
    methods = Methods.of(provider, integrator, backend, rtol, progress)
    results = forecast_each(surveys, templates, names, cosmology, spectra, methods)
    return Comparison(zip(map(str, experiments), results))


def _label(source: Any, place: int) -> str:
    if isinstance(source, list | tuple):
        return "+".join(_label(part, place) for part in source)
    return os.fspath(source) if isinstance(source, str | os.PathLike) else f"experiment {place}"
