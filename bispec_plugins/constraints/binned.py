"""A measured shape function in bins of k1 / k3 and k2 / k3, as in Planck PR4 (Philcox 2026)."""

from collections.abc import Sequence

import numpy as np

from bispec_plugins.analysis.theory import Template
from bispec_plugins.arrays import Array
from bispec_plugins.bispectrum.result import Bispectrum
from bispec_plugins.constraints.contracts import Doubt, Point, Projection
from bispec_plugins.constraints.family import Family
from bispec_plugins.constraints.resolution import DOUBTFUL, RELEASE_POWER, BinProbes, tilt
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.errors import AccuracyWarning, InputError, ResolutionError, warn
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.primordial.tabulated import error_on

CITATION = (
    "O. H. E. Philcox 2026, What Shape is the Inflationary Bispectrum?, arXiv:2603.17004, and "
    "the Planck Collaboration for the PR4 maps"
)


class BinnedShape:
    """`values` estimates f_NL t in each bin, with t = S / C, x = k1 / k3 and y = k2 / k3."""

    citation = "the makers of this file"

    def __init__(self, x: Array, y: Array, values: Array, covariance: Array, name: str) -> None:
        self.x, self.y, self.values, self.covariance, self.name = x, y, values, covariance, name
        # The variances span nine decades, so it is the correlations that are factored.
        errors = np.sqrt(np.diag(covariance))
        factor = np.linalg.cholesky(covariance / np.outer(errors, errors))
        self.whitening = np.linalg.inv(factor) / errors
        """W, with W^T W the inverse of the covariance."""
        self.whitened = self.whitening @ values
        steps = np.diff(np.sort(np.log([*x, 1])))
        self.width = float(np.median(steps[steps > 1e-3]))
        """Of a bin, in ln k."""
        self.probes = BinProbes(x, y, self.width, self.whitening, self.whitened)

    def template(self, shape: Shape) -> Array:
        """Return t at the centres of the bins."""
        centres = self.probes.centres
        return BoundShape(shape, RELEASE_POWER)(*centres) / tilt(centres)

    def fit(self, shapes: Sequence[Template]) -> Constraint:
        """Return f_NL = t cov^-1 data / F and sigma = F^(-1/2), with F = t cov^-1 t."""
        models = [primordial(shape) for shape in shapes]
        bound = [BoundShape(model, RELEASE_POWER) for model in models]
        for shape in bound:
            shape.check()
        samples = np.array([self.probes.sample(shape) for shape in bound])
        doubts = []
        for model, values in zip(models, samples):
            if not values.any():
                raise InputError(f"{model.label} is zero in every bin, so it has no f_NL.")
            own = max(
                (part.error for _, part in model.parts),
                default=error_on(model, self.probes.centres),
            )
            if model.parts and model.error > max(own, DOUBTFUL):
                doubts.append(
                    f"{model.label} is a small difference of shapes whose errors do not cancel, so "
                    f"it may be off by {model.error:.0%}."
                )
            if doubt := self.probes.doubt(model.label, values, own):
                if doubt.fatal:
                    raise ResolutionError(doubt.text)
                doubts.append(doubt.text)
        for text in doubts:
            warn(text, AccuracyWarning)
        names = [model.label for model in models]
        templates = samples[:, 0] @ self.whitening.T
        fisher = templates @ templates.T
        return Constraint.from_fisher(
            names,
            templates @ self.whitened,
            fisher,
            data=self.name,
            citation=self.citation,
            doubts=tuple(doubts),
            joint_doubt=self._joint_doubt(names, samples, fisher),
        )

    def projector(self, shape: Shape) -> "_BinnedFamily":
        """Return what fits many members of a family."""
        return _BinnedFamily(self, shape)

    def _joint_doubt(self, names: list[str], samples: Array, fisher: Array) -> str | None:
        """A joint fit measures what sets each shape apart, which may be finer than the bins."""
        if len(names) == 1:
            return None
        scale = np.diag(fisher) ** -0.5
        inverse = np.linalg.pinv(fisher * np.outer(scale, scale), hermitian=True)
        for name, weights in zip(names, inverse * scale):
            part = f"In the joint fit, the part of {name} that the other shapes lack"
            if doubt := self.probes.doubt(part, np.tensordot(weights, samples, 1)):
                return doubt.text
        return None

    def __repr__(self) -> str:
        return f"<BinnedShape {self.name}>"


class _BinnedFamily:
    def __init__(self, data: BinnedShape, shape: Shape) -> None:
        self._data, self._shape = data, shape
        self._family = Family(shape, data.probes.centres, RELEASE_POWER)
        self._from_shape = (data.whitening / tilt(data.probes.centres)).T
        self._is_checked = False

    def project(self, points: list[Point]) -> Projection:
        if not self._is_checked:
            member = self._shape.with_parameters(**points[len(points) // 2])
            BoundShape(member, RELEASE_POWER).check()
            self._is_checked = True
        templates = self._family(points) @ self._from_shape
        information = np.einsum("ij,ij->i", templates, templates)
        return Projection(templates @ self._data.whitened, information, templates)

    def doubt(self, point: Point) -> Doubt | None:
        member, probes = self._shape.with_parameters(**point), self._data.probes
        bound = BoundShape(member, RELEASE_POWER)
        bound.check(16)  # the middle of a grid may be its one symmetric member
        return probes.doubt(member.label, probes.sample(bound), member.error)


def primordial(template: Template) -> Shape:
    """Return the primordial shape of a template, or refuse one that has none."""
    shape = template.shape if isinstance(template, Bispectrum) else template
    if not isinstance(shape, Shape):
        label = template if isinstance(template, str) else f"The stored bispectrum {template.label}"
        raise InputError(
            f"{label} has no primordial shape S(k1, k2, k3), which is needed here. Give the shape "
            "itself, or constrain it with a measurement of the maps."
        )
    return shape
