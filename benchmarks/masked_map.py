"""A masked map with uneven noise against the full sky: python masked_map.py NSIDE LMAX [FIELDS]

The sky has a known local f_NL. Each time is that of a whole `bispec measure` with its default
settings and an empty cosmology cache. E ends at three quarters of lmax, as Planck's does. At nside
2048 and lmax 2000 this takes a quarter of an hour for T, and over an hour with E.
"""

import sys
import tempfile
from pathlib import Path
from unittest import mock

import healpy as hp
import numpy as np
from common import BISPEC, process, report

import bispec_plugins as bp
from bispec_plugins.maps.statistic import linear_term

NAMES = ["local", "equilateral", "orthogonal"]
NOISE = 40.0
"""In muK-arcmin for T, over the whole sky. Q and U have twice the variance."""


def planck_like_mask(nside, seed=0, band=0.17):
    """A ragged band about the equator, and 10 000 holes of 5 to 20 arcmin in radius."""
    random = np.random.default_rng(seed)
    ell = np.arange(200.0)
    real, imaginary = random.standard_normal((2, hp.Alm.getsize(199)))
    ragged = hp.alm2map(hp.almxfl(real + 1j * imaginary, (ell > 0) / (ell + 3) ** 1.6), nside)
    kept = np.abs(height(nside)) > band + 0.1 * ragged / ragged.std()
    for centre in random.standard_normal((10_000, 3)):
        radius = np.radians(5 * 4 ** random.random() ** 2 / 60)
        kept[hp.query_disc(nside, centre / np.linalg.norm(centre), radius)] = False
    return kept


def uneven_variance(nside):
    """In muK^2. It is ten times lower at two poles that are 60 degrees from the mask's."""
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    variance = 0.1 + np.sqrt(1 - np.minimum((0.866 * x + 0.5 * z) ** 2, 1))
    return variance / variance.mean() * NOISE**2 / hp.nside2resol(nside, arcmin=True) ** 2


def height(nside):
    return hp.pix2vec(nside, np.arange(12 * nside**2))[2]


def write_inputs(folder, nside, lmax, fields, fwhm):
    """Write a sky, its mask and its variance. Return the f_NL that was put in."""
    forecast = bp.forecast("local", lmax, fields, bp.Experiment(fwhm, NOISE, 2**0.5 * NOISE))
    fnl = float(np.round(8 * forecast.sigma[0]))
    top = min(3 * nside - 1, lmax + 100 + lmax // 4)  # a real sky does not end at lmax
    sky = bp.simulate("local", fnl, top, fields, 1, experiment=bp.Experiment(fwhm), nside=nside)
    variance = np.outer([1, 2, 2][: len(np.atleast_2d(sky))], uneven_variance(nside))
    sky = sky + np.sqrt(variance) * np.random.default_rng(2).standard_normal(variance.shape)
    masks = [planck_like_mask(nside, band=band) for band in (0.17, 0.22)[: len(fields)]]
    hp.write_map(folder / "sky.fits", sky, dtype=np.float32, column_units="uK")
    hp.write_map(folder / "variance.fits", variance, dtype=np.float32, column_units="uK^2")
    hp.write_map(
        folder / "mask.fits", masks, dtype=np.uint8, column_names=["TMASK", "PMASK"][: len(masks)]
    )
    return fnl


def main(folder, nside, lmax, fields):
    fwhm = 5 * 2000 / lmax
    fnl = write_inputs(folder, nside, lmax, fields, fwhm)

    def measure(output, *options):
        job = ["measure", folder / "sky.fits", "--lmax", lmax, "--fields", fields, *options]
        job += ["--lmax-e", 3 * lmax // 4] * ("E" in fields)
        return process([*BISPEC, *job, "--fwhm-arcmin", fwhm, "-o", folder / output, "--overwrite"])

    def estimates(label, output):
        m = bp.load_measurement(folder / output)
        r = m.estimate(NAMES, subtract_lensing=False)
        report(
            f"{label}: local f_NL = {fnl:.0f} put in",
            f"{r.fnl[0]:.1f} +- {r.sigma[0]:.1f}; sigma over Fisher's "
            f"{np.round(r.sigma / r.sigma_fisher, 2).tolist()}; fsky {m.fsky:.2f}; "
            f"calibration to {r.calibration_error:.1%}",
        )

    white = ["--noise-t", NOISE] + ["--noise-e", 2**0.5 * NOISE] * ("E" in fields)
    masked = ["--mask", folder / "mask.fits", "--variance", folder / "variance.fits"]
    masked += ["--setup", folder / "setup.h5"]
    unit, memory, _ = min(measure("full.h5", *white) for _ in range(2))
    report(f"nside {nside}, lmax {lmax}, {fields}, full sky", f"{unit:.1f} s, {memory:.1f} GB")
    for label in ("under a mask", "a second map, with the stored set-up"):
        wall, memory, _ = measure("masked.h5", *masked)
        report(label, f"{wall:.0f} s, {memory:.1f} GB: {wall / unit:.1f} times the full sky")
    estimates("under a mask", "masked.h5")
    if lmax <= 500 and fields == "T":
        against_the_limit(folder, lmax, fwhm)


def against_the_limit(folder, lmax, fwhm):
    """The same samples of the scatter, with a linear term on all scales from 240 skies."""
    files = {name: folder / f"{name}.fits" for name in ("sky", "mask", "variance")}
    with mock.patch.multiple(linear_term, _LEAST_REACH=lmax):
        best = bp.measure(lmax=lmax, experiment=bp.Experiment(fwhm), simulations=240, **files)
    shapes = [*NAMES, bp.shape("feature", omega=300)]
    usual, least = (m.estimate(shapes) for m in (bp.load_measurement(folder / "masked.h5"), best))
    ratios = usual.sigma / least.sigma * np.sqrt(1 + 3 / 224)  # at most that is the latter's noise
    report(f"sigma over its limit, for {usual.shapes}", np.round(ratios, 3).tolist())


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]), int(sys.argv[2]), "".join(sys.argv[3:]) or "T")
