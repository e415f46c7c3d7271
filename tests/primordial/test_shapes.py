import decimal
import fractions
import itertools
import math
import warnings
from pathlib import Path

import mpmath
import numpy as np
import pytest
import sympy
from helpers import computed
from hypothesis import given
from hypothesis import strategies as st

import bispec_plugins as bp
from bispec_plugins.cli.options import templates_with
from bispec_plugins.framework.registry import registry
from bispec_plugins.primordial.triangles import sample_triangles
from bispec_shapes import WITH_LEGS

NAMES = [plugin.name for plugin in registry().listing() if plugin.kind == "shape"]
NAMES = [name for name in NAMES if name not in WITH_LEGS]


@pytest.mark.parametrize(
    ("name", "k", "value"),
    [
        *(
            (name, (1, 1, 1), 1)
            for name in (
                "local",
                "equilateral",
                "orthogonal",
                "constant",
                "eft2",
                "quasi-single-field",
            )
        ),
        ("flattened", (1, 1, 1), 0),
        ("flattened", (2, 1, 1), 1),
        ("dbi", (1, 0.8, 0.5), 0.75349784),
        ("eft1", (1, 0.8, 0.5), 0.72193335),
        ("feature(omega=10, phase=0.5)", (0.1, 0.1, 0.1), math.sin(3.5)),
        ("resonant(omega=2)", (0.05, 0.05, 0.05), math.sin(2 * math.log(3))),
        ("collider(mu=2)", (1, 1, 1), math.cos(2 * math.log(0.25))),
    ],
)
def test_check_values(name, k, value):
    assert bp.shape(name)(*k) == pytest.approx(value, abs=1e-8)


def test_dbi_is_the_papers_sum():
    k = sample_triangles(50, squeeze=0.1)
    total = np.sum(k**5, axis=0)
    for a, b, c in itertools.permutations(k):
        total += 2 * a**4 * b - 3 * a**3 * b**2 + a**3 * b * c - 4 * a**2 * b**2 * c
    np.testing.assert_allclose(
        bp.shape("dbi")(*k), -3 / 7 * total / k.prod(axis=0) / k.sum(axis=0) ** 2
    )


@given(st.sampled_from(NAMES), st.sampled_from(NAMES), st.floats(-5, 5))
def test_shapes_add_and_scale(first, second, weight):
    a, b, k = bp.shape(first), bp.shape(second), sample_triangles(20)
    np.testing.assert_allclose((np.float64(weight) * a - b)(*k), weight * a(*k) - b(*k), atol=1e-9)
    np.testing.assert_allclose(sum([a, b])(*k), a(*k) + b(*k), atol=1e-9)


@pytest.mark.parametrize("integrator", ["separable", "adaptive", "trapezoid"])
def test_a_function_is_called_inside_the_triangle_only(integrator):
    def strict(k1, k2, k3):
        k = np.sort([k1, k2, k3], axis=0)
        return np.where((k[0] > 0) & (k[2] <= k[0] + k[1]), 1.0, np.nan)

    assert bp.compute(strict, triples=[(4, 4, 4)], integrator=integrator)(4, 4, 4) < 0


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b, c: 27 * math.prod([a, b, c]) / math.fsum([a, b, c]) ** 3,
        lambda a, b, c: (
            27 * a * b * c / np.sum([a, b, c]) ** 3
        ),  # runs on arrays, and is wrong there
    ],
)
def test_functions_of_scalars_work(function):
    flat = {"lmax": 20, "cosmology": {"ns": 1}}
    assert bp.compute(function, **flat)(4, 6, 8) == pytest.approx(
        bp.compute("eft2", **flat)(4, 6, 8), rel=1e-6
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b, c: np.log(0.05 - a - b - c), r"NaN.* at \(k1, k2, k3\) = \("),
        (lambda a, b, c: np.exp(1j * (a + b + c)), r"complex at \(k1"),
        (lambda a, b, c: a / b, r"not symmetric: S = .* at \(k1"),
        (lambda a, b, c: None, "failed to give one number"),
        (lambda a, b, c: {}[3], "KeyError"),
        (lambda a, b: 1, "three wavenumbers"),
        (lambda a, b, c, mu: mu, "needs a value for mu"),
        (
            bp.Shape(lambda a, b, c: 1, terms=lambda k: (k[None], np.ones((1, 1, 1)))),
            "separable terms",
        ),
        ("equilaterl", "Did you mean 'equilateral'"),
        ("feature(omgea=3)", "Did you mean 'omega'"),
        ("feature(omega=fast)", "must be a number"),
        ("quasi-single-field(nu=2)", "0 to 1.5"),
        (42, "A shape is"),
    ],
)
def test_bad_shapes_are_refused_before_any_long_work(function, message, monkeypatch):
    monkeypatch.delattr("bispec_plugins.engine.computation.transfer_for")
    with pytest.raises(bp.InputError, match=message):
        bp.compute(function)


def test_b_zeta_given_as_a_shape_warns():
    with pytest.raises(bp.AccuracyWarning, match="as B_zeta does"):  # an error in these tests
        bp.compute(lambda a, b, c: (a * b) ** -3 + (b * c) ** -3 + (a * c) ** -3, lmax=30)


def test_registering_again_replaces_the_shape(monkeypatch):
    monkeypatch.setattr(registry(), "plugins", registry().plugins.copy())
    values = []
    for height in (1, 3):

        @bp.register_shape("mine")
        def mine(k1, k2, k3, *, height=height):
            return height

        values.append(bp.compute("mine", lmax=20)(4, 4, 4))
    assert values[1] == pytest.approx(3 * values[0])
    with pytest.raises(bp.InputError, match="already offers"):
        bp.register_shape("local", mine)


def test_a_python_file_is_read_afresh():
    for height in (1, 2):
        Path("model.py").write_text(f"def shape(k1, k2, k3, *, x=1.0):\n    return {height} * x\n")
        assert bp.shape("model.py:shape", x=5)(1, 1, 1) == 5 * height
    with pytest.raises(bp.InputError, match="Did you mean 'shape'"):
        bp.shape("model.py:shap")
    Path("model.py").write_text("def shape(:")
    with pytest.raises(bp.ShapeError, match="SyntaxError"):
        bp.shape("model.py:shape")


def test_a_users_function_is_taken_literally():
    literal = bp.compute(lambda a, b, c: (a**3 + b**3 + c**3) / (3 * a * b * c), lmax=20)
    untilted = bp.compute("local", lmax=20, cosmology={"ns": 1})
    assert literal(4, 4, 4) == pytest.approx(untilted(4, 4, 4), rel=1e-3)
    assert literal(4, 4, 4) != pytest.approx(computed("local")(4, 4, 4), rel=0.1)


def test_momentum_dependent_fnl():
    k = sample_triangles(20)
    np.testing.assert_allclose(
        bp.momentum_fnl(3 * bp.shape("local"), *k, cosmology={"nrun": 0.02}), 3
    )
    assert bp.momentum_fnl("equilateral", 0.01, 0.01, 0.01) == pytest.approx(1)
    with pytest.raises(bp.InputError, match="triangle"):
        bp.momentum_fnl("local", 1, 1, 3)


def test_cosine_against_random_sampling():
    k = np.random.default_rng(0).uniform(0.01, 0.15, (3, 400_000))
    k = k[:, 2 * k.max(axis=0) < k.sum(axis=0)]
    a, b = (bp.shape(name)(*k) / np.sqrt(k.sum(axis=0)) for name in ("local", "dbi"))
    value = bp.cosine("local", "dbi", k_min=0.01, cosmology={"ns": 1})
    assert value == pytest.approx(a @ b / np.linalg.norm(a) / np.linalg.norm(b), abs=0.003)
    assert bp.cosine("dbi", -2 * bp.shape("dbi")) == pytest.approx(-1)


def test_a_value_that_the_name_overrules_draws_a_warning():
    with pytest.warns(bp.BispecWarning, match="mu=4 has no effect"):
        assert bp.shape("collider(mu=2)", mu=4).parameters["mu"] == 2
    with pytest.warns(bp.BispecWarning, match="mu=4 has no effect"):
        templates_with(["collider(mu=2)", "local"], ["mu=4"])
    with warnings.catch_warnings(action="error"):
        bp.shape("collider(mu=2)", mu=2, phase=1)
        both = templates_with(["collider(mu=2)", "collider"], ["mu=4"])
    assert [shape.parameters["mu"] for shape in both] == [2, 4]


def test_a_stored_result_takes_no_parameters():
    with pytest.raises(bp.InputError, match="stored result"):
        templates_with(["model.h5"], ["width=10"])


@pytest.mark.parametrize("number", [mpmath.mpf, sympy.Float, fractions.Fraction, decimal.Decimal])
def test_any_kind_of_number_may_be_returned(number):
    k = sample_triangles(5)
    np.testing.assert_allclose(bp.Shape(lambda a, b, c: number(a + b + c))(*k), k.sum(axis=0))
    on_arrays = np.frompyfunc(lambda a, b, c: number(a + b + c), 3, 1)
    np.testing.assert_allclose(bp.Shape(on_arrays)(*k), k.sum(axis=0))
    with pytest.raises(bp.ShapeError, match="complex"):
        bp.Shape(lambda a, b, c: mpmath.sqrt(-a))(*k)


def test_a_function_in_one_ordering_is_symmetrised():
    k = sample_triangles(9)
    one_term = bp.shape(lambda a, b, c: a**2 / (b * c), symmetrise=True)
    np.testing.assert_allclose(one_term(*k), bp.shape("local")(*k))
    for rule, order in (("ascending", 1), ("descending", -1)):
        found = bp.shape(lambda a, b, c: a / c, symmetrise=rule)(*k[[1, 2, 0]])
        np.testing.assert_allclose(found, (k[0] / k[2]) ** order)


def test_a_function_of_multipoles_is_no_shape():
    with pytest.raises(bp.ShapeError, match="templates in l"):
        bp.compute(lambda l1, l2, l3: 1 / (l1 * l2 * l3), 10)


def test_a_sum_keeps_its_parameters():
    k = sample_triangles(9)
    total = bp.shape("feature", omega=10) - 2 * bp.shape("feature", omega=20) + bp.shape("collider")
    assert {"omega_1", "omega_2", "mu", "phase_3"} < total.parameters.keys()
    moved = bp.shape(total, omega_2=30, mu=2)
    expected = np.sin(10 * k.sum(0)) - 2 * np.sin(30 * k.sum(0)) + bp.shape("collider", mu=2)(*k)
    np.testing.assert_allclose(moved(*k), expected)
    assert "omega=30" in moved.label
    with pytest.raises(bp.InputError, match="omega_1"):
        bp.shape(total, omega=1)
