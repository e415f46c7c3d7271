"""CMB-BEST's format, against that code's own results on a made-up file."""

import itertools
import shutil
import warnings

import h5py
import numpy as np
import pytest
from helpers import DATA, read_csv
from modal_files import bound_and_truth, write_modes

import bispec_plugins as bp
from bispec_plugins.constraints import modal_files

pytestmark = pytest.mark.filterwarnings("ignore:.*published fits")
FILE = DATA / "cmb_best_made_up.hdf5"
SHAPES = {
    "constant": lambda a, b, c: 1 + 0 * a,
    "running": lambda a, b, c: ((a + b + c) / 0.05) ** 0.3 * 27 * a * b * c / (a + b + c) ** 3,
    "sin10K": lambda a, b, c: np.sin(10 * (a + b + c)),
}


@pytest.mark.filterwarnings("ignore::bispec_plugins.errors.AccuracyWarning")
def test_every_row_of_cmb_best():
    rows = read_csv("cmb_best_expected.csv")
    for (group, fit), own in itertools.groupby(rows, lambda row: (row["group"], row["fit"])):
        own = list(own)
        c = bp.constrain([SHAPES.get(r["shape"], r["shape"]) for r in own], FILE, basis=group)
        found = {"f_NL": c.fnl, "sample_sigma": c.sigma}
        if fit == "single":
            found |= {"fisher_sigma": c.sigma_fisher, "lensing_bias": c.lensing_bias}
        else:
            found = {"f_NL": c.fnl_joint, "sample_sigma": c.sigma_joint}
        for name, values in found.items():
            for value, row in zip(values, own):
                assert abs(value - float(row[name])) < 1e-3 * float(row["fisher_sigma"])


def test_only_a_file_with_the_published_fits_is_plancks(monkeypatch):
    with pytest.warns(bp.BispecWarning, match=r"published fits: local is .* and not -1.09"):
        c = bp.constrain("local", FILE)
    assert "Planck" not in c.data + c.citation
    rows = [r for r in read_csv("cmb_best_expected.csv") if r["group"] == "legendre/base/TP"]
    own = {
        r["shape"]: [float(r[key]) for key in ("f_NL", "fisher_sigma", "sample_sigma")]
        for r in rows
        if r["fit"] == "single" and r["shape"] in modal_files.PUBLISHED
    }
    monkeypatch.setattr(modal_files, "PUBLISHED", own)
    assert "Planck 2018 IX" in bp.constrain("local", shutil.copy(FILE, "copy.hdf5")).citation


def test_the_smallest_basis_that_holds_a_shape_is_taken():
    assert bp.constrain("local", FILE).inputs["basis"] == "trio/TP"
    assert bp.constrain(SHAPES["sin10K"], FILE).inputs["basis"] == "legendre/base/TP"
    with pytest.raises(bp.ResolutionError, match="not held by the basis"):
        bp.constrain(bp.shape("feature", omega=500), FILE)
    with pytest.raises(bp.InputError, match="sinleg's modes"):
        bp.load_data(FILE, basis="legendre/sinleg/TP")
    with pytest.raises(bp.ResolutionError, match="cmb-best"):
        bp.constrain(bp.shape("feature", omega=20))


def test_a_damaged_file_is_refused():
    with h5py.File(shutil.copy(FILE, "copy.hdf5"), "a") as file:
        file["legendre/base/TP/gamma"][0, 0] = np.nan
    with pytest.raises(bp.InputError, match="not finite"):
        bp.load_data("copy.hdf5")


def test_scans_and_orthogonal_parts_are_joint_fits():
    data, grid = bp.load_data(FILE, basis="legendre/hires/TP"), {"omega": [15.0, 25.0]}
    joint = bp.constrain([bp.shape("feature", omega=25), "local"], data)
    part = bp.orthogonal_part(bp.shape("feature", omega=15), "local", data)
    for found in (bp.scan("feature", grid, data, marginalise="local"), bp.scan(part, grid, data)):
        assert found.fnl[1] == pytest.approx(joint.fnl_joint[0])
        assert found.sigma[1] == pytest.approx(joint.sigma_joint[0])


@pytest.mark.slow
def test_the_bound_holds_for_the_bispectra():
    data = bp.load_data(write_modes("modes.h5", {"legendre/base/TP": 10}, nodes=60, maps=5))
    basis = data.bases["legendre/base/TP"]()
    shape = bp.shape("running-local", n_ng=0.5)
    bound, truth = bound_and_truth(basis, shape, lmax=2000, rtol=0.03)
    assert truth < bound < 3 * truth


def test_a_hopeless_point_does_not_choose_the_basis_of_the_others():
    data = bp.load_data(DATA / "cmb_best_made_up.hdf5")
    with warnings.catch_warnings(action="ignore"):
        alone, beside = (
            bp.scan("feature", {"omega": [5, 10, 20, *far]}, data) for far in ([], [200])
        )
    np.testing.assert_allclose(beside.fnl[:3], alone.fnl)
    assert np.isnan(beside.fnl[3])
