"""Nothing is reused unless it is known to be the same."""

import dataclasses
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from helpers import EXACT, bispec, model_spectra
from scipy.special import spherical_jn

import bispec_plugins as bp
from bispec_plugins.files.identity import by_content, identity
from bispec_plugins.framework import checkpoint
from bispec_plugins.maps.sky.fits import write_sky

SETTINGS = {"gain": 1}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Windowed(bp.Transfer):
    window: Any

    def evaluate(self, ells, k):
        window = self.window(k) if callable(self.window) else self.window
        return -spherical_jn(ells[:, None], k * self.r_star)[None] / 5 * window * SETTINGS["gain"]


@dataclasses.dataclass
class Scaled:
    factor: float = 1.0
    as_function: bool = False

    def transfer(self, cosmology, *, lmax, fields, rtol):
        window = (lambda k: self.factor) if self.as_function else self.factor
        sizes = {"lmax": lmax, "k_max": 0.05, "r_star": 13873, "tau0": 13873}
        return Windowed(fields="T", error=0, late_sources=False, window=window, **sizes)


def b(provider, **options):
    return bp.compute("local", 10, provider=provider, **options)(4, 6, 8)


@pytest.mark.parametrize("unknown", [abs, lambda: 0, object(), np.array([None])])
def test_what_cannot_be_identified_equals_nothing(unknown):
    assert identity([1, unknown]) != identity([1, unknown])


def test_a_file_goes_by_its_content():
    for name, text in (("a", "1"), ("b", "1"), ("c", "2")):
        Path(name).write_text(text)
    assert by_content("a") == by_content(Path("b")) != by_content("c")
    assert by_content("a(TT=2)") != by_content("a(TT=3)")


def test_a_plugins_transfer_never_gets_the_filters_of_another(monkeypatch):
    unit = b(Scaled())
    for factor in (2.0, 3.0, 4.0):
        assert b(Scaled(factor, as_function=True)) == pytest.approx(factor**3 * unit, rel=1e-5)
    monkeypatch.setitem(SETTINGS, "gain", 2)
    assert b(Scaled()) == pytest.approx(8 * unit, rel=1e-5)


def test_a_provider_object_is_recorded_and_verified():
    result = bp.compute("local", 10, provider=Scaled(1.5))
    assert result.inputs["provider"]["options"] == {"factor": 1.5, "as_function": False}
    assert bp.verify(result, count=1)
    result.save("b.h5")
    with pytest.raises(bp.InputError, match="Give it again"):
        bp.verify("b.h5", count=1)
    assert bp.verify("b.h5", count=1, provider=Scaled(1.5))


def test_a_plain_plugin_resumes(monkeypatch, caplog):
    monkeypatch.setattr(checkpoint, "_GRACE_SECONDS", 0)
    first = b(Scaled(1.25), checkpoint="saved")
    with caplog.at_level("INFO", "bispec_plugins"):
        assert b(Scaled(1.25), checkpoint="saved", resume=True) == first
    assert "restored" in caplog.text
    assert "from the beginning" not in caplog.text


def bumped(height, one_at_a_time=False):
    """The bump is too narrow for any of the triangles that a stored result keeps."""

    def shape(k1, k2, k3):
        K = float(k1 + k2 + k3) if one_at_a_time else k1 + k2 + k3
        return k1 * k2 * k3 / K**3 * (1 + height * (abs(K / 0.0011 - 1) < 0.003))

    return shape


@pytest.mark.parametrize("is_costly", [False, True])
def test_a_narrow_edit_changes_a_shapes_identity(is_costly):
    power = bp.resolve_cosmology().relative_power
    before, again, after = (
        bp.BoundShape(bp.Shape(bumped(h, is_costly)), power) for h in (0.0, 0.0, 9.0)
    )
    assert np.array_equal(before.fingerprint, after.fingerprint)
    names = [shape.identity(0.3, is_costly=is_costly) for shape in (before, again, after)]
    assert names[0] == names[1] != names[2]


def test_a_resume_after_such_an_edit_starts_again(monkeypatch):
    monkeypatch.setattr(checkpoint, "_GRACE_SECONDS", 0)
    job = EXACT | {
        "triples": [(n, n, n) for n in (2, 4, 6, 8)],
        "integrator": "adaptive",
        "rtol": 0.1,
    }
    old = bp.compute(bumped(0.0), checkpoint="saved", **job)
    with pytest.warns(bp.BispecWarning, match="from the beginning"):
        resumed = bp.compute(bumped(9.0), checkpoint="saved", resume=True, **job)
    assert resumed(4, 4, 4) == bp.compute(bumped(9.0), **job)(4, 4, 4) != old(4, 4, 4)


def test_a_tighter_rtol_samples_a_costly_shape_again():
    calls = []

    def shape(k1, k2, k3):
        calls.append(float(k1))
        return k1 * k2 * k3 / (k1 + k2 + k3) ** 3

    bp.compute(shape, 10, **EXACT)
    calls.clear()
    bp.compute(shape, 10, rtol=0.004, **EXACT)
    assert len(calls) > 3000


@pytest.mark.parametrize(
    ("model", "helper"),
    [
        ("from params import POWER\nshape = lambda a, b, c: POWER", "params.py"),
        ("def shape(a, b, c):\n    import params\n    return params.POWER", "params.py"),
        ("from lib import params\nshape = lambda a, b, c: params.POWER", "lib/params.py"),
        ("import lib.params\nshape = lambda a, b, c: lib.params.POWER", "lib/params.py"),
    ],
)
def test_each_shape_file_has_its_own_neighbours_and_sees_their_edits(model, helper, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for folder, power in (("a", 1), ("b", 3)):
        Path(folder, helper).parent.mkdir(parents=True)
        Path(folder, helper).write_text(f"POWER = {power}")
        Path(folder, "model.py").write_text(model)
    shapes = [bp.shape(f"{folder}/model.py") for folder in "ab"]
    assert [shape(1, 1, 1) for shape in shapes] == [1, 3]
    Path("a", helper).write_text("POWER = 2")
    assert bp.shape("a/model.py")(1, 1, 1) == 2


@pytest.mark.slow
def test_a_finished_sky_is_not_kept_once_its_spectra_are_edited():
    for seed, name in enumerate(("a.fits", "b.fits")):
        write_sky(name, bp.simulate(lmax=12, seed=seed), {}, overwrite=False)

    def write_spectra(factor):
        table = np.column_stack([range(13), factor * model_spectra(12).signal[:, 0, 0]])
        np.savetxt("cl.txt", table[2:], header="C_l in uK^2\nl TT")
        os.utime("cl.txt", (0, 0))

    job = ["measure", "a.fits", "b.fits", "--lmax", 12, "--spectra", "cl.txt", "-o", "out"]
    write_spectra(1.0)
    bispec(*job)
    Path("a.fits").touch()
    assert "Wrote" not in bispec(*job, "--resume").stderr
    write_spectra(0.9)
    assert "other options or files" in bispec(*job, "--resume", status=2).stderr
