"""One shape of each hard kind. benchmarks/ has all thirteen, at lmax 2000."""

import dataclasses
import itertools

import numpy as np
import pytest
import scipy
from helpers import EXACT, computed, read_csv
from literature import SHAPES, cyclic, direction, equilateral

import bispec_plugins as bp
from bispec_plugins.bispectrum.cubes import MomentCubes
from bispec_plugins.integrators.knots import ray_density
from bispec_plugins.integrators.separable.method import Limits
from bispec_plugins.integrators.separable.moments import LegendreMoments, edge_ratios
from bispec_plugins.integrators.separable.profiles import Forms
from bispec_plugins.integrators.separable.refinement import refine
from bispec_plugins.integrators.separable.waves import Waves
from bispec_plugins.numerics.triples import spread_triples
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.power import SCALE_INVARIANT
from bispec_plugins.primordial.triangles import local_template

LIMITS = Limits(max_knots=360, max_multipoles=320, single=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["direction-2", "folded", "cut-off", "equilateral-feature"])
def test_the_stated_error_covers_the_true_one(name):
    b = bp.compute(SHAPES[name], 210)
    rows = [row for row in read_csv("literature.csv") if row["shape"] == name]
    rows = [row for row in rows if int(row["l3"]) <= b.lmax]
    assert b.error < 0.01
    assert len(rows) >= 4
    for row in rows:
        triple = [int(row[key]) for key in ("l1", "l2", "l3")]
        assert abs(b(*triple) - float(row["b"])) < b.uncertainty(*triple)


class Forced:
    """An integrator that takes one method, whatever the shape."""

    def __init__(self, method):
        self.method = method

    def integrate(self, job):
        k_range = job.transfer.k_min, job.transfer.k_max
        if self.method is Waves:
            given = Forms.of(job.shape, 30 * k_range[0], 2.7 * k_range[1])
        else:
            given = ray_density(job.shape, *k_range, tolerance=0.003)
        return refine(self.method(job, LIMITS, given)).result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (LegendreMoments, bp.shape("orthogonal")),
        (Waves, bp.shape("feature", omega=800, phase=1) + bp.shape("equilateral") / 10),
    ],
)
def test_each_method_gives_what_exact_terms_do_for_every_mix_of_fields(method, shape):
    b, exact = (
        bp.compute(shape, 24, fields="TE", integrator=i) for i in (Forced(method), "separable")
    )
    ells = spread_triples(24, 30).T
    for mix in map("".join, itertools.product("TE", repeat=3)):
        assert np.max(np.abs(b(*ells, mix) - exact(*ells, mix)) / exact.scale(*ells, mix)) < 0.005


def test_a_squeezed_limit_shows_its_angle_on_the_sky():
    """On large angles, P_2 of the angle between long and short modes gives 3 cos(2 phi) to 1."""
    b = bp.compute(direction(2), 300, **EXACT)
    assert isinstance(b.samples.b, MomentCubes)
    l3 = np.arange(260, 301, 2)
    cos_phi = (l3 * (l3 + 1) - 20 * 21 - 280 * 281) / (2 * np.sqrt(20 * 21 * 280 * 281))
    # Along the line of sight, sin^2(theta) averages to 2/3 under the weight of a flat spectrum.
    expected = (3 * (2 / 3) ** 2 * cos_phi**2 - 1) / 2
    assert b.ratio(20, 280, l3) == pytest.approx(expected, abs=0.25)
    assert np.corrcoef(b.ratio(20, 280, l3), cos_phi**2)[0, 1] > 0.98


def test_a_narrow_feature_in_the_perimeter_is_not_missed():
    def bump(k1, k2, k3):
        return np.exp(-(((k1 + k2 + k3) / 0.006 - 1) ** 2) / (2 * 0.002**2))

    def shape(*k):
        return 1 + 10 * bump(*k)

    triples = [(26, 26, 26), (20, 26, 34)]
    b = bp.compute(shape, 40, **EXACT)
    other, without = (
        bp.compute(s, triples=triples, integrator="adaptive", **EXACT)
        for s in (shape, lambda *k: 1)
    )
    for triple in triples:
        assert abs(b(*triple) - other(*triple)) < b.uncertainty(*triple)
        assert abs(b(*triple) / without(*triple) - 1) > 0.05


@pytest.mark.parametrize(
    "shape",
    [
        cyclic(lambda a, b, c: 1 + np.exp(-(((a / 0.02 - 1) / 0.001) ** 2))),
        cyclic(lambda a, b, c: np.sin(3000 * a)),
        lambda a, b, c: equilateral(a, b, c) * np.sin(300 * np.log(a + b + c)),
        lambda a, b, c: scipy.special.eval_legendre(60, equilateral(a, b, c)),
    ],
)
def test_what_lies_beyond_is_refused_before_any_integral(shape, monkeypatch):
    monkeypatch.delattr("bispec_plugins.integrators.separable.projection.contract")
    with pytest.raises(bp.ResolutionError, match="cannot be resolved"):
        bp.compute(shape)


def test_a_shape_that_lives_on_squeezed_triangles_alone_has_a_size():
    def shape(*k):
        return local_template(*k) * np.exp(-((np.min(k, axis=0) / np.max(k, axis=0) / 0.04) ** 2))

    assert 0.05 < BoundShape(bp.Shape(shape), SCALE_INVARIANT).size < 1


class Cut:
    """CAMB, which records each rtol asked of it, and at the first gives too short a range of k."""

    def __init__(self):
        self.asked = []

    def transfer(self, cosmology, *, lmax, fields, rtol):
        self.asked.append(rtol)
        full = bp.provider("camb").transfer(cosmology, lmax=lmax, fields=fields, rtol=0.01)
        return dataclasses.replace(full, k_max=0.03) if rtol > 0.005 else full


def test_the_range_of_k_is_widened_no_further_than_it_must_be():
    provider, ells = Cut(), spread_triples(100, 12).T
    b, expected = bp.compute("constant", 100, provider=provider), computed("constant")
    assert provider.asked == [0.01, 0.01 / 3]
    assert np.all(np.abs(b(*ells) - expected(*ells)) < b.uncertainty(*ells))


@pytest.mark.slow
def test_the_error_of_a_step_in_the_ratios_is_sought_on_the_step():
    def shape(*k):
        return equilateral(*k) * (np.min(k, axis=0) / np.max(k, axis=0) > 0.2)

    with pytest.raises(bp.ResolutionError, match=r"allows rtol = 0\.[12]"):
        bp.compute(shape, 100)
    found = edge_ratios(BoundShape(bp.Shape(shape), SCALE_INVARIANT))
    assert found == pytest.approx([0.2], rel=0.01)
    b = bp.compute(shape, 50, rtol=0.3, **EXACT)
    other = bp.compute(shape, triples=[(10, 50, 50)], integrator="adaptive", rtol=0.02, **EXACT)
    assert abs(b(10, 50, 50) - other(10, 50, 50)) < b.uncertainty(10, 50, 50)


def above_a_step(k1, k2, k3):
    return (k1**3 + k2**3 + k3**3) / (3 * k1 * k2 * k3) * (k1 + k2 + k3 > 0.04)


def on_one_scale(k1, k2, k3):
    return np.exp(-((np.log((k1 + k2 + k3) / 0.05) / 0.2) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [above_a_step, on_one_scale])
def test_low_multipoles_that_only_small_scales_feed_have_a_true_error(shape):
    """They come from the late ISW effect at high k, without which they are 2% to 7% off."""
    triples = np.array([(4, 10, 10), (10, 10, 10), (2, 30, 30)])
    b = bp.compute(shape, triples=triples)
    finer = bp.compute(shape, triples=triples, integrator="adaptive", rtol=0.005)
    without = bp.compute(shape, triples=triples, provider=bp.provider("camb", late_tail=False))
    errors = b.uncertainty(*triples.T) + finer.uncertainty(*triples.T)
    assert np.all(abs(b(*triples.T) - finer(*triples.T)) < errors)
    assert np.any(abs(without(*triples.T) - finer(*triples.T)) > errors)
