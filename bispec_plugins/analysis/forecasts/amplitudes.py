"""Fisher forecasts of f_NL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from bispec_plugins.analysis.experiments.survey import Survey
from bispec_plugins.analysis.forecasts.lensing_variance import added_variance
from bispec_plugins.analysis.modes.bispectra import AnyModes, Modes
from bispec_plugins.analysis.modes.fisher import (
    check_distinct,
    check_visible,
    degeneracy,
    fisher_by_parity,
)
from bispec_plugins.analysis.theory import (
    LENSING,
    OPEN_LMAX,
    Methods,
    Template,
    Theory,
    amplitude_label,
    settled_lmax,
    templates_of,
    units_note,
)
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.result import Bispectrum
from bispec_plugins.cosmology.spectra import BModes, spectra_of
from bispec_plugins.errors import warn
from bispec_plugins.files.readings import readings_of
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework.offers import (
    DEFAULT_BACKEND,
    DEFAULT_INTEGRATOR,
    DEFAULT_PROVIDER,
    for_sums,
)
from bispec_plugins.notes import noted
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.results.base import Result, Values
from bispec_plugins.results.figures import COLOURS, Canvas, Figure, as_label, shown
from bispec_plugins.results.tables import Section, Table

NOTABLE_EXCESS = 0.1
"""A forecast says that it is optimistic if lensing would raise an error by this share."""
_NOTHING_SEEN = 1e100
"""A forecast's sigma is above this at an lmax that leaves no triple."""

_FOREGROUNDS = (
    "The noise of B holds no foreground residuals, which decide a real forecast at l < 10. Add "
    "them to the experiment's noise spectra."
)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """What an experiment can measure. Arrays are in the order of `shapes`."""

    shapes: list[str]
    fisher: Array
    lensing_bias: Array
    """The f_NL that the lensing-ISW bispectrum imitates, for each shape alone."""
    lmax_values: IntArray
    sigma_by_lmax: Array
    """Shape (len(lmax_values), shapes)."""
    inputs: Mapping[str, Any]
    lensing_excess: Array | None = None
    """The share by which lensing's variance would raise each `sigma`, which leaves it out."""
    fisher_odd: Array | None = field(default=None, kw_only=True)
    """The part of `fisher` from odd l1 + l2 + l3, if any shape has one."""
    versions: Mapping[str, str] = field(default_factory=package_versions, kw_only=True)

    kind = "forecast"
    columns = Values(
        "shapes fisher correlation lmax_values sigma_by_lmax lensing_excess lensing_note note",
        sigma="sigma",
        sigma_marginalised="marginalised",
        lensing_bias="lensing bias",
        sigma_lensed="sigma, lensed",
        sigma_even="even l1+l2+l3",
        sigma_odd="odd l1+l2+l3",
    )

    @property
    def sigma_even(self) -> Array:
        """sigma(f_NL) for each shape alone, from the triples with an even l1 + l2 + l3."""
        return self._sigma_of(np.diag(self.fisher) - self.sigma_odd**-2)

    @property
    def sigma_odd(self) -> Array:
        """The same from those with an odd sum. It is infinite for a shape that has none."""
        return self._sigma_of(
            np.diag(0 * self.fisher if self.fisher_odd is None else self.fisher_odd)
        )

    def _sigma_of(self, part: Array) -> Array:
        """What parity forbids is left at the level of rounding."""
        return np.where(
            part > 1e-8 * np.diag(self.fisher), np.maximum(part, 1e-300) ** -0.5, np.inf
        )

    @property
    def sigma_lensed(self) -> Array:
        """sigma(f_NL) for each shape alone, with the variance that lensing adds."""
        return self.sigma if self.lensing_excess is None else self.sigma * (1 + self.lensing_excess)

    @property
    def note(self) -> str | None:
        """A sentence if the shapes are degenerate."""
        return degeneracy(self.fisher, self.shapes)

    @property
    def lensing_note(self) -> str | None:
        """A sentence on the errors that are optimistic for that reason, if any are."""
        excesses = zip(self.shapes, [] if self.lensing_excess is None else self.lensing_excess)
        notable = [f"{share:.0%} for {name}" for name, share in excesses if share > NOTABLE_EXCESS]
        if not notable:
            return None
        return (
            "The Gaussian errors are optimistic unless the maps are delensed: the variance from "
            f"lensing raises them by about {', '.join(notable)}."
        )

    @property
    def sigma(self) -> Array:
        """sigma(f_NL) for each shape alone."""
        return np.asarray(np.diag(self.fisher) ** -0.5)

    @property
    def correlation(self) -> Array:
        """F_ij / sqrt(F_ii F_jj)."""
        return self.fisher * np.outer(self.sigma, self.sigma)

    @property
    def sigma_marginalised(self) -> Array:
        """sigma(f_NL) with the other amplitudes free. Degenerate shapes are an error."""
        check_distinct(self.fisher, self.shapes)
        return np.asarray(self.sigma * np.sqrt(np.diag(np.linalg.inv(self.correlation))))

    def plot(self, *, ax: Any = None) -> Figure:
        """Return a figure of sigma against lmax, and of the correlations."""
        return shown(plot_forecast(self, ax=ax))

    def _sections(self) -> list[Section]:
        some = np.unique(np.linspace(0, len(self.lmax_values) - 1, 6).round().astype(int))
        tables = [
            self._table(
                "shape", self.shapes, ["sigma_even", "sigma_odd"] * (self.fisher_odd is None)
            ),
            Table("correlation", self.shapes, zip(self.shapes, self.correlation)),
            Table(
                "sigma at lmax",
                self.lmax_values[some].tolist(),
                zip(self.shapes, self.sigma_by_lmax[some].T),
            ),
        ]
        return [*tables, units_note(self.shapes)]

    def _remarks(self) -> list[str | None]:
        return [self.note, self.lensing_note]


@noted
def forecast(
    shapes: Any,
    lmax: int = OPEN_LMAX,
    fields: str = "T",
    experiment: Any = None,
    cosmology: Any = "planck2018",
    *,
    spectra: Any = None,
    provider: Any = DEFAULT_PROVIDER,
    backend: Any = DEFAULT_BACKEND,
    rtol: float = 0.01,
    integrator: Any = DEFAULT_INTEGRATOR,
    progress: bool = True,
    r: float = 0.0,
    lensing_b: float = 1.0,
) -> Forecast:
    """Return the Fisher forecast F_ij = (fsky/6) sum h^2 b_i C^-1 C^-1 C^-1 b_j.

    shapes: anything that `compute` takes, computed bispectra, "lensing" or "point-sources".
    lmax: by default 2000, or less if a computed bispectrum ends sooner.
    fields: "T", "TE", "TEB", or fewer of them, such as "E".
    experiment: an `Experiment`, a preset's name or a YAML file, by default "cosmic-variance".
        A list combines them, with each one's sky taken to lie inside that of every wider one.
    spectra: a file, or a dict of C_l in muK^2, in place of the cosmology's lensed spectra.
    r: the tensor-to-scalar ratio in the covariance.
    lensing_b: the share of lensing's B power that is left after delensing.
    """
    templates, names = templates_of(shapes)
    survey = Survey.of(experiment, settled_lmax(lmax, templates), fields)
    methods = Methods.of(provider, integrator, backend, rtol, progress)
    (result,) = forecast_each(
        [survey], templates, names, cosmology, spectra, methods, BModes(r, lensing_b)
    )
    if result.note and methods.backend.is_root:
        warn(result.note)
    return result


def forecast_each(
    surveys: Sequence[Survey],
    templates: list[Template],
    names: list[str],
    cosmology: Any,
    spectra: Any,
    methods: Methods,
    b_modes: BModes,
) -> list[Forecast]:
    """Return the forecast of each survey. They share their fields, and so their bispectra."""
    spectra, lmax = spectra_of(spectra), max(survey.lmax for survey in surveys)
    theory = Theory.of(
        cosmology,
        lmax,
        surveys[0].fields,
        replace(methods, integrator=for_sums(methods.integrator)),
        spectra=spectra,
        b_modes=b_modes.checked(surveys[0].fields, spectra),
    )
    for survey in surveys:  # a bad table is refused before the work
        survey.patches(theory.spectra.signal)
    shared = (
        theory.describe(templates)
        | b_modes.record
        | {"files": readings_of(*templates, theory.cosmology, spectra)}
    )
    with theory.backend.guard():
        bispectra = [theory.modes(template) for template in templates]
        notes = _on_tensors(templates, bispectra, b_modes.r) if spectra is None else []
        results = [_forecast(survey, bispectra, names, theory, shared) for survey in surveys]
    return [result.with_notes([*notes, *_on_foregrounds(result.inputs)]) for result in results]


def _on_tensors(templates: list[Template], bispectra: list[AnyModes], r: float) -> list[str]:
    """A shape's own parameter r is not that of the covariance."""
    notes = []
    for template in (template for template, b in zip(templates, bispectra) if b.odd):
        if isinstance(template, Shape | Bispectrum):
            own = (
                template.parameters
                if isinstance(template, Shape)
                else template.inputs["shape"]["parameters"]
            )
            if own.get("r", r) != r:
                notes.append(
                    f"{template.label} has its own r, and the covariance has r = {r:g}. Set both."
                )
            elif not r:
                notes.append("The covariance holds no tensor power. Give r to add it.")
    return notes


def _on_foregrounds(inputs: Mapping[str, Any]) -> list[str]:
    used = inputs["experiment"]
    is_given = any(each.get("noise") for each in used.get("combined", [used]))
    return [_FOREGROUNDS] * ("B" in inputs["fields"] and not is_given)


def _forecast(
    survey: Survey,
    bispectra: list[AnyModes],
    names: list[str],
    theory: Theory,
    shared: dict[str, Any],
) -> Forecast:
    lmax, with_lensing = survey.lmax, [*bispectra, theory.modes(LENSING)]
    by_parity = np.zeros((2, lmax + 1, len(with_lensing), len(with_lensing)))
    from_lensing = np.zeros(len(names))
    if not any(b.odd for b in bispectra):  # lensing's odd sums would meet nothing
        with_lensing[-1] = replace(cast(Modes, with_lensing[-1]), odd=None)
    with theory.methods.running() as runner:
        for patch in survey.patches(theory.spectra.signal):
            own = fisher_by_parity(with_lensing, patch.whitening, runner, patch.steps)
            by_parity += patch.fsky * own[:, np.minimum(np.arange(lmax + 1), own.shape[1] - 1)]
            from_lensing += added_variance(bispectra, theory.spectra, patch)
    matrices, odd = by_parity.sum(axis=0), by_parity[1, -1, :-1, :-1]
    fisher = matrices[-1, :-1, :-1]
    check_visible(fisher, names)
    first_top = min(lmax, max(3 if odd.any() else 20, 2 * survey.lmin))  # B counts at the lowest l
    tops = np.unique(np.geomspace(first_top, lmax, 40).round()).astype(np.int64)
    inputs = {"lmax": lmax, "fields": str(survey.fields), "experiment": survey.describe(), **shared}
    inputs["files"] = shared["files"] + survey.readings()
    information = np.diagonal(matrices[tops, :-1, :-1], axis1=1, axis2=2)
    sigma_by_lmax = np.maximum(information, 1e-300) ** -0.5
    lensing_bias = matrices[-1, -1, :-1] / np.diag(fisher)
    excess = np.sqrt(1 + from_lensing / np.diag(fisher)) - 1
    return Forecast(
        names,
        fisher,
        lensing_bias,
        tops,
        sigma_by_lmax,
        inputs,
        excess,
        fisher_odd=odd if odd.any() else None,
    )


def plot_forecast(forecast: Forecast, *, ax: Any = None) -> Figure:
    """Return a figure of sigma(f_NL) against lmax, beside the correlations between the shapes."""
    canvas = Canvas(11, 4.4, ax)
    grid = canvas.grid(1, 2, width_ratios=(1.3, 1))
    curves, matrix = canvas.panel(grid[0]), canvas.panel(grid[1], optional=True)
    errors = [amplitude_label(name, error=True) for name in forecast.shapes]
    is_mixed = len(set(errors)) > 1
    for name, error, sigma in zip(forecast.shapes, errors, forecast.sigma_by_lmax.T):
        draw_sigma(
            curves,
            forecast.lmax_values,
            sigma,
            f"{as_label(name)}: {error}" if is_mixed else as_label(name),
        )
    curves.set_ylabel("the error, as the legend says" if is_mixed else errors[0])
    curves.set_title(forecast.inputs["fields"])
    curves.legend()
    matrix.imshow(forecast.correlation, cmap=COLOURS, vmin=-1, vmax=1)
    for (i, j), value in np.ndenumerate(forecast.correlation):
        colour = "white" if abs(value) > 0.6 else "black"
        matrix.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour)
    places, names = range(len(forecast.shapes)), list(map(as_label, forecast.shapes))
    matrix.set_xticks(places, names, rotation=30, ha="right")
    matrix.set_yticks(places, names)
    matrix.set_title("correlation")
    return canvas.figure


def draw_sigma(axes: Any, lmax: IntArray, sigma: Array, label: str) -> None:
    """Add a curve, on logarithmic axes with few enough numbers that none overprint."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    seen = sigma < _NOTHING_SEEN
    axes.loglog(lmax[seen], sigma[seen], label=label, marker="." if seen.sum() < 3 else None)
    axes.set_xlabel(r"$\ell_\mathrm{max}$")
    low, high = axes.get_xlim()
    steps = (1,) if high > 300 * low else (1, 3) if high > 30 * low else (1, 2, 5)
    axes.xaxis.set_major_locator(LogLocator(subs=steps) if high > 5 * low else MaxNLocator(4))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
