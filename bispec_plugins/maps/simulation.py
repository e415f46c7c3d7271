"""Skies with a given bispectrum (Smith & Zaldarriaga 2006)."""

from dataclasses import replace
from typing import Any

import numpy as np

from bispec_plugins.analysis.expansions import WANTED_SHARE
from bispec_plugins.analysis.experiments.experiment import Experiment, whitening
from bispec_plugins.analysis.experiments.sources import resolve_experiment
from bispec_plugins.analysis.modes.bases import spline_basis
from bispec_plugins.analysis.modes.bispectra import AnyModes
from bispec_plugins.analysis.modes.fisher import fisher_by_lmax, squared_cosines
from bispec_plugins.analysis.templates_in_l import TemplateInL
from bispec_plugins.analysis.theory import Methods, Theory, templates_of, with_fields
from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.spectra import BModes
from bispec_plugins.errors import AccuracyWarning, InputError, warn
from bispec_plugins.files.identity import identity
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_INTEGRATOR, DEFAULT_PROVIDER
from bispec_plugins.framework.runner import reused
from bispec_plugins.maps.sky.fits import MAX_NSIDE
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.quadratic import QuadraticTerm, quadratic_term
from bispec_plugins.maps.statistic.spin_terms import compressed
from bispec_plugins.numerics.triples import check_lmax

_ANGULAR_SPLINES = 80
"""The splines that hold a bispectrum which turns with the angle. The cost goes as their cube."""

_LOSS = 1e-3
"""The share of a tensor shape's information that is given up for speed."""


def simulate(
    shape: Any = "local",
    fnl: float = 0.0,
    lmax: int = 150,
    fields: str = "T",
    seed: int = 0,
    cosmology: Any = "planck2018",
    *,
    experiment: Any = None,
    nside: int | None = None,
    provider: Any = DEFAULT_PROVIDER,
    backend: Any = DEFAULT_BACKEND,
    rtol: float = 0.01,
    integrator: Any = DEFAULT_INTEGRATOR,
    progress: bool = True,
    r: float = 0.0,
    lensing_b: float = 1.0,
) -> Any:
    """Return a sky in muK with the lensed spectra and the bispectrum fnl b, but no lensing itself.

    It is a_lm in healpy's order (a row for each field), or with `nside` a RING map (I, or I, Q
    and U) with its pixel window. `experiment` adds a beam and noise, at every l. A seed gives
    the same Gaussian part for every shape and fnl. A computed bispectrum, as `shape`, saves time.
    With fields="E", the a_lm are those of E alone, and a map has zero for I.
    `r` and `lensing_b` are those of `forecast`. A shape with a tensor leg is put into the sum of
    the signal and the noise, since B has too little signal to carry it.
    """
    instrument, fields = resolve_experiment(experiment), Fields(fields)
    lmax = min(check_lmax(lmax), check_lmax(instrument.lmax or lmax))
    _check_noise(instrument, lmax, fields.without_b)
    random = np.random.default_rng([check_seed(seed), 0, 1])
    if not isinstance(fnl, int | float | np.number) or not np.isfinite(fnl):
        raise InputError(f"fnl must be a number, not {fnl!r}.")
    if nside is not None and nside not in 2 ** np.arange(MAX_NSIDE.bit_length()):
        raise InputError(f"nside must be a power of two up to {MAX_NSIDE}, not {nside!r}.")
    if nside is not None and lmax >= 3 * nside:
        raise InputError(f"nside = {nside} cannot hold lmax = {lmax}: that needs 3 nside > lmax.")
    templates, names = templates_of([shape])
    if isinstance(templates[0], str | TemplateInL):
        raise InputError(f"Only primordial shapes can be simulated, not the {names[0]} bispectrum.")
    harmonics.ducc()
    methods = Methods.of(provider, integrator, backend, rtol, progress)
    theory = Theory.of(
        cosmology, lmax, fields, methods, b_modes=BModes(r, lensing_b).checked(fields, None)
    )
    count, window = len(theory.fields.held), instrument.beam_window(lmax, fields)
    if nside is not None:
        window = window * harmonics.pixel_window(nside, lmax)[:, [0, 1, 1][:count]]
    signal, noise = theory.spectra.signal[:, :count, :count], instrument.noise_spectra(lmax, fields)
    alm = harmonics.gaussian(signal, random)
    noise_alm = harmonics.gaussian(noise[..., None] * np.eye(count), random)
    if fnl:
        with theory.backend.guard():
            b = theory.modes(templates[0])
            with methods.running() as runner:
                if b.odd:
                    total = alm + noise_alm / window[harmonics.degrees(lmax)].T
                    signal = signal + (noise / window**2)[..., None] * np.eye(count)
                    addition = fnl * _term_with_spins(b, total, signal, runner)
                else:
                    addition = fnl * _scalar_term(b, alm, names[0], theory, runner)
        _check_weak(addition, signal, fnl)
        alm = alm + addition
    alm = alm * window[harmonics.degrees(lmax)].T + noise_alm
    if nside is not None and count == 2:
        alm = np.concatenate([alm, harmonics.gaussian(noise[:, 1:, None], random)])
    if "T" not in fields:
        if nside is None:
            return alm[1] if fields == "E" else alm[1:]
        alm[0] = 0
    sky = alm if nside is None else harmonics.to_map(alm, nside, theory.backend.threads)
    return sky[0] if count == 1 else sky


def _check_noise(instrument: Experiment, lmax: int, fields: str) -> None:
    """Refuse a field of which the experiment gives no noise. White noise holds at any l."""
    if instrument.channels or instrument.noise is not None or instrument.beam is not None:
        for field in fields:
            if not instrument.sees(lmax, field):
                raise InputError(
                    f"The experiment does not observe {field} here: "
                    f"{instrument.coverage(lmax, field)}. Change lmax or the fields."
                )
    instrument.warn_of_missing_noise(lmax, fields)


def _term_with_spins(
    b: AnyModes, alm: ComplexArray, covariance: Array, runner: TaskRunner
) -> ComplexArray:
    """A third of the gradient of the statistic gives each of the three legs its share of b."""
    weights = whitening(covariance, np.zeros(covariance.shape[:2]), 2)
    key = identity("simulated", b, weights)
    terms = reused(runner.backend, key, lambda: compressed(b, weights, runner, _LOSS).terms)
    return terms.gradient(harmonics.multiplied(weights.transpose(0, 2, 1) @ weights, alm)) / 3


def _scalar_term(
    b: Any, alm: ComplexArray, name: str, theory: Theory, runner: TaskRunner
) -> ComplexArray:
    """Scalars add nothing to B."""
    scalar = replace(theory, fields=theory.fields.without_b, spectra=theory.spectra.without_b())
    count, addition = len(scalar.fields.held), np.zeros_like(alm)
    addition[:count] = _quadratic_term(with_fields(b, count), name, scalar, runner)(
        alm[:count], runner
    )
    return addition


def _quadratic_term(b: AnyModes, name: str, theory: Theory, runner: TaskRunner) -> QuadraticTerm:
    signal = theory.spectra.signal
    if b.splines:
        return QuadraticTerm(b.splines, signal)
    basis = spline_basis(theory.lmax, theory.fields.held, _ANGULAR_SPLINES)
    weights = whitening(signal, np.zeros((theory.lmax + 1, len(theory.fields.held))), 2)
    fisher = fisher_by_lmax([b, basis.rebuild(basis.coefficients(b))], weights, runner)[-1]
    share = squared_cosines(fisher)[0]
    if share < WANTED_SHARE:
        warn(
            f"The sky has only {share:.1%} of the bispectrum of {name}, which turns too fast with "
            "the angle of squeezed triples. A lower lmax holds more of it.",
            AccuracyWarning,
        )
    return quadratic_term(b, basis, signal)


def check_seed(seed: int) -> int:
    """Return `seed`, or refuse it."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be an integer, zero or more, not {seed!r}.")
    return int(seed)


def _check_weak(addition: ComplexArray, signal: Array, fnl: float) -> None:
    modes = 2 * np.arange(2, len(signal)) + 1
    ratio = (
        harmonics.power(addition)[2:]
        / np.diagonal(signal[2:], axis1=1, axis2=2)[:, : len(addition)]
    )
    excess = float(np.max(np.average(ratio, axis=0, weights=modes)))
    if excess > 0.1:
        warn(
            f"fnl = {fnl:g} adds {excess:.0%} to the power spectrum, so the sky is no longer "
            "weakly non-Gaussian. Its bispectrum is off by as much or more, and may change sign.",
            AccuracyWarning,
        )
