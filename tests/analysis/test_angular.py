"""A bispectrum that turns with the angle, through files, forecasts, expansions and maps."""

import functools
import itertools

import numpy as np
import pytest
from helpers import DATA, EXACT
from hypothesis import given
from hypothesis import strategies as st
from literature import direction
from paired_skies import assert_unit_gain, simulated_pair

import bispec_plugins as bp
from bispec_plugins import plots
from bispec_plugins.numerics.harmonics_of_angle import angle_harmonics
from bispec_plugins.numerics.triples import gaunt_factor, lattice_triples
from bispec_plugins.numerics.wigner import three_j_ratios

LMAX = 64


@functools.cache
def turning():
    return bp.compute(direction(2), LMAX, **EXACT)


@functools.cache
def polarized():
    """direction(2) with T and E to l = 12, in format version 2."""
    return bp.load(DATA / "bispectrum_moments_v2.h5")


@given(st.integers(1, 60), st.integers(1, 3000), st.floats(0, 1))
def test_the_recurrence_gives_the_3j_symbols(l1, l2, opening):
    l3 = abs(l1 - l2) + 2 * round(opening * min(l1, l2))
    expected = np.pad(three_j_ratios(l3, l1, l2), (0, 48))[:49]
    found = angle_harmonics(*np.array([[l3], [l1], [l2]]), 48)[0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_format_version_2_opens():
    b = polarized()
    assert b(4, 10, 10) == pytest.approx(8.390387e-03, rel=0.005)  # from literature.csv
    assert b(4, 5, 7, "TEE") == pytest.approx(b(7, 4, 5, "ETE"), rel=1e-4)


def test_a_file_is_a_round_trip_that_verifies_and_plots():
    turning().save("b.h5")
    b, ells = bp.load("b.h5"), lattice_triples(np.arange(2, LMAX, 5)).T
    assert np.array_equal(b(*ells), turning()(*ells))
    assert np.array_equal(b.uncertainty(*ells), turning().uncertainty(*ells))
    assert bp.verify(b, shape=direction(2), count=2)
    assert len(plots.plot(b).axes) > 4


def test_a_forecast_is_the_plain_sum():
    b, triples = polarized(), lattice_triples(np.arange(2, 13))
    inverse = np.linalg.inv(bp.provider("camb").spectra(b.cosmology, lmax=12).signal[triples])
    mixes = map("".join, itertools.product("TE", repeat=3))
    values = np.transpose([b(*triples.T, mix) for mix in mixes]).reshape(-1, 2, 2, 2)
    terms = np.einsum("nabc,nax,nby,ncz,nxyz->n", values, *inverse.swapaxes(0, 1), values)
    repeats = np.array([1, 2, 6])[np.sum(np.diff(triples) == 0, axis=1)]
    expected = np.sum(gaunt_factor(triples) ** 2 * terms / repeats)
    assert bp.forecast(b, 12, "TE").fisher[0, 0] == pytest.approx(expected, rel=1e-4)


def test_the_default_basis_holds_the_strip():
    expansion = bp.expand(turning(), provider="large-angle")
    assert expansion.fisher_share > 0.995
    across = np.array([46, 50, 54])
    assert np.ptp(np.sign(turning()(4, 50, across))) == 2
    assert expansion(4, 50, across) == pytest.approx(turning()(4, 50, across), rel=0.1)


def test_the_estimate_follows_the_input_on_simulated_skies():
    pytest.importorskip("ducc0")
    assert_unit_gain(simulated_pair(turning(), 32, **EXACT))
