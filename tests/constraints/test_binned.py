import json
from pathlib import Path

import numpy as np
import pytest
from helpers import real_file
from releases import X, Y, covariance, local, noise, write_release

import bispec_plugins as bp
from bispec_plugins.primordial.triangles import triangle_grid

REAL = "planck_pr4/binned_shape_data_rounded.npz"


def plain(k1, k2, k3):
    return 27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3


def test_the_published_values():
    published = {
        "local": (4.034, 5.595),
        "equilateral": (-3.292, 46.87),
        "orthogonal": (-26.54, 24.88),
        "constant": (12.3, 25.3),
        "eft2": (16.5, 32.1),
        "dbi": (8.8, 40.8),
    }
    found = bp.constrain(list(published), real_file(REAL))
    fnl, sigma = np.array(list(published.values())).T
    assert np.all(abs(found.fnl - fnl) < 0.01 * sigma)
    np.testing.assert_allclose(found.sigma, sigma, rtol=0.002)
    assert found.data.startswith("Planck PR4") and "Philcox" in found.citation
    assert bp.constrain(plain, real_file(REAL)).fnl[0] == pytest.approx(16.5, abs=0.05 * 32.1)


def test_against_generalised_least_squares():
    templates = np.array([local(), np.ones(len(X))])
    weighted = np.linalg.solve(covariance(), templates.T).T
    fisher, statistic = weighted @ templates.T, weighted @ noise(0)
    found = bp.constrain(["local", "constant"])
    np.testing.assert_allclose(found.fnl, statistic / np.diag(fisher), rtol=1e-7)
    np.testing.assert_allclose(found.sigma, np.diag(fisher) ** -0.5, rtol=1e-7)
    np.testing.assert_allclose(found.fnl_joint, np.linalg.solve(fisher, statistic), rtol=1e-7)
    np.testing.assert_allclose(found.sigma_joint**2, np.diag(np.linalg.inv(fisher)), rtol=1e-7)
    residual = noise(0) - 3 * local()
    chi_squared = [r @ np.linalg.solve(covariance(), r) for r in (noise(0), residual)]
    assert found.log_likelihood(3)[0] == pytest.approx(-np.diff(chi_squared)[0] / 2)
    assert "with other values" in found.data


def test_a_plain_function_is_read_literally_at_the_stated_scale():
    tilt = (X * Y * (0.07 / 0.05) ** 3) ** (2 / 3 * (0.9660499 - 1))
    path = write_release("signal.npz", data=40 * plain(X, Y, 1) / tilt + 5 * local())
    found = bp.constrain([plain, "local", "equilateral"], path)
    np.testing.assert_allclose(found.fnl_joint, [40, 5, 0], atol=1e-6)


def test_scalar_functions_tables_and_bispectra():
    expected = bp.constrain(plain)
    a, b, c = triangle_grid(30)
    table = bp.tabulated_shape(
        {"alpha": b - c, "beta": 1 - a, "S": plain(a, b, c)}, outside="extrapolate"
    )
    computed = bp.compute(plain, lmax=10, provider="large-angle")
    found = bp.constrain([lambda a, b, c: float(plain(a, b, c)), table, computed])
    np.testing.assert_allclose(found.fnl, expected.fnl[0], atol=0.02 * expected.sigma[0])


def test_a_table_that_ends_too_soon_is_not_trusted():
    a, b, c = triangle_grid(20)
    keep = np.min([a, b, c], axis=0) > 0.05
    rows = {"alpha": b - c, "beta": 1 - a, "S": bp.shape("local")(a, b, c)}
    table = bp.tabulated_shape({key: v[keep] for key, v in rows.items()}, outside="zero")
    with pytest.raises(bp.ResolutionError, match="Add rows"):
        bp.constrain(table)


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ("running-equilateral(n_ng=0.4)", "runs with scale"),
        ("running-local(n_ng=-0.3)", "runs with scale"),
        ("collider(mu=20)", "between the bins"),
        (bp.shape("local") + 0.6 * bp.shape("direction-dependent", L=2), "angle"),
    ],
)
def test_what_the_bins_resolve_poorly_draws_a_warning(shape, cause):
    with pytest.warns(bp.AccuracyWarning, match=f"{cause}.*bispec measure"):
        found = bp.constrain(shape)
    assert cause in str(found)
    assert cause in found.as_dict()["doubts"][0]


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ("feature", "runs with scale"),
        ("resonant(omega=72.5)", "runs with scale"),
        (lambda a, b, c: 1.0 * (a + b + c < 0.02), "runs with scale"),
        ("collider(mu=72.5)", "between the bins"),  # one turn a bin, so that it looks smooth
        ("warm", "angle"),
        ("direction-dependent(L=2)", "angle"),
        (lambda a, b, c: (a * b) ** -3 + (b * c) ** -3 + (a * c) ** -3, "B_zeta"),
    ],
)
def test_what_they_cannot_resolve_is_refused(shape, cause):
    with pytest.raises(bp.ResolutionError, match=f"{cause}.*bispec measure"):
        bp.constrain(shape)


def test_what_they_resolve_draws_no_warning():
    shapes = ["orthogonal", "flattened", "ghost", "quasi-single-field", "collider(mu=5)"]
    shapes += ["scalar-exchange", "running-local(n_ng=0.05)", lambda a, b, c: 1.0]
    assert bp.constrain(shapes).doubts == ()


def test_a_joint_fit_that_rests_on_what_the_bins_miss_warns_when_it_is_read():
    found = bp.constrain(["equilateral", "running-equilateral(n_ng=0.1)"])
    assert found.doubts == ()
    with pytest.warns(bp.AccuracyWarning, match="joint fit.*runs with scale"):
        found.fnl_joint  # noqa: B018


def test_the_orthogonal_part_has_the_joint_constraint_and_no_correlation():
    templates = ["equilateral", "local"]
    part = bp.orthogonal_part("collider", templates)
    alone, joint = bp.constrain([part, *templates]), bp.constrain(["collider", *templates])
    assert alone.fnl[0] == pytest.approx(joint.fnl_joint[0])
    assert alone.sigma[0] == pytest.approx(joint.sigma_joint[0])
    np.testing.assert_allclose(alone.correlation[0, 1:], 0, atol=1e-8)
    with pytest.raises(bp.InputError, match="degenerate"):
        bp.orthogonal_part("flattened", ["equilateral", "orthogonal"])


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ("lensing", {}, "no primordial shape"),
        (lambda a, b, c: a / b, {}, "not symmetric"),
        (lambda a, b, c: 0.0, {}, "zero in every bin"),
        ("local", {"rtol": 0.1}, "for a measurement"),
        ("local", {"data": "planck"}, "no file planck.*planck-pr4"),
        ("local", {"data": 3}, "data must be"),
    ],
)
def test_bad_input(shape, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.constrain(shape, **options)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": X[1:]}, "one length"),
        ({"x": X / 3}, "must be triangles"),
        ({"data": X * np.nan}, "finite"),
        ({"data": X.astype(object)}, "plain arrays"),
        ({"cov": np.triu(covariance())}, "not symmetric"),
        ({"cov": np.ones((len(X), len(X))) - np.eye(len(X)) / 2}, "not positive definite"),
    ],
)
def test_a_file_is_judged_by_its_content(arrays, message):
    with pytest.raises(bp.InputError, match=f"{message}.*Binned-Bispectrum-Shape"):
        bp.constrain("local", write_release("bad.npz", **arrays))


def test_files_that_are_something_else(release):
    np.savez("other.npz", x=X)
    Path("cut.npz").write_bytes(release.read_bytes()[:9000])
    Path("page.npz").write_text("<!DOCTYPE html>")
    Path("map.fits").write_text("SIMPLE  =  T")
    messages = {"other.npz": "no array y", "cut.npz": "whole", "page.npz": "whole"}
    for name, message in (messages | {"map.fits": "is a map"}).items():
        with pytest.raises(bp.InputError, match=message):
            bp.constrain("local", name)


def test_the_order_and_precision_of_the_bins_do_not_matter():
    order = np.random.default_rng(0).permutation(len(X))
    arrays = {"x": X[order], "y": Y[order], "data": noise(0)[order]}
    arrays["cov"] = covariance()[np.ix_(order, order)]
    path = write_release("single.npz", **{key: np.float32(a) for key, a in arrays.items()})
    assert bp.constrain("dbi", path).fnl == pytest.approx(bp.constrain("dbi").fnl, rel=1e-4)


def test_json_names_the_data_and_survives_degenerate_shapes():
    bp.constrain(["local", 2 * bp.shape("local")]).save("c.json")
    stored = json.loads(Path("c.json").read_text())
    assert stored["format_version"] == 1
    assert stored["fnl"][0] == pytest.approx(2 * stored["fnl"][1])
    assert stored["fnl_joint"] is None
    assert stored["citation"] in stored["citations"]
