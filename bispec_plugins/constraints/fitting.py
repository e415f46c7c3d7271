"""f_NL for given shapes."""

from dataclasses import replace
from typing import Any

import numpy as np

from bispec_plugins.analysis.modes.fisher import check_distinct
from bispec_plugins.analysis.theory import templates_of
from bispec_plugins.constraints.binned import primordial
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.constraints.sources import DEFAULT_DATA, load_data
from bispec_plugins.errors import InputError
from bispec_plugins.files.readings import readings_of
from bispec_plugins.notes import noted
from bispec_plugins.primordial.shape import Shape, linear_combination


@noted
def constrain(shapes: Any, data: Any = DEFAULT_DATA, **options: Any) -> Constraint:
    """Return f_NL and its error for one shape or a list of them, alone and jointly.

    shapes: names, functions of (k1, k2, k3), `Shape`s or tables.
    data: "planck-pr4", that release's file, a `Measurement`, its file, or any `DataSet`.
    options: those of `Measurement.estimate`, for a measurement alone.

    A shape that the release's bins do not resolve draws an `AccuracyWarning`, or is refused.
    """
    templates, names = templates_of(shapes)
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
