"""From a sky to its coefficients M_abc, once, for every later shape."""

import dataclasses
import logging
import os
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bispec_plugins.analysis.experiments.experiment import Experiment
from bispec_plugins.analysis.experiments.sources import resolve_experiment
from bispec_plugins.analysis.modes.bases import make_basis
from bispec_plugins.analysis.theory import Methods, Theory, templates_of
from bispec_plugins.arrays import ComplexArray
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.spectra import BModes, spectra_of
from bispec_plugins.errors import InputError, warn
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.fits_tables import fits_tables, is_sky
from bispec_plugins.files.identity import identity
from bispec_plugins.files.readings import choice, readings_of, split_options, understood
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework import registry
from bispec_plugins.framework.checkpoint import CONTENT
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_INTEGRATOR, DEFAULT_PROVIDER
from bispec_plugins.framework.runner import reused, running
from bispec_plugins.maps.measurement import Measurement
from bispec_plugins.maps.montecarlo.setups import OWN_NOISE, Setup, SetupKeeper
from bispec_plugins.maps.montecarlo.simulations import Simulations, noise_of_simulations
from bispec_plugins.maps.montecarlo.sources import held, parts_of, simulation_sources
from bispec_plugins.maps.montecarlo.spin_skies import SpinSkies, check_size, checked_spin
from bispec_plugins.maps.simulation import check_seed
from bispec_plugins.maps.sky.noise import NoiseMaps
from bispec_plugins.maps.sky.observation import Observation, observe
from bispec_plugins.maps.sky.skies import common_frame, is_npy
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.maps.statistic.plausibility import (
    check_b,
    check_simulations,
    check_spectrum,
    checked_alm,
)
from bispec_plugins.maps.statistic.weighting import Weighting
from bispec_plugins.notes import gathered, noted

log = logging.getLogger(__name__)

_NOTABLE_GAIN = 1.1


@noted
def measure(
    sky: Any,
    lmax: int = 150,
    fields: str = "T",
    experiment: Any = None,
    mask: Any = None,
    units: str | None = None,
    cosmology: Any = "planck2018",
    *,
    variance: Any = None,
    simulations: int | PathLike | Iterable[Any] | None = None,
    seed: int = 0,
    basis: str = "spline",
    order: int | None = None,
    spectra: Any = None,
    force: bool = False,
    provider: Any = DEFAULT_PROVIDER,
    backend: Any = DEFAULT_BACKEND,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool = True,
    integrator: Any = DEFAULT_INTEGRATOR,
    pixel_window: bool | None = None,
    mask_e: Any = None,
    setup: PathLike | SetupKeeper | None = None,
    calibrate: Any = (),
    inverse_variance: Any = None,
    hits: Any = None,
    half_missions: Any = None,
    noise_simulations: Any = None,
    weights: str = "uniform",
    spin: int | None = None,
    r: float = 0.0,
    lensing_b: float = 1.0,
) -> Measurement:
    """Return the coefficients of a sky, against which any shape can then be estimated.

    sky: a FITS path; a real array, which is a RING map (I, or I, Q, U) with its pixel window; or
        a complex array of a_lm (a row for each field) without one. Or pixell's CAR map, or its
        file, and then the mask and the maps of noise may be CAR maps too.
    fields: "T", "TE", "TEB", "E" or "EB". Without T, the sky's T or I is ignored, and may be left
    out.
    experiment: the beam, noise and range of l. The sky fraction comes from the mask. Without
        a beam, that of the sky's own file is used, if it has one.
    mask: a path or an array, 1 where the sky is kept. UNSEEN and NaN pixels are masked too.
        A second row is the polarization's own mask, and so is `mask_e`.
    units: "K", "mK" or "uK". By default a file's header must say, and arrays are in uK.
    variance: the noise variance of each pixel. An array is in the sky's unit squared.
    inverse_variance: the same, as its inverse. A pixel in which that is zero is masked.
    hits: any map that goes as 1 / variance. The experiment gives the mean noise, whose whole
        spectrum, 1/f noise included, then follows the depth.
    half_missions: two maps, whose difference gives the depth and the spectrum of the noise.
    weights: "depth" lets deep pixels count for more, as far as noise matters at each multipole.
    simulations: how many Gaussian skies give the linear term and the errors, or the user's
        own: a list, a generator, a folder or a pattern of files. The default is 80, or 64 from lmax
        1000, or none for a full sky with isotropic noise. Under a mask, some more calibrate f_NL.
    noise_simulations: noise maps, each of which is added to one of your own skies.
    spin: the highest spin that is kept: 2 for tensors, as by default with B, or L for a squeezed
        limit like P_L.
    r, lensing_b: as in `forecast`.
    setup: a file for what the simulations give. If it is absent, it is written. If it is there, it
        takes their place, unless it is of another mask, beam, noise or model, which is an error.
    calibrate: shapes whose own response under the mask is measured, beside local and equilateral.
    basis, order: see `expand`.
    force: go on even if the sky's power is far from the model's.
    integrator: it computes the shapes that calibrate a mask.
    pixel_window: False for a map without one, as healpy.alm2map makes, or if the beam includes it.
    A file's name may end in options, as in "masks.fits(column=GAL080)".
    """
    instrument, fields = resolve_experiment(experiment), Fields(fields)
    lmax, seed, spin = instrument.top(lmax, fields), check_seed(seed), checked_spin(spin, fields)
    if isinstance(sky, list | tuple) and any(isinstance(s, str | os.PathLike) for s in sky):
        raise InputError("measure takes one sky. For several, call measure_each.")
    modes = make_basis(basis, lmax, fields.without_b.held, order)
    noise_maps = NoiseMaps(variance, inverse_variance, hits, half_missions)
    by_depth = choice(weights, ("uniform", "depth"), "weights") == "depth"
    if by_depth and not noise_maps.given:
        raise InputError(
            "weights='depth' needs a variance, inverse_variance, hits or half_missions."
        )
    b_modes = BModes(r, lensing_b).checked(fields, spectra)
    keeper = setup if isinstance(setup, SetupKeeper) else SetupKeeper(setup)
    path = os.fspath(sky) if isinstance(sky, str | os.PathLike) else None
    shapes = templates_of(calibrate)[0] if calibrate else []
    methods = Methods.of(provider, integrator, backend, 0.01, progress)
    workers = methods.backend
    with workers.guard():
        if path and not is_npy(path):
            instrument = _with_own_beam(instrument, path, 0 if force else lmax)
        loaded, seen = observe(
            sky, lmax, fields, instrument, (mask, mask_e), noise_maps, units, pixel_window
        )
        if shapes and seen.fsky == 1 and not by_depth:
            raise InputError("Without a mask there is nothing to calibrate. Leave calibrate out.")
        sources = simulation_sources(
            simulations, lmax, needed=not seen.is_isotropic, noise=noise_simulations
        )
        check_size(seen, sources if spin else [])
        seen, spectra = _with_first_simulation(seen, sources), spectra_of(spectra)
        reach = len(seen.window) - 1
        theory = Theory.of(
            cosmology, lmax, fields, methods, spectra=spectra, reach=reach, b_modes=b_modes
        )
        whole, has_own_noise = _with_simulations_noise(
            Weighting(seen, theory.spectra.signal, by_depth),
            sources,
            keeper,
            methods,
            simulations is None,
        )
        if hits is not None and not whole.seen.noise.any():
            raise InputError(
                "Hits give no level of the noise. Give the experiment its noise, or give your own "
                "simulations with theirs."
            )
        scalar = dataclasses.replace(
            theory, fields=fields.without_b, spectra=theory.spectra.without_b()
        )
        weighting = Weighting(whole.seen.without_b(), scalar.spectra.signal, by_depth)
        filters = Filters(modes.functions, weighting.whitening)
        to_alm = Weighting.plain_alm if force else checked_alm
        with_b = (
            workers.once(partial(whole.alm, loaded.copy(), workers.threads))
            if "B" in fields
            else None
        )
        plain = workers.once(partial(to_alm, weighting, loaded, workers.threads))
        data = workers.once(partial(weighting.weighted, plain, workers.threads))
        del loaded
        inputs = {
            "lmax": lmax,
            **fields.record,
            "cosmology": theory.cosmology.as_dict(),
            "provider": registry.describe("provider", methods.provider),
            "experiment": instrument.describe(),
            **b_modes.record,
        }
        inputs |= {name: v for name, v in (("weights", by_depth and "depth"), ("spin", spin)) if v}
        skies = Simulations(
            weighting,
            scalar,
            modes,
            filters,
            sources,
            seed,
            shapes,
            force,
            whole if spin else None,
            has_own_noise,
        )
        conditions = skies.conditions
        plugins = methods.provider, methods.integrator
        key = identity(conditions, shapes, theory.cosmology, seen.units, seen.frame, force, plugins)

        def resumed() -> dict[str, Any]:
            return inputs | {
                "map": identity(data),
                "mask, noise, basis, simulations or seed": identity(conditions.by_stamp()),
                CONTENT: identity(conditions),
            }

        with running(workers, progress, checkpoint, resume, resumed) as runner:
            simulate = partial(reused, workers, key, partial(skies.run, runner))
            asked = conditions.without(simulations=simulations is None, seed=seed == 0)
            simulated = keeper.setup(asked, simulate if sources else None, workers, path)
            common_frame(sky=seen.frame, **{"set-up": simulated.frame if simulated else None})
            cubic = filters.cubic(data, runner)
            linear = simulated.ensemble.linear_term(data, filters) if simulated else 0 * cubic
        if workers.is_root:
            _voice_doubts(weighting, data, simulated, force, has_own_noise)
            if with_b is not None and not force:
                check_b(
                    with_b,
                    whole,
                    simulated.skies.observed if simulated and simulated.skies else None,
                )
    inputs |= simulated.describe() if simulated else {"simulations": 0, "seed": seed}
    files = readings_of(theory.cosmology, instrument, instrument.beam, instrument.noise, spectra)
    inputs |= {"sky": path or "array", "pixel_window": seen.has_pixel_window}
    own = data if with_b is None else with_b
    return Measurement(
        modes,
        modes.paired(cubic),
        modes.paired(linear),
        simulated.ensemble.scatter if simulated else None,
        weighting.whitening,
        scalar.spectra.up_to(lmax),
        weighting.seen.fsky,
        inputs | {"files": seen.readings + files},
        package_versions("ducc0"),
        provider=methods.provider,
        writes=workers.is_root,
        calibration=simulated.calibration if simulated else None,
        seed_scatter=simulated.ensemble.seed_scatter if simulated else None,
        skies=SpinSkies(
            spin,
            own,
            whole.whitening,
            theory.spectra.up_to(lmax),
            simulated.skies if simulated else None,
        )
        if spin
        else None,
    )


def _voice_doubts(
    weighting: Weighting,
    data: ComplexArray,
    simulated: Setup | None,
    force: bool,
    has_own_noise: bool,
) -> None:
    if simulated:
        simulated.voice()
    if not force:
        check_spectrum(
            weighting, data, simulated.ensemble.power if simulated else None, has_own_noise
        )
    if not force and simulated and (power := simulated.ensemble.simulated_power) is not None:
        check_simulations(harmonics.power(data), power, weighting.seen)
    if weighting.depth and not weighting.by_depth:
        expected = np.maximum(weighting.expected_power, 1e-300)
        gain = weighting.depth.gain(
            weighting.seen.used * (1 - weighting.seen.mean_noise / expected)
        )
        if gain > _NOTABLE_GAIN:
            gathered().notes.append(
                "The depth is uneven: weights='depth' would lower sigma by up to "
                f"{1 - 1 / gain:.0%}."
            )
            log.info("%s", gathered().notes[-1])


def _with_simulations_noise(
    weighting: Weighting, sources: list[Any], keeper: SetupKeeper, methods: Methods, is_open: bool
) -> tuple[Weighting, bool]:
    """If nothing else gives the noise, take it from the user's skies, or from their set-up."""
    seen, stored = weighting.seen, keeper.stored(methods.backend)
    if seen.noise.any() or seen.variance is not None:
        return weighting, False
    if stored and (is_open or keeper.path):
        noise = stored.conditions.curves.get(OWN_NOISE, seen.noise)
    elif sources and not isinstance(sources[0], int):
        with methods.running() as runner:
            noise = noise_of_simulations(weighting, sources, runner)
    else:
        return weighting, False
    if not noise.any() or noise.shape != seen.noise.shape:
        return weighting, False
    log.info("The weights take the noise from the simulations' own power.")
    return dataclasses.replace(weighting, seen=dataclasses.replace(seen, noise=noise)), True


def measure_each(skies: Sequence[Any], *args: Any, **options: Any) -> list[Measurement]:
    """Return the measurement of each sky. The other arguments are those of `measure`.

    The simulations run once, and again only for a sky that differs from the one before it in its
    missing pixels, size or beam. A checkpoint serves the first sky, whose work is the longest.
    """
    if isinstance(skies, str | os.PathLike):
        raise InputError("measure_each takes a list of skies. For one sky, call measure.")
    options["setup"] = SetupKeeper(options.get("setup"))
    options |= {name: held(options.get(name)) for name in ("simulations", "noise_simulations")}
    measurements = []
    for sky in skies:
        measurements.append(measure(sky, *args, **options))
        options |= {"checkpoint": None, "resume": False}
    return measurements


def _with_first_simulation(seen: Observation, sources: list[Any]) -> Observation:
    """Return the observation, with the coordinates and the reading of the user's first files."""
    for path in parts_of(sources[0]) if sources else ():
        if isinstance(path, str | os.PathLike):
            first = seen.load(path)
            facts = [*first.facts, f"in {first.units[0]}"]
            reading = understood(path, f"the first of {len(sources)} simulations", facts)
            frame = common_frame(sky=seen.frame, simulation=first.frame)
            seen = dataclasses.replace(seen, frame=frame, readings=[*seen.readings, reading])
    return seen


def _with_own_beam(instrument: Experiment, sky: str, lmax: int) -> Experiment:
    """Return the experiment, with the beam of the sky's file if it has no beam of its own.

    A file of `bispec simulate` also says where its sky ends, which should not be below `lmax`.
    """
    path, _ = split_options(sky)
    with fits_tables(path) as (_, tables):
        names = [name for t in tables if not is_sky(t) for name in (t.name, *t.columns.names)]
        notes = next((dict(t.header) for t in tables if "BISPECV" in t.header), {})
    if lmax > notes.get("SIMLMAX", lmax):
        warn(
            f"{path} was simulated to l = {notes['SIMLMAX']}, so f_NL is too small. Measure it "
            "with that lmax or less."
        )
    if instrument.fwhm_arcmin or instrument.beam is not None:
        return instrument
    if fwhm := notes.get("SIMFWHM"):
        log.info("The beam is that of the header of %s: %g arcmin.", path, fwhm)
        return dataclasses.replace(instrument, fwhm_arcmin=fwhm)
    has_beam = any("BEAM" in name.upper() for name in names)
    return dataclasses.replace(instrument, beam=path) if has_beam else instrument
