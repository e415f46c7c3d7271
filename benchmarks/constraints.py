"""Constraints: their errors against the forecast, their speed, and the p-value of a scan.

    BISPEC_PLANCK_PR4=binned_shape_data.npz python benchmarks/constraints.py [SECTION ...]

The section `library` takes most of the time. BISPEC_SHAPES may name some shapes for it.
"""

import os
import tempfile
import warnings

import numpy as np
import scipy
from common import BISPEC, process, report, run_sections, seconds

import bispec_plugins as bp
import bispec_shapes
from bispec_plugins.constraints.binned import BinnedShape
from bispec_plugins.constraints.resolution import RELEASE_POWER
from bispec_plugins.primordial.bound import BoundShape

PLANCK = {"fields": "TE", "experiment": "planck", "rtol": 0.03, "progress": False}
GRID = {"mu": np.linspace(1, 6, 100), "phase": np.linspace(0, np.pi, 100)}


def library():
    """sigma from the bins over sigma from the forecast, and the verdict on each shape."""
    data = bp.load_data()
    for name in os.environ.get("BISPEC_SHAPES", "").split() or bispec_shapes.bispec_shapes():
        try:
            with warnings.catch_warnings(action="ignore"):
                verdict = "warned" if bp.constrain(name, data).doubts else "accepted"
        except bp.ResolutionError:
            verdict = "refused"
        unchecked = 1 / np.linalg.norm(data.whitening @ data.template(bp.shape(name)))
        try:
            expected = bp.forecast(name, **PLANCK).sigma[0]
        except bp.ResolutionError:
            report(name, f"{verdict}, {unchecked:.4g}, no forecast")
            continue
        report(name, f"{verdict}, {unchecked:.4g} / {expected:.4g} = {unchecked / expected:.3g}")


def running():
    """The shift that the check predicts for a running shape, and sqrt(1 - r^2) from a forecast."""
    data = bp.load_data()
    for kind in ("local", "equilateral"):
        shapes = [bp.shape(f"running-{kind}", n_ng=index, pivot=0.06) for index in (0, 0.3, -0.3)]
        correlations = bp.forecast(shapes, **PLANCK).correlation[0]
        for shape, correlation in list(zip(shapes, correlations))[1:]:
            samples = data.probes.sample(BoundShape(shape, RELEASE_POWER))
            predicted = data.probes.changes(samples)[0].fnl
            report(
                shape.label, f"{predicted:.2f} sigma, forecast {(1 - correlation**2) ** 0.5:.2f}"
            )


def speed():
    data = bp.load_data()
    times = {}
    with warnings.catch_warnings(action="ignore"):
        for name in bispec_shapes.bispec_shapes():
            try:
                times[name] = 1e3 * seconds(lambda name=name: bp.constrain(name, data), 10)
            except bp.ResolutionError:
                continue
    slowest = max(times, key=times.get)
    measured = f"median {np.median(list(times.values())):.1f} ms, {slowest} {times[slowest]:.1f} ms"
    report("one shape", measured, "10 ms", times[slowest] < 10)

    with tempfile.TemporaryDirectory() as folder:
        outputs = ["-o", f"{folder}/dbi.h5", "--plot", f"{folder}/dbi.png", "--overwrite"]
        demo = min(process([*BISPEC, "compute", "dbi", *outputs])[0] for _ in range(2))
    command = min(process([*BISPEC, "constrain", "dbi"])[0] for _ in range(3))
    report("the command", f"{command:.2f} s, {command / demo:.2f} demos", "0.5", command < demo / 2)

    shape, centres = bp.shape("collider"), data.probes.triangles
    points = [{"mu": mu, "phase": phase} for mu in GRID["mu"] for phase in GRID["phase"]]
    bare = seconds(lambda: [shape.function(*centres, **point) for point in points], 3)
    bound = seconds(lambda: [shape.with_parameters(**point)(*centres) for point in points])
    whole = seconds(lambda: bp.scan(shape, GRID, data), 3)
    ratios = f"{whole / bare:.2f} of the bare function, {whole / bound:.2f} of calls to a Shape"
    report("a scan of 10 000 points", f"{whole:.2f} s, {ratios}", "about 1")


def measurement():
    """A scan against a full-sky measurement, and its distance from direct estimates."""
    import camb

    lmax = int(os.environ.get("BISPEC_LMAX", 2000))
    sky = bp.measure(bp.simulate(lmax=lmax, seed=1, progress=False), lmax=lmax, progress=False)
    sky.estimate("dbi")
    parameters = bp.resolve_cosmology().camb_params()
    parameters.DoLensing = parameters.Want_CMB_lensing = False
    unit = seconds(lambda: camb.get_transfer_functions(parameters), 2)
    report("one `camb.get_transfer_functions` call", f"{unit:.2f} s")
    families = {
        "collider": {"mu": np.linspace(1, 5, 41), "phase": np.linspace(0, 3, 16)},
        "quasi-single-field": {"nu": np.linspace(0.1, 1.4, 50)},
    }
    for name, grid in families.items():
        results = []
        cost = seconds(lambda: results.append(bp.scan(name, grid, sky, progress=False)))  # noqa: B023
        found, places = results[0], [(3, 4), (11, 7), (17, 2)]
        places = [place[: len(grid)] for place in places]
        members = [{key: grid[key][i] for key, i in zip(grid, place)} for place in places]
        direct = sky.estimate([bp.shape(name, **member) for member in members], progress=False)
        miss = np.max(abs(direct.fnl - [found.fnl[place] for place in places]) / direct.sigma)
        share = cost / found.fnl.size / unit
        measured = f"{cost:.1f} s, {share:.3f} CAMB calls a point, within {miss:.3f} sigma"
        report(f"{name}, {found.fnl.size} points, lmax {lmax}", measured, "0.1", share < 0.1)


def uniformity():
    """The global p-value on Gaussian data with the release's covariance."""
    data, generator = bp.load_data(), np.random.default_rng(0)
    grid = {"mu": np.linspace(1, 6, 11), "phase": np.linspace(0, np.pi, 6, endpoint=False)}
    factor = np.linalg.inv(data.whitening)
    found = []
    for seed in range(500):
        noise = factor @ generator.standard_normal(len(factor))
        sky = BinnedShape(data.x, data.y, noise, data.covariance, "noise")
        found.append(bp.scan("collider", grid, sky, draws=2000, seed=seed))
    for name in ("p_value", "local_p_value"):
        p = np.array([getattr(result, name) for result in found])
        test = scipy.stats.kstest(p, "uniform").pvalue
        report(name, f"{np.mean(p < 0.05):.1%} below 0.05, Kolmogorov-Smirnov p = {test:.2g}")


if __name__ == "__main__":
    run_sections(speed, uniformity, measurement, running, library)
