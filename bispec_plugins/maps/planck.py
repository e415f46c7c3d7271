"""Planck's 2018 analysis of SMICA in T and E: its files, its settings and its published fits."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bispec_plugins.analysis.experiments.experiment import Experiment
from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError, warn
from bispec_plugins.framework.downloads import fetch, sha256_of
from bispec_plugins.maps.estimates import Estimate
from bispec_plugins.maps.measurement import Measurement
from bispec_plugins.maps.montecarlo.ensemble import MIN_SIMULATIONS
from bispec_plugins.maps.pipeline import measure
from bispec_plugins.maps.sky.skies import load_masks, load_sky, nside_of
from bispec_plugins.notes import gathered, noted
from bispec_plugins.results.tables import Table

log = logging.getLogger(__name__)

_IRSA = "https://irsa.ipac.caltech.edu/data/Planck/release_3/"
_MAPS, _MASKS = _IRSA + "all-sky-maps/maps/component-maps/cmb/", _IRSA + "ancillary-data/masks/"
_ARCHIVE = "https://pla.esac.esa.int/pla/aio/product-action?SIMULATED_MAP.FILE_ID="
LMAX_T, LMIN_E, LMAX_E = 2500, 4, 1500
ORDER = 64
"""These splines follow a wave in K up to about 500 Mpc. The cost goes as their cube."""
MOST_PAIRS = 300
PUBLISHED = {"local": (-0.9, 5.1), "equilateral": (-26.0, 47.0), "orthogonal": (-38.0, 24.0)}
"""f_NL and sigma with the lensing bias subtracted (Planck 2018 IX, arXiv:1905.05697)."""


class File(NamedTuple):
    name: str
    folder: str
    """The address to which its name is appended."""
    size: int
    sha256: str | None = None


SKY = File(
    "COM_CMB_IQU-smica_2048_R3.00_full.fits",
    _MAPS,
    2013312960,
    "60952c645eb33d151905ddf5837477e15ca02a3261feca4ceca3c3feece4f9ac",
)
MASKS = (
    File(
        "COM_Mask_CMB-common-Mask-Int_2048_R3.00.fits",
        _MASKS,
        201335040,
        "23f49a3479073408b83a7f1bb2cca490d9be7f934b2e0e891524b6a1d06a5fc4",
    ),
    File(
        "COM_Mask_CMB-common-Mask-Pol_2048_R3.00.fits",
        _MASKS,
        201335040,
        "c967e45449596c561c940d7ca0d494f1a26d947e6b5a9ef44185fdbf93b036d4",
    ),
)
HALVES = (
    File(
        "COM_CMB_IQU-smica_2048_R3.00_hm1.fits",
        _MAPS,
        603990720,
        "736338208cf0b494c3b6c13c444f116262c8052dcb4a7842dc738bf6a4a426b0",
    ),
    File(
        "COM_CMB_IQU-smica_2048_R3.00_hm2.fits",
        _MAPS,
        603990720,
        "0a4dc860a6f7bbdb5980cd7ac1d187ba9139a383c9c47f159e069281c3d5f3a5",
    ),
)
HALF_MASKS = tuple(
    File(f"COM_Mask_CMB-HM-Misspix-Mask-{kind}_2048_R3.00.fits", _MASKS, 201335040)
    for kind in ("Int", "Pol")
)


def simulated(kind: str, pairs: int) -> list[File]:
    """Return the first files of the "cmb" or the "noise" simulations."""
    return [
        File(f"dx12_v3_smica_{kind}_mc_{n:05}_raw.fits", _ARCHIVE, 603987840) for n in range(pairs)
    ]


def missing_files(folder: Path, pairs: int) -> list[File]:
    """Return what the analysis needs and the folder lacks."""
    if pairs and not MIN_SIMULATIONS <= pairs <= MOST_PAIRS:
        raise InputError(
            f"Planck's simulations serve as {MIN_SIMULATIONS} to {MOST_PAIRS} pairs, not {pairs}."
        )
    noise = [*simulated("cmb", pairs), *simulated("noise", pairs)] or [*HALVES, *HALF_MASKS]
    return [file for file in (SKY, *MASKS, *noise) if not (folder / file.name).is_file()]


def fetch_files(files: list[File], folder: Path, mirror: str | None) -> None:
    """Download files. Those of a mirror are kept whatever their hashes, which are judged later."""
    for file in files:
        address = (mirror.rstrip("/") + "/" if mirror else file.folder) + file.name
        where = f"After a lost connection, run the command again. Or put the file into {folder}."
        log.info("Fetching %s.", file.name)
        fetch(address, folder / file.name, b"SIMPLE", None if mirror else file.sha256, where)


@noted
def measure_planck(folder: Path, pairs: int, lmax: int, **options: Any) -> Measurement:
    """Return the measurement of the files in a folder. `options` are those of `measure`."""
    known = (SKY, *MASKS, *(() if pairs else HALVES))
    if altered := [file.name for file in known if sha256_of(folder / file.name) != file.sha256]:
        warn(f"{', '.join(altered)}: not the files of Planck's release, by their hashes.")
    else:
        gathered().citations.append("Planck 2018 IV, arXiv:1807.06208")
    if pairs:
        for name, kind in (("simulations", "cmb"), ("noise_simulations", "noise")):
            options[name] = [folder / file.name for file in simulated(kind, pairs)]
    else:
        options["half_missions"] = [_half_mission(folder, half) for half in HALVES]
    masks = [folder / mask.name for mask in MASKS]
    ranges = Experiment(lmin_e=LMIN_E, lmax_e=min(LMAX_E, lmax))
    return measure(folder / SKY.name, lmax, "TE", ranges, masks[0], mask_e=masks[1], **options)


def _half_mission(folder: Path, half: File) -> Array:
    """Return I, Q and U in muK, with NaN in the pixels that either half missed."""
    maps = load_sky(folder / half.name, "TE", None).data.astype(np.float32)
    kept, _ = load_masks(
        folder / HALF_MASKS[0].name, folder / HALF_MASKS[1].name, nside_of(maps.shape[1]), "TE"
    )
    assert kept is not None
    maps[~kept[[0, 1, 1]]] = np.nan
    return np.asarray(maps)


def beside_published(fit: Estimate) -> Table:
    """Return the fits of `PUBLISHED`, in its order, beside those."""
    fnl, sigma = zip(*PUBLISHED.values())
    columns = {"f_NL": fit.fnl, "sigma": fit.sigma, "Planck's f_NL": fnl, "Planck's sigma": sigma}
    return Table("shape", PUBLISHED, columns.items())
