import functools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import BISPEC, DATA, MPIEXEC, bispec, csv_values, needs_mpi, run

import bispec_plugins as bp
from bispec_backends.serial import SerialBackend
from bispec_plugins.framework.checkpoint import Checkpoint
from bispec_plugins.framework.runner import running

EVERYTHING = """
import json, os, sys
import bispec_plugins as bp
from bispec_plugins import testing
from bispec_plugins.providers.camb import CambProvider

class Counted(CambProvider):
    def transfer(self, *arguments, **options):
        with open("calls", "a") as log:
            log.write(f"{os.getpid()}\\n")
        return super().transfer(*arguments, **options)

backend = bp.backend(sys.argv[1])
testing.check_backend(backend)
options = dict(backend=backend, provider=Counted())
triples = bp.slice_triples(24, 2)
whole = bp.compute("dbi", lmax=40, **options)
values = [*whole(*triples.T)]
values += [*bp.compute("dbi", triples=triples, integrator="adaptive", **options)(*triples.T)]
for method in ("adaptive", bp.integrator("trapezoid", N=200)):
    values.append(bp.compute("dbi", triples=[(8, 8, 10)], integrator=method, **options)(8, 8, 10))
sky = bp.simulate(whole, 100, lmax=24, nside=16, backend=backend)
sky[:500] = float("nan")
estimate = bp.measure(sky, 24, simulations=8, backend=backend).estimate(whole, backend=backend)
waves = bp.compute("tensor-scalar-local", 9, backend=backend, checkpoint=sys.argv[1])
values.append(waves.angle_averaged(3, 4, 5).real)
whole.save(f"{backend.processes}{sys.argv[1]}.h5")
if backend.is_root:
    print(json.dumps([*values, *estimate.fnl, *estimate.sigma]))
"""

FAILING = """
import threading
from bispec_plugins.framework.host import launcher_rank

def in_a_task(k1, k2, k3):
    if launcher_rank()[0] == 1 and threading.current_thread() is not threading.main_thread():
        raise RuntimeError("disk on fire")
    return 1.0

def outside_tasks(k1, k2, k3):
    if launcher_rank()[0] == 1:
        raise RuntimeError("disk on fire")
    return 1.0
"""

SLOW = """
import os, threading, time

def shape(k1, k2, k3):
    if threading.current_thread() is not threading.main_thread():
        open(f"pid-{os.getpid()}", "w").close()
        time.sleep(float(os.environ.get("DELAY", 0)))
    return 1.0
"""
SLOW_JOB = [
    "compute",
    "slow.py:shape",
    "--slice",
    "40",
    "--step",
    "2",
    "--integrator",
    "adaptive",
    "--provider",
    "large-angle",
]


@pytest.mark.slow
@needs_mpi
def test_several_ranks_equal_serial():
    Path("job.py").write_text(EVERYTHING)
    serial = json.loads(run(sys.executable, "job.py", "serial").stdout)
    Path("calls").unlink()
    done = run(MPIEXEC, "-n", 2, sys.executable, "job.py", "mpi")
    np.testing.assert_allclose(json.loads(done.stdout), serial, rtol=1e-10)
    assert len(set(Path("calls").read_text().split())) == 1
    assert bp.load("2mpi.h5").lmax == 40


@pytest.mark.slow
@needs_mpi
def test_the_users_communicator_shares_work_and_cores():
    Path("job.py").write_text(
        """
import os, time
from mpi4py import MPI
import bispec_plugins as bp
comm = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 2)
backend = bp.backend("mpi", comm=comm)
assert backend.threads <= max(1, len(os.sched_getaffinity(0)) // 3)
backend = bp.backend("mpi", comm=comm, threads=1)
ranks = backend.map(lambda pause: time.sleep(pause) or comm.rank, [1.5] + [0.01] * 10, max)
assert ranks == [0] + [comm.size - 1] * 10, ranks
"""
    )
    run(MPIEXEC, "-n", 3, sys.executable, "job.py")


LARGE_VALUES = """
import signal, time, tracemalloc
import numpy as np
import pytest
from mpi4py import MPI
from mpi4py.util import pkl5
import bispec_plugins as bp

SIZE, messages = 2**20, []  # far above the size at which a send waits for its receiver

def recording(method):
    def call(comm, value, *more):
        data, buffers = pkl5.pickle.dumps_oob(value)
        messages.append(len(data) + sum(memoryview(part).nbytes for part in buffers))
        return method(comm, value, *more)
    return call

for name in ("send", "isend", "bcast"):
    setattr(pkl5.Comm, name, recording(getattr(pkl5.Comm, name)))
backend = bp.backend("mpi", threads=3)

def large(n):
    return np.full(SIZE, n, np.uint8)

def check():
    values = backend.map(large, range(24), lambda *_: None)
    assert [(v.min(), v.max(), v.flags.writeable) for v in values] == [
        (n, n, True) for n in range(24)
    ]

tracemalloc.start()
check()
assert SIZE < max(messages) < 1.01 * SIZE
assert tracemalloc.get_traced_memory()[1] < 28 * SIZE  # each value is held once
with pytest.raises(ZeroDivisionError):  # while others are on their way
    backend.map(lambda n: large(n + 0 // (n - 7)), range(24), lambda *_: None)
check()

signal.signal(signal.SIGINT, signal.default_int_handler)
for victim in range(2):
    def interrupted(n):
        if MPI.COMM_WORLD.rank == victim and n == victim:
            signal.raise_signal(signal.SIGINT)
        return time.sleep(0.05) or large(n)

    with pytest.raises(KeyboardInterrupt):
        backend.map(interrupted, range(200), lambda *_: None)
    check()
"""


@needs_mpi
def test_large_values_travel_alone_and_outlast_failures_and_interrupts():
    Path("job.py").write_text(LARGE_VALUES)
    run(MPIEXEC, "-n", 2, sys.executable, "-m", "mpi4py", "job.py", timeout=60)


@pytest.mark.slow
@needs_mpi
@pytest.mark.parametrize("function", ["in_a_task", "outside_tasks"])
def test_a_rank_that_raises_ends_the_job_with_its_error(function):
    Path("model.py").write_text(FAILING)
    job = ["compute", f"model.py:{function}", *SLOW_JOB[2:], "--backend", "mpi", "-o", "b.h5"]
    done = run(MPIEXEC, "-n", 2, *BISPEC, *job, status=None, timeout=90)
    assert done.returncode != 0
    assert "disk on fire" in done.stderr
    assert not Path("b.h5").exists()


@needs_mpi
def test_the_serial_backend_under_mpiexec_says_so_and_writes_once():
    done = run(MPIEXEC, "-n", 2, *BISPEC, "compute", "dbi", "--lmax", 10, "-o", "b.h5")
    assert "--backend mpi" in done.stderr
    assert done.stderr.count("Wrote") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "stop", "then"),
    [
        (0, signal.SIGINT, 0),
        pytest.param(2, signal.SIGINT, 0, marks=needs_mpi),
        pytest.param(2, signal.SIGKILL, 3, marks=needs_mpi),
        pytest.param(2, signal.SIGTERM, 0, marks=needs_mpi),
    ],
)
def test_a_stopped_run_resumes(ranks, stop, then):
    def command(count, *more):
        launcher, backend = ([MPIEXEC, "-n", str(count)], "mpi") if count else ([], "serial")
        return [*launcher, *BISPEC, *SLOW_JOB, "--backend", backend, "-o", "b.csv", *more]

    Path("slow.py").write_text(SLOW)
    folder, deadline = Path("b.csv.checkpoint"), time.monotonic() + 120
    process = subprocess.Popen(
        command(ranks),
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"DELAY": "0.15"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while (
        len(list(folder.glob("task-*"))) < 2
        and process.poll() is None
        and time.monotonic() < deadline
    ):
        time.sleep(0.02)
    time.sleep(0.1)  # the checkpoint is announced within 0.05 s
    last_rank = max(int(path.name[4:]) for path in Path().glob("pid-*"))
    os.kill(last_rank if stop == signal.SIGKILL else process.pid, stop)
    said = process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert said.count("If the run is stopped, add --resume") == (ranks > 0), said
    if stop != signal.SIGKILL:
        assert "Traceback" not in said and "Error" not in said, said
        assert said.count("Interrupted. Add --resume") == 1, said
    assert not Path("b.csv").exists()
    finished = len(list(folder.glob("task-*")))

    if (ranks, then) == (0, 0):
        assert "--resume" in run(*command(0), status=2).stderr
        refused = run(*command(0, "--resume", "--rtol", "0.02"), status=2)
        assert "other inputs (rtol" in refused.stderr
    restored, total = map(
        int,
        re.search(
            r"(\d+) of (\d+) tasks restored", run(*command(then, "--resume")).stderr
        ).groups(),
    )
    assert 2 <= finished == restored < total
    assert not folder.exists()
    assert np.array_equal(csv_values(Path("b.csv").read_text()), uninterrupted())


@functools.cache
def uninterrupted():
    return csv_values(bispec(*SLOW_JOB).stdout)


def test_a_job_that_fails_during_a_transform_exits_cleanly():
    pytest.importorskip("ducc0")
    code = """
import sys, time, ducc0, numpy as np, bispec_plugins as bp
def task(fails):
    while not fails:
        ducc0.sht.synthesis_2d(
            alm=np.ones((1, 2080), complex), spin=0, lmax=63, geometry="GL", ntheta=64, nphi=128
        )
    time.sleep(0.1)
    sys.exit(7)
bp.backend("serial", threads=2).map(task, [False, True], max)
"""
    assert run(sys.executable, "-c", code, status=7).stderr == ""


class Interrupted(SerialBackend):
    """Runs tasks in turn, counts them, and is interrupted before one of them."""

    def __init__(self, at=None):
        super().__init__()
        self.at, self.count = at, 0

    def map(self, function, tasks, finished):
        values = []
        for index, task in enumerate(tasks):
            if self.count == self.at:
                raise KeyboardInterrupt
            self.count += 1
            values.append(function(task))
            finished(index, values[-1])
        return values


def masked_estimate(**options):
    sky = bp.simulate(lmax=24, nside=16)
    sky[:500] = np.nan
    return bp.measure(sky, 24, simulations=8, **options).linear.sum()


@pytest.mark.parametrize(
    "job", [lambda **options: bp.compute("dbi", lmax=33, **options)(10, 20, 20), masked_estimate]
)
def test_resuming_repeats_no_finished_task(job, monkeypatch):
    whole, rest = Interrupted(), Interrupted()
    monkeypatch.setattr(Interrupted, "processes", 2)  # which turns off what one process remembers
    expected = job(backend=whole)
    with pytest.raises(KeyboardInterrupt):
        job(backend=Interrupted(at=whole.count // 2), checkpoint="saved")
    assert job(backend=rest, checkpoint="saved", resume=True) == expected
    assert rest.count == whole.count - whole.count // 2


def test_checkpoint_format_version_1_opens():
    folder = shutil.copytree(DATA / "checkpoint_v1", "saved")
    assert Checkpoint(folder, {"lmax": 2}, resume=True).load("stage")[3].tolist() == [1, 2]


def test_a_checkpoint_resumes_although_this_release_records_more():
    folder = shutil.copytree(DATA / "checkpoint_v1", "saved")
    assert Checkpoint(folder, {"lmax": 2, "sources": "new"}, resume=True).load("stage")
    with pytest.raises(bp.InputError, match="lmax"):
        Checkpoint(folder, {"lmax": 3, "sources": "new"}, resume=True)


def test_costly_tasks_start_first_and_keep_their_places():
    started = []
    with running(bp.backend("serial", threads=1)) as runner:
        values = runner.map("tasks", lambda n: started.append(n) or 10 * n, [1, 3, 2], cost=float)
    assert (started, values) == ([3, 2, 1], [10, 30, 20])
