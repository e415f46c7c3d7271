"""What a data set must offer, and what it may offer to make scans quick."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from bispec_plugins.analysis.theory import Template
from bispec_plugins.arrays import Array
from bispec_plugins.constraints.result import Constraint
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


@dataclass(frozen=True)
class Doubt:
    """Why a result may be off."""

    text: str
    fatal: bool
    """Whether the result is too far off to be given at all."""


class Projector(Protocol):
    """Fits the members of one family, and shares work between them."""

    def project(self, points: list[Point]) -> Projection:
        """Return the members at these values of the parameters."""

    def doubt(self, point: Point) -> Doubt | None:
        """Return what speaks against the result of one member, if anything does."""


@runtime_checkable
class ProjectingDataSet(DataSet, Protocol):
    """A data set with its own way to fit a family."""

    def projector(self, shape: Shape) -> Projector:
        """Return the projector of the family that the parameters of `shape` span."""
