"""A measured shape function in bins of k1 / k3 and k2 / k3, as in Planck PR4 (Philcox 2026)."""

from collections.abc import Sequence

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.linear import LinearData, View
from bispec_plugins.constraints.resolution import RELEASE_POWER, BinProbes, tilt
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.shape import Shape

CITATION = (
    "O. H. E. Philcox 2026, What Shape is the Inflationary Bispectrum?, arXiv:2603.17004, and "
    "the Planck Collaboration for the PR4 maps"
)


class BinnedShape(LinearData):
    """`values` estimates f_NL t in each bin, with t = S / C, x = k1 / k3 and y = k2 / k3.

    The fit is f_NL = t cov^-1 values / F and sigma = F^(-1/2), with F = t cov^-1 t.
    """

    citation = "the makers of this file"
    power = RELEASE_POWER
    subtract_lensing = False

    def __init__(self, x: Array, y: Array, values: Array, covariance: Array, name: str) -> None:
        self.x, self.y, self.values, self.covariance, self.name = x, y, values, covariance, name
        # The variances span nine decades, so it is the correlations that are factored.
        errors = np.sqrt(np.diag(covariance))
        factor = np.linalg.cholesky(covariance / np.outer(errors, errors))
        self.whitening = np.linalg.inv(factor) / errors
        """W, with W^T W the inverse of the covariance."""
        self.whitened = self.whitening @ values
        steps = np.diff(np.sort(np.log([*x, 1])))
        self.width = float(np.median(steps[steps > 1e-3]))
        """Of a bin, in ln k."""
        self.probes = BinProbes(x, y, self.width, self.whitening, self.whitened)

    @property
    def lensing_note(self) -> str:
        if self.subtract_lensing:
            return "The lensing bias is subtracted, though the data may already be free of it."
        return (
            "The lensing bias is probably still in these data, and is left in f_NL. To take it "
            "off, pass subtract_lensing=True or --subtract-lensing."
        )

    def template(self, shape: Shape) -> Array:
        """Return t at the centres of the bins."""
        centres = self.probes.triangles
        return BoundShape(shape, RELEASE_POWER)(*centres) / tilt(centres)

    def view_for(self, shapes: Sequence[BoundShape], templates: Sequence[BoundShape] = ()) -> View:
        return self.probes
