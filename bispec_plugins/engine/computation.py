"""shape + provider + integrator + backend -> Bispectrum."""

import dataclasses
import logging
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.bispectrum.result import Bispectrum
from bispec_plugins.bispectrum.samples import MultipoleGrid, Samples, TripleValues
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.mode_transfers import ModeTransfers
from bispec_plugins.cosmology.model import Cosmology, resolve_cosmology
from bispec_plugins.cosmology.transfer import Transfer, transfer_identity
from bispec_plugins.engine.costly_shapes import seconds_per_call, stand_in
from bispec_plugins.errors import AccuracyWarning, InputError, PluginError, ResolutionError, warn
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.identity import identity
from bispec_plugins.files.readings import readings_of
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework import registry
from bispec_plugins.framework.checkpoint import CONTENT
from bispec_plugins.framework.contracts import Backend, Integrator, Job, Provider
from bispec_plugins.framework.offers import (
    DEFAULT_BACKEND,
    DEFAULT_INTEGRATOR,
    DEFAULT_PROVIDER,
    check_modes,
    suited,
)
from bispec_plugins.framework.runner import Runner, running
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.notebook import is_own
from bispec_plugins.notes import inherit, noted
from bispec_plugins.numerics.triples import (
    LMAX_LIMIT,
    allowed,
    as_triples,
    check_lmax,
    closes,
    spread_triples,
)
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.correlators import correlators
from bispec_plugins.primordial.helicities import HELICITY, has_tensor
from bispec_plugins.primordial.shape import Assumption
from bispec_plugins.primordial.triangles import (
    TYPICAL_K,
    local_template,
    sample_triangles,
    triangle_grid,
)

DEFAULT_LMAX = 2000
log = logging.getLogger(__name__)

_ROUGH_RTOL = 0.02
"""The accuracy of the second run, which need only show whether the choice matters."""
_TTT = (0, 0, 0)


@noted
def compute(
    shape: Any,
    lmax: int | None = None,
    triples: ArrayLike | None = None,
    cosmology: Any = "planck2018",
    fields: str = "T",
    provider: str | Provider = DEFAULT_PROVIDER,
    integrator: str | Integrator = DEFAULT_INTEGRATOR,
    backend: str | Backend = DEFAULT_BACKEND,
    rtol: float = 0.01,
    *,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool = True,
) -> Bispectrum:
    """Return the reduced CMB bispectrum of a primordial shape, in muK^3 for f_NL = 1.

    shape: a registered name, a `Shape`, or any function of (k1, k2, k3) in 1/Mpc.
    lmax: the largest multipole, 2000 by default. With `triples`, it is their largest.
    triples: a list of (l1, l2, l3) to compute in place of everything up to lmax.
    cosmology: a preset's name, a dict, a `camb.CAMBparams` or the path of a parameter file.
    fields: "T", "TE", "TEB", or fewer of them, such as "E", which costs as much as "TE".
    provider, integrator, backend: a name, or a configured plugin.
    rtol: the error allowed, relative to `Bispectrum.scale`. A result that misses it comes with
        an `AccuracyWarning`, or is refused with a `ResolutionError`.
    checkpoint, resume: a folder for finished tasks, and whether to continue from it.
    """
    lmax = DEFAULT_LMAX if lmax is None else check_lmax(lmax)
    fields, rtol = Fields(fields), check_rtol(rtol)
    asked = wanted = None
    if triples is not None:
        asked = as_triples(triples)
        lmax = int(asked.max())
    source: Provider = registry.configure("provider", provider)
    method: Integrator = registry.configure("integrator", integrator)
    workers: Backend = registry.configure("backend", backend)
    with workers.guard():
        model = resolve_shape(shape)
        universe = inherit(workers.once(lambda: resolve_cosmology(cosmology)))
        bound = BoundShape(model, universe.relative_power)
        check_modes(source, "provider", bound)
        check_modes(method, "integrator", bound)
        if asked is not None:
            exists = closes(asked) if has_tensor(bound.legs) else allowed(asked)
            wanted = np.unique(np.sort(asked[exists]), axis=0)
        seconds = workers.once(lambda: seconds_per_call(bound))
        described = workers.once(lambda: _checked(bound, rtol, is_costly=seconds is not None))
        inputs: dict[str, Any] = {
            "shape": described,
            "cosmology": universe.as_dict(),
            "lmax": lmax,
            "fields": str(fields.held),
            "rtol": rtol,
            "provider": registry.describe("provider", source),
            "integrator": registry.describe("integrator", method),
        }

        tuned = suited(source, bound)

        def transfer_at(tolerance: float) -> Transfer:
            return workers.once(
                lambda: transfer_for(bound, tuned, universe, lmax, fields, tolerance)
            )

        def resumed() -> dict[str, Any]:
            named = inputs | {"triples": identity(wanted)}
            if is_own(type(transfer).__module__) and tuned is source:
                # Older checkpoints know no "sources", and resume although the sampling has moved.
                origin = "sources" if transfer.multipoles is None else "transfer functions"
                named[origin] = identity(transfer)
            own = bound.identity(transfer.k_max, is_costly=seconds is not None)
            return named | {CONTENT: identity(own, transfer_identity(transfer))}

        transfer = transfer_at(rtol)
        with running(workers, progress, checkpoint, resume, resumed) as runner:
            quick = bound
            if seconds is not None:
                quick = stand_in(bound, seconds, transfer.k_max, rtol, runner)
                inputs["shape"]["triangle"] = _drawn(quick)
            if workers.is_root:
                _warn_if_b_zeta(quick.leading)
            amplitude = universe.bispectrum_amplitude
            job = Job(quick, transfer, amplitude, lmax, wanted, rtol, runner, transfer_at)
            samples = _integrate(method, job)
            if samples.method:
                inputs["method"] = samples.method
            if model.assumption and (wanted is None or len(wanted)):
                report = weigh(model.assumption, partial(_integrate, method), job, samples)
                inputs["shape"][model.assumption.name] = report
    if samples.error > rtol and workers.is_root:
        _warn_of_miss(model.label, samples.error, job)
    inputs |= fields.record  # after the checkpoint, which serves whichever fields are in use
    if files := readings_of(model, universe):
        inputs["files"] = files
    versions = package_versions(inputs["provider"]["package"], inputs["integrator"]["package"])
    return Bispectrum(
        samples,
        inputs,
        versions,
        triples=asked,
        shape=model,
        writes=workers.is_root,
        provider=source,
    )


def transfer_functions(
    cosmology: Any = "planck2018",
    *,
    lmax: int = DEFAULT_LMAX,
    fields: str = "T",
    provider: str | Provider = DEFAULT_PROVIDER,
    rtol: float = 0.01,
    mode: str = "zeta",
) -> Transfer:
    """Return a provider's transfer functions. `result(ells, k)` has shape (fields, ells, k).

    Those of "E" come after those of T, as for "TE". `mode` is one of those of `correlators`.
    """
    source, universe = registry.configure("provider", provider), resolve_cosmology(cosmology)
    shape = BoundShape(correlators({(mode,) * 3: local_template}, mode), universe.relative_power)
    check_modes(source, "provider", shape)
    transfer = transfer_for(shape, source, universe, check_lmax(lmax), fields, check_rtol(rtol))
    return transfer.showing(mode) if isinstance(transfer, ModeTransfers) else transfer


def check_rtol(rtol: float) -> float:
    """Return `rtol`, or refuse it."""
    if not isinstance(rtol, Real) or not 0 < rtol < 1:
        raise InputError(f"rtol must be a number between 0 and 1, such as 0.01, not {rtol!r}.")
    return float(rtol)


def _checked(shape: BoundShape, rtol: float, *, is_costly: bool) -> dict[str, Any]:
    """Check a shape, and return its name, its parameters and some values, as plain data."""
    if is_costly:  # a few triangles, with room for a solver's noise
        shape.check(12, rtol=rtol / 10)
    else:
        shape.check()
    described: dict[str, Any] = {
        "name": shape.shape.name,
        "label": shape.shape.label,
        "parameters": {key: registry.plain(v) for key, v in shape.shape.own_parameters.items()},
        "fingerprint": [float(f"{value:.8e}") for value in shape.fingerprint],
    }
    described |= {"symmetrise": shape.shape.symmetrise} if shape.shape.symmetrise else {}
    described |= {"legs": list(map(list, shape.legs))} if shape.legs else {}
    return described if is_costly else described | {"triangle": _drawn(shape)}


def _warn_of_miss(label: str, error: float, job: Job) -> None:
    of_shape = job.shape.error
    own = f", the shape's own values for {of_shape:.2g}" if of_shape else ""
    warn(
        f"The bispectrum of {label} has an estimated error of {error:.2g}, above rtol = "
        f"{job.rtol:g}. The transfer functions account for up to {job.transfer.error:.2g}{own}, "
        "and the integrator's grid, depth or range of k for the rest.",
        AccuracyWarning,
    )


def _drawn(shape: BoundShape) -> list[float]:
    """Return the values from which a stored result draws its shape."""
    return [float(f"{value:.4e}") for value in shape.leading(*TYPICAL_K / 2 * triangle_grid())]


def _warn_if_b_zeta(shape: BoundShape) -> None:
    """B_zeta falls as k^-6 on every scale, which no S does."""
    sides = sample_triangles(32, squeeze=0.4)
    sides *= np.linspace(0.7, 1.4, 32) / sides.mean(axis=0)
    scales = np.geomspace(2e-4, 0.05, 5)
    sizes = np.abs(shape(*sides[:, None] * scales[:, None])).mean(axis=1)
    if not sizes.all():
        return
    slopes = np.diff(np.log(sizes)) / np.diff(np.log(scales))
    if np.all((slopes > -8) & (slopes < -4)):
        warn(
            f"{shape.shape.label} falls as k^{slopes.mean():.0f}, as B_zeta does. If that is what "
            "it is, give S = B_zeta (k1 k2 k3)^2 / ((18/5) (2 pi^2 As)^2).",
            AccuracyWarning,
        )


def transfer_for(
    shape: BoundShape, source: Any, cosmology: Cosmology, lmax: int, fields: str, rtol: float
) -> Transfer:
    """Return the transfer functions of a shape's modes. They hold B only if a leg is a tensor."""
    # Interpolation in l needs a few multipoles even for the smallest lmax.
    lmax, held, of_scalars = (
        min(max(lmax, 12), LMAX_LIMIT),
        Fields(fields).held,
        Fields(fields).of_scalars,
    )

    def solve(mode: str) -> Transfer:
        own, which = (
            str(held if HELICITY[mode] else of_scalars),
            {} if mode == "zeta" else {"mode": mode},
        )
        transfer = source.transfer(cosmology, lmax=lmax, fields=own, rtol=rtol, **which)
        if not isinstance(transfer, Transfer) or transfer.fields != own or transfer.lmax < lmax:
            raise PluginError(f"{source!r} must return a Transfer for {own} up to l = {lmax}.")
        return transfer

    if not shape.legs:
        return solve("zeta")
    modes = {mode for key in shape.legs for mode in key}
    return ModeTransfers.of(modes, str(held if has_tensor(shape.legs) else of_scalars), solve)


def _integrate(method: Integrator, job: Job) -> Samples:
    n_fields = len(job.transfer.fields)
    if job.triples is not None and not len(job.triples):
        empty = np.zeros((0, n_fields, n_fields, n_fields))
        return TripleValues(job.triples, empty, empty, empty)
    own_error = job.shape.error
    # Little is gained by resolving a shape far below its own error, which may be mere noise.
    rtol = max(job.rtol - own_error, job.rtol / 2, min(own_error, 1) / 10)
    samples = method.integrate(dataclasses.replace(job, rtol=rtol))
    if not isinstance(samples, Samples):
        raise PluginError(f"{method!r} must return a MultipoleGrid or TripleValues.")
    if breach := samples.breach(job.triples, job.lmax, n_fields):
        raise PluginError(f"The integrator {type(method).__name__} broke its contract: {breach}.")
    if isinstance(samples, MultipoleGrid) and job.triples is not None:
        samples = TripleValues.from_grid(samples, job.triples, n_fields)
    return samples.with_added_error(own_error)


def weigh(
    assumption: Assumption, integrate: Callable[[Job], Samples], job: Job, samples: Samples
) -> dict[str, Any]:
    """Report and return the change in b, relative to its scale, under the other choice."""
    other_job = dataclasses.replace(
        job,
        shape=BoundShape(assumption.otherwise, job.shape.power),
        rtol=max(job.rtol, _ROUGH_RTOL),
        runner=Runner(job.runner.backend),
    )
    try:
        report = _compared(samples, integrate(other_job), job, assumption.region)
    except ResolutionError:
        report = {"summary": f"The share of b from {assumption.region} could not be resolved."}
    if job.runner.backend.is_root and report.get("largest", 1) > job.rtol:
        warn(f"For {job.shape.shape.label}: {report['summary']}")
    elif job.runner.backend.is_root:
        log.info("%s", report["summary"])
    return report


def _compared(samples: Samples, other: Samples, job: Job, region: str) -> dict[str, Any]:
    triples = job.triples if job.triples is not None else spread_triples(job.lmax, 24)
    change = np.abs(other.value(triples, _TTT) - samples.value(triples, _TTT))
    share = change / np.maximum(samples.scale(triples, _TTT), change + 1e-300)
    rms, largest = float(np.sqrt(np.mean(share**2))), float(share.max())
    worst = triples[share.argmax()].tolist()
    summary = (
        f"{region[0].upper()}{region[1:]} lies {rms:.1%} of b (rms), at most {largest:.1%} "
        f"at {tuple(worst)}."
    )
    return {"rms": rms, "largest": largest, "at": worst, "summary": summary}
