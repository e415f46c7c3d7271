"""A header wins, and what it leaves open is refused with the option that settles it."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import INPUTS, computed, real_file, saved_forms
from hypothesis import given
from hypothesis import strategies as st

import bispec_plugins as bp
from bispec_plugins.bispectrum.triples_files import read_triples
from bispec_plugins.cli.instrument_options import Tables

ELL = np.arange(101)
GAUSSIAN = np.exp(-ELL * (ELL + 1) * 1e-4)
HALF = {"TT": np.full(101, 0.5)}


def written(header, *columns, name="t.txt"):
    np.savetxt(name, np.column_stack(columns), header=header)
    return name


def sigma(fields="T", spectra=None, **instrument):
    b = computed("local", fields="TE")
    return bp.forecast(b, 100, fields, bp.Experiment(**instrument), spectra=spectra).sigma[0]


def advice(error):
    return re.search(r'as in "(.*)"', str(error.value))[1]


@pytest.mark.parametrize(
    "name",
    [
        *(f"{n}.txt" for n in ("plain", "remark", "lensing_column", "n_ell", "bars", "brackets")),
        "two_methods.txt(TT=method0)",
        "no_header.txt(tt=2, kind=C_l, units=uK^2)",
    ],
)
def test_noise_files(name):
    assert sigma(noise=INPUTS / "noise" / name) == pytest.approx(sigma(noise=HALF))


@pytest.mark.parametrize("name", ["two_methods.txt", "no_header.txt"])
def test_the_advice_of_a_refusal_works(name):
    with pytest.raises(bp.InputError) as error:
        bp.Experiment(noise=INPUTS / "noise" / name)
    assert bp.Experiment(noise=advice(error)).noise["TT"][10] == 0.5


def test_ee_never_serves_as_tt():
    with pytest.raises(bp.InputError, match="no TT"):
        sigma(noise=INPUTS / "noise/only_ee.txt")
    for source, message in (
        (INPUTS / "noise/only_ee.txt(TT=2)", "names column 2 EE"),
        (written("polarization noise, N_l in uK^2", ELL, 0 * ELL), "EE=2"),
        (written("N_l in uK^2\nl PP", ELL, 0 * ELL, name="b.txt"), "which is TT or EE"),
        (INPUTS / "noise/plain.txt(kind=Dl)", "says Cl, but kind is Dl"),
        (INPUTS / "noise/plain.txt(colum=2)", "Unknown option"),
        ([INPUTS / "noise/plain.txt"] * 2, "Give it once"),
    ):
        with pytest.raises(bp.InputError, match=message):
            bp.Experiment(noise=source)


def test_spectra_kind_serves_only_a_file_that_does_not_say():
    noise, cmb = ([str(INPUTS / "noise" / name)] for name in ("plain.txt", "cmb_spectrum.txt"))
    tables = Tables(noise=noise, spectra=cmb, spectra_kind="Dl")
    found = sigma(spectra=tables.of_sky(), **tables.of_instrument())
    ell, d_l = np.loadtxt(cmb[0]).T
    c_l = np.append([0, 0], 2 * np.pi * d_l / (ell * (ell + 1)))
    assert found == pytest.approx(sigma(spectra={"TT": c_l}, noise=HALF))
    with pytest.raises(bp.InputError, match="applies to no file"):
        Tables(noise=noise, spectra_kind="Dl").of_instrument()


D_L = 2 * np.pi / 110


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("N_l in uK^2 (not D_l)\nl TT", 1),
        ("N_l in uK^2. Multiply by l(l+1)/2pi to get D_l\nl TT", 1),
        ("binned with weights l(l+1); N_l in uK^2\nl TT", 1),
        ("D_l = l(l+1) N_l / 2pi, in muK^2\nl TT", D_L),
        ("l(l+1)N_l/(2 pi) [K^2]\nl TT", 1e12 * D_L),
        ("ell Dl_TT [mK^2]", 1e6 * D_L),
        (r"$\ell$ $N_\ell^{TT}$ [$\mu K^2$]", 1),
        ("N_l in uK^2 arcmin^2\n(1) ell (2) TT", (np.pi / 10800) ** 2),
        ("Column 1 = multipole l\nColumn 2 = N_l in uK^2", 1),
        ("N_l, times l(l+1)/2pi, in uK^2\nl TT", None),
        ("N_l in uK^2 or K^2\nl TT", None),
    ],
)
def test_kind_and_unit_come_from_what_is_said_of_the_column(header, factor):
    path = written(header, ELL, 1 + 0 * ELL)
    if factor is None:
        with pytest.raises(bp.InputError, match="does not show whether"):
            bp.read_spectra(path, noise=True)
    else:
        assert bp.read_spectra(path, noise=True)["TT"][10] == pytest.approx(factor)


@given(st.permutations(range(5)), st.sampled_from(["{}", "N_ell_{}", "Nl{}", "{}[uK^2]"]))
def test_the_order_of_named_columns_does_not_matter(order, style):
    names = ["ell", *(style.format(field) for field in ("TT", "EE", "BB")), "error"]
    columns = [ELL, *(n + 0 * ELL for n in range(1, 5))]
    header = "N_l in uK^2\n" + " ".join(names[i] for i in order)
    noise = bp.read_spectra(written(header, *(columns[i] for i in order)), noise=True)
    assert {field: values[7] for field, values in noise.items()} == {"TT": 1, "EE": 2, "BB": 3}


def test_simons_observatory_has_a_file_a_field(caplog):
    folder = real_file("simons_observatory")
    t, e = (next(folder.glob(pattern)) for pattern in ("*_T_*", "*_P_*"))
    files = [f"{t}(TT=Deproj-0, kind=Cl)", f"{e}(EE=Deproj-1, kind=Cl)"]
    with caplog.at_level(logging.INFO, "bispec_plugins"):
        experiment = bp.Experiment(noise=files, lmin=40)
    np.testing.assert_array_equal(experiment.noise["TT"][40:], np.loadtxt(t)[:, 1])
    np.testing.assert_array_equal(experiment.noise["EE"][10:], np.loadtxt(e)[:, 2])
    kept = bp.forecast(computed("local", fields="TE"), 100, "TE", experiment).inputs["files"]
    assert [f"Read {line}." for line in kept] == caplog.messages[:2]
    assert (
        "EE is column 3 (Deproj-1); not used: column 2 (Deproj-0)" in kept[1]
        and "C_l in uK2; l = 10 to" in kept[1]
    )


@pytest.mark.parametrize("name", ["plain.txt", "with_errors.txt"])
def test_an_error_column_is_no_beam(name):
    found = sigma("TE", beam=INPUTS / "beams" / name, noise_t=30, noise_e=2)
    window = np.loadtxt(INPUTS / "beams" / "plain.txt")[:, 1]
    assert found == pytest.approx(sigma("TE", beam=window, noise_t=30, noise_e=2))


def test_beams_as_people_have_them():
    import healpy

    four = healpy.gauss_beam(0.03, 100, pol=True)
    healpy.write_cl("four.fits", list(four.T))
    healpy.write_cl("one.fits", four[:, 0])
    wmap = "Column 1 = multipole moment l\nColumn 2 = beam transfer function\nColumn 3 = error"
    for source, rows in (
        (four, 2),
        ("four.fits", 2),
        ("one.fits", 1),
        (written("", four, name="four.txt"), 2),
        (written("", four[:, 0], name="one.txt"), 1),
        (np.column_stack([ELL, four[:, :2]]), 2),
        (written("", ELL, four[:, 0], ELL * 1e-5, name="errors.txt"), 1),
        (written(wmap, ELL, four[:, 0], ELL * 0.01, name="wmap.txt"), 1),
        (written("l T E B", ELL, four[:, :3], name="teb.txt"), 2),
        (written("l b_l^2", ELL, four[:, 0] ** 2, name="square.txt"), 1),
    ):
        np.testing.assert_allclose(bp.Experiment(beam=source).beam, four.T[:rows], rtol=1e-6)


@pytest.mark.parametrize(("header", "power"), [("l b_100 b_143", 1), ("l W_l error", 0.5)])
def test_doubtful_beams_are_refused_with_advice(header, power):
    path = written(header, ELL, GAUSSIAN, GAUSSIAN**2)
    with pytest.raises(bp.InputError) as error:
        bp.Experiment(beam=path)
    np.testing.assert_allclose(bp.Experiment(beam=advice(error)).beam[0], GAUSSIAN**power)


def test_triples_go_by_their_header():
    for name, content in saved_forms("l1,l2,l3\n2,4,6\n10,12,14\n").items():
        Path("t.csv").write_bytes(content)
        assert read_triples("t.csv").tolist() == [[2, 4, 6], [10, 12, 14]], name
    Path("t.csv").write_text("l1,l2,count\n2,4,6\n")
    with pytest.raises(bp.InputError, match="which are l1, l2 and l3"):
        read_triples("t.csv")
    Path("t.csv").write_text("1,2,4,6\n")
    assert read_triples("t.csv(l1=2, l2=3, l3=4)").tolist() == [[2, 4, 6]]
