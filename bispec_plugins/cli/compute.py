"""`bispec compute` and `bispec transfer`."""

import dataclasses
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bispec_plugins.arrays import IntArray
from bispec_plugins.bispectrum.triples_files import read_triples, triples_and_reading
from bispec_plugins.cli import options as o
from bispec_plugins.cosmology.transfer_files import save_transfer
from bispec_plugins.engine import computation
from bispec_plugins.errors import InputError
from bispec_plugins.files.readings import parse_assignments, readings_of
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.numerics.triples import LMAX_LIMIT, allowed, equal_l_triples, slice_triples
from bispec_plugins.results.figures import save_figure

log = logging.getLogger(__name__)

TriplesFile = Annotated[
    Path | None,
    typer.Option("--triples", help="A table of l1, l2, l3, or 'FILE(l1=2, l2=3, l3=4)'."),
]


@dataclass(frozen=True)
class Selection:
    """Triples to compute in place of everything up to lmax."""

    triples: TriplesFile = None
    line: Annotated[
        int | None, typer.Option(metavar="STEP", help="Only (l, l, l) for even l, in these steps.")
    ] = None
    slices: Annotated[
        list[int] | None,
        typer.Option(
            "--slice", metavar="TOTAL", help="Only l1 + l2 + l3 = TOTAL. May be repeated."
        ),
    ] = None
    step: Annotated[int, typer.Option(help="The step in l on a slice.")] = 50

    def wanted(self, lmax: int | None) -> tuple[IntArray | None, list[str]]:
        """Return the triples, or None if none are selected, and how their file was understood."""
        parts, readings = [], []
        if self.triples:
            listed, reading = triples_and_reading(self.triples)
            parts, readings = [listed], [reading]
        if self.line is not None:
            top = computation.DEFAULT_LMAX if lmax is None else lmax
            parts.append(equal_l_triples(top, self.line))
        for total in self.slices or ():
            parts.append(slice_triples(total, self.step, lmax or LMAX_LIMIT))
        if not parts:
            return None, readings
        wanted = np.concatenate(parts)
        if lmax is not None and wanted.max() > lmax:
            raise InputError(
                f"{self.triples} has l = {wanted.max()}, above --lmax {lmax}. Leave --lmax out."
            )
        if forbidden := np.count_nonzero(~allowed(wanted)):
            log.warning(
                "%d of the triples have an odd sum or form no triangle: their b is 0.", forbidden
            )
        return wanted, readings


def compute(
    shape: o.OneShape,
    *,
    output: Annotated[
        Path | None,
        o.output_file(
            "A .h5 or .csv file. Without it, CSV is printed: the triples, or l1 = l2 = l3."
        ),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Also draw an overview to this file.")] = None,
    lmax: Annotated[
        int | None, typer.Option(help="The largest multipole.  [default: 2000]")
    ] = None,
    selection: Selection,
    param: o.Params = None,
    fields: o.FieldLetters = "T",
    rtol: o.Rtol = 0.01,
    universe: o.Universe,
    integration: o.Integration,
    workers: o.Workers,
    resume: o.Resume = False,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Compute the reduced bispectrum of a shape, in muK^3 for f_NL = 1."""
    with workers.job(output, plot=plot, overwrite=overwrite) as backend:
        if output and output.suffix.lower() not in (".h5", ".hdf5", ".hdf", ".csv"):
            raise InputError(f"{output} must end in .h5 or .csv. For a picture, use --plot.")
        wanted, readings = backend.once(lambda: selection.wanted(lmax))
        with o.checkpointed(output, backend, resume=resume, overwrite=overwrite) as checkpoint:
            model = resolve_shape(shape, **parse_assignments(param))
            setting = universe.keywords(backend)
            b = computation.compute(
                model,
                lmax=lmax,
                triples=wanted,
                fields=fields,
                rtol=rtol,
                integrator=integration.configured(),
                **setting,
                backend=backend,
                checkpoint=checkpoint,
                resume=resume,
                progress=not quiet,
            )
            if files := readings + readings_of(model, setting["cosmology"]):
                b = dataclasses.replace(b, inputs={**b.inputs, "files": files})
            if output:
                backend.once(lambda: b.save(output, overwrite=overwrite))
    if not backend.is_root:
        return
    if not output:
        print(b.csv_text(equal_l_triples(b.lmax) if wanted is None else None), end="")
    if plot:
        save_figure(b.plot(), plot, overwrite=overwrite)
    if not quiet:
        written = " and ".join(str(path) for path in (output, plot) if path)
        summary = f"{b.label} to l = {b.lmax}, estimated error {100 * b.error:.2g}%."
        log.info("%s", f"{summary} Wrote {written}." if written else summary)


def transfer(
    *,
    output: Annotated[Path, o.output_file("An .h5 file.")],
    lmax: o.Lmax = 2000,
    triples: TriplesFile = None,
    fields: o.FieldLetters = "T",
    rtol: o.Rtol = 0.01,
    universe: o.Universe,
    overwrite: o.Overwrite = False,
) -> None:
    """Save transfer functions for the provider 'table'. --triples adds their multipoles."""
    with o.Workers().job(output, overwrite=overwrite) as backend:
        ells = read_triples(triples) if triples else None
        functions = computation.transfer_functions(
            lmax=lmax, fields=fields, rtol=rtol, **universe.keywords(backend)
        )
        save_transfer(functions, output, ells=ells, overwrite=overwrite)


COMMANDS = (compute, transfer)
