"""A table is fitted with all the columns that vary."""

from pathlib import Path

import numpy as np
import pytest
from helpers import INPUTS, real_file
from releases import write_release

import bispec_plugins as bp
from bispec_plugins.primordial.triangles import sample_triangles

RANDOM = np.random.default_rng(0)
X = np.append(RANDOM.uniform(0.1, 1, 250), 10 ** RANDOM.uniform(-3.2, -1, 100))
Y = RANDOM.uniform(np.maximum(X, 1 - X), 1)
PROBES = sample_triangles(30, squeeze=0.2)


def model(k1, k2, k3, mu=1.0):
    return (27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3) ** mu


def table(parts, name="t.csv"):
    """Write dicts of columns one below the other."""
    rows = [row for part in parts for row in zip(*np.broadcast_arrays(*part.values()))]
    with open(name, "w") as file:  # noqa: PTH123
        file.write("\n".join(",".join(map(str, row)) for row in [parts[0], *rows]))
    return name


def member(mu, **more):
    return {"k1/k3": X, "k2/k3": Y, "S": model(X, Y, 1, mu), "mu": mu} | more


def test_a_column_of_the_perimeter_makes_a_table_run():
    whole, by_form = (
        bp.shape(INPUTS / "shapes" / name, outside="extrapolate")
        for name in ("with_sides.csv", "with_perimeter.csv")
    )
    np.testing.assert_allclose(by_form(*PROBES), whole(*PROBES), rtol=1e-4)


@pytest.mark.parametrize("scale", ["K", "k1+k2+k3", "k1", "k2", "k3"])
def test_any_side_gives_the_scale(scale):
    k3 = 10 ** RANDOM.uniform(-4, -0.5, len(X))
    sizes = {"k1": X * k3, "k2": Y * k3, "k3": k3}
    columns = {"k2/k3": Y, "k1/k3": X, scale: sizes.get(scale, (1 + X + Y) * k3)}
    shape = bp.shape(table([columns | {"S": model(X, Y, 1) * ((1 + X + Y) * k3) ** 0.3}]))
    assert shape(0.01, 0.02, 0.025) == pytest.approx(model(1, 2, 2.5) * 0.055**0.3, rel=0.005)


def test_a_further_column_makes_a_family_that_a_scan_can_use():
    path, data = table([member(mu) for mu in np.linspace(1, 2, 6).round(1)]), write_release()
    family = bp.shape(path, outside="extrapolate")
    assert "a family with the parameter mu = 1, 1.2" in family.function.reading
    with pytest.raises(bp.InputError, match="needs a value for mu"):
        family(*PROBES)
    for mu in (1.2, 1.5):
        np.testing.assert_allclose(
            bp.shape(f"{path}(mu={mu})")(*PROBES), model(*PROBES, mu), rtol=0.005
        )
    found, expected = (bp.scan(s, {"mu": [1, 1.3, 2]}, data) for s in (family, model))
    np.testing.assert_allclose(found.fnl, expected.fnl, atol=0.01 * expected.sigma.min())
    with pytest.raises(bp.InputError, match="outside the valid range"):
        bp.shape(path, mu=3)


def test_a_coarse_family_is_not_interpolated():
    path = table([member(mu) for mu in (1, 3, 5)])
    np.testing.assert_allclose(bp.shape(path, mu=3)(*PROBES), model(*PROBES, 3), atol=0.003)
    with pytest.raises(bp.InputError, match="changes too much from mu = 1 to 3"):
        bp.shape(path, mu=2)(*PROBES)


def test_options_pick_the_rows_of_other_columns():
    path = table(
        [
            member(mu, kind=kind) | {"S": sign * model(X, Y, 1, mu)}
            for mu in (1, 2)
            for kind, sign in (("up", 1), ("down", -1))
        ]
    )
    with pytest.raises(bp.InputError, match="vary: mu, kind"):
        bp.shape(path)
    assert bp.shape(path, kind="down", mu=2)(1, 1, 1.5) == pytest.approx(
        -model(1, 1, 1.5, 2), 0.005
    )


def test_a_column_that_differs_in_every_row_is_refused_if_it_matters():
    with pytest.raises(bp.InputError, match="vary: mu"):
        bp.shape(table([member(RANDOM.uniform(1, 2, len(X)))]))
    harmless = member(1, cost=RANDOM.random(len(X)), batch=np.arange(len(X)) % 2, S_err=X)
    shape = bp.shape(table([harmless]))
    assert "S does not depend on cost, batch" in shape.function.reading
    assert "not used: column 4 (mu), column 7 (S_err)" in shape.function.reading
    np.testing.assert_allclose(shape(*PROBES), model(*PROBES), rtol=0.005)


def test_a_table_on_the_bins_themselves_is_enough():
    data = real_file("planck_pr4/binned_shape_data_rounded.npz")
    found = bp.constrain(f"{INPUTS}/shapes/on_planck_bins.csv(outside=extrapolate)", data)
    assert (found.fnl[0], found.sigma[0]) == pytest.approx((-114.9, 62.6), abs=0.3)


@pytest.mark.parametrize("cell", ["n/a", "", "nan"])
def test_a_bad_cell_does_not_hide_the_perimeter(cell):
    header, first, *rest = (INPUTS / "shapes/with_perimeter.csv").read_text().splitlines()
    Path("t.csv").write_text("\n".join([header, cell + first[first.index(",") :], *rest]))
    with pytest.raises(bp.InputError, match="line 2"):
        bp.shape("t.csv")


def family_rows(name):
    sides = np.random.default_rng(0).uniform(0.5, 1, (2, 400))
    k = np.tile(np.vstack([sides, np.ones(400)]) * np.geomspace(0.01, 0.1, 400), 4)
    mu = np.repeat([0.0, 1, 2, 3], 400)
    return dict(zip(("k1", "k2", "k3"), k), S=(1 + mu) * 27 * k.prod(0) / k.sum(0) ** 3) | {
        name: mu
    }


@pytest.mark.parametrize(("name", "parameter"), [("alpha", "alpha_"), ("sigma", "sigma")])
def test_a_parameter_with_the_name_of_an_idle_column(name, parameter):
    shape = bp.tabulated_shape(family_rows(name), **{parameter: 2})
    assert shape(0.03, 0.03, 0.04) == pytest.approx(3 * 0.972, rel=0.01)


def test_a_column_that_follows_the_parameter():
    rows = family_rows("mu")
    shape = bp.tabulated_shape(rows | {"mass": rows["mu"] ** 2}, mu=1.5)
    assert shape(0.03, 0.03, 0.04) == pytest.approx(2.5 * 0.972, rel=0.01)


def test_a_unit_in_a_cell_counts():
    with pytest.raises(bp.InputError, match="h/Mpc"):
        bp.tabulated_shape(family_rows("mu") | {"k_unit": "h/Mpc"})
