"""Isocurvature and tensor legs: every reference row, and the time beside that of dbi."""

import csv
import runpy
import tempfile

import numpy as np
from common import BISPEC, DATA, process, report, run_sections

import bispec_plugins as bp
from bispec_plugins.numerics.triples import gaunt_size

FILE = DATA.parent / "legs.py"


def reference():
    rows = list(csv.DictReader((DATA / "helicity.csv").read_text().splitlines()))
    for name, shape in runpy.run_path(str(FILE))["SHAPES"].items():
        b, misses, beyond = bp.compute(shape, 300, fields="TEB", progress=False), [], 0
        for row in (row for row in rows if row["shape"] == name):
            at = *(int(row[key]) for key in ("l1", "l2", "l3")), row["fields"]
            miss = abs(b.angle_averaged(*at) - complex(float(row["real"]), float(row["imag"])))
            own = float(row["scale"]) * (0.01 if min(at[:3]) <= 10 else 0.003)
            beyond += miss > own + b.uncertainty(*at) * abs(gaunt_size(np.array(at[:3])))
            misses.append(miss / float(row["scale"]))
        measured = f"at most {max(misses):.2%}; {beyond} rows beyond the stated error"
        report(name, measured, "1%", max(misses) < 0.01 and not beyond)


def speed():
    def job(shape, fields, lmax=500):
        with tempfile.TemporaryDirectory() as folder:
            options = ["--lmax", lmax, "--fields", fields, "-o", f"{folder}/b.h5"]
            return process([*BISPEC, "compute", shape, *options])[:2]

    unit = min(job("dbi", "TE")[0] for _ in range(2))
    report("dbi, T and E", f"{unit:.1f} s")
    for shape, fields, most in (
        ("cdi-a-ii", "TE", 3),
        ("tensor-equilateral", "TEB", 10),
        ("gravity-ttt", "TEB", 10),
        ("gravity-tss", "TEB", 10),
    ):
        wall, memory = job(shape, fields)
        report(
            f"{shape}, {fields}",
            f"{wall / unit:.1f} times that, {memory:.2f} GB",
            most,
            wall < most * unit and memory < 2,
        )
    report(
        "tensor-scalar-local to l = 2000",
        "{:.0f} s, {:.1f} GB".format(*job("tensor-scalar-local", "TEB", 2000)),
    )


if __name__ == "__main__":
    run_sections(reference, speed)
