"""What the benchmarks share: timing, memory, reference values and the report."""

import csv
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

DATA = Path(__file__).resolve().parents[1] / "tests" / "data"
sys.path.append(str(DATA.parent))  # the tests' made-up files serve here too
BISPEC = [sys.executable, "-m", "bispec_plugins"]


def seconds(function, repeats=1):
    """Return the shortest wall time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


# A child starts with its parent's peak memory, so a small process stands between.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print("\\n", time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def process(command, **environment):
    """Run a command with an empty cosmology cache. Return its seconds, peak GB and output."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"BISPEC_CACHE": cache} | environment
        metered = [sys.executable, "-c", _METER, *map(str, command)]
        done = subprocess.run(metered, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    output, wall, memory = f"- {done.stdout}".rsplit(maxsplit=2)
    return float(wall), int(memory) / (1e9 if sys.platform == "darwin" else 1e6), output[2:]


def python(code, **environment):
    """Run code as `process` does, with this folder's modules at hand."""
    return process(
        [sys.executable, "-c", code], PYTHONPATH=str(Path(__file__).parent), **environment
    )


def reference(shape, fields="TE", file="reduced_bispectrum.csv"):
    """Return the reference rows as (triple, fields, b, scale)."""
    rows = csv.DictReader((DATA / file).read_text().splitlines())
    return [
        ((int(r["l1"]), int(r["l2"]), int(r["l3"])), r["fields"], float(r["b"]), float(r["scale"]))
        for r in rows
        if r["shape"] == shape and set(r["fields"]) <= set(fields)
    ]


def literature():
    """Return the hard shapes by name, and the file that defines them."""
    path = DATA.parent / "literature.py"
    return runpy.run_path(str(path))["SHAPES"], path


def misses(b, rows):
    return np.array([abs(b(*triple, mix) - value) / scale for triple, mix, value, scale in rows])


def report(work, measured, target="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"| {work} | {measured} | {target} | {verdict} |", flush=True)


def run_sections(*sections):
    """Run the sections named on the command line, or all of them."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose from: {' '.join(by_name)}")
    print("| work | measured | target | |\n|---|---|---|---|")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
