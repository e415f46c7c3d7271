"""The package's errors and warnings."""

import contextlib
import difflib
import importlib
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType

from bispec_plugins.notebook import is_own, short_traceback
from bispec_plugins.notes import gathered


class BispecError(Exception):
    """Base of every error that the package raises on purpose."""

    def _render_traceback_(self) -> list[str]:
        """Return what IPython shows in place of a traceback through the package."""
        return short_traceback(self, with_plugins=isinstance(self, ShapeError | PluginError))


class InputError(BispecError, ValueError):
    """An argument, parameter or file that cannot be used."""


class ShapeError(InputError):
    """A shape that fails, or is not real, finite and symmetric."""


class AsymmetryError(ShapeError):
    """A function that changes with the order of its sides: a slip at any value of a parameter."""


class ResolutionError(BispecError, ValueError):
    """A request that cannot reach its accuracy within the stated limits."""


class PluginError(BispecError, RuntimeError):
    """A plugin that is broken, ambiguous or in breach of its contract."""


class MissingExtraError(BispecError, ImportError):
    """An optional dependency is not installed."""


class OutputError(BispecError, OSError):
    """An output file cannot be written."""


class OutputExistsError(OutputError, FileExistsError):
    """An output file exists, and overwriting was not asked for."""


class BispecWarning(UserWarning):
    """Base of the package's warnings."""


class AccuracyWarning(BispecWarning):
    """A result is less accurate than was asked for."""


def warn(message: str, category: type[Warning] = BispecWarning) -> None:
    """Note a doubt on the results being made, and warn of it once, at the user's own line."""
    notes, _, voiced, _ = gathered()
    notes.append(message)
    if message in voiced:
        return
    voiced.add(message)
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if is_own(frame.f_globals.get("__name__")):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)


@contextlib.contextmanager
def one_of_each_kind() -> Iterator[None]:
    """Voice and note only the first of the warnings that differ in their numbers alone."""
    outer = gathered()
    kinds: dict[str, list[warnings.WarningMessage]] = {}
    start = len(outer.notes)
    with warnings.catch_warnings(record=True, action="always") as given:
        yield
    texts = {str(each.message) for each in given}
    outer.notes[start:] = [note for note in outer.notes[start:] if note not in texts]
    outer.voiced.difference_update(texts)
    for each in given:
        kinds.setdefault(re.sub(r"[-+\d.]+(e[-+]\d+)?", "", str(each.message)), []).append(each)
    for first, *others in kinds.values():
        more = f" The like holds for {len(others)} more." * bool(others)
        warn(f"{first.message}{more}", first.category)


def unknown_name(what: str, name: object, known: Iterable[str], note: str = "") -> InputError:
    """Return the error for an unknown name, with the nearest known one."""
    by_lower = {option.lower(): option for option in sorted(known)}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[near[0]]!r}?" if near else ""
    listing = f" Known: {', '.join(by_lower.values()) or 'none'}." if len(by_lower) <= 30 else ""
    return InputError(f"Unknown {what} {name!r}.{hint}{listing}{note}")


def require(module: str, *, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py: RuntimeError without an MPI library
        library = " mpich" if extra == "mpi" else ""
        raise MissingExtraError(
            f"{module} is needed here and cannot be imported ({str(error).splitlines()[0]}). "
            f'Install it with: pip install "bispec-plugins[{extra}]"{library}'
        ) from error
