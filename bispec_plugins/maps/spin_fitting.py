"""From the skies of a measurement and some bispectra with spins to their estimate.

With g(u) the gradient of the statistic at the sky u, the estimate is (g(data) / 3 - <g>) . data.
Each product of g(u) - <g> with another sky w is a sample that has three times its variance. So a
few gradients give thousands of samples, and the same on masked and on full skies gives the
response.
"""

import math
from collections.abc import Iterator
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
from bispec_plugins.bispectrum.cubes import MomentCubes, SpinCubes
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
_PROBE_GRADIENTS = 32
_MIXTURES, _LOW_LMAX = 1500, 20
"""A statistic that ends below this l is quick, but has so few modes that its samples scatter
widely. So it is sampled on many sums of the skies, each of which is another such sky."""
_LEAST_GAIN_ERROR = 0.03
"""What the modes leave that the skies do not balance."""
_STRONG = 3
"""In sigma. Beyond this, a tensor's own variance is as large as that of the Gaussian sky."""
_FEW_MODES = 0.7
"""Sums of n skies share their chance, which was measured to move sigma by this over sqrt(n)."""
_SPINS_TO_TRY = (2, 4, 6, 8, 12, 16)


class _Filter(NamedTuple):
    """What one shape's statistic needs that does not depend on the data."""

    terms: SpinTerms
    mean_gradient: ComplexArray
    samples: Array
    """Shape (gradients, skies). Their mean square is three times the variance."""
    on_probes: Array
    """The samples on masked and on full skies, shape (2, gradients, skies)."""

    @property
    def nbytes(self) -> int:
        return int(self.mean_gradient.nbytes + self.samples.nbytes + self.on_probes.nbytes)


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
        loss = _LOSS_WITH_SKIES if skies.simulated else _LOSS
        held = [
            reused(
                theory.backend,
                identity(key, b),
                partial(compressed, b, skies.whitening, runner, loss, skies.spin),
            )
            for b in exact
        ]
        is_quick = all(own.terms.lmax < _LOW_LMAX for own in held)  # all must be sampled alike
        filters = [
            reused(
                theory.backend,
                identity(key, own.terms, is_quick),
                partial(_filter, own.terms, skies, is_quick, runner),
            )
            for own in held
        ]
        rows = [*exact, *(own.b for own in held), theory.modes(LENSING)]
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
        _dot(f.terms.gradient(low) / 3 - linear_term * f.mean_gradient, low)
        for f in filters
        for low in [harmonics.truncated(data, f.terms.lmax)]
    ]
    gains, errors = np.transpose([_gain(f.on_probes) for f in filters])
    response = np.sqrt(np.outer(gains, gains)) * fisher[own, :count]
    covariance, sigma_seed, sigma_error = fisher[own, own], None, None
    if skies.simulated:
        total = len(skies.simulated.observed)
        covariance = _covariance(filters)
        sigma_seed = np.sqrt(np.diag(covariance) * 3 / (total + 3)) / np.diag(response)
        sigma_error = max(
            float(_relative_error(f.samples**2, f.samples**2 - np.mean(f.samples**2))) / 2
            for f in filters
        )
        sigma_error = math.hypot(sigma_error, is_quick * _FEW_MODES / math.sqrt(total))
        if filters[0].on_probes.size:
            response = _calibrated(response, fisher[own, own], gains, filters)
    fit = Estimate(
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
    return fit.with_notes(_notes(fit, exact, is_masked=bool(skies.simulated)))


def _notes(fit: Estimate, exact: list[AnyModes], *, is_masked: bool) -> Iterator[str]:
    for name, b, significance in zip(fit.shapes, exact, abs(fit.fnl) / fit.sigma):
        if b.odd and significance > _STRONG:
            yield (
                f"sigma is the error on a Gaussian sky. {name} lies in few modes, so a signal as "
                "strong as this may scatter by half of itself."
            )
        elif is_masked and not isinstance(b, AngularModes):
            yield (
                f"Beside a shape with spins, {name} takes that shape's filter and simulations. So "
                "its f_NL differs by chance from that of a fit without one."
            )


def _filter(terms: SpinTerms, skies: SpinSkies, is_quick: bool, runner: TaskRunner) -> _Filter:
    simulated = skies.simulated
    if not simulated:
        return _Filter(terms, np.zeros(1, complex), np.zeros((0, 0)), np.zeros((2, 0, 0)))

    def gradients(label: str, alm: ComplexArray) -> ComplexArray:
        parts = runner.map(
            label,
            lambda some: np.array(list(map(terms.gradient, some))).view(float),
            np.array_split(alm, min(len(alm), 32)),
        )
        return np.concatenate(parts).view(complex)

    def sampled(label: str, stored: ComplexArray, count: int) -> tuple[ComplexArray, Array]:
        alm = np.array(
            [harmonics.truncated(_weighted(sky, skies), terms.lmax) for sky in stored], "c8"
        )
        own = gradients(label, alm if is_quick else alm[:count])
        mean, total = own.mean(axis=0), len(alm)
        if is_quick:
            weights = np.random.default_rng(0).standard_normal((_MIXTURES, total)) / np.sqrt(total)
            own = gradients(label, np.tensordot(weights, alm, 1)) - mean
        products = np.transpose([_dot(own, sky) for sky in alm])
        if is_quick:
            return mean, products
        others = ~np.eye(len(own), total, dtype=bool)  # a sky must not meet its own gradient
        # The factor makes up for those that are left out, and adds the noise of the mean.
        factor = np.sqrt((total + 3) / (total - 2))
        return mean, factor * others * (products - products.mean(axis=0, where=others))

    mean, samples = sampled("linear term and errors", simulated.observed, len(simulated.observed))
    probes = (simulated.masked, simulated.probes) if len(simulated.probes) else ()
    return _Filter(
        terms,
        mean,
        samples,
        np.array([sampled("calibration", own, _PROBE_GRADIENTS)[1] for own in probes]),
    )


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
    misses = (masked - gain * full) * full
    if len(misses) == _MIXTURES:  # over the balanced skies themselves, the misses cancel
        misses = misses - misses.mean(axis=0)
    return float(gain), math.hypot(_relative_error(masked * full, misses), _LEAST_GAIN_ERROR)


def _relative_error(samples: Array, misses: Array) -> float:
    """Return that of the sum of samples, of which each row and each column shares a sky."""
    variance = sum(np.sum(misses.sum(axis=axis) ** 2) for axis in (0, 1))
    return float(np.sqrt(variance) / samples.sum())


def _covariance(filters: list[_Filter]) -> Array:
    rows = np.array([f.samples.ravel() for f in filters])
    return np.asarray(rows @ rows.T / (3 * rows.shape[1]))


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
