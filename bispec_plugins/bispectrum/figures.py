"""Figures of a bispectrum, and their panels."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bispec_plugins.bispectrum.exact import exact_local
from bispec_plugins.errors import InputError, unknown_name
from bispec_plugins.numerics.triples import lattice_triples
from bispec_plugins.primordial.panels import draw_shape, draw_triangle
from bispec_plugins.results.figures import COLOURS, Canvas, Figure, as_label, draw_zero

if TYPE_CHECKING:
    from bispec_plugins.bispectrum.result import Bispectrum

KINDS = ("overview", "line", "slice", "shape", "3d")
RATIO = r"$b\,/\,b_\mathrm{large\ angle}$"


def plot(
    b: "Bispectrum",
    kind: str = "overview",
    *,
    fields: str = "TTT",
    totals: Sequence[int] = (),
    ax: Any = None,
) -> Figure:
    """Return a figure of a result. `totals` are the values of l1 + l2 + l3 for slices.

    The overview has each kind of panel that the result's triples allow. A result of E alone is
    drawn as EEE.
    """
    if kind == "overview" and ax is not None and np.size(ax) == 1:
        kind = "line"
    if kind not in KINDS:
        raise unknown_name("kind of plot", kind, KINDS)
    fields = b.fields.mixes[0] if fields == "TTT" else fields
    totals = list(totals) or _default_totals(b)
    if kind == "slice" and not totals:
        raise InputError("This result holds no slice. Compute one with --slice TOTAL.")
    wanted: list[tuple[str, int]] = []
    if kind == "shape" or kind == "overview":
        wanted.append(("shape", 0))
    if kind == "line" or (kind == "overview" and len(b.equal_l(fields)[0])):
        wanted.append(("line", 0))
    if kind == "slice" or kind == "overview":
        wanted += [("slice", total) for total in totals[: 3 if kind == "overview" else None]]
    if kind == "3d" or kind == "overview":
        wanted.insert(2, ("3d", 0))
    canvas, grid = Canvas.in_rows(len(wanted), 4.7, 3.9, (1.5 * (len(wanted) == 1), 0.3), ax)
    for place, (panel, total) in enumerate(wanted):
        axes = canvas.panel(grid[place], projection="3d" if panel == "3d" else None)
        if panel == "shape":
            draw_shape(axes, np.array(b.inputs["shape"]["triangle"]), "primordial shape")
        elif panel == "line":
            draw_line(axes, b, fields)
        elif panel == "slice":
            draw_slice(axes, b, total, fields)
        else:
            draw_volume(axes, b, fields)
    canvas.own.suptitle(b.label, parse_math=False)
    return canvas.figure


def _default_totals(b: "Bispectrum") -> list[int]:
    """The paper's three slices if lmax allows, or else those that the result holds."""
    if b.triples is None:
        scale = min(1.0, b.lmax / 1825)
        totals = sorted({2 * int(paper * scale / 2) for paper in (850, 1850, 3650)} - {*range(10)})
        return [totals[0], totals[0] + 1, *totals[1:]] if b.has_tensor and totals else totals
    sums, counts = np.unique(b.triples.sum(axis=1), return_counts=True)
    return [int(total) for total in sums[(counts >= 3) & ((sums % 2 == 0) | b.has_tensor)]][:6]


def draw_line(axes: Any, b: "Bispectrum", fields: str = "TTT") -> None:
    """Draw b(l, l, l) over the exact large-angle local result."""
    ells, values = b.equal_l(fields)
    if not len(ells):
        raise InputError("This result holds no triple (l, l, l). Compute some with --line STEP.")
    ratio = values / exact_local(ells, ells, ells, cosmology=b.cosmology)
    axes.plot(ells, ratio, marker="." if len(ells) < 60 else None, label=as_label(b.label))
    draw_zero(axes.axhline)
    axes.set(xlabel=r"$\ell$", ylabel=RATIO, title=rf"{fields}, $\ell_1=\ell_2=\ell_3$")


def draw_slice(
    axes: Any,
    b: "Bispectrum",
    total: int,
    fields: str = "TTT",
    *,
    minus: "Bispectrum | None" = None,
) -> None:
    """Draw the same ratio on l1 + l2 + l3 = total, less that of `minus` if it is given."""
    triples, values = b.slice(total, fields, step=1 + total // 400)
    if len(triples) < 3:
        raise InputError(
            f"This result has too few triples with the sum {total}. Use --slice {total}."
        )
    l1, l2, l3 = triples.T
    if minus is not None:
        values = values - minus(l1, l2, l3, fields)
    ratio = values / exact_local(l1, l2, l3, cosmology=b.cosmology)
    draw_triangle(axes, 2 * triples.T / total, ratio, RATIO, r"\ell")
    axes.set_title(rf"{fields}, $\ell_1+\ell_2+\ell_3={total}$" + ", $B / i$" * (total % 2))


def draw_volume(axes: Any, b: "Bispectrum", fields: str = "TTT") -> None:
    """Draw the same ratio through the tetrahedron of allowed triples, where it is large."""
    triples = b.triples
    if triples is None:
        step = 2 * (b.lmax // 90) or 1
        triples = lattice_triples(np.arange(max(step, 2), b.lmax + 1, step))
    triples = np.unique(triples[:, list(itertools.permutations(range(3)))].reshape(-1, 3), axis=0)
    ratio = b.ratio(triples[:, 0], triples[:, 1], triples[:, 2], fields)
    limit = np.quantile(np.abs(ratio), 0.99) or 1.0
    shown = np.abs(ratio) >= 0.12 * limit
    cloud = axes.scatter(
        *triples[shown].T, c=ratio[shown], cmap=COLOURS, clim=(-limit, limit), s=9,
        alpha=0.6, linewidths=0, depthshade=False, rasterized=True,
    )  # fmt: skip
    corners = b.lmax * np.array([(0, 0, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1)])
    for i, j in itertools.combinations(range(5), 2):
        if (i, j) != (0, 4):
            axes.plot(*corners[[i, j]].T, color="0.4", linewidth=0.5)
    axes.set(xlabel=r"$\ell_1$", ylabel=r"$\ell_2$", zlabel=r"$\ell_3$", title=fields)
    axes.locator_params(nbins=4)
    axes.view_init(elev=18, azim=-62)
    axes.figure.colorbar(cloud, ax=axes, label=RATIO, shrink=0.7, pad=0.12, extend="both")
