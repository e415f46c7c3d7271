"""The scale-invariant shape that the lensing-ISW bispectrum imitates in Planck's T and E.

Bins hold only scale-invariant shapes, so this one's fit is the bias that lensing gives them. The
section `lensing` of benchmarks/constraints.py finds its coefficients, and checks them.
"""

import itertools

import numpy as np

from bispec_plugins.arrays import Array

POWERS = (
    np.array([p for p in itertools.combinations_with_replacement(range(-3, 7), 3) if sum(p) == 0])
    / 3
)
"""Its terms are <k1^a k2^b k3^c>. None is more squeezed than the local shape, and like the bins
they all lose sight of the angle as a triangle is squeezed."""
COEFFICIENTS = (
    19.595584, 89.506332, -34.570867, -32.626578, -111.57839, 305.01245,
    -162.24239, 79.220274, 85.659029, -982.1463, -174.32762, 911.81803,
)  # fmt: skip


def lensing_shape(k: Array) -> Array:
    """Return its t = S / C, for sides of shape (3, n)."""
    terms = [
        (k ** POWERS[:, order, None]).prod(axis=1) for order in itertools.permutations(range(3))
    ]
    return np.asarray(COEFFICIENTS @ np.mean(terms, axis=0))
