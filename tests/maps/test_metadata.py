"""What a map's header says takes effect."""

import re
import warnings

import healpy
import numpy as np
import pytest
from astropy.io import fits
from helpers import bispec

import bispec_plugins as bp
from bispec_plugins.maps.sky.skies import load_mask, load_sky, load_variance
from bispec_plugins.maps.statistic.plausibility import check_taper

NSIDE, LMAX = 16, 24
PIXELS = 12 * NSIDE**2
HEIGHT = healpy.pix2vec(NSIDE, np.arange(PIXELS))[2]
VARIANCE = 100 * (1.5 + HEIGHT)
FEW = {"lmax": LMAX, "simulations": 8, "progress": False}


def written(name, unit=None, coord=None, **columns):
    names, maps = list(columns), np.array(list(columns.values()), float)
    healpy.write_map(name, maps, column_names=names, column_units=unit, coord=coord)
    return name


def sky(seed=0, fields="T"):
    return bp.simulate(lmax=47, nside=NSIDE, seed=seed, fields=fields)


def test_a_variance_array_is_in_the_unit_of_the_skys_header():
    noisy = sky() + np.sqrt(VARIANCE) * np.random.default_rng(0).standard_normal(PIXELS)
    in_kelvin = bp.measure(
        written("k.fits", "K_CMB", T=noisy / 1e6), variance=VARIANCE / 1e12, **FEW
    )
    plain = bp.measure(noisy, variance=VARIANCE, **FEW)
    np.testing.assert_allclose(in_kelvin.cubic, plain.cubic, atol=1e-4 * abs(plain.cubic).max())


def test_an_rms_is_squared_and_a_doubt_is_refused():
    like, rms = load_sky(sky(), "T", None), np.sqrt(VARIANCE) / 1e3
    for source in (
        written("a.fits", "mK", RMS=rms),
        written("b.fits", "mK^2", T=rms**2),
        written("c.fits", "mK", T=rms) + "(kind=rms)",
        written("d.fits", None, SIGMA=rms) + "(units=mK)",
        written("e.fits", ["mK", "", "(mK_CMB)^2"], I_STOKES=rms, HITS=rms, II_COV=rms**2),
    ):
        np.testing.assert_allclose(load_variance(source, like, None).data[0], VARIANCE)
    for source, message in (
        ("c.fits", r"c.fits\(kind=rms\)"),
        ("b.fits(kind=rms)", "Leave kind out"),
        (written("f.fits", "mK", N_OBS=rms), "which is the variance"),
    ):
        with pytest.raises(bp.InputError, match=message):
            load_variance(source, like, None)


def test_columns_of_masks_and_of_skies_are_chosen_by_name():
    path = written("m.fits", GAL020=abs(HEIGHT) > 0.8, GAL040=abs(HEIGHT) > 0.6, PS=HEIGHT < 0.9)
    with pytest.raises(bp.InputError, match=r"1: GAL020, 2: GAL040.*column=GAL020"):
        load_mask(path, NSIDE)
    assert np.array_equal(load_mask(f"{path}(column=gal040)", NSIDE).data, [abs(HEIGHT) > 0.6])
    both = load_mask(f"{path}(column=2+PS)", NSIDE).data
    assert np.array_equal(both, [(abs(HEIGHT) > 0.6) & (HEIGHT < 0.9)])
    i, q, u = sky(fields="TE")
    path = written("s.fits", ["uK", "mK", "uK"], U_STOKES=u, Q_STOKES=q / 1e3, I_STOKES=i)
    np.testing.assert_allclose(load_sky(path, "TE", None).data, [i, q, u])
    with pytest.raises(bp.InputError, match="which is the sky"):
        load_sky(written("two.fits", "uK", SMICA=i, NILC=i), "T", None)


def test_a_planck_file_is_its_own_mask_and_beam():
    beam = bp.Experiment(fwhm_arcmin=200)
    maps = bp.simulate(lmax=47, nside=NSIDE, fields="TE", experiment=beam)
    t_mask, p_mask = abs(HEIGHT) > 0.1, HEIGHT < 0.9
    columns = dict(zip(("I_STOKES", "Q_STOKES", "U_STOKES"), maps / 1e6))
    columns |= {"TMASK": t_mask, "PMASK": p_mask, "I_STOKES_INP": maps[0], "TMASKINP": HEIGHT > 0}
    path = written("p.fits", ["K_CMB"] * 3 + [""] * 4, "G", **columns)
    window = beam.beam_window(60, "T")[:, 0]
    table = np.rec.fromarrays([window, window], names="INT_BEAM,POL_BEAM")
    with fits.open(path, mode="append") as file:
        file.append(fits.BinTableHDU(table, name="BEAMTF"))
    assert np.array_equal(load_mask(path, NSIDE).data, [t_mask])
    assert np.array_equal(load_mask(path, NSIDE, polarized=True).data, [t_mask, p_mask])
    whole, plain = bp.measure(path, LMAX), bp.measure(maps[0], LMAX, experiment=beam)
    assert whole.estimate("local").fnl == pytest.approx(plain.estimate("local").fnl, rel=1e-4)
    assert re.search(
        "from I_STOKES; RING.*not used: Q_STOKES.*G; in K_CMB", whole.inputs["files"][0]
    )
    assert "T is column 1 (INT_BEAM), E is column 2 (POL_BEAM)" in whole.inputs["files"][1]


def test_simulations_in_another_frame_are_refused():
    for n in range(8):
        written(f"sim{n}.fits", "uK", "C" if n == 5 else "G", T=sky(n + 1))
    with pytest.raises(bp.InputError, match="the sky G, and the simulation C"):
        bp.measure(written("sky.fits", "uK", "G", T=sky()), LMAX, simulations="sim*.fits")


def test_a_map_without_a_pixel_window():
    nside, lmax = 64, 96
    alm = bp.simulate(lmax=lmax, seed=3)
    bare = healpy.alm2map(alm, nside)
    with pytest.warns(bp.BispecWarning, match="no pixel window"):
        bp.measure(bare, lmax)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bp.BispecWarning)
        switched = bp.measure(bare, lmax, pixel_window=False)
        windowed = bp.simulate(lmax=lmax, seed=3, nside=nside)
        bp.measure(windowed, lmax)
    exact = bp.measure(alm, lmax).cubic
    np.testing.assert_allclose(switched.cubic, exact, atol=1e-3 * np.abs(exact).max())
    with pytest.warns(bp.BispecWarning, match="has a pixel window after all"):
        bp.measure(windowed, lmax, pixel_window=False)


@pytest.mark.parametrize(("gain", "fwhm"), [(0.9, 60), (1, 40)])
def test_a_wrong_calibration_or_beam_draws_a_warning(gain, fwhm):
    alm = bp.simulate(lmax=100, seed=1, experiment=bp.Experiment(60))
    with warnings.catch_warnings(action="error"):
        bp.measure(alm, 100, experiment=bp.Experiment(60))
    with pytest.warns(bp.BispecWarning, match=r"TT power is 0\.8"):
        bp.measure(gain * alm, 100, experiment=bp.Experiment(fwhm))


def test_a_map_times_an_apodised_mask_draws_a_warning():
    taper, clean = np.clip((np.abs(HEIGHT) - 0.1) / 0.3, 0, 1), bp.simulate(lmax=47, nside=NSIDE)
    with pytest.warns(bp.BispecWarning, match="apodised"):
        check_taper(clean * taper, taper > 0.5)
    with warnings.catch_warnings(action="error"):
        check_taper(clean, taper > 0.5)
        check_taper(clean * (taper > 0), taper > 0.5)
        check_taper(clean * taper, taper == 1)
    with pytest.warns(bp.BispecWarning, match="apodised"):
        bp.measure(clean * taper, mask=taper, **FEW)


def test_a_simulated_file_keeps_its_beam():
    bispec("simulate", "local", "--lmax", 40, "--nside", 32, "--fwhm-arcmin", 200, "-o", "sky.fits")
    given = bp.measure("sky.fits", 30, experiment=bp.Experiment(200))
    np.testing.assert_array_equal(bp.measure("sky.fits", 30).cubic, given.cubic)


def test_a_map_that_ends_just_below_lmax_draws_a_warning():
    with pytest.warns(bp.BispecWarning, match="ends near l = 60"):
        bp.measure(bp.simulate(lmax=60, nside=32), 62)
