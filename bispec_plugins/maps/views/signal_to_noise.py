"""The measured bispectrum, smoothed in l, in units of its error."""

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bispec_plugins.analysis.theory import LENSING, Theory, templates_of
from bispec_plugins.arrays import Array, BoolArray, IntArray
from bispec_plugins.errors import InputError, ResolutionError
from bispec_plugins.files.reports import Facts, Section, Shown, drawn
from bispec_plugins.maps.fitting import fit_bispectra
from bispec_plugins.maps.resolution import finest_width, lowest_multipole
from bispec_plugins.maps.views.windows import Windows
from bispec_plugins.numerics.cubes import unpack_symmetric
from bispec_plugins.numerics.triples import field_indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bispec_plugins.maps.measurement import Measurement

FORMAT_VERSION = 1
_CENTRES = 40
_ROUNDING_MARGIN = 10
_USUAL_WIDTH = 1.0
"""In sqrt(l). It is 45 in l at l = 500, which shows the acoustic peaks."""


@dataclass(frozen=True, eq=False, repr=False)
class SignalToNoise(Shown):
    """Cubes whose entry [i, j, k] is about the multipoles ells[i], ells[j] and ells[k].

    They are NaN where no triangle closes, a field has no data, or the basis is too coarse.
    """

    fields: str
    ells: Array
    widths: Array
    """The sigma in l of the window about each of `ells`."""
    measured: Array
    """It has mean 0 and variance 1 on a Gaussian sky. Neighbours are correlated."""
    model: Array | None
    """The mean of `measured` on skies that have `fnl` of the shape `model_name`."""
    model_name: str | None
    fnl: float | None
    subtract_lensing: bool

    def plot(self) -> "Figure":
        """Return a figure of slices and lines through the measurement and the model."""
        return drawn("plot_signal_to_noise", self)

    def as_dict(self) -> dict[str, Any]:
        """Return plain data, with None for NaN."""

        def plain(cube: Array | None) -> Any:
            return None if cube is None else np.where(np.isnan(cube), np.array(None), cube).tolist()

        return {
            "format": "bispec-plugins signal to noise",
            "format_version": FORMAT_VERSION,
            "fields": self.fields,
            "ells": self.ells.tolist(),
            "widths": self.widths.tolist(),
            "measured": plain(self.measured),
            "model": plain(self.model),
            "model_name": self.model_name,
            "fnl": self.fnl,
            "lensing_subtracted": self.subtract_lensing,
        }

    def _sections(self) -> list[Section]:
        facts = {
            "fields": self.fields,
            "rms signal to noise": np.sqrt(np.nanmean(self.measured**2)),
            "largest": self._peak(self.measured),
        }
        if self.model is not None:
            facts["model"] = f"{self.model_name}, f_NL = {self.fnl:.4g}"
            facts["model's largest"] = self._peak(self.model)
        facts["lensing"] = "subtracted" if self.subtract_lensing else "left in"
        return [Facts(facts)]

    def _peak(self, cube: Array) -> str:
        place = np.unravel_index(np.nanargmax(np.abs(cube)), cube.shape)
        return f"{cube[place]:.3g} at l = " + ", ".join(f"{self.ells[i]:.0f}" for i in place)


def signal_to_noise(
    measured: "Measurement",
    theory: Theory,
    model: Any,
    fnl: float | None,
    fields: str | None,
    smoothing: float,
    subtract_lensing: bool,
) -> SignalToNoise:
    """Return what `Measurement.signal_to_noise` describes."""
    templates, names = ([], []) if model is None else templates_of(model)
    _check(names, fnl, smoothing)
    held = measured.inputs.get("only", measured.basis.fields)
    fields = 3 * held[0] if fields is None else fields
    legs = field_indices(fields, "TE")
    if not set(fields.upper()) <= set(held):
        raise InputError(f"This measurement holds {held} alone, so it has no {fields}.")
    ells, width = _centres(measured, smoothing)
    kinds = sorted(set(legs))
    windows = Windows.of(measured.basis, measured.whitening, ells, width, kinds)
    rows: list[IntArray] = [kinds.index(leg) * len(ells) + np.arange(len(ells)) for leg in legs]
    first, second, third = (windows.resolved[row] for row in np.ix_(*rows))
    variance = _variance(measured, windows, rows)
    above_rounding = variance > (_ROUNDING_MARGIN * windows.rounding(rows)) ** 2
    shown = _closes(ells, width) & first & second & third & above_rounding
    if not shown.any():
        raise ResolutionError(
            f"The basis resolves no triangle of {fields} at this smoothing. Raise smoothing, or "
            "measure the map again with a higher order."
        )
    sigma = np.sqrt(np.where(shown, variance, np.nan))
    kept = measured.calibration.fraction if measured.calibration else measured.fsky
    statistic, expected = windows.statistic(measured.cubic - measured.linear), None
    subtract_lensing = subtract_lensing and names != [LENSING]
    with theory.backend.guard():
        if subtract_lensing:
            statistic -= kept * windows.mean(theory.modes(LENSING))
        if templates:
            b = theory.modes(templates[0])
            if fnl is None:
                fit = fit_bispectra(measured, theory, [b], names, subtract_lensing=subtract_lensing)
                fnl = fit.fnl[0]
            fnl = float(fnl)
            if measured.calibration and measured.calibration.blur:
                b = measured.calibration.blur(b, measured.whitening)
            expected = fnl * kept * windows.mean(b)[np.ix_(*rows)] / sigma
    return SignalToNoise(
        fields=fields.upper(),
        ells=ells,
        widths=2 * width * np.sqrt(ells),
        measured=statistic[np.ix_(*rows)] / sigma,
        model=expected,
        model_name=names[0] if names else None,
        fnl=fnl,
        subtract_lensing=subtract_lensing,
    )


def _check(names: list[str], fnl: Any, smoothing: Any) -> None:
    if len(names) > 1:
        raise InputError("The signal to noise is shown beside one model. Give one, or their sum.")
    if fnl is not None and not names:
        raise InputError("fnl is the amplitude of a model. Name the model too.")
    if fnl is not None and not (isinstance(fnl, numbers.Real) and np.isfinite(float(fnl))):
        raise InputError(f"fnl must be a finite number, not {fnl!r}.")
    if not (isinstance(smoothing, numbers.Real) and 0.1 <= float(smoothing) <= 10):
        raise InputError(f"smoothing must be a number from 0.1 to 10, not {smoothing!r}.")


def _centres(measured: "Measurement", smoothing: float) -> tuple[Array, float]:
    """Return the windows' centres in l, and their common sigma in sqrt(l)."""
    low, high = np.sqrt([lowest_multipole(measured.whitening), measured.basis.lmax])
    roots = np.linspace(low, high, _CENTRES)
    finest = np.max(finest_width(measured.basis, roots**2) / (2 * roots))
    usual = min(_USUAL_WIDTH, (high - low) / 10)
    width = smoothing * max(finest, usual, roots[1] - roots[0])
    return roots**2, float(max(width, 0.25 / low))  # no window may fall between two multipoles


def _closes(ells: Array, width: float) -> BoolArray:
    """Return where three centres form a triangle, or miss it by less than a window's width."""
    x, y, z = np.ix_(ells, ells, ells)
    longest = np.maximum(np.maximum(x, y), z)
    return np.asarray(np.sqrt(longest) - width <= np.sqrt(x + y + z - longest))


def _variance(measured: "Measurement", windows: Windows, rows: list[IntArray]) -> Array:
    """Return the variance of the windows' statistic: from simulations, if there were any."""
    if measured.scatter is None:
        return measured.fsky * windows.variance(rows)
    cubes = (unpack_symmetric(row, len(measured.cubic)) for row in measured.scatter)
    squares = np.asarray(sum(windows.statistic(cube) ** 2 for cube in cubes))
    return np.asarray(squares[np.ix_(*rows)] / len(measured.scatter))
