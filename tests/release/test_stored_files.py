"""What a release wrote still opens, and is written with the same entries and values today."""

import functools
import json

import numpy as np
import pytest
from helpers import DATA, csv_values
from releases import write_release

import bispec_plugins as bp
from bispec_plugins.cli.descriptions import describe

PLATEAU = {"provider": "large-angle"}


@functools.cache
def measured():
    return bp.measure(bp.simulate("local", 0, 20, **PLATEAU), 20, **PLATEAU)


SAME_VALUES = {
    "forecast": lambda: bp.forecast(["local", "equilateral"], 20, **PLATEAU),
    "comparison": lambda: bp.compare_experiments(
        "local", ["cosmic-variance", "planck"], 20, **PLATEAU
    ),
    "parameter_forecast": lambda: bp.forecast_parameters(
        "running-local", 1000, "n_ng", 20, **PLATEAU
    ),
    "estimate_by_lmax": lambda: measured().estimate_by_lmax("local", [15]),
}
SAME_KEYS = {
    "signal_to_noise": lambda: measured().signal_to_noise("local"),
    "estimate": lambda: measured().estimate("local"),
    "constraint": lambda: bp.constrain("dbi", write_release()),
    "scan": lambda: bp.scan("collider", {"mu": [1, 2]}, write_release()),
}


def assert_holds(now, stored):
    if isinstance(stored, dict):
        for key in stored.keys() - {"versions", "cosmology"}:  # which follow the installed CAMB
            assert_holds(now[key], stored[key])
    elif isinstance(stored, list):
        for pair in zip(now, stored, strict=True):
            assert_holds(*pair)
    else:
        assert now == (
            pytest.approx(stored, rel=2e-3, abs=1e-12) if isinstance(stored, float) else stored
        )


@pytest.mark.parametrize("name", [*SAME_VALUES, *SAME_KEYS])
def test_a_json_file_keeps_its_entries(name):
    path = DATA / f"{name}_v1.json"
    stored, now = json.loads(path.read_text()), (SAME_VALUES | SAME_KEYS)[name]().as_dict()
    assert stored.keys() <= now.keys()
    assert (now["format"], now["format_version"]) == (stored["format"], 1)
    assert stored["format"] in describe(str(path))[0]
    if name in SAME_VALUES:
        assert_holds(now, stored)


def test_the_csv_file_keeps_its_columns():
    stored = (DATA / "bispectrum_v1.csv").read_text()
    now = bp.compute("local", triples=[(4, 6, 8), (10, 10, 10)], **PLATEAU).csv_text()
    assert now.splitlines()[:2] == stored.splitlines()[:2]
    np.testing.assert_allclose(csv_values(now), csv_values(stored), rtol=1e-4)


def test_a_simulated_sky_opens_and_its_seed_still_gives_it():
    stored, now = DATA / "alm_v1.fits", bp.simulate("local", 100, 10, **PLATEAU)
    cubes = [bp.measure(sky, 10, **PLATEAU).cubic for sky in (stored, now)]
    np.testing.assert_allclose(*cubes, atol=1e-3 * abs(cubes[0]).max())


def test_files_with_spins_open_whole():
    b, rows = (
        bp.load(DATA / "bispectrum_spins_v3.h5"),
        csv_values((DATA / "bispectrum_v2.csv").read_text()),
    )
    np.testing.assert_allclose(b.angle_averaged(*rows[:, :3].T.astype(int)), rows[:, 3], atol=1e-6)
    stored = bp.load_measurement(DATA / "measurement_v4.h5")
    again = bp.measure(DATA / "sky_for_setup_v2.fits", 9, spin=2, setup=DATA / "setup_v2.h5")
    first, second = stored.estimate(b), again.estimate(b)
    assert first.sigma == pytest.approx(second.sigma, rel=0.01)
    assert abs(first.fnl - second.fnl) < 0.01 * first.sigma
