"""Harmonic transforms of many skies at once, on a few rings at a time.

A library transforms one map at a time, and computes the Legendre functions anew for each. Here one
table of them serves every filter of every sky, through matrix products. That is several times
faster, and it needs the memory of a few rings, not of whole maps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bispec_plugins.arrays import Array, ComplexArray, IntArray
from bispec_plugins.maps.sphere.harmonics import ducc, lmax_of, multiplied
from bispec_plugins.maps.sphere.rings import Rings, highest_order
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.numerics.legendre import legendre_table

_ORDERS = 16
"""The values of m in one table, which then stays in the processor's cache."""
_BELT_RINGS = 32
"""Northern rings in a belt: enough for a matrix product to run at speed."""
_FEW_GRIDS, _MANY_GRIDS = (1, 0.5), (1, 0.7, 0.5, 0.25)
"""Their shares of lmax. Each grid spares products, and costs one more transform of every sky."""
_WORTH_MANY_GRIDS = 6000
"""In samples times modes."""


class Belt(NamedTuple):
    """Neighbouring rings with their images, and the cells that their grid integrates."""

    rings: Rings
    spans: IntArray
    is_finest: bool

    @property
    def modes(self) -> int:
        """How many of the first modes it needs. The finest grid also serves the linear term."""
        return len(self.spans[0]) if self.is_finest else int(self.spans[1].max())


def belts(filters: Filters, samples: int) -> list[Belt]:
    """Return the belts of the grids on which so many cubic terms cost least, the widest first."""
    shares = _FEW_GRIDS if samples * len(filters.norms) < _WORTH_MANY_GRIDS else _MANY_GRIDS
    found = []
    for top, spans in filters.grids(shares if filters.lmax >= _BELT_RINGS else [1]):
        sphere = Rings.sphere(top)
        north = np.arange(len(sphere.theta) // 2)
        for rows in reversed(np.array_split(north, -(-len(north) // _BELT_RINGS))):
            found.append(Belt(sphere.mirrored(rows), spans, top == filters.lmax))
    return found


class Stack:
    """Some skies, whose filtered maps X_a are wanted ring by ring."""

    def __init__(self, skies: Sequence[ComplexArray], filters: Filters) -> None:
        self.filters, self.count = filters, len(skies)
        lmax, fields = filters.lmax, len(skies[0])
        # A block for each _ORDERS values of m: shape (fields, m, l from the first m, skies).
        self._blocks = [
            np.zeros((fields, _ORDERS, lmax + 1 - first, self.count), np.complex64)
            for first in range(0, lmax + 1, _ORDERS)
        ]
        for index, sky in enumerate(skies):
            weighted = multiplied(filters.inverse, sky)
            for m in range(lmax + 1):
                row = m % _ORDERS
                self._blocks[m // _ORDERS][:, row, row:, index] = weighted[:, _with_order(m, lmax)]

    def maps(self, belt: Belt) -> Iterator[Array]:
        """Yield X_a on each ring of a belt in turn, with shape (skies, modes, pixels)."""
        series = self._fourier_series(belt.rings, belt.modes)
        for ring, width in enumerate(belt.rings.widths.tolist()):
            spectrum = np.zeros((width // 2 + 1, len(series), self.count), np.complex64)
            for mode, terms in enumerate(series):
                spectrum[: len(terms), mode] = terms[: len(spectrum), ring]
            maps = np.empty((self.count, len(series), width), np.float32)
            ducc().fft.c2r(spectrum, axes=[0], lastsize=width, forward=False, out=maps.T)
            yield maps

    def cubic_terms(self) -> Array:
        """Return int X_a X_b X_c of each sky, as `Filters.cube` takes it."""
        each, sums = (
            np.eye(self.count, dtype=np.float32),
            np.zeros((self.count, self.filters.cells)),
        )
        for belt in belts(self.filters, self.count):
            rings = zip(self.maps(belt), belt.rings.weights)
            sums += self.filters.mixed_products(rings, each, belt.spans)
        return sums

    def _fourier_series(self, belt: Rings, modes: int) -> list[ComplexArray]:
        """Return sum_l f_a(l) a_lm Y_lm(theta, 0) for each mode a, with shape (m, rings, skies)."""
        filters, half = self.filters, len(belt.theta) // 2
        north, functions = belt.theta[:half], filters.functions.astype(np.float32)
        # An m that a ring is too narrow for closes no triangle in the cells of its grid.
        orders = [highest_order(top, north).max() for top in filters.highest[:modes]]
        blocks = np.minimum(orders, belt.widths.max() // 2) // _ORDERS + 1
        series = [np.zeros((n * _ORDERS, 2 * half, self.count), np.complex64) for n in blocks]
        parity = (1 - 2 * (np.arange(_ORDERS, dtype=np.float32) % 2))[:, None, None]
        top = filters.highest[:modes].max()
        for block in range(max(blocks)):
            first = block * _ORDERS
            table = legendre_table(range(first, first + _ORDERS), top, north)
            skies = self._blocks[block].view(np.float32)
            for mode in np.flatnonzero(block < blocks):
                field, end = filters.fields[mode], filters.highest[mode] + 1 - first
                start = max(filters.lowest[mode] - first, 0) // 2 * 2
                span = slice(start, end)
                weighted = table[:, span] * functions[first:][span, field, mode, None]
                even, odd = (
                    weighted[:, step::2].transpose(0, 2, 1) @ skies[field, :, span][:, step::2]
                    for step in (0, 1)
                )
                out = series[mode][first : first + _ORDERS].view(np.float32)
                out[:, :half] = even + odd
                out[:, : half - 1 : -1] = parity * (even - odd)  # Y_lm has the parity of l + m
        return series


def fourier_terms(values: Array, highest: int) -> ComplexArray:
    """Return sum_pixels values exp(-i m phi) of one ring, shape (highest + 1, rows of values)."""
    terms = np.zeros((highest + 1, len(values)), np.complex64)
    spectrum = ducc().fft.r2c(values, axes=[1])[:, : highest + 1]
    terms[: spectrum.shape[1]] = spectrum.T
    return terms


def add_analysis(alm: ComplexArray, terms: ComplexArray, belt: Rings) -> None:
    """Add a belt's share of int Y*_lm f to `alm`, which has shape (a_lm, maps).

    `terms` are the `fourier_terms` of the maps f, with shape (rings, m, maps).
    """
    lmax, half = lmax_of(alm.T), len(belt.theta) // 2
    north, areas = belt.theta[:half], belt.weights[:half].astype(np.float32)
    for m in range(highest_order(lmax, north).max() + 1):
        table = legendre_table(range(m, m + 1), lmax, north)[0] * areas
        own = terms[:, m].view(np.float32)
        above, below = own[:half], own[: half - 1 : -1]
        out = alm[_with_order(m, lmax)].view(np.float32)
        out[0::2] += table[0::2] @ (above + below)
        out[1::2] += table[1::2] @ (above - below)


def _with_order(m: int, lmax: int) -> slice:
    """Return where the a_lm of one m stand in healpy's order."""
    start = m * (2 * lmax + 3 - m) // 2
    return slice(start, start + lmax + 1 - m)
