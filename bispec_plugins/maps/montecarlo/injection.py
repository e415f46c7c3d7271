"""Calibrating a mask: templates are added to Gaussian skies, which are seen with and without it."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from bispec_plugins.analysis.modes.bases import Basis, SplineModes, spline_basis
from bispec_plugins.analysis.modes.bispectra import AnyModes
from bispec_plugins.analysis.modes.overlaps import fisher_matrix
from bispec_plugins.analysis.theory import Template, Theory, templates_of
from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.framework.contracts import TaskRunner
from bispec_plugins.framework.offers import with_spectra
from bispec_plugins.framework.runner import Alone, Runner
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.maps.fitting import checked_shares
from bispec_plugins.maps.montecarlo.blur import Blur
from bispec_plugins.maps.montecarlo.calibration import TOLERATED_ERROR, Calibration
from bispec_plugins.maps.montecarlo.ensemble import ENOUGH_SIMULATIONS
from bispec_plugins.maps.sphere import harmonics
from bispec_plugins.maps.statistic.cubic import Filters
from bispec_plugins.maps.statistic.quadratic import quadratic_term
from bispec_plugins.maps.statistic.stacks import Stack
from bispec_plugins.maps.statistic.weighting import Weighting
from bispec_plugins.numerics.cubes import orderings, pack_symmetric, sorted_cells, unpack_symmetric
from bispec_plugins.numerics.triples import LMAX_LIMIT

EQUILATERAL, LOCAL, RIPPLED = range(3)
"""The templates. The first sets the common factor, and the others the blur's strengths."""
_STEP = 0.3
"""A strength at which the blur is still linear."""
_MOST_MIXING = 1.5
"""A fit gives 1.4 where waves are resolved. More means that the ripple lies at low l, as few do."""
_NEGLIGIBLE = 1e-5
"""For `QuadraticTerm`. It moves a template by under 1%, alike with and without the mask."""
_SETTLED_ERROR = TOLERATED_ERROR / 5
"""A template whose response is known this well is added to no further skies."""
_DEPTH_SPREAD = 0.03
"""What the edges between depths may add to the response of a shape unlike the templates."""


def calibrate_mask(
    weighting: Weighting,
    theory: Theory,
    basis: Basis,
    filters: Filters,
    runner: TaskRunner,
    *,
    simulations: int,
    seed: int,
    shapes: Sequence[Template] = (),
) -> Calibration:
    """Add each template to Gaussian skies, and compare the change of M_abc with and without mask.

    The same sky stands on both sides of each difference, so its cosmic variance cancels.
    `shapes` are the user's own templates, beside the three that are always there.
    """
    seen = weighting.seen
    # The mask also brings in the bispectrum from a little above lmax.
    top = min(len(seen.window) - 1, basis.lmax + 20 + basis.lmax // 20, LMAX_LIMIT)
    count = len(basis.fields)
    signal = weighting.signal[: top + 1, :count, :count]
    window = seen.window[harmonics.degrees(top)].T
    splines = spline_basis(top, basis.fields, len(basis.splines.nodes) if basis.is_local else None)
    bispectra = runner.backend.once(lambda: _templates(theory, splines, shapes))
    templates = np.array([basis.coefficients(b) for b in bispectra])
    if shapes:  # one that the basis cannot hold would spoil the calibration of all
        own, cubes = bispectra[RIPPLED + 1 :], templates[RIPPLED + 1 :]
        fisher = fisher_matrix([*own, *map(basis.rebuild, cubes)], filters.whitening, runner)
        checked_shares(basis, filters.whitening, cubes, fisher, templates_of(shapes)[1], own)
    terms = [quadratic_term(b, splines, signal, _NEGLIGIBLE) for b in bispectra]

    def changes(wanted: IntArray, index: int) -> Array:
        """Return the slopes of one sky, with shape (masked or full, templates, cells).

        Two templates vary so little between skies that they take turns. An idle one has NaN.
        """
        alm = harmonics.gaussian(signal, np.random.default_rng([seed, index, 2]))
        used = [i for i in wanted if i != (RIPPLED, EQUILATERAL)[index % 2]] or list(wanted)
        skies, amplitudes = [alm.astype(np.complex64)], []
        for term in (terms[i] for i in used):
            addition = term(alm)
            # About half a sigma: far above rounding, and still linear.
            amplitudes.append(0.3 / np.linalg.norm(harmonics.multiplied(term.whitening, addition)))
            skies.append((alm + amplitudes[-1] * addition).astype(np.complex64))
        masked = [weighting.alm((sky * window).astype(np.complex64), rough=True) for sky in skies]
        full = [harmonics.truncated(sky, basis.lmax) for sky in skies]
        cubes = _cubic_terms(Stack(masked + full, filters), basis).reshape(2, len(skies), -1)
        slopes = np.full((2, len(terms), cubes.shape[2]), np.nan)
        slopes[:, used] = (cubes[:, 1:] - cubes[:, :1]) / np.array(amplitudes)[:, None]
        return slopes

    # A sky's slope is the steadier the more modes it has. These many give 1% to 2% with a mask like
    # Planck's. More simulations add none beyond that, and so take no more memory.
    usual = min(6000 / basis.lmax, 64) * min(simulations / ENOUGH_SIMULATIONS, 1)
    batch, samples = max(4, 2 * round(usual / 2)), []
    errors: Array = np.ones(len(terms))
    for first in range(0, 4 * batch, batch):
        unsure = partial(changes, np.flatnonzero(errors > _SETTLED_ERROR))
        skies = range(first, first + batch)
        samples += runner.map("calibration", unsure, skies, key=(first, templates))
        ratios, errors = _ratios(np.array(samples), templates)
        if (error := float(errors.max())) < TOLERATED_ERROR:
            break
    if error >= 1:
        return Calibration(seen.fsky, templates, np.zeros_like(templates), 1.0)
    slopes = np.nanmean(samples, axis=0)
    return _fitted(weighting, filters, bispectra, templates, slopes, ratios, error)


def _templates(theory: Theory, splines: SplineModes, shapes: Sequence[Template]) -> list[AnyModes]:
    """Return the templates' bispectra. They take a second or so, and are not worth sharing out."""
    # A provider without spectra, such as a table of transfer functions, may end below this lmax.
    provider = with_spectra(theory.methods.provider)
    methods = dataclasses.replace(
        theory.methods, provider=provider, backend=Alone(), progress=False
    )
    wider = dataclasses.replace(theory, lmax=splines.lmax, methods=methods)
    equilateral, local = (wider.modes(resolve_shape(name)) for name in ("equilateral", "local"))
    smooth = equilateral.as_products(splines)
    period = 4 * max(np.diff(splines.nodes).max(), 4)  # which the splines hold well
    wave = np.cos(2 * math.pi * np.arange(splines.lmax + 1) / period)[:, None, None]
    rippled = dataclasses.replace(smooth, functions=wave * smooth.functions)
    return [equilateral, local, rippled, *map(wider.modes, shapes)]


def _cubic_terms(stack: Stack, basis: Basis) -> Array:
    """Return M_abc for each sky of a stack, packed by `sorted_cells`."""
    cubes = map(stack.filters.cube, stack.cubic_terms())
    return np.array([pack_symmetric(basis.paired(cube)) for cube in cubes])


def _ratios(samples: Array, templates: Array) -> tuple[Array, Array]:
    """Return each template's masked response over its full one, and the relative errors.

    Those are 1 if there are too few modes to show any response. `samples` are the skies' slopes.
    """
    cells = sorted_cells(templates.shape[1])
    masked, full = np.einsum("smtn,tn->mst", samples, templates[:, *cells] * orderings(*cells))
    mean, skies = np.nanmean(masked, axis=0), np.isfinite(masked).sum(axis=0)
    ratios = mean / np.nanmean(full, axis=0)
    spread = np.nanstd(masked - ratios * full, axis=0, ddof=1) / np.sqrt(skies)
    return ratios, spread / mean if np.all(mean > 3 * spread) else np.ones(len(mean))


def _fitted(
    weighting: Weighting,
    filters: Filters,
    bispectra: Sequence[AnyModes],
    templates: Array,
    slopes: Array,
    ratios: Array,
    error: float,
) -> Calibration:
    """Return the calibration that gives each template the response that was measured."""
    seen = weighting.seen
    depths = weighting.depth.by_level if weighting.by_depth and weighting.depth else None
    assert seen.kept is not None

    def share(b: AnyModes, blur: Blur) -> float:
        """Return how much of a bispectrum's Fisher product a blur leaves."""
        if (blurred := blur(b, filters.whitening)) is b:
            return 1.0
        products = fisher_matrix([b, blurred], filters.whitening, Runner(Alone()))
        return float(products[0, 1] / products[0, 0])

    def contrasts(responses: Sequence[float] | Array) -> Array:
        return np.asarray(np.log(np.array(responses)[[LOCAL, RIPPLED]] / responses[EQUILATERAL]))

    kernel = Blur.of(seen.kept, seen.lmax).kernel
    unblurred, *changed = (
        contrasts(
            [share(b, Blur(kernel, mixing, restoring, depths)) for b in bispectra[: RIPPLED + 1]]
        )
        for mixing, restoring in ((0, 0), (_STEP, 0), (0, _STEP))
    )
    effects = np.transpose(changed - unblurred) / _STEP
    blur = Blur(kernel, *_strengths(effects, contrasts(ratios) - unblurred, error), depths)
    shares = np.array([share(b, blur) for b in bispectra])
    fraction = float(ratios[EQUILATERAL] / shares[EQUILATERAL])
    excess = slopes[0] - fraction * shares[:, None] * slopes[1]
    # On masks from Planck's to one that is all edge, shapes differ by up to 0.7 of e(theta) at the
    # larger of the resolution and a degree. Unequal masks add the weight that a shape gives to E.
    edges = 0.7 * blur.loss(max(math.pi / seen.lmax, math.radians(1)))
    spread = edges + np.ptp(seen.fractions) / seen.fsky / 4 + _DEPTH_SPREAD * (depths is not None)
    cubes = np.array([unpack_symmetric(row, templates.shape[1]) for row in excess])
    return Calibration(fraction, templates, cubes, error, blur, float(spread))


def _strengths(effects: Array, measured: Array, error: float) -> tuple[float, float]:
    """Return the blur's mixing and restoring, from how local and rippled differ from equilateral.

    `effects` has a row for each of those two, and a column for a unit of each strength. The fits
    have priors of 1 +- 1 and 0 +- 1, so that the skies' noise is not extrapolated.
    """
    normal = effects.T @ effects + error**2 * np.eye(2)
    joint = np.linalg.solve(normal, effects.T @ (measured - effects[:, 0]))
    mixing = float(np.clip(1 + joint[0], 0, _MOST_MIXING))
    left, effect = measured[0] - mixing * effects[0, 0], effects[0, 1]
    return mixing, float(np.clip(left * effect / (effect**2 + error**2), 0, 1))
