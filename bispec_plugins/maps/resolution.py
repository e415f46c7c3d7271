"""What a stored measurement can tell apart in l."""

import numpy as np

from bispec_plugins.analysis.modes.bases import Basis, SplineModes
from bispec_plugins.arrays import Array, IntArray

_NODE_SPACINGS = 0.8
"""A Gaussian with a sigma of this many node spacings is followed to a few per cent."""


def finest_width(basis: Basis, ell: Array | IntArray) -> Array:
    """Return the sigma in l of the narrowest Gaussian about `ell` that the basis follows."""
    if isinstance(basis, SplineModes):
        middles = (basis.nodes[1:] + basis.nodes[:-1]) / 2
        spacing = np.interp(ell, middles, np.diff(basis.nodes))
    else:  # between the zeros of a Legendre polynomial
        spacing = np.pi / (basis.order + 1) * np.sqrt(ell * np.maximum(basis.lmax - ell, 0))
    return np.asarray(_NODE_SPACINGS * np.maximum(spacing, 1))


def lowest_multipole(whitening: Array) -> int:
    """Return the first l at which any field has weight."""
    return int(whitening.any(axis=(1, 2)).argmax())
