"""The skies of the simulations, as the user names them: a number, files, arrays or a generator."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bispec_plugins.errors import InputError, require, warn
from bispec_plugins.files.identity import identity
from bispec_plugins.files.readings import split_options
from bispec_plugins.maps.montecarlo.ensemble import ENOUGH_SIMULATIONS, MIN_SIMULATIONS

MOST_SIMULATIONS = 100_000


class WithNoise(NamedTuple):
    """A sky that is the sum of two."""

    cmb: Any
    noise: Any


class _Folder:
    """A temporary folder that goes when this does."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="bispec-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class Spooled:
    """An array from a generator, which waits in a temporary file that goes when this does."""

    def __init__(self, sky: Any, folder: _Folder, number: int) -> None:
        self._folder, self._path = folder, folder.path / f"{number}.npy"
        self._wcs = getattr(sky, "wcs", None)
        np.save(self._path, np.ma.filled(sky, np.nan) if np.ma.isMA(sky) else np.asarray(sky))

    def load(self) -> Any:
        values = np.load(self._path)
        return (
            require("pixell.enmap", extra="car").ndmap(values, self._wcs) if self._wcs else values
        )


def parts_of(source: Any) -> list[Any]:
    """Return the paths or arrays whose sum is one sky."""
    parts = source if isinstance(source, WithNoise) else [source]
    return [part.load() if isinstance(part, Spooled) else part for part in parts]


def default_simulations(lmax: int) -> int:
    """Return how many skies keep the linear term's own noise to about 2% of sigma.

    With n skies it adds 1/n to the variance for each leg that has a linear term. At high lmax only
    the longest waves have one.
    """
    return ENOUGH_SIMULATIONS if lmax >= 1000 else 80


def simulation_sources(
    simulations: Any, lmax: int, *, needed: bool, noise: Any = None
) -> list[Any]:
    """Return the numbers of the skies to simulate, or the user's own skies with any `noise`."""
    is_number = simulations is None or isinstance(simulations, int | np.integer)
    if is_number and noise is not None:
        raise InputError(
            "noise_simulations are added to your own skies. Give those as simulations."
        )
    if simulations is None:
        simulations = default_simulations(lmax) if needed else 0
    if is_number and simulations > MOST_SIMULATIONS:
        raise InputError(
            f"The limit is {MOST_SIMULATIONS} simulations, and a few hundred are ample."
        )
    sources = list(range(simulations)) if is_number else _listed(simulations)
    if noise is not None:
        noises = _listed(noise)
        if len(noises) != len(sources):
            warn(
                f"There are {len(sources)} skies and {len(noises)} noise maps, so only the first "
                f"{min(len(sources), len(noises))} of each are used."
            )
        _check_repeats(noises)
        sources = list(map(WithNoise, sources, noises))
    if len(sources) < MIN_SIMULATIONS and (sources or needed):
        raise InputError(
            f"The linear term and the errors need {MIN_SIMULATIONS} simulations at least, and "
            f"{ENOUGH_SIMULATIONS} to be good to 4%."
        )
    return sources


def _check_repeats(noises: list[Any]) -> None:
    """Warn if too few of the noise maps differ. Files go by their paths."""
    count = len(
        {
            identity(
                [
                    os.fspath(p) if isinstance(p, os.PathLike) else np.asarray(p)
                    for p in parts_of(noise)
                ]
            )
            for noise in noises
        }
    )
    if count < min(len(noises), ENOUGH_SIMULATIONS):
        warn(
            f"Only {count} of the {len(noises)} noise maps differ, so the linear term holds their "
            "chance pattern, and sigma is off. Give each sky its own noise."
        )


def held(skies: Any) -> Any:
    """Return a generator's skies so that they can be read again, and anything else as it is."""
    if not isinstance(skies, Iterator):
        return skies
    folder, kept = _Folder(), list[Any]()
    for number, sky in enumerate(skies):
        if number == MOST_SIMULATIONS:
            raise InputError(f"The limit is {MOST_SIMULATIONS} simulations. End the generator.")
        kept.append(sky if isinstance(sky, str | os.PathLike) else Spooled(sky, folder, number))
    return kept


def _listed(skies: Any) -> list[Any]:
    if isinstance(skies, str | os.PathLike):
        pattern, _ = split_options(skies)
        options = os.fspath(skies).strip().removeprefix(pattern)  # they serve each file
        return [f"{file}{options}" for file in _matching_files(Path(pattern).expanduser())]
    if not isinstance(skies, Iterable):
        raise InputError("simulations must be an integer, or a list of skies.")
    return list(held(skies))


def _matching_files(pattern: Path) -> list[Path]:
    folder, names = (pattern, "*.fits*") if pattern.is_dir() else (pattern.parent, pattern.name)
    files = sorted(folder.glob(names))
    if not files:
        raise InputError(
            f"simulations must be an integer or some skies, and {pattern} matches no FITS file."
        )
    return files
