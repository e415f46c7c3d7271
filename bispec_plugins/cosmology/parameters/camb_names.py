"""Dicts with the names of `camb.set_params`."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from bispec_plugins.cosmology.parameters.camb_state import (
    OUTPUT_ONLY,
    SCALARS,
    camb_guard,
    check_once,
    check_value,
    idle_fields,
    overridden,
    read_state,
)
from bispec_plugins.errors import InputError, unknown_name
from bispec_plugins.files.readings import pass_over

PRESETS: dict[str, dict[str, float]] = {
    "planck2018": {
        "H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "As": 2.1e-9, "ns": 0.9649,
        "mnu": 0.06,
    }
}  # fmt: skip

ALTERNATIVES = (
    {"H0", "thetastar", "cosmomc_theta"},
    {"tau", "zrei"},
    {"mnu", "omnuh2_active"},
)
MODELS = ("dark_energy_model", "recombination_model", "reionization_model")
_RAW_FIELDS = {"scalar_initial_condition", "InitialConditionVector", *SCALARS}


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with `changes`, as plain numbers. None is a value left out."""
    base, changes = (
        {name: _plain(value) for name, value in group.items() if value is not None}
        for group in (base, changes)
    )
    return overridden(base, changes, ALTERNATIVES)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def state_from_names(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Return the CAMB state of planck2018, changed by each dict of parameters in turn."""
    import camb

    spellings = {name.lower(): name for name in physical_names()}
    values: dict[str, Any] = PRESETS["planck2018"]
    for layer in layers:
        if len({name.lower() for name in layer}) < len(layer):
            raise InputError(f"Two of {', '.join(layer)} differ only in case. Keep one.")
        values = merge(values, {spellings.get(k.lower(), k): v for k, v in layer.items()})
    check_once(values, ALTERNATIVES)
    with camb_guard():
        params = camb.CAMBparams()
        params.set_classes(**{name: values[name] for name in MODELS if name in values})
        physical, settings = _vocabulary(params)
        for name, value in values.items():
            if name in physical:
                check_value(name, value)
            elif name not in settings:
                raise unknown_name(
                    "cosmological parameter",
                    name,
                    physical,
                    " This cosmology takes the names of camb.set_params.",
                )
        kept = {name: value for name, value in values.items() if name in physical}
        pass_over(sorted(values.keys() - physical), OUTPUT_ONLY)
        if "omnuh2_active" in kept:
            kept["mnu"] = None
        if kept.get("mnu") and kept.get("num_massive_neutrinos") == 0:
            raise InputError("num_massive_neutrinos = 0 needs mnu = 0.")
        if kept.keys() & {"wde_a_array", "wde_w_array"} and not kept.get("use_tabulated_w"):
            raise InputError("wde_a_array and wde_w_array need use_tabulated_w = True.")
        state = read_state(camb.set_params(**kept))
    for name in kept.keys() & (idle := idle_fields(state)).keys():
        raise InputError(f"{name} has no effect with {idle[name]}. Change that, or remove it.")
    return state


def physical_names(settings: Mapping[str, Any] | None = None) -> set[str]:
    """Return the names that change the physics, for the models that `settings` choose."""
    import camb

    with camb_guard():
        params = camb.CAMBparams()
        params.set_classes(**{k: v for k, v in (settings or {}).items() if k in MODELS})
        return _vocabulary(params)[0]


def names_of_all_models() -> set[str]:
    """Return the names that any of CAMB's models of dark energy and of reionization takes."""
    from camb import dark_energy, reionization

    setters = [
        getattr(model, method, None)
        for module, method in ((dark_energy, "set_params"), (reionization, "set_extra_params"))
        for model in vars(module).values()
        if inspect.isclass(model)
    ]
    return _arguments(*filter(None, setters))


def _arguments(*setters: Any) -> set[str]:
    names = {name for setter in setters for name in inspect.signature(setter).parameters}
    return names - {"self", "kwargs", "setter_H0"}


def _vocabulary(params: Any) -> tuple[set[str], set[str]]:
    """Return the names that change the physics, and those that only steer CAMB's output."""
    physical = _RAW_FIELDS | set(MODELS)
    physical |= _arguments(
        params.set_cosmology,
        params.InitPower.set_params,
        params.DarkEnergy.set_params,
        params.Reion.set_extra_params,
    )
    if hasattr(params.Recomb, "set_params"):  # from CAMB 2
        physical |= _arguments(params.Recomb.set_params)
    physical |= {
        f"{part}.{name}"
        for part in ("Reion", "Recomb", "DarkEnergy", "InitPower")
        for name, _ in getattr(params, part).get_all_fields()
    }
    settings = _arguments(
        params.set_accuracy,
        params.set_for_lmax,
        params.set_matter_power,
        params.NonLinearModel.set_params,
    )
    settings |= {"non_linear_model"}
    settings |= {
        name
        for name, _ in params.get_all_fields()
        if name not in ("Reion", "Recomb", "DarkEnergy", "InitPower")
    }
    settings |= {f"Accuracy.{name}" for name, _ in params.Accuracy.get_all_fields()}
    return physical, settings
