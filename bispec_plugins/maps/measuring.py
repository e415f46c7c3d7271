"""From a sky to its coefficients M_abc, once, for every later shape."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bispec_plugins import registry
from bispec_plugins.analysis.bases import make_basis
from bispec_plugins.analysis.experiment import Experiment, resolve_experiment, whitening
from bispec_plugins.analysis.theory import Theory
from bispec_plugins.arrays import Array, ComplexArray, IntArray
from bispec_plugins.contracts import TaskRunner
from bispec_plugins.digest import digest
from bispec_plugins.engine import check_fields, package_versions
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.text import existing_file
from bispec_plugins.maps.cubic import Filters
from bispec_plugins.maps.measurement import Measurement
from bispec_plugins.maps.observation import Observation, check_power
from bispec_plugins.maps.simulation import check_seed
from bispec_plugins.maps.skies import load_sky
from bispec_plugins.numerics.splines import sorted_cells
from bispec_plugins.runner import running

log = logging.getLogger(__name__)

DEFAULT_SIMULATIONS = 160
MIN_SIMULATIONS = 8


@dataclass(frozen=True, eq=False)
class _Ensemble:
    """What Gaussian simulations give. None of it depends on the data."""

    alm: Sequence[ComplexArray]
    scatter: Array
    pair_maps: Array | None


_latest: dict[str, _Ensemble] = {}
"""The last small ensemble, so that the next sky of the same set-up needs no new simulations."""


def measure(
    sky: Any,
    lmax: int = 150,
    fields: str = "T",
    experiment: Experiment | str | None = None,
    mask: Any = None,
    units: str | None = None,
    cosmology: Any = "planck2018",
    *,
    variance: Any = None,
    simulations: int | Sequence[Any] | None = None,
    seed: int = 0,
    basis: str = "spline",
    order: int | None = None,
    spectra: Any = None,
    force: bool = False,
    provider: Any = "camb",
    backend: Any = "serial",
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool = True,
) -> Measurement:
    """Return the coefficients of a sky, against which any shape can then be estimated.

    sky: a FITS path; a real array, which is a RING map (I, or I, Q, U) with its pixel window; or
        a complex array of a_lm (T, or T, E) without one.
    experiment: the beam, noise and range of l. The sky fraction comes from the mask.
    mask: a path or an array, 1 where the sky is kept. UNSEEN and NaN pixels are masked too.
    units: "K", "mK" or "uK". By default a file's header must say, and arrays are in uK.
    variance: the noise variance of each pixel, in the sky's unit squared.
    simulations: how many Gaussian skies give the linear term and the errors, or a list of the
        user's own. The default is 160, or none for a full sky with isotropic noise.
    basis, order: see `expand`.
    force: go on even if the sky's power is far from the model's.
    """
    instrument, fields = resolve_experiment(experiment), check_fields(fields)
    lmax, seed = instrument.top(lmax), check_seed(seed)
    modes = make_basis(basis, lmax, fields, order)
    workers = registry.configure("backend", backend)
    with workers.guard():
        loaded = load_sky(sky, fields, units)
        seen = Observation.of(loaded, lmax, fields, instrument, mask, variance, units)
        sources = _simulation_sources(simulations, seen)
        if seen.fsky < 0.99 and lmax < 100:
            log.warning("At so low an lmax, the mask's edge can make f_NL too small by up to 10%.")
        theory = Theory.of(
            cosmology, lmax, fields, provider, workers, 0.01, spectra, reach=len(seen.window) - 1
        )
        signal, layout = theory.spectra.signal, loaded.data.shape
        weights = whitening(signal, seen.mean_noise, instrument.lmin)
        data = workers.once(partial(seen.to_alm, loaded.data, workers.threads))
        del loaded
        expected = (
            np.diagonal(signal, axis1=1, axis2=2)[: lmax + 1, : len(fields)] + seen.mean_noise
        )
        if not force:
            check_power(data, expected, seen.fsky, instrument.lmin)
        inputs = {
            "lmax": lmax,
            "fields": fields,
            "cosmology": theory.cosmology.as_dict(),
            "provider": registry.describe("provider", theory.provider),
            "experiment": instrument.describe(),
            "simulations": len(sources),
            "seed": seed,
        }
        filters = Filters(modes.functions, weights)

        def simulated(source: Any) -> ComplexArray:
            if isinstance(source, int):
                return seen.to_alm(seen.gaussian_sky(signal, np.random.default_rng([seed, source])))
            own = load_sky(source, fields, units).data
            if own.shape != layout or not np.all(
                np.isfinite(own if np.iscomplexobj(own) else own[:, seen.kept])
            ):
                raise InputError(
                    "Each simulation must be like the sky: its size, and no more missing pixels."
                )
            alm = seen.to_alm(own)
            if not force:
                check_power(alm, expected, seen.fsky, instrument.lmin)
            return alm

        setup = digest(seen, signal, weights, modes.functions, seed, list(map(_identity, sources)))
        identity = inputs | {"sky": digest(data), "mask, noise, basis or simulations": setup}
        with running(workers, progress, checkpoint, resume, lambda: identity) as runner:
            cubic = filters.cubic(data, runner)
            linear, scatter = np.zeros_like(cubic), None
            if sources:
                # Processes with different pasts would disagree on what to compute.
                ensemble = _latest.get(setup) if workers.processes == 1 else None
                ensemble = ensemble or _simulate(simulated, sources, filters, modes, runner)
                _latest.clear()
                if ensemble.pair_maps is not None:
                    _latest[setup] = ensemble
                linear, scatter = (
                    _linear_term(data, cubic, ensemble, filters, runner),
                    ensemble.scatter,
                )
    return Measurement(
        modes,
        modes.paired(cubic),
        modes.paired(linear),
        scatter,
        weights,
        theory.spectra.up_to(lmax),
        seen.fsky,
        inputs | {"sky": os.fspath(sky) if isinstance(sky, str | os.PathLike) else "array"},
        package_versions("ducc0"),
        provider=theory.provider,
        writes=workers.is_root,
    )


def _simulation_sources(simulations: int | Sequence[Any] | None, seen: Observation) -> list[Any]:
    if simulations is None:
        simulations = 0 if seen.is_isotropic else DEFAULT_SIMULATIONS
    if isinstance(simulations, str | os.PathLike | float):
        raise InputError("simulations must be an integer, or a list of skies.")
    sources = list(range(simulations) if isinstance(simulations, int | np.integer) else simulations)
    if len(sources) < MIN_SIMULATIONS and (sources or not seen.is_isotropic):
        raise InputError(
            f"The linear term and the errors need {MIN_SIMULATIONS} simulations at least, and "
            f"{DEFAULT_SIMULATIONS} to be good to 6%."
        )
    return sources


def _identity(source: Any) -> Any:
    if isinstance(source, str | os.PathLike):
        path = existing_file(source, limit_mb=np.inf)
        return str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns
    return np.asarray(source)


def _simulate(
    simulated: Any, sources: list[Any], filters: Filters, modes: Any, runner: TaskRunner
) -> _Ensemble:
    packed = runner.map(
        "simulations",
        lambda source: simulated(source).astype(np.complex64).view(np.float32),
        sources,
    )
    alm = [part.view(np.complex64) for part in packed]

    def scatter(four: IntArray) -> Array:
        cubes = np.array([modes.paired(cube) for cube in filters.trilinear([alm[i] for i in four])])
        return cubes[:, *sorted_cells(cubes.shape[1])]

    # Other sets of four give new, uncorrelated samples. They are taken where that is cheap.
    count = len(alm) // 4
    shifts = range(min(3, count) if filters.pair_maps_fit else 1)
    groups = [
        4 * ((i + shift * np.arange(4)) % count) + np.arange(4)
        for shift in shifts
        for i in range(count)
    ]
    samples = np.concatenate(runner.map("errors", scatter, groups))
    # For Gaussian x, y and z, the cubic less the linear term of x varies as sqrt(6) T(x, y, z).
    # A linear term from n simulations adds 3/n to that variance.
    samples *= np.sqrt(6 * (1 + 3 / len(alm)))
    return _Ensemble(
        alm, samples, filters.pair_maps(alm, runner) if filters.pair_maps_fit else None
    )


def _linear_term(
    data: ComplexArray, cubic: Array, ensemble: _Ensemble, filters: Filters, runner: TaskRunner
) -> Array:
    if ensemble.pair_maps is not None:
        return filters.linear(data, ensemble.pair_maps)
    odd = runner.map(
        "linear term", lambda i: filters.odd_part(data, ensemble.alm[i]), range(len(ensemble.alm))
    )
    return np.asarray(sum(odd) / len(odd) - cubic)
