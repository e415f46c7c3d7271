"""Redraw the results of Fergusson & Shellard (2007): python paper_figures.py [FOLDER] [--quick]

The paper names no cosmology and has the opposite sign, so compare features, not digits. As there,
b is divided by the exact large-angle result for the local shape.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

import bispec_plugins as bp
from bispec_plugins.integrators.triangle import mesh
from bispec_plugins.plots import panels


def exact_test(ells):
    """The error of each integrator on the one case with an exact answer."""
    case = {"provider": "large-angle", "cosmology": {"ns": 1.0}}
    triples = np.repeat(ells[:, None], 3, axis=1)
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.add_subplot(
        xlabel=r"$\ell$", ylabel=r"$b\,/\,b_\mathrm{exact}-1$ [%]", xscale="log"
    )
    adaptive = bp.compute("local", triples=triples, integrator="adaptive", **case)
    errors = 100 * adaptive.uncertainty(*triples.T) / adaptive.scale(*triples.T)
    axes.errorbar(
        ells, 100 * (adaptive.ratio(*triples.T) - 1), errors, fmt="o", label="adaptive, rtol = 0.01"
    )
    separable = bp.compute("local", lmax=ells[-1], rtol=0.001, **case)
    even = np.arange(2, ells[-1] + 1, 2)
    axes.plot(even, 100 * (separable.ratio(even, even, even) - 1), label="separable, rtol = 0.001")
    axes.set(ylim=(-1.3, 1.3), title="Large-angle local shape, equal multipoles")
    axes.legend()
    return figure


def integrand_and_mesh():
    """Where the integral at (20, 20, 20) comes from, and where the mesh went."""
    kernel = bp.TriangleKernel((20, 20, 20), provider="large-angle", rtol=0.003)
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    values = kernel.integrand("local") / kernel("local")
    norm = SymLogNorm(0.03, vmin=-values.max(), vmax=values.max())
    t = np.linspace(0, 1, 6)
    x0, y0, x1, y1 = kernel.cells[:, 3:, None].transpose(1, 0, 2)
    x = np.hstack([x0 + (x1 - x0) * t, x1 + 0 * t, x1 + (x0 - x1) * t, x0 + 0 * t])
    y = np.hstack([y0 + 0 * t, y0 + (y1 - y0) * t, y1 + 0 * t, y1 + (y0 - y1) * t])
    for patch, order in enumerate(mesh.ORDERINGS):  # symmetry gives the other five patches
        points = panels.triangle_coordinates(kernel.sides[order])
        image = left.tripcolor(*points, values, cmap=panels.COLOURS, norm=norm, shading="gouraud")
        edges = panels.triangle_coordinates(mesh.sides_at(np.array(patch), x, y)[0])
        right.add_collection(LineCollection(np.stack(edges, axis=-1), colors="k", linewidths=0.2))
    figure.colorbar(image, ax=left, shrink=0.75, label="integrand / b")
    for axes, title in ((left, r"$S\,I^T I^G$ at (20, 20, 20)"), (right, "the refined mesh")):
        panels.outline_triangle(axes, "k")
        axes.set_title(title)
    return figure


def lines(results):
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.add_subplot()
    for b in results.values():
        panels.draw_line(axes, b)
    axes.legend()
    return figure


def slices(results):
    figure = Figure(figsize=(15, 9.6), layout="constrained")
    cases = [*((name, None) for name in results), ("dbi", "equilateral")]
    for row, total in zip(figure.subplots(3, 4), (850, 1850, 3650)):
        for axes, (name, minus) in zip(row, cases):
            panels.draw_slice(axes, results[name], total, minus=results.get(minus))
            axes.set_title(f"{name}{f' - {minus}' if minus else ''}, sum {total}")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("figures"))
    parser.add_argument("--quick", action="store_true", help="take the exact test to l = 50 only")
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    ells = np.array(
        [2, 4, 10, 20, 50, 100, 200, 400, 800, 1300, 1800][: 5 if arguments.quick else None]
    )
    results = {name: bp.compute(name, lmax=1826) for name in ("local", "equilateral", "dbi")}
    figures = {
        "exact_test": exact_test(ells),
        "mesh": integrand_and_mesh(),
        "lines": lines(results),
        "slices": slices(results),
    }
    for name, figure in figures.items():
        figure.savefig(arguments.folder / f"{name}.png", dpi=90)
        print(arguments.folder / f"{name}.png")
