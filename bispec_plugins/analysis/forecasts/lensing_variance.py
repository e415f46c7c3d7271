"""The variance that lensing adds to an estimate of f_NL.

An estimator multiplies a long mode L by a pair of shorter ones. A lens phi_LM correlates that pair
too, so with G_a(L) the Fisher product of b with the pair's response to the lens, for each whitened
field a of the long mode, the statistic's variance is (Lewis, Challinor & Hanson 2011)

    F + sum_L C^(phi phi)_L sum_a G_a(L)^2 / (2L + 1).

Terms in which the lens is not the longest mode are left out. They matter least to squeezed shapes.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy

from bispec_plugins.analysis.experiments.survey import Patch
from bispec_plugins.analysis.modes.bispectra import AnyModes, lensing_modes
from bispec_plugins.analysis.modes.fisher import FisherRows
from bispec_plugins.arrays import Array
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.spectra import Spectra

_LONGEST = 500
"""Lenses above this multipole are left out."""
_NODES_PER_EFOLD = 4
_LENS_FIT = (0.004499, -0.086555, 0.344477, -0.017207, -16.909091)
"""ln([L(L+1)]^2 C^(phi phi) / 2 pi) of `planck2018` as a polynomial in ln L, good to 3%."""


def lens_power(ells: Array) -> Array:
    """Return C^(phi phi) of the cosmology `planck2018`, for L from 2 to 500."""
    scaled = np.exp(np.polyval(_LENS_FIT, np.log(ells)))
    return np.asarray(2 * np.pi * scaled / (ells * (ells + 1.0)) ** 2)


def added_variance(bispectra: Sequence[AnyModes], spectra: Spectra, patch: Patch) -> Array:
    """Return what lensing adds to F_ii, the variance of each shape's statistic, on a patch."""
    weights, total = patch.whitening, np.zeros(len(bispectra))
    if not spectra.potential.any():  # this provider's sky has no lensing
        return total
    lmax, count = len(weights) - 1, weights.shape[1]
    # With these in place of C^(X phi), the whitened long mode of each response is one field alone.
    responses = [
        lensing_modes(
            dataclasses.replace(spectra.up_to(lmax), potential=column),
            Fields.first(count),
            lens_first=True,
        )
        for column in np.moveaxis(np.linalg.pinv(weights, rcond=0), 2, 0)
    ]
    rows = FisherRows([*bispectra, *responses], weights)
    for ells in rows.pieces(patch.steps, min(lmax, _LONGEST)):
        count_nodes = 2 + int(_NODES_PER_EFOLD * np.log(ells[-1] / ells[0]))
        nodes = np.unique(np.geomspace(ells[0], ells[-1], count_nodes).round())
        products = np.array([rows(int(node)).sum(axis=2)[-count:, :-count] for node in nodes])
        terms = np.sum(products**2, axis=1) * (lens_power(nodes) / (2 * nodes + 1))[:, None]
        if len(nodes) > 1:
            terms = scipy.interpolate.PchipInterpolator(np.log(nodes), terms)(np.log(ells))
        total += terms.sum(axis=0)
    return patch.fsky * total
