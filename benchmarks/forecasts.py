"""The figures of docs/forecasts.md: python benchmarks/forecasts.py [SECTION ...]

The section `simons` needs the folder simons_observatory, with the baseline curves of
simonsobs/so_noise_models v3.1.0, in the folder that BISPEC_TEST_DATA names.
"""

import functools
import os
from pathlib import Path

import numpy as np
from common import python, report, run_sections
from scipy.interpolate import CubicSpline

import bispec_plugins as bp
from bispec_plugins.analysis.experiments.sources import changed, resolve_experiment

SHAPES = ["local", "equilateral", "orthogonal"]
QUIET = {"progress": False}


@functools.cache
def bispectra():
    return [bp.compute(name, 3000, fields="TE", **QUIET) for name in SHAPES]


def listed(values):
    return ", ".join(f"{value:.3g}" for value in values)


def presets():
    names = ["planck", "litebird", "litebird+planck", "so-baseline"]
    names += [f"{name}+planck" for name in ("so-baseline", "so-goal", "cmb-s4")]
    for name, f in bp.compare_experiments(bispectra(), names, 3000, "TE", **QUIET).items():
        report(name, f"{listed(f.sigma)}; lensing adds {listed(f.lensing_excess)}")
    for fields in "TE":
        f = bp.forecast(bispectra(), 3000, fields, "planck", **QUIET)
        report(f"planck, {fields}", f"{listed(f.sigma)}; bias {listed(f.lensing_bias)}")


def planck():
    """How far each of the preset's assumptions moves the local error, which Planck gives as 5.1."""
    preset = resolve_experiment("planck")
    trials = [{}, {"lmin_e": 4}, {"lmax_e": 1500}, {"lmax_t": 2000}, {"fsky": 0.76}]
    for changes in trials:
        f = bp.forecast(bispectra()[0], 2500, "TE", changed(preset, **changes), **QUIET)
        report(f"planck {changes}", f"{f.sigma[0]:.3g}; lensed {f.sigma_lensed[0]:.3g}")


def strong_signal(lmax=100):
    """The scatter of local f_NL from E alone, on Gaussian skies and on far from Gaussian ones."""
    b = bp.compute("local", lmax, fields="TE", **QUIET)
    for fnl, skies in ((0, 1600), (500, 200)):
        fits = []
        for seed in range(skies):
            m = bp.measure(bp.simulate(b, fnl, lmax, "E", seed, **QUIET), lmax, "E", force=True)
            fits.append(m.estimate(b, subtract_lensing=False, **QUIET))
        values = np.array([fit.fnl[0] for fit in fits])
        measured = f"{values.mean():.0f} +- {values.std(ddof=1):.1f}; sigma {fits[0].sigma[0]:.1f}"
        report(f"f_NL = {fnl} on {skies} skies", measured)


def simons():
    stem = Path(os.environ["BISPEC_TEST_DATA"]) / "simons_observatory" / "SO_LAT_Nell"
    curves = [
        f"{stem}_T_atmv1_baseline_fsky0p4_ILC_CMB.txt(TT=Deproj-0, kind=Cl)",
        f"{stem}_P_baseline_fsky0p4_ILC_CMB_E.txt(EE=Deproj-0, kind=Cl)",
    ]
    real = bp.Experiment(fsky=0.4, lmin=40, noise=curves)
    for others in ([], ["planck"]):
        theirs, ours = (
            bp.forecast(bispectra(), 3000, "TE", [first, *others], **QUIET).sigma
            for first in (real, "so-baseline")
        )
        measured = f"{listed(theirs)}; the preset over that: {listed(ours / theirs)}"
        met = np.allclose(ours, theirs, rtol=0.1)
        report("+".join(["real curves", *others]), measured, "within 10%", met)


def lensing():
    """Coulton et al., arXiv:1912.07619, give 110% without noise and 35% for one like SO."""
    b = bp.compute("local", 3800, fields="TE", **QUIET)
    for experiment, published in (("cosmic-variance", 1.1), ("so-baseline+planck", 0.35)):
        excess = bp.forecast(b, 3800, "TE", experiment, **QUIET).lensing_excess[0]
        report(f"lensing's rise of sigma, {experiment}", f"{excess:.0%}", f"{published:.0%}")


def scatter(skies=200, lmax=200, omega=100, significance=10):
    """Fit f_NL and omega to simulated skies, by the largest likelihood along omega."""
    model = bp.shape("feature", omega=omega)
    fnl = significance * bp.forecast_parameters(model, 1, "omega", lmax, **QUIET).sigma[0]
    expected = bp.forecast_parameters(model, fnl, "omega", lmax, **QUIET)
    omegas = omega + expected.sigma[1] * np.linspace(-5, 5, 9)
    grid = [bp.compute(model.with_parameters(omega=value), lmax, **QUIET) for value in omegas]
    coefficients = np.array([bp.expand(b, **QUIET).coefficients for b in grid])
    fine = np.linspace(omegas[0], omegas[-1], 1001)
    information = CubicSpline(omegas, [bp.forecast(b, lmax, **QUIET).fisher[0, 0] for b in grid])
    fits = []
    for seed in range(skies):
        m = bp.measure(bp.simulate(grid[4], fnl, lmax, seed=seed, **QUIET), lmax, **QUIET)
        statistic = CubicSpline(omegas, np.tensordot(coefficients, m.cubic, 3) / 6)(fine)
        best = np.argmax(statistic**2 / information(fine))
        fits.append((statistic[best] / information(fine[best]), fine[best]))
    fits, error = np.transpose(fits), (2 * skies) ** -0.5
    for name, values, truth, sigma in zip(expected.names, fits, expected.fiducial, expected.sigma):
        measured = f"{values.mean():.4g} +- {values.std(ddof=1):.3g}"
        met = abs(values.std(ddof=1) / sigma - 1) < 3 * error
        report(f"{name} on {skies} skies", measured, f"{truth:.4g} +- {sigma:.3g}", met)
    report(
        "their correlation", f"{np.corrcoef(fits)[0, 1]:.2f}", f"{expected.correlation[0, 1]:.2f}"
    )


def speed():
    start = "import time, bispec_plugins as bp\n"
    work = {
        "bispectra": f"[bp.compute(s, 3000, fields='TE', progress=False) for s in {SHAPES}]",
        "forecast": f"bp.forecast({SHAPES}, 3000, 'TE', ['so-baseline', 'planck'], progress=False)",
    }
    alone, whole = (python(f"{start}{code}\nprint(time.process_time())") for code in work.values())
    ratio = float(whole[2]) / float(alone[2])
    measured = (
        f"{ratio:.2f} ({float(whole[2]):.1f} s of CPU; {whole[0] / alone[0]:.2f} by the clock)"
    )
    report("a forecast for two experiments over its bispectra", measured, "2", ratio <= 2)
    report("its peak memory", f"{whole[1]:.2f} GB", "4 GB", whole[1] < 4)


if __name__ == "__main__":
    run_sections(presets, planck, strong_signal, simons, lensing, scatter, speed)
