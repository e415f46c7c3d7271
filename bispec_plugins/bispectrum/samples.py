"""What an integrator returns: b on a grid of multipoles, or at listed triples."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import MomentCubes, SplineCube
from bispec_plugins.errors import InputError
from bispec_plugins.numerics.triples import nearest_allowed, spread_triples

ENVELOPE = 0.25
"""Near a zero crossing, errors are measured against this share of the surrounding |b|."""

_OTHER_MIXES = 0.2
"""With tensor legs, the same for the largest of all the mixes."""
_DIGITS = np.array([1 << 32, 1 << 16, 1])
"""These turn a triple into one number."""


@dataclass(frozen=True, eq=False)
class MultipoleGrid:
    """b in muK^3 on a grid, for every triple up to the job's lmax.

    The nodes `b.ells` are eight or more increasing integers, from 2 to at least lmax, and close
    enough for splines of degree 7 in ln l. `b.values` is finite and symmetric, and has an entry for
    each node and field on each axis. It goes on smoothly past the triangle rule and over odd sums.
    `error` covers the transfer functions, and the interpolation between the nodes too.
    """

    b: Any
    """The values on the grid: a `SplineCube`, `MomentCubes`, or in a `SpinGrid` its own."""
    error: float
    """The estimate of the largest |error of b| / scale."""
    floor: SplineCube | None = None
    """FLOOR times the bispectrum of a local shape of the same size, if known."""
    method: str = field(default="", kw_only=True)
    """The way that the integrator chose, if it has several."""

    @property
    def n_fields(self) -> int:
        return int(self.b.n_fields)

    def breach(self, triples: IntArray | None, lmax: int, n_fields: int) -> str | None:
        """Return how this fails to answer a job, if it does."""
        lowest = 2 if triples is None else triples.min()
        for cube in filter(None, (self.b, self.floor)):
            ells, values = np.asarray(cube.ells), np.asarray(cube.values)
            if len(ells) < 8 or ells.dtype.kind not in "iu" or np.any(np.diff(ells) <= 0):
                return "a grid needs eight or more increasing integers as its multipoles"
            if ells[0] > lowest or ells[-1] < lmax:
                return f"its grid runs from l = {ells[0]} to {ells[-1]}, not {lowest} to {lmax}"
            if values.shape[-3:] != (len(ells) * n_fields,) * 3 or not np.isfinite(values).all():
                return "its grid must have a finite value for each node and field on each axis"
            if values.ndim == 3 and not np.allclose(
                values[-1], values[:, :, -1], 1e-3, 1e-5 * abs(values[-1]).max()
            ):
                return "its grid is not symmetric"
        return None if self.error >= 0 else f"its error is {self.error}"

    def value(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        """Return b at triples (n, 3), for three field indices (0 for T, 1 for E)."""
        return np.asarray(self.b(triples, fields))

    def scale(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        """Return what errors are measured against: |b|, lifted where b crosses zero."""
        scale = np.zeros(len(triples))
        lmax = int(self.b.ells[-1])
        neighbours = _neighbours(triples, lmax)
        if isinstance(self.b, MomentCubes):  # it crosses zero as the angle turns, too
            neighbours = [nearest_allowed(near) for near in neighbours + _turned(triples, lmax)]
        for cube in filter(None, (self.b, self.floor)):
            scale = np.maximum(scale, np.abs(cube(triples, fields)))
            for near in neighbours:
                trend = _large_angle_trend(triples) / _large_angle_trend(near)
                scale = np.maximum(scale, ENVELOPE * trend * np.abs(cube(near, fields)))
        return scale

    def uncertainty(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        """Return the estimated absolute error of b."""
        return self.error * self.scale(triples, fields)

    def with_added_error(self, error: float) -> "MultipoleGrid":
        """Return a copy whose relative error is larger by `error`."""
        return replace(self, error=self.error + error)


@dataclass(frozen=True, eq=False, kw_only=True)
class SpinGrid(MultipoleGrid):
    """A grid whose `b` is `SpinCubes`. Many mixes vanish by parity, so they share their scale."""

    rms: Array
    """Shape (nodes, fields): sqrt(C_l) of the adiabatic mode in any unit, with E's for B."""
    least: float = 0.0
    """The floor of `strengths`."""

    def strengths(self, triples: IntArray) -> Array:
        """Return the largest |b| / (rms rms rms) of any mix, over that of a flat local shape."""
        return np.asarray(
            np.max(abs(self.b.all_mixes(triples)) / self._units(triples), axis=(1, 2, 3))
        )

    def scales(self, triples: IntArray) -> Array:
        """Return the scale of every mix, shape (n, fields, fields, fields)."""
        lmax, own = int(self.b.ells[-1]), self.strengths(triples)
        for near in _neighbours(triples, lmax) + _turned(triples, lmax):
            excess = np.maximum(2 * near.max(axis=1) - near.sum(axis=1), 0)[:, None]
            near = near - excess * (np.arange(3) == near.argmax(axis=1)[:, None])
            own = np.maximum(own, self.strengths(near))
        floor = np.maximum(_OTHER_MIXES * own, self.least)[:, None, None, None] * self._units(
            triples
        )
        return np.asarray(np.maximum(abs(self.b.all_mixes(triples)), floor))

    def scale(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        return np.asarray(self.scales(triples).T[fields[::-1]])

    def _units(self, triples: IntArray) -> Array:
        x, y, z = np.exp(
            [np.interp(triples.T, self.b.ells, own) for own in np.log(self.rms.T)]
        ).transpose(1, 2, 0)
        trend = np.sum(triples**2.0, axis=1) / triples.prod(axis=1)
        return np.asarray(np.einsum("n,nx,ny,nz->nxyz", trend, x, y, z))


@dataclass(frozen=True, eq=False)
class TripleValues:
    """b in muK^3 at listed triples. Each array has shape (triples, fields, fields, fields)."""

    triples: IntArray
    """Shape (n, 3), each row in increasing order."""
    values: Array
    """b itself."""
    uncertainties: Array
    """Estimates of the absolute error."""
    scales: Array
    """What errors are measured against: |b|, lifted where b crosses zero."""
    method: str = field(default="", kw_only=True)

    def breach(self, triples: IntArray | None, lmax: int, n_fields: int) -> str | None:
        """Return how this fails to answer a job, if it does."""
        wanted = spread_triples(lmax, 100) if triples is None else triples
        if not np.isin(wanted @ _DIGITS, self.triples @ _DIGITS).all():
            return "it lacks some of the triples that were asked for"
        arrays = self.values, self.uncertainties, self.scales
        if {np.shape(array) for array in arrays} != {(len(self.triples), *[n_fields] * 3)}:
            return "its arrays must have the shape (triples, fields, fields, fields)"
        is_sound = np.isfinite(self.values).all() and np.all(np.array(arrays[1:]) >= 0)
        return None if is_sound else "its values are not finite, or its errors are negative"

    @classmethod
    def from_grid(cls, grid: MultipoleGrid, triples: IntArray, n_fields: int) -> "TripleValues":
        """Return the grid's values at `triples`."""
        mixes = list(itertools.product(range(n_fields), repeat=3))
        values, scales = (
            np.stack([quantity(triples, mix) for mix in mixes], axis=1).reshape(-1, *[n_fields] * 3)
            for quantity in (grid.value, grid.scale)
        )
        return cls(triples, values, grid.error * scales, scales, method=grid.method)

    @property
    def n_fields(self) -> int:
        return int(self.values.shape[1])

    @property
    def error(self) -> float:
        """The estimate of the largest |error of b| / scale."""
        scales = np.maximum(self.scales, np.finfo(float).tiny)
        return float(np.max(self.uncertainties / scales, initial=0))

    def value(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        """Return b at triples (n, 3), for three field indices (0 for T, 1 for E)."""
        return self.values[self._locate(triples, fields)]

    def scale(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        """Return what errors are measured against."""
        return self.scales[self._locate(triples, fields)]

    def uncertainty(self, triples: IntArray, fields: tuple[int, ...]) -> Array:
        """Return the estimated absolute error of b."""
        return self.uncertainties[self._locate(triples, fields)]

    def with_added_error(self, error: float) -> "TripleValues":
        """Return a copy whose relative error is larger by `error`."""
        return replace(self, uncertainties=self.uncertainties + error * self.scales)

    def _locate(self, triples: IntArray, fields: tuple[int, ...]) -> tuple[IntArray, ...]:
        order = np.argsort(triples, axis=1, kind="stable")
        wanted, held = np.take_along_axis(triples, order, axis=1) @ _DIGITS, self.triples @ _DIGITS
        absent = ~np.isin(wanted, held)
        if absent.any():
            raise InputError(
                f"This result holds listed triples only, and {tuple(triples[absent][0].tolist())} "
                "is not one of them. Add it to `triples`, or compute everything up to lmax."
            )
        by_key = np.argsort(held)
        return by_key[np.searchsorted(held, wanted, sorter=by_key)], *np.array(fields)[order].T


Samples = MultipoleGrid | TripleValues


def _neighbours(triples: IntArray, lmax: int) -> list[IntArray]:
    """Return triples up to a quarter of an acoustic period away, which keep the triangle rule."""
    smallest = triples == triples.min(axis=1, keepdims=True)
    reach = np.minimum(0.3, 70 / triples.max(axis=1, keepdims=True))
    moved = [triples * (1 + share * reach) for share in (-1, -0.4, 0.4, 1)]
    moved += [
        triples + smallest * np.minimum(share * triples, 70 * share / 0.3) for share in (0.15, 0.3)
    ]
    return [np.clip(np.rint(near), 2, lmax).astype(np.int64) for near in moved]


def _turned(triples: IntArray, lmax: int) -> list[IntArray]:
    """Return the triples whose largest multipole has moved by a third of the smallest."""
    largest = np.arange(3) == triples.argmax(axis=1)[:, None]
    step = np.clip(triples.min(axis=1, keepdims=True) // 3, 2, 70)
    return [np.clip(triples + sign * step * largest, 2, lmax) for sign in (-1, 1)]


def _large_angle_trend(triples: IntArray) -> Array:
    eigenvalues = triples * (triples + 1.0)
    return np.asarray(eigenvalues.sum(axis=1) / eigenvalues.prod(axis=1))
