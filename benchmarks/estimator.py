"""The estimator on simulated skies at lmax = 150: python estimator.py MASK.fits [CASE ...]

MASK is Planck's common mask at nside 128. Each case takes 200 Gaussian skies, and 200 skies of
each shape with f_NL at twice its Fisher error.
"""

import sys

import healpy as hp
import numpy as np
from common import report, run_sections

import bispec_plugins as bp

LMAX, NSIDE, SKIES = 150, 128, 200
NAMES = ["local", "equilateral", "dbi"]


def judge(label, gaussian, signal, inputs, result):
    for i, name in enumerate(NAMES[: len(inputs)]):
        mean, error = np.mean(signal[i]), np.std(signal[i], ddof=1) / np.sqrt(SKIES)
        scatter = np.std(gaussian[:, i], ddof=1)
        ratios = scatter / np.array([result.sigma[i], result.sigma_fisher[i]])
        report(
            f"{label}, {name}",
            f"input {inputs[i]:.0f}, mean {mean:.0f} +- {error:.0f}; "
            f"scatter {ratios[0]:.2f} of the reported error, {ratios[1]:.2f} of Fisher's",
            "3 standard errors; 15%",
            abs(mean - inputs[i]) < 3 * error and np.abs(ratios - 1).max() < 0.15,
        )


def case(label, fields, **options):
    shapes = [bp.compute(name, LMAX, fields=fields) for name in NAMES]
    inputs = 2 * bp.forecast(shapes, LMAX, fields).sigma

    def estimate(shape, fnl, seed, against):
        sky = bp.simulate(shape, fnl, LMAX, fields, seed, nside=NSIDE if options else None)
        return bp.measure(sky, LMAX, fields, progress=False, **options).estimate(
            against, subtract_lensing=False
        )

    results = [estimate("local", 0, seed, shapes) for seed in range(SKIES)]
    signal = [
        [estimate(b, fnl, (i + 1) * SKIES + seed, b).fnl[0] for seed in range(SKIES)]
        for i, (b, fnl) in enumerate(zip(shapes, inputs))
    ]
    judge(label, np.array([result.fnl for result in results]), signal, inputs, results[0])


def full_sky():
    case("T, full sky", "T")


def masked():
    case("T, masked", "T", mask=MASK)


def polarized():
    case("T and E, full sky", "TE")


def large_angle():
    """Skies from Phi + f_NL Phi^2 and dT/T = -Phi/3, made with healpy alone."""
    theory = {"provider": "large-angle", "cosmology": {"ns": 1.0}}
    b, random, ell = (
        bp.compute("local", LMAX, **theory),
        np.random.default_rng(0),
        np.arange(LMAX + 1),
    )
    spectrum = np.where(ell > 1, 9 / 25 * 2 * np.pi * 2.1e-9 / np.maximum(ell * (ell + 1), 1), 0)

    def estimate(fnl):
        real, imaginary = random.standard_normal((2, hp.Alm.getsize(LMAX)))
        white = np.where(hp.Alm.getlm(LMAX)[1] == 0, real, (real + 1j * imaginary) / np.sqrt(2))
        phi = hp.alm2map(hp.almxfl(white, np.sqrt(spectrum)), NSIDE)
        alm = hp.map2alm(-2.7255e6 / 3 * (phi + fnl * phi**2), LMAX, iter=1)
        return bp.measure(alm, LMAX, **theory).estimate(b)

    results, signal = ([estimate(fnl) for _ in range(SKIES)] for fnl in (0, 100))
    judge(
        "Phi + f_NL Phi^2",
        np.array([r.fnl for r in results]),
        [[r.fnl[0] for r in signal]],
        [100],
        results[0],
    )


def linear_term():
    """Noise that falls from 60 muK a pixel at the equator to 12 at the poles."""
    height = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    variance, b, random, values = (
        (60 - 48 * height**2) ** 2,
        bp.compute("local", LMAX),
        np.random.default_rng(0),
        [],
    )
    for seed in range(SKIES):
        sky = bp.simulate(lmax=287, nside=NSIDE, seed=seed) + np.sqrt(
            variance
        ) * random.standard_normal(len(height))
        m = bp.measure(sky, LMAX, mask=MASK, variance=variance, progress=False)
        values.append([m.estimate(b, linear_term=used).fnl[0] for used in (False, True)])
    without, with_it = np.std(values, axis=0, ddof=1)
    report(
        "local scatter, mask and uneven noise",
        f"{without:.0f} without the linear term, {with_it:.0f} with it; "
        f"reported {m.estimate(b).sigma[0]:.0f}",
        "lower",
        with_it < without,
    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    MASK = hp.read_map(sys.argv.pop(1))
    run_sections(full_sky, masked, large_angle, linear_term, polarized)
