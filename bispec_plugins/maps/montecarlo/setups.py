"""All that the simulations give, kept for the next map of the same mask, beam and noise."""

import dataclasses
import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError, warn
from bispec_plugins.files import hdf5
from bispec_plugins.files.atomic import PathLike, check_writable
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework.contracts import Backend
from bispec_plugins.maps.montecarlo.calibration import Calibration, read_calibration
from bispec_plugins.maps.montecarlo.ensemble import Ensemble
from bispec_plugins.maps.montecarlo.spin_skies import SimulatedSkies
from bispec_plugins.notes import Noted, distinct

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""Version 2 adds the error from the seed, weights by depth, and skies for spins."""
_TOLERANCE = 1e-3
"""Spectra from two machines or two versions of a code agree to this, and no result would notice."""
STAMPS, FILES = "own simulations", "own simulations' content"
"""The user's simulations, by place and date for set-ups that hold no more, and by content."""
OWN_NOISE = "noise of the simulations"
ALL_SCALES = "values of the calibrated shapes on all scales"
_IMPLIES = {"mask": "variance", "simulations": STAMPS}
"""If one of these differs, so does the other, through no fault of its own."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the simulations depend on, under the names by which a user knows it."""

    facts: Mapping[str, Any]
    """Plain values and digests, which must be equal."""
    curves: Mapping[str, Array]
    """Functions of l, which must agree to `_TOLERANCE`."""

    def without(self, *, simulations: bool, seed: bool) -> "Conditions":
        """Return these without what the user left open, so that a stored set-up may settle it."""
        open_ = ["simulations", STAMPS, FILES] * simulations + ["seed"] * seed
        open_ += ["calibrated shapes"] * (not self.facts["calibrated shapes"])
        return Conditions({k: v for k, v in self.facts.items() if k not in open_}, self.curves)

    def by_stamp(self) -> "Conditions":
        """Return those that every release records."""
        facts = {name: value for name, value in self.facts.items() if name != FILES}
        return Conditions(facts, {n: curve for n, curve in self.curves.items() if n != ALL_SCALES})

    def ends_early(self, stored: "Conditions") -> int:
        """Return the length of the stored curves if they end at lmax and ours go on, or zero."""
        size = len(stored.curves["noise"])
        return size if size == stored.facts["lmax"] + 1 < len(self.curves["noise"]) else 0

    def differences(self, stored: "Conditions") -> list[str]:
        """Return the names of those conditions that `stored` does not share."""
        own = self if FILES in stored.facts else self.by_stamp()
        compared = dict.fromkeys([*own.facts, "weights", "hits or half missions"])
        names = [name for name in compared if stored.facts.get(name) != own.facts.get(name)]
        if FILES in own.facts:
            names = [STAMPS if name == FILES else name for name in names if name != STAMPS]
        if not {"lmax", "fields", "calibrated shapes", "spin"} & set(
            names
        ):  # else the curves differ too
            size = own.ends_early(stored)
            for name, curve in own.curves.items():
                other = stored.curves.get(name, np.zeros(0))
                if size and curve.ndim > 1:  # there the tables of E went on level past its lmax
                    curve, other = curve[:size, :1], other[:size, :1]
                names += [name] * (not _agree(curve, other))
        implied = {_IMPLIES.get(name) for name in names}
        names = [name for name in names if name not in implied]
        return ["mask or missing pixels" if name == "mask" else name for name in names]


@dataclass(frozen=True, eq=False)
class Setup(Noted):
    """The linear term, the errors and the calibration of one way to observe the sky."""

    ensemble: Ensemble
    calibration: Calibration | None
    conditions: Conditions
    frame: str | None
    """The coordinates of the mask, the variance and the simulations, if any file stated them."""
    skies: SimulatedSkies | None = None

    @property
    def nbytes(self) -> int:
        arrays = [self.ensemble.products, self.ensemble.scatter]
        if self.calibration:
            arrays += [self.calibration.templates, self.calibration.excess]
        return sum(
            array.nbytes for array in [*arrays, *(vars(self.skies).values() if self.skies else ())]
        )

    def voice(self) -> None:
        """Warn of its doubts, for each measurement that it serves."""
        for doubt in distinct(self.notes, [self.calibration.doubt if self.calibration else None]):
            warn(doubt)

    def describe(self) -> dict[str, Any]:
        """Return what a measurement records of this."""
        facts = self.conditions.facts
        recorded = {name: facts[name] for name in ("simulations", "seed", "calibrated shapes")}
        return recorded | {"sigma_error": self.ensemble.sigma_error}

    def save(self, path: PathLike) -> None:
        """Write HDF5, which `load_setup` reads."""
        ensemble = self.ensemble
        with hdf5.create(path, "set-up", FORMAT_VERSION, overwrite=False) as file:
            file.attrs.update(
                conditions=json.dumps(self.conditions.facts),
                frame=self.frame or "",
                notes=json.dumps(self.notes),
                sigma_error=ensemble.sigma_error,
                versions=json.dumps(package_versions("ducc0")),
            )
            for name, array in vars(ensemble).items():
                if isinstance(array, np.ndarray):
                    hdf5.put(file, name, array)
            if self.skies:
                self.skies.write(file)
            for name, curve in self.conditions.curves.items():
                hdf5.put(file, f"conditions/{name}", curve)
            if self.calibration:
                self.calibration.write(file)


def load_setup(path: PathLike) -> Setup:
    """Read what `Setup.save` wrote."""
    with hdf5.read(path, "set-up", FORMAT_VERSION) as file:
        arrays = {f.name: file[f.name][()] for f in dataclasses.fields(Ensemble) if f.name in file}
        curves = {name: curve[()] for name, curve in file["conditions"].items()}
        return Setup(
            Ensemble(sigma_error=float(file.attrs["sigma_error"]), **arrays),
            read_calibration(file),
            Conditions(json.loads(file.attrs["conditions"]), curves),
            file.attrs["frame"] or None,
            SimulatedSkies.read(file),
            notes=tuple(json.loads(file.attrs.get("notes", "[]"))),
        )


class SetupKeeper:
    """Holds a set-up from one map to the next: in memory, and in a file if it is given a path."""

    def __init__(self, path: PathLike | None = None) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self._held: Setup | None = None

    def stored(self, backend: Backend) -> Setup | None:
        """Return the set-up that is kept, whatever its conditions."""
        if (path := self.path) and self._held is None:
            self._held = backend.once(lambda: _load_or_check_writable(path))
        return self._held

    def setup(
        self,
        wanted: Conditions,
        simulate: Callable[[], Setup] | None,
        backend: Backend,
        sky: str | None,
    ) -> Setup | None:
        """Return the set-up of these conditions: the one that is kept, or else `simulate()`.

        `simulate` is None for a sky that needs none. A file of other conditions is refused.
        `sky` is the name of the sky's file, for that message.
        """
        path = self.path
        if self.stored(backend) and self._held:
            differences = wanted.differences(self._held.conditions)
            if not differences:
                if wanted.ends_early(self._held.conditions):
                    warn(
                        f"The skies of {path} end at lmax, so under a mask sigma may be 10% too "
                        "small. Name a new file, which mends that."
                    )
                return self._held
            if path:
                raise InputError(
                    f"The set-up {path} does not match {sky or 'this measurement'}, in: "
                    f"{', '.join(differences)}. Repeat the inputs that it was made with, or name "
                    "a new file."
                )
        if path and simulate is None:
            raise InputError(
                "A full sky with even noise needs no simulations, so there is no set-up to save. "
                "Leave setup out, or give a mask, a variance or simulations."
            )
        if path:
            log.info("There is no %s yet, so the simulations run, and are saved there.", path)
        self._held = None  # its memory is needed
        made = self._held = simulate() if simulate else None
        if path and made:
            backend.once(lambda: made.save(path))
        return made


def _load_or_check_writable(path: Path) -> Setup | None:
    if not path.exists():
        check_writable(path, overwrite=False)
        return None
    setup = load_setup(path)
    log.info("%s as the set-up: %d simulations.", path, setup.conditions.facts["simulations"])
    return setup


def _agree(first: Array, second: Array) -> bool:
    """Compare at each l, relative to the largest entry there, since a cross spectrum has zeros."""
    if first.shape != second.shape:
        return False
    first, second = first.reshape(len(first), -1), second.reshape(len(first), -1)
    return bool(np.all(np.abs(first - second) <= _TOLERANCE * np.abs(first).max(1, keepdims=True)))
