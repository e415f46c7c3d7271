"""One forecast for each of several experiments."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

from bispec_plugins.analysis.experiments.survey import Survey
from bispec_plugins.analysis.forecasts.amplitudes import Forecast, draw_sigma, forecast_each
from bispec_plugins.analysis.theory import (
    OPEN_LMAX,
    Methods,
    amplitude_label,
    settled_lmax,
    templates_of,
    units_note,
)
from bispec_plugins.cosmology.spectra import BModes
from bispec_plugins.errors import InputError
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_INTEGRATOR, DEFAULT_PROVIDER
from bispec_plugins.notes import distinct, noted
from bispec_plugins.results.base import Result
from bispec_plugins.results.figures import Canvas, Figure, as_label, shown
from bispec_plugins.results.tables import Section, Table


class Comparison(dict[str, Forecast], Result):
    """Forecasts of the same shapes, by the name of their experiment."""

    kind = "comparison"
    __repr__ = Result.__repr__

    def __init__(self, *forecasts: Any, **named: Forecast) -> None:
        super().__init__(*forecasts, **named)
        notes = [
            f"{name}: {note}" if note == f.lensing_note else note
            for name, f in self.items()
            for note in f.notes
        ]
        object.__setattr__(self, "notes", distinct(notes))
        object.__setattr__(self, "citations", distinct(*(f.citations for f in self.values())))
        inputs = {key: value for f in self.values() for key, value in f.inputs.items()}
        self.inputs, self.versions = inputs | {"experiment": list(self)}, package_versions()

    def with_notes(self, notes: Iterable[str], citations: Iterable[str] = ()) -> Self:
        more = list(notes), list(citations)
        return type(self)({name: f.with_notes(*more) for name, f in self.items()})

    def plot(self, *, ax: Any = None) -> Figure:
        """Return a figure of sigma against lmax, with a curve for each experiment."""
        return shown(plot_comparison(self, ax=ax))

    def _values(self) -> dict[str, Any]:
        return {"forecasts": {name: forecast.as_dict() for name, forecast in self.items()}}

    def _sections(self) -> list[Section]:
        shapes = next(iter(self.values())).shapes
        sigma = Table("sigma", shapes, [(name, f.sigma) for name, f in self.items()])
        return [sigma, units_note(shapes)]


@noted
def compare_experiments(
    shapes: Any,
    experiments: Any,
    lmax: int = OPEN_LMAX,
    fields: str = "T",
    cosmology: Any = "planck2018",
    *,
    spectra: Any = None,
    provider: Any = DEFAULT_PROVIDER,
    backend: Any = DEFAULT_BACKEND,
    rtol: float = 0.01,
    integrator: Any = DEFAULT_INTEGRATOR,
    progress: bool = True,
    r: float = 0.0,
    lensing_b: float = 1.0,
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
    templates, names = templates_of(shapes)
    lmax = settled_lmax(lmax, templates)
    surveys = [Survey.of(source, lmax, fields) for source in experiments.values()]
    methods = Methods.of(provider, integrator, backend, rtol, progress)
    results = forecast_each(
        surveys, templates, names, cosmology, spectra, methods, BModes(r, lensing_b)
    )
    return Comparison(zip(map(str, experiments), results))


def _label(source: Any, place: int) -> str:
    if isinstance(source, list | tuple):
        return "+".join(_label(part, place) for part in source)
    return os.fspath(source) if isinstance(source, str | os.PathLike) else f"experiment {place}"


def plot_comparison(comparison: Comparison, *, ax: Any = None) -> Figure:
    """Return sigma against lmax, with a panel for each shape and a curve for each experiment."""
    first = next(iter(comparison.values()))
    canvas, grid = Canvas.in_rows(len(first.shapes), 3.6, 3.8, (2.5, 0), ax)
    for place, shape in enumerate(first.shapes):
        axes = canvas.panel(grid[place])
        for name, forecast in comparison.items():
            draw_sigma(axes, forecast.lmax_values, forecast.sigma_by_lmax[:, place], as_label(name))
        axes.set_ylabel(amplitude_label(shape, error=True))
        axes.set_title(f"{shape}, {first.inputs['fields']}", parse_math=False)
    canvas.legend(axes, loc="outside right center")
    return canvas.figure
