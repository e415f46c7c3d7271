"""The paper's transfer integral, and its kernel I^T I^G kept for reuse."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.model import resolve_cosmology
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.engine.computation import transfer_functions
from bispec_plugins.errors import AccuracyWarning, InputError, warn
from bispec_plugins.framework import registry
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_PROVIDER, suited
from bispec_plugins.framework.runner import running
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.integrators.triangle import mesh
from bispec_plugins.integrators.triangle.adaptive import AdaptiveIntegrator, total_error
from bispec_plugins.integrators.triangle.driver import shared_mapper
from bispec_plugins.integrators.triangle.integrand import (
    Integrand,
    Legs,
    Setting,
    TransferRows,
    transfer_moments,
)
from bispec_plugins.integrators.triangle.scaling import scale_rule
from bispec_plugins.numerics.quadrature import end_taper
from bispec_plugins.numerics.triples import allowed, as_triples
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.primordial.triangles import local_template

Scale = Callable[[Array], Array]


def transfer_integral(
    transfer: Transfer,
    triple: tuple[int, int, int],
    a: ArrayLike,
    b: ArrayLike,
    c: ArrayLike,
    *,
    fields: str = "TTT",
    tilt: float = 0.0,
    f: Scale | None = None,
) -> Array:
    """Return I^T = int dk/k k^tilt f(k) Delta_l1(a k) Delta_l2(b k) Delta_l3(c k).

    Arrays broadcast, each side is at most 1, and k is in 1/Mpc. The integrand is faded out below
    `transfer.k_max`, which the provider set from rtol.
    """
    sides = np.array(np.broadcast_arrays(a, b, c), dtype=float)
    if not np.all((sides >= 0) & (sides <= 1)):
        raise InputError("The sides must be from 0 to 1, as they are when a + b + c = 2.")
    legs = _legs(as_triples(triple, transfer.lmax)[0].tolist(), fields, transfer.fields)
    k, weights = scale_rule(transfer, oversample=2)
    weights = weights * end_taper(k / transfer.k_max) * k**tilt * (f(k) if f else 1)
    size = np.abs(weights).max()
    moments = transfer_moments(
        TransferRows(transfer, oversample=4), legs, sides.reshape(3, -1), k, weights[:, None] / size
    )
    return np.asarray(size * moments.reshape(sides.shape[1:]))[()]


class TriangleKernel:
    """I^T I^G for one triple and cosmology, so that each shape costs one weighted sum.

    It serves the shapes that scale with k = (k1 + k2 + k3)/2 as k^tilt f(k) does. Without `tilt`
    or `f`, it serves those that scale as the shape `like`, on which the mesh is refined. The
    default covers local, equilateral, dbi and the other shapes with the tilt of the spectrum.
    """

    def __init__(
        self,
        triple: tuple[int, int, int],
        *,
        fields: str = "TTT",
        like: Any = "local",
        tilt: float | None = None,
        f: Scale | None = None,
        cosmology: Any = "planck2018",
        provider: Any = DEFAULT_PROVIDER,
        rtol: float = 0.01,
        initial_grid: int = AdaptiveIntegrator.initial_grid,
        depth: int = AdaptiveIntegrator.depth,
    ) -> None:
        ells = as_triples(triple)
        if not allowed(ells)[0]:
            raise InputError(f"{triple} must obey the triangle rule and have an even sum.")
        legs = _legs(ells[0].tolist(), fields, "TE")
        universe = resolve_cosmology(cosmology)
        held = "TE" if "E" in fields.upper() else "T"
        model = resolve_shape(like) if tilt is None and f is None else _scaled_local(tilt or 0.0, f)
        bound = BoundShape(model, universe.relative_power)
        provider = suited(registry.configure("provider", provider), bound)
        transfer = transfer_functions(
            universe, lmax=int(ells.max()), fields=held, provider=provider, rtol=rtol
        )
        self.rtol = rtol
        self._integrand = Integrand(
            Setting.of(bound, transfer, universe.bispectrum_amplitude), legs
        )
        with running(registry.backend(DEFAULT_BACKEND)) as runner:
            mapper = shared_mapper(runner, legs)
            _, self.cells = AdaptiveIntegrator(initial_grid, depth).refine(
                self._integrand, rtol, mapper
            )
            self._rule = mesh.Rule.of(self.cells, self._integrand.triple)
            self.sides = self._rule.sides
            parts = np.array_split(self.sides, 1 + len(self.cells) // 48, axis=1)
            self._kernel = np.concatenate(mapper(self._integrand.kernel, parts, "kernel"))

    def __call__(self, shape: Any) -> float:
        """Return b in muK^3, with a warning if this mesh misses rtol for this shape."""
        return self.evaluate(shape)[0]

    def evaluate(self, shape: Any) -> tuple[float, float]:
        """Return b and its estimated error, in muK^3."""
        sums = self._rule.sums(self._columns(shape))
        value, truncation, scale = Integrand.summarise(sums[:, 1:].sum(axis=0))
        error = total_error(sums[:, 0], truncation)
        error += self._integrand.setting.rows.transfer.error * scale
        if error > self.rtol * scale:
            warn(
                f"This kernel gives b with an error of {error / scale:.2g}, above rtol = "
                f"{self.rtol:g}. Make one with like=this shape, or with a smaller rtol.",
                AccuracyWarning,
            )
        return value, error

    def integrand(self, shape: Any) -> Array:
        """Return the integrand of b over d(alpha) d(beta), at `sides`."""
        return self._columns(shape)[:, 0]

    def _columns(self, shape: Any) -> Array:
        setting = self._integrand.setting
        bound = BoundShape(resolve_shape(shape), setting.shape.power)
        bound.check()
        if not setting.scaling.fits(bound, setting.k):
            raise InputError(
                f"The shape {bound.shape.label} does not scale with k as this kernel does. Make a "
                "kernel with like=this shape, or with its tilt or f."
            )
        return dataclasses.replace(setting, shape=bound).columns(self._kernel, self.sides)


def _legs(triple: list[int], fields: str, held: str) -> Legs:
    one, two, three = zip(triple, Fields(held).indices(fields))
    return one, two, three


def _scaled_local(tilt: float, f: Scale | None) -> Shape:
    def scaled(k1: Array, k2: Array, k3: Array) -> Array:
        k = (k1 + k2 + k3) / 2
        return local_template(k1, k2, k3) * (k / 0.05) ** tilt * (f(k) if f else 1)

    return Shape(scaled)
