"""Contract checks for plugins of the four kinds. Call them from your own tests.

Each takes a registered name or a configured plugin, and raises if the plugin breaks its contract.
"""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from bispec_plugins.bispectrum.exact import exact_local
from bispec_plugins.cosmology.model import resolve_cosmology
from bispec_plugins.engine.computation import compute, transfer_functions
from bispec_plugins.files.identity import identity
from bispec_plugins.framework import registry
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.triangles import sample_triangles


def check_shape(shape: Any, **parameters: Any) -> None:
    """A shape is real, finite, symmetric and repeatable, not zero, and agrees with its terms."""
    bound = BoundShape(resolve_shape(shape, **parameters), resolve_cosmology().relative_power)
    bound.check()
    k = sample_triangles(64, squeeze=1e-4)
    _require(np.array_equal(bound(*k), bound(*k)), "S differs between two calls")
    _require(bound.size > 0, "S is zero everywhere")
    edge = k[0] + k[1] * (1 - 1e-9)
    bound(k[0], k[1], edge)


def check_provider(provider: Any, *, fields: str = "T", cosmology: Any = "planck2018") -> None:
    """A provider's functions have the right shape, sign and unit, and can be sent to ranks."""
    transfer = transfer_functions(cosmology, lmax=40, fields=fields, provider=provider)
    _require(0 < transfer.r_star <= transfer.tau0, "r_star must be positive and at most tau0")
    _require(0 <= transfer.error < 1, "error must be from 0 to 1")
    _require(transfer.k_max * transfer.r_star > 80, "k_max does not reach twice lmax / r_star")
    offered = np.arange(2, 41) if transfer.multipoles is None else transfer.multipoles
    ells = offered[np.searchsorted(offered, [2, 10])]
    k = np.linspace(0.2, 80, 400) / transfer.r_star
    delta = transfer(ells, k)
    _require(delta.shape == (len(fields), 2, len(k)), f"Delta has the shape {delta.shape}")
    _require(np.all(np.isfinite(delta)), "Delta is not finite")
    _require(
        np.allclose(transfer(ells[1:], k[::3]), delta[:, 1:, ::3], atol=1e-7),
        "Delta depends on what else is asked for",
    )
    plateau = 2 * ells[1] * (ells[1] + 1) * np.trapezoid(delta[0, 1] ** 2 / k, k)
    _require(
        0.02 < plateau < 0.08,
        f"l(l+1) C_l / (2 pi As) is {plateau:.3g} at l = {ells[1]}, not near 1/25",
    )
    _require(delta[0, 0, k * transfer.r_star < 4].sum() < 0, "Delta^T must go as -j_l(k r*) / 5")
    if fields == "TE":
        _require(np.sum(delta[0, 0] * delta[1, 0] / k) > 0, "C^TE must be positive at l = 2")
    copy = pickle.loads(pickle.dumps(transfer))  # as mpi4py sends it
    _require(
        identity(copy) == identity(transfer), "all data must be in dataclass fields of plain types"
    )


def check_integrator(integrator: Any, *, rtol: float = 0.01) -> None:
    """An integrator gives the exact large-angle result within rtol, and within its own error."""
    triples = np.array([(2, 2, 2), (4, 6, 8), (3, 9, 10), (12, 12, 12)])
    cosmology = resolve_cosmology({"ns": 1.0})
    b = compute(
        "local",
        triples=triples,
        cosmology=cosmology,
        provider="large-angle",
        integrator=integrator,
        rtol=rtol,
    )
    exact = exact_local(*triples.T, cosmology=cosmology)
    miss = np.abs(b(*triples.T) - exact)
    _require(
        np.all(miss <= rtol * np.abs(exact)), f"b is off by {np.max(miss / np.abs(exact)):.2g}"
    )
    _require(
        np.all(miss <= 2 * b.uncertainty(*triples.T)),
        "the error estimate is far below the true error",
    )


def check_backend(backend: Any) -> None:
    """A backend keeps order, reports each task once, and relays exceptions. Call on all ranks."""
    workers = registry.configure("backend", backend)
    _require(
        workers.processes >= 1 and workers.threads >= 1, "processes and threads must be positive"
    )
    with workers.guard():
        seen: list[tuple[int, int]] = []
        values = workers.map(lambda n: n * n, range(25), lambda i, value: seen.append((i, value)))
        _require(values == [n * n for n in range(25)], "map must return the values in order")
        _require(
            not workers.is_root or sorted(seen) == list(enumerate(values)),
            "the root must hear of each task once",
        )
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


def _ignore(index: int, value: Any) -> None:
    """Hear of a finished task."""


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(f"The plugin breaks its contract: {message}.")
