"""The slow cases, each as a multiple of dbi in the same run: python slow_cases.py [SECTION ...]

Each shape is a whole process at lmax 2000 with an empty cosmology cache. SHAPES="A B" picks some.
"""

import functools
import os
import runpy
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import BISPEC, DATA, process, python, report, run_sections, seconds

import bispec_plugins as bp
from bispec_shapes import bispec_shapes

LITERATURE = runpy.run_path(str(DATA.parent / "literature.py"))["SHAPES"]
EQUILATERAL = bp.shape("equilateral")


def side_waves(k1, k2, k3):
    return np.sin(150 * k1) + np.sin(150 * k2) + np.sin(150 * k3)


def late_step(k1, k2, k3):
    return EQUILATERAL(k1, k2, k3) * (k1 + k2 + k3 < 0.1)


def turning_wave(k1, k2, k3):
    return LITERATURE["direction-2"](k1, k2, k3) * np.sin(100 * (k1 + k2 + k3))


def fast_turning_wave(k1, k2, k3):
    return LITERATURE["direction-2"](k1, k2, k3) * np.sin(200 * (k1 + k2 + k3))


def ratio_step(k1, k2, k3):
    return 1.0 * (np.minimum.reduce([k1, k2, k3]) > 0.2 * np.maximum.reduce([k1, k2, k3]))


def kink(k1, k2, k3):
    return np.minimum(np.minimum.reduce([k1, k2, k3]) / np.maximum.reduce([k1, k2, k3]), 0.27)


def equilateral_wave(k1, k2, k3):
    return EQUILATERAL(k1, k2, k3) * np.cos(3000 * (k1 + k2 + k3))


kinked, cut_off = LITERATURE["kinked"], LITERATURE["cut-off"]


def job(shape, fields="T"):
    source = f"{__file__}:{shape}" if shape in globals() else shape
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "b.h5"
        wall, memory, _ = process([*BISPEC, "compute", source, "--fields", fields, "-o", output])
        return wall, memory, bp.load(output).error


@functools.cache
def unit():
    wall = min(job("dbi")[0] for _ in range(3))
    report("`bispec compute dbi`, the unit", f"{wall:.1f} s")
    return wall


def timed(shapes, most, fields="T"):
    for shape in shapes:
        if shape in os.environ.get("SHAPES", shape).split():
            wall, memory, error = job(shape, fields)
            measured = f"{wall / unit():.1f}, {memory:.1f} GB, error {error:.2%}"
            report(f"`{shape}`, {fields}", measured, most, wall < most * unit())


def forecasts():
    forecast = partial(bp.forecast, fields="TE", progress=False)
    forecast("eft2")
    own = seconds(partial(forecast, "dbi"))
    report("a forecast of `dbi`, T and E, in one process", f"{own:.1f} s")
    for shape in ("collider(mu=5)", "spinning-collider(mu=5)"):
        ratio = seconds(partial(forecast, shape)) / own
        report(f"that of `{shape}`", f"{ratio:.1f}", 8, ratio < 8)


def library():
    timed(bispec_shapes(), 5)


def edges():
    timed(["kinked", "cut_off", "kink", "late_step"], 5)


def slowest():
    timed(["side_waves", "turning_wave", "collider(mu=20)", "equilateral_wave"], 15)
    timed(["nbd3", "feature(omega=3000)"], 30, "TE")


def refusals():
    for shape in ("feature(omega=6000)", "resonant(omega=300)", "ratio_step", "fast_turning_wave"):
        source = f"{__file__}:{shape}" if shape in globals() else shape
        code = (
            "import bispec_plugins as bp, pytest;"
            f"pytest.raises(bp.ResolutionError, bp.compute, {source!r})"
        )
        ratio = python(code)[0] / unit()
        report(f"the refusal of `{shape}`", f"{ratio:.1f}", 3, ratio < 3)


if __name__ == "__main__":
    run_sections(forecasts, library, edges, slowest, refusals)
