"""Shapes with isocurvature or tensor legs: a tensor spline of each correlator, and spin filters.

With S = Gamma G, Gamma the contraction of ranks J, and q_p(l, L, r) the filter with j_L(k r):

    u_p^s(l, r) = sum_L i^(L-l) (2L+1) (L l J; 0 helicity -helicity) (L l J; 0 s -s) q_p(l, L, r)
    B = sqrt(prod (2l+1) / 4 pi) sum_s (l; -s) (J; s) amplitude int r^2 dr sum G_pqt u_p u_q u_t
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import SpinCubes, SplineCube
from bispec_plugins.bispectrum.samples import MultipoleGrid, SpinGrid
from bispec_plugins.cosmology.mode_transfers import ModeTransfers
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.errors import ResolutionError
from bispec_plugins.framework.contracts import Job
from bispec_plugins.integrators.knots import BASE_DENSITY, KnotDensity, fit_density, ray_density
from bispec_plugins.integrators.separable.accuracy import ACCURACY
from bispec_plugins.integrators.separable.grids import Bandwidth, RadialGrid, radial_grid
from bispec_plugins.integrators.separable.method import Limits, Method, Probes, Resolution
from bispec_plugins.integrators.separable.projection import (
    MAX_FILTER_BYTES,
    BandedFunctions,
    RadialProjector,
    Unresolved,
)
from bispec_plugins.integrators.separable.spin_contraction import Product, contract_products
from bispec_plugins.numerics.cubes import symmetrise, transform_cube
from bispec_plugins.numerics.spins import TERMS, TURNS, Spins, helicity_sum, three_j
from bispec_plugins.numerics.splines import SplineBasis
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.helicities import (
    HELICITY,
    Key,
    as_key,
    has_tensor,
    polarization_factor,
    ranks,
    reorderings,
)
from bispec_plugins.primordial.triangles import sample_triangles

_EDGE, _GAP = 0.99, 0.11
"""G is read up to this (k3 - k2) / k1, since on the folded edge it is 0 / 0, and so far inside."""
_LEAST = 2e-3
"""The floor of the scale, as a share of the strongest probe. Tensors die out towards high l."""

_MOST_KNOTS = 130

_FIRST_DENSITY = 3.4
"""Knots an e-fold. With spins the cost goes as their cube, so they start below `BASE_DENSITY`."""
_WAVE_NODES = 0.5
"""Further nodes a unit of k tau*: a gravitational wave outruns sound."""


class Reduced:
    """G = S / Gamma of one correlator."""

    def __init__(self, key: Key, shape: BoundShape) -> None:
        self._key, self._shape, equal = key, shape, np.ones((3, 1))
        gamma = (
            helicity_sum(ranks(key), [HELICITY[m] for m in key], equal) if has_tensor([key]) else 1
        )
        self._unit = gamma / polarization_factor(key, equal)
        k = np.hstack([sample_triangles(256, squeeze=0.3) * scale for scale in (1, 3)])
        self.size = float(np.mean([abs(self(*k[list(turn)])) for turn in TURNS]))

    def __call__(self, k1: Array, k2: Array, k3: Array) -> Array:
        k = np.array(np.broadcast_arrays(k1, k2, k3))
        return np.asarray(self._shape(*k) / (self._unit * polarization_factor(self._key, k)))

    def check(self) -> None:
        """Refuse an S that does not vanish on folded triangles as angular momentum demands."""
        k1, k2, _ = sample_triangles(32, squeeze=0.2)
        for order in map(list, itertools.permutations(range(3))):
            far, near = (np.array([k1, k2, k2 + k1 * (1 - gap)])[order] for gap in (1e-2, 1e-4))
            if abs(self(*near)).mean() > 5 * (abs(self(*far)).mean() + self.size):
                raise ResolutionError(
                    f"The correlator {self._key} does not vanish on folded triangles as its "
                    "helicities demand, so it lacks its polarization factor or is written in "
                    "another frame. Build it with bp.triangle_frame. If it is meant, compute "
                    "single triples with the 'adaptive' integrator."
                )

    def continued(self, k: Array, turn: Sequence[int] = (0, 1, 2)) -> Array:
        """Return G for k (3, n). Outside the triangle it is a parabola in (k3 - k2) / k1."""
        k = k[list(turn)]
        order = np.argsort(k, axis=0, kind="stable")
        short, middle, long = np.take_along_axis(k, order, 0)
        x = ((long - middle) / short - _EDGE) / _GAP
        values, outside = np.empty(len(x)), x > 0
        values[~outside] = self(*k[:, ~outside])
        short, mean, x = short[outside], (middle + long)[outside] / 2, x[outside]
        half = short * (_EDGE - _GAP * np.arange(3))[:, None] / 2
        sides = np.array(np.broadcast_arrays(short, mean - half, mean + half))
        at_edge, near, far = self(*np.take_along_axis(sides, order[:, None, outside].argsort(0), 0))
        slope, curvature = (3 * at_edge - 4 * near + far) / 2, (at_edge - 2 * near + far) / 2
        # In very squeezed triangles, x^2 would amplify rounding errors.
        values[outside] = at_edge + slope * x + curvature * x**2 / (1 + (0.003 * mean / short) ** 4)
        return values

    def densities(self, transfer: Transfer, limit: int) -> tuple[KnotDensity, KnotDensity]:
        """Return the knots that follow G along rays, and those of its tensor spline."""
        tolerance, proxy = ACCURACY.spline_misfit, cast(BoundShape, self)
        rays = ray_density(proxy, transfer.k_min, transfer.k_max, tolerance=tolerance)
        least = _FIRST_DENSITY if has_tensor([self._key]) else BASE_DENSITY
        density = KnotDensity(rays.ln_k, np.maximum(least, rays.density / 3))
        for turn in TURNS[: 1 if len(set(self._key)) == 1 else 3]:
            function = partial(self.continued, turn=turn)
            density = fit_density(function, self.size, density, tolerance=tolerance, limit=limit)
        return rays, density

    def core(self, ln_knots: Array) -> Array:
        k = np.exp(ln_knots)[np.indices((len(ln_knots),) * 3)]
        values = np.array([self.continued(layer.reshape(3, -1)) for layer in k.swapaxes(0, 1)])
        return transform_cube(values.reshape(k.shape[1:]), SplineBasis(ln_knots).fit)


class _SpinProbes(Probes):
    """All the mixes at once, since they share their scale."""

    def in_grid(self, grid: Any) -> tuple[Array, Array]:
        values, scales = (
            f(self.triples).reshape(len(self.cells), -1).T for f in (grid.b.all_mixes, grid.scales)
        )
        return values, np.maximum(scales, np.finfo(float).tiny)


class WithLegs(Method):
    """Scalar legs give one cube, as adiabatic ones do. A tensor gives one for each set of spins."""

    name = "tensor spline for each correlator"

    def __init__(self, job: Job, limits: Limits) -> None:
        most_knots = min(limits.max_knots, _MOST_KNOTS)
        super().__init__(job, replace(limits, max_knots=most_knots))
        assert isinstance(job.transfer, ModeTransfers)
        self._transfer, self._has_tensor = job.transfer, has_tensor(job.shape.legs)
        parts = {key: Reduced(key, part) for key, part in job.shape.legs.items()}
        self._parts = {
            key: part for key, part in parts.items() if job.shape.legs[key].size
        } or parts
        for key, part in self._parts.items():
            if has_tensor([key]):
                part.check()
        first_knots = int(most_knots / ACCURACY.step) - 1  # which leaves room for the check
        rays, each = zip(
            *(own.densities(job.transfer, first_knots) for own in self._parts.values())
        )
        if any(own.wants_more and own.misfit > 0.03 for own in each):
            raise Unresolved(f"it varies too fast in k for {most_knots} knots")
        self.density = KnotDensity.eased(
            each[0].ln_k, np.max([own.density for own in each], axis=0)
        )
        # Knots that only the angle needs put no wave into r or l.
        waves = np.minimum(self.density.density, np.max([own.density for own in rays], axis=0))
        self.bandwidth = Bandwidth(*KnotDensity(self.density.ln_k, waves).frequencies())
        self._keeps_parity = _keeps_parity(job.shape, job.transfer.k_max)
        self._cores: dict[float, dict[Key, Array]] = {}
        if self._has_tensor:
            self.probes = _SpinProbes(self.probes.ells, self.probes.n_fields)

    def whole(self, level: Resolution) -> MultipoleGrid:
        transfer = self._transfer
        waves = self._has_tensor * _WAVE_NODES * (transfer.tau0 / transfer.r_star - 1)
        ells = self.nodes(lambda ell: waves + self.bandwidth.node_rate(ell, transfer.r_star), level)
        b = self._cubes(level, ells)
        if not self._has_tensor:
            return MultipoleGrid(b, np.inf, self.floor())
        grid = radial_grid(transfer, Bandwidth())
        delta = self.projector.transfer_rows(ells, grid)[:, [0, 1, 1][: len(transfer.fields)]]
        rms = np.sqrt(np.tensordot(grid.k_weights / grid.k, delta.astype(float) ** 2, 1)).T
        result = SpinGrid(b, np.inf, rms=rms)
        return replace(result, least=_LEAST * float(result.strengths(self.probes.triples).max()))

    def probe(self, level: Resolution) -> Array:
        return self.probes.at_nodes(self._cubes(level, self.probes.ells))

    def _cubes(self, level: Resolution, ells: IntArray) -> Any:
        job, count = self.job, len(self._transfer.fields)
        check = 8 * len(TERMS) * (len(ells) * count) ** 3 * self._has_tensor
        if check > MAX_FILTER_BYTES:
            raise Unresolved(f"its {len(ells)} multipoles would take more than 2 GB")
        grid = radial_grid(job.transfer, self.bandwidth, boost=level.radii, k_share=level.k_range)
        knots = self.knots(self.density, level)
        if level.knots not in self._cores:
            self._cores[level.knots] = {key: own.core(knots) for key, own in self._parts.items()}
        filters = _SpinFilters(job, SplineBasis(knots).band(np.log(grid.k)), ells, grid)
        measure = job.amplitude * grid.r_weights * grid.r**2
        stage = ells, grid.r, [core.sum(axis=0) for core in self._cores[level.knots].values()]

        def cube(cores: Mapping[Key, Array], spins: Spins, half: int = 0) -> Any:
            products = [own for key in cores if (own := filters.product(key, cores[key], spins))]
            size, is_even = len(ells) * count, spins[0] == spins[1]
            return contract_products(
                products, size, measure, is_even, job.runner, (stage, spins, half)
            )

        plus, minus = _halves(self._cores[level.knots])
        if not self._has_tensor:
            return SplineCube(ells, symmetrise(2 * cube(plus, (0, 0, 0)).real.astype(float)))
        # Changing every helicity conjugates a cube, and changes the sign of each B.
        sign = np.tile(np.array([1, 1, -1], np.float32)[:count], len(ells))
        values = np.empty((len(TERMS), *[len(sign)] * 3), np.complex64)
        for out, spins in zip(values, TERMS):
            first = cube(plus, spins)
            second = first if self._keeps_parity else cube(minus, spins, 1)
            out[:] = first.conj() + second * (sign[:, None, None] * np.outer(sign, sign))
            out *= 2 if any(spins) else 1 / 3
        return SpinCubes(ells, values)


def _mirrored(key: Key) -> Key:
    return as_key([mode.translate(str.maketrans("+-", "-+")) for mode in key])


def _keeps_parity(shape: BoundShape, k_max: float) -> bool:
    """Whether every correlator stays as it is when all helicities change."""
    k = 4.5 * k_max * sample_triangles(4000, squeeze=0.003)
    values = {
        modes: part(*k[np.argsort(order)])
        for key, part in shape.legs.items()
        for modes, order in reorderings(key).items()
    }
    gaps = [
        abs(own - values.get(_mirrored(key), 0)) - 1e-6 * abs(own) for key, own in values.items()
    ]
    return bool(np.max(gaps) <= 1e-9 * shape.size)


def _halves(cores: Mapping[Key, Array]) -> tuple[dict[Key, Array], dict[Key, Array]]:
    """Return every order of the legs, in two sets. The second is given as its mirror image.

    They go by the helicity of the last leg, or else of the other two together.
    """
    halves: tuple[dict[Key, Array], dict[Key, Array]] = {}, {}
    for key, core in cores.items():
        for modes, order in reorderings(key).items():
            helicities = [HELICITY[mode] for mode in modes]
            side = np.sign(helicities[2] or sum(helicities))
            for half, own, share in zip(halves, (modes, _mirrored(modes)), (1 + side, 1 - side)):
                if share:
                    half[own] = share / 2 * core.transpose(order)
    return halves


class _SpinFilters:
    """The u^s of each mode and rank, with shape (radii, multipoles * fields, functions)."""

    def __init__(self, job: Job, band: BandedFunctions, ells: IntArray, grid: RadialGrid) -> None:
        self._job, self._band, self._ells, self._grid = job, band, ells, grid
        self._shifted, self._of = functools.cache(self._make_shifted), functools.cache(self._make)

    def product(self, key: Key, core: Array, spins: Spins) -> Product | None:
        """Return the term of one order of the legs, unless their ranks cannot hold these spins."""
        if np.any(np.abs(spins) > ranks(key)):
            return None
        phases, legs = zip(*map(self._of, key, ranks(key), spins))
        symbol = three_j(np.array([ranks(key)]), spins)[0] if has_tensor([key]) else 1
        weighted = np.real_if_close(symbol * np.prod(phases)) * core
        return Product(weighted, *legs)

    def _make_shifted(self, mode: str, shift: int) -> Array:
        transfer = cast(ModeTransfers, self._job.transfer).showing(mode)
        projector = RadialProjector(dataclasses.replace(self._job, transfer=transfer))
        return np.asarray(
            projector.filters(self._band, self._ells, self._grid, shift=shift).q, np.float32
        )

    def _make(self, mode: str, rank: int, spin: int) -> tuple[complex, Any]:
        """Return a phase, and u over that: it is real wherever it can be."""
        if not rank:
            return 1, self._shifted(mode, 0)
        fields, helicity = len(self._job.transfer.fields), HELICITY[mode]
        signs = np.array([1, 1, -1 if mode == "h-" else 1])[:fields]
        phase, total = 1j if rank == 1 and not helicity else 1, 0
        for shift in range(-rank, rank + 1):
            triples = np.column_stack([self._ells + shift, self._ells, 0 * self._ells + rank])
            weights = three_j(triples, (0, helicity, -helicity)) * three_j(
                triples, (0, spin, -spin)
            )
            if weights.any():
                weights = np.kron(
                    np.real_if_close(1j**shift / phase) * (2 * triples[:, 0] + 1) * weights, signs
                )
                own = self._shifted(mode.replace("-", "+"), shift)
                total = (
                    total
                    + weights.astype("c8" if np.iscomplexobj(weights) else "f4")[:, None] * own
                )
        return phase, total
