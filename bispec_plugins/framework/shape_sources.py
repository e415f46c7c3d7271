"""From what the user gives to a `Shape`: a name, a function, a Python file or a table."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.errors import InputError, warn
from bispec_plugins.files.readings import parse_assignments
from bispec_plugins.framework.python_files import from_python_file
from bispec_plugins.framework.registry import registry
from bispec_plugins.notes import inherit
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.panels import shape_figure
from bispec_plugins.primordial.power import SCALE_INVARIANT
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.primordial.tabulated import tabulated_shape
from bispec_plugins.results.figures import Figure

_WITH_PARAMETERS = re.compile(r"(.+?)\(([^()]*=.*)\)")
_IN_PYTHON_FILE = re.compile(r"(.+\.py)(?::(\w*))?")


def resolve_shape(source: Any, /, **parameters: Any) -> Shape:
    """Return a shape with its parameters set.

    source: a registered name, a function of (k1, k2, k3), a `Shape`, "file.py:function", or the
        path of a table. Text may end in values, as in "feature(omega=100, phase=0.5)".
    parameters: values for the function's keywords. A table takes those of `tabulated_shape`.
    """
    if isinstance(source, str | os.PathLike):
        text, in_name = split_values(os.fspath(source))
        for key in in_name.keys() & parameters.keys():
            if not np.array_equal(parameters[key], in_name[key]):
                warn(f"{source} sets {key} itself, so {key}={parameters[key]} has no effect.")
        parameters = parameters | in_name
        if (own := in_python_file(text)) is not None:
            source = own
        elif ("shape", text) not in registry().plugins and _looks_like_a_file(text):
            if Path(text).suffix.lower() in (".h5", ".hdf5"):
                raise InputError(
                    f"{text} is a stored result, whose shape and parameters are fixed. Give the "
                    "shape itself here."
                )
            return tabulated_shape(text, **parameters)
        else:
            source = registry().find("shape", text).target
    if not callable(source):
        raise InputError(
            f"A shape is a name, a file or a function of (k1, k2, k3), not {source!r}."
        )
    found = source if isinstance(source, Shape) else Shape(source)
    return inherit(found.with_parameters(**parameters) if parameters else found)


def in_python_file(text: str) -> Any:
    """Return what text such as "model.py:shape" names, or None for any other text."""
    match = _IN_PYTHON_FILE.fullmatch(text)
    return from_python_file(match[1], match[2] or "shape") if match else None


def split_values(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the values in text such as "feature(omega=100)"."""
    match = _WITH_PARAMETERS.fullmatch(text.strip())
    return (match[1], parse_assignments(match[2].split(","))) if match else (text.strip(), {})


def _looks_like_a_file(text: str) -> bool:
    return (
        bool(Path(text).suffix)
        or os.sep in text
        or Path(text).is_file()
        or any(Path(text).glob("*.npy"))
    )


def plot_shape(shape: Any, *, ax: Any = None) -> Figure:
    """Return a figure of a shape on its triangle, for ns = 1."""
    model = resolve_shape(shape)
    return shape_figure(BoundShape(model, SCALE_INVARIANT).leading, model.label, ax)
