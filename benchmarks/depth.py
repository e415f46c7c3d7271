"""Weights by depth, on skies that are made without the package's own simulations of noise."""

from functools import partial

import healpy as hp
import numpy as np
from common import report, run_sections, seconds

import bispec_plugins as bp
from bispec_plugins.numerics.reuse import KEPT

NSIDE, LMAX, SKIES = 64, 128, 200
SHAPES = ["local", "equilateral"]
Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[1:]
PATCH, IS_DEEP = Z > 0.6, Y > 0
VARIANCE = np.where(IS_DEEP, 1, 10) * 60.0**2
"""A fifth of the sky, half of which has ten times the variance. Noise passes the signal there at
l = 45."""
SIGNAL = bp.provider("camb").spectra(bp.resolve_cosmology(), lmax=3 * NSIDE - 1).signal[:, 0, 0]


def gaussian_sky(seed, variance=VARIANCE):
    np.random.seed(seed)  # noqa: NPY002  healpy draws from it
    cmb = hp.synfast(SIGNAL * bp.pixel_window(NSIDE, 3 * NSIDE - 1)[:, 0] ** 2, NSIDE)
    return cmb + np.sqrt(variance) * np.random.default_rng(seed).standard_normal(len(Z))


def measured(sky, mask=PATCH, **options):
    return bp.measure(sky, LMAX, mask=mask, progress=False, **{"variance": VARIANCE} | options)


def weights():
    sky, b = gaussian_sky(0), [bp.compute(name, LMAX + 30) for name in SHAPES]
    halves = [measured(sky, PATCH & own).estimate(b).sigma for own in (IS_DEEP, ~IS_DEEP)]
    apart, times = np.sum(np.array(halves) ** -2, axis=0) ** -0.5, {}
    for kind in ("uniform", "depth"):
        KEPT.clear()
        times[kind] = seconds(partial(measured, sky, weights=kind))
        fit = measured(sky, weights=kind).estimate(b)
        report(f"{kind}: sigma over that of the halves apart", (fit.sigma / apart).round(2), 1.1)
    report("time over the unweighted run", f"{times['depth'] / times['uniform']:.2f}", 1.5)
    report("error from the seed, in sigma", (fit.sigma_seed / fit.sigma).round(2))

    def fnl(own):
        fit = measured(own, weights="depth", force=True).estimate(
            b, subtract_lensing=False, progress=False
        )
        return fit.fnl

    scatter = np.std([fnl(gaussian_sky(seed)) for seed in range(1, SKIES + 1)], axis=0)
    report(f"scatter of {SKIES} skies over sigma", (scatter / fit.sigma).round(2), "10%")
    for i, name in enumerate(SHAPES):
        step, gains = fit.sigma[i] / 20, []
        for seed in range(60):
            up, down = (
                fnl(bp.simulate(b[i], s * step, LMAX + 30, seed=seed, nside=NSIDE, progress=False))[
                    i
                ]
                for s in (1, -1)
            )
            gains.append((up - down) / (2 * step))
        report(f"gain of {name}", f"{np.mean(gains):.3f} +- {np.std(gains) / 60**0.5:.3f}", "3%")


def own_noise():
    """Own skies without a stated noise, beside the same with it."""
    variance = 150.0**2
    skies = [gaussian_sky(seed, variance) for seed in range(65)]
    level = bp.Experiment(noise_t=np.sqrt(variance * 4 * np.pi / len(Z)) * 10800 / np.pi)
    left_out, given = (
        measured(
            skies[0], abs(Z) > 0.2, variance=None, simulations=skies[1:], experiment=e
        ).estimate(SHAPES)
        for e in (None, level)
    )
    report("sigma without --noise, over that with it", (left_out.sigma / given.sigma).round(3), 1)


if __name__ == "__main__":
    run_sections(weights, own_noise)
