"""Which skies the simulations are: seeded ones by their numbers, or the user's own."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.readings import split_options
from bispec_plugins.files.text import existing_file

MIN_SIMULATIONS = 8
ENOUGH_SIMULATIONS = 64


def default_simulations(lmax: int) -> int:
    """Return how many skies keep the linear term's own noise to about 2% of sigma.

    With n skies it adds 1/n to the variance for each leg that has a linear term. At high lmax only
    the longest waves have one.
    """
    return ENOUGH_SIMULATIONS if lmax >= 1000 else 80


def simulation_sources(
    simulations: int | PathLike | Sequence[Any] | None, lmax: int, *, needed: bool
) -> list[Any]:
    """Return the numbers of the skies to simulate, or the user's own skies."""
    if simulations is None:
        simulations = default_simulations(lmax) if needed else 0
    if isinstance(simulations, str | os.PathLike):
        pattern, _ = split_options(simulations)
        options = os.fspath(simulations).strip().removeprefix(pattern)  # they serve each file
        simulations = [f"{file}{options}" for file in _matching_files(Path(pattern).expanduser())]
    if isinstance(simulations, float):
        raise InputError("simulations must be an integer, or a list of skies.")
    sources = list(range(simulations) if isinstance(simulations, int | np.integer) else simulations)
    if len(sources) < MIN_SIMULATIONS and (sources or needed):
        raise InputError(
            f"The linear term and the errors need {MIN_SIMULATIONS} simulations at least, and "
            f"{ENOUGH_SIMULATIONS} to be good to 4%."
        )
    return sources


def _matching_files(pattern: Path) -> list[Path]:
    folder, names = (pattern, "*.fits*") if pattern.is_dir() else (pattern.parent, pattern.name)
    files = sorted(folder.glob(names))
    if not files:
        raise InputError(
            f"simulations must be an integer or some skies, and {pattern} matches no FITS file."
        )
    return files


def source_identity(source: Any) -> Any:
    """Return what tells one of `simulation_sources` from another, without reading a file."""
    if isinstance(source, str | os.PathLike):
        name, options = split_options(source)
        path = existing_file(name, limit_mb=np.inf)
        return str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns, *options.items()
    return np.asarray(source)
