"""What an analysis needs from the engine: spectra and bispectra of one cosmology."""

import itertools
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from bispec_plugins.analysis.modes.angular import AngularModes
from bispec_plugins.analysis.modes.bispectra import (
    AnyModes,
    Modes,
    for_each_field,
    lensing_modes,
    point_source_modes,
)
from bispec_plugins.analysis.templates_in_l import CLUSTERED, TemplateInL
from bispec_plugins.arrays import Array
from bispec_plugins.bispectrum.cubes import SplineCube
from bispec_plugins.bispectrum.result import Bispectrum, load
from bispec_plugins.bispectrum.samples import MultipoleGrid
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.model import Cosmology, resolve_cosmology
from bispec_plugins.cosmology.spectra import BModes, Spectra, with_user_spectra
from bispec_plugins.engine.computation import DEFAULT_LMAX, check_rtol, compute
from bispec_plugins.errors import InputError
from bispec_plugins.framework import registry
from bispec_plugins.framework.contracts import Backend, Integrator, Provider
from bispec_plugins.framework.offers import with_b_modes, with_spectra
from bispec_plugins.framework.runner import Runner, running
from bispec_plugins.framework.shape_sources import in_python_file, resolve_shape
from bispec_plugins.notes import inherit
from bispec_plugins.numerics.triples import spread_triples
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape

LENSING = "lensing"
POINT_SOURCES = "point-sources"
Template = Shape | Bispectrum | TemplateInL | str
"""A primordial shape, a bispectrum that is already computed or is given in l, LENSING or
POINT_SOURCES."""
_AMPLITUDES = {
    LENSING: ("is expected to be 1", "A", ", where $A=1$ is expected"),
    POINT_SOURCES: ("is b in muK^3", "b", r" in $\mu\mathrm{K}^3$"),
    CLUSTERED.label: ("is b at l = 320, in muK^3", "b", r" in $\mu\mathrm{K}^3$"),
}
"""The templates whose amplitude is no f_NL: what it is in words, its symbol, and its unit."""


class _Open(int):
    """An lmax that nobody asked for."""


OPEN_LMAX: int = _Open(DEFAULT_LMAX)


def settled_lmax(lmax: int, templates: Sequence[Template]) -> int:
    """Return `lmax`. If it was left open, no more than the computed bispectra hold."""
    held = [b.lmax for b in templates if isinstance(b, Bispectrum)]
    return min([int(lmax), *held]) if lmax is OPEN_LMAX else lmax


@dataclass(frozen=True, eq=False)
class Methods:
    """The plugins and the settings with which an analysis computes its bispectra."""

    provider: Provider
    integrator: Integrator
    backend: Backend
    rtol: float
    progress: bool

    @classmethod
    def of(
        cls, provider: Any, integrator: Any, backend: Any, rtol: float, progress: bool
    ) -> "Methods":
        """Resolve the user's arguments."""
        return cls(
            registry.configure("provider", provider),
            registry.configure("integrator", integrator),
            registry.configure("backend", backend),
            check_rtol(rtol),
            progress,
        )

    def running(self) -> AbstractContextManager[Runner]:
        """Return the context of a runner for the analysis's own tasks."""
        return running(self.backend, self.progress)

    def describe(self) -> dict[str, Any]:
        """Return the entries of a result's inputs."""
        plugins = {"provider": self.provider, "integrator": self.integrator}
        return {kind: registry.describe(kind, plugin) for kind, plugin in plugins.items()} | {
            "rtol": self.rtol
        }


@dataclass(frozen=True, eq=False)
class Theory:
    """A cosmology with its spectra, and how to compute its bispectra."""

    cosmology: Cosmology
    lmax: int
    fields: Fields
    spectra: Spectra
    """They may reach past lmax."""
    methods: Methods

    @classmethod
    def of(
        cls,
        cosmology: Any,
        lmax: int,
        fields: str,
        methods: Methods,
        *,
        spectra: Any = None,
        reach: int = 0,
        b_modes: BModes | None = None,
    ) -> "Theory":
        """Resolve the user's arguments. The spectra go up to `reach`, if that is above lmax."""
        fields, once = Fields(fields), methods.backend.once
        universe = inherit(once(lambda: resolve_cosmology(cosmology)))
        source = with_spectra(methods.provider)
        model = once(lambda: source.spectra(universe, lmax=max(lmax, reach)))
        if "B" in fields or (b_modes and b_modes.r):
            of_b = with_b_modes(source).b_modes
            model = (b_modes or BModes()).added(
                model, *once(lambda: of_b(universe, lmax=max(lmax, reach)))
            )
        model = with_user_spectra(model, spectra, fields, lmax)
        return cls(universe, lmax, fields, model, methods)

    @property
    def backend(self) -> Backend:
        return self.methods.backend

    def describe(self, templates: Sequence[Template]) -> dict[str, Any]:
        """Return the entries of a result's inputs, with those of any bispectra that were given."""
        given = [
            {"label": b.label} | {key: b.inputs[key] for key in ("provider", "integrator", "rtol")}
            for b in templates
            if isinstance(b, Bispectrum)
        ]
        return self.methods.describe() | {"cosmology": self.cosmology.as_dict(), "bispectra": given}

    def modes(self, template: Template) -> AnyModes:
        """Return the bispectrum of a template."""
        if template == POINT_SOURCES:
            return point_source_modes(self.lmax, self.fields.held)
        if isinstance(template, str):
            return lensing_modes(self.spectra.up_to(self.lmax), self.fields.held)
        if isinstance(template, TemplateInL):
            return template.modes(self.lmax, self.fields.held)
        if isinstance(template, Shape):
            template = compute(
                template, self.lmax, None, self.cosmology, self.fields, **vars(self.methods)
            )
        elif template.cosmology != self.cosmology:
            raise InputError(
                f"The bispectrum of {template.label} was computed for another cosmology than "
                "this analysis has. Use one cosmology for both, or give the shape itself."
            )
        return modes_of(template, self.lmax, self.fields)


def modes_of(b: Bispectrum, lmax: int, fields: Fields) -> AnyModes:
    """Return a computed bispectrum, whose splines in l are such modes already."""
    lacking = set(fields) - set(b.fields) - set("" if b.has_tensor else "B")
    if not isinstance(b.samples, MultipoleGrid) or b.lmax < lmax or lacking:
        held = f"up to l = {b.lmax}" if b.triples is None else "at listed triples"
        raise InputError(
            f"The bispectrum of {b.label} holds {b.fields} only, {held}, and all of {fields} "
            f"up to l = {lmax} is needed. Compute that, or ask for less."
        )
    cube, count = b.samples.b, len(fields.held)
    if not isinstance(cube, SplineCube):
        return AngularModes(cube, lmax, count)
    count = min(count, cube.n_fields)  # scalars make no B
    size = len(cube.ells) * count
    core = np.empty((size, size, size), cube.values.dtype)
    for mix in itertools.product(range(count), repeat=3):
        sorted_mix = cube.coefficients(tuple(sorted(mix)))
        block = tuple(slice(field, None, count) for field in mix)
        core[block] = sorted_mix.transpose(np.argsort(np.argsort(mix, kind="stable")))
    functions = for_each_field(cube.splines.dense(lmax), count)
    return with_fields(Modes(functions, core, cube.ells), len(fields.held))


def with_fields(b: Any, count: int) -> AnyModes:
    """Return a bispectrum of scalars with room for a B, which is zero, or without that."""
    if isinstance(b, AngularModes):
        return replace(b, n_fields=count)
    functions = np.pad(b.functions, ((0, 0), (0, count), (0, 0)))[:, :count]
    return cast(Modes, replace(b, functions=np.ascontiguousarray(functions)))


def units_note(names: Sequence[str]) -> str | None:
    """Return a sentence for a table of amplitudes, if some of them are no f_NL."""
    others = [name for name in _AMPLITUDES if name in names]
    return " ".join(f"The amplitude of {name} {_AMPLITUDES[name][0]}." for name in others) or None


def amplitude_label(template: str, *, error: bool = False) -> str:
    """Return the label of an axis that holds a template's amplitude, or the error of that."""
    _, symbol, unit = _AMPLITUDES.get(template, ("", r"f_\mathrm{NL}", ""))
    return rf"$\sigma({symbol})${unit}" if error else f"${symbol}${unit}"


def templates_of(shapes: Any) -> tuple[list[Template], list[str]]:
    """Return one shape or several as templates, and their names."""
    several = isinstance(shapes, Sequence) and not isinstance(shapes, str)
    templates = [_template(shape) for shape in (shapes if several else [shapes])]
    if not templates:
        raise InputError("Give at least one shape.")
    for item in templates:
        if not isinstance(item, str):
            inherit(item)
    return templates, [item if isinstance(item, str) else item.label for item in templates]


def template_values(templates: Sequence[Template], power: Power, lmax: int) -> Array:
    """Return values that change with any edit of some templates that multipoles to `lmax` see."""
    values: list[Any] = [[0]]
    for item in templates:
        if isinstance(item, Shape):
            values.append(BoundShape(item, power).sampled(0.25 + lmax / 7000, 512))
        elif isinstance(item, TemplateInL):
            values.append(item(spread_triples(lmax, 12)))
        elif isinstance(item, Bispectrum):
            l1, l2, l3 = spread_triples(lmax, 12).T
            values.append(item(l1, l2, l3, item.fields.mixes[0]))
    return np.concatenate(values)


def _template(source: Any) -> Template:
    if isinstance(source, str) and (own := in_python_file(source)) is not None:
        return own if isinstance(own, TemplateInL) else resolve_shape(own)
    if isinstance(source, Bispectrum | TemplateInL) or (
        isinstance(source, str) and source == LENSING
    ):
        return source
    if isinstance(source, str) and source in (POINT_SOURCES, CLUSTERED.label):
        is_users = registry.registry().offers("shape", source) or Path(source).is_file()
        return (
            resolve_shape(source) if is_users else source if source == POINT_SOURCES else CLUSTERED
        )
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".h5", ".hdf5"):
        return load(source)
    return resolve_shape(source)
