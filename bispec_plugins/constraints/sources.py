"""From what the user gives as `data` to a data set."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.analysis.modes.fisher import check_distinct
from bispec_plugins.analysis.theory import Template, templates_of
from bispec_plugins.constraints import download
from bispec_plugins.constraints.binned import primordial
from bispec_plugins.constraints.binned_files import read_binned_shape
from bispec_plugins.constraints.contracts import DataSet, ProjectingDataSet, Projector
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.constraints.sharing import SharedBasis
from bispec_plugins.cosmology.model import Cosmology
from bispec_plugins.errors import InputError, unknown_name
from bispec_plugins.files.readings import readings_of
from bispec_plugins.files.text import existing_file
from bispec_plugins.framework.registry import registry
from bispec_plugins.maps.estimates import Amplitudes
from bispec_plugins.maps.measurement import Measurement, load_measurement
from bispec_plugins.notes import noted
from bispec_plugins.primordial.shape import Shape, linear_combination

DEFAULT_DATA = download.NAME
_HDF5_START, _FITS_START = b"\x89HDF", b"SIMP"
OPTIONS = ("subtract_lensing", "rtol", "provider", "integrator", "backend", "progress")


class MeasuredSky:
    """A `Measurement`, with the options that its `estimate` is to have."""

    citation = "the source of the map"

    def __init__(self, measurement: Measurement, file: str = "", **options: Any) -> None:
        self._measurement, self._options = measurement, options
        lensing = "subtracted" if options.get("subtract_lensing", True) else "left in"
        parts = [file, repr(measurement)[1:-1], f"lensing bias {lensing}"]
        self.name, self.inputs = ", ".join(filter(None, parts)), measurement.inputs

    def fit(self, shapes: Sequence[Template]) -> Constraint:
        """Return the measurement's estimate."""
        estimate = self._measurement.estimate(list(shapes), **self._options)
        shared = {f.name: getattr(estimate, f.name) for f in dataclasses.fields(Amplitudes)}
        del shared["notes"]
        return Constraint(
            **shared,
            data=self.name,
            citation=self.citation,
            subtract_lensing=estimate.subtract_lensing,
            doubts=tuple(note for note in estimate.notes if note != estimate.note),
            calibration_errors=estimate.calibration_errors if estimate.calibration_error else None,
        )

    def projector(self, shape: Shape) -> SharedBasis:
        """Return what fits many members of a family, on the scales that were measured."""
        inputs = self._measurement.inputs
        power = Cosmology(**inputs["cosmology"]).relative_power
        return SharedBasis(self, shape, inputs["lmax"], power)


def load_data(source: Any = DEFAULT_DATA, /, **options: Any) -> DataSet:
    """Return the data set of a name such as "planck-pr4", a file of data, or a `Measurement`.

    options: those of `Measurement.estimate`, such as `subtract_lensing`, for a measurement alone.
    """
    if isinstance(source, str) and (plugin := registry().named("data", source)):
        own = {key: options.pop(key) for key in plugin.parameters.keys() & options.keys()}
        is_maker = isinstance(plugin.target, type) or not isinstance(plugin.target, DataSet)
        source = plugin.target(**own) if is_maker and callable(plugin.target) else plugin.target
    for key in options.keys() - set(OPTIONS):
        raise unknown_name("option of the data:", key, OPTIONS)
    if isinstance(source, Measurement):
        return MeasuredSky(source, **options)
    if isinstance(source, str | os.PathLike):
        path = _file_of(source)
        with path.open("rb") as file:
            start = file.read(4)
        if start == _HDF5_START:
            return MeasuredSky(load_measurement(path), path.name, **options)
        if start == _FITS_START or path.name.lower().endswith(".fits.gz"):
            raise InputError(f"{path} is a map. Run 'bispec measure' on it, and give its output.")
        source = read_binned_shape(path)
    if not isinstance(source, DataSet):
        raise InputError(
            f"data must be {DEFAULT_DATA!r}, a file, a Measurement or a DataSet, not {source!r}."
        )
    if idle := sorted(options.keys() - {"progress"}):  # other data have no progress to show
        raise InputError(
            f"{', '.join(idle)}: such options are for a measurement of the maps, and would do "
            f"nothing for {source.name}. Leave them out."
        )
    return source


def check_options(options: Mapping[str, Any], templates: Sequence[Template]) -> None:
    """Refuse a shape's parameter that was given as an option of a fit."""
    for shape in templates:
        for key in options.keys() & shape.parameters.keys() if isinstance(shape, Shape) else ():
            if key not in OPTIONS:
                raise InputError(f"{key} is the shape's parameter. Use bp.shape(..., {key}=...).")


def projector_of(data: DataSet, shape: Shape) -> Projector:
    """Return the data set's own projector for a family, or else one that needs only `fit`."""
    return (
        data.projector(shape) if isinstance(data, ProjectingDataSet) else SharedBasis(data, shape)
    )


def _file_of(source: str | os.PathLike[str]) -> Path:
    if not Path(source).exists() and registry().offers("shape", str(source)):
        raise InputError(f"{source} is a shape, and not data. Give several shapes as one list.")
    try:
        return existing_file(source, limit_mb=float("inf"))
    except InputError as error:
        raise InputError(
            f"{error} The data are a file, or a name such as {DEFAULT_DATA!r}. {download.WHERE}"
        ) from None


@noted
def constrain(shapes: Any, data: Any = DEFAULT_DATA, **options: Any) -> Constraint:
    """Return f_NL and its error for one shape or a list of them, alone and jointly.

    shapes: names, functions of (k1, k2, k3), `Shape`s or tables.
    data: "planck-pr4", that release's file, a `Measurement`, its file, or any `DataSet`.
    options: those of `Measurement.estimate`, for a measurement alone.

    A shape that the release's bins do not resolve draws an `AccuracyWarning`, or is refused.
    """
    templates, names = templates_of(shapes)
    check_options(options, templates)
    fit = load_data(data, **options).fit(templates)
    return replace(fit, inputs={"shapes": names, "files": readings_of(*templates), **fit.inputs})


@noted
def orthogonal_part(shape: Any, templates: Any, data: Any = DEFAULT_DATA, **options: Any) -> Shape:
    """Return the shape less the sum of templates that the data find most like it.

    It is S - T F_TT^-1 F_TS, with F the Fisher matrix, and is not rescaled. So its f_NL is that
    of the shape in a joint fit with the templates.
    """
    shapes, _ = templates_of(shape)
    if len(shapes) > 1:
        raise InputError("The orthogonal part is that of one shape. Give only one.")
    model, *others = (primordial(item) for item in [*shapes, *templates_of(templates)[0]])
    fit = constrain([model, *others], data, **options)
    check_distinct(fit.fisher, fit.shapes)
    overlaps = np.linalg.solve(fit.fisher[1:, 1:], fit.fisher[1:, 0])
    part = linear_combination((1.0, model), *zip((-overlaps).tolist(), others))
    return part.renamed(f"{model.label} orthogonal to {', '.join(fit.shapes[1:])}")
