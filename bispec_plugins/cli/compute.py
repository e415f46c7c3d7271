"""`bispec compute` and `bispec transfer`."""

import logging
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bispec_plugins import engine
from bispec_plugins.arrays import IntArray
from bispec_plugins.cli import options as o
from bispec_plugins.errors import InputError
from bispec_plugins.files.tables import read_triples
from bispec_plugins.files.transfer_tables import save_transfer
from bispec_plugins.shape_sources import parse_assignments, resolve_shape
from bispec_plugins.triples import LMAX_LIMIT, allowed, equal_l_triples, slice_triples

log = logging.getLogger(__name__)

TriplesFile = Annotated[Path | None, typer.Option("--triples", help="A table of l1, l2, l3.")]


def compute(
    shape: Annotated[str, typer.Argument(help=o.SHAPE_HELP)],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="A .h5 or .csv file. Without it, CSV is printed: the triples, or l1 = l2 = l3.",
        ),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Also draw an overview to this file.")] = None,
    lmax: Annotated[
        int | None, typer.Option(help="The largest multipole.  [default: 2000]")
    ] = None,
    triples: TriplesFile = None,
    line: Annotated[
        int | None, typer.Option(metavar="STEP", help="Only (l, l, l) for even l, in these steps.")
    ] = None,
    slices: Annotated[
        list[int] | None,
        typer.Option(
            "--slice", metavar="TOTAL", help="Only l1 + l2 + l3 = TOTAL. May be repeated."
        ),
    ] = None,
    step: Annotated[int, typer.Option(help="The step in l on a slice.")] = 50,
    param: o.Params = None,
    cosmology: o.CosmologyName = "planck2018",
    overrides: o.Overrides = None,
    fields: o.Fields = "T",
    rtol: o.Rtol = 0.01,
    provider: o.ProviderName = "camb",
    provider_option: o.ProviderOptions = None,
    integrator: Annotated[str, typer.Option(help="The method of integration.")] = "separable",
    integrator_option: o.IntegratorOptions = None,
    backend: o.BackendName = "serial",
    backend_option: o.BackendOptions = None,
    resume: o.Resume = False,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Compute the reduced bispectrum of a shape, in muK^3 for f_NL = 1."""
    with o.job(backend, backend_option, output, plot, overwrite=overwrite) as workers:
        if output and output.suffix.lower() not in (".h5", ".hdf5", ".hdf", ".csv"):
            raise InputError(f"{output} must end in .h5 or .csv. For a picture, use --plot.")
        if plot:
            from bispec_plugins.plots import figures

            figures.check_picture_name(plot)
        wanted = workers.once(lambda: _wanted_triples(triples, line, slices or [], step, lmax))
        with o.checkpointed(output, workers, resume=resume, overwrite=overwrite) as checkpoint:
            b = engine.compute(
                resolve_shape(shape, **parse_assignments(param)),
                lmax=lmax,
                triples=wanted,
                fields=fields,
                rtol=rtol,
                provider=o.plugin("provider", provider, provider_option),
                integrator=o.plugin("integrator", integrator, integrator_option),
                cosmology=o.cosmology_of(cosmology, overrides, workers),
                backend=workers,
                checkpoint=checkpoint,
                resume=resume,
                progress=not quiet,
            )
            if output:
                workers.once(lambda: b.save(output, overwrite=overwrite))
    if workers.is_root:
        if not output:
            print(b.csv_text(equal_l_triples(b.lmax) if wanted is None else None), end="")
        if plot:
            figures.save_figure(figures.plot(b), plot, overwrite=overwrite)
        if not quiet:
            written = " and ".join(str(path) for path in (output, plot) if path)
            log.info(
                "%s to l = %d, estimated error %.2g%%.%s",
                b.label,
                b.lmax,
                100 * b.error,
                written and f" Wrote {written}.",
            )


def transfer(
    output: Annotated[Path, typer.Option("--output", "-o", help="An .h5 file.")],
    lmax: Annotated[int, typer.Option(help="The largest multipole.")] = 2000,
    triples: TriplesFile = None,
    cosmology: o.CosmologyName = "planck2018",
    overrides: o.Overrides = None,
    fields: o.Fields = "T",
    rtol: o.Rtol = 0.01,
    provider: o.ProviderName = "camb",
    provider_option: o.ProviderOptions = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Save transfer functions for the provider 'table'. --triples adds their multipoles."""
    with o.job("serial", None, output, overwrite=overwrite) as workers:
        ells = read_triples(triples) if triples else None
        functions = engine.transfer_functions(
            o.cosmology_of(cosmology, overrides, workers),
            lmax=lmax,
            fields=fields,
            provider=o.plugin("provider", provider, provider_option),
            rtol=rtol,
        )
        save_transfer(functions, output, ells=ells, overwrite=overwrite)


def _wanted_triples(
    path: Path | None, line: int | None, totals: list[int], step: int, lmax: int | None
) -> IntArray | None:
    parts = [read_triples(path)] if path else []
    if line is not None:
        parts.append(equal_l_triples(engine.DEFAULT_LMAX if lmax is None else lmax, line))
    parts += [slice_triples(total, step, lmax or LMAX_LIMIT) for total in totals]
    if not parts:
        return None
    wanted = np.concatenate(parts)
    if lmax is not None and wanted.max() > lmax:
        raise InputError(f"{path} has l = {wanted.max()}, above --lmax {lmax}. Leave --lmax out.")
    if forbidden := np.count_nonzero(~allowed(wanted)):
        log.warning(
            "%d of the triples have an odd sum or form no triangle: their b is 0.", forbidden
        )
    return wanted
