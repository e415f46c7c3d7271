"""The command `bispec`. Results go to standard output or a file, and all else to standard error."""

import atexit
import dataclasses
import functools
import gc
import inspect
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from bispec_plugins.cli import compute, constraints, forecast, inspection, maps, planck
from bispec_plugins.cli.command import Command
from bispec_plugins.errors import BispecError
from bispec_plugins.files.versions import version
from bispec_plugins.framework.host import launcher_rank

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` as typer must see it, with each dataclass argument spread into options."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def call(**values: Any) -> None:
        options = {
            name: group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**values, **options)

    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])
    call.__signature__ = signature  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in parameters}
    return call


for module in (compute, forecast, constraints, maps, planck, inspection):
    for command in module.COMMANDS:
        app.command(cls=Command)(flattened(command))


class _Prefixed(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "Warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


def _show_version(asked: bool) -> None:
    if asked:
        print(version("bispec-plugins"))
        raise typer.Exit


@app.callback()
def _options(
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log each refinement.")] = False,
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """From any primordial shape to the CMB bispectrum, a forecast and an estimate of f_NL."""
    logger = logging.getLogger("bispec_plugins")
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
    handler = logging.StreamHandler()
    handler.setFormatter(_Prefixed())
    # With no handler at all, Python would still print each rank's warnings.
    logger.handlers = [handler if launcher_rank()[0] == 0 else logging.NullHandler()]


def main() -> None:
    """Run the command, and report the package's errors without a traceback."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    warnings.showwarning = show_warning
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Importing CAMB and numba makes a million lasting objects. Scanning them for garbage, now
    # and at exit, would take a sixth of a short run.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    try:
        try:
            app()
        finally:
            sys.stdout.flush()  # so that a full disk shows here
    except BispecError as error:
        if launcher_rank()[0] == 0:  # a rank that fails alone has said so through the backend
            print(f"Error: {error}", *getattr(error, "__notes__", ()), file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        os._exit(1)
    except OSError as error:
        print(f"Error: {error}. Check the disk's free space and permissions.", file=sys.stderr)
        os._exit(2)
