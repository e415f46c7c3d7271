"""How much of a bispectrum rests on a choice that its shape made where S is not known."""

import dataclasses
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from bispec_plugins.bispectrum.samples import Samples
from bispec_plugins.errors import ResolutionError, warn
from bispec_plugins.framework.contracts import Job
from bispec_plugins.framework.runner import Runner
from bispec_plugins.numerics.triples import spread_triples
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.shape import Assumption

log = logging.getLogger(__name__)

_ROUGH_RTOL = 0.02
"""The accuracy of the second run, which need only show whether the choice matters."""
_TTT = (0, 0, 0)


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
