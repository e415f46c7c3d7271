"""Comparisons with independent codes. tests/data/README.md says how the values were made."""

import itertools

import camb
import camb.bispectrum
import numpy as np
import pytest
from helpers import misses, model_spectra, needs_class, read_csv, reference

import bispec_plugins as bp
from bispec_plugins.analysis.modes.bispectra import lensing_modes
from bispec_plugins.cosmology.spectra import Spectra

MAIN = ["local", "equilateral", "dbi"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MAIN, "orthogonal", "flattened", "constant", "eft2", "feature"])
def test_separable_matches_every_row(name):
    shape = bp.shape(name, omega=100, phase=0.5) if name == "feature" else name
    b, rows = bp.compute(shape, fields="TE"), reference(name)
    assert len(rows) == 108
    assert misses(b, rows).max() < b.error <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("name", "fields"), [("local", "TE"), ("equilateral", "TE"), ("dbi", "T")])
def test_a_smaller_rtol_is_met(name, fields):
    rows = [row for row in reference(name) if set(row.fields) <= set(fields)]
    assert misses(bp.compute(name, fields=fields, rtol=0.003), rows).max() < 0.003


@pytest.mark.slow
@needs_class
def test_class_matches_every_row():
    for name in MAIN:
        assert misses(bp.compute(name, fields="TE", provider="class"), reference(name)).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fields", "largest"), [*((name, "T", 250) for name in MAIN), ("dbi", "TE", 50)]
)
def test_adaptive_matches_and_knows_its_error(name, fields, largest):
    rows = [r for r in reference(name) if set(r.fields) <= set(fields) and max(r.triple) <= largest]
    rows += [
        r
        for r in reference(name)
        if r.triple == (2, 2000, 2000) and r.fields == "TTT" == 3 * fields
    ]
    b = bp.compute(name, triples=[row.triple for row in rows], fields=fields, integrator="adaptive")
    estimates = [b.uncertainty(*row.triple, row.fields) / row.scale for row in rows]
    assert misses(b, rows).max() < 0.01
    assert np.mean(misses(b, rows) <= estimates) >= 0.9


def camb_slice(cosmology, lmax, base, delta, **switches):
    params = bp.resolve_cosmology(cosmology).camb_params()
    params.set_for_lmax(lmax, lens_potential_accuracy=0, lens_output_margin=100, max_eta_k=2500)
    params.Accuracy.lSampleBoost = 50
    params.DoLensing = switches["do_lensing_bispectrum"]
    if not params.DoLensing:  # at its defaults, CAMB's E is off by over 1% near a zero of b
        params.Accuracy.lAccuracyBoost = params.Accuracy.SourcekAccuracyBoost = 3
    settings = camb.bispectrum.BispectrumParams(
        Slice_Base_L=base, deltas=[delta], nfields=2, **switches
    )
    camb.bispectrum.get_bispectrum(params, settings, "camb_")
    table = np.loadtxt(settings.expected_output_files("camb_")[0])
    table = table[(table[:, 0] >= base) & (table[:, 0] <= 200)]
    ell = table[:, 0].astype(int)
    assert len(ell) > 100
    return (base, ell, ell + delta), dict(
        zip(map("".join, itertools.product("TE", repeat=3)), table[:, 1:].T)
    )


@pytest.mark.slow
def test_local_matches_cambs_own_bispectrum_in_another_cosmology():
    cosmology = {
        "H0": 72,
        "ombh2": 0.024,
        "omch2": 0.11,
        "tau": 0.08,
        "ns": 0.93,
        "nrun": -0.02,
        "w": -0.85,
    }
    triple, columns = camb_slice(
        cosmology, 250, 10, 4, do_lensing_bispectrum=False, do_primordial_bispectrum=True
    )
    b = bp.compute("local", lmax=210, fields="TE", cosmology=cosmology)
    for fields, theirs in columns.items():
        assert np.max(np.abs(b(*triple, fields) - theirs) / b.scale(*triple, fields)) < 0.01, fields


@pytest.mark.slow
def test_polarized_lensing_matches_cambs():
    triple, columns = camb_slice("planck2018", 450, 10, 4, do_lensing_bispectrum=True)
    spectra = model_spectra(250)
    # CAMB drops C^(T phi) above l = 300 and C^(E phi) above l = 40.
    potential = spectra.potential * (np.arange(251)[:, None] <= [300, 40])
    ours = lensing_modes(Spectra(spectra.signal, potential), "TE")
    for fields, theirs in columns.items():
        assert np.abs(ours(*triple, fields) - theirs).max() < 0.01 * np.abs(theirs).max(), fields


def fisher_cases():
    keys = ("fields", "lmax", "fwhm_arcmin", "noise_t", "noise_e")
    groups = itertools.groupby(
        read_csv("fisher.csv"), lambda row: "-".join(row[key] for key in keys)
    )
    return [pytest.param(list(rows), id=name) for name, rows in groups]


@pytest.mark.slow
@pytest.mark.parametrize("rows", fisher_cases())
def test_fisher_matrices(rows):
    names, first = list(dict.fromkeys(row["shape1"] for row in rows)), rows[0]
    experiment = bp.Experiment(
        *(float(first[key]) for key in ("fwhm_arcmin", "noise_t", "noise_e"))
    )
    fisher = bp.forecast(names, int(first["lmax"]), first["fields"], experiment).fisher
    expected = np.zeros_like(fisher)
    for row in rows:
        i, j = names.index(row["shape1"]), names.index(row["shape2"])
        expected[i, j] = expected[j, i] = float(row["fisher"])
    assert np.max(np.abs(fisher - expected) / np.sqrt(np.outer(*[np.diag(expected)] * 2))) < 0.01
