"""Cobaya's input, in which the theory code's parameters stand among the likelihoods' own."""

import difflib
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bispec_plugins.cosmology.parameters import camb_names, class_names, class_vocabulary
from bispec_plugins.errors import BispecWarning, InputError, warn
from bispec_plugins.files.text import literal
from bispec_plugins.files.yaml_text import as_mapping, parse_yaml

_FORMULAS = {
    "logA": (("As", "A_s"), r"lambdalogA:1e-10\*(np\.|numpy\.)?exp\(logA\)"),
    "theta_MC_100": (("cosmomc_theta",), r"lambdatheta_MC_100:1\.?0?e-2\*theta_MC_100"),
    "theta_s_1e2": (("100*theta_s",), r"lambdatheta_s_1e2:theta_s_1e2"),
}
"""The formulas of Cobaya's own templates, by source: recognised as text, and never evaluated."""
RENAMES = {"omegabh2": "ombh2", "omegach2": "omch2", "omegak": "omk", "yhe": "YHe"}
"""CosmoMC's names, which Cobaya takes for CAMB's."""
_ALSO_FOREGROUNDS = {"A_s", "n_s", "alpha_s", "beta_s", "h", "r", "n", "f", "m"}
"""Names of one code, or of one of its models, that likelihoods use for their own parameters."""
_SAME_AS = {
    "A_s": {"As", "logA"}, "n_s": {"ns"}, "h": {"H0", "theta_MC_100", "cosmomc_theta", "thetastar"},
    "w0": {"w", "w0_fld"}, "theta": {"H0", "h", "theta_MC_100", "cosmomc_theta", "thetastar"},
}  # fmt: skip
"""Such a name is meant as cosmology, unless the code's own name for the same thing is there too."""


def from_cobaya(document: Mapping[str, Any], path: Path) -> tuple[str | None, dict[str, Any]]:
    """Return the dialect of the theory code, if one is named, and the values that it gets."""
    dialect, theory = _theory(document, path)
    settings = as_mapping(theory.get("extra_args"), path)
    entries = as_mapping(document.get("params"), path)
    given = {name: entry for name, entry in entries.items() if not _is_derived(name, entry)}
    if "likelihood" in document:
        listed = theory.get("input_params") or ()
        others = [name for name in not_cosmological(given, dialect, settings) if name not in listed]
        given = {name: entry for name, entry in given.items() if name not in others}
        if others:
            _warn(f"{path}: {', '.join(others)} are not taken as cosmological parameters.")
    values = dict(settings)
    for name, entry in given.items():
        value = _fixed_value(name, entry)
        if isinstance(value, str) and value.lstrip().startswith("lambda"):
            _check_formula(name, value, given, path)
        elif values.setdefault(RENAMES.get(name, name), value) != value:
            raise InputError(f"{path} sets {name} twice. Keep one.")
    if sampled := [n for n, e in given.items() if isinstance(e, Mapping) and "value" not in e]:
        _warn(f"{path}: {', '.join(sampled)} are sampled, so their reference values are used.")
    return dialect, values


def not_cosmological(
    names: Mapping[str, Any], dialect: str | None, settings: Mapping[str, Any]
) -> list[str]:
    """Return those of `names` that belong to a likelihood. Case counts, as it does for Cobaya.

    A name that only another code or model knows is physics too, and so is a near miss. Both stay,
    so that they are refused.
    """
    of_camb = camb_names.physical_names(settings) | {"sigma8"}
    of_class = class_vocabulary.KEYS - {"beta_s"}
    own = {"camb": of_camb, "class": of_class, None: of_camb | of_class}[dialect]
    own = own | (of_camb | of_class | camb_names.names_of_all_models()) - _ALSO_FOREGROUNDS
    own |= {*_FORMULAS, *RENAMES}
    own |= {name for name, same in _SAME_AS.items() if not same & {*names, *settings}}
    long_names = [name.lower() for name in own if len(name) > 3]
    others = [
        name
        for name in names
        if name not in own and not difflib.get_close_matches(name.lower(), long_names, cutoff=0.88)
    ]
    # A modified CLASS has names that no list holds.
    read = class_names.read_by_class(others, settings) if dialect == "class" else set()
    return [name for name in others if name not in read]


def _theory(document: Mapping[str, Any], path: Path) -> tuple[str | None, dict[str, Any]]:
    """Return the dialect and the block of the Boltzmann code. Other theories model foregrounds."""
    found = []
    for name, entry in as_mapping(document.get("theory"), path).items():
        block = as_mapping(entry, path)
        if match := re.search("camb|class", f"{name} {block.get('class', '')}".lower()):
            found.append((match[0], block))
    if len(found) > 1:
        raise InputError(f"{path} names more than one Boltzmann code. Keep one.")
    if found and found[0][1].get("external_primordial_pk"):
        raise InputError(
            f"{path} has an external primordial spectrum. Give a CAMBparams that holds it."
        )
    return found[0] if found else (None, {})


def _is_derived(name: str, entry: Any) -> bool:
    if not isinstance(entry, Mapping) or entry.keys() & {"value", "prior"}:
        return entry is None
    if entry and not entry.keys() & {"derived", "latex", "min", "max", "renames"}:
        raise InputError(f"{name} has no value. Write '{name}: NUMBER'.")
    return True


def _fixed_value(name: str, entry: Any) -> Any:
    """Return the value of a fixed parameter, or the reference value of a sampled one."""
    if not isinstance(entry, Mapping):
        return entry
    if "value" in entry:
        return entry["value"]
    reference = entry.get("ref")
    if isinstance(reference, Mapping):
        reference = reference.get("loc") if reference.get("dist", "norm") == "norm" else None
    if reference is None:
        raise InputError(f"{name} has a prior but no value. Give it 'value', or a 'ref' number.")
    return reference[0] if isinstance(reference, list) and reference else reference


def _check_formula(name: str, formula: str, given: Mapping[str, Any], path: Path) -> None:
    text = re.sub(r"\s", "", formula)
    for source, (targets, usual) in _FORMULAS.items():
        if source in given and name in targets and re.fullmatch(usual, text):
            return
    raise InputError(f"{path}: {name} is an expression, and none is evaluated. Give its value.")


def _warn(message: str) -> None:
    warn(message, BispecWarning)


def read_yaml(path: Path) -> tuple[str | None, dict[str, Any]]:
    """Return the dialect, if the file names a theory code, and the parameters."""
    document = parse_yaml(path)
    if "params" not in document:
        for name in [name for name, entry in document.items() if entry is None]:
            raise InputError(f"{path}: {name} has no value. Give one, or remove the line.")
        document = {"params": document}
    dialect, values = from_cobaya(document, path)
    plain = {name: _plain(name, value) for name, value in values.items() if value is not None}
    return dialect, _converted(plain, dialect)


def _plain(name: str, value: Any) -> Any:
    items = value if isinstance(value, list) else [value]
    if not all(item is None or isinstance(item, str | int | float) for item in items):
        raise InputError(f"{name} must be a number, a word or a list of numbers.")
    parsed = [literal(item) if isinstance(item, str) else item for item in items]
    return parsed if isinstance(value, list) else parsed[0]  # YAML takes 2e-9 for a word


def _converted(values: dict[str, Any], dialect: str | None) -> dict[str, Any]:
    for_class = dialect == "class" if dialect else any(map(class_names.is_class_name, values))
    amplitude = "A_s" if for_class else "As"
    for source, target, convert in (
        ("logA", amplitude, lambda x: 1e-10 * math.exp(min(x, 50))),
        ("theta_MC_100", "cosmomc_theta", lambda x: x / 100),
        ("theta_s_1e2", "100*theta_s", float),
    ):
        if source in values:
            if target in values:
                raise InputError(f"{source} and {target} set the same thing. Give one of them.")
            values[target] = convert(class_names.scalar(values, source))
            del values[source]
    return values
