"""The scale-invariant shape that the lensing-ISW bispectrum imitates in Planck's T and E.

Bins hold only scale-invariant shapes, so this one's fit is the bias that lensing gives them. The
section `lensing` of benchmarks/constraints.py finds its coefficients, and checks them.
"""

import numpy as np

from bispec_plugins.arrays import Array

COEFFICIENTS = (0.0,) * 16


def functions(k: Array) -> Array:
    """Return smooth functions of a triangle's form, a row each. The sides are along axis 0 of k.

    Like the bins, they lose sight of the angle as a triangle is squeezed.
    """
    perimeter, product = k.sum(axis=0), k.prod(axis=0)
    plumpness = 27 * product / perimeter**3
    opening = (perimeter - 2 * k).prod(axis=0) / product
    radial = (
        np.polynomial.legendre.legvander(2 * plumpness ** (1 / 3) - 1, 7) / plumpness[..., None]
    )
    angular = [plumpness**a * opening**b for b in (1, 2) for a in (0, 0.5, 1, 2)]
    return np.array([*np.moveaxis(radial, -1, 0), *angular])


def lensing_shape(k: Array) -> Array:
    """Return its t = S / C."""
    return np.asarray(np.tensordot(COEFFICIENTS, functions(k), 1))
