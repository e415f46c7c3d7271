"""`bispec forecast`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from bispec_plugins.analysis.forecasts import amplitudes, comparisons, parameters
from bispec_plugins.cli import options as o
from bispec_plugins.cli.instrument_options import GaussianB, Instrument, Ranges, Tables, flags
from bispec_plugins.errors import InputError


@dataclass(frozen=True)
class Question:
    """What to forecast in place of the amplitudes for one experiment."""

    compare: Annotated[
        list[str] | None,
        typer.Option(
            metavar="EXPERIMENT",
            help="Forecast for this experiment, or for a+b, beside the others. Repeat it.",
        ),
    ] = None
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Forecast this parameter of the first shape. May be repeated, and needs --fnl. "
            "The amplitudes of further shapes are marginalised.",
        ),
    ] = None
    fnl: Annotated[float | None, typer.Option(help="The fiducial f_NL for --vary.")] = None

    def __post_init__(self) -> None:
        if bool(self.vary) != (self.fnl is not None):
            raise InputError("--vary and --fnl go together: a parameter's error depends on f_NL.")
        if self.vary and self.compare:
            raise InputError("Give either --vary or --compare.")


def forecast(
    shapes: o.Shapes,
    *,
    lmax: o.Lmax = 2000,
    fields: o.FieldLetters = "T",
    instrument: Instrument,
    fsky: Annotated[float | None, typer.Option(help="The fraction of the sky.")] = None,
    ranges: Ranges,
    tables: Tables,
    gaussian_b: GaussianB,
    question: Question,
    param: o.Params = None,
    universe: o.Universe,
    rtol: o.Rtol = 0.01,
    integration: o.Integration,
    workers: o.Workers,
    report: o.Report,
    plot: Annotated[
        Path | None, typer.Option(help="Draw sigma against lmax, or with --vary the ellipses.")
    ] = None,
    quiet: o.Quiet = False,
) -> None:
    """Forecast sigma(f_NL), correlations and the lensing bias, or a shape's parameters."""
    with workers.job(report.output, plot=plot, overwrite=report.overwrite) as backend:
        templates = o.templates_with(shapes, param)
        settings = {"fsky": fsky, **vars(ranges), **tables.of_instrument()}
        common = {
            "lmax": lmax,
            "fields": fields,
            **vars(gaussian_b),
            "spectra": tables.of_sky(),
            **universe.keywords(backend),
            "integrator": integration.configured(),
            "backend": backend,
            "rtol": rtol,
            "progress": not quiet,
        }
        result: Any
        if question.compare:
            _check_unchanged(instrument, settings)
            result = comparisons.compare_experiments(templates, question.compare, **common)
        else:
            common["experiment"] = instrument.configured(**settings)
            if question.vary and question.fnl is not None:
                result = parameters.forecast_parameters(
                    templates[0], question.fnl, question.vary, marginalise=templates[1:], **common
                )
            else:
                result = amplitudes.forecast(templates, **common)
    if backend.is_root:
        report.show(result, plot)


def _check_unchanged(instrument: Instrument, settings: dict[str, Any]) -> None:
    """Refuse the options of one experiment beside --compare."""
    if given := instrument.changes(**settings):
        raise InputError(
            f"--compare names every experiment, so leave out {flags(given)}. A YAML file can "
            "change a preset."
        )


COMMANDS = (forecast,)
