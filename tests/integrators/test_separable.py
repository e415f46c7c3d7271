import numpy as np
import pytest
from helpers import EXACT, computed

import bispec_plugins as bp
from bispec_plugins.integrators.knots import is_gentle, ray_density
from bispec_plugins.numerics.reuse import Store
from bispec_plugins.numerics.triples import spread_triples
from bispec_plugins.primordial.bound import BoundShape

SEPARABLE = bp.integrator("separable")


def gap(first, second, triples, fields="TTT"):
    ells = np.transpose(triples)
    return np.max(
        np.abs(first(*ells, fields) - second(*ells, fields)) / second.scale(*ells, fields)
    )


@pytest.mark.slow
def test_exact_solution_to_a_tenth_of_a_percent():
    b = bp.compute("local", lmax=1800, rtol=0.001, **EXACT)
    ell = np.arange(2, 1801, 2)
    worst = max(np.abs(b.ratio(l1, ell, ell) - 1).max() for l1 in (ell, 2))
    assert worst < b.error < 0.001


def test_exact_local_has_the_papers_value():
    amplitude = 18 / 5 * (2 * np.pi**2 * 2.1e-9) ** 2 * 2.7255e6**3
    assert bp.exact_local(2, 3, 3) == pytest.approx(
        -amplitude / (375 * np.pi**2) * (2 / 72 + 1 / 144)
    )


def test_knots_give_what_exact_terms_do():
    as_function = bp.Shape(bp.shape("feature").function, parameters={"omega": 150.0})
    by_knots, by_terms = (
        bp.compute(shape, lmax=600) for shape in (as_function, bp.shape("feature", omega=150))
    )
    assert gap(by_knots, by_terms, spread_triples(600, 30)) < 0.005


def test_bispectra_are_linear_in_the_shape():
    mixed = bp.compute(2 * bp.shape("local") - bp.shape("dbi") / 4, lmax=100)
    ells = spread_triples(100, 20).T
    expected = 2 * computed("local")(*ells) - computed("dbi")(*ells) / 4
    assert np.max(np.abs(mixed(*ells) - expected) / mixed.scale(*ells)) < 0.003


@pytest.mark.parametrize("lmax", [2, 3, 9, 13, 57])
def test_any_lmax_gives_the_same_values(lmax):
    assert gap(bp.compute("dbi", lmax=lmax), computed(), spread_triples(lmax, 12)) < 0.003


def test_threads_do_not_change_the_result(monkeypatch):
    monkeypatch.setattr("bispec_plugins.framework.runner.KEPT", Store(0))
    one, three = (
        bp.compute("dbi", lmax=70, backend=bp.backend("serial", threads=n)) for n in (1, 3)
    )
    assert np.array_equal(one.samples.b.values, three.samples.b.values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "lmax", "triples"),
    [
        ("quasi-single-field", {}, 400, [(3, 377, 378), (101, 113, 128)]),
        ("collider", {"mu": 3}, 400, [(7, 377, 380), (101, 113, 128)]),
        ("resonant", {"omega": 10}, 400, [(3, 377, 378), (101, 113, 128)]),
        ("feature", {"omega": 1000}, 400, [(5, 377, 380), (101, 113, 128)]),
    ],
)
def test_hard_shapes_agree_with_the_triangle_method(name, parameters, lmax, triples):
    shape = bp.shape(name, **parameters)
    assert (
        gap(
            bp.compute(shape, triples=triples, integrator="adaptive"),
            bp.compute(shape, lmax=lmax),
            triples,
        )
        < 0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape",
    [
        bp.shape("resonant", omega=500),
        bp.shape("feature", omega=6000),
        bp.shape("feature", omega=1e6),
        lambda k1, k2, k3: np.sin(1.2448e6 * (k1 + k2 + k3)),  # an alias of a slow wave
        lambda k1, k2, k3: np.sin(1e9 * k1 * k2 * k3),
    ],
)
def test_what_cannot_be_resolved_is_refused(shape):
    with pytest.raises(bp.ResolutionError, match="cannot be resolved"):
        bp.compute(shape)


def test_limits_are_named():
    with pytest.raises(bp.ResolutionError, match="max_multipoles"):
        bp.compute("local", lmax=500, integrator=bp.integrator("separable", max_multipoles=12))


@pytest.mark.slow
def test_an_rtol_below_what_the_provider_can_give_is_not_met_in_silence():
    with pytest.warns(bp.AccuracyWarning, match="transfer functions"):
        assert bp.compute("local", lmax=20, rtol=1e-5).error > 1e-5


def test_zero_shape():
    assert bp.compute(lambda k1, k2, k3: 0, lmax=20)(4, 4, 4) == 0


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_single_precision_gives_the_same_bispectrum(size):
    quick = bp.compute(
        size * bp.shape("dbi"), 100, integrator=bp.integrator("separable", precision="single")
    )
    ells, b = spread_triples(100, 30).T, computed("dbi")
    assert 0 < np.max(np.abs(quick(*ells) / size - b(*ells)) / b.scale(*ells)) < 1e-4
    with pytest.raises(bp.InputError, match="'single' or 'double'"):
        bp.integrator("separable", precision="half")


@pytest.mark.parametrize("shape", ["dbi", "equilateral", "feature(omega=600)"])
def test_the_floor_of_the_scale_is_a_hundredth_of_the_local_shape(shape):
    b, triples = computed(shape, fields="TE"), spread_triples(100, 12)
    size = BoundShape(bp.shape(shape), b.cosmology.relative_power).size
    local = computed("local", fields="TE")
    for mix in ("TTT", "TEE"):
        floor = b.samples.floor(triples, tuple(map("TE".index, mix))) / (0.01 * size)
        assert np.max(np.abs(floor - local(*triples.T, mix)) / local.scale(*triples.T, mix)) < 0.02


def test_an_estimate_takes_coarser_grids_only_where_its_sum_allows(monkeypatch):
    monkeypatch.setattr("bispec_plugins.integrators.separable.integrator._SKETCH_LMAX", 2)
    b, ells = bp.compute("eft1", 200, rtol=0.001, **EXACT), spread_triples(200, 30).T
    nodes = []
    for rtol in (0.01, 0.001):
        quick = bp.compute("eft1", 200, integrator=SEPARABLE.quick(), rtol=rtol, **EXACT)
        rms = np.sqrt(np.mean(((quick(*ells) - b(*ells)) / b.scale(*ells)) ** 2))
        assert rms < quick.error < rtol
        nodes.append(len(quick.samples.b.ells))
    assert nodes[0] < nodes[1] < len(b.samples.b.ells)


def test_an_estimate_of_a_second_gentle_shape_needs_no_new_filters(monkeypatch):
    monkeypatch.setattr("bispec_plugins.integrators.separable.integrator._SKETCH_LMAX", 2)
    bp.compute("eft2", 200, integrator=SEPARABLE.quick(), **EXACT)
    monkeypatch.delattr("bispec_plugins.integrators.separable.projection.sum_over_wavenumber")
    for shape in ("dbi", "eft1"):
        assert bp.compute(shape, 200, integrator=SEPARABLE.quick(), **EXACT).error < 0.01


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ("dbi", True),
        ("collider", True),
        ("feature", False),
        (lambda *k: np.min(k, axis=0) / np.max(k, axis=0), False),
    ],
)
def test_a_wave_or_a_kink_is_not_gentle(shape, expected):
    bound = BoundShape(bp.shape(shape), bp.resolve_cosmology().relative_power)
    rays = ray_density(bound, 1e-5, 0.5, tolerance=0.003)
    assert is_gentle(bound, rays, tolerance=0.003) == expected


def test_an_estimate_follows_a_heavy_field_with_a_tensor_spline(monkeypatch):
    monkeypatch.setattr("bispec_plugins.integrators.separable.integrator._SKETCH_LMAX", 2)
    heavy = bp.shape("collider", mu=5, phase=1.6)
    quick, b = (bp.compute(heavy, 200, integrator=i) for i in (SEPARABLE.quick(), SEPARABLE))
    assert isinstance(quick.samples.b, bp.SplineCube)
    ells = spread_triples(200, 30).T
    assert np.sqrt(np.mean(((quick(*ells) - b(*ells)) / b.scale(*ells)) ** 2)) < quick.error
