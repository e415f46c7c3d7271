"""Fetching Planck's data, which are not part of this package."""

import contextlib
import hashlib
import logging
import os
import time
from pathlib import Path
from typing import Any

from bispec_plugins.constraints.modal_files import is_modal_file
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import atomic_path
from bispec_plugins.files.cache import cache_folder
from bispec_plugins.framework.progress import ProgressBar
from bispec_plugins.hookspecs import hookimpl

log = logging.getLogger(__name__)

NAME = "planck-pr4"
VARIABLE = "BISPEC_PLANCK_PR4"
"""The environment variable that names a copy of the file, or the address of a mirror."""
FILE = "binned_shape_data.npz"
PROJECT = "oliverphilcox/Binned-Bispectrum-Shape"
ADDRESS = f"https://raw.githubusercontent.com/{PROJECT}/main/{FILE}"
SHA256 = "46e301d2989d8ea2e1a6e7cc56c70793825e695294d1ca04fe005fa7a757517e"
WHERE = (
    f"Planck's file is {FILE} at https://github.com/{PROJECT}. Pass its path: --data {FILE}, "
    f"data='{FILE}' in Python, or the environment variable {VARIABLE}."
)
MODES_NAME, MODES_VARIABLE, MODES_FILE = "cmb-best", "BISPEC_CMB_BEST", "cmbbest_data.hdf5"
_RELEASES = "https://github.com/Wuhyun/CMB-BEST/releases"
MODES_ADDRESS = f"{_RELEASES}/download/datafile/{MODES_FILE}"
MODES_WHERE = (
    f"CMB-BEST's file is {MODES_FILE} at {_RELEASES}. Pass its path as the data, or in the "
    f"environment variable {MODES_VARIABLE}."
)
_TIMEOUT_SECONDS, _PAUSE_SECONDS, _ATTEMPTS = 15, 1, 3
_CHUNK = 1_000_000


@hookimpl
def bispec_data() -> dict[str, Any]:
    return {NAME: planck_file, MODES_NAME: modes_file}


def planck_file() -> Path:
    """Return the path of the release, which is downloaded into the cache once."""
    source = os.environ.get(VARIABLE) or ADDRESS
    if not source.startswith(("http://", "https://")):
        return Path(source).expanduser()
    path = cache_folder() / NAME / FILE
    if not _is_release(path):
        log.info("Fetching Planck's binned shape function (Philcox 2026, MIT licence).")
        fetch(source, path, b"PK", SHA256, WHERE)
    return path


def modes_file() -> Path:
    """Return the path of CMB-BEST's file, which is downloaded into the cache once."""
    source = os.environ.get(MODES_VARIABLE) or MODES_ADDRESS
    if not source.startswith(("http://", "https://")):
        return Path(source).expanduser()
    path = cache_folder() / MODES_NAME / MODES_FILE
    if not is_modal_file(path):  # no hash is published, so its reader checks the fits
        log.info("Fetching CMB-BEST's Planck data (Sohn et al. 2023), of over 400 MB.")
        fetch(source, path, b"\x89HDF", None, MODES_WHERE)
    return path


def _is_release(path: Path) -> bool:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == SHA256
    except OSError:
        return False


def fetch(address: str, path: Path, start: bytes, sha256: str | None, where: str) -> None:
    """Download a file that begins with `start`, with a progress bar. Nothing else is kept.

    `where` says how else to get it.
    """
    import requests

    for attempt in range(1, _ATTEMPTS + 1):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(path, overwrite=True) as scratch:
                failure = _received(address, scratch, start, sha256)
                if failure:
                    raise InputError(f"{failure}, so it was not kept. {where}")
            return
        except OSError as error:  # the errors of requests are among these
            cause = error.__cause__ or error
            status = getattr(getattr(cause, "response", None), "status_code", 500)
            if (
                attempt == _ATTEMPTS
                or status < 500
                or not isinstance(cause, requests.RequestException)
            ):
                raise InputError(
                    f"Cannot download {address} into {path.parent} ({type(cause).__name__}). "
                    f"{where}"
                ) from error
            time.sleep(_PAUSE_SECONDS * attempt)


def _received(address: str, path: Path, start: bytes, sha256: str | None) -> str | None:
    """Write what an address answers to a file, and return what is wrong with that, if anything."""
    import requests

    state = hashlib.sha256()
    with requests.get(address, stream=True, timeout=_TIMEOUT_SECONDS) as answer:
        answer.raise_for_status()
        megabytes = int(answer.headers.get("content-length", 0)) // _CHUNK + 1
        bar = ProgressBar(f"{Path(address).name}, MB", megabytes, 0)
        with contextlib.closing(bar), path.open("wb") as file:
            for chunk in answer.iter_content(_CHUNK):
                if not file.tell() and not chunk.startswith(start):
                    return f"{address} answered with something else, such as a network's login page"
                file.write(chunk)
                state.update(chunk)
                bar.advance()
    if sha256 not in (None, state.hexdigest()):
        return f"The file at {address} has changed: its hash is not that of the known release"
    return None
