"""The frequency channels of an instrument, and the noise that they have together."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError, unknown_name, warn

ARCMIN = np.pi / 10800


@dataclass(frozen=True)
class Channel:
    """One band: N_l = noise^2 [1 + (knee / l)^slope] / b_l^2, with a Gaussian beam.

    noise_t, noise_e: white noise in muK-arcmin. Leave one out if the band does not measure it.
    knee_t, knee_e: the multipole at which the atmosphere's noise equals the white noise.
    ghz: the frequency. It is a label, and has no effect.
    """

    fwhm_arcmin: float = 0.0
    noise_t: float | None = None
    noise_e: float | None = None
    knee_t: float = 0.0
    knee_e: float = 0.0
    slope_t: float = 3.5
    slope_e: float = 1.4
    ghz: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                check_amount(f"A channel's {field.name}", value)
                object.__setattr__(self, field.name, float(value))
        if self.noise_t is None and self.noise_e is None:
            raise InputError("A channel needs noise_t or noise_e, in muK-arcmin.")

    def noise(self, lmax: int, field: str) -> Array:
        """Return N_l in muK^2 from l = 0, with the beam divided out. It is infinite if unseen."""
        white, knee, slope = {
            "T": (self.noise_t, self.knee_t, self.slope_t),
            "E": (self.noise_e, self.knee_e, self.slope_e),
        }[field]
        if white is None:
            return np.full(lmax + 1, np.inf)
        atmosphere = (knee / np.maximum(np.arange(lmax + 1), 1)) ** slope if knee else 0
        return (white * ARCMIN / gaussian_beam(self.fwhm_arcmin, lmax)) ** 2 * (1 + atmosphere)


def channels_of(given: Any) -> tuple[Channel, ...]:
    """Return a list of channels, each a `Channel` or a dict of its settings, as channels."""
    known = [field.name for field in fields(Channel)]
    if not isinstance(given, list | tuple) or not all(
        isinstance(item, Channel | Mapping) for item in given
    ):
        raise InputError(f"channels must be a list, and each sets some of {', '.join(known)}.")
    for key in [key for item in given if isinstance(item, Mapping) for key in item]:
        if key not in known:
            raise unknown_name("setting of a channel:", key, known)
    channels = [item if isinstance(item, Channel) else Channel(**item) for item in given]
    for name in ("noise_t", "noise_e"):
        levels = [getattr(channel, name) for channel in channels]
        if 0 in levels and any(levels):
            warn(
                f"Channel {levels.index(0) + 1} has {name} = 0 beside channels that have noise, so "
                f"it is taken not to measure that field. Leave {name} out to say so."
            )
            each: list[Any] = [
                vars(c) | {name: level or None} for c, level in zip(channels, levels)
            ]
            channels = [Channel(**c) for c in each if {c["noise_t"], c["noise_e"]} != {None}]
    return tuple(channels)


def check_amount(name: str, value: Any) -> None:
    """Refuse what is not a finite number, zero or more."""
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{name} must be a number, zero or more, not {value!r}.")


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> Array:
    """Return b_l from l = 0. It stops falling at 1e-60, so that its square can be divided out."""
    ell = np.arange(lmax + 1.0)
    window = np.exp(-ell * (ell + 1) * (fwhm_arcmin * ARCMIN) ** 2 / (16 * np.log(2)))
    return np.asarray(np.maximum(window, 1e-60))


def inverse_variance_sum(noises: Iterable[Array]) -> Array:
    """Return 1 / sum(1 / N), the noise of the best average of independent maps."""
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.sum([1 / noise for noise in noises], axis=0))
