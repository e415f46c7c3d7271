"""What all figures share. None uses pyplot, and matplotlib is loaded only when one is drawn."""

import io
import itertools
import textwrap
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike, atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
else:
    Figure = Any

COLOURS = "RdBu_r"
FNL = r"$f_\mathrm{NL}$"

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa mu nu xi rho sigma tau phi chi psi omega "
    "Gamma Delta Lambda Omega"
).split()


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    from bispec_plugins.results.display import ResultFigure

    return ResultFigure(figsize=(width, height), layout="constrained")


class Canvas:
    """Hands out panels: the axes `ax` that the caller gave, or else those of a new figure.

    Titles and footers of the whole go on `own`, so they never land on the caller's figure.
    """

    def __init__(self, width: float, height: float, ax: Any = None) -> None:
        self.own = new_figure(width, height)
        self._given = [] if ax is None else list(np.ravel(ax))
        if ax is not None and not (self._given and all(hasattr(a, "plot") for a in self._given)):
            raise InputError(f"ax must be matplotlib's axes, or a list of them, not {ax!r}.")
        self.figure: Figure = self._given[0].figure.figure if self._given else self.own
        self.is_borrowed, self._count = bool(self._given), 0

    @classmethod
    def in_rows(
        cls, count: int, width: float, height: float, margin: tuple[float, float], ax: Any
    ) -> tuple["Canvas", Any]:
        """Return a canvas for `count` panels of this size in rows of three, and its grid."""
        columns = min(count, 3)
        rows = -(-count // columns)
        canvas = cls(width * columns + margin[0], height * rows + margin[1], ax)
        return canvas, canvas.grid(rows, columns)

    def grid(self, rows: int, columns: int, **ratios: Any) -> Any:
        """Return the places of some panels."""
        return self.own.add_gridspec(rows, columns, **ratios)

    def panel(self, *place: Any, optional: bool = False, **layout: Any) -> Any:
        """Return the next axes. An `optional` panel is left out if the caller gave none for it."""
        self._count += 1
        if self._count <= len(self._given):
            axes = self._given[self._count - 1]
            if layout.get("projection") in (None, axes.name):
                return axes
            raise InputError(f"Panel {self._count} needs axes made with projection='3d'.")
        if self.is_borrowed and not optional:
            raise InputError(
                f"This figure has more than {len(self._given)} panel(s). Give ax a list of axes, "
                "with one for each."
            )
        return self.own.add_subplot(*place, **layout)

    def legend(self, axes: Any, **placing: Any) -> None:
        """Show the labels of one panel, beside them all if the figure is our own."""
        if self.is_borrowed:
            axes.legend()
        else:
            self.own.legend(*axes.get_legend_handles_labels(), **placing)


def shown(figure: Any) -> Figure:
    """Return a result's figure, which a notebook then shows once, when the cell ends."""
    if hasattr(figure, "show_after_cell"):  # the caller's own figure has not
        figure.show_after_cell()
    return cast(Figure, figure)


def as_label(name: str) -> str:
    """Return a user's text for a figure. What is no valid mathtext is shown as it was typed."""
    from matplotlib.mathtext import MathTextParser

    try:
        for line in name.splitlines():
            if "$" in line:
                MathTextParser("path").parse(line)
    except ValueError:
        name = name.replace("$", r"\$")
    return " " * name.startswith("_") + name  # a legend would leave that out


def symbol(name: str, symbols: Mapping[str, str]) -> str | None:
    """Return a parameter's symbol as mathtext: the one that its shape gives, or a Greek letter."""
    text = symbols.get(name) or ("\\" + name if name in _GREEK else None)
    return text and (text if "$" in text else f"${text}$")


def draw_zero(line: Callable[..., Any]) -> None:
    """Mark zero, with an axes' `axhline` or `axvline`."""
    line(0, color="0.6", linewidth=0.6, zorder=0)


def draw_likelihoods(axes: Any, curves: Iterable[tuple[str, float, float]], xlabel: str) -> None:
    """Draw Gaussians, each given by its name, its peak and its sigma."""
    deviations = np.linspace(-4, 4, 161)
    for (name, peak, sigma), style in zip(curves, itertools.cycle(("-", "--"))):
        label = rf"{as_label(textwrap.fill(name, 50))}: {peak:.3g} $\pm$ {sigma:.3g}"
        axes.plot(peak + sigma * deviations, np.exp(-(deviations**2) / 2), style, label=label)
    draw_zero(axes.axvline)
    axes.set(xlabel=xlabel, ylabel=r"$L\,/\,L_\mathrm{max}$", ylim=(0, 1.3))
    axes.locator_params(axis="x", nbins=5)
    axes.legend(fontsize=8, loc="upper left")


def draw_noise_band(axes: Any) -> None:
    axes.axhspan(-2, 2, color="0.93", zorder=0)
    axes.axhspan(-1, 1, color="0.83", zorder=0, label=r"1 and 2 $\sigma$")


def check_picture_name(path: PathLike) -> None:
    """Refuse a file name whose ending is no picture format."""
    from matplotlib.backend_bases import FigureCanvasBase

    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} must end in a picture format, such as .png, .pdf or .svg.")


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a figure atomically, in the format that its name ends in."""
    check_picture_name(path)
    picture = io.BytesIO()  # matplotlib fails untidily on a full disk
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=110)
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(picture.getvalue())
