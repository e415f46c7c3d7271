"""A function of triangles, drawn on the triangle of their shapes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.primordial.triangles import TYPICAL_K, triangle_grid
from bispec_plugins.results.figures import COLOURS, Canvas, Figure, as_label


def draw_shape(axes: Any, values: Array, label: str) -> None:
    """Draw S, given at `triangle_grid()`."""
    draw_triangle(axes, triangle_grid(), values, "$S$", "k")
    axes.set_title(f"{as_label(label)}\n" + r"$k_1+k_2+k_3=0.15\,/\,$Mpc")


def triangle_coordinates(sides: Array) -> tuple[Array, Array]:
    """Return the paper's alpha and beta, scaled so that the triangle is equilateral."""
    return sides[1] - sides[2], np.sqrt(3) * (1 - sides[0])


def draw_triangle(axes: Any, sides: Array, values: Array, label: str, symbol: str) -> None:
    """Colour the triangle of sides (3, n) that sum to 2."""
    # A squeezed corner may diverge, and must not wash out the rest.
    limit = np.quantile(np.abs(values), 0.99) or 1.0
    image = axes.tripcolor(
        *triangle_coordinates(sides), values, cmap=COLOURS, clim=(-limit, limit),
        shading="gouraud", rasterized=True,
    )  # fmt: skip
    outline_triangle(axes, symbol)
    axes.figure.colorbar(image, ax=axes, label=label, shrink=0.75, extend="both")


def outline_triangle(axes: Any, symbol: str) -> None:
    """Draw the triangle's edge, and name the side that vanishes at each corner."""
    x, y = triangle_coordinates(1 - np.eye(3)[:, [0, 1, 2, 0]])
    axes.plot(x, y, color="0.3", linewidth=0.6)
    for leg in range(3):
        axes.text(
            0.85 * x[leg],
            y[leg] + (0.08 if leg == 0 else -0.12),
            rf"${symbol}_{leg + 1}\to0$",
            ha="center",
            va="center",
        )
    axes.set(aspect="equal", ylim=(-0.22, 1.95))
    axes.set_axis_off()


def shape_figure(shape: Callable[..., Array], label: str, ax: Any = None) -> Figure:
    """Return a figure of S on the triangles of one perimeter."""
    canvas = Canvas(6, 4.5, ax)
    draw_shape(canvas.panel(), shape(*TYPICAL_K / 2 * triangle_grid()), label)
    return canvas.figure
