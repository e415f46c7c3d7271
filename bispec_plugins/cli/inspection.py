"""`bispec plot`, `bispec verify`, `bispec inspect` and `bispec plugins`."""

import json
import logging
from dataclasses import dataclass
from inspect import Parameter
from pathlib import Path
from typing import Annotated

import typer

from bispec_plugins.bispectrum.result import load
from bispec_plugins.cli import options as o
from bispec_plugins.cli.descriptions import ROLES, describe
from bispec_plugins.engine import verification
from bispec_plugins.errors import InputError
from bispec_plugins.files import hdf5
from bispec_plugins.files.atomic import check_writable
from bispec_plugins.files.readings import parse_assignments
from bispec_plugins.framework.registry import registry
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.maps.measurement import load_measurement
from bispec_plugins.maps.views.signal_to_noise import SignalToNoise
from bispec_plugins.results.figures import check_picture_name


@dataclass(frozen=True)
class SkyView:
    """How a measurement is drawn."""

    model: Annotated[
        str | None, typer.Option(help="For a measurement: a shape to draw beside it.")
    ] = None
    fnl: Annotated[
        float | None, typer.Option(help="The model's amplitude.  [default: its estimate]")
    ] = None
    smoothing: Annotated[
        float, typer.Option(help="For a measurement: a factor on the width of its windows in l.")
    ] = 1.0
    subtract_lensing: Annotated[
        bool, typer.Option(help="For a measurement: subtract the lensing bispectrum.")
    ] = True
    as_json: Annotated[
        bool, typer.Option("--json", help="For a measurement: print the values that are drawn.")
    ] = False

    def of(self, file: str, fields: str, param: list[str] | None) -> SignalToNoise:
        if param and not self.model:
            raise InputError("--param sets a parameter of the model. Name one with --model.")
        measured = load_measurement(file)
        return measured.signal_to_noise(
            o.templates_with([self.model], param) if self.model else None,
            self.fnl,
            fields=None if fields == "TTT" else fields,
            smoothing=self.smoothing,
            subtract_lensing=self.subtract_lensing,
        )


def plot(
    result: Annotated[
        str,
        typer.Argument(
            help="A result's or a measurement's .h5 file. With --kind shape, a shape works too."
        ),
    ],
    output: Annotated[
        Path | None,
        o.output_file("A .png, .pdf or .svg file.  [default: RESULT.png]"),
    ] = None,
    kind: Annotated[str, typer.Option(help="overview, line, slice, shape or 3d.")] = "overview",
    fields: Annotated[str, typer.Option(help="Three letters, each T or E.")] = "TTT",
    totals: Annotated[
        list[int] | None,
        typer.Option("--slice", metavar="TOTAL", help="l1 + l2 + l3 of a slice. May be repeated."),
    ] = None,
    param: o.Params = None,
    overwrite: o.Overwrite = False,
    *,
    view: SkyView,
) -> None:
    """Draw a result's line, slices, shape and 3D view, or a measurement's signal to noise."""
    from bispec_plugins import plots

    target = check_writable(
        output or Path(result.partition(":")[0]).with_suffix(".png"), overwrite=overwrite
    )
    if hdf5.holds(result, "measurement"):
        if kind != "overview" or totals:
            raise InputError(
                f"{result} is a measurement, which takes neither --kind nor --slice. For f_NL "
                "against lmax, use 'bispec estimate --by-lmax --plot FILE'."
            )
        check_picture_name(target)
        smoothed = view.of(result, fields, param)
        print(json.dumps(smoothed.as_dict()) if view.as_json else o.printed(smoothed))
        figure = smoothed.plot()
    elif view != SkyView():
        raise InputError(
            f"{result} is not a file from 'bispec measure', so it takes none of --model, --fnl, "
            "--smoothing, --no-subtract-lensing and --json."
        )
    elif kind == "shape" and Path(result).suffix.lower() not in (".h5", ".hdf5"):
        figure = plots.plot_shape(resolve_shape(result, **parse_assignments(param)))
    else:
        figure = plots.plot(load(result), kind, fields=fields, totals=totals or ())
    plots.save_figure(figure, target, overwrite=overwrite)
    o.log.info("Wrote %s.", target)


def verify(
    result: Annotated[Path, typer.Argument(help="A result's .h5 file.")],
    shape: Annotated[
        str | None, typer.Option(help="The shape again, if it is not a registered one.")
    ] = None,
    param: o.Params = None,
    count: Annotated[int, typer.Option(help="How many triples to recompute.")] = 5,
    *,
    workers: o.Workers,
) -> None:
    """Recompute a few triples by the other method. Exits with 1 if they disagree."""
    with workers.job() as backend:
        model = resolve_shape(shape, **parse_assignments(param)) if shape else None
        report = verification.verify(result, shape=model, count=count, backend=backend)
    if backend.is_root:
        print(o.printed(report))
    raise typer.Exit(0 if report.ok else 1)


def inspect(
    file: Annotated[str, typer.Argument(help="Any file that bispec reads or writes.")],
    role: Annotated[
        str | None,
        typer.Option("--as", help=f"Read it as one of: {', '.join(ROLES)}.  [default: any]"),
    ] = None,
) -> None:
    """Say how a file is understood. Options may follow its name, as in 'noise.txt(TT=2)'."""
    logging.getLogger("bispec_plugins").setLevel(logging.WARNING)  # the readers would say it too
    print("\n".join(describe(file, role)))


def plugins() -> None:
    """List every plugin, and any that failed to load."""
    rows = [("kind", "name", "package", "parameters")]
    for plugin in registry().listing():
        ranges = getattr(plugin.target, "ranges", {})
        parameters = [
            (key if value is Parameter.empty else f"{key}={value}")
            + (" ({:g} to {:g})".format(*ranges[key]) if key in ranges else "")
            for key, value in plugin.parameters.items()
        ]
        parameters += filter(None, [getattr(plugin.target, "about", None)])
        if len(registry().plugins[plugin.kind, plugin.name]) > 1:
            parameters.append("NAME CLAIMED TWICE")
        rows.append((plugin.kind, plugin.name, plugin.package, ", ".join(parameters)))
    widths = [max(map(len, column)) for column in zip(*rows)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    for name, reason in registry().failures.items():
        print(f"failed to load: {name}: {reason}")


COMMANDS = (plot, verify, inspect, plugins)
