"""The built-in shapes."""

from typing import Any

from bispec_plugins import hookimpl
from bispec_shapes import massive_fields, oscillating, single_field, templates


@hookimpl
def bispec_shapes() -> dict[str, Any]:
    return {
        "local": templates.local,
        "equilateral": templates.equilateral,
        "orthogonal": templates.orthogonal,
        "flattened": templates.flattened,
        "constant": templates.constant,
        "dbi": single_field.dbi,
        "eft1": single_field.eft1,
        "eft2": single_field.eft2,
        "quasi-single-field": massive_fields.quasi_single_field,
        "collider": massive_fields.collider,
        "feature": oscillating.feature,
        "resonant": oscillating.resonant,
    }
