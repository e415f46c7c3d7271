"""What a data set must offer, and what it may offer to make scans quick."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from bispec_plugins.analysis.theory import Template
from bispec_plugins.arrays import Array
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.errors import BispecError
from bispec_plugins.primordial.shape import Shape

Point = Mapping[str, Any]
"""Values of some of a shape's parameters."""


@runtime_checkable
class DataSet(Protocol):
    """Anything that `constrain`, `scan` and the Cobaya likelihood take as `data`."""

    name: str
    """What results call these data."""
    citation: str
    """Whom to cite for them."""

    def fit(self, shapes: Sequence[Template]) -> Constraint:
        """Return the constraint on these shapes. Its statistic must be linear in each shape."""


@dataclass(frozen=True)
class Projection:
    """Many members of a family as the data see them, one a row."""

    statistic: Array
    response: Array
    """The mean of the statistic for f_NL = 1."""
    noise: Array
    """Shape (members, rank). The covariance of the statistics is noise @ noise.T."""
    refusals: Mapping[int, BispecError] = field(default_factory=dict)
    """Why some rows, which are then zero, could not be fitted."""


@dataclass(frozen=True)
class Moments:
    """What some data say of a few modes. Any shape is a sum of those, with its coefficients."""

    statistic: Array
    """Less any bias from lensing that is to be subtracted."""
    response: Array
    """Shape (modes, modes): how the statistic changes with the amplitude of each mode."""
    noise: Array
    """Shape (modes, rank). The covariance of the statistic is noise @ noise.T."""

    def overlaps(self, rows: Array, templates: Array) -> Array:
        """Return how much of each template the data find in each row of coefficients."""
        across = self.response @ templates.T
        return np.asarray(np.linalg.solve((templates @ across).T, (rows @ across).T).T)

    def project(self, rows: Array, templates: Array, least: float) -> Projection:
        """Return some shapes, each fitted jointly with the templates.

        A shape is left out if the templates hold all but the share `least` of its information.
        """
        responding = rows @ self.response
        whole = np.einsum("ij,ij->i", responding, rows)
        if not len(templates):
            return Projection(rows @ self.statistic, whole, rows @ self.noise)
        overlaps = self.overlaps(rows, templates)
        own = whole - np.einsum("ij,ij->i", overlaps @ (templates @ self.response), rows)
        is_left = own > least * whole
        rest = (rows - overlaps @ templates) * is_left[:, None]
        return Projection(rest @ self.statistic, own * is_left, rest @ self.noise)


@dataclass(frozen=True)
class Doubt:
    """Why a result may be off."""

    text: str
    fatal: bool
    """Whether the result is too far off to be given at all."""
    is_of_scale: bool = False
    """Whether the data cannot follow the shape's running, so that they cannot compare two."""


class Projector(Protocol):
    """Fits the members of one family, and shares work between them."""

    def project(self, points: Sequence[Point]) -> Projection:
        """Return the members at these values of the parameters."""

    def doubt(self, point: Point) -> Doubt | None:
        """Return what speaks against the result of one member, if anything does."""


@runtime_checkable
class ProjectingDataSet(DataSet, Protocol):
    """A data set with its own way to fit a family."""

    def projector(self, shape: Shape) -> Projector:
        """Return the projector of the family that the parameters of `shape` span."""
