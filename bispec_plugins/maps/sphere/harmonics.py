"""Spherical harmonic transforms, by ducc0. a_lm are in healpy's order, one row a field."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from bispec_plugins.arrays import Array, BoolArray, ComplexArray, IntArray
from bispec_plugins.errors import InputError, require


def ducc() -> Any:
    return require("ducc0", extra="maps")


@functools.lru_cache(maxsize=4)
def degrees(lmax: int) -> IntArray:
    """Return l for each a_lm."""
    return np.triu_indices(lmax + 1)[1]


def lmax_of(alm: ComplexArray) -> int:
    """Return the lmax of a_lm that have every m."""
    lmax = (math.isqrt(8 * alm.shape[-1] + 1) - 3) // 2
    if (lmax + 1) * (lmax + 2) != 2 * alm.shape[-1]:
        raise InputError(
            f"{alm.shape[-1]} is not the number of a_lm for any lmax with mmax = lmax."
        )
    return lmax


def truncated(alm: ComplexArray, lmax: int) -> ComplexArray:
    """Return the a_lm up to `lmax`."""
    return alm[..., degrees(lmax_of(alm)) <= lmax]


def multiplied(matrices: Array, alm: ComplexArray) -> ComplexArray:
    """Return sum_g matrices[l, f, g] a^g_lm."""
    return np.asarray(np.einsum("nfg,gn->fn", matrices[degrees(lmax_of(alm))], alm))


def power(alm: ComplexArray) -> Array:
    """Return the C_l of each row, shape (lmax + 1, rows)."""
    lmax = lmax_of(alm)
    squares = np.abs(alm) ** 2 * np.where(np.arange(alm.shape[1]) <= lmax, 1, 2)
    return np.array(
        [np.bincount(degrees(lmax), row) / (2 * np.arange(lmax + 1) + 1) for row in squares]
    ).T


def gaussian(
    covariance: Array, random: np.random.Generator, lowest: Array | None = None
) -> ComplexArray:
    """Return Gaussian a_lm with spectra `covariance`, shape (lmax + 1, fields, fields).

    `lowest` takes the place of the last field's first normal deviates, 2l + 1 for each l from 2.
    """
    lmax, count = len(covariance) - 1, covariance.shape[1]
    real, imaginary = np.moveaxis(random.standard_normal((count, len(degrees(lmax)), 2)), 2, 0)
    if lowest is not None:
        for ell in range(2, min(lmax + 1, math.isqrt(len(lowest) + 4))):
            own, places = (
                lowest[ell**2 - 4 : (ell + 1) ** 2 - 4],
                np.flatnonzero(degrees(lmax) == ell),
            )
            real[-1, places], imaginary[-1, places[1:]] = own[: ell + 1], own[ell + 1 :]
    white = (real + 1j * imaginary) / np.sqrt(2)
    white[:, : lmax + 1] = real[:, : lmax + 1]
    roots = np.zeros_like(covariance)  # Cholesky's, written out so that a spectrum may be zero
    roots[:, 0, 0] = np.sqrt(covariance[:, 0, 0])
    if count == 3:  # B is independent
        roots[:, 2, 2] = np.sqrt(covariance[:, 2, 2])
    if count > 1:
        roots[:, 1, 0] = covariance[:, 1, 0] / np.maximum(roots[:, 0, 0], 1e-300)
        roots[:, 1, 1] = np.sqrt(np.maximum(covariance[:, 1, 1] - roots[:, 1, 0] ** 2, 0))
    return multiplied(roots, white)


@functools.lru_cache(maxsize=4)
def healpix_rings(nside: int) -> dict[str, Any]:
    """Return ducc's description of the rings of a HEALPix map."""
    return dict(ducc().healpix.Healpix_Base(nside, "RING").sht_info())


def to_map(alm: ComplexArray, nside: int, threads: int = 1) -> Array:
    """Return the RING map I of T, or I, Q and U of (T, E) or (T, E, B)."""
    options = {"lmax": lmax_of(alm), "nthreads": threads, **healpix_rings(nside)}
    maps = [ducc().sht.synthesis(alm=alm[:1], spin=0, **options)]
    if len(alm) > 1:
        maps.append(
            ducc().sht.synthesis(
                alm=alm[1:], spin=2, mode="GRAD_ONLY" if len(alm) == 2 else "STANDARD", **options
            )
        )
    return np.concatenate(maps) if len(maps) > 1 else np.asarray(maps[0])


def pixel_sums(maps: Array, lmax: int, threads: int = 1) -> ComplexArray:
    """Return the adjoint of `to_map`, times the area of a pixel."""
    options = {"lmax": lmax, "nthreads": threads, **healpix_rings(math.isqrt(maps.shape[1] // 12))}
    parts = [(maps[:1], 0), (maps[1:], 2)][: 1 + (len(maps) > 1)]
    sums = [ducc().sht.adjoint_synthesis(map=part, spin=spin, **options) for part, spin in parts]
    return np.asarray(np.concatenate(sums) * (4 * np.pi / maps.shape[1]))


def to_alm(maps: Array, lmax: int, threads: int = 1, *, rough: bool = False) -> ComplexArray:
    """Return T of a RING map I, or T, E and B of I, Q and U.

    HEALPix has no exact quadrature, so the sum over pixels is iterated. Well below the pixel scale
    it is good to 1e-3 as it is, and `rough` leaves it so: that is enough for a simulation.
    """
    nside = math.isqrt(maps.shape[1] // 12)
    alm = pixel_sums(maps, lmax, threads)
    for _ in range(3 if lmax > 1.25 * nside else 0 if rough else 1):
        residual = to_map(alm, nside, threads)
        alm += pixel_sums(np.subtract(maps, residual, out=residual), lmax, threads)
    return alm


def dipole_remover(kept: BoolArray) -> Callable[[Array], None]:
    """Return what subtracts, in place, the monopole and dipole that best fit the kept pixels."""
    nside = math.isqrt(len(kept) // 12)
    modes = np.array([(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 1j)])  # the real ones to l = 1

    def overlaps(values: Array) -> Array:
        masked, rings = np.where(kept, values, 0)[None], healpix_rings(nside)
        alm = ducc().sht.adjoint_synthesis(map=masked, lmax=1, spin=0, **rings)[0]
        return np.asarray((modes.conj() @ alm).real)

    normal = np.transpose([overlaps(to_map(mode[None], nside)[0]) for mode in modes])

    def remove(values: Array) -> None:
        alm = np.linalg.lstsq(normal, overlaps(values))[0] @ modes
        values -= to_map(alm[None].astype(np.result_type(values, np.complex64)), nside)[0]

    return remove


def pixel_window(nside: int, lmax: int) -> Array:
    """Return HEALPix's pixel window for T and E, shape (lmax + 1, 2), computed without a download.

    w_l^2 is the mean of P_l(cos gamma) ~ J_0(gamma sqrt(l(l+1) - s^2)) over pairs of points in
    one pixel, for the spin s. The points are the centres of 8 x 8 sub-pixels.
    """
    gamma, weights = _pair_separations(nside)
    ell = np.arange(lmax + 1.0)[:, None]
    wavenumber = np.sqrt(np.maximum(ell * (ell + 1) - [0, 4], 0))
    return np.asarray(np.sqrt(scipy.special.j0(wavenumber[..., None] * gamma) @ weights))


@functools.lru_cache(maxsize=4)
def _pair_separations(nside: int) -> tuple[Array, Array]:
    healpix = ducc().healpix
    count = 12 * nside**2
    rings = ((np.arange(1500) + np.random.default_rng(0).random(1500)) * count / 1500).astype(
        np.int64
    )
    pixels = healpix.Healpix_Base(nside, "RING").ring2nest(rings)
    points = healpix.Healpix_Base(8 * nside, "NEST").pix2vec(64 * pixels[:, None] + np.arange(64))
    i, j = np.triu_indices(64, 1)
    # Centres are closer together than the whole sub-pixels, by 1/64 in the mean square.
    squares = (
        np.concatenate(
            [np.sum((p[:, i] - p[:, j]) ** 2, axis=2).ravel() for p in np.split(points, 10)]
        )
        * 64
        / 63
    )
    counts, edges = np.histogram(squares, 200)
    means = np.histogram(squares, edges, weights=squares)[0] / np.maximum(counts, 1)
    return np.sqrt(np.append(means, 0)), np.append(counts / counts.sum() * 63 / 64, 1 / 64)
