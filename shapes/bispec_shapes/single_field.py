"""Shapes of single-field inflation with derivative interactions.

K = k1 + k2 + k3, Q = k1 k2 + k2 k3 + k3 k1, P = k1 k2 k3, and C carries the tilt. The three
templates are 1 at k1 = k2 = k3. The two models include their amplitude, so they predict f_NL = 1.
"""

from bispec_plugins.arrays import Array
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape
from bispec_shapes.templates import tilt


def dbi(k1: Array, k2: Array, k3: Array, *, power: Power) -> Array:
    """DBI inflation (Alishahiha, Silverstein & Tong 2004).

    -(3/7) C / (P K^2) sum (ki^5 + 2 ki^4 kj - 3 ki^3 kj^2 + ki^3 kj kl - 4 ki^2 kj^2 kl), each
    term summed over its ordered distinct indices. In K, Q and P, the sum is the one below.
    """
    K, Q, P = _symmetric_polynomials(k1, k2, k3)
    total = K**5 - 3 * K**3 * Q + 11 * K**2 * P - 4 * K * Q**2 - 4 * P * Q
    return -3 / 7 * tilt(k1, k2, k3, power) * total / (P * K**2)


def eft1(k1: Array, k2: Array, k3: Array, *, power: Power) -> Array:
    """The operator pi' (grad pi)^2 of the EFT of inflation (Senatore, Smith & Zaldarriaga 2010)."""
    K, Q, P = _symmetric_polynomials(k1, k2, k3)
    total = 24 * P**2 - 8 * Q * P * K - 8 * (Q * K) ** 2 + (22 * P - 6 * Q * K + 2 * K**3) * K**3
    return -9 * tilt(k1, k2, k3, power) * total / (34 * P * K**3)


def eft2(k1: Array, k2: Array, k3: Array, *, power: Power) -> Array:
    """The operator pi'^3 of the EFT of inflation: 27 C P / K^3 (the same source)."""
    return 27 * tilt(k1, k2, k3, power) * k1 * k2 * k3 / (k1 + k2 + k3) ** 3


def _single_field_inflation(
    k1: Array, k2: Array, k3: Array, *, power: Power, c_s: float = 0.1, c_3: float = 0.0
) -> Array:
    """The EFT of inflation with the speed of sound c_s (Senatore, Smith & Zaldarriaga 2010).

    -(1/c_s^2 - 1) [(85/324) eft1 + (10/243) (c_3 + 3 c_s^2 / 2) eft2]. c_3 is their tilde c_3.
    """
    gradient = 85 / 324 * eft1(k1, k2, k3, power=power)
    kinetic = 10 / 243 * (c_3 + 1.5 * c_s**2) * eft2(k1, k2, k3, power=power)
    return (1 - 1 / c_s**2) * (gradient + kinetic)


def _dbi_inflation(k1: Array, k2: Array, k3: Array, *, power: Power, c_s: float = 0.1) -> Array:
    """DBI inflation with the speed of sound c_s: -(35/108) (1/c_s^2 - 1) dbi."""
    return 35 / 108 * (1 - 1 / c_s**2) * dbi(k1, k2, k3, power=power)


def _symmetric_polynomials(k1: Array, k2: Array, k3: Array) -> tuple[Array, Array, Array]:
    return k1 + k2 + k3, k1 * k2 + k2 * k3 + k3 * k1, k1 * k2 * k3


single_field_inflation = Shape(
    _single_field_inflation, ranges={"c_s": (1e-4, 1)}, symbols={"c_s": "c_s", "c_3": r"\tilde c_3"}
)
dbi_inflation = Shape(_dbi_inflation, ranges={"c_s": (1e-4, 1)}, symbols={"c_s": "c_s"})
