"""What an analysis needs from the engine: spectra and bispectra of one cosmology."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bispec_plugins.analysis.modes.bispectra import (
    AnyModes,
    Modes,
    lensing_modes,
    point_source_modes,
)
from bispec_plugins.bispectrum.result import Bispectrum, load
from bispec_plugins.cosmology.model import Cosmology, resolve_cosmology
from bispec_plugins.cosmology.spectra import Spectra, with_user_spectra
from bispec_plugins.engine.computation import check_rtol, compute
from bispec_plugins.errors import InputError
from bispec_plugins.framework import registry
from bispec_plugins.framework.contracts import Backend, Integrator, Provider
from bispec_plugins.framework.offers import with_spectra
from bispec_plugins.framework.runner import Runner, running
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.numerics.triples import check_fields, held_fields
from bispec_plugins.primordial.shape import Shape

LENSING = "lensing"
POINT_SOURCES = "point-sources"
Template = Shape | Bispectrum | str
"""A primordial shape, a bispectrum that is already computed, LENSING or POINT_SOURCES."""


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


@dataclass(frozen=True, eq=False)
class Theory:
    """A cosmology with its spectra, and how to compute its bispectra."""

    cosmology: Cosmology
    lmax: int
    fields: str
    """Those that arrays hold: "T" or "TE"."""
    spectra: Spectra
    """They may reach past lmax."""
    methods: Methods
    weighted: str = ""
    """The fields that the analysis uses, which a computed bispectrum must answer for."""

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
    ) -> "Theory":
        """Resolve the user's arguments. The spectra go up to `reach`, if that is above lmax."""
        fields, once = check_fields(fields), methods.backend.once
        universe = once(lambda: resolve_cosmology(cosmology))
        source = with_spectra(methods.provider)
        model = once(lambda: source.spectra(universe, lmax=max(lmax, reach)))
        model = with_user_spectra(model, spectra, fields, lmax)
        return cls(universe, lmax, held_fields(fields), model, methods, fields)

    @property
    def backend(self) -> Backend:
        return self.methods.backend

    def modes(self, template: Template) -> AnyModes:
        """Return the bispectrum of a template."""
        if template == POINT_SOURCES:
            return point_source_modes(self.lmax, self.fields)
        if isinstance(template, str):
            return lensing_modes(self.spectra.up_to(self.lmax), self.fields)
        if isinstance(template, Shape):
            template = self._computed(template)
        elif template.fields == "E" and "T" in self.weighted:
            raise InputError(
                f"The bispectrum of {template.label} holds E only, and T is needed. Give "
                "fields='E' here too, or compute it with T."
            )
        elif template.cosmology != self.cosmology:
            raise InputError(
                f"The bispectrum of {template.label} was computed for another cosmology than "
                "this analysis has. Use one cosmology for both, or give the shape itself."
            )
        return Modes.of(template, self.lmax, self.fields)

    def _computed(self, shape: Shape) -> Bispectrum:
        methods = self.methods
        return compute(
            shape,
            self.lmax,
            cosmology=self.cosmology,
            fields=self.fields,
            provider=methods.provider,
            integrator=methods.integrator,
            backend=methods.backend,
            rtol=methods.rtol,
            progress=methods.progress,
        )


def units_note(names: Sequence[str]) -> str | None:
    """Return a sentence for a table of amplitudes, if some of them are no f_NL."""
    units = {LENSING: "is expected to be 1", POINT_SOURCES: "is b in muK^3"}
    notes = [f"The amplitude of {name} {unit}." for name, unit in units.items() if name in names]
    return " ".join(notes) or None


def templates_of(shapes: Any) -> tuple[list[Template], list[str]]:
    """Return one shape or several as templates, and their names."""
    several = isinstance(shapes, Sequence) and not isinstance(shapes, str)
    templates = [_template(shape) for shape in (shapes if several else [shapes])]
    if not templates:
        raise InputError("Give at least one shape.")
    return templates, [item if isinstance(item, str) else item.label for item in templates]


def _template(source: Any) -> Template:
    if isinstance(source, Bispectrum) or (isinstance(source, str) and source == LENSING):
        return source
    if isinstance(source, str) and source == POINT_SOURCES:
        is_users = registry.registry().offers("shape", source) or Path(source).is_file()
        return resolve_shape(source) if is_users else source
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".h5", ".hdf5"):
        return load(source)
    return resolve_shape(source)
