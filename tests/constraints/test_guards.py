"""What must not pass in silence."""

import numpy as np
import pytest
from helpers import real_file
from releases import write_release

import bispec_plugins as bp


def gentle(k1, k2, k3):
    return 27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3


@pytest.mark.parametrize(("centre", "width"), [(0.091, 0.004), (0.05, 0.0025), (0.16, 0.005)])
def test_a_feature_between_the_scales_is_seen(centre, width):
    def bump(*k):
        return gentle(*k) * (1 + 3000 * np.exp(-np.sum((np.array(k) - centre) ** 2, 0) / width**2))

    with pytest.raises((bp.ResolutionError, bp.AccuracyWarning), match="with scale"):
        bp.constrain(bump)


def test_a_scan_checks_more_than_its_middle_for_symmetry():
    def lopsided(k1, k2, k3, *, e=0.0):
        return gentle(k1, k2, k3) + e * k1 / k3

    with pytest.raises(bp.ShapeError, match="not symmetric"):
        bp.scan(lopsided, {"e": np.linspace(-1, 1, 5)})


def test_a_scan_names_no_best_value_of_a_parameter_that_only_scales():
    with pytest.warns(bp.AccuracyWarning, match="only scale the shape"):
        bp.scan("dbi-inflation", {"c_s": [0.02, 0.1, 0.5]})


def test_a_scan_names_the_points_that_would_be_refused():
    def family(k1, k2, k3, *, omega=0.0):
        return gentle(k1, k2, k3) * np.cos(omega * (k1 + k2 + k3))

    data = write_release("signal.npz", data=3000 * bp.load_data().template(bp.shape(gentle)))
    with pytest.warns(bp.AccuracyWarning, match="masked.*omega from 500 to 900"):
        found = bp.scan(family, {"omega": [0, 500, 900]}, data)
    assert np.isnan(found.fnl).tolist() == [False, True, True]
    assert found.p_value == pytest.approx(found.local_p_value)


@pytest.mark.parametrize("change", ["reversed", "rescaled", "negated"])
def test_an_altered_release_is_not_called_plancks(change):
    z = dict(np.load(real_file("planck_pr4/binned_shape_data_rounded.npz")))
    z |= {
        "reversed": {"x": z["x"][::-1], "y": z["y"][::-1]},
        "rescaled": {"data": 0.6 * z["data"], "cov": 0.36 * z["cov"]},
        "negated": {"data": -z["data"]},
    }[change]
    np.savez("altered.npz", **z)
    assert "other values" in bp.load_data("altered.npz").name
