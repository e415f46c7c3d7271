"""What a data set says about some shapes."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bispec_plugins.analysis.theory import units_note
from bispec_plugins.arrays import Array
from bispec_plugins.errors import AccuracyWarning, warn
from bispec_plugins.maps.estimates import Amplitudes, lensing_sentence, plot_amplitudes
from bispec_plugins.notes import distinct
from bispec_plugins.results.base import Result, Values
from bispec_plugins.results.figures import Figure, shown
from bispec_plugins.results.tables import Section


class Credited(Result):
    """A result that names its data, and says which of its notes were warnings."""

    data: str
    citation: str
    doubts: tuple[str, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", distinct(self.doubts, self.notes))
        object.__setattr__(self, "citations", distinct([self.citation], self.citations))
        super().__post_init__()

    def with_notes(self, notes: Iterable[str], citations: Iterable[str] = ()) -> Self:
        doubts: Any = {"doubts": distinct(self.doubts, notes)}
        return replace(super().with_notes((), citations), **doubts)

    def _footer(self) -> list[str]:
        return [f"Data: {self.data}.", *super()._footer()]

    def credited(self, figure: Figure, footer: bool = True) -> Figure:
        """Return a figure with a foot that names the data, and repeats any doubts."""
        lines = [*self.doubts, f"Data: {self.data}. Cite: {self.citation}."]
        foot = "\n".join(textwrap.fill(line, int(17.5 * figure.get_figwidth())) for line in lines)
        if footer:
            figure.supxlabel(foot, fontsize=7, color="0.35", parse_math=False)
        return figure


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(Credited, Amplitudes):
    """f_NL and its error for each shape, alone and jointly. Arrays are in the order of `shapes`."""

    data: str
    """The name of the data."""
    citation: str
    """Whom to cite for the data."""
    subtract_lensing: bool = True
    doubts: tuple[str, ...] = ()
    """Why the values of some shapes may be off. Each was also given as a warning."""
    joint_doubt: str | None = None
    """Why the joint fit may be off, though each shape alone is not. Reading that fit warns."""
    calibration_errors: Array | None = None
    """For a masked map, the relative error of a factor on each shape's f_NL and sigma."""
    lensing_note: str | None = None
    """What is known of the lensing bias in these data, if that is in doubt."""

    kind = "constraint"
    columns = Values(
        "shapes correlation note doubts data citation subtract_lensing",
        fnl="f_NL",
        sigma="sigma",
        fnl_joint="joint f_NL",
        sigma_joint="joint sigma",
        sigma_fisher="Fisher sigma",
        lensing_bias="lensing bias",
        calibration_errors="gain error",
    )

    @classmethod
    def from_fisher(
        cls, shapes: list[str], statistic: Array, fisher: Array, **fields: Any
    ) -> "Constraint":
        """Return the constraint ln L = f . statistic - f . fisher . f / 2.

        `fields` must hold `data` and `citation`.
        """
        return cls(shapes, statistic, fisher, fisher, np.zeros(len(shapes)), fisher, **fields)

    @property
    def note(self) -> str | None:
        return super().note or self.joint_doubt

    @property
    def correlation(self) -> Array:
        """The correlations between the values of `fnl`."""
        scatter = np.sqrt(np.diag(self.covariance))
        return np.asarray(self.covariance / np.outer(scatter, scatter))

    def plot(self, *, ax: Any = None, footer: bool = True) -> Figure:
        """Return a figure of the likelihood of each f_NL, alone and jointly.

        `bispec_plugins.plots.plot_constraint` draws the fits over the data themselves.
        """
        return shown(plot_likelihoods(self, ax=ax, footer=footer))

    def _values(self) -> dict[str, Any]:
        if self.joint_doubt:  # which is among the notes, and so draws no warning here
            return replace(self, joint_doubt=None)._values() | {"note": self.note}
        return super()._values()

    def _sections(self) -> list[Section]:
        idle = ["fnl_joint", "sigma_joint"] * (len(self.shapes) == 1)
        idle += ["calibration_errors"] * (self.calibration_errors is None)
        idle += ["sigma_fisher"] * bool(np.allclose(self.sigma, self.sigma_fisher, 1e-6, 0))
        idle += ["lensing_bias"] * (not self.lensing.any())
        is_unsaid = self.lensing.any() and not self.lensing_note
        lensing = lensing_sentence(self.subtract_lensing) if is_unsaid else None
        return [self._table("shape", self.shapes, idle), units_note(self.shapes), lensing]

    def _remarks(self) -> list[str | None]:
        return [self.note, self.lensing_note]

    def _inverse_response(self) -> Array:
        inverse = super()._inverse_response()
        if self.joint_doubt:
            warn(self.joint_doubt, AccuracyWarning)
        return inverse


def plot_likelihoods(fit: Constraint, *, ax: Any = None, footer: bool = True) -> Figure:
    """Return the likelihood of each shape's f_NL, above the name of the data and any doubts."""
    return fit.credited(plot_amplitudes(fit, ax=ax), footer and ax is None)
