"""Shapes with tensor legs, or a limit that turns with the angle, on the sky."""

from unittest import mock

import healpy as hp
import numpy as np
import pytest
from helpers import DATA, read_csv
from legs import SHAPES
from paired_skies import with_exact_power
from releases import write_release

import bispec_plugins as bp
from bispec_plugins.maps.sphere import harmonics

NOISY = bp.Experiment(noise_t=1e-3, noise_e=30)


@pytest.mark.slow
@pytest.mark.parametrize("row", read_csv("helicity_estimate.csv"), ids=lambda row: row["shape"])
def test_the_plain_sum_over_every_l_and_m(row):
    sky = np.load(DATA / "helicity_sky.npy")[: len(row["fields"])]
    bp.measure(sky, 16, row["fields"], NOISY, force=True).save("sky.h5")
    fit = bp.load_measurement("sky.h5").estimate(SHAPES[row["shape"]], subtract_lensing=False)
    assert fit.sigma[0] == pytest.approx(float(row["sigma"]), rel=0.01)
    assert abs(fit.fnl[0] - float(row["fnl"])) < 0.03 * fit.sigma[0]


@pytest.fixture(scope="module")
def waves():
    return bp.compute(SHAPES["stt-equilateral"], 12, fields="TEB")


def test_a_missing_spin_is_named(waves):
    with pytest.raises(bp.InputError, match="spin=2"):
        bp.measure(bp.simulate(lmax=12), 12).estimate("tensor-equilateral")
    with pytest.raises(bp.ShapeError, match="adiabatic scalars alone"):
        bp.constrain("cdi-a-ii", write_release())


def test_the_parities_add_up_and_scalars_fit_beside_them(waves):
    m = bp.measure(bp.simulate(lmax=12, fields="TEB", experiment=NOISY), 12, "TEB", NOISY)
    both, even, odd = (m.estimate(waves, parity=parity) for parity in (None, "even", "odd"))
    assert even.sigma**-2 + odd.sigma**-2 == pytest.approx(both.sigma**-2, rel=1e-3)
    weighted = even.fnl / even.sigma**2 + odd.fnl / odd.sigma**2
    assert abs(weighted * both.sigma**2 - both.fnl) < 0.02 * both.sigma
    joint, alone = m.estimate([waves, "local"]), m.estimate("local")
    assert abs(joint.fnl[1] - alone.fnl[0]) < 0.02 * alone.sigma[0]


@pytest.mark.slow
def test_gain_and_scatter_under_a_mask(waves):
    mask = abs(hp.pix2vec(8, np.arange(768))[2]) > 0.2
    amplitude = bp.forecast(waves, 12, "TEB", NOISY).sigma[0] / 2

    def estimate(fnl, seed):
        with mock.patch.object(harmonics, "gaussian", with_exact_power):
            sky = bp.simulate(waves, fnl, 12, "TEB", seed, experiment=NOISY)
        m = bp.measure(sky, 12, "TEB", NOISY, mask, force=True, simulations=40)
        return m.estimate(waves, subtract_lensing=False)

    fits = [[estimate(sign * amplitude, seed) for sign in (1, -1)] for seed in range(50)]
    up, down = np.array([[fit.fnl[0] for fit in pair] for pair in fits]).T
    gains = (up - down) / (2 * amplitude)
    assert abs(gains.mean() - 1) < 2.5 * np.hypot(
        gains.std() / 50**0.5, fits[0][0].calibration_error
    )
    assert gains.std() / 50**0.5 < 0.06
    assert np.std((up + down) / 2) == pytest.approx(fits[0][0].sigma[0], rel=0.25)


def test_e_does_not_leak_into_b():
    quiet = bp.Experiment(noise_t=1, noise_e=2)
    sky = bp.simulate(lmax=47, fields="TEB", nside=16, experiment=quiet)
    mask = abs(hp.pix2vec(16, np.arange(3072))[2]) > 0.2
    skies = bp.measure(sky, 12, "TEB", quiet, mask, simulations=8).skies
    expected = skies.whitening[2:, 2, 2] ** -2
    assert 0.4 < np.mean(harmonics.power(skies.data)[2:, 2] / expected) < 1.2
    assert np.mean(hp.anafast(sky * mask, lmax=12)[2, 2:] / expected) > 20


@pytest.mark.slow
def test_spin_holds_a_limit_that_turns():
    shape, sky = bp.shape("direction-dependent", L=6), bp.simulate(lmax=200)
    b = bp.compute(shape, 200)
    with pytest.raises(bp.ResolutionError, match="spin=6"):
        bp.measure(sky, 200).estimate(b)
    fit = bp.measure(sky, 200, spin=6).estimate(b)
    assert fit.fisher_share[0] > 0.98
    assert fit.sigma == pytest.approx(bp.forecast(b, 200).sigma, rel=0.02)
