"""Fetching Planck's data, which are not part of this package."""

import logging
import os
from pathlib import Path
from typing import Any

from bispec_plugins.constraints.modal_files import is_modal_file
from bispec_plugins.files.cache import cache_folder
from bispec_plugins.framework.downloads import fetch, sha256_of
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
    return path.is_file() and sha256_of(path) == SHA256
