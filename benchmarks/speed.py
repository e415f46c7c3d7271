"""Each figure of speed or memory beside its peer or limit: python speed.py [SECTION ...]"""

import contextlib
import heapq
import pickle
import shutil
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import camb
import numpy as np
from common import BISPEC, misses, process, python, reference, report, run_sections, seconds
from threadpoolctl import threadpool_limits

import bispec_plugins as bp
from bispec_backends.serial import SerialBackend
from bispec_plugins.framework.runner import running
from bispec_plugins.integrators.separable import projection
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.numerics.reuse import KEPT
from bispec_plugins.providers import line_of_sight

SCRATCH = tempfile.TemporaryDirectory()
RESULT = Path(SCRATCH.name) / "b.h5"
MAIN_JOB = [*BISPEC, "compute", "dbi", "-o", RESULT, "--overwrite"]
CAMB_PEER = """
import camb, camb.bispectrum as cb
p = camb.set_params(H0=67.36, ombh2=0.02237, omch2=0.12, tau=0.0544, As=2.1e-9, ns=0.9649, mnu=0.06)
p.DoLensing, p.max_l, p.max_eta_k, p.Accuracy.lSampleBoost = False, 2000, 5000, 50
settings = cb.BispectrumParams(do_lensing_bispectrum=False, do_primordial_bispectrum=True,
                               nfields={}, Slice_Base_L=10, deltas=[0])
cb.get_bispectrum(p, settings, {!r})
"""


def against_camb():
    process([*MAIN_JOB, "--lmax", 10])  # so that the kernels are compiled
    for fields, target in (("T", 70), ("TE", 25)):
        ours, memory, _ = min(process([*MAIN_JOB, "--fields", fields]) for _ in range(3))
        worst = misses(bp.load(RESULT), reference("dbi", fields)).max()
        theirs, their_memory, _ = python(CAMB_PEER.format(len(fields), f"{SCRATCH.name}/"))
        report(
            f"`bispec compute dbi`, {fields}, against CAMB's local bispectrum",
            f"{ours:.2f} s, {memory:.2f} GB, worst row {worst:.2%}; CAMB {theirs:.0f} s, "
            f"{their_memory:.1f} GB: {theirs / ours:.0f}x",
            f"{target}x",
            theirs / ours >= target and worst < 0.01,
        )


def start_up():
    caches = (f"{SCRATCH.name}/numba{run}" for run in range(3))
    first, later = np.min(
        [[process(MAIN_JOB, NUMBA_CACHE_DIR=cache)[0] for _ in range(2)] for cache in caches], 0
    )
    report(
        "the very first run, which compiles",
        f"{first:.1f} s, {later:.1f} s later: {first / later:.2f}x",
        "1.3x",
        first < 1.3 * later,
    )
    for word in ("--help", "plugins"):
        report(f"`bispec {word}`", f"{min(process([*BISPEC, word])[0] for _ in range(3)):.2f} s")


def in_one_process():
    params = bp.resolve_cosmology().camb_params()
    params.DoLensing = params.Want_CMB_lensing = False
    unit = seconds(lambda: camb.get_transfer_functions(params), 5)
    report("one `camb.get_transfer_functions` call, the unit below", f"{unit:.2f} s")

    def compare(work, function, target):
        ratio = seconds(function, 5) / unit
        report(work, f"{ratio:.2f} calls", f"{target} call", ratio < target)

    def each_once(work, function, names, target):
        ratios = [seconds(partial(function, name)) / unit for name in names]
        cells = ", ".join(f"{name} {ratio:.2f}" for name, ratio in zip(names, ratios))
        report(work, f"{cells} calls", f"{target} call", max(ratios) < target)

    smooth = ["dbi", "eft1", "ghost"]
    b = bp.compute("eft2")
    each_once("the bispectrum of one more shape", bp.compute, smooth, 1)
    compare("dbi again, whose filters are kept", lambda: bp.compute("dbi"), 1)
    halves = np.random.default_rng(0).integers(1, 1001, (3, 10**6))
    ells = halves.sum(axis=0) - halves
    compare("b at a million random triples", lambda: b(*ells), 1)
    m = bp.measure(bp.simulate(lmax=2000), 2000, progress=False)
    m.save(RESULT, overwrite=True)
    m = bp.load_measurement(RESULT)
    first = seconds(lambda: m.estimate(b)) / unit
    report(
        "the first estimate from a stored measurement, its bispectrum given", f"{first:.2f} calls"
    )
    m.estimate("eft2")
    each_once("f_NL and its error for one more shape", m.estimate, smooth, 0.1)
    each_once("the same for exact terms", m.estimate, ["local", "equilateral", "orthogonal"], 0.1)
    compare("the same, its bispectrum given", lambda: m.estimate(b), 0.1)


class Timed(SerialBackend):
    """Runs tasks in turn, and records each stage's task times and message sizes."""

    def __init__(self):
        super().__init__(threads=1)
        self.stages = []

    def map(self, function, tasks, finished):
        values, times = [], []
        for task in tasks:
            times.append(seconds(lambda task=task: values.append(function(task))))
        self.stages.append((function.__name__, times, [len(pickle.dumps(v)) for v in values]))
        return values


@contextlib.contextmanager
def counting(module, name, operations):
    """Yield a list that gets `operations(*arguments)` for each call of a module's function."""
    function, counts = getattr(module, name), []

    def counted(*arguments, **options):
        counts.append(operations(*arguments))
        return function(*arguments, **options)

    with mock.patch.object(module, name, counted):
        yield counts


def rates(lmax):
    """Return the seconds and operations of each step of dbi's bispectrum, on one core."""
    timed = Timed()
    KEPT.clear()
    with (
        counting(
            line_of_sight,
            "sum_over_distance",
            lambda table, k, chi, source, out: np.count_nonzero(source) * out.shape[1],
        ) as distances,
        counting(
            projection, "sum_over_wavenumber", lambda table, x, weight, live, *_: live.sum()
        ) as wavenumbers,
        # A single-precision product counts half, as it does against the machine's rate.
        counting(np, "matmul", lambda a, b: product_flops(a, b) * a.itemsize / 8) as flops,
    ):
        bp.compute("dbi", lmax, backend=timed)
    steps = {"transfer_rows": distances, "filters": wavenumbers, "slab": flops}
    return np.array(
        [
            (sum(sum(times) for name, times, _ in timed.stages if name == step), sum(counts))
            for step, counts in steps.items()
        ]
    )


def product_flops(a, b):
    stack = np.prod(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]))
    return 2 * stack * a.shape[-2] * a.shape[-1] * b.shape[-1]


def cores():
    matrix = np.ones((1500, 1500))
    with threadpool_limits(1):
        peak = 2 * 1500**3 / seconds(lambda: matrix @ matrix, 3)
    rate = max(flops / wall for wall, flops in (rates(2000)[2] for _ in range(3)))
    report(
        "the contractions on one core",
        f"{rate / 1e9:.0f} of {peak / 1e9:.0f} GFLOPS: {rate / peak:.0%}",
        "50%",
        rate > peak / 2,
    )

    def fresh(threads):
        KEPT.clear()
        bp.compute("dbi", fields="TE", backend=bp.backend("serial", threads=threads))

    def products(threads):
        with threadpool_limits(threads):
            return [matrix @ matrix for _ in range(4)]

    fresh(2)
    times = [
        [[seconds(partial(work, threads)) for threads in (1, 2)] for work in (fresh, products)]
        for _ in range(6)
    ]
    gain, limit = np.divide(*np.min(times, axis=0).T)
    report(
        "two threads against one, dbi with T and E",
        f"{gain:.2f}x; a bare matrix product {limit:.2f}x",
        "1.7x",
        gain >= 1.7,
    )


def growth():
    """Each step's time over its operations must not grow with lmax, beyond the timer's noise."""
    first = None
    for lmax in (500, 1000, 2000, 3500, 5000):
        wall, memory, _ = min(process([*MAIN_JOB, "--lmax", lmax]) for _ in range(2))
        times, operations = np.min([rates(lmax) for _ in range(3)], axis=0).T
        first = times / operations if first is None else first
        costs = times / operations / first
        steps = zip(("transfer", "filters", "contraction"), times, costs)
        report(
            f"`bispec compute dbi --lmax {lmax}`",
            f"{wall:.1f} s, {memory:.2f} GB; "
            + ", ".join(f"{name} {t:.2f} s ({cost:.1f})" for name, t, cost in steps),
            "4 GB; (1.5)",
            memory < 4 and costs.max() < 1.5,
        )


def triangle():
    triple, _, value, scale = next(r for r in reference("dbi", "T") if r[0] == (1000,) * 3)
    bp.compute("dbi", triples=[(1000, 1000, 2)], integrator="adaptive")

    def attempt(integrator):
        start = time.perf_counter()
        b = bp.compute("dbi", triples=[triple], integrator=integrator, progress=False)
        return time.perf_counter() - start, abs(b(*triple) - value) / scale, b.error

    fast, miss, _ = min(attempt("adaptive") for _ in range(3))
    report("`adaptive` at (1000, 1000, 1000)", f"{fast:.2f} s, off by {miss:.2%}")
    for size in (750, 1000, 1500, 2250, 3000, 4500, 6000):
        with warnings.catch_warnings(action="ignore"):
            slow, miss, error = attempt(bp.integrator("trapezoid", N=size))
        report(
            f"`trapezoid`, N = {size}",
            f"{slow / fast:.1f}x as long, off by {miss:.2%}, own estimate {error:.1%}",
            *(("5x", slow > 5 * fast) if miss <= 0.01 else ()),
        )
        if error <= 0.01:
            break


def mpi():
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    job = [*BISPEC, "compute", "dbi", "--integrator", "adaptive", "--backend", "mpi"]

    def wall(ranks, *triples):
        return process([launcher, "-n", ranks, *job, *triples], OMP_NUM_THREADS="1")[0]

    serial = min(wall(1, "--line", 2, "--lmax", 2) for _ in range(2))  # start-up, and one triple
    one, two = (wall(ranks, "--slice", 300, "--step", 10) for ranks in (1, 2))
    report(
        "two ranks against one, an `adaptive` slice",
        f"{one:.1f} s, {two:.1f} s: {one / two:.2f}x",
        "1.7x",
        one / two >= 1.7,
    )
    # A model: these task times, repeated for the slice's 1900 triples, dealt out as rank 0 does.
    timed = Timed()
    bp.compute("dbi", triples=bp.slice_triples(300, 10), integrator="adaptive", backend=timed)
    _, times, sizes = timed.stages[-1]
    tasks = np.repeat(times, len(bp.slice_triples(300, 1)) // len(times))
    for ranks in (10, 100, 1000):
        free, root = [0.0] * ranks, 0.0
        for task in tasks:  # 2 ms of polling a task, and 20 us of the root's time at 1 GB/s
            root = max(root, heapq.heappop(free)) + 2e-5 + max(sizes) / 1e9
            heapq.heappush(free, root + 2e-3 + task)
        gain = (serial + tasks.sum()) / (serial + max(free))
        report(
            f"MODEL: {ranks} ranks, {len(tasks)} tasks of {np.mean(times):.2f} s and "
            f"{max(sizes)} bytes, {serial:.1f} s of start-up",
            f"{gain:.0f}x",
        )


def forecasts():
    start = "import time, bispec_plugins as bp; t = time.time()"
    start += "; s = ['local', 'equilateral', 'orthogonal', 'dbi']"
    bp.forecast("local", 10)
    bispectra, forecast = (
        float(python(f"{start}; {work}; print(time.time() - t)")[2])
        for work in ("[bp.compute(x) for x in s]", "bp.forecast(s)")
    )
    report(
        "a forecast of four shapes against their bispectra",
        f"{forecast:.1f} s, {bispectra:.1f} s: {forecast / bispectra:.2f}x",
        "2x at most",
        forecast <= 2 * bispectra,
    )
    wall, memory, _ = python(f"{start}; bp.forecast(s, 3000, 'TE')")
    report(
        "the same with T and E at lmax 3000", f"{wall:.0f} s, {memory:.2f} GB", "4 GB", memory < 4
    )


def planck_sized_map():
    sky, stored = Path(SCRATCH.name) / "sky.fits", Path(SCRATCH.name) / "m.h5"
    process([*BISPEC, "simulate", "local", "--lmax", 2000, "--nside", 2048, "-o", sky])
    wall, memory, _ = process([*BISPEC, "measure", sky, "--lmax", 2000, "-o", stored])
    report(
        "`bispec measure`, nside 2048, lmax 2000, full sky",
        f"{wall:.0f} s, {memory:.1f} GB",
        "8 GB",
        memory < 8,
    )
    m, alm, workers = bp.load_measurement(stored), bp.simulate(lmax=2000)[None], SerialBackend()
    filters = Filters(m.basis.functions, m.whitening)
    transforms = seconds(
        lambda: workers.map(lambda rings: filters.maps(alm, rings).size, filters.parts, max)
    )
    with running(workers) as runner:
        cubic = seconds(lambda: filters.cubic(alm, runner))
    report(
        "its cubic term against its transforms alone",
        f"{cubic:.1f} s, {transforms:.1f} s: {cubic / transforms:.1f}x",
        "3x at most",
        cubic <= 3 * transforms,
    )


def tables():
    def load(count):
        random, path = np.random.default_rng(0), Path(SCRATCH.name) / "table.csv"
        k1, k2 = np.sort(1e-5 * 6e4 ** random.random((2, count)), axis=0)
        k = np.array([k1, k2, k2 + k1 * random.random(count)])
        np.savetxt(path, np.vstack([k, bp.shape("dbi")(*k)]).T, delimiter=",")
        return seconds(lambda: bp.tabulated_shape(path))

    small, large = load(10_000), load(100_000)
    report(
        "a shape table of 100 000 rows against 10 000",
        f"{large:.1f} s, {small:.1f} s: {large / small:.1f}x",
        "10x at most",
        large <= 10 * small,
    )


if __name__ == "__main__":
    run_sections(
        against_camb,
        start_up,
        in_one_process,
        cores,
        growth,
        triangle,
        mpi,
        forecasts,
        planck_sized_map,
        tables,
    )
