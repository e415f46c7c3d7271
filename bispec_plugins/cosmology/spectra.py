"""The angular power spectra of a cosmology."""

import dataclasses
import itertools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.spectra_files import read_spectra
from bispec_plugins.errors import InputError


@dataclass(frozen=True, eq=False)
class Spectra:
    """C_l from l = 0. Each field's is in muK, and the lensing potential phi has no unit."""

    signal: Array
    """Shape (l, 2, 2), for T and E."""
    potential: Array
    """C^(T phi) and C^(E phi), shape (l, 2)."""

    def up_to(self, lmax: int) -> "Spectra":
        return Spectra(self.signal[: lmax + 1], self.potential[: lmax + 1])


def spectra_of(source: Any, *, noise: bool = False) -> Any:
    """Return the spectra of a file or of a list of files, and anything else as it is."""
    items = source if isinstance(source, list | tuple) and source else [source]
    is_file = all(isinstance(item, str | os.PathLike) for item in items)
    return read_spectra(items, noise=noise) if is_file else source


def with_user_spectra(model: Spectra, source: Any, fields: Fields, lmax: int) -> Spectra:
    """Return `model` with TT, TE and EE up to `lmax` from a file, or a dict of C_l in muK^2."""
    if source is None:
        return model
    given = spectra_of(source)
    signal = model.signal.copy()
    for (x, i), (y, j) in itertools.combinations_with_replacement(fields.columns.items(), 2):
        values = column(given, x + y, 2, lmax, "The spectra")
        signal[2 : lmax + 1, i, j] = signal[2 : lmax + 1, j, i] = values
    return dataclasses.replace(model, signal=signal)


def column(spectra: Any, name: str, lmin: int, lmax: int, what: str) -> Array:
    """Return one spectrum of a dict from `lmin` to `lmax`, or say what is missing."""
    if not isinstance(spectra, Mapping) or name not in spectra:
        raise InputError(f"{what} have no {name}.")
    given = np.asarray(spectra[name], dtype=float)
    values = given[lmin : lmax + 1]
    if values.shape != (lmax + 1 - lmin,) or not np.all(np.isfinite(values)):
        known = np.flatnonzero(np.isfinite(given))
        has = f", and run from {known[0]} to {known[-1]}" if len(known) else ""
        raise InputError(
            f"{what} must cover {name} from l = {lmin} to {lmax}{has}. Change lmin or lmax."
        )
    return values
