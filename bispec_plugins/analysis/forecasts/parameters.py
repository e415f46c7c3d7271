"""Fisher forecasts of a model's parameters, about a fiducial f_NL."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from bispec_plugins.analysis.experiments.survey import Survey
from bispec_plugins.analysis.forecasts.amplitudes import forecast_each
from bispec_plugins.analysis.modes.fisher import check_distinct
from bispec_plugins.analysis.theory import (
    LENSING,
    POINT_SOURCES,
    Methods,
    amplitude_label,
    templates_of,
    units_note,
)
from bispec_plugins.arrays import Array
from bispec_plugins.cosmology.spectra import BModes
from bispec_plugins.errors import InputError, one_of_each_kind, unknown_name
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_INTEGRATOR, DEFAULT_PROVIDER
from bispec_plugins.notes import noted
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.power import SCALE_INVARIANT
from bispec_plugins.primordial.shape import Shape, linear_combination
from bispec_plugins.primordial.triangles import sample_triangles
from bispec_plugins.results.base import Result, Values
from bispec_plugins.results.figures import Canvas, Figure, as_label, shown, symbol
from bispec_plugins.results.tables import Section, Table

CLEAR_DETECTION = 5
"""Below this many sigma in f_NL, best fits do not follow the Fisher ellipses."""
_CHANGE = 0.003
"""A step changes S by about this share: far above a solver's noise, and still linear."""
_LONGEST_STEP = 0.01
"""As a share of the parameter, or of 1 if the parameter is 0."""
_ROUNDING = 1e-12
_LEVELS = {0.954: 0.25, 0.683: 0.6}
"""The probability inside each ellipse, and its opacity."""
_REACH = 3.5
"""Half the width of a panel, in sigma."""


@dataclass(frozen=True, eq=False, repr=False)
class ParameterForecast(Result):
    """Arrays are in the order of `names`: "fnl", the parameters, and any further amplitudes."""

    shape: str
    names: list[str]
    fiducial: Array
    fisher: Array
    inputs: Mapping[str, Any]
    lensing_note: str | None = None
    """As that of a `Forecast`."""
    symbols: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    versions: Mapping[str, str] = field(default_factory=package_versions, kw_only=True)

    kind = "parameter forecast"
    columns = Values(
        "shape names fisher covariance correlation note lensing_note",
        fiducial="fiducial",
        sigma="marginalised",
        sigma_conditional="others known",
    )

    @property
    def covariance(self) -> Array:
        """The inverse of `fisher`."""
        scale = np.outer(self.sigma_conditional, self.sigma_conditional)
        return np.asarray(np.linalg.inv(self.fisher * scale) * scale)

    @property
    def sigma(self) -> Array:
        """The error of each, marginalised over all the others."""
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    @property
    def sigma_conditional(self) -> Array:
        """The error of each, with all the others known."""
        return np.asarray(np.diag(self.fisher) ** -0.5)

    @property
    def correlation(self) -> Array:
        """The correlations between the best fits."""
        return self.covariance / np.outer(self.sigma, self.sigma)

    @property
    def note(self) -> str | None:
        """A sentence if the signal is too weak for these errors to hold."""
        significance = abs(self.fiducial[0]) / self.sigma[0]
        if significance >= CLEAR_DETECTION:
            return None
        return (
            f"f_NL is only {significance:.2g} sigma from zero. Below {CLEAR_DETECTION} sigma, best "
            "fits may scatter far more widely than these errors say."
        )

    def plot(self, *, ax: Any = None) -> Figure:
        """Return a figure of the 68% and 95% ellipses of each pair of parameters."""
        return shown(plot_ellipses(self, ax=ax))

    def _remarks(self) -> list[str | None]:
        return [self.note, self.lensing_note]

    def _sections(self) -> list[Section]:
        correlation = Table("correlation", self.names, zip(self.names, self.correlation))
        return [self._table("parameter", self.names), correlation, units_note(self.names)]


@noted
def forecast_parameters(
    shape: Any,
    fnl: float,
    parameters: str | Sequence[str],
    lmax: int = 2000,
    fields: str = "T",
    experiment: Any = None,
    cosmology: Any = "planck2018",
    *,
    marginalise: Any = (),
    spectra: Any = None,
    provider: Any = DEFAULT_PROVIDER,
    backend: Any = DEFAULT_BACKEND,
    rtol: float = 0.01,
    integrator: Any = DEFAULT_INTEGRATOR,
    progress: bool = True,
    r: float = 0.0,
    lensing_b: float = 1.0,
) -> ParameterForecast:
    """Return the errors on f_NL and on a shape's parameters, for a sky whose bispectrum is fnl b.

    The Fisher matrix is that of `forecast` for the templates b and fnl db / d(parameter).

    shape: it carries the fiducial values, as in `bp.shape("collider", mu=2)`.
    parameters: the names of the keywords that are free. The others stay fixed.
    marginalise: further shapes whose amplitudes are free, such as "lensing" or "point-sources".
    """
    if not isinstance(fnl, Real) or not np.isfinite(fnl) or not fnl:
        raise InputError(f"fnl must be a number other than 0, not {fnl!r}: errors go as 1 / fnl.")
    varied = [parameters] if isinstance(parameters, str) else list(parameters)
    if not varied or len(set(varied)) < len(varied):
        raise InputError("Name one or more parameters to vary, each once.")
    survey = Survey.of(experiment, lmax, fields)
    further = marginalise if isinstance(marginalise, list | tuple) else [marginalise]
    (model, *others), (label, *other_names) = templates_of([shape, *further])
    if not isinstance(model, Shape):
        raise InputError(f"Varying parameters needs the shape itself, not the bispectrum {label}.")
    templates = [model, *(derivative(model, name) for name in varied), *others]
    names = ["fnl", *varied, *other_names]
    methods = Methods.of(provider, integrator, backend, rtol, progress)
    with one_of_each_kind():
        (amplitudes,) = forecast_each(
            [survey], templates, names, cosmology, spectra, methods, BModes(r, lensing_b)
        )
    check_distinct(amplitudes.fisher, names, "parameters")
    factors = np.array([1, *[fnl] * len(varied), *[1] * len(others)], dtype=float)
    values = [fnl, *(model.parameters[name] for name in varied), *(t == LENSING for t in others)]
    return ParameterForecast(
        label,
        names,
        np.array(values, dtype=float),
        amplitudes.fisher * np.outer(factors, factors),
        amplitudes.inputs,
        amplitudes.lensing_note,
        symbols=model.symbols,
        notes=amplitudes.notes,
    )


def derivative(shape: Shape, name: str) -> Shape:
    """Return dS / d(parameter), by differences of second order inside the parameter's range."""
    if name not in shape.parameters:
        raise unknown_name(f"parameter of the shape {shape.name!r}:", name, shape.parameters)
    value = shape.parameters[name]
    if not isinstance(value, Real) or isinstance(value, bool):
        raise InputError(f"{name} of {shape.name} is {value!r}. Only a number can be varied.")
    centre = float(value)
    low, high = shape.ranges.get(name, (-np.inf, np.inf))
    longest = min(_LONGEST_STEP * (abs(centre) or 1), (high - low) / 4)
    inwards = 1 if high - centre >= centre - low else -1
    step = _linear_step(shape, name, inwards * longest)
    is_inside = low <= centre - abs(step) and centre + abs(step) <= high
    stencil = {-1: -0.5, 1: 0.5} if is_inside else {0: -1.5, 1: 2.0, 2: -0.5}
    terms = [
        (weight / step, shape.with_parameters(**{name: centre + place * step}))
        for place, weight in stencil.items()
    ]
    # A solver errs alike at such close values, so its error is differentiated with S.
    label = f"d {shape.name} / d {name}"
    return dataclasses.replace(linear_combination(*terms), name=label, error=shape.error)


def _linear_step(shape: Shape, name: str, step: float) -> float:
    """Shorten `step` until it changes S by little, on triangles of the CMB's scales."""
    sides = sample_triangles(32, squeeze=0.05)
    values = BoundShape(shape, SCALE_INVARIANT).mixed(sides)
    size = np.linalg.norm(values)

    def change(step: float) -> float:
        moved = shape.with_parameters(**{name: shape.parameters[name] + step})
        return float(np.linalg.norm(BoundShape(moved, SCALE_INVARIANT).mixed(sides) - values))

    if change(step) <= _ROUNDING * size:
        raise InputError(f"{shape.label} does not change with {name}, so it has no error on it.")
    for _ in range(10):
        if not size or change(step) <= _CHANGE * size:
            return step
        step /= 4
    raise InputError(f"{shape.label} jumps with {name}, so it has no derivative by it.")


def plot_ellipses(forecast: ParameterForecast, *, ax: Any = None) -> Figure:
    """Return the 68% and 95% ellipses of each pair of parameters, marginalised over the others."""
    count = len(forecast.names) - 1
    labels = [_parameter(name, forecast.symbols) for name in forecast.names]
    canvas = Canvas(2.6 * count + 2, 2.4 * count + 1.6, ax)
    for row in range(1, count + 1):
        for column in range(row):
            axes = canvas.panel(count, count, (row - 1) * count + column + 1)
            pair = [column, row]
            _draw_ellipses(axes, forecast.fiducial[pair], forecast.covariance[np.ix_(pair, pair)])
            axes.set(xlabel=labels[column], ylabel=labels[row])
            if not canvas.is_borrowed:
                axes.label_outer()
    canvas.legend(axes, loc="outside right center")
    canvas.own.suptitle(forecast.shape, parse_math=False)
    return canvas.figure


def _parameter(name: str, symbols: Mapping[str, str]) -> str:
    is_amplitude = name in ("fnl", LENSING, POINT_SOURCES)
    return amplitude_label(name) if is_amplitude else as_label(symbol(name, symbols) or name)


def _draw_ellipses(axes: Any, centre: Array, covariance: Array) -> None:
    angle = np.linspace(0, 2 * np.pi, 200)
    outline = np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)]
    for probability, opacity in _LEVELS.items():
        x, y = centre[:, None] + np.sqrt(-2 * np.log(1 - probability)) * outline
        axes.fill(x, y, color="C0", alpha=opacity, label=f"{probability:.0%}")
    axes.plot(*centre, "k+")
    low, high = centre + _REACH * np.outer([-1, 1], np.sqrt(np.diag(covariance)))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.locator_params(nbins=4)
