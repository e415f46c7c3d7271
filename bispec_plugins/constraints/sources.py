"""From what the user gives as `data` to a data set."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from bispec_plugins.analysis.modes.fisher import check_distinct
from bispec_plugins.analysis.theory import Template, templates_of
from bispec_plugins.constraints import download
from bispec_plugins.constraints.binned_files import read_binned_shape
from bispec_plugins.constraints.contracts import DataSet, ProjectingDataSet, Projector
from bispec_plugins.constraints.linear import DOUBTFUL, LinearData, primordial
from bispec_plugins.constraints.modal_files import is_modal_file, read_modal_data
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.constraints.sharing import SharedBasis
from bispec_plugins.cosmology.model import Cosmology
from bispec_plugins.errors import AccuracyWarning, InputError, unknown_name, warn
from bispec_plugins.files.readings import readings_of
from bispec_plugins.files.text import existing_file
from bispec_plugins.framework.registry import registry
from bispec_plugins.maps.estimates import Amplitudes
from bispec_plugins.maps.measurement import Measurement, load_measurement
from bispec_plugins.notes import noted
from bispec_plugins.primordial.shape import Shape, linear_combination
from bispec_plugins.primordial.sums import Parts

DEFAULT_DATA = download.NAME
_HDF5_START, _FITS_START = b"\x89HDF", b"SIMP"
OPTIONS = (
    "subtract_lensing",
    "basis",
    "parity",
    "rtol",
    "provider",
    "integrator",
    "backend",
    "progress",
)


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

    def projector(self, shape: Shape, templates: Sequence[Template] = ()) -> SharedBasis:
        """Return what fits many members of a family, on the scales that were measured."""
        inputs = self._measurement.inputs
        power = Cosmology(**inputs["cosmology"]).relative_power
        return SharedBasis(self, shape, inputs["lmax"], power, templates)


def load_data(source: Any = DEFAULT_DATA, /, **options: Any) -> DataSet:
    """Return the data set of a name such as "planck-pr4", a file of data, or a `Measurement`.

    subtract_lensing: whether to take the lensing bias off. By default "planck-pr4" leaves it in.
    basis: for "cmb-best", a group such as "legendre/base/TP" in place of the smallest that will do.
    options: for a measurement, those of `Measurement.estimate`.
    """
    if isinstance(source, str) and (plugin := registry().named("data", source)):
        own = {key: options.pop(key) for key in plugin.parameters.keys() & options.keys()}
        is_maker = isinstance(plugin.target, type) or not isinstance(plugin.target, DataSet)
        source = plugin.target(**own) if is_maker and callable(plugin.target) else plugin.target
    for key in options.keys() - set(OPTIONS):
        raise unknown_name("option of the data:", key, OPTIONS)
    file = ""
    if isinstance(source, str | os.PathLike):
        path = _file_of(source)
        source, file = _read(path, options), path.name
    if isinstance(source, Measurement) and "basis" not in options:
        return MeasuredSky(source, file, **options)
    if not isinstance(source, DataSet | Measurement):
        raise InputError(
            f"data must be {DEFAULT_DATA!r}, a file, a Measurement or a DataSet, not {source!r}."
        )
    if isinstance(source, LinearData) and "subtract_lensing" in options:
        if (subtract := options.pop("subtract_lensing")) not in (True, False):
            raise InputError(f"subtract_lensing must be true or false, not {subtract!r}.")
        source = copy.copy(source)
        source.subtract_lensing = bool(subtract)
    idle = ["basis"] if "basis" in options else sorted(options.keys() - {"progress"})
    if idle or isinstance(source, Measurement):
        owner = "CMB-BEST's file, as it is read" if "basis" in idle else "a measurement of the maps"
        raise InputError(
            f"{', '.join(idle)}: such options are for {owner}, and would do nothing for these "
            "data. Leave them out."
        )
    return cast(DataSet, source)


def _read(path: Path, options: dict[str, Any]) -> DataSet | Measurement:
    """Return what a file holds, and take the options that its reader uses."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == _FITS_START or path.name.lower().endswith(".fits.gz"):
        raise InputError(f"{path} is a map. Run 'bispec measure' on it, and give its output.")
    if start != _HDF5_START:
        return read_binned_shape(path)
    if is_modal_file(path):
        return read_modal_data(path, options.pop("basis", None))
    return load_measurement(path)


def check_options(options: Mapping[str, Any], templates: Sequence[Template]) -> None:
    """Refuse a shape's parameter that was given as an option of a fit."""
    for shape in templates:
        for key in options.keys() & shape.parameters.keys() if isinstance(shape, Shape) else ():
            if key not in OPTIONS:
                raise InputError(f"{key} is the shape's parameter. Use bp.shape(..., {key}=...).")


def projector_of(data: DataSet, shape: Shape, templates: Sequence[Template] = ()) -> Projector:
    """Return what fits the members of a family, each jointly with the templates."""
    _warn_of_own_error(data, [shape, *templates])
    if isinstance(data, LinearData | MeasuredSky):
        return data.projector(shape, templates)
    if isinstance(data, ProjectingDataSet) and not templates:
        return data.projector(shape)
    return SharedBasis(data, shape, templates=templates)


def family_of(shape: Shape, data: DataSet, marginalise: Any) -> tuple[Shape, list[Template]]:
    """Return a family and its templates. Those of an orthogonal part are fitted at each point."""
    templates = templates_of(marginalise)[0] if marginalise else []
    reweigh = getattr(shape.function, "reweigh", None)
    if isinstance(reweigh, _Orthogonal) and reweigh.data.name == data.name and shape.is_plain_sum:
        return shape.parts[0][1], [*reweigh.templates, *templates]
    return shape, templates


def _warn_of_own_error(data: DataSet, shapes: Sequence[Template]) -> None:
    """The built-in data weigh the error of a shape themselves. Others need not know of it."""
    for shape in () if isinstance(data, LinearData | MeasuredSky) else shapes:
        if isinstance(shape, Shape) and shape.error > DOUBTFUL:
            warn(f"{shape.label} is itself uncertain by {shape.error:.0%}.", AccuracyWarning)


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
    data: "planck-pr4", "cmb-best", the file of either, a `Measurement`, its file, or a `DataSet`.
    options: those of `load_data`.

    A shape that the data do not resolve draws an `AccuracyWarning`, or is refused.
    """
    templates, names = templates_of(shapes)
    check_options(options, templates)
    source = load_data(data, **options)
    _warn_of_own_error(source, templates)
    fit = source.fit(templates)
    if not np.any(fit.response):
        raise InputError(f"The data see nothing of {', '.join(names)}, so there is no f_NL.")
    return replace(fit, inputs={"shapes": names, "files": readings_of(*templates), **fit.inputs})


@noted
def orthogonal_part(shape: Any, templates: Any, data: Any = DEFAULT_DATA, **options: Any) -> Shape:
    """Return the shape less the sum of templates that the data find most like it.

    It is S - T F_TT^-1 F_TS, with F the Fisher matrix, and is not rescaled. So its f_NL is that
    of the shape in a joint fit with the templates. It keeps the shape's parameters, and stays
    orthogonal when they change.
    """
    shapes, _ = templates_of(shape)
    if len(shapes) > 1:
        raise InputError("The orthogonal part is that of one shape. Give only one.")
    model, *others = (primordial(item) for item in [*shapes, *templates_of(templates)[0]])
    reweigh = _Orthogonal(load_data(data, **options), tuple(others))
    part = linear_combination(*reweigh(model), reweigh=reweigh)
    return part.renamed(f"{model.label} orthogonal to {', '.join(t.label for t in others)}")


@dataclass(frozen=True)
class _Orthogonal:
    """Gives the parts of any shape's orthogonal part."""

    data: DataSet
    templates: tuple[Shape, ...]

    def __call__(self, shape: Shape) -> Parts:
        fit = constrain([shape, *self.templates], self.data)
        check_distinct(fit.fisher, fit.shapes)
        overlaps = np.linalg.solve(fit.fisher[1:, 1:], fit.fisher[1:, 0])
        return (1.0, shape), *zip((-overlaps).tolist(), self.templates)
