"""The built-in shapes."""

from typing import Any

from bispec_plugins import hookimpl
from bispec_shapes import (
    angular,
    excited_states,
    ghost_condensate,
    isocurvature,
    massive_fields,
    oscillating,
    running,
    scalar_exchange,
    single_field,
    templates,
    tensors,
)

_OF_SCALARS = {
    "orthogonal-lss": angular.orthogonal_lss,
    "direction-dependent": angular.direction_dependent,
    "warm": angular.warm,
    "ghost": ghost_condensate.ghost,
    "single-field-inflation": single_field.single_field_inflation,
    "dbi-inflation": single_field.dbi_inflation,
    "running-local": running.local_one_field,
    "running-local-two-field": running.local_two_fields,
    "running-equilateral": running.geometric_equilateral,
    "folded": excited_states.folded,
    "nbd1": excited_states.nbd1,
    "nbd2": excited_states.nbd2,
    "nbd3": excited_states.nbd3,
    "nbd-sin": excited_states.nbd_sin,
    "packet": oscillating.packet,
    "step-cos": oscillating.step_cos,
    "step-sin": oscillating.step_sin,
    "equilateral-feature": oscillating.equilateral_feature,
    "flattened-feature": oscillating.flattened_feature,
    "equilateral-resonant": oscillating.equilateral_resonant,
    "flattened-resonant": oscillating.flattened_resonant,
    "spinning-collider": massive_fields.spinning_collider,
    "scalar-exchange": scalar_exchange.heavy,
    "light-scalar-exchange": scalar_exchange.light,
}
WITH_LEGS = isocurvature.SHAPES | tensors.SHAPES
YIELDING_SHAPES = _OF_SCALARS | WITH_LEGS
"""Users may have these names for shapes of their own, which then win."""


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
        **_OF_SCALARS,
    }


@hookimpl(specname="bispec_shapes")
def bispec_shapes_with_legs() -> dict[str, Any]:
    return WITH_LEGS
