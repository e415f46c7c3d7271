"""The skies that a measurement keeps, from which the statistic of any spins is made later."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.cosmology.spectra import Spectra
from bispec_plugins.errors import InputError
from bispec_plugins.files import hdf5
from bispec_plugins.framework.runner import Runner
from bispec_plugins.maps.sky.observation import Observation
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.weighting import Weighting

MOST_SPIN = 16
_PROBES = 1.6
"""The skies that calibrate a mask, for each simulation."""
_MORE_FOR_B = 2
"""B's information lies in few modes, so it takes so many times the skies that were asked for."""
_MOST_BYTES = 2e9


@dataclass(frozen=True, eq=False)
class SimulatedSkies:
    """a_lm with the shape (skies, fields, a_lm), each weighted as the data are, but for C^-1."""

    observed: ComplexArray
    """Gaussian skies with their noise."""
    probes: ComplexArray
    """Full skies whose covariance is the one that the weights assume. A full sky needs none."""
    masked: ComplexArray
    """What the mask and the weighting make of those."""

    def write(self, file: Any) -> None:
        for name, array in vars(self).items():
            file[f"skies/{name}"] = array  # which may be empty

    @classmethod
    def read(cls, file: Any) -> "SimulatedSkies | None":
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(*(file["skies"][n][()] for n in names)) if "skies/observed" in file else None


@dataclass(frozen=True, eq=False)
class SpinSkies:
    """All that an estimate with spins needs of a sky."""

    spin: int
    """The highest that it may use."""
    data: ComplexArray
    whitening: Array
    spectra: Spectra
    simulated: SimulatedSkies | None

    def write(self, file: Any) -> None:
        arrays = {"data": self.data, "whitening": self.whitening, **vars(self.spectra)}
        for name, array in arrays.items():
            hdf5.put(file, f"skies/{name}", array)
        file["skies"].attrs["spin"] = self.spin
        if self.simulated:
            self.simulated.write(file)

    @classmethod
    def read(cls, file: Any) -> "SpinSkies | None":
        if "skies" not in file:
            return None
        data, whitening, *spectra = (
            file["skies"][n][()] for n in ("data", "whitening", "signal", "potential")
        )
        return cls(
            int(file["skies"].attrs["spin"]),
            data,
            whitening,
            Spectra(*spectra),
            SimulatedSkies.read(file),
        )


def checked_spin(spin: Any, fields: str) -> int:
    """Return the highest spin that a measurement keeps."""
    if spin is None:
        return 2 * ("B" in fields)
    if not isinstance(spin, int | np.integer) or not 0 <= spin <= MOST_SPIN:
        raise InputError(f"spin must be an integer from 0 to {MOST_SPIN}, not {spin!r}.")
    if "B" in fields and spin < 2:
        raise InputError("Only tensors make B, and they need spin=2 or more. Leave spin out.")
    return int(spin)


def _with_more_for_b(seen: Observation, sources: list[Any]) -> list[Any]:
    is_more = "B" in seen.fields and all(isinstance(source, int) for source in sources)
    return list(range(_MORE_FOR_B * len(sources))) if is_more else sources


def check_size(seen: Observation, sources: list[Any]) -> None:
    """Refuse, before any work, skies that would be too large to keep."""
    simulations = len(_with_more_for_b(seen, sources))
    size = 4 * (1 + 2 * _PROBES) * simulations * len(seen.fields.held) * (seen.lmax + 1) ** 2
    if size > _MOST_BYTES:
        raise InputError(
            f"With spins the simulated skies are kept, which would take {size / 1e9:.1f} GB, and "
            "the limit is 2 GB. Lower lmax: tensors need it only to a few hundred."
        )


def simulate_skies(
    weighting: Weighting,
    observed: Callable[[Any], ComplexArray],
    sources: list[Any],
    seed: int,
    runner: Runner,
) -> SimulatedSkies:
    """Return the skies, and the probes. `observed` weights one of the user's own."""
    sources = _with_more_for_b(weighting.seen, sources)
    count = round(_PROBES * len(sources))
    designs = [_balanced(size, seed) for size in (len(sources), count)]
    seen, degrees = weighting.seen, harmonics.degrees(weighting.seen.lmax)
    roots = np.linalg.pinv(weighting.whitening, rcond=1e-12)

    def probe(index: int) -> ComplexArray:
        random = np.random.default_rng([seed, index, 3])
        full = harmonics.gaussian(roots @ roots.transpose(0, 2, 1), random, designs[1][index])
        return np.array(
            [full, weighting.alm((full * seen.window[degrees].T).astype("c8"), rough=True)]
        )

    def sky(source: Any) -> ComplexArray:
        if not isinstance(source, int):
            return observed(source)
        random = np.random.default_rng([seed, source, 4])
        return weighting.alm(weighting.gaussian_sky(random, designs[0][source]), rough=True)

    def stacked(label: str, make: Callable[[Any], ComplexArray], tasks: Sequence[Any]) -> Any:
        rows = runner.map(
            label, lambda task: make(task).astype(np.complex64, "C").view("f4"), tasks
        )
        return np.array(rows).view(np.complex64)

    skies = stacked("skies for spins", sky, sources)
    if not weighting.needs_calibration:
        return SimulatedSkies(skies, skies[:0], skies[:0])
    pairs = stacked("calibration of spins", probe, range(count))
    return SimulatedSkies(skies, pairs[:, 0], pairs[:, 1])


def _balanced(count: int, seed: int) -> Array:
    """Return normal deviates (skies, modes) whose covariance over the skies is exactly 1.

    A tensor's information lies in a few modes of B, on which plain skies would leave errors of 10%.
    """
    deviates = np.random.default_rng([seed, 5]).standard_normal((count, count - 1))
    return np.asarray(np.linalg.qr(deviates)[0] * np.sqrt(count))
