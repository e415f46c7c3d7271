"""What all figures share. None uses pyplot, and matplotlib is loaded only when one is drawn."""

import io
import itertools
import textwrap
from collections.abc import Callable, Iterable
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


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    from bispec_plugins.results.display import ResultFigure

    return ResultFigure(figsize=(width, height), layout="constrained")


def new_panels(
    count: int, width: float, height: float, margin: tuple[float, float]
) -> tuple[Figure, Any]:
    """Return a figure with room for `count` panels of this size in rows of three, and its grid."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = new_figure(width * columns + margin[0], height * rows + margin[1])
    return figure, figure.add_gridspec(rows, columns)


def shown(figure: Any) -> Figure:
    """Return a result's figure, which a notebook then shows once, when the cell ends."""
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
