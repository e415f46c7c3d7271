"""What an analysis needs from the engine: spectra and bispectra of one cosmology."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bispec_plugins import registry
from bispec_plugins.analysis.modes import Modes, lensing_modes
from bispec_plugins.bispectrum import Bispectrum, load
from bispec_plugins.contracts import Backend, Provider
from bispec_plugins.cosmology import Cosmology, resolve_cosmology
from bispec_plugins.engine import check_fields, check_rtol, compute
from bispec_plugins.errors import InputError
from bispec_plugins.primordial import Shape
from bispec_plugins.shape_sources import resolve_shape
from bispec_plugins.spectra import Spectra, model_spectra, with_user_spectra

LENSING = "lensing"
Template = Shape | Bispectrum | str
"""A primordial shape, a bispectrum that is already computed, or LENSING."""


@dataclass(frozen=True, eq=False)
class Theory:
    """A cosmology with its spectra, and how to compute its bispectra."""

    cosmology: Cosmology
    lmax: int
    fields: str
    provider: Provider
    backend: Backend
    rtol: float
    spectra: Spectra
    """They may reach past lmax."""

    @classmethod
    def of(
        cls, cosmology: Any, lmax: int, fields: str, provider: Any, backend: Any, rtol: float,
        spectra: Any = None, *, reach: int = 0,
    ) -> "Theory":  # fmt: skip
        """Resolve the user's arguments. The spectra go up to `reach`, if that is above lmax."""
        fields, rtol = check_fields(fields), check_rtol(rtol)
        source, workers = (
            registry.configure("provider", provider),
            registry.configure("backend", backend),
        )
        universe = workers.once(lambda: resolve_cosmology(cosmology))
        model = workers.once(lambda: model_spectra(universe, max(lmax, reach), source))
        return cls(
            universe,
            lmax,
            fields,
            source,
            workers,
            rtol,
            with_user_spectra(model, spectra, fields, lmax),
        )

    def modes(self, template: Template, integrator: Any = "separable") -> Modes:
        """Return the bispectrum of a template."""
        if isinstance(template, str):
            return lensing_modes(self.spectra.up_to(self.lmax), self.fields)
        if isinstance(template, Shape):
            template = compute(
                template, self.lmax, None, self.cosmology, self.fields, self.provider,
                integrator, self.backend, self.rtol,
            )  # fmt: skip
        elif template.cosmology != self.cosmology:
            raise InputError(
                f"The bispectrum of {template.label} was computed for another cosmology than "
                "this analysis has. Use one cosmology for both, or give the shape itself."
            )
        return Modes.of(template, self.lmax, self.fields)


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
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".h5", ".hdf5"):
        return load(source)
    return resolve_shape(source)
