from pathlib import Path

import numpy as np
import pytest
from helpers import INPUTS, bispec, computed, csv_values, misses, real_file, reference, saved_forms

import bispec_plugins as bp
from bispec_plugins.primordial.triangles import sample_triangles, triangle_grid

PROBES = sample_triangles(50, squeeze=0.2)


def dbi(k):
    return bp.shape("dbi")(*k, power=bp.resolve_cosmology().relative_power)


def scattered(count, low=1e-5, high=0.6):
    random = np.random.default_rng(0)
    k1, k2 = np.sort(low * (high / low) ** random.random((2, count)), axis=0)
    return random.permuted([k1, k2, k2 + k1 * random.random(count)], axis=0)


def gridded(size):
    k = np.array(np.meshgrid(*[np.geomspace(1e-5, 0.6, size)] * 3)).reshape(3, -1)
    return k[:, (k[0] <= k[1]) & (k[1] <= k[2]) & (k[2] <= k[0] + k[1])]


def rows(k):
    return np.vstack([k, dbi(k)]).T


def text(table, header="k1,k2,k3,S"):
    return header + "\n" + "".join(",".join(f"{x:.10e}" for x in row) + "\n" for row in table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The bispectrum of table")  # a grid's estimate is cautious
@pytest.mark.parametrize("k", [scattered(5000), gridded(77)], ids=["scattered", "gridded"])
def test_dbi_from_5000_rows_matches_the_reference(k):
    assert abs(k.shape[1] - 5000) < 200
    b = bp.compute(bp.tabulated_shape(rows(k), outside="extrapolate"), fields="TE")
    assert misses(b, reference("dbi")).max() < min(0.01, b.error)
    assert b.inputs["shape"]["outside"]["largest"] < 0.01


@pytest.mark.slow
def test_a_grid_too_coarse_for_rtol_says_so():
    table = bp.tabulated_shape(rows(gridded(40)), outside="extrapolate")
    with pytest.warns(bp.AccuracyWarning, match="estimated error"):
        b = bp.compute(table, lmax=700)
    low = [row for row in reference("dbi") if row.fields == "TTT" and max(row.triple) <= 700]
    assert 0.01 < misses(b, low).max() < b.error


def test_a_damped_table_is_fitted_in_its_tail():
    def damped(k):
        return dbi(k) * np.exp(-k.sum(axis=0) / 0.05)

    k = scattered(2500)
    table = bp.tabulated_shape(np.vstack([k, damped(k)]).T, outside="extrapolate")
    np.testing.assert_allclose(table(*PROBES), damped(PROBES), rtol=min(0.005, table.error))


def test_ratios_of_sides_are_coordinates():
    table = np.loadtxt(INPUTS / "shapes/ratios.txt")
    shape = bp.shape(INPUTS / "shapes/ratios.txt", outside="extrapolate")
    np.testing.assert_allclose(shape(0.1 * table[:, 0], 0.1 * table[:, 1], 0.1), table[:, 2], 0.005)
    Path("t.csv").write_text(text(table, "x,y,f"))
    with pytest.raises(bp.InputError, match="ratio1=1, ratio2=2, S=3"):
        bp.shape("t.csv")
    chosen = bp.shape("t.csv(ratio1=x, ratio2=y, S=f, outside=extrapolate)")
    np.testing.assert_allclose(chosen(*PROBES), shape(*PROBES))
    for header, message in (("k1/k2,k2/k3,S", "same third"), ("# u v w", "does not show")):
        Path("t.csv").write_text(text(table, header))
        with pytest.raises(bp.InputError, match=message):
            bp.shape("t.csv")


def test_mirror_rows_are_averaged_and_nan_is_no_triangle():
    noisy, clean = (
        bp.shape(INPUTS / "shapes" / name, outside="extrapolate")
        for name in ("noisy.txt", "edge_nan.txt")
    )
    assert "averaged, and scatter by 0.1%" in noisy.function.reading
    exact = 27 * PROBES.prod(axis=0) / PROBES.sum(axis=0) ** 3  # which the rows were made from
    np.testing.assert_allclose(noisy(*PROBES), exact, rtol=noisy.error)
    np.testing.assert_allclose(noisy(*PROBES), clean(*PROBES), rtol=noisy.error)


def test_k_in_h_per_mpc():
    table = rows(scattered(300))
    Path("h.csv").write_text(text(table / [0.7, 0.7, 0.7, 1], "k1 [h/Mpc],k2,k3,S"))
    shape = bp.shape("h.csv(h=0.7, outside=zero)")
    np.testing.assert_allclose(shape(*PROBES), dbi(PROBES), rtol=0.02)
    Path("g.csv").write_text(text(table, "k1 [1/Gpc],k2,k3,S"))
    with pytest.raises(bp.InputError, match="not in 1/Mpc"):
        bp.shape("g.csv")


def test_a_folder_in_pytransports_layout_gives_the_shape_with_its_tilt():
    alpha, beta = np.meshgrid(np.linspace(-1, 1, 60), np.linspace(0, 0.98, 40), indexing="ij")
    k = 30 * np.array([1 - beta, (1 + alpha + beta) / 2, (1 - alpha + beta) / 2]) + 1e-9
    p = 1e-7 / k**3
    b = np.where(
        abs(alpha) + beta < 1, 18 / 5 * bp.shape("dbi")(*k) * p.prod(axis=0) ** (2 / 3), np.nan
    )
    Path("run").mkdir()
    for name, array in zip(("Bi", "Pz1", "Pz2", "Pz3"), (b, *p)):
        np.save(f"run/alBet{name}.npy", np.stack([array**2, array], axis=-1))
    np.save("run/alp.npy", alpha)
    np.save("run/bet.npy", beta)
    found = bp.shape("run(outside=extrapolate)")(
        *PROBES, power=bp.resolve_cosmology().relative_power
    )
    np.testing.assert_allclose(found, dbi(PROBES), rtol=0.005)


def test_the_real_output_of_pytransport_and_cosmoflow():
    folder = real_file("pytransport")
    b, *p = (np.load(folder / f"alBet{n}.npy")[55, 16, -1] for n in ("Bi", "Pz1", "Pz2", "Pz3"))
    alpha, beta = (np.load(folder / name)[55, 16] for name in ("alp.npy", "bet.npy"))
    sides = 1 - beta, (1 + alpha + beta) / 2, (1 - alpha + beta) / 2
    assert bp.shape(folder)(*sides) == pytest.approx(5 / 18 * b / np.prod(p) ** (2 / 3), rel=0.02)
    folder = real_file("cosmoflow")
    s, x, y = (np.load(file)[30, 20] for file in sorted(folder.iterdir()))
    assert bp.shape(folder, skip_open=True)(x, y, 1) == pytest.approx(s, rel=0.01)


def test_every_saved_form_gives_the_clean_result():
    clean = text(rows(scattered(300)))
    Path("t.csv").write_text(clean)
    expected = bp.shape("t.csv", outside="zero")(*PROBES)
    np.testing.assert_allclose(expected, dbi(PROBES), rtol=0.02)
    for name, content in saved_forms(clean).items():
        Path("t.csv").write_bytes(content)
        assert np.array_equal(bp.shape("t.csv", outside="zero")(*PROBES), expected), name


def test_numpy_files_column_order_and_b_zeta():
    k = scattered(1000)
    b_zeta = 18 / 5 * (2 * np.pi**2 * 2.1e-9) ** 2 * dbi(k) / k.prod(axis=0) ** 2
    np.save("rows.npy", rows(k))
    np.save("unnamed_b.npy", np.vstack([k, b_zeta]).T)
    np.savez("columns.npz", k1=k[0], k2=k[1], k3=k[2], B_zeta=b_zeta)
    Path("moved.txt").write_text(
        text(np.vstack([b_zeta, k]).T, "B_zeta,k1 [1/Mpc],k2 [1/Mpc],k3 [1/Mpc]")
    )
    for name in ("rows.npy", "unnamed_b.npy", "columns.npz", "moved.txt"):
        np.testing.assert_allclose(
            bp.shape(name, outside="zero")(*PROBES), dbi(PROBES), rtol=0.002, err_msg=name
        )
    shape = bp.shape("columns.npz", outside="extrapolate")
    values = [bp.compute(shape, lmax=10, cosmology={"As": As})(4, 4, 4) for As in (2.1e-9, 3e-9)]
    assert values == pytest.approx([computed()(4, 4, 4)] * 2, rel=0.005)


def test_a_whole_cube_needs_skip_open():
    axis = np.linspace(0.01, 0.2, 20)
    np.savez(
        "cube.npz", k1=axis, k2=axis, k3=axis, S=bp.shape("eft2")(*np.meshgrid(axis, axis, axis))
    )
    with pytest.raises(bp.InputError, match="skip_open"):
        bp.shape("cube.npz")
    assert bp.shape("cube.npz", skip_open=True)(0.05, 0.083, 0.1) == pytest.approx(
        bp.shape("eft2")(0.05, 0.083, 0.1), rel=0.002
    )


@pytest.mark.slow
def test_alpha_and_beta_from_the_command_line():
    a, b, c = sides = triangle_grid(60)
    Path("t.csv").write_text(
        text(np.array([b - c, 1 - a, bp.shape("dbi")(*sides)]).T, "alpha,beta,S")
    )
    assert "outside=zero" in bispec("compute", "t.csv", "--lmax", 20, status=2).stderr
    done = bispec("compute", "t.csv", "--lmax", 20, "--param", "outside=extrapolate")
    assert "Outside the table lies" in done.stderr
    assert csv_values(done.stdout)[4, 3] == pytest.approx(
        bp.compute("dbi", 20, cosmology={"ns": 1})(10, 10, 10), rel=0.005
    )


@pytest.mark.slow
def test_the_report_finds_the_signal_outside():
    table, triples = rows(scattered(1500, low=3e-3)), [(2, 2, 2), (200, 200, 200)]
    cut, whole = (
        bp.compute(bp.tabulated_shape(table, outside=o), triples=triples)
        for o in ("zero", "extrapolate")
    )
    assert abs(cut(2, 2, 2)) < 0.05 * abs(whole(2, 2, 2))
    assert cut(200, 200, 200) == pytest.approx(whole(200, 200, 200), rel=0.01)
    report = whole.inputs["shape"]["outside"]
    assert report["at"] == [2, 2, 2]
    assert report["largest"] > 0.95


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0.1,0.1,0.1,nan", "line 3: the value is NaN"),
        ("0.1,0.1,0.5,1.0", "line 3: the sides form no triangle"),
        ("-0.1,0.1,0.1,1.0", "line 3: the sides form no triangle"),
        ("0.03,0.01,0.025,2.0", "line 3: the same triangle has another value at 2"),
        ("0.1,0.1,1.0", "line 3: 3 columns"),
        ("0.1,0.1,O.1,1.0", "line 3: 'O.1' is not a number"),
    ],
)
def test_bad_rows_are_reported_by_line(row, message):
    Path("t.csv").write_text(text(rows(scattered(100)), f"k1,k2,k3,S\n0.01,0.025,0.03,1.0\n{row}"))
    with pytest.raises(bp.InputError, match=message):
        bp.shape("t.csv")


def test_pickles_other_units_and_oversized_files_are_refused():
    np.save("objects.npy", np.array([{}], dtype=object))
    Path("h.csv").write_text("# k in h/Mpc\n" + text(rows(scattered(100))))
    with Path("big.csv").open("wb") as file:
        file.truncate(200_000_000)
    for name, message in (
        ("objects.npy", "plain arrays"),
        ("h.csv", "1/Mpc"),
        ("big.csv", "the limit"),
    ):
        with pytest.raises(bp.InputError, match=message):
            bp.shape(name)


def test_an_empty_last_column_is_not_read_as_alpha_and_beta():
    Path("empty.csv").write_text("k1,k2,k3,S\n0.1,0.1,0.1,\n0.1,0.2,0.2,\n")
    with pytest.raises(bp.InputError, match="three columns"):
        bp.tabulated_shape("empty.csv")
