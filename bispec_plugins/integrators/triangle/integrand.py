"""I^T I^G on the triangle, with I^T = int dk/k f(k) Delta_l1(a k) Delta_l2(b k) Delta_l3(c k)."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from bispec_plugins.arrays import Array
from bispec_plugins.bispectrum.samples import ENVELOPE
from bispec_plugins.cosmology.mode_transfers import ModeTransfers
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.integrators.triangle.scaling import Scaling, scale_rule
from bispec_plugins.numerics.jit import helper, kernel
from bispec_plugins.numerics.quadrature import end_taper, log_linear_rule, smooth_cut
from bispec_plugins.numerics.spins import helicity_sum
from bispec_plugins.numerics.triples import gaunt_size
from bispec_plugins.numerics.wigner import geometric_integral
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.helicities import HELICITY, Key, reorderings
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.primordial.triangles import FLOOR, local_template

Leg = tuple[int, int]
"""A multipole, and its row of the transfer functions: 0 for T, 1 for E, and so on."""
Legs = tuple[Leg, Leg, Leg]

_TABLE_STEP = 0.125
"""The step in k tau0 of the table that is interpolated linearly."""
_PARTIAL_SPANS = np.geomspace(0.06, 3, 6)
"""The lengths of the partial integrals, in units of the k at which all three legs have begun."""
_GAIN = 1e12
"""Keeps products of three small numbers clear of single precision's underflow."""


class TransferRows:
    """Delta_l(k) on a dense, even grid of k, one leg at a time."""

    def __init__(self, transfer: Transfer, *, oversample: float = 1) -> None:
        self.transfer = transfer
        self.step = _TABLE_STEP / oversample / transfer.tau0
        self.row = functools.lru_cache(maxsize=64)(self._row)

    def _row(self, leg: Leg) -> Array:
        transfer = self.transfer
        k, _ = log_linear_rule(
            transfer.k_min, transfer.k_max, per_efold=8, per_unit=transfer.tau0 / 1.2
        )
        values = transfer.evaluate(np.array([leg[0]]), k)[leg[1], 0]
        dense = np.arange(int(transfer.k_max / self.step) + 3) * self.step
        spline = scipy.interpolate.make_interp_spline(k, values, k=7)
        row = np.nan_to_num(spline(dense, extrapolate=False))
        row[1:-1] -= np.diff(row, 2) / 12  # undoes the mean error of linear interpolation
        row[: np.argmax(np.abs(row) > 1e-6 * np.abs(row).max())] = 0
        return np.asarray(row, dtype=np.float32)


def transfer_moments(
    rows: TransferRows, legs: Legs, sides: Array, k: Array, weights: Array
) -> Array:
    """Return sum_k weights[k, j] Delta(a k) Delta(b k) Delta(c k): shape (points, j)."""
    tables = [rows.row(leg) for leg in legs]
    onsets = np.array([np.argmax(table != 0) for table in tables])[:, None] * rows.step
    first = np.searchsorted(k, np.max(onsets / np.maximum(sides, 1e-300), axis=0))
    position, weights = k / rows.step, weights.astype(np.float32, copy=False)
    moments = np.zeros((len(first), weights.shape[1]))
    products = np.empty((len(k), 64), np.float32)
    for start in range(0, len(first), 64):
        part = slice(start, start + 64)
        lowest, (a, b, c) = first[part].min(), sides[:, part].copy()
        _multiply_legs(tables[0], tables[1], tables[2], a, b, c, position[lowest:], products)
        moments[part] = products[: len(k) - lowest, : len(a)].T @ weights[lowest:]
    return moments / _GAIN


@helper
def _interpolate(table: Array, x: float) -> Any:
    i = np.int32(x)
    below, above = table[np.uint32(i)], table[np.uint32(i + 1)]
    return below + np.float32(x - i) * (above - below)


@kernel
def _multiply_legs(
    one: Array, two: Array, three: Array, a: Array, b: Array, c: Array, position: Array, out: Array
) -> None:
    """Fill out[k, point]. Points are neighbours, so the inner loop stays in the cache."""
    for n in range(len(position)):
        x = position[n]
        for i in range(len(a)):
            product = np.float32(_GAIN) * _interpolate(one, a[i] * x)
            out[n, i] = product * _interpolate(two, b[i] * x) * _interpolate(three, c[i] * x)


@dataclass(frozen=True, eq=False)
class Setting:
    """What the triples of one job share."""

    shape: BoundShape
    rows: TransferRows
    k: Array
    k_weights: Array
    """For int dk/k."""
    scaling: Scaling
    amplitude: float

    @classmethod
    def of(cls, shape: BoundShape, transfer: Transfer, amplitude: float) -> "Setting":
        k, weights = scale_rule(transfer, shape)
        return cls(shape, TransferRows(transfer), k, weights, Scaling.of_shape(shape, k), amplitude)

    def columns(self, kernel: Array, sides: Array) -> Array:
        """Return the columns of an `Integrand` from its kernel: the shape's whole part."""
        own = np.einsum("nj,njw->nw", self.scaling.forms(self.shape, sides), kernel[:, :-1])
        floor = FLOOR * self.shape.size * local_template(*sides)
        return np.hstack([own, floor[:, None] * kernel[:, -1]])


class Integrand:
    """The integrand of b over d(alpha) d(beta) for one triple, and of what gauges its error.

    Its columns are b, b with a lower k_max, and then partial integrals over k, for the shape and
    for FLOOR times a local one. Near a zero crossing, those show how large b is nearby.
    """

    def __init__(self, setting: Setting, legs: Legs, helicities: Sequence[int] = ()) -> None:
        self.setting, self.legs, self._helicities = setting, legs, helicities
        self.triple = (legs[0][0], legs[1][0], legs[2][0])
        k, transfer = setting.k, setting.rows.transfer
        onset = (sum(self.triple) + 3) / 2 / transfer.r_star
        whole = end_taper(k[:, None] / transfer.k_max / [1, 0.88])
        shorter = whole[:, :1] * smooth_cut((k[:, None] / onset - 1) / _PARTIAL_SPANS)
        windows = setting.k_weights[:, None] * np.hstack([whole, shorter])
        local = setting.shape.power(k)[:, None] ** 2
        functions = np.hstack([setting.scaling.functions, local])
        self.gain = np.maximum(np.abs(functions).max(axis=0), np.finfo(float).tiny)
        weights = (functions / self.gain)[:, :, None] * windows[:, None]
        self.weights = weights.reshape(len(k), -1).astype(np.float32)

    def kernel(self, sides: Array) -> Array:
        """Return amplitude (2/pi)^3 I^T I^G for each f_j and window: shape (n, j + 1, windows)."""
        setting = self.setting
        moments = transfer_moments(setting.rows, self.legs, sides, setting.k, self.weights)
        live = moments.any(axis=1)
        moments[live] *= self._geometry(sides[:, live])[:, None]
        factor = setting.amplitude * (2 / np.pi) ** 3 * self.gain[:, None]
        return np.asarray(factor * moments.reshape(len(moments), len(self.gain), -1))

    def _geometry(self, sides: Array) -> Array:
        """Return I^G. With helicities it is that of the b of `SpinCubes`."""
        if not any(self._helicities):
            is_odd = sum(self.triple) % 2
            return np.zeros(sides.shape[1]) if is_odd else geometric_integral(self.triple, *sides)
        ells = np.array(self.triple)
        size = abs(gaunt_size(ells)) / np.sqrt(np.prod(2 * ells + 1.0) / (4 * np.pi))
        total = helicity_sum(self.triple, self._helicities, sides)
        return np.asarray(np.pi / 4 * total / (size * sides.prod(axis=0)))

    def __call__(self, sides: Array) -> Array:
        """Return the columns at sides (3, n) with a + b + c = 2: shape (n, columns)."""
        return self.setting.columns(self.kernel(sides), sides)

    @staticmethod
    def summarise(totals: Array) -> tuple[float, float, float]:
        """Return b, its error from ending at k_max, and its scale, from the integrated columns."""
        own, local = np.split(totals, 2)
        scale = max(abs(own[0]), abs(local[0]), ENVELOPE * np.abs(totals).max())
        return float(own[0]), float(abs(own[0] - own[1])), float(scale)


class LegsIntegrand(Integrand):
    """The sum of the integrands of every correlator, in each order of its modes."""

    def __init__(self, settings: Mapping[Key, Setting], legs: Legs) -> None:
        self.setting, self.legs = next(iter(settings.values())), legs
        self.triple = (legs[0][0], legs[1][0], legs[2][0])
        transfer: Any = self.setting.rows.transfer
        self._parts = []
        for key, setting in settings.items():
            helicities = [HELICITY[mode] for mode in key]
            starts = [transfer.shown.index(mode) * len(transfer.fields) for mode in key]
            one, two, three = ((ell, start + field) for (ell, field), start in zip(legs, starts))
            if all(field < 2 or helicity for (_, field), helicity in zip(legs, helicities)):
                self._parts.append(Integrand(setting, (one, two, three), helicities))

    def __call__(self, sides: Array) -> Array:
        total = np.zeros((sides.shape[1], 2, 2 + len(_PARTIAL_SPANS)))
        for i, part in enumerate(self._parts):
            # Parity may cancel the sum, so the floor of the scale comes from one part alone.
            total += part(sides).reshape(total.shape) * [[1], [i == 0]]
        return total.reshape(len(total), -1)


def integrands(
    shape: BoundShape, transfer: Transfer, amplitude: float
) -> Callable[[Legs], Integrand]:
    """Return what makes the integrand of any triple and fields."""
    if not isinstance(transfer, ModeTransfers):
        return partial(Integrand, Setting.of(shape, transfer, amplitude))
    rows = TransferRows(transfer.showing(*sorted({mode for key in shape.legs for mode in key})))
    k, weights = max(
        (scale_rule(transfer, part) for part in shape.legs.values()), key=lambda rule: len(rule[0])
    )
    settings = {}
    for key, part in shape.legs.items():
        for modes, order in reorderings(key).items():
            turned = BoundShape(Shape(_reordered(part, order), part.shape.name), shape.power)
            settings[modes] = Setting(
                turned, rows, k, weights, Scaling.of_shape(turned, k), amplitude
            )
    return partial(LegsIntegrand, settings)


def _reordered(shape: BoundShape, order: Sequence[int]) -> Callable[..., Array]:
    return lambda *k: shape(*(k[i] for i in np.argsort(order)))
