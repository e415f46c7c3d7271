"""Look at a shape, and compute it by the method that suits it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from bispec_plugins.bispectrum.samples import MultipoleGrid
from bispec_plugins.errors import InputError, ResolutionError
from bispec_plugins.framework.contracts import Job
from bispec_plugins.integrators.knots import (
    BASE_DENSITY,
    is_gentle,
    ray_density,
    shape_density,
    squeezing_density,
)
from bispec_plugins.integrators.separable.accuracy import ACCURACY
from bispec_plugins.integrators.separable.legs import WithLegs
from bispec_plugins.integrators.separable.method import Limits, Method, Resolution
from bispec_plugins.integrators.separable.moments import LegendreMoments
from bispec_plugins.integrators.separable.profiles import Forms
from bispec_plugins.integrators.separable.projection import Unresolved
from bispec_plugins.integrators.separable.refinement import Attempt, NeedsWiderK, refine, sketch
from bispec_plugins.integrators.separable.tensor import TensorSpline
from bispec_plugins.integrators.separable.waves import Waves
from bispec_plugins.primordial.helicities import HELICITY

_GENTLE_KNOTS = 130
"""A tensor spline with more knots than this is slower than the other methods."""
_COSTLY_KNOTS = 80
"""With more than this it takes seconds. It is then not tried on a kink, which it would miss, and
follows a wave in single precision."""
_TERMS_KNOTS = 2000
"""Exact terms need no knots. They are counted, up to this, to find the shape's frequencies."""
_WAVY_KNOTS = 90
"""A shape that takes more knots than this along a ray has a wave or an edge in K."""
_SKETCH_LMAX = 1000
"""Below this, a sketch would save an estimate too little to be worth its larger error."""
_SKETCHES = (Resolution(knots=0.75, multipoles=0.7), Resolution(knots=1.4))
"""The first changes an estimate by about a thousandth of its sigma, where fewer radii would change
it by 2%. The second is for a slow wave in the ratios of the sides, as a heavy field makes."""


@dataclass(frozen=True)
class SeparableIntegrator:
    """Any shape as sums of separable terms: the whole bispectrum by matrix products."""

    max_knots: int = 360
    max_multipoles: int = 320
    precision: str | None = None
    """"single" tries that first, for speed. Its rounding errors count in the check. None is
    "double" for a gentle shape, unless a caller asks for `quick()`. Results do not record it."""

    second_opinion: ClassVar[str] = "adaptive"
    modes: ClassVar[tuple[str, ...]] = tuple(HELICITY)

    def __post_init__(self) -> None:
        if min(self.max_knots, self.max_multipoles) < 8:
            raise InputError("max_knots and max_multipoles must be at least 8.")
        if self.precision not in (None, "single", "double"):
            raise InputError(f"precision must be 'single' or 'double', not {self.precision!r}.")

    def quick(self) -> "SeparableIntegrator":
        """Return the fastest settings that still meet rtol in a sum over all triples."""
        return _ForEstimates(self.max_knots, self.max_multipoles, self.precision or "single")

    def for_sums(self) -> "SeparableIntegrator":
        """Return settings that give up rtol at single triples only where it is costly."""
        return _ForSums(self.max_knots, self.max_multipoles, self.precision)

    def integrate(self, job: Job) -> MultipoleGrid:
        attempt = self._with_enough_k(job)
        if attempt.shortfall and attempt.result.error > max(ACCURACY.useless, job.rtol):
            reached = f"{attempt.shortfall}. The error reached is {attempt.result.error:.2g}"
            raise _refusal(job, reached)
        return attempt.result

    def _with_enough_k(self, job: Job) -> Attempt:
        """Widen the range of k, by asking the provider for more accuracy, until it is enough."""
        is_too_narrow = False
        for factor in ACCURACY.widenings:
            if not is_too_narrow:
                with contextlib.suppress(NeedsWiderK):
                    return self._best_attempt(job, can_widen=True)
            wider = job.transfer_at(min(job.rtol, 0.01) / factor)
            is_too_narrow = wider.k_max <= job.transfer.k_max
            job = dataclasses.replace(job, transfer=wider)
        return self._best_attempt(job, can_widen=False)

    def _best_attempt(self, job: Job, *, can_widen: bool) -> Attempt:
        attempts, causes = [], []
        for make, patience in self._methods(job):
            try:
                attempt = self._attempt(make(), patience, can_widen)
            except Unresolved as limit:
                causes.append(str(limit))
                continue
            if not attempt.shortfall:
                return attempt
            attempts.append(attempt)
        if not attempts:  # the first is only that the shape is not gentle
            raise _refusal(
                job, causes[0] if job.shape.is_separable or job.shape.legs else causes[1]
            )
        return min(attempts, key=lambda attempt: attempt.result.error)

    def _attempt(self, method: Method, patience: float, can_widen: bool) -> Attempt:
        return refine(method, patience=patience, can_widen=can_widen)

    def _methods(self, job: Job) -> Iterator[tuple[Callable[[], Method], float]]:
        """Yield what makes each method worth trying, in turn, and the patience to have with it."""
        shape, transfer = job.shape, job.transfer
        limits = Limits(self.max_knots, self.max_multipoles, self.precision == "single")
        if shape.legs:
            yield partial(WithLegs, job, limits), np.inf
            return
        rays = ray_density(shape, transfer.k_min, transfer.k_max, tolerance=ACCURACY.spline_misfit)

        is_patient = rays.has_detail or shape.shape.error > job.rtol / 10  # a rough table, say

        def tensor(limit: int) -> Method:
            density = shape_density(shape, rays, tolerance=ACCURACY.spline_misfit, limit=limit)
            is_first = limit == _GENTLE_KNOTS
            if density.wants_more and (is_first or density.misfit > 0.03):
                raise Unresolved(f"it varies too fast in k for {limit} knots")
            is_costly = is_first and len(density.knots()) > _COSTLY_KNOTS
            if is_costly and not is_patient and density.misfit > 1.3 * ACCURACY.spline_misfit:
                raise Unresolved("it has a kink in the ratios of its sides")
            single = is_costly and rays.has_detail and self.precision != "double"
            return TensorSpline(job, limits, density, single=single)

        if shape.is_separable:
            yield partial(tensor, _TERMS_KNOTS), np.inf
        else:
            yield (
                partial(tensor, _GENTLE_KNOTS),
                ACCURACY.patience / 2 if is_patient else ACCURACY.patience_with_angles,
            )
        is_wavy = len(rays.knots()) > _WAVY_KNOTS or rays.misfit > ACCURACY.spline_misfit
        forms = Forms.of(shape, 30 * transfer.k_min, 2.7 * transfer.k_max) if is_wavy else None
        if forms:
            yield partial(Waves, job, limits, forms), ACCURACY.patience
        yield partial(LegendreMoments, job, limits, rays), ACCURACY.patience
        rings = squeezing_density(shape, tolerance=ACCURACY.spline_misfit) > BASE_DENSITY
        if (rays.has_detail or rings) and not forms and not shape.is_separable:
            yield partial(tensor, int(self.max_knots / ACCURACY.step)), np.inf


class _ForSums(SeparableIntegrator):
    """Tries a `sketch` first, if the method offers one."""

    def _attempt(self, method: Method, patience: float, can_widen: bool) -> Attempt:
        if method.sketch and _may_sketch(method.job) and (grid := sketch(method, method.sketch)):
            return Attempt(grid)
        return super()._attempt(method, patience, can_widen)


class _ForEstimates(_ForSums):
    """Tries a `sketch` of a gentle shape first."""

    def integrate(self, job: Job) -> MultipoleGrid:
        if _may_sketch(job):
            with contextlib.suppress(Unresolved):
                if grid := self._sketched(job):
                    return grid
        return super().integrate(job)

    def _sketched(self, job: Job) -> MultipoleGrid | None:
        rays = ray_density(
            job.shape, job.transfer.k_min, job.transfer.k_max, tolerance=ACCURACY.spline_misfit
        )
        limits = Limits(self.max_knots, self.max_multipoles, single=False)
        # All gentle shapes have the same `rays`, and so share their grids and filters.
        method = TensorSpline(job, limits, rays, single=self.precision == "single", by_terms=False)
        for level in _SKETCHES:
            # At a kink, the rms over the probes is no bound on a sum's error.
            is_fit = is_gentle(
                job.shape, rays, tolerance=ACCURACY.spline_misfit, boost=max(level.knots, 1)
            )
            if is_fit and (grid := sketch(method, level)):
                return grid
        return None


def _may_sketch(job: Job) -> bool:
    is_whole = job.triples is None and job.transfer.multipoles is None
    return is_whole and job.lmax >= _SKETCH_LMAX and not job.shape.legs


def _refusal(job: Job, cause: str) -> ResolutionError:
    return ResolutionError(
        f"The shape {job.shape.shape.label} cannot be resolved to rtol = {job.rtol:g} at lmax = "
        f"{job.lmax}: {cause}. Try a smaller lmax, a larger rtol, a wider edge or a slower wave, "
        "exact separable terms, or single triples with the 'adaptive' integrator."
    )
