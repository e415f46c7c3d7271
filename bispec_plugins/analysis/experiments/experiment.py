"""A beam, noise, a sky fraction and a range of multipoles."""

import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.analysis.experiments.beam_files import beam_rows, read_beam
from bispec_plugins.analysis.experiments.channels import (
    ARCMIN,
    channels_of,
    check_amount,
    gaussian_beam,
    inverse_variance_sum,
)
from bispec_plugins.arrays import Array, BoolArray
from bispec_plugins.cosmology.fields import LETTERS, Fields
from bispec_plugins.cosmology.spectra import column, spectra_of
from bispec_plugins.errors import InputError, warn
from bispec_plugins.notes import Noted
from bispec_plugins.numerics.triples import check_lmax

_RANGES = ("lmin_t", "lmax_t", "lmin_e", "lmax_e", "lmin_b", "lmax_b")


class _LeftOut(float):
    """A noise of zero that nobody asked for. It is a float, as the default always was."""


NO_NOISE: float = _LeftOut()


@dataclass(frozen=True, eq=False)
class Experiment(Noted):
    """An instrument. The default sees the whole sky without noise.

    noise_t, noise_e: white noise in muK-arcmin. If one is left out, that field has none.
    lmin, lmax: the multipoles used. An analysis's own lmax may be lower.
    beam: b_l from l = 0, or a text or FITS file of it, in place of `fwhm_arcmin`.
    noise: a dict of N_l for "TT" and "EE" in muK^2 from l = 0, a file, or a list of files, in place
        of white noise. Like white noise, it is the noise of the map, and is divided by b_l^2.
    lmin_t, lmax_t, lmin_e, lmax_e: limits for T or for E, inside lmin and lmax.
    noise_b, lmin_b, lmax_b: those of B, or "BB" in `noise`. What B is not given, it has from E.
    channels: a list of `Channel`, or of dicts of their settings, in place of other noise. They are
        averaged by inverse variance. `fwhm_arcmin` or `beam` is then that of the averaged map.
    A file's name may end in options, as in "noise.txt(TT=2, kind=Cl)".
    """

    fwhm_arcmin: float = 0.0
    noise_t: float = NO_NOISE
    noise_e: float = NO_NOISE
    fsky: float = 1.0
    lmin: int = 2
    lmax: int | None = None
    beam: Any = None
    noise: Any = None
    _: dataclasses.KW_ONLY
    lmin_t: int | None = None
    lmax_t: int | None = None
    lmin_e: int | None = None
    lmax_e: int | None = None
    channels: Any = ()
    noise_b: float | None = None
    lmin_b: int | None = None
    lmax_b: int | None = None
    reading: str = dataclasses.field(default="", compare=False)
    """How its file was understood, if it came from one."""
    about: str = dataclasses.field(default="", compare=False)
    """For a preset: what it is, and what it leaves out."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("fwhm_arcmin", "noise_t", "noise_e", "fsky"):
            check_amount(name, getattr(self, name))
        check_amount("noise_b", self.noise_b or 0)
        if not 0 < self.fsky <= 1:
            raise InputError(f"fsky must be above 0 and at most 1, not {self.fsky}.")
        self._check_ranges()
        object.__setattr__(self, "channels", channels_of(self.channels))
        if self.channels and (self.noise is not None or self.noise_t or self.noise_e):
            raise InputError(
                "This experiment has channels, each with its own noise. Change those, or start "
                "from an experiment without channels."
            )
        if self.beam is not None and self.fwhm_arcmin:
            raise InputError("Give either fwhm_arcmin or beam.")
        if self.noise is not None and (self.noise_t or self.noise_e):
            raise InputError("Give either white noise or noise spectra.")
        is_file = isinstance(self.beam, str | os.PathLike)
        object.__setattr__(self, "beam", read_beam(self.beam) if is_file else beam_rows(self.beam))
        object.__setattr__(self, "noise", spectra_of(self.noise, noise=True))
        if self.noise_b is not None and isinstance(self.noise, Mapping) and "BB" in self.noise:
            raise InputError("Give either noise_b or a noise spectrum BB.")

    def top(self, lmax: int, fields: str | None = None) -> int:
        """Return the largest multipole that both the analysis and the experiment allow.

        Given the `fields` of an analysis, it warns of any that has no multipole or no noise.
        """
        top = self.last_multipole(lmax, fields or LETTERS)
        if fields:
            warn_of_unseen_fields([self], lmax, fields)
            self.warn_of_missing_noise(lmax, fields)
        return top

    def last_multipole(self, lmax: int, fields: str) -> int:
        """Return the largest multipole that is used, or refuse if there is no triple."""
        if not self.sees(lmax, fields):
            raise InputError(f"There is no allowed triple: {self.coverage(lmax, fields)}.")
        return max(ells[-1] for ells in self._ranges(lmax, fields) if ells)

    def coverage(self, lmax: int, fields: str) -> str:
        """Return the range of each field in words."""
        return ", and ".join(
            f"{field} runs from lmin = {ells.start} to lmax = {ells.stop - 1}"
            if self._measures(field)
            else f"no channel has noise_{field.lower()}"
            for field, ells in zip(Fields(fields), self._ranges(lmax, fields))
        )

    def warn_of_missing_noise(self, lmax: int, fields: str) -> None:
        """Warn if a field in use is noiseless only because its noise was left out."""
        levels = {"T": self.noise_t, "E": self.noise_e, "B": self.noise_b}
        for field in dict.fromkeys(self._like(f) for _, f in self._seen_fields(lmax, fields)):
            if isinstance(self.noise, Mapping) and 2 * field in self.noise:
                self._check_zeros(field, lmax)
            if isinstance(levels[field], _LeftOut) and any(levels.values()):
                name = f"noise_{field.lower()}"
                warn(
                    f"{name} is not given, so {field} has no noise. Give it (noise_e is often "
                    f"1.41 noise_t), or set {name} to 0 if that is meant."
                )

    def sees(self, lmax: int, fields: str) -> bool:
        """Return whether the experiment has any allowed triple of these fields up to `lmax`."""
        return any(ells.start + ells.start % 2 in ells for ells in self._ranges(lmax, fields))

    def used(self, lmax: int, fields: str) -> BoolArray:
        """Return which multipoles have weight, shape (lmax + 1, held fields).

        As in all arrays here, "E" alone has two columns, and the first is an unused T.
        """
        used = np.zeros((lmax + 1, len(Fields(fields).held)), bool)
        for field, i in Fields(fields).columns.items():
            used[self._range(field, lmax), i] = True
        return used

    def beam_window(self, lmax: int, fields: str, reach: int = 0) -> Array:
        """Return b_l, shape (lmax + 1, held fields), or on to `reach`, where no table must go."""
        reach = max(reach, lmax)
        window = gaussian_beam(self.fwhm_arcmin, reach)[:, None] * np.ones(len(Fields(fields).held))
        if self.beam is not None:
            rows = np.atleast_2d(self.beam)
            for i, field in self._seen_fields(lmax, fields):
                given = {field: rows[min(i, len(rows) - 1)]}
                window[2:, i] = self._tabulated(given, field, field, lmax, reach, "The beams")
            if window.min() < -0.05 or not 0.5 < window[self.lmin :].max() < 1.5:
                raise InputError("The beam must be b_l itself, near 1 on large angles.")
        return np.asarray(np.maximum(window, 1e-60))

    def noise_spectra(self, lmax: int, fields: str, reach: int = 0) -> Array:
        """Return N_l of the map in muK^2, shape (lmax + 1, held fields).

        A map has noise at the multipoles that are not used, too. `reach` is that of `beam_window`.
        """
        reach = max(reach, lmax)
        of_b = self.noise_e if self.noise_b is None else self.noise_b
        levels = np.array([self.noise_t, self.noise_e, of_b][: len(Fields(fields).held)]) * ARCMIN
        spectra = np.tile(levels**2, (reach + 1, 1))
        for i, field in self._seen_fields(lmax, fields):
            if field == "B" and self.noise_b is not None:
                continue
            if self.noise is not None:
                spectra[2:, i] = self._tabulated(
                    self.noise, 2 * self._like(field), field, lmax, reach, "The noise spectra"
                )
            elif self.channels:
                noise = inverse_variance_sum(
                    band.noise(reach, self._like(field)) for band in self.channels
                )
                spectra[2:, i] = (noise * self.beam_window(lmax, fields, reach)[:, i] ** 2)[2:]
        if spectra.min() < 0:
            raise InputError("Noise spectra cannot be negative.")
        return spectra

    def sky_noise(self, lmax: int, fields: str) -> Array:
        """Return N_l / b_l^2, shape (lmax + 1, held fields). It is infinite where l is not used."""
        noise = self.noise_spectra(lmax, fields) / self.beam_window(lmax, fields) ** 2
        return np.where(self.used(lmax, fields), noise, np.inf)

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain data. Ranges by field and channels appear only if set."""
        names = [field.name for field in dataclasses.fields(self) if not field.kw_only]
        names += [name for name in (*_RANGES, "noise_b") if getattr(self, name) is not None]
        values = {name: getattr(self, name) for name in names}
        plain = {
            k: "given" if isinstance(v, Mapping | np.ndarray | list) else np.asarray(v).item()
            for k, v in values.items()
        }
        if self.channels:
            return plain | {"channels": [dataclasses.asdict(band) for band in self.channels]}
        return plain

    def _check_ranges(self) -> None:
        for name in ("lmin", *(name for name in _RANGES if getattr(self, name) is not None)):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < 2:
                raise InputError(f"{name} must be an integer, 2 or more, not {value!r}.")
        if self.lmax == 0:
            warn("lmax = 0 is taken as no limit. Leave it out to say so.")
        elif self.lmax is not None:
            check_lmax(self.lmax)
        for own in (_RANGES[:2], _RANGES[2:4], _RANGES[4:]):
            limits = [(name, getattr(self, name)) for name in ("lmin", *own, "lmax")]
            given = [(name, value) for name, value in limits if value]
            for (low, first), (high, last) in itertools.pairwise(given):
                if first > last and (low in own or high in own):
                    raise InputError(
                        f"{low} = {first} is above {high} = {last}. lmin and lmax hold for both "
                        f"fields, so they must run in the order lmin, {', '.join(own)}, lmax."
                    )

    def _check_zeros(self, field: str, lmax: int) -> None:
        """Say what becomes of zeros beside positive noise, where they are in use."""
        ells, curve = self._range(field, lmax), np.asarray(self.noise[2 * field])
        asked = dataclasses.replace(self, noise=None)._range(field, lmax)
        holes = ells.start + np.flatnonzero(curve[ells.start : ells.stop] == 0)
        if len(holes) and np.any(curve > 0):
            raise InputError(
                f"The noise of {field} has zeros among positive values, from l = {holes[0]}. Fill "
                "them in, with a very large value for a multipole that is not observed."
            )
        if ells != asked:
            warn(
                f"The noise of {field} is padded with zeros, so only l = {ells[0]} to {ells[-1]} "
                "counts as observed. Set lmin and lmax to say so."
            )
        elif len(holes) and any(np.any(np.asarray(other) > 0) for other in self.noise.values()):
            warn(f"The noise of {field} is all zeros, so {field} counts as free of noise.")

    def _like(self, field: str) -> str:
        """Return the field whose noise this one has."""
        has_own = self.noise_b is not None or (
            isinstance(self.noise, Mapping) and "BB" in self.noise
        )
        return "E" if field == "B" and not has_own else field

    def _measures(self, field: str) -> bool:
        if not self.channels or self._like(field) == "B":
            return True
        return any(np.isfinite(band.noise(0, self._like(field))[0]) for band in self.channels)

    def _range(self, field: str, lmax: int) -> range:
        """Return the multipoles of one field that are used, up to `lmax`."""
        if not self._measures(field):
            return range(0)
        low, high = (self.lmin_t, self.lmax_t) if field == "T" else (self.lmin_e, self.lmax_e)
        if field == "B":
            low, high = self.lmin_b or low, self.lmax_b or high
        first, last = self._unpadded(self._like(field))
        return range(
            max(low or self.lmin, first), int(min(lmax, high or self.lmax or lmax, last)) + 1
        )

    def _unpadded(self, field: str) -> tuple[int, float]:
        """Return the limits in l that are set by zeros, or padding, at a noise curve's ends."""
        curve = np.asarray(self.noise.get(2 * field, []) if isinstance(self.noise, Mapping) else [])
        noisy, zeros = np.flatnonzero(curve > 0), np.flatnonzero(curve[2:] == 0) + 2
        if not (len(noisy) and len(zeros)):
            return 2, np.inf
        first = int(noisy[0]) if zeros[0] < noisy[0] else 2
        return first, noisy[-1] if zeros[-1] > noisy[-1] else np.inf

    def _ranges(self, lmax: int, fields: str) -> list[range]:
        top = min(check_lmax(lmax), check_lmax(self.lmax or lmax))
        return [self._range(field, top) for field in Fields(fields)]

    def _seen_fields(self, lmax: int, fields: str) -> list[tuple[int, str]]:
        """Return the column and the letter of each field that has any multipole."""
        return [(i, f) for f, i in Fields(fields).columns.items() if self._range(f, lmax)]

    def _tabulated(
        self, table: Any, name: str, field: str, lmax: int, reach: int, what: str
    ) -> Array:
        """Return a column from l = 2 to `reach`. The table need only cover its field's range.

        Outside that it serves as far as it is positive. Its ends then continue level, except that a
        beam goes on falling as a Gaussian does.
        """
        ells = self._range(field, lmax)
        column(table, name, ells[0], ells[-1], what)
        given = np.asarray(table[name], dtype=float)
        gaps = np.flatnonzero(~(np.isfinite(given) & (given > 0)))
        first = gaps[gaps < ells[0]].max(initial=1) + 1
        stop = gaps[gaps > ells[-1]].min(initial=len(given)) if reach > lmax else ells.stop
        first, last = max(first, 2), min(stop - 1, reach)
        values = np.pad(given[first : last + 1], (first - 2, reach - last), mode="edge")
        if len(name) == 1 and reach > lmax and 0 < given[last] < 1:
            values[last - 2 :] = given[last] ** (np.arange(last, reach + 1) / last) ** 2
        return values


def warn_of_unseen_fields(experiments: Sequence[Experiment], lmax: int, fields: str) -> None:
    """Warn of a field that an analysis asks for, and of which no experiment has a multipole."""
    for field in Fields(fields):
        if not any(e.used(check_lmax(lmax), field).any() for e in experiments):
            reasons = "; ".join(e.coverage(lmax, field) for e in experiments)
            warn(f"{field} contributes nothing: {reasons}.")


def whitening(signal: Array, noise: Array, lmin: int) -> Array:
    """Return W_l with W^T W = (signal + noise)^-1, zero below `lmin`: shape (l, fields, fields).

    `noise` has shape (l, fields), with the beam divided out. Where it is infinite, that field has
    no weight.
    """
    count, used = noise.shape[1], np.isfinite(noise[lmin:])
    own = np.diagonal(signal[lmin : len(noise), :count, :count], axis1=1, axis2=2)
    if len(zeros := lmin + np.flatnonzero(np.any(used & (own == 0) & own.any(axis=0), axis=1))):
        raise InputError(
            f"The CMB spectra are padded with zeros, from l = {zeros[0]} to {zeros[-1]}. Keep lmin "
            "and lmax inside the part that is filled."
        )
    pairs = used[:, :, None] & used[:, None]
    diagonal = np.where(used, noise[lmin:], 1)[:, :, None] * np.eye(count)
    total = signal[lmin : len(noise), :count, :count] * pairs + diagonal
    try:
        factors = np.linalg.inv(np.linalg.cholesky(total)) * pairs
    except np.linalg.LinAlgError:
        if count == 3 and not total[:, 2, 2].all():
            raise InputError("B has no variance. Give it noise, r or lensing_b.") from None
        raise InputError(
            "The spectra are not positive at every l, or have TE^2 above TT EE."
        ) from None
    return np.concatenate([np.zeros((lmin, count, count)), factors])


def lowest_multipole(whitening: Array) -> int:
    """Return the first l at which any field has weight."""
    return int(whitening.any(axis=(1, 2)).argmax())
