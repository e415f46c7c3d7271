"""The statistics behind the plots of a measurement, on simulated skies."""

import numpy as np
from common import report, run_sections

import bispec_plugins as bp
from bispec_plugins.maps.sphere import harmonics

UNLENSED = {"subtract_lensing": False, "progress": False}
LMAX, NSIDE, SKIES = 64, 32, 200


def mean_and_error(values):
    return f"{np.mean(values):.3f} +- {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def study(work, fields, legs, **options):
    """Report the variances on Gaussian skies, and the slope against the model with f_NL."""
    b = bp.compute("local", LMAX + 25, fields="T" if fields == "T" else "TE")
    nside = NSIDE if "mask" in options else None

    def measured(fnl, seed):
        return bp.measure(
            bp.simulate(b, fnl, b.lmax, fields, seed, nside=nside), LMAX, fields, **options
        )

    def smoothed(m):
        return m.signal_to_noise(fields=legs, **UNLENSED).measured

    squares, drifts, slopes = [], [], []
    for seed in range(SKIES):
        m = measured(0, seed)
        squares.append(np.nanmean(smoothed(m) ** 2))
        drifts.append(np.mean(m.estimate_by_lmax(b, [24, 40, 52], **UNLENSED).drift[:-1] ** 2))
    model = m.signal_to_noise(b, 300, fields=legs, **UNLENSED).model
    for seed in range(SKIES // 4):  # the same sky on both sides, so that most noise cancels
        change = (smoothed(measured(300, seed)) - smoothed(measured(-300, seed))) / 2
        slopes.append(np.nansum(change * model) / np.nansum(model**2))
    for name, values in ("variance", squares), ("mean / model", slopes), ("drift^2", drifts):
        report(f"{work}: {name}", mean_and_error(values), "1")


def temperature():
    study("TTT, splines", "T", "TTT")
    study("TTT, Legendre", "T", "TTT", basis="legendre", order=12)


def polarization():
    study("TEE of T and E", "TE", "TEE")
    study("EEE of E alone", "E", "EEE")


def masked():
    import healpy

    height = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    study("TTT, a quarter masked", "T", "TTT", mask=np.abs(height) > 0.25)


def measured_again():
    """Compare each soft cut with a new measurement that ends there."""
    lmax, cuts = 300, [100, 150, 200, 250]
    shapes = [bp.compute(name, lmax) for name in ("local", "equilateral")]
    gaps = []
    for seed in range(20):
        sky = bp.simulate(lmax=lmax, seed=seed)
        soft = bp.measure(sky, lmax).estimate_by_lmax(shapes, cuts, **UNLENSED)
        hard = [bp.measure(sky, cut).estimate(shapes, **UNLENSED) for cut in cuts]
        sigma = np.array([r.sigma for r in hard])
        gaps.append((soft.fnl[:-1] - [r.fnl for r in hard]) / sigma)
    for i, name in enumerate(soft.shapes):
        ratio, gap = soft.sigma[:-1, i] / sigma[:, i], np.sqrt(np.mean(np.square(gaps)[..., i]))
        report(f"{name}: soft / hard sigma", f"{ratio.min():.2f} to {ratio.max():.2f}")
        report(f"{name}: soft - hard f_NL, rms", f"{gap:.2f} sigma")


def point_sources():
    """Draw sources.png: a Gaussian sky with 20 equal sources."""
    import healpy

    lmax, nside = 500, 256
    sources = np.zeros(12 * nside**2)
    sources[np.random.default_rng(1).choice(len(sources), 20, replace=False)] = 3500.0  # muK
    sky = bp.simulate(lmax=lmax, seed=1)
    dirty = sky + healpy.map2alm(sources, lmax) * (harmonics.degrees(lmax) >= 2)
    for name, alm in ("without sources", sky), ("with sources", dirty):
        result = bp.measure(alm, lmax).estimate_by_lmax(["local", "equilateral"], **UNLENSED)
        for shape, drift in zip(result.shapes, np.abs(result.drift).max(axis=0)):
            report(f"{shape}, {name}: largest drift", f"{drift:.1f} sigma")
    result.plot().savefig("sources.png", dpi=90)


if __name__ == "__main__":
    run_sections(temperature, polarization, masked, measured_again, point_sources)
