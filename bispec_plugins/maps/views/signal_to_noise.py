"""The measured bispectrum, smoothed in l, in units of its error."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bispec_plugins.analysis.experiments.experiment import lowest_multipole
from bispec_plugins.analysis.theory import LENSING, Theory, templates_of
from bispec_plugins.arrays import Array, BoolArray, IntArray
from bispec_plugins.errors import InputError, ResolutionError
from bispec_plugins.files.versions import package_versions
from bispec_plugins.maps.fitting import fit_bispectra
from bispec_plugins.maps.views.windows import Windows
from bispec_plugins.numerics.cubes import unpack_symmetric
from bispec_plugins.results.base import Result, Values
from bispec_plugins.results.figures import (
    COLOURS,
    Canvas,
    Figure,
    draw_noise_band,
    shown,
)
from bispec_plugins.results.tables import Facts, Section

if TYPE_CHECKING:
    from bispec_plugins.maps.measurement import Measurement

_CENTRES = 40
_ROUNDING_MARGIN = 10
_USUAL_WIDTH = 1.0
"""In sqrt(l). It is 45 in l at l = 500, which shows the acoustic peaks."""
_SLICES = (0.05, 0.35, 0.7)
"""How far along the windows each slice's l1 lies."""
_NOISE_REACH = 4.0
"""The measurement's colours span at least this many sigma, so that noise looks pale."""


@dataclass(frozen=True, eq=False, repr=False)
class SignalToNoise(Result):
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

    inputs: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    versions: Mapping[str, str] = field(default_factory=package_versions, kw_only=True)

    kind = "signal to noise"
    columns = Values("fields ells widths measured model model_name fnl")

    def plot(self, *, ax: Any = None) -> Figure:
        """Return a figure of slices and lines through the measurement and the model."""
        return shown(plot_signal_to_noise(self, ax=ax))

    def _values(self) -> dict[str, Any]:
        return super()._values() | {"lensing_subtracted": self.subtract_lensing}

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
    fields = measured.fields.mixes[0] if fields is None else fields
    if "B" in str(fields).upper() and "B" in measured.fields:
        raise InputError("The signal to noise is drawn for T and E only. For B, use estimate.")
    legs = measured.fields.without_b.indices(fields)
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
            f"measure the map again with {measured.basis.finer}."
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
        inputs={**measured.inputs, **theory.describe(templates), "smoothing": smoothing},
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
    finest = np.max(measured.basis.finest_width(roots**2) / (2 * roots))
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


def plot_signal_to_noise(result: SignalToNoise, *, ax: Any = None) -> Figure:
    """Return slices at three l1, above the model's, and beside them two lines through both.

    The axes in `ax` take the slices first, and then the lines.
    """
    from matplotlib.ticker import MaxNLocator

    title = f"{result.fields}, smoothed signal to noise"
    reach = max(_NOISE_REACH, _largest(result.measured))
    cubes = [("measured", result.measured, reach)]
    if result.model is not None:
        title += f". Model: {result.model_name}, f_NL = {result.fnl:.3g}"
        own = _largest(result.model)  # a model far from the data's size needs its own colours
        cubes.append(("model", result.model, reach if 0.5 < own / reach < 1.2 else own or reach))
    present = np.flatnonzero(np.isfinite(result.measured).any(axis=(1, 2)))
    places = [present[round(part * (len(present) - 1))] for part in _SLICES]
    canvas = Canvas(14, 1.0 + 2.9 * len(cubes), ax)
    left, right = canvas.grid(1, 2, width_ratios=(2.5, 1))
    slices = [canvas.panel(p, optional=p.num1 > 0) for p in left.subgridspec(len(cubes), 3)]
    squeezed, equal = (canvas.panel(place, optional=True) for place in right.subgridspec(2, 1))
    for row, (name, cube, reach) in zip(np.reshape(slices, (-1, 3)), cubes):
        for axes, place in zip(row, places):
            image = _draw_slice(axes, result.ells, cube[place], reach)
            axes.set_title(rf"{name}, $\ell_1\approx{result.ells[place]:.0f}$")
            axes.label_outer()
        ticks = np.array(MaxNLocator(8).tick_values(-reach, reach))
        ticks = ticks[np.abs(ticks) <= reach]  # one beyond the end would be printed on the last
        row[0].figure.colorbar(image, ax=row, label="signal / noise", shrink=0.85, ticks=ticks)
    each, low = np.arange(len(result.ells)), result.ells[places[0]]
    _draw_line(squeezed, result, (places[0], each, each))
    _draw_line(equal, result, (each, each, each))
    squeezed.set_title(rf"squeezed: $\ell_1\approx{low:.0f}$, $\ell_2=\ell_3=\ell$")
    equal.set(title=r"equilateral: $\ell_1=\ell_2=\ell_3=\ell$", xlabel=r"$\ell$")
    canvas.legend(squeezed, loc="outside lower right", ncols=3)
    canvas.own.suptitle(title, parse_math=False)
    return canvas.figure


def _largest(cube: Array) -> float:
    return float(np.nanmax(np.abs(cube)))


def _draw_slice(axes: Any, ells: Array, values: Array, reach: float) -> Any:
    axes.set(facecolor="0.85", xlabel=r"$\ell_2$", ylabel=r"$\ell_3$", aspect="equal")
    axes.set(xlim=(0, ells[-1]), ylim=(0, ells[-1]))
    levels = np.linspace(-reach, reach, 41)
    return axes.contourf(ells, ells, values.T, levels, cmap=COLOURS, extend="both")


def _draw_line(axes: Any, result: SignalToNoise, cells: tuple[Any, Any, Any]) -> None:
    draw_noise_band(axes)
    axes.plot(result.ells, result.measured[cells], color="k", label="measured")
    if result.model is not None:
        axes.plot(result.ells, result.model[cells], color="C3", label="model")
    axes.set_ylabel("signal / noise")
