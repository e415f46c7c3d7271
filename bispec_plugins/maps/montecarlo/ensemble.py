"""The linear term and the errors, from Gaussian skies that are observed as the data were.

The skies come in groups, and only one group is held at a time. Any sum of Gaussian skies with
weights of unit length is one more such sky, and the estimates on two sums correlate as the cube of
the cosine between their weights. So 16 skies give some 80 nearly independent samples of the
estimator's scatter, for no further transform.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bispec_plugins.analysis.modes.bases import Basis
from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.errors import InputError
from bispec_plugins.files.identity import identity
from bispec_plugins.framework.runner import Runner
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.maps.statistic.linear_term import Pairs
from bispec_plugins.maps.statistic.stacks import Belt, Stack, add_analysis, belts
from bispec_plugins.numerics.cubes import pack_symmetric

_GROUP = 16
"""The most skies that are held at a time."""
_SAMPLED_GROUPS = 5
_SAMPLES = 340
"""In all. They give sigma to 1 / sqrt(2 * 340), which is under 4%."""
_SAMPLES_A_SKY = 6
"""More would mostly repeat each other."""
_SEED_SAMPLES = 32
"""They give the error from the seed to an eighth of itself."""

_TASKS = 8
"""For each group. Each returns a whole set of the products' a_lm, so they are few."""
_MOST_CORRELATION = 0.3
"""Between simulations. A foreground that they share, in a cleaned map, gives far less."""
MIN_SIMULATIONS = 8
ENOUGH_SIMULATIONS = 64


@dataclass(frozen=True, eq=False)
class Ensemble:
    """What Gaussian simulations give. None of it depends on the data."""

    products: ComplexArray
    """The a_lm of the mean X_b X_c, with the shape and the order of `Pairs`."""
    scatter: Array
    """Rows that vary as the cubic less the linear term does, packed by `sorted_cells`."""
    sigma_error: float
    """The relative standard error of a sigma that is taken from those rows."""
    power: Array
    """The mean TT power of the skies, from l = 0."""
    seed_scatter: Array | None = None
    """Rows that vary as the linear term does from seed to seed."""
    simulated_power: Array | None = None
    """That of every field of the user's own skies, shape (l, fields)."""

    def linear_term(self, data: ComplexArray, filters: Filters) -> Array:
        """Return 3 int X_a(data) <X_b X_c>, symmetrised."""
        pairs = Pairs(filters)
        return filters.cube(next(pairs.linear_terms(pairs.overlaps([data], self.products))))


class _Samples(NamedTuple):
    """The samples of one group, while they wait for the linear term of the other groups."""

    rows: Array
    weights: Array
    """Each sample's weights on the group's skies."""
    large_scales: list[ComplexArray]
    own: Array
    """Their overlaps with the group's own products."""


def simulate_ensemble(
    observed: Callable[[Any], ComplexArray],
    sources: list[Any],
    filters: Filters,
    basis: Basis,
    runner: Runner,
) -> Ensemble:
    """Return the ensemble of the skies `observed(source)`."""
    pairs, count = Pairs(filters), len(sources)
    groups = np.array_split(np.arange(count), max(4, math.ceil(count / _GROUP)))
    products, contrast = (np.zeros(pairs.shape, np.complex64) for _ in range(2))
    power, squares = np.zeros(filters.whitening.shape[:2]), np.zeros((2, pairs.lmax + 1))
    # With these weights on the groups the mean cancels, and the noise is that of the plain sum.
    sizes, signs = np.array(list(map(len, groups))), (-1.0) ** np.arange(len(groups))
    signs -= signs @ sizes / count
    signs /= np.sqrt(signs**2 @ sizes / count)
    digests: set[str] = set()
    sampled = []

    def cells(integrals: Iterable[Array]) -> Array:
        return np.array([pack_symmetric(basis.paired(filters.cube(i))) for i in integrals], "f4")

    for number, group in enumerate(groups):
        label = f"group {number + 1} of {len(groups)}"
        skies = _observe(observed, [sources[i] for i in group], runner, label)
        digests.update(map(identity, skies))
        if len(digests) <= group[-1]:
            raise InputError("Some simulations are the same sky. Give each its own seed.")
        power += sum(harmonics.power(sky) for sky in skies) / count
        share = _SAMPLES // min(len(groups), _SAMPLED_GROUPS)
        wanted = min(share, _SAMPLES_A_SKY * len(skies)) if number < _SAMPLED_GROUPS else 0
        weights = runner.backend.once(partial(spread_directions, wanted, len(skies)))
        large_scales = [harmonics.truncated(sky, pairs.lmax) for sky in skies]
        _check_independent(large_scales, filters.whitening[: pairs.lmax + 1])
        stack = Stack(skies, filters)
        del skies
        own, cubic = _integrals(stack, weights, pairs, runner, label)
        del stack
        products += own
        squares += pairs.power(own) / len(group)
        if wanted:
            sampled.append(
                _Samples(cells(cubic), weights, large_scales, pairs.overlaps(large_scales, own))
            )
        own *= signs[number]
        contrast += own
        del own, cubic
    kept = _signal_shares(pairs.power(products) / count, squares, len(groups))

    def linear(overlaps: Array) -> Array:
        return cells(pairs.linear_terms(overlaps * kept[:, None, None]))

    for s in sampled:  # a sample must not meet a linear term that it helped to make
        others = pairs.overlaps(s.large_scales, products) - s.own
        s.rows[:] -= s.weights @ linear(others / (count - len(others)))
    scatter = np.concatenate([s.rows for s in sampled])
    trials = [sky for s in sampled for sky in s.large_scales][:_SEED_SAMPLES]
    seed_scatter = linear(pairs.overlaps(trials, contrast) / count)
    _remove_mean_bispectrum(scatter, np.concatenate([np.sum(s.weights**3, 1) for s in sampled]))
    squared_correlations = sum(np.sum((s.weights @ s.weights.T) ** 6) for s in sampled)
    sigma_error = float(np.sqrt(squared_correlations / 2)) / len(scatter)
    products *= (kept / count)[harmonics.degrees(pairs.lmax), None]
    return Ensemble(products, scatter, sigma_error, power[:, 0], seed_scatter, power)


def _signal_shares(total: Array, squares: Array, groups: int) -> Array:
    """Return the share of the products' power at each L that is not the simulations' own noise.

    Shrinking the linear term by it lowers the variance. It gives no bias, as that term has no mean.
    The larger share of the two that `Pairs.power` gives is taken, so that no shape loses.
    """
    noise = (squares - total) / (groups - 1)
    shares = np.clip(1 - noise / np.maximum(total, 1e-300), 0, 1)
    return np.asarray(shares.max(axis=0), np.float32)


def _observe(
    observed: Callable[[Any], ComplexArray], sources: Sequence[Any], runner: Runner, label: str
) -> list[ComplexArray]:
    packed = runner.map(
        f"simulations, {label}", lambda s: observed(s).astype(np.complex64, "C").view("f4"), sources
    )
    return [part.view(np.complex64) for part in packed]


def _check_independent(skies: list[ComplexArray], whitening: Array) -> None:
    """Refuse skies that share much of their signal, as one CMB with many draws of noise does."""
    white = np.array([harmonics.multiplied(whitening, sky).ravel() for sky in skies])
    modes = np.count_nonzero(white[0])
    if modes:
        white /= np.linalg.norm(white, axis=1, keepdims=True)
        correlation = (white @ white.conj().T).real[np.triu_indices(len(white), 1)].mean()
        if correlation > _MOST_CORRELATION + 7 / np.sqrt(modes):  # far beyond chance on any mask
            raise InputError(
                f"The simulations correlate with each other by {correlation:.0%}. Each needs its "
                "own CMB, and not only its own noise."
            )


def _integrals(
    stack: Stack, weights: Array, pairs: Pairs, runner: Runner, label: str
) -> tuple[ComplexArray, Array]:
    """Return the a_lm of X_b X_c summed over the skies, and int X_a X_b X_c of each sample."""
    filters, size = stack.filters, 2 * math.prod(pairs.shape)

    def parts(flat: Array) -> tuple[ComplexArray, Array]:
        products = flat[:size].view(np.complex64).reshape(pairs.shape)
        return products, flat[size:].reshape(len(weights), filters.cells)

    def with_products(belt: Belt, products: ComplexArray) -> Iterator[Array]:
        """Yield each ring for the samples, and on the way add it to the products."""
        terms = np.empty((len(belt.rings.theta), pairs.lmax + 1, pairs.shape[1]), np.complex64)
        for ring, maps in enumerate(stack.maps(belt)):
            terms[ring] = pairs.on_ring(maps)
            yield maps
        add_analysis(products, terms, belt.rings)

    def over(some: list[Belt]) -> Array:
        flat = np.zeros(size + len(weights) * filters.cells, np.float32)
        (products, cubic), sums = parts(flat), np.zeros((len(weights), filters.cells))
        for belt in some:
            maps = with_products(belt, products) if belt.is_finest else stack.maps(belt)
            sums += filters.mixed_products(zip(maps, belt.rings.weights), weights, belt.spans)
        cubic[:] = sums
        return flat

    sphere = [belt for belt in belts(filters, len(weights)) if belt.is_finest or len(weights)]
    # Dealt to and fro, so that the tasks have equally many pixels.
    turn = np.arange(len(sphere)) % (2 * _TASKS)
    owner = np.minimum(turn, 2 * _TASKS - 1 - turn)
    tasks = [[sphere[i] for i in np.flatnonzero(owner == task)] for task in np.unique(owner)]
    return parts(runner.total(f"linear term and errors, {label}", over, tasks, key="grids"))


def spread_directions(count: int, dimensions: int) -> Array:
    """Return unit vectors (count, dimensions) that repel each other, to lower sum cosine^6."""
    vectors = np.random.default_rng(0).standard_normal((count, dimensions))
    for step in np.linspace(0.2, 0, 200):
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        cosines = vectors @ vectors.T - np.eye(count)
        push = cosines**5 @ vectors
        vectors -= step * push / np.maximum(np.linalg.norm(push, axis=1, keepdims=True), 1e-12)
    return vectors.astype(np.float32)


def _remove_mean_bispectrum(scatter: Array, shares: Array) -> None:
    """Fit and remove what a bispectrum of the user's simulations, such as lensing's, would add.

    A sum of skies has that bispectrum times its share, which is the sum of its weights cubed.
    """
    scatter -= np.outer(shares, shares @ scatter / (shares @ shares))
    scatter *= math.sqrt(len(scatter) / (len(scatter) - 1))
