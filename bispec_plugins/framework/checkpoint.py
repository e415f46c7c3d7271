"""Finished tasks on disk, so that an interrupted job resumes with any number of processes."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError, OutputError, warn
from bispec_plugins.files.atomic import PathLike, atomic_path, check_writable
from bispec_plugins.files.numpy_files import read_bundle, write_bundle

FORMAT_VERSION = 1
_MANIFEST = "inputs.json"
_GRACE_SECONDS = 2.0
"""A job that ends sooner writes nothing."""
CONTENT = "content"
"""The input that identifies functions and files. If it alone differs, the job starts again."""


class Checkpoint:
    """A folder with the job's inputs and one file for each finished task."""

    def __init__(self, folder: PathLike, inputs: Mapping[str, Any], *, resume: bool) -> None:
        self.folder = Path(folder).expanduser()
        self._inputs = json.loads(json.dumps(inputs))
        self._unsaved: dict[str, Array] = {}
        self._started = time.monotonic()
        manifest = self.folder / _MANIFEST
        if manifest.exists() and not resume:
            raise InputError(
                f"{self.folder} holds the checkpoint of an earlier run. Pass --resume "
                "(resume=True in Python) to continue it, or delete it to start again."
            )
        if manifest.exists():
            self._check_inputs(manifest)
        else:
            check_writable(manifest if self.folder.is_dir() else self.folder, overwrite=False)

    def load(self, stage: str) -> dict[int, Array]:
        """Return the finished tasks of a stage, by index. A damaged one counts as unfinished."""
        files = self.folder.glob(f"task-{stage}-*.npz")
        bundles = {int(path.stem.rpartition("-")[2]): read_bundle(path) for path in files}
        return {index: bundle["value"] for index, bundle in bundles.items() if bundle}

    def add(self, stage: str, index: int, value: Array) -> None:
        """Record a finished task."""
        self._unsaved[f"task-{stage}-{index}.npz"] = value
        if time.monotonic() - self._started > _GRACE_SECONDS:
            self.flush()

    def flush(self) -> None:
        """Write what has been recorded."""
        manifest = self.folder / _MANIFEST
        if self._unsaved and not manifest.exists():
            self.folder.mkdir(exist_ok=True)
            with atomic_path(manifest, overwrite=True) as scratch:
                content = {"format_version": FORMAT_VERSION, "inputs": self._inputs}
                scratch.write_text(json.dumps(content))
        for name in list(self._unsaved):
            write_bundle(self.folder / name, {"value": self._unsaved[name]})
            del self._unsaved[name]

    def _check_inputs(self, manifest: Path) -> None:
        try:
            content = json.loads(manifest.read_text())
            version, stored = content["format_version"], dict(content["inputs"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{manifest} is damaged. Delete its folder and start again."
            ) from error
        if version != FORMAT_VERSION:
            raise InputError(f"{self.folder} has checkpoint format {version}. Upgrade the package.")
        changed = [key for key, own in self._inputs.items() if _differs(stored.get(key, own), own)]
        if changed == [CONTENT]:
            warn(
                f"A function or a file may have changed since {self.folder} was made, so the run "
                "starts from the beginning."
            )
            return discard_checkpoint(self.folder)
        if changed := [key for key in changed if key != CONTENT]:
            raise InputError(
                f"Cannot resume from {self.folder}: it was made with other inputs "
                f"({', '.join(changed)}). Repeat the original ones, or delete it to start again."
            )


def _differs(stored: Any, value: Any) -> bool:
    """What an earlier release did not record, as the options of an object, cannot be compared."""
    if isinstance(stored, dict) and stored.get("options") == {}:
        return bool(stored["name"] != value["name"])
    return bool(stored != value)


def discard_checkpoint(folder: PathLike) -> None:
    """Remove a checkpoint's own files, and its folder if that leaves it empty."""
    folder = Path(folder).expanduser()
    try:
        for pattern in ("task-*.npz", ".*.partial.*", _MANIFEST):
            for path in folder.glob(pattern):
                path.unlink()
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()
    except OSError as error:
        raise OutputError(f"Cannot remove the checkpoint {folder}: {error.strerror}.") from error
