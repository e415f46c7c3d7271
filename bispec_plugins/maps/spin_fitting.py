"""From the skies of a measurement and some bispectra with spins to their estimate.

With g(u) the gradient of the statistic at the sky u, the estimate is (g(data) / 3 - <g>) . data.
Each product of g(u) - <g> with another sky w is a sample that has three times its variance. So a
few gradients give thousands of samples, and the same on masked and on full skies gives the
response.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bispec_plugins.analysis.expansions import WANTED_SHARE
from bispec_plugins.analysis.modes.angular import AngularModes
from bispec_plugins.analysis.modes.bispectra import AnyModes
from bispec_plugins.analysis.modes.fisher import check_visible, fisher_by_lmax, squared_cosines
from bispec_plugins.analysis.theory import LENSING, Theory
from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.bispectrum.cubes import MomentCubes
from bispec_plugins.bispectrum.spin_cubes import SpinCubes
from bispec_plugins.errors import AccuracyWarning, InputError, ResolutionError, warn
from bispec_plugins.files.identity import identity
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.framework.runner import reused
from bispec_plugins.maps.estimates import Estimate
from bispec_plugins.maps.fitting import LEAST_SHARE
from bispec_plugins.maps.montecarlo.spin_skies import SpinSkies
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.spin_terms import SpinTerms, compressed, spin_form

if TYPE_CHECKING:
    from bispec_plugins.maps.measurement import Measurement

_LOSS, _LOSS_WITH_SKIES = 4e-5, 0.01
"""The share of the information that is given up for speed. The first moves f_NL by 0.006 sigma."""
_PROBE_GRADIENTS, _LOW_LMAX = 24, 60
"""A statistic that ends below this l has few modes and is quick, so it takes every probe."""
_SPINS_TO_TRY = (2, 4, 6, 8, 12, 16)


class _Filter(NamedTuple):
    """What one shape's statistic needs that does not depend on the data."""

    terms: SpinTerms
    b: AngularModes
    """The bispectrum that the terms hold."""
    mean_gradient: ComplexArray
    samples: Array
    """Shape (skies, skies)."""
    on_probes: Array
    """The samples on masked and on full skies, shape (2, gradients, skies)."""

    @property
    def nbytes(self) -> int:
        return int(2 * self.b.cubes.values.nbytes + self.mean_gradient.nbytes)


def fit_with_spins(
    measured: "Measurement",
    theory: Theory,
    exact: list[AnyModes],
    names: list[str],
    subtract_lensing: bool,
    linear_term: bool,
) -> Estimate:
    """Return what `Measurement.estimate` describes."""
    skies, count = measured.skies, len(names)
    assert skies is not None
    if LENSING in names:
        raise InputError("Beside a shape with spins, lensing is subtracted, and cannot be fitted.")
    key = identity(skies.spin, skies.whitening, skies.simulated)
    with theory.methods.running() as runner:
        filters = [
            reused(theory.backend, identity(key, b), partial(_filter, b, skies, runner))
            for b in exact
        ]
        rows = [*exact, *(own.b for own in filters), theory.modes(LENSING)]
        fisher = reused(
            theory.backend,
            identity(key, exact, skies.spectra),
            lambda: fisher_by_lmax(rows, skies.whitening, runner)[-1],
        )
    check_visible(fisher, names)
    shares, own = squared_cosines(fisher, count), np.s_[count : 2 * count]
    for b, name, share in zip(exact, names, shares):
        if share < WANTED_SHARE - _LOSS_WITH_SKIES:
            text = (
                f"With spin={skies.spin}, the measurement keeps {share:.1%} of the Fisher "
                f"information of {name}."
            )
            text += spin_advice(b, skies.whitening, theory)
            if share < LEAST_SHARE:
                raise ResolutionError(text)
            warn(text, AccuracyWarning)
    data = _weighted(skies.data, skies)
    statistic = [
        _dot(f.terms.gradient(data) / 3 - linear_term * f.mean_gradient, data) for f in filters
    ]
    gains, errors = np.transpose([_gain(f.on_probes) for f in filters])
    response = np.sqrt(np.outer(gains, gains)) * fisher[own, :count]
    covariance, sigma_seed, sigma_error = fisher[own, own], None, None
    if skies.simulated:
        total, samples = len(skies.simulated.observed), np.array([f.samples for f in filters])
        each = np.einsum("iuw,juw->uij", samples, samples) / (3 * (total - 2))
        covariance = each.mean(axis=0) * (1 + 3 / total)
        sigma_seed = np.sqrt(np.diag(covariance) * 3 / (total + 3)) / np.diag(response)
        sigma_error = float(
            np.max(np.diag(each.std(axis=0)) / np.diag(covariance)) / np.sqrt(2 * total)
        )
        if filters[0].on_probes.size:
            response = _calibrated(response, fisher[own, own], gains, filters)
    return Estimate(
        shapes=names,
        statistic=np.array(statistic),
        response=response,
        covariance=covariance,
        lensing=gains * fisher[own, -1],
        fisher=measured.fsky * fisher[:count, :count],
        fisher_share=shares,
        subtract_lensing=subtract_lensing,
        calibration_error=float(errors.max()),
        calibration_errors=errors,
        sigma_error=sigma_error,
        sigma_seed=sigma_seed,
    )


def _filter(b: AnyModes, skies: SpinSkies, runner: TaskRunner) -> _Filter:
    simulated = skies.simulated
    terms, held = compressed(
        b, skies.whitening, runner, _LOSS_WITH_SKIES if simulated else _LOSS, skies.spin
    )
    if not simulated:
        return _Filter(terms, held, 0 * skies.data, np.zeros((0, 0)), np.zeros((2, 0, 0)))

    def sampled(label: str, alm: ComplexArray, count: int) -> tuple[ComplexArray, Array]:
        def gradient(i: int) -> Array:
            return terms.gradient(_weighted(alm[i], skies)).view(float)

        gradients = np.array(runner.map(label, gradient, range(count))).view(complex)
        products = np.transpose([_dot(gradients, _weighted(sky, skies)) for sky in alm])
        others = ~np.eye(count, len(alm), dtype=bool)  # a sky must not meet its own gradient
        return gradients.mean(axis=0), others * (products - products.mean(axis=0, where=others))

    mean, samples = sampled("linear term and errors", simulated.observed, len(simulated.observed))
    count = len(simulated.probes[: None if terms.lmax < _LOW_LMAX else _PROBE_GRADIENTS])
    on_probes = [
        sampled("calibration", own, count)[1]
        for own in (simulated.masked, simulated.probes)
        if count
    ]
    return _Filter(terms, held, mean, samples, np.array(on_probes))


def _weighted(alm: ComplexArray, skies: SpinSkies) -> ComplexArray:
    return harmonics.multiplied(skies.whitening.transpose(0, 2, 1) @ skies.whitening, alm)


def _dot(first: ComplexArray, second: ComplexArray) -> Any:
    """Return the sum over the fields and all l and m. `first` may have a further axis in front."""
    doubled = second.conj() * np.where(np.arange(second.shape[1]) > harmonics.lmax_of(second), 2, 1)
    return np.tensordot(first, doubled, 2).real


def _gain(on_probes: Array) -> tuple[float, float]:
    """Return the response under the mask over that of the full sky, and its relative error."""
    if not on_probes.size:
        return 1.0, 0.0
    masked, full = on_probes
    gain = np.sum(masked * full) / np.sum(full**2)
    if not gain > 0:
        raise ResolutionError("Under this mask, the measurement shows no response to a shape.")
    misses = (masked - gain * full) * full / np.sum(masked * full)
    return float(gain), float(
        np.sqrt(np.sum(misses.sum(axis=0) ** 2) + np.sum(misses.sum(axis=1) ** 2))
    )


def _calibrated(response: Array, fisher: Array, gains: Array, filters: list[_Filter]) -> Array:
    """Return the response with what the mask does between two shapes, beyond their own gains."""
    masked, full = np.array([f.on_probes.reshape(2, -1) for f in filters]).swapaxes(0, 1)
    unit = np.sqrt(np.diag(fisher) / np.sum(full**2, axis=1))
    excess = masked @ full.T - np.sqrt(np.outer(gains, gains)) * (full @ full.T)
    return np.asarray(response + excess * np.outer(unit, unit))


def spin_advice(b: AnyModes, whitening: Array, theory: Theory) -> str:
    """Return a sentence on the spin that would hold a bispectrum which turns with the angle."""
    if not (isinstance(b, AngularModes) and isinstance(b.cubes, MomentCubes)):
        return ""
    with theory.methods.running() as runner:
        for spin in _SPINS_TO_TRY:
            cut = replace(b, cubes=spin_form(b, spin)[0])
            if (
                squared_cosines(fisher_by_lmax([b, cut], whitening, runner)[-1])[0]
                > WANTED_SHARE - _LOSS_WITH_SKIES
            ):
                return f" To hold how it turns with the angle, measure the map with spin={spin}."
    return ""


def one_parity(b: AnyModes, parity: str) -> AnyModes:
    """Return the part of a bispectrum whose l1 + l2 + l3 is "even" or "odd"."""
    if not (isinstance(b, AngularModes) and isinstance(b.cubes, SpinCubes)):
        if parity == "odd":
            raise InputError("Only a shape with a tensor leg has a part of odd parity.")
        return b
    values = b.cubes.values.real + 0j if parity == "even" else 1j * b.cubes.values.imag
    if abs(values).max() < 1e-5 * abs(b.cubes.values).max():
        raise InputError(f"With these fields, a shape has no part of {parity} parity.")
    return replace(b, cubes=replace(b.cubes, values=values))
