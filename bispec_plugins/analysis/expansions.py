"""The expansion of a bispectrum in a basis, and how much of its information that keeps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.analysis.experiments.experiment import Experiment, whitening
from bispec_plugins.analysis.experiments.sources import resolve_experiment
from bispec_plugins.analysis.modes.bases import MAX_MODES, Basis, make_basis, spline_basis
from bispec_plugins.analysis.modes.bispectra import AnyModes
from bispec_plugins.analysis.modes.fisher import check_visible, fisher_by_lmax, squared_cosines
from bispec_plugins.analysis.modes.overlaps import fisher_matrix
from bispec_plugins.analysis.theory import Methods, Theory, templates_of
from bispec_plugins.arrays import Array
from bispec_plugins.bispectrum.result import Bispectrum
from bispec_plugins.engine.computation import DEFAULT_LMAX
from bispec_plugins.errors import AccuracyWarning, InputError, ResolutionError, warn
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_INTEGRATOR, DEFAULT_PROVIDER
from bispec_plugins.framework.runner import Alone, Runner
from bispec_plugins.notes import noted
from bispec_plugins.results.base import Result, Values
from bispec_plugins.results.figures import Canvas, Figure, draw_zero, shown
from bispec_plugins.results.tables import Facts, Section

WANTED_SHARE = 0.99
_POINTS = 200
_ORDER_STEP = 1.3
"""Each such step about doubles the cost of a measurement."""


@dataclass(frozen=True, eq=False, repr=False)
class Expansion(Result):
    """A bispectrum in a basis. Calling it rebuilds b in muK^3."""

    basis: Basis
    coefficients: Array
    """a_abc. With T and E, entry 2 a + field belongs to function a."""
    fisher_share: float
    """The share of the Fisher information that an estimator built on this expansion keeps."""

    inputs: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    versions: Mapping[str, str] = field(default_factory=package_versions, kw_only=True)

    kind = "expansion"
    columns = Values("coefficients fisher_share")

    def __call__(self, l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, fields: str = "TTT") -> Array:
        return self.basis.rebuild(self.coefficients)(l1, l2, l3, fields)

    def plot(self, fields: str = "TTT", *, ax: Any = None) -> Figure:
        """Return a figure of the rebuilt b(l, l, l)."""
        return shown(plot_expansion(self, fields, ax=ax))

    def _sections(self) -> list[Section]:
        facts = {
            "basis": f"{len(self.coefficients)} {self.basis.name} modes",
            "fields": self.basis.fields,
            "lmax": self.basis.lmax,
            "Fisher information kept": f"{self.fisher_share:.2%}",
        }
        return [Facts(facts)]


@noted
def expand(
    shape: Any,
    lmax: int | None = None,
    fields: str | None = None,
    *,
    basis: str = "spline",
    order: int | None = None,
    experiment: Experiment | str | None = None,
    cosmology: Any = None,
    provider: Any = DEFAULT_PROVIDER,
    rtol: float = 0.01,
    integrator: Any = DEFAULT_INTEGRATOR,
    progress: bool = True,
) -> Expansion:
    """Return the expansion of a shape's bispectrum, or of a computed one.

    basis, order: "spline" and about how many, or "legendre" and the highest degree.
    lmax, fields and cosmology default to a computed bispectrum's own, or to those of `compute`.
    """
    templates, names = templates_of(shape)
    if len(templates) > 1:
        raise InputError("expand takes one shape.")
    b = templates[0]
    if isinstance(b, Bispectrum):
        lmax = b.lmax if lmax is None else lmax
        fields, cosmology = fields or b.fields, cosmology or b.cosmology
    instrument, fields = resolve_experiment(experiment), fields or "T"
    top = instrument.top(DEFAULT_LMAX if lmax is None else lmax, fields)
    methods = Methods.of(provider, integrator, DEFAULT_BACKEND, rtol, progress)
    theory = Theory.of(cosmology or "planck2018", top, fields, methods)
    modes = make_basis(basis, top, theory.fields.held, order)
    exact = theory.modes(b)
    coefficients = modes.coefficients(exact)
    with methods.running() as runner:
        weights = whitening(theory.spectra.signal, instrument.sky_noise(top, fields), 2)
        fisher = fisher_by_lmax([exact, modes.rebuild(coefficients)], weights, runner)[-1]
    inputs = {"shape": names[0], "lmax": top, "fields": fields, "basis": basis}
    inputs |= {"experiment": instrument.describe(), **theory.describe(templates)}
    return Expansion(
        modes,
        coefficients,
        float(kept_shares(modes, fisher, names, [exact], weights)[0]),
        inputs=inputs,
    )


def kept_shares(
    basis: Basis,
    fisher: Array,
    names: list[str],
    exact: Sequence[AnyModes],
    weights: Array,
    *,
    refuse_below: float = 0,
) -> Array:
    """Return each squared cosine, from F of the `exact` bispectra followed by their expansions."""
    check_visible(fisher, names)
    shares = squared_cosines(fisher, len(names))
    for name, share, b in zip(names, shares, exact):
        if share < refuse_below:
            raise ResolutionError(
                f"The basis cannot represent {name}: it keeps {share:.1%} of the Fisher "
                f"information. Measure the map again with {_cure(basis, b, weights)}."
            )
        if share < WANTED_SHARE:
            warn(
                f"The basis keeps only {share:.1%} of the Fisher information of {name}. Use "
                f"{_cure(basis, b, weights)}.",
                AccuracyWarning,
            )
    return np.asarray(shares)


def _cure(basis: Basis, b: AnyModes, weights: Array) -> str:
    """Return words for the first of ever more splines that keeps enough of a bispectrum."""
    if not b.splines:  # each fit would take many seconds
        return basis.finer
    most = min(MAX_MODES // len(basis.fields) - 1, 2 * basis.lmax)
    order = len((basis.splines if basis.is_local else spline_basis(basis.lmax, basis.fields)).nodes)
    while order < most:
        order = min(math.ceil(_ORDER_STEP * order), most)
        trial = make_basis("spline", basis.lmax, basis.fields, order)
        rebuilt = trial.rebuild(trial.coefficients(b))
        share = squared_cosines(fisher_matrix([b, rebuilt], weights, Runner(Alone())))[0]
        if share >= WANTED_SHARE:
            words = "a higher order" if basis.is_local else "the basis spline"
            return f"{words}: order={order} keeps {share:.1%}"
    return f"a lower lmax, since even order={most} would keep too little"


def plot_expansion(expansion: Expansion, fields: str = "TTT", *, ax: Any = None) -> Figure:
    """Return the bispectrum that an expansion rebuilds, at l1 = l2 = l3."""
    basis = expansion.basis
    ells = 2 * np.unique(np.linspace(1, basis.lmax // 2, _POINTS).round().astype(int))
    canvas = Canvas(6.5, 4.2, ax)
    axes = canvas.panel()
    axes.set_xlabel(r"$\ell$")
    axes.plot(ells, (ells * (ells + 1.0)) ** 2 * expansion(ells, ells, ells, fields))
    draw_zero(axes.axhline)
    axes.set_ylabel(r"$\ell^2(\ell+1)^2\,b_{\ell\ell\ell}$ in $\mu\mathrm{K}^3$")
    axes.set_title(f"{fields}, {basis.name} basis: {expansion.fisher_share:.2%} of the information")
    return canvas.figure
