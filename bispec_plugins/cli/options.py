"""The options that most commands share, and what they are turned into."""

import contextlib
import json
import logging
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from bispec_plugins.analysis.theory import templates_of
from bispec_plugins.cosmology.model import resolve_cosmology
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import check_writable
from bispec_plugins.files.readings import parse_assignments
from bispec_plugins.framework import registry
from bispec_plugins.framework.checkpoint import discard_checkpoint
from bispec_plugins.framework.contracts import Backend
from bispec_plugins.framework.host import launcher_rank
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_INTEGRATOR, DEFAULT_PROVIDER
from bispec_plugins.framework.shape_sources import resolve_shape, split_values
from bispec_plugins.notes import gathered
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.results.base import Result
from bispec_plugins.results.figures import Figure, check_picture_name, save_figure

log = logging.getLogger(__name__)

_WATCH_SECONDS = 0.05


def _assignments(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="NAME=VALUE", help=f"{text} May be repeated.")


SHAPE_HELP = "A name from 'bispec plugins', file.py:function, or a table."
OneShape = Annotated[str, typer.Argument(help=SHAPE_HELP)]
Shapes = Annotated[
    list[str],
    typer.Argument(
        help=f"{SHAPE_HELP} Also 'lensing', 'point-sources', 'cib', a result's .h5 file, or "
        "'feature(omega=200)'."
    ),
]
Params = Annotated[
    list[str] | None,
    _assignments("--param", "A parameter of the shape. --symmetrise is short for symmetrise=true."),
]
Lmax = Annotated[int, typer.Option(help="The largest multipole.")]
FieldLetters = Annotated[
    str, typer.Option(help="T for temperature, E for polarization, TE for both, or TEB.")
]
Rtol = Annotated[float, typer.Option(help="The relative error allowed in b.")]
Seed = Annotated[int, typer.Option(help="The seed of the random numbers.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
Resume = Annotated[bool, typer.Option("--resume", help="Continue from OUTPUT.checkpoint.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


def output_file(text: str) -> Any:
    """Return the option --output, with this help."""
    return typer.Option("--output", "-o", help=text)


@dataclass(frozen=True)
class Universe:
    """The cosmology, and the provider of its transfer functions."""

    cosmology: Annotated[
        str, typer.Option(help="A preset, a CAMB or CLASS .ini, YAML, or a .minimum.")
    ] = "planck2018"
    overrides: Annotated[
        list[str] | None, _assignments("--set", "A cosmological parameter, as in H0=70.")
    ] = None
    provider: Annotated[str, typer.Option(help="The source of transfer functions.")] = (
        DEFAULT_PROVIDER
    )
    provider_option: Annotated[
        list[str] | None, _assignments("--provider-option", "An option of the provider.")
    ] = None

    def keywords(self, backend: Backend) -> dict[str, Any]:
        """Return `cosmology` and `provider`. A file is read once, however many ranks there are."""
        overrides = parse_assignments(self.overrides)
        return {
            "provider": _plugin("provider", self.provider, self.provider_option),
            "cosmology": backend.once(lambda: resolve_cosmology(self.cosmology, **overrides)),
        }


@dataclass(frozen=True)
class Integration:
    """The integrator."""

    integrator: Annotated[str, typer.Option(help="The method of integration.")] = DEFAULT_INTEGRATOR
    integrator_option: Annotated[
        list[str] | None, _assignments("--integrator-option", "An option of the integrator.")
    ] = None

    def configured(self) -> Any:
        return _plugin("integrator", self.integrator, self.integrator_option)


@dataclass(frozen=True)
class Workers:
    """The backend."""

    backend: Annotated[str, typer.Option(help="serial, or mpi under mpiexec.")] = DEFAULT_BACKEND
    backend_option: Annotated[
        list[str] | None,
        _assignments("--backend-option", "An option of the backend, as in threads=4."),
    ] = None

    @contextlib.contextmanager
    def job(
        self, *outputs: Path | None, plot: Path | None = None, overwrite: bool = False
    ) -> Iterator[Backend]:
        """Yield the backend of a command, once its outputs are known to be writable."""
        backend: Backend = _plugin("backend", self.backend, self.backend_option)
        rank, size = launcher_rank()
        if rank > 0 and backend.processes == 1:
            why = f"the backend {self.backend!r} is not parallel"
            print(f"Rank {rank} of {size} does nothing: {why}.", file=sys.stderr)
            raise typer.Exit
        paths = [path for path in (*outputs, plot) if path is not None]
        with backend.guard():
            if plot:
                check_picture_name(plot)
            if len({path.resolve() for path in paths}) < len(paths):
                raise InputError("Two outputs have the same name. Give each its own.")
            backend.once(lambda: [check_writable(path, overwrite=overwrite) for path in paths])
            yield backend


@dataclass(frozen=True)
class Report:
    """Where a table of results goes."""

    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = (
        False
    )
    output: Annotated[Path | None, output_file("Also write JSON, or LaTeX to a .tex file.")] = None
    overwrite: Overwrite = False

    def show(self, result: Result, plot: Path | None = None, figure: Figure | None = None) -> None:
        """Print a result, and write it and its figure if asked."""
        if self.output:
            result.save(self.output, overwrite=self.overwrite)
        print(json.dumps(result.as_dict(), indent=1) if self.as_json else printed(result))
        if plot:
            save_figure(figure or result.plot(), plot, overwrite=self.overwrite)
            log.info("Wrote %s.", plot)


def printed(result: Result) -> str:
    """Return a result as text, with a pointer in place of the notes that were just warned of."""
    voiced = gathered().voiced.intersection(result.notes)
    lines = [line for line in str(result).splitlines() if line not in voiced]
    return "\n".join(
        lines + ["Mind the doubts on standard error. --json holds them too."] * bool(voiced)
    )


def _plugin(kind: str, name: str, options: list[str] | None) -> Any:
    return registry.configure(kind, name, **parse_assignments(options))


def templates_with(shapes: list[str], assignments: list[str] | None) -> list[Any]:
    """Return the shapes, each with those of the parameters that it has."""
    values = parse_assignments(assignments)
    if len(shapes) == 1 and values:
        return [resolve_shape(shapes[0], **values)]
    templates, _ = templates_of(shapes)
    known = [{**t.parameters, "symmetrise": 0} if isinstance(t, Shape) else {} for t in templates]
    free = {key for text, own in zip(shapes, known) for key in own.keys() - split_values(text)[1]}
    unused = set(values)
    for i, text in enumerate(shapes):
        # A value in a shape's name wins. That draws a warning unless another shape takes --param.
        spare = free & split_values(text)[1].keys()
        if own := {key: value for key, value in values.items() if key in known[i].keys() - spare}:
            templates[i] = resolve_shape(text, **own)
            unused -= own.keys()
    if unused:
        raise InputError(f"None of the shapes has the parameter {', '.join(sorted(unused))}.")
    return templates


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
    ended = threading.Event()
    if backend.is_root and backend.processes > 1:
        threading.Thread(target=_announce_checkpoint, args=(folder, ended), daemon=True).start()
    try:
        yield folder
    except KeyboardInterrupt:
        log.warning("Interrupted.%s", " Add --resume to continue." if folder.exists() else "")
        raise
    finally:
        ended.set()
    if backend.is_root:
        discard_checkpoint(folder)


def _announce_checkpoint(folder: Path, ended: threading.Event) -> None:
    """Say how to resume once `folder` exists: a launcher may kill ranks before they can speak."""
    while not ended.wait(_WATCH_SECONDS):
        if folder.exists():
            log.info("Finished tasks are kept in %s. If the run is stopped, add --resume.", folder)
            return
