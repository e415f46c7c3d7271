"""The options that forecasts and maps share, and what they are turned into."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from bispec_plugins.analysis.experiment import Experiment, resolve_experiment
from bispec_plugins.analysis.theory import templates_of
from bispec_plugins.cli import options as o
from bispec_plugins.errors import InputError
from bispec_plugins.files.results import write_text
from bispec_plugins.files.spectra import read_spectra
from bispec_plugins.primordial import Shape
from bispec_plugins.shape_sources import parse_assignments, resolve_shape

Shapes = Annotated[
    list[str],
    typer.Argument(
        help=f"{o.SHAPE_HELP} Also 'lensing', a result's .h5 file, or 'feature(omega=200)'."
    ),
]
Lmax = Annotated[int, typer.Option(help="The largest multipole.")]
Preset = Annotated[
    str,
    typer.Option("--experiment", help="cosmic-variance or planck. The options below change it."),
]
Fwhm = Annotated[
    float | None, typer.Option("--fwhm-arcmin", "--fwhm", help="The width of a Gaussian beam.")
]
NoiseT = Annotated[float | None, typer.Option(help="White noise in T, in muK-arcmin.")]
NoiseE = Annotated[float | None, typer.Option(help="White noise in E, in muK-arcmin.")]
Lmin = Annotated[int | None, typer.Option(help="The smallest multipole.")]
BeamFile = Annotated[Path | None, typer.Option(help="A table of l and b_l.")]
NoiseFile = Annotated[Path | None, typer.Option(help="A table of noise spectra: l, TT, EE.")]
SpectraFile = Annotated[
    Path | None, typer.Option(help="A table of CMB spectra, in place of the cosmology's.")
]
Kind = Annotated[
    str | None, typer.Option("--spectra-kind", help="Cl or Dl, for spectra files that do not say.")
]
SpectraUnits = Annotated[str | None, typer.Option(help="uK2, mK2, K2 or dimensionless, likewise.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]
JsonFile = Annotated[
    Path | None, typer.Option("--output", "-o", help="Also write JSON to this file.")
]


def templates_with(shapes: list[str], assignments: list[str] | None) -> list[Any]:
    """Return the shapes, each with those of the parameters that it has."""
    values = parse_assignments(assignments)
    if len(shapes) == 1 and values:
        return [resolve_shape(shapes[0], **values)]
    templates, unused = templates_of(shapes)[0], set(values)
    for i, (text, template) in enumerate(zip(shapes, templates)):
        if isinstance(template, Shape):
            own = {key: value for key, value in values.items() if key in template.parameters}
            templates[i], unused = (
                resolve_shape(text, **own) if own else template,
                unused - own.keys(),
            )
    if unused:
        raise InputError(f"None of the shapes has the parameter {', '.join(sorted(unused))}.")
    return templates


def spectra_in(
    path: Path | None, convention: tuple[str | None, str | None], *, noise: bool = False
) -> Any:
    return path and read_spectra(path, kind=convention[0], units=convention[1], noise=noise)


def experiment_of(
    preset: str,
    noise: Path | None = None,
    convention: tuple[str | None, str | None] = (None, None),
    **given: Any,
) -> Experiment:
    changes = {key: value for key, value in given.items() if value is not None}
    if "beam" in changes:
        changes.setdefault("fwhm_arcmin", 0)
    if noise:
        changes = {
            "noise_t": 0,
            "noise_e": 0,
            "noise": spectra_in(noise, convention, noise=True),
        } | changes
    return dataclasses.replace(resolve_experiment(preset), **changes)


def report(result: Any, as_json: bool, output: Path | None, overwrite: bool) -> None:
    text = json.dumps(result.as_dict(), indent=1)
    if output:
        write_text(output, text, overwrite=overwrite)
    print(text if as_json else result)
