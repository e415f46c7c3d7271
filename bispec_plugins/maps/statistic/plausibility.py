"""Checks that a sky is what the user says it is. Each names the likely cause if it is not."""

from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, BoolArray, ComplexArray
from bispec_plugins.cosmology.fields import LETTERS
from bispec_plugins.errors import InputError, warn
from bispec_plugins.maps.sky.observation import Observation
from bispec_plugins.maps.sky.skies import check_real
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.weighting import Weighting

_INSIST = "To go on regardless, pass --force (force=True in Python)."
_TAPERED_POWER = 0.18
"""A linear taper has 1/12 of the usual power below one half, and 1/3 if all of it is masked."""


def checked_alm(
    weighting: Weighting, sky: Any, threads: int = 1, *, rough: bool = False
) -> ComplexArray:
    """Return `weighting.plain_alm` of one of the user's skies, unless it is far from the model."""
    seen = weighting.seen
    if seen.nside:
        first = min(seen.fields.columns.values())  # an unused I is zero
        check_zeros(sky[first:], seen.kept_in_maps[first:], "IQU"[first:])
        check_taper(sky[first], seen.kept_in_maps[first])
    else:
        check_real(sky)
    alm, expected = weighting.plain_alm(sky, threads, rough=rough), weighting.expected_power
    check_power(alm, expected, seen.fractions, seen.used)
    if len(alm) == 2:
        check_sign_of_e(
            alm, weighting.signal[: len(expected), 0, 1], expected, seen.fsky, seen.used
        )
    return alm


def check_spectrum(
    weighting: Weighting, data: ComplexArray, simulated: Array | None, has_own_noise: bool = False
) -> None:
    """Warn if the data's TT power belies the choice about the pixel window, or the model.

    simulated: the mean TT power of the simulations, if there were any.
    has_own_noise: whether those gave the model its noise, and so are to blame for too much power.
    """
    seen = weighting.seen
    used = seen.used[: 2 * (seen.nside or seen.lmax) + 1, 0]  # above that, a map is aliased
    if used.sum() < 8:
        return
    lmin, top = map(int, np.flatnonzero(used)[[0, -1]] + [0, 1])
    expected = np.maximum(weighting.expected_power[:top, 0], 1e-300)
    observed = harmonics.power(data[:1])[:top, 0]
    if (
        simulated is not None and weighting.needs_calibration
    ):  # the mask and its inpainting change the power
        observed = observed * expected / np.maximum(simulated[:top], 1e-300)
    if (
        seen.nside
        and not seen.car
        and (window := harmonics.pixel_window(seen.nside, top - 1)[:, 0] ** 2)[-1] <= 0.97
    ):
        assumed = seen.has_pixel_window
        other = expected + weighting.signal[:top, 0, 0] * ((1 / window if assumed else window) - 1)
        if not check_pixel_window(observed, expected, other, seen.fsky, lmin, assumed=assumed):
            return
    ratio = observed / expected
    if ratio[-1] < 0.01:  # far beyond chance, for the 19 modes or more of this l
        last = lmin + np.count_nonzero(ratio[lmin:] >= 0.01) - 1
        warn(f"The sky ends near l = {last}, so f_NL is too small. Lower lmax.")
    else:
        check_level(ratio, used[:top], seen.fractions[0], has_own_noise=has_own_noise)


def check_zeros(maps: Array, kept: BoolArray, names: str = "IQU") -> None:
    """Stop if a map was multiplied by a mask that is not given."""
    for name, row, used in zip(names, maps, kept):
        zeros = np.count_nonzero((row == 0) & used)
        if zeros > 1e-3 * len(row):
            sizes = np.abs(row[used & (row != 0)])
            # A map of rounded values has about as many zeros as values of the smallest size.
            if zeros > 10 + 3 * np.count_nonzero(sizes == sizes.min(initial=np.inf)):
                raise InputError(
                    f"{zeros / len(row):.1%} of the pixels of {name} are exactly zero but not "
                    f"masked. Give the mask that was applied, or set them to NaN. {_INSIST}"
                )


def check_taper(values: Array, kept: BoolArray) -> None:
    """Warn if a map was multiplied by an apodised mask, part of whose slope is kept.

    Its masked pixels are then zero, or on the slope below one half, with a third of the usual rms.
    """
    step = 1 + len(values) // 10**6
    masked, usual = values[::step][~kept[::step]], values[::step][kept[::step]]
    slope = masked[np.abs(masked) > 0]
    has_slope = np.any(masked == 0) and len(slope) > 50  # enough pixels for a mean
    if has_slope and np.mean(slope**2) < _TAPERED_POWER * np.mean(usual**2):
        warn(
            "The map seems to be multiplied by an apodised mask, which makes f_NL too small. Give "
            "the map without it, or a mask that keeps only the pixels where that one is 1.",
        )


def check_sign_of_e(
    alm: ComplexArray, te: Array, expected: Array, fsky: float, used: BoolArray
) -> None:
    """Stop if T and E are correlated with the wrong sign, which their own powers cannot show."""
    both = used.all(axis=1)
    observed = (harmonics.power(alm[:1] + alm[1:]) - harmonics.power(alm[:1] - alm[1:]))[:, 0] / 4
    weights = ((2 * np.arange(len(te)) + 1) * te)[both] / expected[both].prod(axis=1)
    information = fsky * weights @ te[both]
    if weights @ observed[both] < min(-0.3 * information, information - 5 * np.sqrt(information)):
        raise InputError(
            "The sky's TE spectrum has the opposite sign to the model's. The likely cause: E, or "
            f"both Q and U, have the opposite sign to HEALPix's. {_INSIST}"
        )


def check_power(alm: ComplexArray, expected: Array, fractions: Array, used: BoolArray) -> None:
    """Stop, with the likely cause, if the sky's power is far from the `expected` (l, fields).

    Only the multipoles that are `used`, of the same shape, are compared. `fractions` are the shares
    of the sky that the fields keep.
    """
    powers = harmonics.power(alm).T
    for field, observed, model, own, fsky in zip(LETTERS, powers, expected.T, used.T, fractions):
        if not own.any():
            continue
        lmin, lmax = np.flatnonzero(own)[[0, -1]]
        fifths = lmax * np.arange(1, 6) // 5 + 1
        edges = np.unique(np.clip([lmin, 12, 40, *fifths], lmin, lmax + 1))
        modes = (2 * np.arange(len(own)) + 1.0) * own
        counts = np.add.reduceat(modes, edges[:-1])
        ratio = np.add.reduceat(modes * observed / np.maximum(model, 1e-300), edges[:-1]) / counts
        # Inpainting restores some of the masked power. For E, a mask also mixes the multipoles.
        ratio = np.where(ratio > 1, ratio, np.minimum(ratio / fsky, 1))
        slack = np.log(3 if field == "E" and fsky < 1 else 1.25) + 5 * np.sqrt(2 / (counts * fsky))
        bad = np.abs(np.log(np.maximum(ratio, 1e-300))) > slack
        if bad.any():
            at = int(np.argmax(bad * np.abs(np.log(np.maximum(ratio, 1e-300)))))
            raise InputError(
                f"The sky's {2 * field} power is {ratio[at]:.3g} times the model's "
                f"at l = {edges[at]} to {edges[at + 1] - 1}. "
                f"The likely cause: {_likely_cause(field, ratio, bad)}. {_INSIST}"
            )


def check_level(
    ratio: Array,
    used: BoolArray,
    fsky: float,
    *,
    simulated: bool = False,
    has_own_noise: bool = False,
) -> None:
    """Warn if TT power over the model's, from l = 0, is on the whole not near 1.

    f_NL and its scatter go as the power to the 3/2. Spectra of the real sky agree to 5%.
    simulated: it is a ratio of two means of eight skies, which has half the scatter, and a bias.
    """
    modes = 2 * np.flatnonzero(used) + 1
    level, chance = modes @ ratio[used] / modes.sum(), 3 * np.sqrt(2 / modes.sum()) / fsky
    allowed = 0.07 + chance / 2 + 1 / (4 * modes.mean() * fsky) if simulated else 0.05 + chance
    if has_own_noise and np.log(level) < -allowed:
        warn(
            f"The simulations' TT power is {1 / level:.2f} times the sky's, and the weights take "
            "the excess for noise, so sigma is too large. Check their beam, noise and calibration."
        )
    elif abs(np.log(level)) > allowed:
        whose, effect = ("simulations'", "sigma") if simulated else ("sky's", "f_NL and sigma")
        warn(
            f"The {whose} TT power is {level:.2f} times the model's, so {effect} may be off by a "
            f"factor of about {level**1.5:.2f}. Check the beam, the noise, the calibration and the "
            "cosmology."
        )


def check_simulations(data: Array, simulated: Array, seen: Observation) -> None:
    """Warn if the user's simulations lack power that the sky has, such as its noise, in any field.

    Both are C_l with the shape (l, fields). The upper half of the multipoles shows the noise best.
    """
    for field, i in seen.fields.columns.items():
        ells = np.flatnonzero(seen.used[:, i])
        for band in (ells, ells[len(ells) // 2 :]) if len(ells) > 3 else ():
            modes = 2 * band + 1
            level = modes @ (simulated[band, i] / np.maximum(data[band, i], 1e-300)) / modes.sum()
            chance = 4 * np.sqrt(2 / modes.sum()) / seen.fractions[i] + 4 / modes.mean()
            if abs(np.log(max(level, 1e-300))) > 0.1 + chance:
                warn(
                    f"The simulations' {2 * field} power is {level:.2f} times the sky's at l = "
                    f"{band[0]} to {band[-1]}, so the linear term and sigma are off. If they lack "
                    "the noise, add it with noise_simulations."
                )
                break


def check_b(alm: ComplexArray, weighting: Weighting, simulated: ComplexArray | None) -> None:
    """Warn if the sky has far more or less B than the errors assume."""
    seen, observed = weighting.seen, harmonics.power(alm[2:])[:, 0]
    expected = weighting.expected_power[:, 2]
    if simulated is not None:
        expected = harmonics.power(simulated[:, 2]).mean(axis=1)
    ells = np.flatnonzero(seen.used[:, 2])
    for band in filter(len, (ells[ells <= 20], ells[ells > 20])):
        modes = 2 * band + 1
        level = modes @ (observed[band] / expected[band]) / modes.sum()
        if (
            abs(np.log(max(level, 1e-300)))
            > 0.25 + 5 * np.sqrt(2 / modes.sum()) / seen.fractions[2]
        ):
            warn(
                f"The sky's BB power is {level:.3g} times the model's at l = {band[0]} to "
                f"{band[-1]}, so sigma is off for tensor shapes. Check the noise of B, r and "
                "lensing_b, and add any foregrounds to the noise."
            )


def check_pixel_window(
    observed: Array, expected: Array, otherwise: Array, fsky: float, lmin: int, *, assumed: bool
) -> bool:
    """Return False, and warn, if the TT power from l = 0 favours the other choice of pixel window.

    `otherwise` is the power expected under that choice. The share of the way towards it is fitted
    in bands of l. Each band may be off by 2%, and all together by 3%, as a model's spectra are.
    """
    ell = np.arange(lmin, len(observed))
    starts = np.unique(np.linspace(0, len(ell), 8, endpoint=False).astype(int))
    modes = np.add.reduceat(2 * ell + 1.0, starts)
    excess, template = (
        np.add.reduceat((2 * ell + 1) * power[ell] / expected[ell], starts) / modes - 1
        for power in (observed, otherwise)
    )
    weights = np.linalg.solve(np.diag(2 / (modes * fsky**2) + 0.02**2) + 0.03**2, template)
    information = weights @ template
    can_tell = information > 1  # otherwise a chance excess would be blamed on a far smaller window
    if can_tell and weights @ excess > max(information / 2, 3 * np.sqrt(information)):
        cause = (
            "has no pixel window, as one from healpy.alm2map, or the beam includes it. If so, pass "
            "--no-pixel-window (pixel_window=False in Python)"
            if assumed
            else "has a pixel window after all. If so, leave out --no-pixel-window"
        )
        warn(
            f"The sky's TT power is {1 + excess[-1]:.2f} times the model's near l = {ell[-1]}, "
            f"which biases f_NL. It looks as if the map {cause}. If not, check the beam, the noise "
            "and the map's calibration.",
        )
        return False
    return True


def _likely_cause(field: str, ratio: Array, bad: BoolArray) -> str:
    if ratio.min() > 1e5 or ratio.max() < 1e-4:
        return "a wrong unit (K, mK and uK differ by factors of 1e6 in power)"
    if ratio[-1] < 1e-6:
        return "a sky that ends below this lmax"
    if field == "E":  # T has passed, so the beam and the unit are right
        return "another noise level in Q and U, foregrounds, or U with the IAU's sign"
    if ratio[-1] < 1 and bad[-1] and ratio[-1] < 0.8 * ratio[0]:
        return "a beam wider than the one given, or less noise than was given"
    if ratio[-1] > 1 and bad[-1] and ratio[-1] > 2 * ratio[0]:
        return (
            "more noise than was given, a narrower beam, foregrounds, NESTED taken as RING, or a "
            "map without a pixel window, which needs --no-pixel-window"
        )
    if ratio[bad].max() > 1:
        return (
            "foregrounds, which need a mask or a cleaned map, or a map without a pixel window, "
            "which needs --no-pixel-window"
        )
    return "a NESTED array taken as RING, a filter, or another cosmology"
