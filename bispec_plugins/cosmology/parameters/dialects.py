"""From what the user gives to a dialect and its checked parameters."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bispec_plugins.cosmology.parameters import camb_ini, class_names, class_vocabulary
from bispec_plugins.cosmology.parameters.best_fit_files import read_best_fit
from bispec_plugins.cosmology.parameters.camb_names import (
    PRESETS,
    names_of_all_models,
    physical_names,
    state_from_names,
)
from bispec_plugins.cosmology.parameters.camb_state import read_state
from bispec_plugins.cosmology.parameters.cobaya_files import converted, read_yaml
from bispec_plugins.errors import InputError, unknown_name, warn
from bispec_plugins.files.ini import read_ini
from bispec_plugins.files.readings import pass_over
from bispec_plugins.files.text import literal

Resolved = tuple[str, dict[str, Any]]
_MAY_BE_BLANK = {"nu_mass_degeneracies", "wafile", "n_ncdm"}
"""The codes' own stock files leave these without a value."""


def is_file(source: Any) -> bool:
    """Whether `source` names a file, and not a preset."""
    return isinstance(source, os.PathLike) or (
        isinstance(source, str) and source.lower() not in PRESETS
    )


def resolve(source: Any, overrides: Mapping[str, Any]) -> Resolved:
    """Return ("camb", state) or ("class", parameters)."""
    if is_file(source):
        return _from_file(Path(source).expanduser(), overrides)
    if isinstance(source, str):
        return _from_names(PRESETS[source.lower()], overrides)
    if isinstance(source, Mapping):
        return _from_names(source, overrides)
    if "camb" not in sys.modules or not isinstance(source, sys.modules["camb"].CAMBparams):
        raise InputError(
            "A cosmology is a preset's name, a dict, a CAMBparams or a path, "
            f"not {type(source).__name__}."
        )
    if overrides:
        raise InputError("Set the parameters on the CAMBparams itself, not as overrides.")
    return "camb", read_state(source)


def _from_names(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> Resolved:
    values = {str(name): value for name, value in values.items()}
    of_class = [name for name in values if class_names.is_class_name(name)]
    if not of_class:
        return "camb", state_from_names(values, overrides)
    if of_camb := [name for name in values if name in PRESETS["planck2018"] and name != "H0"]:
        raise InputError(
            f"{of_class[0]} is CLASS's name and {of_camb[0]} is CAMB's. Use one code's names."
        )
    return "class", class_names.checked(values, overrides)


def _from_file(path: Path, overrides: Mapping[str, Any]) -> Resolved:
    if not path.suffix and not path.exists():
        raise unknown_name("cosmology", str(path), PRESETS, " A parameter file works too.")
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        overrides = converted(dict(overrides), None)
        dialect, values = read_yaml(path, overrides)
        if dialect == "class":
            return "class", class_names.checked(class_names.from_camb_names(values), overrides)
        if dialect == "camb":
            return "camb", state_from_names(values, overrides)
        return _from_names(values, overrides)
    if path.suffix.lower() in (".minimum", ".bestfit"):
        return "camb", state_from_names(read_best_fit(path, overrides), overrides)
    ini = read_ini(path)
    known = {
        name.lower() for name in (*camb_ini.KEYS, *class_vocabulary.KEYS, *PRESETS["planck2018"])
    }
    for place, word in ini.stray:  # both codes would skip such a line in silence
        if word.lower().removesuffix("(1)") in known:
            raise InputError(f"{place}: write '{word} = value'. A YAML file must end in .yaml.")
    for place, key in ini.blank:
        if key.lower().removesuffix("(1)") in known - _MAY_BE_BLANK:
            warn(f"{place}: {key} has no value, so its default is used.")
    pass_over([place.rpartition(", ")[2] for place, _ in ini.stray], "they are no settings")
    pass_over([key for _, key in ini.blank], "they have no value")
    names = {name.lower().removesuffix("(1)") for name in ini.values}
    if not names & known:
        raise InputError(f"{path} sets no cosmological parameter of CAMB or CLASS.")
    try:
        of_python = {name.lower() for name in physical_names() | names_of_all_models()}
        if names & (camb_ini.KEYS.keys() - of_python):
            return "camb", camb_ini.state_from_ini(ini.values, overrides, path.parent)
        if names & (
            of_python - {name.lower() for name in class_vocabulary.KEYS} - {"r", "n", "f", "m"}
        ):
            return _from_names(
                {name: literal(text) for name, text in ini.values.items()}, overrides
            )
        return "class", class_names.checked(ini.values, overrides, from_file=True)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
