"""What the package knows of IPython and Jupyter, and of which code is the user's."""

import linecache
import sys
import traceback
from types import FrameType
from typing import Any

_OWN_PACKAGES = ("bispec_plugins", "bispec_shapes", "bispec_backends")
_MOST_PLACES = 8
"""Of a deep stack, a short traceback keeps this many of the last lines."""


def ipython_shell() -> Any:
    """Return the running IPython shell, or None."""
    return getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()


def notebook_shell() -> Any:
    """Return the shell if it can show HTML and pictures, as a terminal's cannot, or None."""
    shell = ipython_shell()
    return shell if hasattr(shell, "kernel") else None


def display(content: Any, **options: Any) -> Any:
    """Call IPython's `display`. Only for use where there is a `notebook_shell`."""
    return sys.modules["IPython.display"].display(content, **options)


def is_own(module: Any) -> bool:
    """Return whether the module of this name belongs to this project."""
    return str(module).partition(".")[0] in _OWN_PACKAGES


def is_library(module: Any) -> bool:
    """Return whether the module of this name is part of Python, or was installed by pip."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return str(module).partition(".")[0] in sys.stdlib_module_names or "-packages" in file


def short_traceback(error: BaseException, *, with_plugins: bool) -> list[str]:
    """Return the user's own lines that led to an error or to its causes, and then its message.

    with_plugins: keep the causes' lines in installed packages too, where a plugin's code lives.
    After `%xmode Verbose` it is the whole traceback.
    """
    shell = ipython_shell()
    if shell and shell.InteractiveTB.mode == "Verbose":
        return "".join(traceback.format_exception(error)).splitlines()
    places, chain = [], [error]
    while (cause := chain[-1].__cause__) and cause not in chain:
        chain.append(cause)
    for link in chain:
        for frame, line in traceback.walk_tb(link.__traceback__):
            module = frame.f_globals.get("__name__")
            is_wanted = not is_library(module) or (with_plugins and link is not error)
            if is_wanted and not is_own(module):
                places.append(_place(frame, line, shell))
    message = [f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
    return [*list(dict.fromkeys(places))[-_MOST_PLACES:], *message]


def _place(frame: FrameType, line: int, shell: Any) -> str:
    file, function = frame.f_code.co_filename, frame.f_code.co_name
    cell = shell.compile.format_code_name(file) if shell else None
    where = f"{' '.join(cell or ('File', file))}, line {line}"
    inside = "" if function == "<module>" else f", in {function}"
    return f"{where}{inside}\n    {linecache.getline(file, line).strip()}".rstrip()
