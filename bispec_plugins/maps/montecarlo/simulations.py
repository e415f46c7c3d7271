"""The simulations of a measurement: which skies they are, what they depend on, and their run."""

import dataclasses
import os
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bispec_plugins.analysis.modes.bases import Basis
from bispec_plugins.analysis.theory import Template, Theory, template_values, templates_of
from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.bispectrum.result import Bispectrum
from bispec_plugins.errors import InputError
from bispec_plugins.files.identity import by_content, identity
from bispec_plugins.files.readings import split_options
from bispec_plugins.files.text import existing_file
from bispec_plugins.framework.runner import Runner
from bispec_plugins.maps.montecarlo.ensemble import (
    MIN_SIMULATIONS,
    simulate_ensemble,
)
from bispec_plugins.maps.montecarlo.injection import calibrate_mask
from bispec_plugins.maps.montecarlo.setups import (
    ALL_SCALES,
    FILES,
    OWN_NOISE,
    STAMPS,
    Conditions,
    Setup,
)
from bispec_plugins.maps.montecarlo.sources import Spooled, WithNoise, parts_of
from bispec_plugins.maps.montecarlo.spin_skies import simulate_skies
from bispec_plugins.maps.sky.skies import common_frame
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.maps.statistic.plausibility import check_level, checked_alm
from bispec_plugins.maps.statistic.weighting import Weighting
from bispec_plugins.notes import noted
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape

_CLEAR_EXCESS = 0.15
"""Skies whose power exceeds the model's by this share of itself have noise. Chance gives 4%."""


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
    with_spin: Weighting | None = None
    """For a measurement that keeps spins, the weighting of all its fields."""
    has_own_noise: bool = False
    """Whether the noise is what the user's skies show."""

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
        further = {
            "weights": self.weighting.by_depth,
            "hits or half missions": seen.depth is not None and identity(seen.depth),
            "spin": self.with_spin and str(self.with_spin.seen.fields),
        }
        facts |= {name: value for name, value in further.items() if value}
        curves = {
            "beam or pixel window": seen.window,
            "noise": seen.noise,
            "cosmology or spectra": self.weighting.signal[: len(seen.window)],
            "weights of the multipoles": self.filters.inverse,
        }
        if self.with_spin and "B" in (own := self.with_spin.seen).fields:
            of_b = self.with_spin.signal[: len(own.noise), 2, 2], own.noise[:, 2], own.window[:, 2]
            curves["spectrum, noise or range of B"] = np.concatenate([*of_b, own.used[:, 2]])
        if self.has_own_noise:
            curves[OWN_NOISE] = (self.with_spin or self.weighting).seen.noise
        if self.shapes:
            values = np.concatenate([_fingerprint(shape, power) for shape in self.shapes])
            curves["values of the calibrated shapes"] = np.append(values, 0)  # it is never empty
            curves[ALL_SCALES] = template_values(self.shapes, power, seen.lmax)
        return Conditions(facts, curves)

    @noted
    def run(self, runner: Runner) -> Setup:
        """Return the linear term and the errors, and under a mask the calibration."""
        seen, calibration = self.weighting.seen, None
        if self.weighting.needs_calibration:  # first, because it may refuse a shape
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
        if isinstance(self.sources[0], int):
            ensemble = dataclasses.replace(ensemble, simulated_power=None)
        else:  # the user's skies could share the data's mistake
            seeded = range(MIN_SIMULATIONS)
            powers = runner.map("power", lambda n: harmonics.power(self._alm(n)), seeded)
            model, used = np.mean(powers, axis=0)[:, 0], seen.used[:, 0]
            if used.any() and not self.force and runner.backend.is_root:
                ratio = ensemble.power / np.maximum(model, 1e-300)
                check_level(ratio, used, seen.fsky, simulated=True)
            ensemble = dataclasses.replace(ensemble, power=model)
        skies = None
        if own := self.with_spin:
            skies = simulate_skies(
                own, partial(simulated_alm, own, seed=self.seed), self.sources, self.seed, runner
            )
        return Setup(ensemble, calibration, self.conditions, seen.frame, skies)

    def _alm(self, source: Any) -> ComplexArray:
        return simulated_alm(self.weighting, source, self.seed, check=not self.force)


def simulated_alm(
    weighting: Weighting, source: Any, seed: int, *, check: bool = False
) -> ComplexArray:
    """Return the weighted a_lm of the sky with this number, or of one of the user's own."""
    seen = weighting.seen
    if isinstance(source, int):
        random = np.random.default_rng([seed, source])
        return weighting.alm(weighting.gaussian_sky(random), rough=True)
    parts = parts_of(source)
    try:
        sky: Any = 0
        for own in map(seen.load, parts):
            common_frame(sky=seen.frame, simulation=own.frame)
            is_map = not np.iscomplexobj(own.data)
            if own.data.shape != seen.layout or not np.all(
                np.isfinite(own.data[seen.kept_in_maps] if is_map else own.data)
            ):
                raise InputError(
                    "Each simulation must be like the sky: its size, and no more missing pixels."
                )
            sky = sky + own.data
        return weighting.weighted(
            (checked_alm if check else Weighting.plain_alm)(weighting, sky, rough=True)
        )
    except InputError as error:
        names = [str(part) for part in parts if isinstance(part, str | os.PathLike)]
        raise InputError(
            f"In the simulation {' + '.join(names) or 'given as an array'}: {error}"
        ) from error


def noise_of_simulations(weighting: Weighting, sources: list[Any], runner: Runner) -> Array:
    """Return the N_l by which the user's skies exceed the model, or zero if they hardly do."""
    seen, count = weighting.seen, min(len(sources), 2 * MIN_SIMULATIONS)
    own, model = (
        np.mean(
            runner.map(label, lambda s: harmonics.power(simulated_alm(weighting, s, 0)), skies),
            axis=0,
        )
        for label, skies in (
            ("the simulations' noise", sources[:count]),
            ("the model's power", range(count)),
        )
    )
    scale = seen.window[: seen.lmax + 1] ** 2 / seen.fractions
    modes = (2 * np.arange(len(own)) + 1.0)[:, None] * seen.used * seen.fractions * count
    # Bands of at least 2000 modes, from the top down, since the noise rises towards it.
    bands = (
        np.cumsum(modes[::-1], axis=0)[::-1] // np.maximum(2000, modes.sum(axis=0) / 30)
    ).astype(int)
    noise = np.zeros(seen.noise.shape)
    for i in np.flatnonzero(seen.used.any(axis=0)):
        weights = modes[:, i] / np.maximum(own[:, i] * scale[:, i], 1e-30) ** 2
        ell, excess, total, size = (
            np.bincount(bands[:, i], weights * values)
            / np.maximum(np.bincount(bands[:, i], weights), 1e-300)
            for values in (
                np.arange(len(own)),
                (own - model)[:, i] * scale[:, i],
                own[:, i] * scale[:, i],
                1,
            )
        )
        is_clear = (excess > _CLEAR_EXCESS * total) & (size > 0)
        if is_clear[0]:
            noise[:, i] = np.interp(range(len(noise)), ell[is_clear][::-1], excess[is_clear][::-1])
            noise[:, i] = np.minimum(
                noise[:, i],
                np.interp(
                    range(len(noise)),
                    ell[size > 0][::-1],
                    np.maximum(excess, _CLEAR_EXCESS * total)[size > 0][::-1],
                ),
            )
    return noise


def _content(source: Any) -> Any:
    if isinstance(source, WithNoise | Spooled):  # one at a time, so that they are never all held
        return identity(list(map(_content, parts_of(source))))
    return by_content(source) if isinstance(source, str | os.PathLike) else np.asarray(source)


def _stamp(source: Any) -> Any:
    """Return a file's place, size and date, by which set-ups without its content know it."""
    if isinstance(source, WithNoise | Spooled):
        return identity(list(map(_stamp, parts_of(source))))
    if isinstance(source, str | os.PathLike):
        name, options = split_options(source)
        path = existing_file(name, limit_mb=np.inf)
        return str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns, *options.items()
    return np.asarray(source)


def _fingerprint(shape: Template, power: Power) -> Array:
    if isinstance(shape, Shape):
        return BoundShape(shape, power).fingerprint
    return np.array(shape.inputs["shape"]["fingerprint"] if isinstance(shape, Bispectrum) else [])
