"""Data that are the statistics of separable modes in k, as CMB-BEST's are (Sohn et al. 2023).

A shape is fitted by the modes Q_abc = <q_a(k1) q_b(k2) q_c(k3)>, with equal weight for each volume
of triangles. That neglects squeezed ones, so the misfit is then weighed as the CMB would weigh it.
"""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.constraints.contracts import Doubt, Moments
from bispec_plugins.constraints.linear import DOUBTFUL, UNCERTAIN, LinearData, View
from bispec_plugins.constraints.sensitivity import planck_triangles
from bispec_plugins.engine.costly_shapes import seconds_per_call, stand_in
from bispec_plugins.framework import registry
from bispec_plugins.framework.offers import DEFAULT_BACKEND
from bispec_plugins.framework.runner import running
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.power import Power

AS = 2.100549e-9
POWER = Power(lambda k: AS * (k / 0.05) ** (0.9649 - 1), AS)
"""The primordial spectrum of CMB-BEST's own templates."""
_AMPLITUDE = 18 / 5 * (2 * np.pi**2 * AS) ** 2
_SINGULAR = 1e-12
"""Eigenvalues of the modes' overlaps below this share of the largest are rounding."""
_PROBES = 8192
_MARGIN, _UNSEEN = 1.25, 0.02
"""These cover the error of the weights that imitate the Fisher metric."""
_HOPELESS = 0.8
"""Beyond this bound a shape is refused. It is above that of the bins, which is no bound."""
_HELD = 0.045
"""A basis holds a shape if it may move f_NL by less than this many sigma."""
_ADVICE = "If no basis of the file holds it, run 'bispec measure' on a map, and give that as data."
_LONGEST_SECONDS = 2.0
"""A function that would take longer on all the triangles is replaced by a spline."""


@dataclass(frozen=True)
class Quadrature:
    """Triangles whose sides are among some nodes, with their weights."""

    nodes: Array
    indices: IntArray
    """Shape (3, n), with i1 >= i2 >= i3."""
    triangles: Array
    weights: Array


class ModeBasis(View):
    """One basis. `functions(k)` gives the q_a, with the shape (len(k), p)."""

    def __init__(
        self,
        name: str,
        functions: Callable[[Array], Array],
        rule: Quadrature,
        overlaps: Array,
        moments: Moments,
        lensing: Array,
    ) -> None:
        self.name, self.functions, self.moments, self.lensing = name, functions, moments, lensing
        self.k_max = float(rule.nodes[-1])
        order = np.lexsort(rule.indices[::-1])
        first, second, self._third = rule.indices[:, order]
        self.triangles, self._weights = rule.triangles[:, order], _AMPLITUDE * rule.weights[order]
        self._on_nodes = functions(rule.nodes)
        count, self._p = self._on_nodes.shape
        self._starts = np.searchsorted(first * count + second, np.arange(count**2 + 1))
        modes = itertools.combinations_with_replacement(range(self._p), 3)
        self._modes = np.array(sorted(mode[::-1] for mode in modes)).T
        scale = np.diag(overlaps) ** -0.5
        values, axes = scipy.linalg.eigh(overlaps * np.outer(scale, scale), driver="evd")
        kept = abs(values) > _SINGULAR * abs(values).max()
        self._values, self._axes = values[kept], scale[:, None] * axes[:, kept]
        self._probes, self._probe_weights = planck_triangles(_PROBES)
        self._on_probes = [functions(k) * (k <= self.k_max)[:, None] for k in self._probes]

    def coefficients(self, values: Array) -> Array:
        overlaps = np.array([self._overlaps(row) for row in values])
        return np.asarray(overlaps @ self._axes / self._values @ self._axes.T)

    def of(self, shape: BoundShape) -> Array:
        seconds = seconds_per_call(shape)
        if seconds and seconds * self.triangles.shape[1] > _LONGEST_SECONDS:
            with running(registry.configure("backend", DEFAULT_BACKEND), True) as runner:
                shape = stand_in(shape, seconds, self.k_max, 0.01, runner)
        return super().of(shape)

    def _overlaps(self, values: Array) -> Array:
        """Return <Q_abc, S>, by summing over one side at a time."""
        q = self._on_nodes
        by_pair = (self._weights * values, self._third, self._starts)
        cube = scipy.sparse.csr_array(by_pair, (len(q) ** 2, len(q))) @ q
        cube = np.tensordot(q, q.T @ cube.reshape(len(q), len(q), -1), (0, 0))
        return np.asarray(sum(cube[order] for order in itertools.permutations(self._modes)) / 6)

    def core(self, coefficients: Array) -> Array:
        """Return the symmetric c of S = sum c_abc q_a(k1) q_b(k2) q_c(k3)."""
        core = np.zeros((self._p,) * 3)
        for order in itertools.permutations(self._modes):
            core[order] += coefficients / (6 * _AMPLITUDE)
        return core

    def expansion(self, coefficients: Array, legs: Sequence[Array]) -> Array:
        """Return the S that the fit puts in a shape's place, given `functions` of each side."""
        pairs = legs[0] @ self.core(coefficients).reshape(self._p, -1)
        singles = np.einsum("nbc,nc->nb", pairs.reshape(-1, self._p, self._p), legs[2])
        return np.asarray(np.einsum("nb,nb->n", singles, legs[1]))

    def sample(self, shape: BoundShape, coefficients: Array) -> Array:
        """Return S, what the fit misses, and the change under a table's other choice, weighted."""
        values = shape(*self._probes)
        choice = shape.shape.assumption
        other = BoundShape(choice.otherwise, shape.power)(*self._probes) if choice else values
        missed = values - self.expansion(coefficients, self._on_probes)
        return np.ravel(self._probe_weights * [values, missed, other - values])

    def size(self, samples: Array) -> float:
        return float(np.linalg.norm(samples[:_PROBES]))

    def shift(self, samples: Array) -> float:
        """Return a bound on the rms move of f_NL, in sigma, from what the basis misses.

        That move is the norm of the misfit over that of the shape, in the Fisher metric.
        """
        missed = self.size(samples[_PROBES:]) / (self.size(samples) or np.inf)
        return float(np.hypot(_MARGIN * missed, _UNSEEN))

    def doubt(self, name: str, samples: Array, error: float = 0.0) -> Doubt | None:
        causes = {
            f"is not held by the basis {self.name}": (self.shift(samples), _ADVICE),
            "is too uncertain itself": (error, UNCERTAIN),
            "rests on a table that ends where the data have weight": (
                self.size(samples[2 * _PROBES :]) / (self.size(samples) or np.inf),
                "Add rows to the table.",
            ),
        }
        cause, (size, advice) = max(causes.items(), key=lambda item: item[1][0])
        if size <= DOUBTFUL:
            return None
        effect = f"That may move f_NL by up to {size:.2f} sigma, or by {size:.0%} of itself."
        if size > _HOPELESS:
            effect = "So these data cannot constrain it."
        return Doubt(f"{name} {cause}. {effect} {advice}", size > _HOPELESS)


class ModalData(LinearData):
    """Bases in order of size, each of which is read when a shape first needs it."""

    power = POWER
    subtract_lensing = True

    def __init__(self, bases: Mapping[str, Callable[[], ModeBasis]], name: str) -> None:
        self.bases, self.name = bases, name

    def view_for(self, shapes: Sequence[BoundShape], templates: Sequence[BoundShape] = ()) -> View:
        """Return the smallest basis that holds the shapes, or else the one that comes nearest.

        A shape that is refused counts the same however far off it is, so it does not sway the
        choice.
        """
        misses: dict[ModeBasis, float] = {}
        for basis in (load() for load in self.bases.values()):
            shifts = _shifts(basis, shapes, templates) if len(self.bases) > 1 else np.zeros(0)
            if np.all(shifts < _HELD):
                return basis
            misses[basis] = float(np.minimum(shifts, _HOPELESS).sum())
        return min(reversed(misses), key=misses.__getitem__)


def _shifts(
    basis: ModeBasis, shapes: Sequence[BoundShape], templates: Sequence[BoundShape]
) -> Array:
    rows = np.array([basis.of(shape) for shape in (*templates, *shapes)])
    samples = np.array(list(map(basis.sample, (*templates, *shapes), rows)))
    if count := len(templates):
        with contextlib.suppress(np.linalg.LinAlgError):
            samples[count:] -= basis.moments.overlaps(rows[count:], rows[:count]) @ samples[:count]
    return np.array(list(map(basis.shift, samples)))
