"""The simulations of a measurement: which skies they are, what they depend on, and their run."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.analysis.modes.bases import Basis
from bispec_plugins.analysis.theory import Template, Theory, template_values, templates_of
from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.identity import by_content, identity
from bispec_plugins.files.readings import split_options
from bispec_plugins.files.text import existing_file
from bispec_plugins.framework.runner import Runner
from bispec_plugins.maps.montecarlo.ensemble import (
    ENOUGH_SIMULATIONS,
    MIN_SIMULATIONS,
    simulate_ensemble,
)
from bispec_plugins.maps.montecarlo.injection import calibrate_mask
from bispec_plugins.maps.montecarlo.setups import ALL_SCALES, FILES, STAMPS, Conditions, Setup
from bispec_plugins.maps.sky.skies import common_frame, load_sky
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.maps.statistic.plausibility import check_level, checked_alm
from bispec_plugins.maps.statistic.weighting import Weighting
from bispec_plugins.notes import noted
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape

MOST_SIMULATIONS = 100_000


def default_simulations(lmax: int) -> int:
    """Return how many skies keep the linear term's own noise to about 2% of sigma.

    With n skies it adds 1/n to the variance for each leg that has a linear term. At high lmax only
    the longest waves have one.
    """
    return ENOUGH_SIMULATIONS if lmax >= 1000 else 80


def simulation_sources(
    simulations: int | PathLike | Sequence[Any] | None, lmax: int, *, needed: bool
) -> list[Any]:
    """Return the numbers of the skies to simulate, or the user's own skies."""
    if simulations is None:
        simulations = default_simulations(lmax) if needed else 0
    if isinstance(simulations, str | os.PathLike):
        pattern, _ = split_options(simulations)
        options = os.fspath(simulations).strip().removeprefix(pattern)  # they serve each file
        simulations = [f"{file}{options}" for file in _matching_files(Path(pattern).expanduser())]
    if isinstance(simulations, float):
        raise InputError("simulations must be an integer, or a list of skies.")
    if isinstance(simulations, int | np.integer) and simulations > MOST_SIMULATIONS:
        raise InputError(
            f"The limit is {MOST_SIMULATIONS} simulations, and a few hundred are ample."
        )
    sources = list(range(simulations) if isinstance(simulations, int | np.integer) else simulations)
    if len(sources) < MIN_SIMULATIONS and (sources or needed):
        raise InputError(
            f"The linear term and the errors need {MIN_SIMULATIONS} simulations at least, and "
            f"{ENOUGH_SIMULATIONS} to be good to 4%."
        )
    return sources


def _matching_files(pattern: Path) -> list[Path]:
    folder, names = (pattern, "*.fits*") if pattern.is_dir() else (pattern.parent, pattern.name)
    files = sorted(folder.glob(names))
    if not files:
        raise InputError(
            f"simulations must be an integer or some skies, and {pattern} matches no FITS file."
        )
    return files


@dataclass(frozen=True, eq=False)
class Simulations:
    """Skies that go through the same weighting and filters as the data."""

    weighting: Weighting
    theory: Theory
    basis: Basis
    filters: Filters
    sources: list[Any]
    """The numbers of the skies to simulate, or the user's own skies."""
    seed: int
    shapes: list[Template]
    """Those whose own response under the mask is measured."""
    force: bool

    @cached_property
    def conditions(self) -> Conditions:
        """All that the simulations depend on."""
        seen, power = self.weighting.seen, self.theory.cosmology.relative_power
        facts = {
            "lmax": seen.lmax,
            "fields": seen.fields,
            "basis": [self.basis.name, len(self.filters.norms)],
            "mask": identity(None if seen.kept is None else np.packbits(seen.kept)),
            "variance": identity(seen.variance),
            "simulations": len(self.sources),
            STAMPS: identity([_stamp(source) for source in self.sources]),
            FILES: identity([_content(source) for source in self.sources]),
            "seed": self.seed,
            "calibrated shapes": templates_of(self.shapes)[1] if self.shapes else [],
        }
        curves = {
            "beam or pixel window": seen.window,
            "noise": seen.noise,
            "cosmology or spectra": self.weighting.signal[: len(seen.window)],
            "weights of the multipoles": self.filters.inverse,
        }
        if self.shapes:
            values = np.concatenate([_fingerprint(shape, power) for shape in self.shapes])
            curves["values of the calibrated shapes"] = np.append(values, 0)  # it is never empty
            curves[ALL_SCALES] = template_values(self.shapes, power, seen.lmax)
        return Conditions(facts, curves)

    @noted
    def run(self, runner: Runner) -> Setup:
        """Return the linear term and the errors, and under a mask the calibration."""
        seen, calibration = self.weighting.seen, None
        if seen.fsky < 1:  # first, because it may refuse a shape
            calibration = calibrate_mask(
                self.weighting,
                self.theory,
                self.basis,
                self.filters,
                runner,
                simulations=len(self.sources),
                seed=self.seed,
                shapes=self.shapes,
            )
        ensemble = simulate_ensemble(self._alm, self.sources, self.filters, self.basis, runner)
        if not isinstance(self.sources[0], int):  # the user's skies could share the data's mistake
            seeded = range(MIN_SIMULATIONS)
            powers = runner.map("power", lambda n: harmonics.power(self._alm(n)), seeded)
            model, used = np.mean(powers, axis=0)[:, 0], seen.used[:, 0]
            if used.any() and not self.force and runner.backend.is_root:
                ratio = ensemble.power / np.maximum(model, 1e-300)
                check_level(ratio, used, seen.fsky, simulated=True)
            ensemble = dataclasses.replace(ensemble, power=model)
        return Setup(ensemble, calibration, self.conditions, seen.frame)

    def _alm(self, source: Any) -> ComplexArray:
        weighting, seen = self.weighting, self.weighting.seen
        if isinstance(source, int):
            random = np.random.default_rng([self.seed, source])
            return weighting.alm(weighting.gaussian_sky(random), rough=True)
        try:
            own = load_sky(source, seen.fields, seen.units, quiet=True)
            common_frame(sky=seen.frame, simulation=own.frame)
            sky, is_map = own.data, not np.iscomplexobj(own.data)
            if sky.shape != seen.layout or not np.all(
                np.isfinite(sky[seen.kept_in_maps] if is_map else sky)
            ):
                raise InputError(
                    "Each simulation must be like the sky: its size, and no more missing pixels."
                )
            return (Weighting.alm if self.force else checked_alm)(weighting, sky, rough=True)
        except InputError as error:
            name = source if isinstance(source, str | os.PathLike) else "given as an array"
            raise InputError(f"In the simulation {name}: {error}") from error


def _content(source: Any) -> Any:
    return by_content(source) if isinstance(source, str | os.PathLike) else np.asarray(source)


def _stamp(source: Any) -> Any:
    """Return a file's place, size and date, by which set-ups without its content know it."""
    if isinstance(source, str | os.PathLike):
        name, options = split_options(source)
        path = existing_file(name, limit_mb=np.inf)
        return str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns, *options.items()
    return np.asarray(source)


def _fingerprint(shape: Template, power: Power) -> Array:
    if isinstance(shape, Shape):
        return BoundShape(shape, power).fingerprint
    return np.array([] if isinstance(shape, str) else shape.inputs["shape"]["fingerprint"])
