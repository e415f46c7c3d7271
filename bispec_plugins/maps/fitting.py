"""From a measurement and some bispectra to their estimate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bispec_plugins.analysis.expansions import kept_shares
from bispec_plugins.analysis.modes.bases import Basis
from bispec_plugins.analysis.modes.bispectra import AnyModes, lensing_modes
from bispec_plugins.analysis.modes.fisher import fisher_by_lmax
from bispec_plugins.analysis.modes.overlaps import fisher_matrix
from bispec_plugins.analysis.theory import LENSING, Theory
from bispec_plugins.arrays import Array
from bispec_plugins.errors import ResolutionError
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.maps.estimates import Estimate
from bispec_plugins.maps.statistic.cubic import filtered_rms
from bispec_plugins.numerics.cubes import orderings, sorted_cells

if TYPE_CHECKING:
    from bispec_plugins.maps.measurement import Measurement

LEAST_SHARE = 0.8
"""A shape of which the basis keeps less Fisher information than this is refused."""
_EPSILON = 1e-7
"""The error of M_abc for filtered maps of unit variance. Rotating a sky shows up to 7e-8."""
_MOST_ROUNDING = 0.25
"""In units of sigma, to which it then adds 3%."""


class _Products(NamedTuple):
    """Full-sky Fisher products. The rows are the shapes, their expansions, and the templates."""

    fisher: Array
    """With each other."""
    blurred: Array
    """With each shape as the mask blurs it."""
    lensing: Array
    """With the lensing bispectrum. The shapes' own rows are left out."""


def fit_bispectra(
    measured: "Measurement",
    theory: Theory,
    exact: list[AnyModes],
    names: list[str],
    subtract_lensing: bool = True,
    linear_term: bool = True,
) -> Estimate:
    """Return what `Measurement.estimate` describes, for bispectra that are already computed."""
    count, calibration = len(names), measured.calibration
    shapes, expansions, templates = np.s_[:count], np.s_[count : 2 * count], np.s_[2 * count :]
    with theory.methods.running() as runner:
        coefficients = np.array([measured.basis.coefficients(b) for b in exact])
        fisher, blurred, lensing = _products(measured, exact, coefficients, runner)
    shares = checked_shares(measured.basis, measured.whitening, coefficients, fisher, names, exact)
    # The columns are the possible skies: each shape, and then lensing.
    on_full_sky = np.column_stack([blurred[expansions], lensing[:count]])
    response: Array = measured.fsky * on_full_sky
    gain_errors: Array = np.zeros(count)
    if calibration:
        gram = fisher[templates, templates]
        overlaps = np.column_stack([fisher[templates, shapes], lensing[count:]])
        response = calibration.response(coefficients, on_full_sky, overlaps, gram)
        plain = np.diag(fisher)[shapes]
        gain_errors = calibration.errors(plain, np.diag(blurred), overlaps[:, shapes], gram)
    for name, own in zip(names, np.diag(response)):
        if not own > 0:
            raise ResolutionError(
                f"Under this mask, the measurement shows no response to {name}. Measure the "
                "map again with more simulations, more sky or a wider range of l."
            )
    covariance = measured.fsky * fisher[expansions, expansions]
    if measured.scatter is not None:
        covariance = _sampled_covariance(coefficients, measured.scatter)
    sigma_seed = None
    if measured.seed_scatter is not None:
        from_seed = _sampled_covariance(coefficients, measured.seed_scatter)
        sigma_seed = np.sqrt(np.diag(from_seed)) / np.diag(response)
    cube = measured.cubic - measured.linear if linear_term else measured.cubic
    return Estimate(
        shapes=names,
        statistic=np.tensordot(coefficients, cube, 3) / 6,
        response=response[:, shapes],
        covariance=covariance,
        lensing=response[:, -1] * [name != LENSING for name in names],
        fisher=measured.fsky * fisher[shapes, shapes],
        fisher_share=shares,
        subtract_lensing=subtract_lensing,
        calibration_error=float(gain_errors.max()),
        calibration_errors=gain_errors,
        sigma_error=measured.inputs.get("sigma_error"),
        sigma_seed=sigma_seed,
    )


def checked_shares(
    basis: Basis,
    whitening: Array,
    coefficients: Array,
    fisher: Array,
    names: list[str],
    exact: Sequence[AnyModes],
) -> Array:
    """Return `kept_shares`, or refuse a shape whose expansion cannot serve as an estimator."""
    rms = filtered_rms(basis.functions, whitening)
    sizes = basis.paired(rms[:, None, None] * np.outer(rms, rms))
    for name, own, variance in zip(names, coefficients, np.diag(fisher)):
        if _EPSILON * np.linalg.norm(own * sizes) > _MOST_ROUNDING * np.sqrt(6 * variance) > 0:
            cure = "another order" if basis.is_local else "the basis spline"
            raise ResolutionError(
                f"In this basis, {name} is a sum of large terms that cancel, and rounding would "
                f"swamp its estimate. Measure the map again with {cure}."
            )
    return kept_shares(basis, fisher, names, exact, whitening, refuse_below=LEAST_SHARE)


def _products(
    measured: "Measurement", exact: list[AnyModes], coefficients: Array, runner: TaskRunner
) -> _Products:
    basis, whitening, calibration = measured.basis, measured.whitening, measured.calibration
    blur = calibration.blur if calibration else None
    blurred = [blur(b, whitening) for b in exact] if blur else []
    cubes = [*coefficients, *(calibration.templates if calibration else ())]
    bispectra = [*blurred, *exact, *map(basis.rebuild, cubes)]
    if basis.is_local:  # `lensed_sky` needs functions of short span
        fisher = fisher_matrix(bispectra, whitening, runner)
        lensing = np.array([np.vdot(a, measured.lensed_sky) / 6 for a in cubes])
    else:
        bispectra.append(lensing_modes(measured.spectra, basis.fields))
        fisher = fisher_by_lmax(bispectra, whitening, runner)[-1]
        fisher, lensing = fisher[:-1, :-1], fisher[-1 - len(cubes) : -1, -1]
    # Without a blur, the first columns are the shapes themselves.
    rows = fisher[len(blurred) :]
    return _Products(rows[:, len(blurred) :], rows[:, : len(exact)], lensing)


def _sampled_covariance(coefficients: Array, scatter: Array) -> Array:
    """Return the covariance of sum a_abc M_abc / 6 over the rows of `scatter`."""
    cells = sorted_cells(coefficients.shape[1])
    weights = coefficients[:, *cells] * orderings(*cells) / 6
    size = np.abs(weights).max(axis=1, keepdims=True)  # keeps them in single precision's range
    samples = size * ((weights / size).astype(scatter.dtype) @ scatter.T)
    return np.asarray(samples @ samples.T / len(scatter))
