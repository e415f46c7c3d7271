"""The estimator's gain, from few skies."""

from unittest import mock

import numpy as np

import bispec_plugins as bp
from bispec_plugins.maps.sphere import harmonics


def with_exact_power(covariance, random, lowest=None, gaussian=harmonics.gaussian):
    """Return a_lm whose power at each l is the model's, which takes out most cosmic variance."""
    lmax, count = len(covariance) - 1, covariance.shape[1]
    white = gaussian(np.tile(np.eye(count), (lmax + 1, 1, 1)), random)
    white /= np.sqrt(harmonics.power(white))[harmonics.degrees(lmax)].T
    roots, has_power = np.zeros_like(covariance), covariance[:, 0, 0] > 0
    roots[has_power] = np.linalg.cholesky(covariance[has_power])
    return harmonics.multiplied(roots, white)


def assert_unit_gain(gain_of_pair, most=150):
    """Draw pairs until the mean gain is known to 1.2%. It must then be 1 to 5%."""
    gains = []
    for seed in range(most):
        gains.append(gain_of_pair(seed))
        if seed >= 9 and np.std(gains, ddof=1) < 0.012 * np.sqrt(len(gains)):
            assert abs(np.mean(gains) - 1) < 0.05
            return
    raise AssertionError(f"{most} pairs scatter by {np.std(gains):.2f}, too much to show the gain")


def simulated_pair(b, lmax, fields="T", mask=None, **theory):
    """Return the gain of a seed. The Gaussian scatter cancels between opposite amplitudes."""
    amplitude = bp.forecast(b, lmax, fields, **theory).sigma[0] / 4

    def estimate(fnl, seed):
        with mock.patch.object(harmonics, "gaussian", with_exact_power):
            sky = bp.simulate(b, fnl, lmax, fields, seed, **theory)
        return bp.measure(sky, lmax, fields, mask=mask, **theory).estimate(b).fnl[0]

    return lambda seed: (estimate(amplitude, seed) - estimate(-amplitude, seed)) / (2 * amplitude)
