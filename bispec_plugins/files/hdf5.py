"""HDF5 files that say what they hold, and in which version of its format."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bispec_plugins.errors import BispecError, InputError
from bispec_plugins.files.atomic import PathLike, atomic_path


@contextlib.contextmanager
def create(path: PathLike, kind: str, version: int, *, overwrite: bool) -> Iterator[Any]:
    """Yield a new `h5py.File`, which appears at `path` only when it is complete."""
    import h5py

    with atomic_path(path, overwrite=overwrite) as scratch, _Stream(scratch, "w+") as stream:
        with h5py.File(stream, "w") as file:
            file.attrs.update(format=f"bispec-plugins {kind}", format_version=version)
            yield file
        if stream.failure:
            raise stream.failure


class _Stream(io.FileIO):
    """A file that keeps a failure for later: HDF5 crashes on closing a file whose write failed."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


def put(file: Any, name: str, data: Any, **attributes: str) -> None:
    """Add a dataset with a checksum, so that damage is an error and not a wrong number."""
    file.create_dataset(name, data=data, fletcher32=data.size > 0).attrs.update(attributes)


def holds(path: PathLike, kind: str) -> bool:
    """Return whether `path` is one of our files of this kind. `read` says why one is not."""
    import h5py

    try:
        with h5py.File(Path(path).expanduser(), "r") as file:
            return str(file.attrs.get("format")) == f"bispec-plugins {kind}"
    except OSError:
        return False


@contextlib.contextmanager
def read(path: PathLike, kind: str, newest_version: int) -> Iterator[Any]:
    """Yield the open `h5py.File`. Any failure to read it becomes an `InputError`."""
    import h5py

    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file, so it holds no {kind} that can be loaded.")
    try:
        with h5py.File(path, "r") as file:
            found = file.attrs.get("format", "data of another program")
            if found != f"bispec-plugins {kind}":
                raise InputError(f"{path} holds {found}, not a bispec-plugins {kind}.")
            if file.attrs["format_version"] > newest_version:
                raise InputError(
                    f"{path} has format version {file.attrs['format_version']}, and this release "
                    f"reads up to {newest_version}. Upgrade bispec-plugins."
                )
            yield file
    except BispecError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or incomplete ({error}). Make it again.") from error
