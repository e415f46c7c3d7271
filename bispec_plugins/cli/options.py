"""The options that commands share, and what they are turned into."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from bispec_plugins import registry
from bispec_plugins.checkpoint import discard_checkpoint
from bispec_plugins.contracts import Backend
from bispec_plugins.cosmology import Cosmology, resolve_cosmology
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import check_writable
from bispec_plugins.host import launcher_rank
from bispec_plugins.shape_sources import parse_assignments

log = logging.getLogger(__name__)


def _assignments(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="NAME=VALUE", help=f"{text} May be repeated.")


SHAPE_HELP = "A name from 'bispec plugins', file.py:function, or a table."
Params = Annotated[list[str] | None, _assignments("--param", "A parameter of the shape.")]
CosmologyName = Annotated[
    str, typer.Option("--cosmology", help="A preset, a CAMB or CLASS .ini, or YAML.")
]
Overrides = Annotated[
    list[str] | None, _assignments("--set", "A cosmological parameter, as in H0=70.")
]
Fields = Annotated[str, typer.Option(help="T, or TE for temperature and polarization.")]
Rtol = Annotated[float, typer.Option(help="The relative error allowed in b.")]
ProviderName = Annotated[str, typer.Option("--provider", help="The source of transfer functions.")]
ProviderOptions = Annotated[
    list[str] | None, _assignments("--provider-option", "An option of the provider.")
]
IntegratorOptions = Annotated[
    list[str] | None, _assignments("--integrator-option", "An option of the integrator.")
]
BackendName = Annotated[str, typer.Option("--backend", help="serial, or mpi under mpiexec.")]
BackendOptions = Annotated[
    list[str] | None, _assignments("--backend-option", "An option of the backend, as in threads=4.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
Resume = Annotated[bool, typer.Option("--resume", help="Continue from OUTPUT.checkpoint.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


def plugin(kind: str, name: str, options: list[str] | None) -> Any:
    """Return a plugin configured from NAME=VALUE texts."""
    return registry.configure(kind, name, **parse_assignments(options))


def cosmology_of(name: str, overrides: list[str] | None, backend: Backend) -> Cosmology:
    """Return the cosmology, read once however many ranks there are."""
    return backend.once(lambda: resolve_cosmology(name, **parse_assignments(overrides)))


@contextlib.contextmanager
def job(
    name: str, options: list[str] | None, *outputs: Path | None, overwrite: bool = False
) -> Iterator[Backend]:
    """Yield the backend of a command, once its outputs are known to be writable."""
    backend: Backend = plugin("backend", name, options)
    rank, size = launcher_rank()
    if rank > 0 and backend.processes == 1:
        print(
            f"Rank {rank} of {size} does nothing: the backend {name!r} is not parallel.",
            file=sys.stderr,
        )
        raise typer.Exit
    paths = [path for path in outputs if path is not None]
    with backend.guard():
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("Two outputs have the same name. Give each its own.")
        backend.once(lambda: [check_writable(path, overwrite=overwrite) for path in paths])
        yield backend


@contextlib.contextmanager
def checkpointed(
    output: Path | None, backend: Backend, *, resume: bool, overwrite: bool
) -> Iterator[Path | None]:
    """Yield the checkpoint folder beside `output`, and remove it when the block has succeeded."""
    if output is None:
        if resume:
            raise InputError("--resume needs the -o of the interrupted run.")
        yield None
        return
    folder = output.with_name(output.name + ".checkpoint")
    if overwrite and not resume:
        backend.once(lambda: discard_checkpoint(folder))
    if resume and not folder.exists():
        log.warning("There is no %s, so the run starts from the beginning.", folder)
    try:
        yield folder
    except KeyboardInterrupt:
        log.warning("Interrupted.%s", " Add --resume to continue." if folder.exists() else "")
        raise
    if backend.is_root:
        discard_checkpoint(folder)
