"""A second opinion on a result, from an integrator with almost no numerics in common."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bispec_plugins.arrays import IntArray
from bispec_plugins.bispectrum.exact import exact_local
from bispec_plugins.bispectrum.result import Bispectrum, load
from bispec_plugins.bispectrum.samples import MultipoleGrid
from bispec_plugins.engine.computation import compute
from bispec_plugins.errors import AccuracyWarning, InputError
from bispec_plugins.files.versions import package_versions
from bispec_plugins.framework import registry
from bispec_plugins.framework.offers import DEFAULT_BACKEND, second_opinion
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.notes import inherit, noted
from bispec_plugins.numerics.triples import closes
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.results.base import Result, Values
from bispec_plugins.results.figures import Canvas, Figure, as_label, draw_zero, shown
from bispec_plugins.results.tables import Section, Table


@dataclass(frozen=True)
class CheckedTriple:
    """One triple by two methods, in muK^3."""

    triple: tuple[int, int, int]
    fields: str
    value: float
    error: float
    other_value: float
    other_error: float

    @property
    def agrees(self) -> bool:
        return abs(self.value - self.other_value) <= self.error + self.other_error


@dataclass(frozen=True, repr=False)
class Verification(Result):
    """The comparisons of `verify`. It is true if all agree."""

    methods: tuple[str, str]
    rows: list[CheckedTriple]

    inputs: Mapping[str, Any] = field(default_factory=dict, kw_only=True, compare=False)
    versions: Mapping[str, str] = field(
        default_factory=package_versions, kw_only=True, compare=False
    )

    kind = "verification"
    columns = Values("methods ok")

    @property
    def ok(self) -> bool:
        return all(row.agrees for row in self.rows)

    def __bool__(self) -> bool:
        return self.ok

    def plot(self, *, ax: Any = None) -> Figure:
        """Return a figure of each difference, over the sum of the two errors."""
        return shown(plot_verification(self, ax=ax))

    def _values(self) -> dict[str, Any]:
        return super()._values() | {"rows": list(map(dataclasses.asdict, self.rows))}

    def _data(self) -> Mapping[str, Any]:
        names = [item.name for item in dataclasses.fields(CheckedTriple)]
        return {name: [getattr(row, name) for row in self.rows] for name in (*names, "agrees")}

    def _sections(self) -> list[Section]:
        rows, (first, second) = self.rows, self.methods
        columns = [
            ("fields", [row.fields for row in rows]),
            (first, [f"{row.value:.4e}" for row in rows]),
            ("error", [f"{row.error:.1e}" for row in rows]),
            (second, [f"{row.other_value:.4e}" for row in rows]),
            ("error", [f"{row.other_error:.1e}" for row in rows]),
            ("verdict", ["agree" if row.agrees else "DISAGREE" for row in rows]),
        ]
        return [Table("triple", [row.triple for row in rows], columns)]


@noted
def verify(
    result: Any,
    *,
    shape: Any = None,
    count: int = 5,
    backend: Any = DEFAULT_BACKEND,
    provider: Any = None,
) -> Verification:
    """Recompute `count` triples of a result, or of its file, by the other method.

    A file holds no code, so `shape` and `provider` are needed unless they are registered ones.
    """
    b: Bispectrum = inherit(load(result) if isinstance(result, str | os.PathLike) else result)
    if count < 1:
        raise InputError("count must be at least 1.")
    method = b.inputs["integrator"]["name"]
    other = second_opinion(method)
    second_provider = registry.configure(
        "provider", provider or b.provider or registry.recorded_provider(b.inputs)
    )
    triples = _choose(b, count, _tabulated_multipoles(second_provider, b))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the errors are in the table
        second = compute(
            _shape_of(b, shape),
            triples=triples,
            cosmology=b.cosmology,
            fields=b.fields,
            provider=second_provider,
            integrator=other,
            backend=backend,
            rtol=min(max(b.inputs["rtol"], 0.003), 0.01),
        )
    rows = [
        CheckedTriple(
            (l1, l2, l3),
            mix,
            *(
                float(x)
                for r in (b, second)
                for x in (
                    r.ratio(l1, l2, l3, mix) * exact_local(l1, l2, l3, cosmology=b.cosmology),
                    r.uncertainty(l1, l2, l3, mix),
                )
            ),
        )
        for l1, l2, l3 in triples.tolist()
        for mix in b.fields.mixes
    ]
    return Verification((method, other), rows, inputs=b.inputs)


def _shape_of(b: Bispectrum, given: Any) -> Shape:
    stored = b.inputs["shape"]
    if (
        given is None
        and b.shape is None
        and not registry.registry().offers("shape", stored["name"])
    ):
        raise InputError(
            f"The shape {stored['label']} is not a registered one, and a file holds no code. Give "
            "it again: --shape my_model.py:shape, or shape=... in Python."
        )
    model = resolve_shape(given or b.shape or stored["name"])
    plain = {
        k: v
        for k, v in stored["parameters"].items()
        if k in model.parameters and not str(v).startswith("<")
    }
    plain |= {"symmetrise": stored["symmetrise"]} if "symmetrise" in stored else {}
    model = model if b.shape else model.with_parameters(**plain)
    values = BoundShape(model, b.cosmology.relative_power).fingerprint
    if not np.allclose(values, stored["fingerprint"], rtol=1e-6, atol=1e-8 * np.abs(values).max()):
        raise InputError(f"The shape {model.label} is not the one that this result was made from.")
    return model


def _tabulated_multipoles(provider: Any, b: Bispectrum) -> IntArray | None:
    if not isinstance(b.samples, MultipoleGrid):
        return None
    fields = b.fields.of_scalars
    transfer = provider.transfer(b.cosmology, lmax=b.lmax, fields=fields, rtol=b.inputs["rtol"])
    multipoles: IntArray | None = transfer.multipoles
    return multipoles


def _choose(b: Bispectrum, count: int, offered: IntArray | None) -> IntArray:
    """Return squeezed, equilateral, large-angle, flat and scalene triples, off the zeros of b."""
    if not isinstance(b.samples, MultipoleGrid):
        held = b.samples.triples[np.argsort(b.samples.triples.sum(axis=1), kind="stable")]
        if not len(held):
            raise InputError("This result holds no allowed triple to verify.")
        return np.asarray(held[np.unique(np.linspace(0, len(held) - 1, count).round().astype(int))])
    ells = np.arange(2, b.lmax + 1) if offered is None else offered[offered <= b.lmax]
    kinds = np.array(
        [
            (0.01, 0.9, 0.9),
            (0.5, 0.5, 0.5),
            (0.004, 0.007, 0.009),
            (0.1, 0.1, 0.19),
            (0.1, 0.14, 0.19),
        ]
    )
    random, chosen = np.random.default_rng(0), [(2, 2, 2)] if b.lmax < 6 else []
    for index in range(count):
        centre = kinds[index % len(kinds)] * b.lmax / (1 + index // len(kinds))
        wanted = centre * random.uniform(0.8, 1.1, (200, 1)) + random.uniform(0, 4, (200, 3))
        near = np.sort(ells[np.minimum(np.searchsorted(ells, wanted), len(ells) - 1)], axis=1)
        near = near[closes(near) & (near.sum(axis=1) % 2 == index % 2 * b.has_tensor)]
        if len(near):  # where b is large, the check is both sharp and quick
            mixes = b.fields.mixes[: None if b.has_tensor else 1]
            ratios = [b.ratio(near[:, 0], near[:, 1], near[:, 2], mix) for mix in mixes]
            chosen.append(tuple(near[np.abs(ratios).max(axis=0).argmax()]))
    return np.unique(np.array(chosen), axis=0)


def plot_verification(check: Verification, *, ax: Any = None) -> Figure:
    """Return the difference of the two methods at each triple, over the sum of their errors."""
    canvas = Canvas(7, 1.6 + 0.3 * len(check.rows), ax)
    axes = canvas.panel()
    axes.set_title(as_label(" less ".join(check.methods)))
    axes.axvspan(-1, 1, color="0.92")
    draw_zero(axes.axvline)
    for place, row in enumerate(check.rows):
        allowed = max(row.error + row.other_error, np.finfo(float).tiny)
        colour = "C0" if row.agrees else "C3"
        axes.plot((row.value - row.other_value) / allowed, place, "o", color=colour)
    axes.set_yticks(range(len(check.rows)), [f"{r.triple} {r.fields}" for r in check.rows])
    axes.set_ylim(len(check.rows) - 0.5, -0.5)
    axes.set_xlabel("difference / sum of the errors: they agree inside the band")
    return canvas.figure
