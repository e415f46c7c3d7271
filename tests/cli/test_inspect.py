import json
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, INPUTS, bispec

import bispec_plugins as bp
from bispec_plugins.cli.descriptions import describe
from bispec_plugins.maps.sky.fits import write_sky


@pytest.mark.parametrize(
    ("file", "words"),
    [
        (DATA / "bispectrum_grid_v1.h5", "bispec-plugins bispectrum, format version 1"),
        (DATA / "measurement_v2.h5", "bispec-plugins measurement, format version 2"),
        (DATA / "transfer_v1.h5", "r_star: "),
        (DATA / "estimate_v1.json", "bispec-plugins estimate, format version 1"),
        (DATA / "checkpoint_v1", "a checkpoint with 1 finished"),
        (INPUTS / "beams/with_errors.txt", "as a beam: T is column 2 (b_l), which serves E too"),
        (INPUTS / "noise/remark.txt", "as noise: TT is column 2; C_l in uK2; l = 2 to 100"),
        (INPUTS / "shapes/ratios.txt", "as a shape: ratio1 is column 1 (k1/k3)"),
        (INPUTS / "cosmologies/decay.yaml", "as a cosmology for CLASS"),
    ],
)
def test_each_kind_of_file(file, words):
    assert words in "\n".join(describe(str(file)))


def test_files_that_say_what_they_are():
    Path("s.json").write_text(json.dumps({"format": "bispec-plugins scan", "format_version": 7}))
    assert describe("s.json") == ["s.json: bispec-plugins scan, format version 7"]
    np.savez("bins.npz", x=np.ones(3), y=np.ones(3), data=np.ones(3), cov=np.eye(3))
    assert "binned shape function, as Planck's is: 3 bins" in describe("bins.npz")[0]
    write_sky("sky.fits", bp.simulate(lmax=8, nside=4), {"SEED": 5}, overwrite=False)
    lines = describe("sky.fits")
    assert "as a sky" in lines[0]
    assert lines[1:] == ["  BISPECV: 1", "  SEED: 5"]


def test_a_result_keeps_the_lines_of_the_log():
    Path("t.csv").write_text("l1,l2,l3\n2,2,2\n")
    Path("c.yaml").write_text("ns: 1\n")
    options = "--triples t.csv --cosmology c.yaml --provider large-angle -o b.h5".split()
    log = bispec("compute", "local", *options).stderr
    kept = bp.load("b.h5").inputs["files"]
    assert [line.split()[0] for line in kept] == ["t.csv", "c.yaml"]
    assert all(f"Read {line}." in log and f"      {line}" in describe("b.h5") for line in kept)


def test_the_command_prints_a_reading_or_the_option_that_is_needed():
    path = INPUTS / "noise/two_methods.txt"
    assert f"{path}(TT=2)" in bispec("inspect", path, status=2).stderr
    done = bispec("inspect", f"{path}(TT=method1)", "--as", "noise")
    assert done.stdout.startswith(f"{path} as noise: TT is column 3 (method1)")
    assert not done.stderr
