"""The primordial power spectrum, as a shape sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array


@dataclass(frozen=True)
class Power:
    """The primordial spectrum as a shape sees it: `power(k)` is Delta^2_zeta(k) / As."""

    spectrum: Callable[[Array], Array]
    """Delta^2_zeta(k), with k in 1/Mpc."""
    As: float
    """Its value at k = 0.05/Mpc."""

    def __call__(self, k: Array) -> Array:
        """Return Delta^2_zeta(k) / As, with k in 1/Mpc."""
        return self.spectrum(k) / self.As


SCALE_INVARIANT = Power(lambda k: np.full(np.shape(k), 2.1e-9), 2.1e-9)


TYPICAL_POWER = Power(lambda k: 2.1e-9 * (k / 0.05) ** (0.965 - 1), 2.1e-9)
"""For judging a shape before any cosmology is known."""
