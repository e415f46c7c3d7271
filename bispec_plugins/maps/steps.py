"""What is done alike to the data and to the simulations, and the checks on the way."""

import dataclasses
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.analysis.modes.bases import Basis
from bispec_plugins.analysis.theory import Template, Theory
from bispec_plugins.arrays import Array, BoolArray, ComplexArray
from bispec_plugins.errors import InputError
from bispec_plugins.files.digest import digest
from bispec_plugins.framework.runner import Runner
from bispec_plugins.maps.montecarlo.ensemble import simulate_ensemble
from bispec_plugins.maps.montecarlo.injection import calibrate_mask
from bispec_plugins.maps.montecarlo.setups import Conditions, Setup
from bispec_plugins.maps.montecarlo.simulations import MIN_SIMULATIONS, source_identity
from bispec_plugins.maps.sky.observation import Observation
from bispec_plugins.maps.sky.plausibility import (
    check_level,
    check_pixel_window,
    check_power,
    check_sign_of_e,
    check_simulated_power,
    check_taper,
    check_zeros,
)
from bispec_plugins.maps.sky.skies import common_frame, load_sky, nside_of
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.shape import Shape


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps that the data and the simulations go through alike."""

    seen: Observation
    theory: Theory
    basis: Basis
    filters: Filters
    layout: tuple[int, ...]
    fields: str
    units: str | None
    frame: str | None
    checked: BoolArray | None
    """The multipoles of each field at which the power is checked, or None for no check."""
    seed: int

    def checked_alm(self, sky: Any, threads: int = 1, *, rough: bool = False) -> ComplexArray:
        """Return the a_lm of one of the user's skies, unless its power is far from the model's."""
        if self.checked is not None and not np.iscomplexobj(sky):
            first = int(self.fields == "E")  # its I is zero
            check_zeros(sky[first:], self.seen.kept_in_maps[first:], "IQU"[first:])
            check_taper(sky[first], self.seen.kept_in_maps[first])
        alm, noise = self.seen.to_alm(sky, threads, rough=rough), self.seen.mean_noise
        if self.checked is not None:
            signal = self.theory.spectra.signal[: len(noise)]
            expected = np.diagonal(signal, axis1=1, axis2=2)[:, : len(alm)] + noise
            check_power(alm, expected, self.seen.fractions, self.checked)
            if len(alm) == 2:
                check_sign_of_e(alm, signal[:, 0, 1], expected, self.seen.fsky, self.checked)
        return alm

    def check_spectrum(
        self, data: ComplexArray, simulated: Setup | None, *, is_map: bool, windowed: bool
    ) -> None:
        """Warn if the data's TT power belies the choice about the pixel window, or the model."""
        if self.checked is None or not self.checked[:, 0].any():
            return
        seen, nside = self.seen, nside_of(self.layout[1]) if is_map else None
        lmin, lmax = map(int, np.flatnonzero(self.checked[:, 0])[[0, -1]])
        top = min(lmax, 2 * (nside or lmax)) + 1  # above that, a map's power is aliased
        if lmin + 8 > top:
            return
        signal = self.theory.spectra.signal[:top, 0, 0]
        expected = np.maximum(signal + seen.mean_noise[:top, 0], 1e-300)
        observed = harmonics.power(data[:1])[:top, 0]
        if simulated and seen.fsky < 1:  # the mask and its inpainting change the power
            observed = observed * expected / np.maximum(simulated.ensemble.power[:top], 1e-300)
        if nside and (window := harmonics.pixel_window(nside, top - 1)[:, 0] ** 2)[-1] <= 0.97:
            other = expected + signal * ((1 / window if windowed else window) - 1)
            if not check_pixel_window(observed, expected, other, seen.fsky, lmin, assumed=windowed):
                return
        check_level(observed / expected, seen.fractions[0], lmin)

    def simulated_alm(self, source: Any) -> ComplexArray:
        """Return the a_lm of one of `simulation_sources`."""
        seen = self.seen
        if isinstance(source, int):
            random = np.random.default_rng([self.seed, source])
            return seen.to_alm(seen.gaussian_sky(self.theory.spectra.signal, random), rough=True)
        try:
            own = load_sky(source, self.fields, self.units, quiet=True)
            common_frame(sky=self.frame, simulation=own.frame)
            return self._own_alm(own.data)
        except InputError as error:
            name = source if isinstance(source, str | os.PathLike) else "given as an array"
            raise InputError(f"In the simulation {name}: {error}") from error

    def _own_alm(self, own: Any) -> ComplexArray:
        if own.shape != self.layout or not np.all(
            np.isfinite(own if np.iscomplexobj(own) else own[self.seen.kept_in_maps])
        ):
            raise InputError(
                "Each simulation must be like the sky: its size, and no more missing pixels."
            )
        return self.checked_alm(own, rough=True)

    def conditions(
        self, sources: list[Any], shapes: list[Template], names: list[str]
    ) -> Conditions:
        """Return all that the simulations depend on."""
        seen = self.seen
        facts = {
            "lmax": seen.lmax,
            "fields": self.fields,
            "basis": [self.basis.name, len(self.filters.norms)],
            "mask": digest(None if seen.kept is None else np.packbits(seen.kept)),
            "variance": digest(seen.variance),
            "simulations": len(sources),
            "own simulations": digest([source_identity(source) for source in sources]),
            "seed": self.seed,
            "calibrated shapes": names,
        }
        curves = {
            "beam or pixel window": seen.window,
            "noise": seen.noise,
            "cosmology or spectra": self.theory.spectra.signal[: len(seen.window)],
            "weights of the multipoles": self.filters.inverse,
        }
        if shapes:
            values = np.concatenate([self._fingerprint(shape) for shape in shapes])
            curves["values of the calibrated shapes"] = np.append(values, 0)  # it is never empty
        return Conditions(facts, curves)

    def simulate(
        self, sources: list[Any], shapes: list[Template], conditions: Conditions, runner: Runner
    ) -> Setup:
        """Return the linear term and the errors, and under a mask the calibration."""
        seen, basis, filters, calibration = self.seen, self.basis, self.filters, None
        if seen.fsky < 1:  # first, because it may refuse a shape
            calibration = calibrate_mask(
                seen,
                self.theory,
                basis,
                filters,
                runner,
                simulations=len(sources),
                seed=self.seed,
                shapes=shapes,
            )
        ensemble = simulate_ensemble(self.simulated_alm, sources, filters, basis, runner)
        if not isinstance(sources[0], int):  # the user's skies could share the data's mistake
            seeded = range(MIN_SIMULATIONS)
            powers = runner.map("power", lambda n: harmonics.power(self.simulated_alm(n)), seeded)
            model = np.mean(powers, axis=0)[:, 0]
            if self.checked is not None and runner.backend.is_root:
                check_simulated_power(ensemble.power, model, seen.fsky, self.checked[:, 0])
            ensemble = dataclasses.replace(ensemble, power=model)
        return Setup(ensemble, calibration, conditions, self.frame)

    def _fingerprint(self, shape: Template) -> Array:
        """Return values that change when a user edits a shape but keeps its name."""
        if isinstance(shape, Shape):
            return BoundShape(shape, self.theory.cosmology.relative_power).fingerprint
        return np.array([] if isinstance(shape, str) else shape.inputs["shape"]["fingerprint"])
