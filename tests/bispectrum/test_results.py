from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import DATA, computed, csv_values, reference
from hypothesis import given
from hypothesis import strategies as st

import bispec_plugins as bp
from bispec_plugins.numerics.triples import spread_triples


@given(
    st.tuples(*[st.integers(1, 50)] * 3),
    st.text("TE", min_size=3, max_size=3),
    st.permutations(range(3)),
)
def test_b_is_symmetric_when_fields_move_with_their_multipoles(halves, fields, order):
    b, triple = computed(fields="TE"), [sum(halves) - half for half in halves]
    moved = b(*(triple[i] for i in order), "".join(fields[i] for i in order))
    assert moved == pytest.approx(b(*triple, fields), abs=1e-7 * b.scale(*triple, fields))
    assert moved != 0


def test_forbidden_triples_are_zero_and_arrays_broadcast():
    values = computed()(10, [[10], [11]], [10, 11, 30])
    assert (values != 0).tolist() == [[True, False, False], [False, True, False]]
    listed = bp.compute("dbi", triples=[(3, 3, 3), (2, 2, 10)])
    assert listed(3, 3, 3) == listed(2, 2, 10) == listed.angle_averaged(3, 3, 3) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 2, 3), "l = 1 is outside"),
        ((2, 101, 101), "lmax = 100"),
        ((2.5, 3, 3), "integers"),
        ((np.nan, 3, 3), "integers"),
        ((2, 2, 2, "TTE"), "temperature only"),
        ((2, 2, 2, "TT"), "three letters"),
    ],
)
def test_bad_calls(arguments, message):
    with pytest.raises(bp.InputError, match=message):
        computed()(*arguments)


def test_derived_quantities():
    b = computed()
    assert b.angle_averaged(2, 2, 2) == pytest.approx(
        -np.sqrt(125 / (4 * np.pi) * 2 / 35) * b(2, 2, 2)
    )
    ells, line = b.equal_l()
    assert (ells[-1], line[-1]) == (100, b(100, 100, 100))
    triples, values = b.slice(60, step=1)
    assert len(triples) == sum(2 <= 60 - x - y <= 30 for x in range(2, 31) for y in range(2, 31))
    assert np.array_equal(values, b(*triples.T))


@pytest.mark.slow
@pytest.mark.parametrize("triples", [None, [(8, 4, 6), (3, 3, 3), (20, 20, 20)]])
def test_a_file_is_a_round_trip(triples):
    b = bp.compute("feature(omega=50)", lmax=30, triples=triples, fields="TE", cosmology={"H0": 70})
    b.save("b.h5")
    again = bp.load("b.h5")
    ells = np.transpose(triples or spread_triples(30, 10))
    for fields in ("TTT", "ETE"):
        assert np.array_equal(again(*ells, fields), b(*ells, fields))
        assert np.array_equal(again.uncertainty(*ells, fields), b.uncertainty(*ells, fields))
    assert again.inputs == b.inputs
    assert again.cosmology.camb_params().H0 == 70
    assert {"camb", "bispec-plugins"} <= again.versions.keys()
    b.save("b.csv")
    table = csv_values(Path("b.csv").read_text())
    assert np.array_equal(table[:, 4], b(*table[:, :3].T, "TTE"))


def test_a_listed_result_knows_only_its_triples():
    with pytest.raises(bp.InputError, match=r"\(4, 4, 4\) is not one of them"):
        bp.compute("dbi", triples=[(4, 6, 8)])(4, 4, 4)


@pytest.mark.parametrize("name", ["bispectrum_grid_v1.h5", "bispectrum_list_v1.h5"])
def test_format_version_1_opens(name):
    b = bp.load(DATA / name)
    for row in (row for row in reference("dbi") if row.triple == (4, 10, 10)):
        assert b(*row.triple, row.fields) == pytest.approx(row.b, rel=0.01)
    assert b.cosmology.camb_params().H0 == 67.36


def test_damaged_foreign_and_future_files():
    computed().save("b.h5")
    whole = Path("b.h5").read_bytes()
    with h5py.File("b.h5", "r+") as file:
        inside = file["grid/b"].id.get_chunk_info(0).byte_offset + 40
        file.attrs["format_version"] = 99
    Path("cut.h5").write_bytes(whole[: len(whole) // 2])
    Path("flipped.h5").write_bytes(whole[:inside] + b"oops" + whole[inside + 4 :])
    Path("text.h5").write_text("1,2,3")
    cases = {
        "b.h5": "Upgrade",
        "cut.h5": "damaged",
        "flipped.h5": "damaged",
        "text.h5": "not an HDF5",
        "none.h5": "no file",
    }
    for name, message in cases.items():
        with pytest.raises(bp.InputError, match=message):
            bp.load(name)
