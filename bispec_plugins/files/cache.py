"""A disk cache of what depends on the cosmology alone.

Entries appear atomically, so processes share the folder without locks. The cache is only ever
a shortcut: an entry that cannot be read is recomputed, and one that cannot be written is dropped.
"""

import contextlib
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import platformdirs

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.files.identity import identity
from bispec_plugins.files.numpy_files import read_bundle, write_bundle
from bispec_plugins.files.versions import version

_RECIPE = 4
"""Raise this when a change to the code alters what is cached."""


def cache_folder() -> Path:
    """Return BISPEC_CACHE, or the user's cache folder."""
    chosen = os.environ.get("BISPEC_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("bispec-plugins")


def cached(key: Any, compute: Callable[[], Mapping[str, Array]]) -> Mapping[str, Array]:
    """Return the arrays stored under `key`, or compute and store them."""
    limit = _size_limit()
    path = cache_folder() / f"bispec-{identity(_RECIPE, version('bispec-plugins'), key)}.npz"
    stored = read_bundle(path)
    if stored is not None:
        with contextlib.suppress(OSError):
            os.utime(path)
        return stored
    arrays = compute()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bundle(path, arrays)
        _evict(path.parent, limit)
    return arrays


def _size_limit() -> float:
    text = os.environ.get("BISPEC_CACHE_MB") or "500"
    try:
        return float(text) * 1e6
    except ValueError:
        raise InputError(f"BISPEC_CACHE_MB must be a number of megabytes, not {text!r}.") from None


def _evict(folder: Path, limit: float) -> None:
    """Remove the entries used longest ago until the rest fit, and what killed writers left."""
    entries = []
    for path in [*folder.glob("bispec-*.npz"), *folder.glob(".*.partial.npz")]:
        with contextlib.suppress(FileNotFoundError):  # another process may be evicting too
            status = path.stat()
            if not path.name.startswith("."):
                entries.append((status.st_mtime, status.st_size, path))
            elif status.st_mtime < time.time() - 3600:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > limit:
            path.unlink(missing_ok=True)
