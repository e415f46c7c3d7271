"""NumPy's files of plain arrays, and our versioned ones for the cache and for checkpoints."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike, atomic_path
from bispec_plugins.files.text import existing_file

FORMAT_VERSION = 1


def is_numpy(path: PathLike) -> bool:
    """Whether a name is that of an .npy or .npz file, or of a folder."""
    return Path(path).expanduser().is_dir() or Path(path).suffix.lower() in (".npy", ".npz")


def load_numpy(name: PathLike, limit_mb: float) -> Any:
    """Return the array of an .npy file, or the named arrays of an .npz file or a folder."""
    if Path(name).expanduser().is_dir():
        files = sorted(Path(name).expanduser().glob("*.npy"))
        if not files or sum(file.stat().st_size for file in files) > 1e6 * limit_mb:
            raise InputError(f"The folder {name} must hold .npy files, up to {limit_mb} MB.")
        return {file.stem: load_numpy(file, limit_mb) for file in files}
    path = existing_file(name, limit_mb=limit_mb)
    try:
        if not zipfile.is_zipfile(path):
            return np.load(path, allow_pickle=False)
        with np.load(path, allow_pickle=False) as bundle:
            if sum(entry.file_size for entry in bundle.zip.infolist()) > 1e6 * limit_mb:
                raise ValueError(f"it unpacks to more than {limit_mb} MB")
            if damaged := bundle.zip.testzip():
                raise ValueError(f"{damaged} is damaged")
            return dict(bundle)
    except Exception as error:  # zipfile and numpy report damage by a dozen kinds of exception
        raise InputError(f"{path} is not a whole NumPy file of plain arrays: {error}") from error


def write_bundle(path: Path, arrays: Mapping[str, Array]) -> None:
    """Write `arrays` atomically."""
    with atomic_path(path, overwrite=True) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]


def read_bundle(path: Path) -> dict[str, Array] | None:
    """Return the arrays, or None for a file that is absent, damaged or of another version."""
    try:
        arrays: dict[str, Array] = dict(load_numpy(path, np.inf))
    except (InputError, TypeError, ValueError):
        return None
    return arrays if arrays.pop("format_version", None) == FORMAT_VERSION else None
