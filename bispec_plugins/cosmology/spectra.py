"""The angular power spectra of a cosmology."""

import dataclasses
import itertools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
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
    """Shape (l, 2, 2), for T and E. `BModes` adds a row and a column for B."""
    potential: Array
    """C^(T phi) and C^(E phi), shape (l, 2)."""

    def up_to(self, lmax: int) -> "Spectra":
        return Spectra(self.signal[: lmax + 1], self.potential[: lmax + 1])

    def without_b(self) -> "Spectra":
        return Spectra(self.signal[:, :2, :2], self.potential[:, :2])


@dataclass(frozen=True)
class BModes:
    """What sets the Gaussian B of the sky."""

    r: float = 0.0
    """The tensor-to-scalar ratio at k = 0.05/Mpc, of a flat spectrum. It adds to T and E too."""
    lensing_b: float = 1.0
    """The share of lensing's B power that delensing has left."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Real) or not 0 <= float(value) <= 1:
                raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")

    def checked(self, fields: str, spectra: Any) -> "BModes":
        """Return these, unless they would have no effect."""
        if self.lensing_b != 1 and "B" not in fields:
            raise InputError(
                "lensing_b has no effect without B. Leave it out, or use fields='TEB'."
            )
        if self != BModes() and spectra is not None:
            raise InputError("Given spectra are the whole signal, so leave r and lensing_b out.")
        return self

    @property
    def record(self) -> dict[str, float]:
        """The entries of a result's inputs."""
        return {} if self == BModes() else {name: float(v) for name, v in vars(self).items()}

    def added(self, scalars: Spectra, lensing: Array, tensor: Array) -> Spectra:
        """Return spectra of three fields, from lensing's C^BB and the tensors' of r = 1."""
        signal = self.r * tensor
        signal[:, :2, :2] += scalars.signal
        signal[:, 2, 2] += self.lensing_b * lensing
        return Spectra(signal, np.pad(scalars.potential, ((0, 0), (0, 1))))


def spectra_of(source: Any, *, noise: bool = False) -> Any:
    """Return the spectra of a file or of a list of files, and anything else as it is."""
    items = source if isinstance(source, list | tuple) and source else [source]
    is_file = all(isinstance(item, str | os.PathLike) for item in items)
    return read_spectra(items, noise=noise) if is_file else source


def with_user_spectra(model: Spectra, source: Any, fields: Fields, lmax: int) -> Spectra:
    """Return `model` with TT, TE, EE and BB up to `lmax` from a file, or a dict of C_l in muK^2."""
    if source is None:
        return model
    given = spectra_of(source)
    signal = model.signal.copy()
    for (x, i), (y, j) in itertools.combinations_with_replacement(fields.columns.items(), 2):
        if (x + y).count("B") == 1:  # which parity forbids
            continue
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
