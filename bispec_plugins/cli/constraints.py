"""`bispec constrain` and `bispec scan`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from bispec_plugins.arrays import Array
from bispec_plugins.cli import options as o
from bispec_plugins.constraints import scans, sources
from bispec_plugins.constraints.contracts import DataSet
from bispec_plugins.constraints.linear import primordial
from bispec_plugins.constraints.sources import DEFAULT_DATA, load_data
from bispec_plugins.errors import InputError
from bispec_plugins.files.readings import parse_assignments
from bispec_plugins.files.text import literal
from bispec_plugins.framework.contracts import Backend

_GRID_FORMS = "NAME=START:STOP:COUNT, NAME=START:STOP:COUNT:log or NAME=A,B,C"

Footer = Annotated[bool, typer.Option(help="Name the data and any doubts under the plot.")]


@dataclass(frozen=True)
class Data:
    """The data, and their options."""

    data: Annotated[
        str, typer.Option(help="planck-pr4, cmb-best, either's file, or one from 'bispec measure'.")
    ] = DEFAULT_DATA
    basis: Annotated[
        str | None, typer.Option(help="For cmb-best: a group, such as legendre/base/TP.")
    ] = None
    subtract_lensing: Annotated[
        bool | None,
        typer.Option(help="Take the lensing bias off. Only planck-pr4 leaves it in by default."),
    ] = None
    rtol: Annotated[
        float | None, typer.Option(help="For a measurement: the relative error allowed in b.")
    ] = None
    quiet: o.Quiet = False

    def loaded(self, integration: o.Integration, workers: o.Workers, backend: Backend) -> DataSet:
        """Pass on only what the user chose, so that the release can refuse it."""
        chosen = {"subtract_lensing": self.subtract_lensing, "rtol": self.rtol, "basis": self.basis}
        options: dict[str, Any] = {key: v for key, v in chosen.items() if v is not None}
        if integration != o.Integration():
            options["integrator"] = integration.configured()
        if workers != o.Workers():
            options["backend"] = backend
        return load_data(self.data, progress=not self.quiet, **options)


def constrain(
    shapes: o.Shapes,
    *,
    source: Data,
    param: o.Params = None,
    orthogonal_to: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SHAPE",
            help="Constrain the part of one shape that is orthogonal to this. May be repeated.",
        ),
    ] = None,
    integration: o.Integration,
    workers: o.Workers,
    report: o.Report,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the data with the fit, or the orthogonal part.")
    ] = None,
    footer: Footer = True,
) -> None:
    """Constrain f_NL for any shapes, with Planck's data or with a measurement."""
    with workers.job(report.output, plot=plot, overwrite=report.overwrite) as backend:
        models = o.templates_with(shapes, param)
        data = source.loaded(integration, workers, backend)
        fitted = sources.orthogonal_part(models, orthogonal_to, data) if orthogonal_to else models
        result = sources.constrain(fitted, data)
        figure = _figure(models, orthogonal_to, data, footer) if plot else None
    if backend.is_root:
        report.show(result, plot, figure)


def scan(
    shape: o.OneShape,
    *,
    grid: Annotated[
        list[str],
        typer.Option(metavar="NAME=VALUES", help=f"{_GRID_FORMS}. May be repeated."),
    ],
    source: Data,
    param: o.Params = None,
    marginalise: Annotated[
        list[str] | None,
        typer.Option(metavar="SHAPE", help="Leave this shape's amplitude free. May be repeated."),
    ] = None,
    draws: Annotated[int, typer.Option(help="Gaussian draws for the p-value.")] = scans.DRAWS,
    seed: o.Seed = 0,
    integration: o.Integration,
    workers: o.Workers,
    report: o.Report,
    plot: Annotated[Path | None, typer.Option(help="Draw the significance over the grid.")] = None,
    band: Annotated[
        bool, typer.Option("--band", help="Make --plot draw f_NL with its band instead.")
    ] = False,
    footer: Footer = True,
) -> None:
    """Constrain f_NL over a grid of a shape's parameters, with the global p-value of the best."""
    axes = {name: _axis(name, str(text)) for name, text in parse_assignments(grid).items()}
    if band and not plot:
        raise InputError("--band chooses what --plot draws. Add --plot FILE.")
    if both := axes.keys() & parse_assignments(param).keys():
        raise InputError(f"{', '.join(sorted(both))} is in both --grid and --param. Keep one.")
    with workers.job(report.output, plot=plot, overwrite=report.overwrite) as backend:
        scans.warn_of_scanned_values(shape, axes)
        model = primordial(o.templates_with([shape], param)[0])
        data = source.loaded(integration, workers, backend)
        result = scans.scan(model, axes, data, marginalise=marginalise, draws=draws, seed=seed)
    if backend.is_root:
        kind = "band" if band else "significance"
        report.show(result, plot, result.plot(kind, footer=footer) if plot else None)


def _figure(models: list[Any], templates: list[str] | None, data: DataSet, footer: bool) -> Any:
    from bispec_plugins import plots

    if templates:
        return plots.plot_orthogonal(models, templates, data, footer=footer)
    return plots.plot_constraint(models, data, footer=footer)


def _axis(name: str, text: str) -> Array:
    """Return the values that follow NAME= in one --grid."""
    is_log = text.lower().endswith(":log")
    words = text.split(":")[: -1 if is_log else None] if ":" in text else text.split(",")
    numbers: list[Any] = [literal(word) for word in words]
    is_range = len(numbers) == 3 and isinstance(numbers[2], int) and numbers[2] > 1
    if any(isinstance(n, str | bool) for n in numbers) or (":" in text and not is_range):
        raise InputError(f"Write --grid {name}={text} as {_GRID_FORMS}, with a COUNT of 2 or more.")
    if ":" not in text:
        return np.array(numbers)
    start, stop, count = numbers
    if count > scans.MOST_POINTS:
        raise InputError(f"The grid has {count} points, and the limit is {scans.MOST_POINTS}.")
    if is_log and not start * stop > 0:
        raise InputError(f"The logarithmic grid of {name} cannot reach or cross zero.")
    return np.asarray((np.geomspace if is_log else np.linspace)(start, stop, count))


COMMANDS = (constrain, scan)
