"""Single panels, each drawn on axes that the caller gives."""

from bispec_plugins.analysis.theory import LENSING, POINT_SOURCES, amplitude_label
from bispec_plugins.bispectrum.figures import RATIO, draw_line, draw_slice, draw_volume
from bispec_plugins.primordial.panels import (
    draw_shape,
    draw_triangle,
    outline_triangle,
    triangle_coordinates,
)
from bispec_plugins.results.figures import COLOURS

__all__ = [
    "COLOURS",
    "LENSING",
    "POINT_SOURCES",
    "RATIO",
    "amplitude_label",
    "draw_line",
    "draw_shape",
    "draw_slice",
    "draw_triangle",
    "draw_volume",
    "outline_triangle",
    "triangle_coordinates",
]
