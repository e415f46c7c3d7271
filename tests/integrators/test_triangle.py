import numpy as np
import pytest
from helpers import EXACT, bispec, computed

import bispec_plugins as bp


@pytest.mark.slow
def test_adaptive_against_the_exact_solution():
    ells = np.array([(2, 2, 2), (20, 20, 20), (150, 150, 150), (2, 600, 600), (10, 20, 30)]).T
    b = bp.compute("local", triples=ells.T, integrator="adaptive", **EXACT)
    assert np.all(np.abs(b.ratio(*ells) - 1) < b.uncertainty(*ells) / np.abs(b(*ells)))
    assert b.error <= 0.01


@pytest.mark.parametrize("grid", [1, 2, 5])
def test_a_coarse_first_grid_misses_nothing(grid):
    b = bp.compute(
        "local",
        triples=[(20, 20, 20)],
        integrator=bp.integrator("adaptive", initial_grid=grid),
        **EXACT,
    )
    assert b.ratio(20, 20, 20) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("triple", "integrator"),
    [
        ((20, 20, 20), bp.integrator("adaptive", initial_grid=2, depth=0)),
        ((200, 200, 200), bp.integrator("adaptive", depth=0)),
        ((60, 60, 60), bp.integrator("trapezoid", N=30)),
        ((2, 500, 500), bp.integrator("trapezoid", N=60)),
    ],
)
def test_too_little_depth_or_grid_gives_the_value_with_a_warning(triple, integrator):
    with pytest.warns(bp.AccuracyWarning, match="estimated error of"):
        b = bp.compute("local", triples=[triple], integrator=integrator, **EXACT)
    assert b.error > 0.01
    assert np.isfinite(b(*triple))


def test_trapezoid_with_polarization():
    triples = [(4, 6, 8), (6, 6, 8), (6, 6, 6)]
    b = bp.compute(
        "dbi", triples=triples, fields="TE", integrator=bp.integrator("trapezoid", N=150), rtol=0.02
    )
    whole = computed(fields="TE")
    for fields in ("TTT", "ETT", "TTE", "TEE", "EEE"):
        for triple in [*triples, (8, 4, 6)]:
            assert b(*triple, fields) == pytest.approx(
                whole(*triple, fields), abs=0.01 * whole.scale(*triple, fields)
            )


@pytest.mark.slow
def test_a_shape_that_does_not_split_goes_inside_the_k_integral():
    def changing(k1, k2, k3):
        return np.exp(-300 * (k1**2 + k2**2 + k3**2) / (k1 + k2 + k3)) + np.sin(
            900 * np.cbrt(k1 * k2 * k3)
        )

    triple = (10, 14, 20)
    by_triangle, by_knots = (
        bp.compute(changing, triples=[triple], integrator=name)
        for name in ("adaptive", "separable")
    )
    assert by_triangle(*triple) == pytest.approx(by_knots(*triple), rel=0.01)


def test_lines_slices_and_a_whole_small_bispectrum():
    triples = np.vstack([bp.equal_l_triples(12, 4), bp.slice_triples(20, 2)])
    b = bp.compute("dbi", triples=triples, integrator="adaptive")
    ells, line = b.equal_l()
    assert ells.tolist() == [2, 4, 8, 12]
    np.testing.assert_allclose(line, computed()(ells, ells, ells), rtol=0.01)
    points, values = b.slice(20)
    np.testing.assert_allclose(values, computed()(*points.T), rtol=0.01)
    assert bp.compute("dbi", lmax=3, integrator="adaptive")(3, 2, 3) == pytest.approx(
        computed()(3, 2, 3), rel=0.01
    )


@pytest.mark.parametrize("name", ["adaptive", "trapezoid"])
def test_hours_of_work_are_announced_before_they_start(name):
    with pytest.raises(bp.ResolutionError, match=r"would take about \S+ hours"):
        bp.compute("dbi", lmax=2000, integrator=name)


def test_a_kernel_serves_other_shapes_without_new_integrals(monkeypatch):
    kernel = bp.TriangleKernel((30, 20, 24), fields="TTE")
    expected = {name: computed(name, fields="TE")(30, 20, 24, "TTE") for name in ("local", "dbi")}
    monkeypatch.delattr("bispec_plugins.integrators.triangle.integrand.transfer_moments")
    for name, value in expected.items():
        assert kernel(name) == pytest.approx(value, rel=0.01)
    with pytest.raises(bp.InputError, match="does not scale"):
        kernel("feature")


def test_a_kernel_with_a_tilt():
    def tilted(k1, k2, k3):
        return (k1 + k2 + k3) ** 0.3

    expected = bp.compute(tilted, lmax=12)(8, 10, 12)
    assert bp.TriangleKernel((8, 10, 12), tilt=0.3)(tilted) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_verify_passes_a_right_result_and_fails_a_wrong_one():
    import h5py

    computed(lmax=40).save("b.h5")
    assert bispec("verify", "b.h5").stdout.count("agree") >= 4
    with h5py.File("b.h5", "r+") as file:
        file["grid/b"][:] *= 1.03
    assert "DISAGREE" in bispec("verify", "b.h5", status=1).stdout


def test_verify_checks_adaptive_by_separable_and_asks_for_an_unregistered_shape():
    def own(k1, k2, k3):
        return k1 * k2 * k3 / (k1 + k2 + k3) ** 3

    b = bp.compute(own, triples=[(4, 6, 8)], integrator="adaptive")
    report = bp.verify(b)
    assert report.ok
    assert report.methods == ("adaptive", "separable")
    b.save("b.h5")
    with pytest.raises(bp.InputError, match="holds no code"):
        bp.verify("b.h5")
    with pytest.raises(bp.InputError, match="not the one"):
        bp.verify("b.h5", shape="dbi")
    assert bp.verify("b.h5", shape=own)
