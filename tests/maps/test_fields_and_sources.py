import numpy as np
import pytest
from helpers import computed
from paired_skies import assert_unit_gain, simulated_pair

import bispec_plugins as bp
from bispec_plugins.maps.sphere import harmonics


def test_e_alone_ignores_t_and_has_the_forecasts_error():
    b, e = computed("local", fields="TE"), bp.Experiment(lmin_e=4)
    both, alone = (bp.simulate(b, 300, 30, fields, seed=1) for fields in ("TE", "E"))
    np.testing.assert_array_equal(alone, both[1])
    bp.measure(alone, 30, "E", e).save("e.h5")
    first = bp.load_measurement("e.h5").estimate(b)
    second = bp.measure(both * [[7], [1]], 30, "E", e).estimate(b)
    assert first.fnl == pytest.approx(second.fnl)
    assert first.sigma == pytest.approx(bp.forecast(b, 30, "E", e).sigma, rel=0.01)
    maps = bp.simulate(b, 300, 30, "E", seed=1, nside=32)
    from_q_and_u = bp.measure(maps[1:], 30, "E", e).estimate(b)
    assert abs(from_q_and_u.fnl - first.fnl) < 0.05 * first.sigma


@pytest.mark.slow
def test_e_alone_recovers_fnl():
    assert_unit_gain(simulated_pair(computed("dbi", fields="TE"), 40, "E"))


def test_a_source_on_a_map_has_the_bispectrum_of_its_flux():
    """One source of flux s has b = s^3 / 4 pi on every triple."""
    ell, flux = harmonics.degrees(60), 0.5
    alm = np.zeros(len(ell), complex)
    alm[:61] = flux * np.sqrt((2 * ell[:61] + 1) / (4 * np.pi))  # at the pole, m = 0
    r = bp.measure(alm, 60, force=True).estimate(
        ["point-sources", computed("local")], subtract_lensing=False
    )
    assert r.fnl_joint[0] == pytest.approx(flux**3 / (4 * np.pi), rel=0.005)
    assert abs(r.fnl_joint[1]) < 0.01 * abs(r.fnl[1])
