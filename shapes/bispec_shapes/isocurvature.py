"""The six local amplitudes of an isocurvature mode I (Langlois & van Tent 2011 and 2012).

<X Y Z> = (6/5) [f^(X,YZ) P(k2) P(k3) + f^(Y,ZX) P(k1) P(k3) + f^(Z,XY) P(k1) P(k2)], with P the
spectrum of zeta. So their f-tilde is (6/5) f_NL, and f^(a,aa) is the usual local f_NL.
"""

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.primordial.correlators import correlators
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape
from bispec_shapes.geometry import cyclic

_POTENTIAL = {"a": 3 / 5, "i": 1 / 5}
"""Planck's amplitudes are for Phi_a = 3 zeta / 5 and Phi_i = I / 5."""


def local_amplitude(mode: str, lone: str, pair: str) -> Shape:
    """Return the shape of f^(lone, pair), where "a" stands for zeta and "i" for `mode`."""
    letters = lone + pair
    to_planck = _POTENTIAL[pair[0]] * _POTENTIAL[pair[1]] / _POTENTIAL[lone] * 5 / 3

    def function(k1: Array, k2: Array, k3: Array, *, power: Power, planck: bool = False) -> Array:
        turns = zip(letters, cyclic(k1, k2, k3))
        total = sum(
            a * a * power(b) * power(c) / (3 * b * c) for own, (a, b, c) in turns if own == lone
        )
        return np.asarray(total * (to_planck if planck else 1))

    shape = correlators({tuple("zeta" if own == "a" else mode for own in letters): function})
    shape.function.__doc__ = (
        f"The local amplitude f^({lone},{pair}) of {mode} (Langlois & van Tent 2012), or Planck's "
        "with planck=true."
    )
    return shape.with_notes((), ["Langlois & van Tent 2012, arXiv:1204.5042"])


SHAPES = {
    f"{mode}-{lone}-{pair}": local_amplitude(mode, lone, pair)
    for mode in ("cdi", "ndi", "nvi")
    for lone in "ai"
    for pair in ("aa", "ai", "ii")
}
