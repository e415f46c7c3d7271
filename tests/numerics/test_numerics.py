import itertools
import math

import mpmath
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import bispec_plugins as bp
from bispec_plugins.numerics import bessel, cubes, quadrature, splines
from bispec_plugins.numerics.triples import gaunt_factor

SIDES = (0.6, 0.5, 0.9)


def by_quadrature(triple, sides, n):
    """The integral with a Gaussian damping factor too wide to matter away from the edges."""
    x = np.arange(0.01, 3e4, 0.02)
    factors = [scipy.special.spherical_jn(ell, side * x) for ell, side in zip(triple, sides)]
    return 0.02 * np.sum(np.prod(factors, axis=0) * x**n * np.exp(-((x / 8e3) ** 4)))


def test_bessel_table():
    ells, x = np.array([2, 3, 10, 137, 2000]), np.random.default_rng(0).uniform(0, 3000, 3000)
    values = np.zeros((len(x), len(ells)), np.float32)
    bessel.bessel_table(ells, 100)  # so that the next call extends a table
    bessel.bessel_rows(bessel.bessel_table(ells, 3000), x, np.ones(len(x)), values)
    assert np.max(np.abs(values - scipy.special.spherical_jn(ells, x[:, None])) * x[:, None]) < 5e-5


def test_quadrature_rules():
    for x, w in (
        quadrature.log_linear_rule(1e-4, 60, per_efold=5, per_unit=3),
        quadrature.stepped_rule(lambda x: 0.1 * x / (1 + x), 1e-4, 60),
    ):
        assert w @ (x**2 * np.exp(-x)) == pytest.approx(2, rel=1e-5)


@given(st.integers(1, 9))
def test_packing_a_symmetric_cube_is_a_round_trip(size):
    cube = cubes.symmetrise(np.random.default_rng(size).random((size,) * 3))
    np.testing.assert_allclose(cubes.unpack_symmetric(cube[cubes.sorted_cells(size)], size), cube)


@pytest.mark.parametrize("triple", [(2, 2, 2), (3, 4, 5), (2, 3, 4)])
@pytest.mark.parametrize("n", [2, -1])
def test_series_against_quadrature(triple, n):
    assert bp.three_bessel_series(triple, *SIDES, n) == pytest.approx(
        by_quadrature(triple, SIDES, n), rel=1e-6
    )


def printed_series(triple, sides, n):
    """The last formula of the paper's appendix, to the letter."""
    total, sign = 0, (-1) ** (sum(triple) + n)
    for m in itertools.product(*(range(ell + 1) for ell in triple)):
        order = sum(m) - n + 2
        factor = math.prod(
            (-1) ** j * math.perm(ell + j, 2 * j) / math.factorial(j) for ell, j in zip(triple, m)
        )
        for flip in (None, 0, 1, 2):
            signed = [mpmath.mpf(-side if i == flip else side) for i, side in enumerate(sides)]
            w = sum(signed)
            common = w**order / mpmath.fprod((2 * side) ** (j + 1) for side, j in zip(signed, m))
            bracket = 1j * (1 - sign) * (mpmath.harmonic(order) - mpmath.log(abs(w)))
            bracket += mpmath.pi / 2 * (1 + sign) * mpmath.sign(w)
            total += (
                factor
                / mpmath.factorial(order)
                * common
                * bracket
                * (1 if flip is None else (-1) ** triple[flip])
            )
    return complex(1j ** (sum(triple) - n) * total)


@pytest.mark.parametrize("triple", [(2, 2, 2), (1, 2, 2)])
def test_the_printed_series_has_the_wrong_sign_for_odd_n(triple):
    with mpmath.workdps(40):
        assert printed_series(triple, SIDES, 2) == pytest.approx(
            by_quadrature(triple, SIDES, 2), rel=1e-6
        )
        assert printed_series(triple, SIDES, -1) == pytest.approx(
            -by_quadrature(triple, SIDES, -1), rel=1e-6
        )


@st.composite
def triples(draw, largest=9):
    halves = draw(st.tuples(*[st.integers(0, largest)] * 3))
    return tuple(sum(halves) - half + 2 for half in halves)


@pytest.mark.slow
@given(triples(), st.floats(0.02, 0.98), st.floats(0.02, 0.98))
def test_geometric_integral_against_the_series(triple, u, v):
    sides = 1 - np.array([u, (1 - u) * v, (1 - u) * (1 - v)])
    exact = bp.three_bessel_series(triple, *sides, 2)
    assert bp.geometric_integral(triple, *sides) == pytest.approx(exact, abs=1e-9 / sides.prod())


def test_geometric_integral_on_edges_at_corners_and_outside():
    edge = (1.0, 0.25, 0.75)
    assert bp.geometric_integral((4, 7, 9), *edge) == pytest.approx(
        2 * bp.three_bessel_series((4, 7, 9), *edge, 2)
    )
    # On an edge every Wigner function is +-1 at m = 0, and zero elsewhere, at any l.
    assert abs(bp.geometric_integral((1800, 1500, 700), *edge)) == pytest.approx(
        np.pi / 4 / np.prod(edge)
    )
    assert bp.geometric_integral((4, 7, 9), [0, 0.2], [1, 0.3], [1, 1.5]).tolist() == [0, 0]
    near_corner = (1e-3, 1, 0.9995)
    assert bp.geometric_integral((2, 12, 12), *near_corner) == pytest.approx(
        bp.three_bessel_series((2, 12, 12), *near_corner, 2)
    )


def test_geometric_integral_at_high_multipoles():
    triple, sides = (300, 450, 600), (0.45, 0.66, 0.89)
    x = np.arange(600.5, 6e4, 1.0)
    factors = [scipy.special.spherical_jn(ell, side * x) for ell, side in zip(triple, sides)]
    direct = np.sum(np.prod(factors, axis=0) * x**2 * quadrature.end_taper(x / 6e4))
    assert bp.geometric_integral(triple, *sides) == pytest.approx(direct, rel=1e-4)


def test_transfer_integral_against_the_series_and_with_a_tilt():
    transfer = bp.transfer_functions(lmax=20, provider="large-angle", rtol=0.001)
    for triple in [(2, 2, 2), (8, 10, 14)]:
        exact = -bp.three_bessel_series(triple, *SIDES, -1) / 125
        assert bp.transfer_integral(transfer, triple, *SIDES) == pytest.approx(exact, rel=2e-4)
    tilted = -by_quadrature((4, 4, 6), SIDES, -0.7) / 125 / transfer.r_star**0.3
    assert bp.transfer_integral(transfer, (4, 4, 6), *SIDES, tilt=0.3) == pytest.approx(
        tilted, rel=2e-4
    )
    assert bp.transfer_integral(transfer, (4, 4, 6), *SIDES, f=lambda k: k**0.3) == pytest.approx(
        tilted, rel=2e-4
    )


@given(triples(30))
def test_gaunt_factor_against_an_integral_of_legendre_polynomials(triple):
    mu, weights = np.polynomial.legendre.leggauss(100)
    three_j_squared = (
        weights @ np.prod([scipy.special.eval_legendre(ell, mu) for ell in triple], axis=0) / 2
    )
    size = np.sqrt(three_j_squared * np.prod(2 * np.array(triple) + 1) / (4 * np.pi))
    assert gaunt_factor(np.array(triple)) == pytest.approx((-1) ** (sum(triple) // 2) * size)


@pytest.mark.parametrize("count", [0, 30, 3000])
def test_a_tensor_spline_at_few_points_or_many_is_the_plain_sum(count):
    random, x = np.random.default_rng(0), np.linspace(0, 1, 50)
    basis, core = splines.SplineBasis(np.linspace(0, 1, 12)), random.normal(size=(12, 12, 12))
    points = random.integers(50, size=(count, 3))
    expected = np.einsum("abc,na,nb,nc->n", core, *basis(x)[points.T])
    values = splines.evaluate_cube(core, *basis.band(x), points)
    np.testing.assert_allclose(values, expected, atol=1e-12)
