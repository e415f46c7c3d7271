"""Experiments together, as patches of sky that each have one noise."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bispec_plugins.analysis.experiments.channels import inverse_variance_sum
from bispec_plugins.analysis.experiments.experiment import (
    Experiment,
    warn_of_unseen_fields,
    whitening,
)
from bispec_plugins.analysis.experiments.sources import resolve_experiments
from bispec_plugins.arrays import Array
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.errors import InputError, warn
from bispec_plugins.files.readings import readings_of


class Patch(NamedTuple):
    """A part of the sky that the same experiments see."""

    fsky: float
    whitening: Array
    """It ends at the last multipole that is seen here."""
    steps: list[int]
    """The multipoles at which an experiment's data start, or have ended."""


@dataclass(frozen=True, eq=False)
class Survey:
    """Experiments whose skies are nested: each lies inside every wider one."""

    experiments: list[Experiment]
    fields: Fields
    lmax: int

    @classmethod
    def of(cls, source: Any, lmax: int, fields: str) -> "Survey":
        """Resolve the user's arguments. lmax is lowered to the most that any experiment sees."""
        experiments, fields = resolve_experiments(source), Fields(fields)
        # An experiment may have nothing to add below this lmax, but one of them must.
        seeing = [e for e in experiments if e.sees(lmax, fields)] or experiments
        top = max(e.last_multipole(lmax, fields) for e in seeing)
        warn_of_unseen_fields(experiments, lmax, fields)
        useful = _contributing(experiments, top, fields)
        for experiment in useful:
            experiment.warn_of_missing_noise(lmax, fields)
        if any(e.channels and (e.fwhm_arcmin or e.beam is not None) for e in useful):
            warn(
                "Channels have their own beams. The experiment's beam is that of their combined "
                "map, and has no effect on a forecast."
            )
        return cls(useful, fields, top)

    @property
    def lmin(self) -> int:
        used = np.hstack([e.used(self.lmax, self.fields) for e in self.experiments])
        return int(used.any(axis=1).argmax())

    def patches(self, signal: Array) -> list[Patch]:
        """Return the patches, from the one that all experiments see to that of the widest alone."""
        edges = sorted({experiment.fsky for experiment in self.experiments})
        patches = []
        for inner, outer in zip([0, *edges], edges):
            present = [e for e in self.experiments if e.fsky >= outer]
            top = max(e.last_multipole(self.lmax, self.fields) for e in present)
            noise = inverse_variance_sum(e.sky_noise(top, self.fields) for e in present)
            used = np.hstack([e.used(top, self.fields) for e in present])
            steps = 1 + np.flatnonzero(np.diff(used, axis=0).any(axis=1))
            patches.append(Patch(outer - inner, whitening(signal, noise, 2), steps.tolist()))
        return patches

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain data."""
        each = [experiment.describe() for experiment in self.experiments]
        return each[0] if len(each) == 1 else {"combined": each, "overlap": "nested"}

    def readings(self) -> list[str]:
        """Return how the experiments' files were understood."""
        return readings_of(*(part for e in self.experiments for part in (e, e.beam, e.noise)))


def _contributing(experiments: list[Experiment], lmax: int, fields: str) -> list[Experiment]:
    """Return those that add information, and warn of the others. Refuse one given twice."""
    noises = {}
    for place, experiment in enumerate(experiments, 1):
        if experiment.sees(lmax, fields):
            noises[place] = experiment.sky_noise(lmax, fields)
        else:
            warn(f"Experiment {place} contributes nothing: {experiment.coverage(lmax, fields)}.")
    for first, second in itertools.combinations(noises, 2):
        if np.array_equal(noises[first], noises[second]):
            raise InputError(
                f"Experiments {first} and {second} have the same noise, so one would be counted "
                "twice. Keep one. For two independent copies, divide its noise levels by 1.41."
            )
    for place, other in itertools.permutations(list(noises), 2):
        if {place, other} <= noises.keys():
            is_inside = experiments[place - 1].fsky <= experiments[other - 1].fsky
            if is_inside and not noises[other][np.isfinite(noises[place])].any():
                warn(f"Experiment {place} contributes nothing: experiment {other} has no noise.")
                del noises[place]
    return [experiments[place - 1] for place in noises]
