"""Fetching Planck's binned shape function, which is not part of this package."""

import hashlib
import logging
import os
from pathlib import Path
from typing import Any

from bispec_plugins.errors import InputError
from bispec_plugins.files.cache import cache_folder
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
_TIMEOUT_SECONDS = 15


@hookimpl
def bispec_data() -> dict[str, Any]:
    return {NAME: planck_file}


def planck_file() -> Path:
    """Return the path of the release, which is downloaded into the cache once."""
    source = os.environ.get(VARIABLE) or ADDRESS
    if not source.startswith(("http://", "https://")):
        return Path(source).expanduser()
    path = cache_folder() / NAME / FILE
    if not _is_release(path):
        _download(source, path)
    return path


def _is_release(path: Path) -> bool:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == SHA256
    except OSError:
        return False


def _download(address: str, path: Path) -> None:
    import pooch

    log.info("Fetching Planck's binned shape function (Philcox 2026, MIT licence).")
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:  # pooch names the address and the folder as it starts
        pooch.retrieve(address, f"sha256:{SHA256}", path.name, path.parent, downloader=downloader)
    except OSError as error:  # the errors of requests are among these
        raise InputError(
            f"Cannot download {address} into {path.parent} ({type(error).__name__}). {WHERE}"
        ) from error
    except ValueError as error:
        raise InputError(
            f"The file at {address} has changed: its hash is not that of the release that this "
            f"version knows, so it was not kept. {WHERE}"
        ) from error
