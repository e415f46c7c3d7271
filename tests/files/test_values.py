"""Values are checked against what they claim to be, and no repeated option is lost."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import INPUTS, bispec, computed, model_spectra
from releases import write_release

import bispec_plugins as bp
from bispec_plugins.files.text import existing_file
from bispec_plugins.maps.sky.fits import write_sky

ELL = np.arange(101)
BEAM = np.exp(-ELL * (ELL + 1) * 1e-4)


def sigma(spectra=None, **settings):
    b = computed("local", fields="TE")
    return bp.forecast(b, 100, "TE", bp.Experiment(**settings), spectra=spectra).sigma[0]


def test_zeros_beside_noise_are_padding():
    level = {"TT": 0.002 + 0 * BEAM, "EE": 5e-5 + 0 * BEAM}
    with pytest.warns(bp.BispecWarning, match="only l = 30 to 100"):
        assert sigma(noise=INPUTS / "noise/padded_with_zeros.txt") == sigma(noise=level, lmin=30)
    with pytest.warns(bp.BispecWarning, match="E is padded"):
        assert sigma(noise=level | {"EE": 5e-5 * (ELL <= 60)}) == sigma(noise=level, lmax_e=60)
    with pytest.warns(bp.BispecWarning, match="E is all zeros"):
        sigma(noise=level | {"EE": 0 * BEAM})
    with pytest.raises(bp.InputError, match="zeros among positive values, from l = 50"):
        sigma(noise=level | {"TT": 0.002 * (ELL != 50)})
    tt, te, _, ee = model_spectra(100).signal.reshape(-1, 4).T * (ELL < 80)
    with pytest.raises(bp.InputError, match="spectra are padded with zeros, from l = 80"):
        sigma({"TT": tt, "TE": te, "EE": ee}, noise=level)


@pytest.mark.parametrize("header", ["l,T,other", "l,beam,beam2"])
def test_a_second_beam_is_that_of_e(header):
    np.savetxt("b.csv", np.transpose([ELL, BEAM, BEAM**1.5]), delimiter=",", header=header)
    with pytest.warns(bp.BispecWarning, match="taken as the beam of E"):
        np.testing.assert_allclose(bp.Experiment(beam="b.csv").beam, [BEAM, BEAM**1.5])
    np.savetxt("b.csv", np.transpose([ELL, BEAM, BEAM**2]), delimiter=",", header=header)
    assert "not used: column 3" in bp.Experiment(beam="b.csv").beam.reading


def test_a_lm_must_be_those_of_a_real_sky_and_may_be_npy():
    alm = bp.simulate(lmax=20)
    m, ell = np.triu_indices(21)
    by_l = alm[np.lexsort((m, ell))]
    write_sky("by_l.fits", by_l, {}, overwrite=False)
    for sky in ("by_l.fits", by_l):
        with pytest.raises(bp.InputError, match="complex at m = 0"):
            bp.measure(sky, 20)
    np.save("alm.npy", alm)
    assert np.array_equal(bp.measure("alm.npy", 20).cubic, bp.measure(alm, 20).cubic)


def test_a_sky_that_ends_just_below_lmax_draws_a_warning():
    write_sky("s.fits", bp.simulate(lmax=50, nside=32), {"SIMLMAX": 50}, overwrite=False)
    with pytest.warns(bp.BispecWarning) as given:
        bp.measure("s.fits", 52)
    assert "simulated to l = 50" in str(given[0].message)


def test_repeated_options_and_a_files_own_lmax():
    computed().save("b.h5")
    done = bispec("forecast", "b.h5", "--json", "--fsky", 1, "--fsky=0.25")
    assert "--fsky was given 1 and 0.25" in done.stderr
    assert json.loads(done.stdout)["sigma"] == pytest.approx(2 * bp.forecast(computed(), 100).sigma)
    job = ["measure", "s.fits", "-o", "m.h5", "--simulations", "cmb", "--simulations", "noise"]
    assert "was given cmb and noise" in bispec(*job, status=2).stderr
    assert "--symmetrise" in bispec("forecast", "-h").stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("l,b\n0,\n1,1\n2,0.99\n3,0.98\n", "line 2: .*empty"),
        ("l,T,E\n0,1,\n1,1,1\n2,0.99,0.99\n", "line 2: .*empty"),
        ("l\tb\n1,000.0\t1,000.5\n1,001.0\t1,000.4\n", "thousands"),
    ],
)
def test_a_bad_table_is_blamed_for_its_own_fault(text, message):
    Path("b.csv").write_text(text)
    with pytest.raises(bp.InputError, match=message):
        bp.Experiment(beam="b.csv")


def test_other_refusals_name_their_cause():
    Path("e.yaml").write_text("fsky: 0.5\nnoise_t:\n")
    Path("big").write_bytes(bytes(1_200_000))
    coarse = bp.measure(bp.simulate(lmax=100), 100, basis="legendre", order=2)
    for call, message in [
        (lambda: bp.forecast("local", experiment="e.yaml"), "noise_t is no number"),
        (lambda: existing_file("big", limit_mb=1), "has 1.2 MB"),
        (lambda: bp.constrain("feature", write_release(), omega=3), "the shape's parameter"),
        (lambda: bp.constrain("feature", write_release(), rtoll=3), "option of the data"),
        (lambda: bp.measure(bp.simulate(lmax=9), 9, simulations=10**9), "limit is 100000"),
        (lambda: coarse.estimate("feature(omega=900)"), r"order=\d+ keeps"),
    ]:
        with pytest.raises(bp.BispecError, match=message):
            call()
