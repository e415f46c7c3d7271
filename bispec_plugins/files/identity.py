"""Whether two things are the same: the keys of caches, checkpoints, set-ups and --resume."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
import types
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.files.readings import split_options
from bispec_plugins.notebook import is_library, is_own


def identity(*values: Any) -> str:
    """Return a hash of numbers, text, arrays, and containers or dataclasses of them.

    Anything else, such as a function, cannot be identified. It makes a hash that equals no other,
    so whatever depends on it is computed again. Stored files hold these hashes, which must stay.
    """
    state = hashlib.sha256()
    for part in _parts(values):
        state.update(part)
        state.update(b"|")
    return state.hexdigest()[:32]


def by_content(source: Any) -> Any:
    """Return the name of a file as its content and the options after it, and all else as it is."""
    if isinstance(source, str | os.PathLike):
        name, options = split_options(source)
        with contextlib.suppress(OSError), Path(name).expanduser().open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest(), options
    return source


def program(start: Any) -> list[Any]:
    """Return the user's code that an object can run, and the real numbers that this can read.

    It shows an edit that no sampled value happens to meet, and never stands without such values.
    Integers and lists are passed over, because code keeps count of its calls in them.
    """
    found: list[Any] = []
    waiting, met = [start], {}
    while waiting:
        item = waiting.pop()
        if isinstance(item, float | np.ndarray):
            found.append(item)
        elif isinstance(item, types.CodeType):
            found += [item.co_code, [c for c in item.co_consts if isinstance(c, int | complex)]]
        if id(item) not in met:
            met[id(item)] = item
            waiting += _reachable(item)
    return found


def _reachable(item: Any) -> Iterable[Any]:
    if isinstance(item, dict | tuple):
        return item.values() if isinstance(item, dict) else item
    if isinstance(item, types.CodeType):
        return item.co_consts
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, types.MethodType):
        return item.__func__, item.__self__
    if is_library(getattr(item, "__name__" if inspect.ismodule(item) else "__module__", "sys")):
        return ()
    if isinstance(item, types.FunctionType):
        cells = [cell.cell_contents for cell in item.__closure__ or () if cell != types.CellType()]
        named = [item.__globals__.get(name) for name in item.__code__.co_names]
        return item.__code__, item.__defaults__, item.__kwdefaults__, *cells, *named
    return type(item), *getattr(item, "__dict__", {}).values()


def _parts(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | complex | str | bytes | range):
        yield repr(value).encode()  # for these, that is the whole value
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items()))
    elif isinstance(value, list | tuple):
        yield b"["
        for item in value:
            yield from _parts(item)
        yield b"]"
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        members = [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
        code = [] if is_own(type(value).__module__) else [program(value)]
        yield from _parts([type(value).__qualname__, *members, *code])
    else:
        yield os.urandom(16)
