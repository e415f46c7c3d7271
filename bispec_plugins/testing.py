"""Contract checks for plugins. Call them from your own tests.

Each takes a registered name or a configured plugin, and raises an AssertionError if the plugin
breaks its contract.
"""

import pickle
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from bispec_plugins.arrays import IntArray
from bispec_plugins.bispectrum.exact import exact_local
from bispec_plugins.constraints.sources import load_data
from bispec_plugins.cosmology.model import Cosmology, resolve_cosmology
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.engine.computation import compute, transfer_functions
from bispec_plugins.errors import AccuracyWarning, InputError, PluginError, ResolutionError
from bispec_plugins.framework import registry
from bispec_plugins.framework.offers import DEFAULT_PROVIDER, SpectraProvider
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.triangles import sample_triangles

_BETWEEN_CODES = 0.004
"""CAMB and CLASS differ by up to this in TT, and by twice as much with E."""
_LOW_TRIPLES = np.array([(2, 2, 2), (4, 6, 8), (3, 9, 10), (12, 12, 12)])
_HIGH_TRIPLES = np.array([(5, 86, 87), (37, 52, 71)])


def check_shape(shape: Any, **parameters: Any) -> None:
    """A shape is real, finite, symmetric and not zero, and agrees with its terms.

    That holds on all scales and to the ends of its `ranges`, and it is as steady as its `error`.
    """
    model, power = resolve_shape(shape, **parameters), resolve_cosmology().relative_power
    bound, k = BoundShape(model, power), sample_triangles(64, squeeze=1e-4)
    bound.check()
    _require(bound.size > 0, "S is zero everywhere")
    _require(0 <= model.error <= 1, "error must be from 0 to 1")
    _require(np.array_equal(bound.mixed(k), bound.mixed(k)), "S differs between two calls")
    bound.mixed(np.array([k[0], k[1], k[0] + k[1] * (1 - 1e-9)]))
    bound.sampled(1.0, 512)
    plump = sample_triangles(64, squeeze=0.2)
    noise = np.median(abs(bound.mixed(plump * (1 + 1e-9)) - bound.mixed(plump))) / (2 * bound.size)
    _require(noise < model.error + 1e-3, f"S has a noise of {noise:.2g}, above its stated error")
    for name, ends in model.ranges.items():
        for end in filter(np.isfinite, ends):
            BoundShape(model.with_parameters(**{name: end}), power).mixed(plump)


def check_provider(
    provider: Any, *, fields: str = "T", cosmology: Any = "planck2018", tolerance: float = 0.0
) -> None:
    """A provider covers the range that it states, with CAMB's values or the Sachs-Wolfe limit.

    tolerance: the share by which its C_l are meant to differ from CAMB's, beyond its stated error.
    """
    universe = resolve_cosmology(cosmology)
    try:
        transfer = transfer_functions(universe, lmax=250, fields=fields, provider=provider)
    except InputError:  # it may refuse so many multipoles, as a short table does
        transfer = transfer_functions(universe, lmax=40, fields=fields, provider=provider)
    r_star, top = transfer.r_star, min(transfer.lmax, 250)
    _require(0 < r_star <= transfer.tau0, "r_star must be positive and at most tau0")
    _require(0 <= transfer.error < 1, "error must be from 0 to 1")
    _require(transfer.k_max * r_star > 1.5 * top, "k_max does not reach 1.5 lmax / r_star")
    offered = np.arange(2, top + 1) if transfer.multipoles is None else transfer.multipoles
    ells = np.unique(offered[np.searchsorted(offered, [2, 10, 40, top], "right") - 1])
    k = np.geomspace(0.2 / r_star, 0.999 * transfer.k_max, 400)
    delta = transfer(ells, k)
    _require(
        delta.shape == (len(transfer.fields), len(ells), 400), f"Delta has shape {delta.shape}"
    )
    _require(np.isfinite(delta).all() and delta.any(axis=2).all(), "Delta is zero or not finite")
    copy = pickle.loads(pickle.dumps(transfer))  # as mpi4py sends it
    is_same = np.allclose(copy(ells[1:], k[::3]), delta[:, 1:, ::3], atol=1e-7)
    _require(is_same, "Delta depends on what else is asked for, or changes when it is sent")
    plateau = -scipy.special.spherical_jn(2, k * r_star) / 5
    departure = abs(delta[0, 0] / plateau - 1)
    allowed = transfer.error / 3 + tolerance / 2 + np.where(k * r_star < 1.5, 0.005, 0.05)
    is_plateau = np.all((departure < allowed)[k * r_star < 4]) and len(delta) == 1
    _check_spectra(provider, universe, transfer, ells, tolerance, is_plateau=bool(is_plateau))
    if is_plateau:
        return
    _require(delta[0, 0] @ (plateau * (k * r_star < 4)) > 0, "Delta^T must go as -j_l(k r*) / 5")
    camb = transfer_functions(universe, lmax=top, fields=fields)
    own, expected = (each.spectra(ells, universe) for each in (transfer, camb))
    sizes = np.sqrt(np.einsum("lff,lgg->lfg", expected, expected))
    miss = np.max(
        abs(own - expected) / sizes / np.where(np.indices(own.shape[1:]).any(axis=0), 2, 1)
    )
    _require(
        miss < 2 / 3 * (transfer.error + camb.error) + _BETWEEN_CODES + tolerance,
        f"it is not the Sachs-Wolfe limit, and its C_l are {miss:.1%} from CAMB's, beyond its "
        "stated error. If they are meant to be, pass tolerance",
    )


def _check_spectra(
    provider: Any,
    universe: Cosmology,
    transfer: Transfer,
    ells: IntArray,
    tolerance: float,
    *,
    is_plateau: bool,
) -> None:
    """Lensing changes C_l by little at these multipoles, so they follow from Delta."""
    source = registry.configure("provider", provider)
    if not isinstance(source, SpectraProvider):
        return
    own, camb = (
        each.spectra(universe, lmax=ells[-1])
        for each in (source, registry.configure("provider", DEFAULT_PROVIDER))
    )
    count = len(transfer.fields)
    miss = np.einsum("lff->lf", own.signal[ells, :count, :count] - transfer.spectra(ells, universe))
    size = np.einsum("lff->lf", own.signal[ells, :count, :count])
    allowed = 0.03 + transfer.error + tolerance
    _require(np.all(abs(miss) < allowed * size), "its spectra do not follow from its Delta")
    if not is_plateau:
        ratio = own.potential[2:30, 0].sum() / camb.potential[2:30, 0].sum()
        _require(abs(ratio - 1) < allowed, f"its C^(T phi) is {ratio:.2g} times CAMB's")


def check_integrator(integrator: Any, *, rtol: float = 0.01) -> None:
    """An integrator is right within rtol, and within its own error, on each job that it accepts.

    It must accept the local shape on large angles, which is exact. The others have other shapes,
    multipoles and cosmologies, and are compared with the default integrator.
    """
    exact, other = ({"ns": 1.0}, {"ns": 0.9, "As": 3e-9})
    jobs = [("local", _LOW_TRIPLES, exact), ("local", _HIGH_TRIPLES, exact)]
    jobs += [("flattened", _LOW_TRIPLES[1:], other), ("dbi", _LOW_TRIPLES[1:], other)]
    for number, (shape, triples, cosmology) in enumerate(jobs):
        l1, l2, l3 = triples.T
        run = partial(compute, shape, triples=triples, cosmology=cosmology, provider="large-angle")
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                b = run(integrator=integrator, rtol=rtol)
        except PluginError as error:
            raise AssertionError(f"The plugin breaks its contract. {error}") from error
        except (InputError, ResolutionError):
            if number:  # a clear refusal is no breach
                continue
            raise
        true = (
            exact_local(l1, l2, l3, cosmology=cosmology)
            if cosmology is exact
            else run(rtol=2e-3)(l1, l2, l3)
        )
        miss, stated = abs(b(l1, l2, l3) / true - 1), b.uncertainty(l1, l2, l3) / abs(true)
        slack = 0 if cosmology is exact else 2e-3
        _require(np.all(miss <= rtol + slack), f"b of {shape} is off by {miss.max():.2g}")
        _require(
            np.all(miss <= stated + slack), f"b of {shape} is off by more than its stated error"
        )
        _require(np.all(stated <= 10 * rtol), f"the stated error of {shape} is far above rtol")


def check_backend(backend: Any) -> None:
    """A backend keeps order, reports each task once, and relays exceptions. Call on all ranks."""
    workers = registry.configure("backend", backend)
    _require(
        workers.processes >= 1 and workers.threads >= 1, "processes and threads must be positive"
    )
    with workers.guard():
        seen: list[tuple[int, int]] = []
        values = workers.map(lambda n: n * n, range(300), lambda i, value: seen.append((i, value)))
        _require(values == [n * n for n in range(300)], "map must return the values in order")
        _require(
            not workers.is_root or sorted(seen) == list(enumerate(values)),
            "the root must hear of each task once",
        )
        arrays = workers.map(lambda x: np.array([x, 1j]), [np.pi], _ignore)
        _require(np.array_equal(arrays, [[np.pi, 1j]]), "map must not change an array")
        _require(workers.map(abs, [], _ignore) == [], "no tasks must give no values")
        _require(workers.once(lambda: workers.is_root) is True, "once must run on the root")
        failures: list[Callable[[], Any]] = [
            lambda: workers.once(lambda: 1 // 0),
            lambda: workers.map(lambda n: 1 // n, range(-9, 9), _ignore),
        ]
        for failing in failures:
            try:
                failing()
            except ZeroDivisionError:
                continue
            _require(False, "an exception in a task must reach every caller")
        _require(
            workers.map(abs, [-1], _ignore) == [1], "the backend must work again after a failure"
        )


def check_data(data: Any) -> None:
    """A data set names its source, and its fit is linear in the shape, with a true covariance."""
    source, local = load_data(data), resolve_shape("local")
    _require(source.name and source.citation, "name and citation must be given")
    alone, fit = source.fit([local]), source.fit([local, -2 * local, resolve_shape("equilateral")])
    _require(np.isfinite(fit.fnl).all() and np.all(fit.sigma > 0), "f_NL and sigma must be finite")
    scaled = np.array([fit.fnl[:2] * [1, -2], fit.sigma[:2] * [1, 2]]).T
    is_linear = np.allclose(scaled, [alone.fnl[0], alone.sigma[0]], 0, 0.02 * alone.sigma[0])
    _require(is_linear, "f_NL and sigma must go as 1 / S, whatever else is fitted")
    overlaps = [m[0, 1] / m[0, 0] for m in (fit.fisher, fit.response, fit.covariance)]
    _require(np.allclose(overlaps, -2, 0.02), "its matrices must hold the overlaps of the shapes")
    _require(np.all(abs(fit.correlation) < 1.001), "the covariance has correlations above 1")


def _ignore(index: int, value: Any) -> None:
    """Hear of a finished task."""


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(f"The plugin breaks its contract: {message}.")
