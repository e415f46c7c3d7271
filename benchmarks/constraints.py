"""Constraints: their errors against the forecast, their speed, and the p-value of a scan.

    BISPEC_PLANCK_PR4=binned_shape_data.npz python benchmarks/constraints.py [SECTION ...]

The section `library` takes most of the time. BISPEC_SHAPES may name some shapes for it.
"""

import itertools
import os
import tempfile
import warnings
from functools import partial

import numpy as np
import scipy
from common import BISPEC, process, python, report, run_sections, seconds
from modal_files import bound_and_truth, write_modes

import bispec_plugins as bp
import bispec_shapes
from bispec_plugins.constraints.binned import BinnedShape
from bispec_plugins.constraints.lensing_shape import POWERS
from bispec_plugins.constraints.resolution import RELEASE_POWER, tilt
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
    """What the bins' warning says of a running shape, beside the same from a forecast."""
    probes = bp.load_data().probes
    for kind in ("local", "equilateral"):
        shapes = [bp.shape(f"running-{kind}", n_ng=n) for n in (0, -0.5, 0.2, 0.5, 1)]
        f = bp.forecast(shapes, **PLANCK)
        samples = [probes.sample(BoundShape(shape, RELEASE_POWER)) for shape in shapes]
        for i in range(1, len(shapes)):
            said = probes.changes(samples[i])[0]
            gain = (
                f.fisher[0, i] / f.fisher[0, 0] * probes.size(samples[0]) / probes.size(samples[i])
            )
            report(shapes[i].label, f"sigma by {said.sigma:.0%}, forecast {abs(gain - 1):.0%}")


def modes():
    """One more shape in bases of the real sizes, and the bound on what a basis misses."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = write_modes(f"{folder}/m.h5", {"legendre/base/TP": 10, "legendre/hires/TP": 30})
        for name, limit, omega in (("legendre/base/TP", 0.1, 85), ("legendre/hires/TP", 1, 270)):
            data = bp.load_data(path, basis=name)
            first = seconds(partial(bp.constrain, "dbi", data))
            for shape in ("feature(omega=20)", "dbi", "running-local"):
                cost = seconds(partial(bp.constrain, shape, data), 3)
                report(
                    f"{name}, {shape}",
                    f"{cost:.3f} s, {cost / first:.2g} of the first",
                    limit,
                    cost < limit,
                )
            for shape in (
                "running-local(n_ng=-0.5)",
                "resonant(omega=3)",
                f"feature(omega={omega})",
            ):
                bound, truth = bound_and_truth(data.bases[name](), shape, fields="TE", rtol=0.03)
                report(f"{name}, {shape}", f"bound {bound:.3f}, from bispectra {truth:.3f}")


def large_scan():
    grid = "{'mu': np.linspace(1, 6, 500), 'phase': np.linspace(0, 3, 500)}"
    wall, memory, _ = python(
        f"import numpy as np, bispec_plugins as bp; bp.scan('collider', {grid})"
    )
    report("a scan of 250 000 points", f"{wall:.0f} s, {memory:.2f} GB", "0.5 GB", memory < 0.5)


def lensing():
    """The coefficients of the shape that lensing imitates."""
    exponents, places = np.unique(POWERS, return_inverse=True)

    def member(place):
        core = np.zeros((len(exponents),) * 3)
        core[*place] = 1
        orders = list(itertools.permutations(exponents[place]))
        return bp.Shape(
            lambda x, y, z: (
                sum(x**a * y**b * z**c for a, b, c in orders) / 6 * tilt(np.array([x, y, z]))
            ),
            terms=lambda k: (k ** exponents[:, None] * tilt(k[None]), core),
        )

    with warnings.catch_warnings(action="ignore"):
        f = bp.forecast(list(map(member, places.reshape(-1, 3))), **PLANCK)
    best = np.linalg.lstsq(f.correlation, f.lensing_bias / f.sigma, 1e-7)[0] * f.sigma
    # The bins weigh triangles a little differently, which the standard templates calibrate.
    data, standard = bp.load_data(), ["local", "equilateral", "orthogonal"]
    seen = np.array([data.whitening @ data.template(member(p)) for p in places.reshape(-1, 3)])
    own = np.array([data.whitening @ data.template(bp.shape(name)) for name in standard])
    wanted = bp.forecast(standard, **PLANCK).lensing_bias * np.sum(own**2, axis=1)
    best += np.linalg.lstsq(seen.T, np.linalg.lstsq(own, wanted - own @ (best @ seen))[0], 1e-7)[0]
    report("coefficients", ", ".join(f"{value:.8g}" for value in best))


def lensing_biases():
    names = "local equilateral orthogonal flattened constant dbi eft2 quasi-single-field collider"
    f = bp.forecast(names.split(), **PLANCK)
    for name, expected in zip(f.shapes, f.lensing_bias):
        c = bp.constrain(name)
        off = (c.lensing_bias[0] - expected) / c.sigma[0]
        report(name, f"{c.lensing_bias[0]:.2f}, forecast {expected:.2f}: {off:+.2f} sigma")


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
    with warnings.catch_warnings(action="ignore"):
        joint = seconds(lambda: bp.scan(shape, GRID, data, marginalise=["equilateral", "local"]), 3)
    report("the same with two templates", f"{joint / whole:.2f} of that", "about 1")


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
    run_sections(
        speed, uniformity, large_scan, measurement, modes, running, lensing, lensing_biases, library
    )
