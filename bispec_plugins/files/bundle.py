"""Versioned, checksummed .npz files, for the cache and for checkpoints."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.files.atomic import atomic_path

FORMAT_VERSION = 1


def write_bundle(path: Path, arrays: Mapping[str, Array]) -> None:
    """Write `arrays` atomically."""
    with atomic_path(path, overwrite=True) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]


def read_bundle(path: Path) -> dict[str, Array] | None:
    """Return the arrays, or None for a file that is absent, damaged or of another version."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                return None
        with np.load(path, allow_pickle=False) as bundle:
            arrays = dict(bundle)
    except Exception:  # zipfile and numpy report damage by a dozen kinds of exception
        return None
    return arrays if arrays.pop("format_version", None) == FORMAT_VERSION else None
