"""`bispec planck`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from bispec_plugins.analysis.modes.bases import make_basis
from bispec_plugins.cli import options as o
from bispec_plugins.errors import InputError, OutputError
from bispec_plugins.files.atomic import check_writable
from bispec_plugins.maps import planck as analysis
from bispec_plugins.numerics.triples import check_lmax

_LISTED = 7
"""As many files as the analysis needs without simulations."""


def planck(
    folder: Annotated[Path, typer.Argument(help="Where the files are, or are to go.")],
    *,
    output: Annotated[
        Path | None, o.output_file("An .h5 file.  [default: FOLDER/smica.h5]")
    ] = None,
    pairs: Annotated[
        int,
        typer.Option(
            help="Use this many of Planck's pairs of CMB and noise simulations, at 1.2 GB each. "
            "With 0, skies are simulated from the noise of the half missions."
        ),
    ] = 0,
    lmax: o.Lmax = analysis.LMAX_T,
    order: Annotated[
        int, typer.Option(help="The number of splines: more follow faster waves.")
    ] = analysis.ORDER,
    mirror: Annotated[str | None, typer.Option(help="An address that holds all the files.")] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Download without asking.")] = False,
    workers: o.Workers,
    resume: o.Resume = False,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Fetch Planck's 2018 SMICA maps, measure T and E, and compare with the published f_NL."""
    output = output or folder / "smica.h5"
    make_basis("spline", check_lmax(lmax), "TE", order)  # which refuses these before any download
    with workers.job() as backend:
        backend.once(partial(_prepare, folder, output, pairs, mirror, yes, overwrite))
        with o.checkpointed(output, backend, resume=resume, overwrite=overwrite) as checkpoint:
            shared: dict[str, Any] = {"backend": backend, "progress": not quiet}
            measured = analysis.measure_planck(
                folder, pairs, lmax, order=order, checkpoint=checkpoint, resume=resume, **shared
            )
            backend.once(partial(measured.save, output, overwrite=overwrite))
        o.log.info("Wrote %s. Give it to 'bispec constrain' or 'bispec scan' as --data.", output)
        fit = measured.estimate(list(analysis.PUBLISHED), **shared)
    if backend.is_root:
        print(analysis.beside_published(fit))
        print("Both have the lensing bias subtracted. Planck's are from arXiv:1905.05697.")


def _prepare(
    folder: Path, output: Path, pairs: int, mirror: str | None, yes: bool, overwrite: bool
) -> None:
    missing = analysis.missing_files(folder, pairs)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    check_writable(output, overwrite=overwrite)
    if missing:
        size = sum(file.size for file in missing) / 1e9
        names = [file.name for file in missing[:_LISTED]] + ["..."] * (len(missing) > _LISTED)
        print(
            f"{len(missing)} files of {size:.1f} GB are missing:",
            *names,
            sep="\n  ",
            file=sys.stderr,
        )
        if not (yes or (sys.stdin.isatty() and typer.confirm("Download them?", err=True))):
            raise InputError(f"Nothing was downloaded. Add --yes, or put the files into {folder}.")
        analysis.fetch_files(missing, folder, mirror)


COMMANDS = (planck,)
