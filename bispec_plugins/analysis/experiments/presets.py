"""Experiments by name, from their published specifications."""

from dataclasses import replace

import numpy as np

from bispec_plugins.analysis.experiments.channels import Channel
from bispec_plugins.analysis.experiments.experiment import Experiment
from bispec_plugins.hookspecs import hookimpl

_GROUND_GHZ = (27, 39, 93, 145, 225, 280)
_GROUND_FWHM = (7.4, 5.1, 2.2, 1.4, 1.0, 0.9)
"""The beams of a 6 m telescope, in arcmin."""
_GROUND_KNEE_E = 700
_SO_ATMOSPHERE = (100, 39, 230, 1500, 17000, 31000)
"""The atmosphere's noise in T at l = 1000, in muK^2 s. It falls as l^-3.5."""


def _preset(experiment: Experiment, source: str, leaves_out: str) -> Experiment:
    citations = (source,) if "arXiv" in source else ()
    return replace(experiment, about=f"{source}; leaves out {leaves_out}", citations=citations)


def _ground(
    noise_t: tuple[float, ...], noise_e: tuple[float, ...], knee_t: tuple[float, ...], fsky: float
) -> Experiment:
    bands = zip(_GROUND_GHZ, _GROUND_FWHM, noise_t, noise_e, knee_t, strict=True)
    channels = [
        Channel(fwhm, t, e, knee, _GROUND_KNEE_E, ghz=ghz) for ghz, fwhm, t, e, knee in bands
    ]
    return Experiment(fsky=fsky, lmin=40, lmax=5000, channels=channels)


def _simons(depths: tuple[float, ...], sensitivities: tuple[float, ...]) -> Experiment:
    """`depths` are in muK-arcmin, and the arrays' `sensitivities` in muK sqrt(s)."""
    knees = 1000 * (np.array(_SO_ATMOSPHERE) / np.square(sensitivities)) ** (1 / 3.5)
    return _ground(depths, tuple(np.sqrt(2) * np.array(depths)), tuple(knees), fsky=0.4)


def _litebird() -> Experiment:
    """The channels from 78 to 195 GHz. The other bands are taken to be spent on foregrounds."""
    table = [  # GHz, the beam in arcmin, and the noise of E in muK-arcmin
        (78, 36.9, 15.55), (78, 43.8, 19.13), (89, 33.0, 12.28), (89, 41.5, 28.77),
        (100, 30.2, 10.34), (100, 37.8, 8.48), (119, 26.3, 7.69), (119, 33.6, 5.70),
        (140, 23.7, 7.25), (140, 30.8, 6.38), (166, 28.9, 5.57), (195, 28.0, 7.05),
        (195, 28.6, 10.50),
    ]  # fmt: skip
    channels = [Channel(fwhm, e / np.sqrt(2), e, ghz=ghz) for ghz, fwhm, e in table]
    return Experiment(fsky=0.7, lmax=1350, channels=channels)


_SO_SOURCE = "the Simons Observatory's large telescope, arXiv:1808.07445"
_GROUND_OMITS = "foregrounds, and the atmosphere's correlation between bands"


@hookimpl
def bispec_experiments() -> dict[str, Experiment]:
    return {
        "cosmic-variance": _preset(Experiment(), "the whole sky without noise", "any instrument"),
        "planck": _preset(
            Experiment(5, 33, 70, fsky=0.78, lmax_t=2500, lmin_e=40, lmax_e=2000),
            "white noise near Planck's, with the multipoles of arXiv:1502.01592",
            "foregrounds, uneven noise, and E below l = 40, where the noise is far from white",
        ),
        "so-baseline": _preset(
            _simons((71, 36, 8.0, 10, 22, 54), (48, 24, 5.4, 6.7, 15, 36)),
            _SO_SOURCE,
            _GROUND_OMITS,
        ),
        "so-goal": _preset(
            _simons((52, 27, 5.8, 6.3, 15, 37), (35, 18, 3.9, 4.2, 10, 25)),
            _SO_SOURCE,
            _GROUND_OMITS,
        ),
        "cmb-s4": _preset(
            _ground(
                noise_t=(21.8, 12.4, 2.0, 2.0, 6.9, 16.7),
                noise_e=(30.8, 17.6, 2.9, 2.8, 9.8, 23.6),
                knee_t=(471, 428, 2154, 4364, 7334, 7308),
                fsky=0.6,
            ),
            "the wide survey of CMB-S4's reference design, arXiv:1907.04473",
            _GROUND_OMITS,
        ),
        "litebird": _preset(
            _litebird(),
            "LiteBIRD's bands from 78 to 195 GHz, arXiv:2202.02773",
            "foreground residuals and 1/f noise",
        ),
    }
