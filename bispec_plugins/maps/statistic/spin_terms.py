"""The cubic statistic of a bispectrum with spins, and its gradient.

A term F_s of `SpinCubes` gives (1/2) Re int sum F_pqr Z_p^s1 Z_q^s2 Z_r^s3, where the map
Z_p^s = sum g_p(l) (C^-1 a)_lm sY_lm has the spin s. A scalar shape is the term (0, 0, 0). All the
products of a fixed basis would be a hundred times as many as for that term alone. So each shape
gets the few functions g_p that hold it, by a singular value decomposition.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bispec_plugins.analysis.modes.angular import AngularModes
from bispec_plugins.analysis.modes.bases import spline_basis
from bispec_plugins.analysis.modes.bispectra import AnyModes, for_each_field
from bispec_plugins.analysis.modes.fisher import fisher_by_lmax
from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.bispectrum.cubes import MomentCubes, SpinCubes
from bispec_plugins.errors import InputError
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.sphere.rings import Rings
from bispec_plugins.numerics.cubes import transform_cube
from bispec_plugins.numerics.spins import TERMS, Spins

_PIXELS = 512

_LEAST_LMAX = 12
"""A mask takes most from the lowest multipoles, so that the next ones count for more."""

_LEAST_TOUCHED = 1e-5
_LEG_WEIGHT = 0.5
"""(2l + 1) to this power on each leg stands in for the weight of a triple in the Fisher matrix."""


def spin_form(b: AnyModes, most_spin: int | None = None) -> tuple[Any, Sequence[Spins]]:
    """Return a bispectrum as cubes on nodes, with the spins of each. Higher moments are dropped."""
    cubes = getattr(b, "cubes", None)
    if isinstance(cubes, SpinCubes):
        return cubes, TERMS
    if isinstance(cubes, MomentCubes):
        cubes = MomentCubes(
            cubes.ells, cubes.values[: None if most_spin is None else max(most_spin + 1, 2)]
        )
        return cubes, [(m, -m, 0) for m in range(len(cubes.values))]
    functions = getattr(b, "functions", None)
    lmax = getattr(b, "lmax", 0) if functions is None else len(functions) - 1
    nodes = np.union1d(spline_basis(lmax, "TE", 40).nodes if b.nodes is None else b.nodes, [lmax])
    nodes = nodes[nodes <= lmax]
    if len(nodes) < 8:
        raise InputError("A fit beside a shape with spins needs lmax = 9 or more.")
    cube = b.on_cube(nodes) / 3
    return MomentCubes(nodes, np.array([cube, 0 * cube])), [(0, 0, 0), (1, -1, 0)]


class Compression:
    """The functions of each spin that matter most to some cubes, for these weights of l."""

    def __init__(self, cubes: Any, spins: Sequence[Spins], whitening: Array) -> None:
        self._cubes, self._spins, count = cubes, spins, cubes.n_fields
        lmax, held = len(whitening) - 1, whitening.shape[1]
        splines = cubes.splines.dense(int(cubes.ells[-1]))
        functions = for_each_field(splines[: lmax + 1], count)
        functions = np.pad(functions, ((0, 0), (0, max(held - count, 0)), (0, 0)))[:, :held]
        # A spline that the multipoles in use barely touch would be free to grow without bound.
        touched = np.einsum("lf,lfa->a", whitening.any(axis=1), functions)
        used = touched > _LEAST_TOUCHED * np.repeat(splines.sum(axis=0), count)
        self._functions = functions[..., used]
        weights = (2 * np.arange(lmax + 1.0) + 1)[:, None, None] ** (_LEG_WEIGHT / 2)
        white = (weights * whitening @ self._functions).reshape(-1, used.sum())
        sizes = np.linalg.norm(white, axis=0)
        _, values, axes = np.linalg.svd(white / sizes, full_matrices=False)
        values, axes = values[values > 1e-5], axes[: np.count_nonzero(values > 1e-5)]
        self._to_splines = (axes / sizes).T / values
        self._to_nodes = np.kron(splines[cubes.ells], np.eye(count))[:, used] @ self._to_splines
        to_white = values[:, None] * axes * sizes @ np.kron(cubes.splines.fit, np.eye(count))[used]
        self._cores = [transform_cube(cube, to_white) for cube in cubes.values]
        grams: dict[int, Any] = {}
        for core, own in zip(self._cores, spins):
            for axis, spin in enumerate(own):
                rows = np.moveaxis(core, axis, 0).reshape(len(core), -1)
                gram = rows @ rows.conj().T
                grams[abs(spin)] = grams.get(abs(spin), 0) + (
                    gram if spin > 0 else gram.conj() if spin else gram.real
                )
        self._axes = {spin: np.linalg.eigh(gram) for spin, gram in grams.items()}

    def truncated(self, allowed: float) -> tuple[Any, "SpinTerms"]:
        """Return the cubes and their terms, less functions whose squares add up to `allowed`."""
        kept = {s: axes[:, np.cumsum(values) > allowed] for s, (values, axes) in self._axes.items()}
        cubes, terms = np.zeros_like(self._cubes.values), []
        for out, core, spins in zip(cubes, self._cores, self._spins):
            legs = [kept[s] if s >= 0 else kept[-s].conj() for s in spins]
            if all(leg.size for leg in legs):
                small = np.einsum("abc,ap,bq,cr->pqr", core, *map(np.conj, legs), optimize=True)
                whole = np.einsum(
                    "pqr,ap,bq,cr->abc",
                    small,
                    *(self._to_nodes @ leg for leg in legs),
                    optimize=True,
                )
                out[:] = whole if np.iscomplexobj(out) else whole.real
                terms.append((spins, small))
        used = {abs(spin) for spins, _ in terms for spin in spins}
        functions = {s: self._functions @ (self._to_splines @ kept[s]) for s in sorted(used)}
        return replace(self._cubes, values=cubes), SpinTerms(functions, terms)


@dataclass(frozen=True, eq=False)
class SpinTerms:
    """A bispectrum as sums of products of a few functions of each spin."""

    functions: Mapping[int, Any]
    """For each spin from zero up, shape (l, fields, n). The negative spin has their conjugates."""
    terms: Sequence[tuple[Spins, Any]]

    @property
    def nbytes(self) -> int:
        return sum(own.nbytes for own in self.functions.values())

    @property
    def lmax(self) -> int:
        return len(next(iter(self.functions.values()))) - 1

    def gradient(self, weighted: ComplexArray) -> ComplexArray:
        """Return the derivative of the statistic by C^-1 a, given as `weighted`.

        The statistic is a third of the product of the two.
        """
        lmax = self.lmax
        out = np.zeros(weighted.shape, complex)
        own = harmonics.degrees(harmonics.lmax_of(weighted)) <= lmax
        count = sum(g.shape[2] for g in self.functions.values())
        size = max(np.abs(core).max() for _, core in self.terms)
        terms = [(spins, (core / size).astype(np.complex64)) for spins, core in self.terms]
        alm = weighted[:, own]
        for rings in Rings.covering(lmax, 2 * count, megabytes=300):
            maps = {s: rings.spin_maps(g, alm, s) for s, g in self.functions.items()}
            for start in range(0, rings.widths.sum(), _PIXELS):
                _replace_by_derivatives(
                    {s: z[:, start : start + _PIXELS] for s, z in maps.items()}, terms
                )
            out[:, own] += sum(rings.spin_sum(g, maps[s], s) for s, g in self.functions.items())
        return np.asarray(out * size / 2)


def _replace_by_derivatives(maps: Mapping[int, Any], terms: Sequence[tuple[Spins, Any]]) -> None:
    """Replace each Z by the D with which sum Re(core Z Z Z) changes by Re(D dZ)."""
    legs = {s: z.copy() for s, z in maps.items()}
    legs |= {-s: (-1) ** s * z.conj() for s, z in legs.items() if s}
    for own in maps.values():
        own[:] = 0
    for (first, second, third), core in terms:
        x, y, z = legs[first], legs[second], legs[third]
        # By the symmetry of a term, its second leg gives as much as its first.
        of_first = 2 * core.reshape(len(x), -1) @ (y[:, None] * z).reshape(-1, z.shape[1])
        of_third = core.reshape(-1, len(z)).T @ (x[:, None] * y).reshape(-1, z.shape[1])
        for spin, values in ((first, of_first), (third, of_third)):
            values = values if spin > 0 else (-1) ** spin * values.conj() if spin else values.real
            maps[abs(spin)][:] += values


class Compressed(NamedTuple):
    terms: SpinTerms
    b: AngularModes
    """The bispectrum that the terms hold."""

    @property
    def nbytes(self) -> int:
        return int(2 * self.b.cubes.values.nbytes)


def compressed(
    b: AnyModes, whitening: Array, runner: TaskRunner, loss: float, most_spin: int | None = None
) -> Compressed:
    """Return the terms of a bispectrum, which lose about `loss` of its information."""
    (cubes, spins), lmax, count = spin_form(b, most_spin), len(whitening) - 1, whitening.shape[1]
    information = fisher_by_lmax([AngularModes(cubes, lmax, count)], whitening, runner)[:, 0, 0]
    if not information[-1] > 0:
        raise InputError("A shape's bispectrum is zero over these multipoles.")
    top = min(
        lmax, max(_LEAST_LMAX, int(np.argmax(information >= (1 - loss / 2) * information[-1])))
    )
    compression = Compression(cubes, spins, whitening[: top + 1])
    whole, taper = AngularModes(cubes, top, count), 1.0 * (np.arange(lmax + 1) <= top)
    for allowed in loss * information[-1] * 10.0 ** np.arange(0, -8, -1):
        own, terms = compression.truncated(allowed)
        if terms.terms:
            fisher = fisher_by_lmax(
                [whole, AngularModes(own, top, count)], whitening[: top + 1], runner
            )
            if fisher[-1] @ [1, -1] @ [1, -1] < loss / 2 * information[-1]:
                break
    return Compressed(terms, AngularModes(own, lmax, count, taper))
