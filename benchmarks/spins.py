"""Tensor shapes under a mask, with noise like LiteBIRD's.

    BISPEC_MASK=planck_common_mask.fits python benchmarks/spins.py [SECTION ...]

BISPEC_SHAPES may name the shapes, and BISPEC_SKIES gives the number of skies.
"""

import os

import healpy as hp
import numpy as np
from common import python, report, run_sections

import bispec_plugins as bp
from bispec_plugins.analysis.theory import Methods, Theory, modes_of
from bispec_plugins.framework.runner import Alone, Runner
from bispec_plugins.maps.sky.noise import NoiseMaps
from bispec_plugins.maps.sky.observation import observe
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.spin_terms import compressed
from bispec_plugins.maps.statistic.weighting import Weighting

MASK, INSTRUMENT = os.environ["BISPEC_MASK"], bp.Experiment(30, 1.6, 2.2)
NSIDE, LMAX, SKIES = 32, 48, int(os.environ.get("BISPEC_SKIES", 200))


def gain():
    """Opposite amplitudes on one Gaussian sky give the gain."""
    mask = hp.ud_grade(hp.read_map(MASK), NSIDE)
    options = {"experiment": INSTRUMENT, "progress": False}
    for name in os.environ.get("BISPEC_SHAPES", "tensor-equilateral tensor-scalar-local").split():
        b = bp.compute(name, LMAX + 16, fields="TEB", progress=False)
        amplitude = bp.forecast(b, LMAX, "TEB", **options).sigma[0] / 2

        def estimate(fnl, seed, b=b):
            sky = bp.simulate(
                b, fnl, b.lmax if fnl else 3 * NSIDE - 1, "TEB", seed, nside=NSIDE, **options
            )
            m = bp.measure(sky, LMAX, "TEB", mask=mask, force=True, **options)
            return m.estimate(b, subtract_lensing=False, progress=False)

        fits = [
            [estimate(sign * amplitude, seed) for sign in (1, -1)] for seed in range(SKIES // 2)
        ]
        up, down = np.array([[fit.fnl[0] for fit in pair] for pair in fits]).T
        gains, fit = (up - down) / (2 * amplitude), fits[0][0]
        errors = (
            f"{gains.std() / len(gains) ** 0.5:.3f} (skies) +- {fit.calibration_error:.3f} (stated)"
        )
        report(
            f"{name}: gain", f"{gains.mean():.3f} +- {errors}", "5%", abs(gains.mean() - 1) < 0.05
        )
        squares = np.ravel([estimate(0, seed).fnl / fit.sigma for seed in range(SKIES)]) ** 2
        scatter = squares.mean() ** 0.5
        error = squares.std() / (2 * scatter * SKIES**0.5)  # few modes give wide tails
        report(
            "scatter over sigma",
            f"{scatter:.2f} +- {error:.2f}, sigma known to {fit.sigma_error:.0%}",
            "10%",
            abs(scatter - 1) < 0.1,
        )
        report(
            "variance over response, 1 if optimal", f"{(fit.covariance / fit.response).item():.2f}"
        )
        loss = fit.sigma[0] / fit.sigma_fisher[0]
        report(
            "sigma over Fisher's",
            f"{loss:.2f}, with fsky {np.mean(mask > 0.5):.2f}",
            1.5,
            loss < 1.5,
        )

        def without_b(seed, b=b, fit=fit):
            sky = bp.simulate(lmax=3 * NSIDE - 1, fields="TE", seed=seed, nside=NSIDE, **options)
            m = bp.measure(sky, LMAX, "TEB", mask=mask, force=True, **options)
            return m.estimate(b, subtract_lensing=False, progress=False).fnl[0] / fit.sigma[0]

        pulls = list(map(without_b, range(30)))
        report("E but no B", f"{np.mean(pulls):+.2f} sigma, rms {np.std(pulls):.2f}")


def exact_gain():
    """The template's few modes scatter so widely that 200 skies give its gain to 10% only.

    The weighting is linear, so its matrix on those modes gives the gain on many more skies.
    """
    top, mask = 12, hp.ud_grade(hp.read_map(MASK), NSIDE)
    sky = bp.simulate(lmax=3 * NSIDE - 1, fields="TEB", nside=NSIDE, experiment=INSTRUMENT)
    b, fields = bp.compute("tensor-equilateral", LMAX, fields="TEB"), bp.Fields("TEB")
    m = bp.measure(sky, LMAX, fields, INSTRUMENT, mask)
    fit, white = m.estimate(b), m.skies.whitening[: top + 1]
    terms = compressed(modes_of(b, LMAX, fields), m.skies.whitening, Runner(Alone()), 0.01).terms
    _, seen = observe(sky, LMAX, fields, INSTRUMENT, (mask, None), NoiseMaps(), None, None)
    methods = Methods.of("camb", "separable", "serial", 0.01, False)
    weighting = Weighting(seen, Theory.of("planck2018", 3 * NSIDE, fields, methods).spectra.signal)
    inverse, low = white.transpose(0, 2, 1) @ white, harmonics.degrees(LMAX) <= top
    root, degrees = np.linalg.pinv(white), harmonics.degrees(top)

    def masked(unit):
        """The filter stops at a residual that suits a whole sky, so one mode is made as strong."""
        alm = np.zeros((3, len(low)), complex)
        alm[:, low] = harmonics.multiplied(root, unit.view(complex).reshape(3, -1))
        out = weighting.alm(300 * alm * seen.window[harmonics.degrees(LMAX)].T)[:, low] / 300
        return harmonics.multiplied(inverse, out).ravel()

    is_free = np.tile(
        np.array([degrees > 1, (degrees > 1) & (np.arange(len(degrees)) > top)]).T.ravel(), 3
    )
    units = np.eye(len(is_free))[is_free]
    matrix, doubled = (
        np.array(list(map(masked, units))),
        np.where(np.arange(len(degrees)) > top, 2, 1),
    )
    random, products = np.random.default_rng(0), []
    for _ in range(10_000):
        alm = harmonics.gaussian(np.tile(np.eye(3), (top + 1, 1, 1)), random)
        gradient = terms.gradient(harmonics.multiplied(white.transpose(0, 2, 1), alm))
        addition = np.ascontiguousarray(harmonics.multiplied(white, gradient / 3))
        before, change = (
            (units @ np.ascontiguousarray(a).view(float).ravel() @ matrix).reshape(3, -1)
            for a in (alm, addition)
        )
        products.append(np.sum(doubled * terms.gradient(before).conj() * change).real)
    gain, error = np.array([np.mean(products), np.std(products) / 100]) / fit.response.item()
    report(
        "gain of the template",
        f"{gain:.3f} +- {error:.3f}, stated to {fit.calibration_error:.1%}",
        "5%",
        abs(gain - 1) < 0.05,
    )


def cost():
    code = (
        "import bispec_plugins as bp; e = bp.Experiment(30, 1.6, 2.2);"
        "sky = bp.simulate(lmax=383, fields='TEB', nside=128, experiment=e);"
        f"bp.measure(sky, 200, '%s', e, {MASK!r})"
    )
    (unit, _, _), (wall, memory, _) = python(code % "TE"), python(code % "TEB")
    measured = f"{wall:.0f} s, {wall / unit:.1f} times T and E, {memory:.1f} GB"
    report(
        "T, E and B at nside 128 and lmax 200", measured, "5, 4 GB", wall < 5 * unit and memory < 4
    )


def smica():
    """BISPEC_SMICA names the temperature map, smoothed to 60 arcmin at nside 128."""
    m = bp.measure(
        os.environ["BISPEC_SMICA"], 150, experiment=bp.Experiment(60), mask=MASK, units="uK", spin=2
    )
    print(m.estimate("tensor-equilateral"))


if __name__ == "__main__":
    run_sections(gain, exact_gain, cost, smica)
