"""Isocurvature and tensor legs, against independent values, a second method and exact laws."""

import functools
import itertools
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from helpers import bispec, csv_values, needs_class, read_csv
from legs import SHAPES, cosine, equilateral, lone, one, three
from sympy.physics.wigner import wigner_3j

import bispec_plugins as bp
from bispec_plugins.analysis.modes.bispectra import lensing_modes
from bispec_plugins.numerics.spins import three_j
from bispec_plugins.numerics.triples import gaunt_size
from bispec_plugins.primordial.triangles import sample_triangles
from bispec_shapes import WITH_LEGS

K = sample_triangles(20, squeeze=0.1)
FLAT = bp.Power(lambda k: 0 * k + 1, 1.0)


def legs_of(shape, **parameters):
    return bp.BoundShape(bp.shape(shape, **parameters), FLAT).legs


@functools.cache
def whole(name, lmax):
    return bp.compute(SHAPES[name], lmax, fields="TEB")


@pytest.mark.parametrize("spins", [(0, 0, 0), (1, -1, 0), (0, -2, 2), (1, 1, -2), (-1, 2, -1)])
def test_three_j(spins):
    triples = np.array(list(itertools.product((0, 1, 2, 3, 6), (2, 3, 5), (1, 2, 4))))
    exact = [float(wigner_3j(*triple, *spins)) for triple in triples.tolist()]
    np.testing.assert_allclose(three_j(triples, spins), exact, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_the_reference(name):
    """The benchmark has the higher multipoles of the slower shapes too."""
    b = whole(name, 281 if name == "cdi-one" else 40)
    for row in read_csv("helicity.csv"):
        triple = [int(row[key]) for key in ("l1", "l2", "l3")]
        if row["shape"] == name and max(triple) <= b.lmax:
            value = complex(float(row["real"]), float(row["imag"]))
            assert abs(b.angle_averaged(*triple, row["fields"]) - value) < 0.01 * float(
                row["scale"]
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", read_csv("helicity_fisher.csv"), ids=lambda r: r["shape"] + r["fields"]
)
def test_the_forecasts(row):
    name, lmax = row["shape"], int(row["lmax"])
    source = whole(name, 40) if lmax < 40 and name != "tss-local" else SHAPES[name]
    f = bp.forecast(source, lmax, row["fields"], bp.Experiment(noise_t=0, noise_e=30))
    assert f.sigma[0] == pytest.approx(float(row["sigma"]), rel=0.01)
    assert f.sigma_even**-2 + f.sigma_odd**-2 == pytest.approx(f.sigma**-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fields"), [("cdi-peaked", "T"), ("tss-gravity", "T"), ("ttt-equilateral", "B")]
)
def test_the_triangle_method_agrees(name, fields):
    b = bp.compute(SHAPES[name], triples=[(3, 4, 5), (4, 6, 7)], fields=fields)
    assert bp.verify(b).ok


def test_odd_sums_files_and_figures():
    b = whole("tss-gravity", 12)
    odd = b.angle_averaged(4, 6, 7, "TBE")
    assert odd.imag and not odd.real and b.angle_averaged(6, 4, 7, "BTE") == pytest.approx(-odd)
    assert abs(b.angle_averaged(4, 6, 8, "TBE")) < 1e-5 * abs(odd)  # parity forbids it
    with pytest.raises(bp.InputError, match="angle_averaged"):
        b(4, 6, 7, "TTB")
    b.save("b.h5")
    stored = bp.load("b.h5")
    assert stored.angle_averaged(4, 6, 7, "TBE") == pytest.approx(odd, rel=1e-4)
    assert stored.uncertainty(4, 6, 7, "TBE") == pytest.approx(
        b.uncertainty(4, 6, 7, "TBE"), rel=1e-3
    )
    assert b.to_pandas().query("l1 == 4 and l2 == 6 and l3 == 7").B_TBE.item() == pytest.approx(
        odd.imag
    )
    assert "B / i" in b.plot("slice", fields="TTB", totals=[21]).axes[0].get_title()


def test_sums_follow_their_legs():
    first = bp.correlators({("cdi", "zeta", "zeta"): lone})
    second = bp.correlators({("zeta", "zeta", "cdi"): lambda a, b, c, g=2: g * lone(c, a, b)})
    legs = legs_of(first + second - bp.shape("local"), g=3)
    np.testing.assert_allclose(legs["cdi", "zeta", "zeta"](*K), 4 * lone(*K))
    np.testing.assert_allclose(legs["zeta", "zeta", "zeta"](*K), -bp.shape("local")(*K))


def test_a_table_has_legs():
    sides = np.array(
        [s for s in itertools.product(np.linspace(0.03, 1, 24), repeat=2) if sum(s) > 1]
    ).T
    sides = np.hstack(
        [np.roll(np.vstack([sides, 1 + 0 * sides[:1]]), turn, 0) for turn in range(3)]
    )
    a, b, c = 2 * sides / sides.sum(axis=0)
    table = {"alpha": b - c, "beta": 1 - a, "S": one(a, b, c) * a * a * b * c}
    k = sample_triangles(20, squeeze=0.3)[[1, 0, 2]]
    a, b, c = 2 * k / k.sum(axis=0)
    fitted = legs_of(bp.tabulated_shape(table, legs="h+ zeta zeta"))["h+", "zeta", "zeta"]
    np.testing.assert_allclose(fitted(*k), one(a, b, c) * a * a * b * c, atol=1e-3)


def test_the_frame():
    k, e = bp.triangle_frame(*K, legs=("h+", "h+", "h-"))
    np.testing.assert_allclose(k.sum(axis=0), 0, atol=1e-15)
    product = np.einsum("nij,njk,nki->n", *e)
    np.testing.assert_allclose(product, 2**1.5 * 27 / 64 * three(*K, (1, 1, -1)))
    contraction = np.einsum("nij,ni,nj->n", e[0], k[1], k[2])
    np.testing.assert_allclose(contraction, K[1] * K[2] * one(*K) / 2**0.5)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({("cdi", "zeta"): lone}, "three legs"),
        ({("h", "zeta", "zeta"): lone}, "Unknown mode"),
        ({("cdi", "zeta", "zeta"): lone, ("zeta", "cdi", "zeta"): lone}, "another order"),
        ({("zeta", "zeta", "cdi"): lone}, "equal legs swap"),
        ({("h+", "zeta", "zeta"): lone}, "does not vanish on folded"),
    ],
)
def test_bad_correlators(functions, message):
    with pytest.raises(bp.BispecError, match=message):
        bp.compute(bp.correlators(functions), 10)


@pytest.mark.parametrize("plugin", [{"provider": "large-angle"}, {"integrator": "trapezoid"}])
def test_a_plugin_of_scalars_says_so(plugin):
    with pytest.raises(bp.InputError, match="supports zeta only"):
        bp.compute("cdi-a-ii", 10, **plugin)


def test_the_library():
    for shape in WITH_LEGS.values():
        bp.BoundShape(shape, FLAT).check()
    np.testing.assert_allclose(legs_of("cdi-i-aa")["cdi", "zeta", "zeta"](*K), lone(*K))
    np.testing.assert_allclose(
        legs_of("cdi-i-aa", planck=True)["cdi", "zeta", "zeta"](*K), 3 * lone(*K)
    )
    np.testing.assert_allclose(
        legs_of("ndi-a-ii", planck=True)["zeta", "ndi", "ndi"](*K), lone(*K) / 9
    )
    planck = legs_of("tensor-equilateral", chirality=0.5)["h-", "h-", "h-"]
    np.testing.assert_allclose(planck(*K), three(*K) * equilateral(*K) / 4)


def test_gravity_obeys_the_consistency_relations():
    """With P = 2 pi^2 As / k^3 for zeta, a helicity has (r / 4) P, and n_t = -r / 8."""
    r, soft = 0.1, (1e-5, 1, 1 + 0.6e-5)
    unit, shear = 5 / 18 / 1e-5, -1.5 * (1 - cosine(*soft) ** 2) / 2**0.5
    tss, stt, ttt = (legs_of(f"gravity-{name}", r=r) for name in ("tss", "stt", "ttt"))
    assert tss["h+", "zeta", "zeta"](*soft) == pytest.approx(unit * r / 4 * shear, rel=1e-3)
    assert ttt["h+", "h-", "h-"](*soft) == pytest.approx(unit * (r / 4) ** 2 * shear, rel=1e-3)
    assert stt["zeta", "h+", "h+"](*soft) == pytest.approx(unit * r / 4 * r / 8, rel=1e-3)
    assert abs(stt["zeta", "h+", "h+"](1, 1e-5, 1)) < 1e-4 * unit * r**2


@pytest.mark.slow
def test_tensors_give_cambs_own_spectra():
    ells, flat = [2, 6, 30, 100], bp.resolve_cosmology(ns=1.0)
    own = bp.transfer_functions(lmax=100, fields="TEB", mode="h+").spectra(ells, flat) / 2
    expected = bp.provider("camb").b_modes(bp.resolve_cosmology(), lmax=100)[1][ells]
    for i, j in ((0, 0), (1, 1), (2, 2), (0, 1)):
        np.testing.assert_allclose(own[:, i, j], expected[:, i, j], 0.03)


@pytest.mark.slow
@needs_class
@pytest.mark.parametrize("mode", ["cdi", "ndi", "nvi", "h-"])
def test_camb_and_class_agree_in_sign_and_size(mode):
    k = np.geomspace(2e-5, 0.05, 2000)
    first, second = (
        bp.transfer_functions(lmax=40, fields="TEB", mode=mode, provider=name)([2, 10, 40], k)
        for name in ("camb", "class")
    )
    np.testing.assert_allclose(
        np.sum(first * second, 2), np.sum(first**2, 2), 0.035 if mode == "nvi" else 0.01
    )


def test_lensing_makes_b_as_a_deflected_map_does():
    """At first order, lensing adds grad(phi) . grad(Q + iU) to the map."""
    ell, lens, l_e, l_b = np.arange(20), 3, 5, 7
    nside, a = 32, np.zeros((2, hp.Alm.getsize(19)), complex)
    a[0, lens], a[1, hp.Alm.getidx(19, l_e, 1)] = 1, 1
    _, slope, _ = hp.alm2map_der1(a[0], nside)  # phi has m = 0, so it moves points along meridians
    m = np.array(hp.Alm.getlm(19)[0])
    raised, lowered = (
        np.array(
            hp.alm2map_spin(
                [a[1] * np.sqrt(np.maximum((m - s) * (m + s + 1), 0)), 0 * a[1]], nside, spin, 19
            )
        )
        for s, spin in ((2, 3), (1, 1))
    )
    change = slope * (lowered - raised) / 2
    made = hp.map2alm([0 * slope, *change], 19)[2, hp.Alm.getidx(19, l_b, 1)]
    spectra = bp.Spectra(np.eye(3) * np.ones((20, 1, 1)), np.outer(ell == lens, [1, 0, 0]))
    triple = np.array([(lens, l_e, l_b)])
    b = 1j * lensing_modes(spectra, "TEB").odd.at(triple)[0, 0, 1, 2] * gaunt_size(triple)[0]
    assert -made == pytest.approx(three_j(triple, (0, -1, 1))[0] * b, rel=1e-3)


def test_the_noise_of_b_and_what_else_it_holds():
    own = bp.Experiment(noise_t=1, noise_e=2, noise_b=4, lmin_e=5, lmax_b=8).sky_noise(10, "TEB")
    assert own[6, 2] == pytest.approx(4 * own[6, 1]) and np.isinf(own[[4, 9], 2]).all()
    b = whole("tss-gravity", 12)
    plain, delensed, waves = (
        bp.forecast(b, 12, "TEB", **options).sigma_odd[0]
        for options in ({}, {"lensing_b": 0.25}, {"r": 0.01})
    )
    assert delensed == pytest.approx(plain / 2, rel=1e-3) and waves > 2 * plain
    assert bp.forecast("local", 12, "TEB").sigma == pytest.approx(
        bp.forecast("local", 12, "TE").sigma
    )


@pytest.mark.slow
def test_from_the_command_line():
    Path("model.py").write_text(
        "import bispec_plugins as bp\n"
        "shape = "
        "bp.correlators({('cdi', 'zeta', 'zeta'): lambda a, b, c, g=1: g * a * a / (3 * b * c)})"
    )
    bispec("compute", "model.py:shape", "--param", "g=2", "--lmax", 5, "-o", "b.csv")
    assert next(
        row[3] for row in csv_values(Path("b.csv").read_text()) if tuple(row[:3]) == (3, 4, 5)
    ) * gaunt_size(np.array([3, 4, 5])) == pytest.approx(-0.8424, rel=0.01)


@pytest.mark.slow
def test_a_table_whose_long_legs_differ_gives_its_function():
    def uneven(a, b, c):
        return 81 * a * a * b * c / (a + b + c) ** 4

    random = np.random.default_rng(0)
    x = np.append(random.uniform(0.02, 1, 2400), 10 ** random.uniform(-3, -1, 600))
    k = np.array([x, random.uniform(np.maximum(x, 1 - x), 1), 1 + 0 * x])
    a, b, c = random.permuted(2 * k / k.sum(axis=0), axis=0)
    columns = {"alpha": b - c, "beta": 1 - a, "S": uneven(a, b, c)}
    table = bp.tabulated_shape(columns, legs="cdi zeta zeta", outside="extrapolate")
    exact = bp.compute(bp.correlators({"cdi zeta zeta": uneven}), 10)
    assert bp.compute(table, 10)(4, 6, 8) == pytest.approx(exact(4, 6, 8), rel=0.003)


def test_a_forecast_says_which_r_it_has():
    b = bp.compute("gravity-tss(r=0.03)", 9)
    assert "has its own r" in " ".join(bp.forecast(b).notes)
    assert not bp.forecast(b, r=0.03).notes
