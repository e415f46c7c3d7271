"""The machinery of a masked measurement, each piece against a plain way to the same thing."""

import itertools
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy
from helpers import DATA, bispec, computed
from literature import SHAPES

import bispec_plugins as bp
from bispec_plugins.analysis.modes.bases import make_basis, spline_basis
from bispec_plugins.analysis.modes.bispectra import Modes, point_source_modes
from bispec_plugins.analysis.theory import Methods, Theory
from bispec_plugins.framework.runner import Alone, Runner, running
from bispec_plugins.maps.montecarlo import ensemble, injection
from bispec_plugins.maps.montecarlo.blur import Blur
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.sphere.rings import Rings
from bispec_plugins.maps.statistic import linear_term
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.maps.statistic.quadratic import quadratic_term
from bispec_plugins.maps.statistic.stacks import Stack, belts
from bispec_plugins.numerics.cubes import orderings, pack_symmetric, sorted_cells, symmetrise
from bispec_plugins.numerics.legendre import legendre_table
from bispec_plugins.numerics.reuse import KEPT

hp = pytest.importorskip("healpy")
pytest.importorskip("ducc0")

LMAX, NSIDE = 16, 16
X, _, HEIGHT = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK = np.abs(HEIGHT) > 0.2


def white_skies(count, lmax, fields="T", basis="spline"):
    """Return a basis, its filters, and skies of unit power."""
    unit = np.tile(np.eye(len(fields)), (lmax + 1, 1, 1))
    modes = make_basis(basis, lmax, fields, 4 if basis == "legendre" else None)
    random = np.random.default_rng(lmax)
    skies = [harmonics.gaussian(unit, random) for _ in range(count)]
    return modes, Filters(modes.functions, unit), skies


def plain_trilinear(filters, *skies):
    """int X_a(x) X_b(y) X_c(z), symmetrised, on a grid that has every pixel on every ring."""
    sphere, width = Rings.sphere(filters.lmax), 3 * filters.lmax + 1
    areas = sphere.weights * sphere.widths / width
    grid = Rings(sphere.theta, areas, np.full(len(areas), width))
    x, y, z = (filters.maps(sky, grid).astype(float) * filters.norms[:, None] for sky in skies)
    return symmetrise(np.array([(y * (row * grid.areas)) @ z.T for row in x]))


def assert_same_cells(found, expected, filters):
    """Compare in units of the product of three maps of unit variance."""
    unit = pack_symmetric(np.einsum("a,b,c->abc", *[filters.norms] * 3))
    found, expected = (pack_symmetric(c) if c.ndim == 3 else c for c in (found, expected))
    np.testing.assert_allclose(found / unit, expected / unit, atol=3e-5)


@pytest.mark.parametrize(("m", "lmax"), [(0, 30), (7, 60), (300, 500)])
def test_the_legendre_table_is_scipys(m, lmax):
    theta = np.array([0.01, 0.7, 1.5])
    expected = scipy.special.sph_legendre_p_all(lmax, m + 1, theta)[0][m:, m : m + 2]
    table = legendre_table(range(m, m + 2), lmax, theta)
    np.testing.assert_allclose(table, expected.transpose(1, 0, 2), atol=2e-6)


def test_the_legendre_table_outlives_the_underflow_of_its_first_value():
    """sin^m is 1e-900 here. The addition theorem sums the squares of all m."""
    lmax, theta = 5000, np.array([0.37])
    orders = [legendre_table(range(m, m + 100), lmax, theta)[:, -1, 0] for m in range(0, 2000, 100)]
    squares = np.concatenate(orders).astype(float) ** 2
    assert 2 * squares.sum() - squares[0] == pytest.approx((2 * lmax + 1) / (4 * np.pi), rel=1e-5)


@pytest.mark.parametrize(
    ("lmax", "fields", "basis"),
    [(2, "T", "spline"), (100, "T", "spline"), (45, "TE", "spline"), (17, "TE", "legendre")],
)
def test_every_way_to_the_cubic_term_is_the_plain_sum(lmax, fields, basis, monkeypatch):
    covering = Rings.covering
    monkeypatch.setattr(Rings, "covering", lambda top, maps: covering(top, maps, megabytes=0.5))
    _, filters, skies = white_skies(3, lmax, fields, basis)
    weights = np.array([[0.6, 0, -0.8]], np.float32)
    mixed = np.tensordot(weights[0], skies, 1)
    expected = plain_trilinear(filters, mixed, mixed, mixed)
    stack = Stack(skies, filters)
    for samples in (1, 1000):  # which choose the grids
        sums = sum(
            filters.mixed_products(zip(stack.maps(belt), belt.rings.weights), weights, belt.spans)
            for belt in belts(filters, samples)
        )
        assert_same_cells(filters.cube(sums[0]), expected, filters)
    assert_same_cells(filters.cube(Stack([mixed], filters).cubic_terms()[0]), expected, filters)
    assert_same_cells(filters.cubic(mixed), expected, filters)


@pytest.mark.parametrize(("lmax", "fields", "cut"), [(12, "TE", 12), (48, "T", 10)])
def test_the_linear_term_is_the_plain_mean_up_to_its_cut(lmax, fields, cut, monkeypatch):
    modes, filters, (data, *skies) = white_skies(10, lmax, fields)
    monkeypatch.setattr(ensemble, "_signal_shares", lambda total, *_: np.ones(total.shape[1], "f4"))
    if cut < lmax:
        monkeypatch.setattr(linear_term, "_MOST_BYTES", 4 * cut**2 * 60)
    cut = linear_term.Pairs(filters).lmax
    assert (cut < lmax) == (fields == "T")
    result = ensemble.simulate_ensemble(lambda sky: sky, skies, filters, modes, Runner(Alone()))
    large_scales = data * (harmonics.degrees(lmax) <= cut)
    expected = 3 * np.mean([plain_trilinear(filters, large_scales, s, s) for s in skies], axis=0)
    assert_same_cells(result.linear_term(data, filters), expected, filters)


def test_a_linear_term_that_is_all_noise_is_shrunk():
    """Isotropic skies have none, so all that the plain mean holds comes from the seed."""
    modes, filters, (data, *skies) = white_skies(33, 24, "T")
    result = ensemble.simulate_ensemble(lambda sky: sky, skies, filters, modes, Runner(Alone()))
    plain = 3 * np.mean([plain_trilinear(filters, data, s, s) for s in skies], axis=0)
    unit = np.einsum("a,b,c->abc", *[filters.norms] * 3)
    shrunk = result.linear_term(data, filters)
    # Four groups measure their own noise only roughly, so a part of the variance stays.
    assert np.sum((shrunk / unit) ** 2) < np.sum((plain / unit) ** 2) / 4


@pytest.mark.slow
def test_shrinking_costs_a_squeezed_shape_nothing(monkeypatch):
    mask = np.random.default_rng(0).random(768).repeat(16) > 0.2
    mask, sky, b = hp.reorder(mask, n2r=True), bp.simulate(lmax=70), bp.compute("local", 60)
    shrunk = bp.measure(sky, 60, mask=mask, simulations=32, force=True).estimate(b)
    KEPT.clear()
    monkeypatch.setattr(ensemble, "_signal_shares", lambda total, *_: np.ones(total.shape[1], "f4"))
    plain = bp.measure(sky, 60, mask=mask, simulations=32, force=True).estimate(b)
    assert shrunk.sigma < 1.005 * plain.sigma and shrunk.sigma_seed < 0.9 * plain.sigma_seed


@pytest.mark.slow
def test_sigma_from_simulations_is_fishers_and_as_sure_as_it_says():
    """On a full sky the truth is known. The linear term of the other 64 skies adds 3/64."""
    b, sky = computed("dbi"), bp.simulate(lmax=24)
    results = [bp.measure(sky, 24, simulations=80, seed=seed).estimate(b) for seed in range(12)]
    ratios = np.array([r.sigma[0] / r.sigma_fisher[0] for r in results])
    assert results[0].sigma_error < 0.04
    assert ratios.mean() == pytest.approx(np.sqrt(1 + 3 / 64), abs=3 * 0.04 / np.sqrt(12))
    assert 0.02 < ratios.std(ddof=1) < 0.065


def angular(k1, k2, k3):
    """A squeezed limit that turns with the angle. Its expansions have large terms that cancel."""
    return SHAPES["direction-2"](k1, k2, k3)


@pytest.mark.slow
def test_an_expansion_that_cancels_has_the_right_sigma_or_is_refused():
    b, sky = bp.compute(angular, 28, fields="TE"), bp.simulate(lmax=28, fields="TE")
    with warnings.catch_warnings(action="ignore"):  # of the share that the basis keeps
        plain, sampled = (bp.measure(sky, 28, "TE", simulations=n).estimate(b) for n in (0, 32))
    assert sampled.sigma[0] == pytest.approx(plain.sigma[0], rel=0.25)
    with pytest.raises(bp.ResolutionError, match=r"rounding.*basis spline"):
        bp.measure(sky, 28, basis="legendre").estimate(b)
    with pytest.raises(bp.ResolutionError, match="rounding"):
        bp.measure(
            bp.simulate(lmax=47, nside=NSIDE), 28, mask=MASK, basis="legendre", calibrate=angular
        )


def test_simulations_that_would_give_a_wrong_sigma_do_not_pass():
    sky, *skies = (bp.simulate(lmax=80, seed=seed) for seed in range(9))
    with warnings.catch_warnings(action="error"):
        bp.measure(sky, 80, simulations=skies)
    with pytest.warns(bp.BispecWarning, match=r"simulations' TT power is 1\.\d\d times"):
        bp.measure(sky, 80, simulations=[1.1 * own for own in skies])
    with pytest.raises(bp.InputError, match="its own CMB"):
        bp.measure(sky, 80, simulations=[0.9 * sky + 0.4 * own for own in skies])


def test_a_bispectrum_in_the_users_simulations_is_not_taken_for_noise():
    modes, filters, skies = white_skies(64, 40)

    def scatter(skew):
        maps = [hp.alm2map(sky[0], 32) for sky in skies]
        own = [hp.map2alm(m + skew * (m**2 - m.var()) / m.std(), 40, iter=0)[None] for m in maps]
        result = ensemble.simulate_ensemble(lambda s: s, own, filters, modes, Runner(Alone()))
        signal = np.mean([pack_symmetric(filters.cubic(sky)) for sky in own], axis=0)
        return result.scatter, signal

    (plain, _), (skewed, signal) = scatter(0), scatter(0.07)
    flat = pack_symmetric(modes.coefficients(point_source_modes(40, "T")))
    weights = orderings(*sorted_cells(len(filters.norms))) * flat
    assert signal @ weights > 4 * np.std(plain @ weights)  # it would add 40% to sigma
    assert np.std(skewed @ weights) < 1.2 * np.std(plain @ weights)


def test_only_one_group_of_skies_is_asked_for_at_a_time():
    modes, filters, skies = white_skies(100, 4)
    sizes = []

    class Watched(Alone):
        def map(self, function, tasks, finished):
            sizes.append(len(tasks))
            return super().map(function, tasks, finished)

    result = ensemble.simulate_ensemble(lambda s: s, skies, filters, modes, Runner(Watched()))
    assert max(sizes) <= 16
    assert len(result.scatter) == 340


@pytest.mark.parametrize("threads", [1, 3])
def test_a_total_is_the_sum_in_order_and_resumes(threads):
    terms = np.random.default_rng(0).standard_normal((7, 5)).astype(np.float32)
    done = []

    def term(index, stop=None):
        if index == stop:
            raise KeyboardInterrupt
        done.append(index)
        return terms[index].copy()

    backend = bp.backend("serial", threads=threads)
    with pytest.raises(KeyboardInterrupt), running(backend, checkpoint="saved") as runner:
        runner.total("sum", lambda index: term(index, stop=6), range(7))
    done.clear()
    with running(backend, checkpoint="saved", resume=True) as runner:
        assert np.array_equal(runner.total("sum", term, range(7)), sum(terms))
    assert done == [6]
    assert len(list(Path("saved").glob("task-*"))) == 1


def test_the_dipole_is_healpys():
    values = np.random.default_rng(0).standard_normal(len(MASK)) + 9 + 5 * X - 3 * HEIGHT
    kept = MASK & (X < 0.5)
    expected = hp.remove_dipole(np.where(kept, values, hp.UNSEEN))
    harmonics.dipole_remover(kept)(values)
    np.testing.assert_allclose(values[kept], expected[kept], atol=1e-10)


def test_the_blur_of_a_hemisphere_is_known_and_takes_that_from_a_wave():
    """Two points theta apart straddle a great circle with the probability theta / pi."""
    lmax, theta = 600, 0.15
    blur = Blur.of((hp.pix2vec(256, np.arange(12 * 256**2))[0] > 0)[None], lmax)
    assert blur.loss(theta) == pytest.approx(theta / np.pi, abs=0.002)
    ell = np.arange(lmax + 1)
    functions = np.array([np.cos(theta * ell), np.ones(lmax + 1)]).T[:, None]
    blurred = blur(Modes(functions, np.ones((2, 2, 2)), ell), np.ones((lmax + 1, 1, 1)))
    wave, constant = blurred.functions[300:450, 0].T
    kept = wave @ functions[300:450, 0, 0] / np.sum(functions[300:450, 0, 0] ** 2)
    assert 1 - kept == pytest.approx(theta / np.pi / 2, rel=0.15)
    np.testing.assert_allclose(constant, 1, atol=1e-12)


def test_t_and_e_keep_their_own_masks():
    iqu, polarized = bp.simulate(lmax=24, fields="TE", nside=NSIDE), X < 0.3

    def measured(sky, **masks):
        return bp.measure(sky, 8, "TE", simulations=8, **masks).cubic

    expected = measured(iqu, mask=MASK, mask_e=polarized)
    hidden = np.where([MASK, polarized, polarized], iqu, np.nan)
    assert np.array_equal(measured(hidden), expected)
    assert np.array_equal(
        measured(np.nan_to_num(hidden, nan=1e3), mask=[MASK, polarized]), expected
    )
    assert not np.allclose(measured(iqu, mask=MASK & polarized), expected, atol=0)
    with pytest.raises(bp.InputError, match="no effect on T"):
        bp.measure(iqu, 8, mask_e=polarized)


@pytest.mark.slow
def test_a_shape_unlike_the_templates_is_doubted_until_it_is_calibrated():
    sky, feature = bp.simulate(lmax=47, nside=NSIDE), computed(bp.shape("feature", omega=900))
    usual, own = (
        bp.measure(sky, 24, mask=MASK, simulations=40, calibrate=shapes) for shapes in ([], feature)
    )
    r = usual.estimate([computed("local"), feature])
    assert r.calibration_errors[0] == pytest.approx(usual.calibration.error, rel=0.01)
    assert r.calibration_errors[1] == r.calibration_error > 1.5 * usual.calibration.error
    assert r.sigma_total[1] == pytest.approx(np.hypot(r.sigma[1], r.calibration_error * r.fnl[1]))
    assert bp.constrain(feature, usual).calibration_errors[0] == pytest.approx(
        r.calibration_error, rel=0.01
    )
    calibrated = own.estimate(feature)
    assert calibrated.calibration_error == pytest.approx(own.calibration.error, rel=0.05)
    assert calibrated.sigma[0] == pytest.approx(r.sigma[1], rel=2 * r.calibration_error)
    with pytest.raises(bp.InputError, match="nothing to calibrate"):
        bp.measure(sky, 24, calibrate="dbi")


def forbid_simulations(monkeypatch):
    KEPT.clear()
    monkeypatch.delattr("bispec_plugins.maps.montecarlo.simulations.Simulations._alm")


def test_a_stored_setup_gives_what_the_simulations_would(monkeypatch):
    first, second = (bp.simulate(lmax=24, nside=NSIDE, seed=seed) for seed in (1, 2))
    options = {"lmax": LMAX, "mask": MASK, "variance": 30 + 20 * X}
    expected = bp.measure(second, simulations=8, seed=5, **options)
    bp.measure(first, simulations=8, seed=5, setup="setup.h5", **options)
    forbid_simulations(monkeypatch)
    found = bp.measure(second, setup="setup.h5", **options)
    stored, fresh = (m.estimate(computed()).as_dict() for m in (found, expected))
    for name in ("fnl", "sigma", "calibration_errors", "sigma_error"):
        assert stored[name] == pytest.approx(fresh[name], rel=1e-9)
    assert (found.inputs["simulations"], found.inputs["seed"]) == (8, 5)
    for change, name in [
        ({"lmax": 15}, "lmax"),
        ({"mask": MASK & (X < 0.9)}, r"mask or missing pixels\."),
        ({"variance": 30 - 20 * X}, "variance"),
        ({"experiment": bp.Experiment(100)}, "beam or pixel window"),
        ({"pixel_window": False}, "beam or pixel window"),
        ({"experiment": bp.Experiment(lmin=4)}, "weights of the multipoles"),
        ({"cosmology": {"As": 2.2e-9}}, "cosmology or spectra"),
        ({"basis": "legendre"}, "basis"),
        ({"simulations": 12}, r"simulations\."),
        ({"seed": 1}, "seed"),
        ({"calibrate": "dbi"}, "calibrated shapes"),
    ]:
        with pytest.raises(bp.InputError, match=f"does not match.*in: {name}"):
            bp.measure(second, setup="setup.h5", **options | change)
    found.save("m.h5")
    with pytest.raises(bp.InputError, match="holds bispec-plugins measurement, not"):
        bp.measure(second, setup="m.h5", **options)
    with pytest.raises(bp.InputError, match="no set-up to save"):
        bp.measure(second, LMAX, setup="new.h5")
    with pytest.raises(bp.OutputError):
        bp.measure(second, setup="absent/setup.h5", **options)


def test_a_setup_knows_its_calibrated_shape_by_its_values():
    def model(power):
        return lambda k1, k2, k3: (27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3) ** power

    options = {"lmax": 8, "mask": MASK, "simulations": 8, "setup": "setup.h5"}
    sky = bp.simulate(lmax=24, nside=NSIDE)
    for _ in range(2):
        bp.measure(sky, calibrate=model(1), **options)
    with pytest.raises(bp.InputError, match="in: values of the calibrated shapes"):
        bp.measure(sky, calibrate=model(2), **options)


def test_setup_format_version_1_opens(monkeypatch):
    forbid_simulations(monkeypatch)
    shutil.copy(DATA / "setup_v1.h5", "setup.h5")
    sky = DATA / "sky_for_setup_v1.fits"
    m = bp.measure(sky, 8, setup="setup.h5")
    expected = json.loads((DATA / "estimate_v3.json").read_text())
    result = m.estimate(expected["shapes"])
    np.testing.assert_allclose(result.sigma, expected["sigma"], rtol=0.005)
    np.testing.assert_allclose(result.fnl, expected["fnl"], atol=0.01 * result.sigma.min())


@pytest.mark.slow
def test_several_maps_share_their_simulations(monkeypatch):
    skies = [bp.simulate(lmax=24, nside=NSIDE, seed=seed) for seed in range(3)]
    skies[2][:40] = np.nan  # another mask, which needs its own
    options = {"mask": MASK, "simulations": 8}
    expected = [bp.measure(sky, LMAX, **options).linear for sky in skies]
    runs, simulate = itertools.count(), ensemble.simulate_ensemble
    monkeypatch.setattr("bispec_plugins.maps.pipeline.reused", lambda _, key, make: make())
    monkeypatch.setattr(
        "bispec_plugins.maps.montecarlo.simulations.simulate_ensemble",
        lambda *a: (next(runs), simulate(*a))[1],
    )
    assert np.array_equal([m.linear for m in bp.measure_each(skies, LMAX, **options)], expected)
    assert next(runs) == 2
    with pytest.raises(bp.InputError, match="measure_each"):
        bp.measure(["a.fits", "b.fits"])


@pytest.mark.slow
def test_several_maps_from_the_command_line():
    skies = [np.where(MASK, bp.simulate(lmax=24, nside=NSIDE, seed=s), np.nan) for s in (1, 2)]
    for name, sky in zip("ab", skies):
        hp.write_map(f"{name}.fits", sky, column_units="uK", dtype=float)
    job = ["measure", "a.fits", "b.fits", "--lmax", LMAX, "--simulations", 8, "--setup", "s.h5"]
    assert "names a folder" in bispec(*job, "-o", "m.h5", status=2).stderr
    bispec(*job, "-o", "out")
    Path("out/b.h5").unlink()
    assert "Kept out/a.h5" in bispec(*job, "-o", "out", "--resume").stderr
    assert "other options" in bispec(*job, "--seed", 1, "-o", "out", "--resume", status=2).stderr
    expected = bp.measure(skies[1], LMAX, simulations=8).linear
    np.testing.assert_allclose(bp.load_measurement("out/b.h5").linear, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_template_from_fewer_maps_is_within_a_per_cent():
    methods = Methods.of("camb", "separable", "serial", 0.01, False)
    theory = Theory.of("planck2018", 60, bp.Fields("TE"), methods)
    signal, b = theory.spectra.signal[:61], theory.modes(bp.shape("equilateral"))
    splines, alm = spline_basis(60, "TE"), harmonics.gaussian(signal, np.random.default_rng(0))
    exact, quick = (quadratic_term(b, splines, signal, x) for x in (0, injection._NEGLIGIBLE))
    whole, part = (harmonics.multiplied(exact.whitening, term(alm)) for term in (exact, quick))
    assert 0 < np.linalg.norm(part - whole) < 0.01 * np.linalg.norm(whole)
