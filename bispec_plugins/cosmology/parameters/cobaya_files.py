"""YAML files: plain parameters, or Cobaya's input as Cobaya resolves it.

No expression is evaluated. One matters only if the cosmology needs its value.
"""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from bispec_plugins.cosmology.parameters import camb_names, class_names, class_vocabulary
from bispec_plugins.cosmology.parameters.camb_names import MODELS
from bispec_plugins.errors import InputError, unknown_name, warn
from bispec_plugins.files.readings import pass_over
from bispec_plugins.files.text import literal
from bispec_plugins.files.yaml_text import Tagged, as_mapping, parse_yaml

_FORMULAS: dict[str, tuple[tuple[str, ...], str, Callable[[float], float]]] = {
    "logA": (
        ("As", "A_s"),
        r"1e-10\*(np\.|numpy\.)?exp\(logA\)",
        lambda x: 1e-10 * math.exp(min(x, 50)),
    ),
    "theta_MC_100": (("cosmomc_theta",), r"1\.?0?e-2\*theta_MC_100", lambda x: x / 100),
    "theta_s_1e2": (("100*theta_s",), r"theta_s_1e2", float),
}
"""Cobaya's usual formulas, by source: what each sets, its text, and the same arithmetic."""
RENAMES = {
    "omegabh2": "ombh2",
    "omegach2": "omch2",
    "omegak": "omk",
    "yhe": "YHe",
    "yheused": "YHe",
}
"""CosmoMC's names, which Cobaya takes for CAMB's."""
_FOR_CLASS = {
    "omegab": "Omega_b", "omegac": "Omega_cdm", "omegam": "Omega_m", "omegal": "Omega_Lambda",
}  # fmt: skip
_REPLACES = {
    "prior": ("value", "derived", "min", "max"), "value": ("prior", "ref"),
    "derived": ("prior", "drop", "ref"),
}  # fmt: skip
"""What a key of an entry in `params` removes from the entry of a theory or a likelihood."""
_SETTINGS = {
    "value",
    "prior",
    "ref",
    "proposal",
    "drop",
    "derived",
    "min",
    "max",
    "latex",
    "renames",
    "periodic",
}
_ALSO_FOREGROUNDS = {"A_s", "n_s", "alpha_s", "beta_s", "h", "r", "n", "f", "m"}
"""Names of one code, or of one of its models, that likelihoods use for their own parameters."""
_SAME_AS = {
    "A_s": {"As", "logA"}, "n_s": {"ns"}, "h": {"H0", "theta_MC_100", "cosmomc_theta", "thetastar"},
    "w0": {"w", "w0_fld"}, "theta": {"H0", "h", "theta_MC_100", "cosmomc_theta", "thetastar"},
}  # fmt: skip
"""Such a name is meant as cosmology, unless the code's own name for the same thing is there too."""


def read_yaml(path: Path, overrides: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """Return the dialect, if the file names a theory code, and what `overrides` leave standing."""
    document = parse_yaml(path)
    is_cobaya = bool(document.keys() & {"params", "theory"})
    if not is_cobaya:
        for name in [name for name, entry in document.items() if entry is None]:
            raise InputError(f"{path}: {name} has no value. Give one, or remove the line.")
        document = {"params": document}
    dialect, theory = _theory(document, path)
    renames = RENAMES | (_FOR_CLASS if dialect == "class" else {})
    renames |= as_mapping(theory.get("renames"), path)
    settings = as_mapping(theory.get("extra_args"), path)
    models = settings | {name: overrides[name] for name in MODELS if name in overrides}
    entries = _entries(document, path, is_cobaya)
    for block, read in ((document, "params theory"), (theory, "params extra_args renames")):
        others = [key for key in block if key not in read.split()]
        for key in set(others) & (camb_names.physical_names(models) | class_vocabulary.KEYS):
            raise InputError(f"{path}: Cobaya reads no {key} there. Put it under params.")
        pass_over(others, "they are Cobaya's own settings")

    def leave(names: list[str], why: str) -> None:
        pass_over(names, why)
        for name in names:
            entries.pop(name, None)
            settings.pop(name, None)

    leave([n for n, entry in entries.items() if not entry.keys() & {"value", "prior"}], "derived")
    _take_formulas(entries)
    spelled = {name: _code_name(name, renames) for name in (*entries, *settings)}
    leave([name for name, own in spelled.items() if is_replaced(own, overrides)], "overridden")
    leave([n for n, entry in entries.items() if entry.get("drop")], "dropped")
    formulas = [name for name, entry in entries.items() if _is_expression(entry.get("value"))]
    if "likelihood" in document or formulas:
        named = {renames.get(name, name): name for name in entries}
        is_class = any(map(class_names.is_class_name, named.keys() - set(formulas)))
        code = dialect or (None if is_class or "likelihood" in document else "camb")
        others = [named[name] for name in not_cosmological(named, code, models, overrides)]
        others = [name for name in others if name not in (theory.get("input_params") or ())]
        leave([name for name in others if name in formulas], "the cosmology does not need them")
        if "likelihood" in document and (others := [name for name in others if name in entries]):
            warn(f"{path}: {', '.join(others)} are not taken as cosmological parameters.")
            leave(others, "they are a likelihood's")
    values = {name: _plain(name, value) for name, value in settings.items() if value is not None}
    for name, entry in entries.items():
        value = _plain(name, _value(name, entry, path))
        if value is not None and values.setdefault(renames.get(name, name), value) != value:
            raise InputError(f"{path} sets {name} twice. Keep one.")
    if sampled := [f"{n} = {_value(n, e, path)}" for n, e in entries.items() if "value" not in e]:
        warn(f"{path}: sampled parameters take their reference values, {', '.join(sampled)}.")
    return dialect, converted(values, dialect)


def is_replaced(name: str, overrides: Mapping[str, Any]) -> bool:
    """Whether an override sets this parameter, under either code's name or another of its names."""
    spellings = class_vocabulary.RANGED_AS
    given = {spellings.get(key, key) if key[:2] != "N_" else key for key in overrides}
    own = spellings.get(name, name) if name[:2] != "N_" else name
    groups = [{own}, {"As", "A_s", "sigma8"}, *camb_names.ALTERNATIVES, *class_names.ALTERNATIVES]
    return any(group & {name, own} and group & {*given, *overrides} for group in groups)


def not_cosmological(
    names: Mapping[str, Any],
    dialect: str | None,
    settings: Mapping[str, Any],
    more: Iterable[str] = (),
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
    own |= {name for name, same in _SAME_AS.items() if not same & {*names, *settings, *more}}
    long_names = [name.lower() for name in own if len(name) > 3]
    others = [
        name
        for name in names
        if name == "omega"  # a wave's frequency, and no slip for omegak
        or (
            name not in own and not difflib.get_close_matches(name.lower(), long_names, cutoff=0.88)
        )
    ]
    # A modified CLASS has names that no list holds.
    read = class_names.read_by_class(others, settings) if dialect == "class" else set()
    return [name for name in others if name not in read]


def _theory(document: Mapping[str, Any], path: Path) -> tuple[str | None, dict[str, Any]]:
    """Return the dialect and the block of the Boltzmann code. Other theories model foregrounds."""
    found = []
    for name, block in _components(document, "theory", path).items():
        match = re.search("camb|class", f"{name} {block.get('class', '')}".lower())
        if match and not name.endswith(".transfers"):  # a helper that Cobaya adds to CAMB
            found.append((match[0], block))
    if len(found) > 1:
        raise InputError(f"{path} names more than one Boltzmann code. Keep one.")
    if found and found[0][1].get("external_primordial_pk"):
        raise InputError(
            f"{path} has an external primordial spectrum. Give a CAMBparams that holds it."
        )
    return found[0] if found else (None, {})


def _components(document: Mapping[str, Any], kind: str, path: Path) -> dict[str, dict[str, Any]]:
    """Return the blocks of the theories or the likelihoods. One that is a function has none."""
    blocks = as_mapping(document.get(kind), path)
    return {name: dict(b) if isinstance(b, Mapping) else {} for name, b in blocks.items()}


def _entries(document: Mapping[str, Any], path: Path, is_cobaya: bool) -> dict[str, dict[str, Any]]:
    """Return each parameter's full entry: that of its component, changed by that in `params`."""
    blocks = [
        b for kind in ("theory", "likelihood") for b in _components(document, kind, path).values()
    ]
    defaults: dict[str, Any] = {}
    for own in (block.get("params") for block in blocks):
        for name, entry in (own if isinstance(own, Mapping) else {}).items():
            if defaults.setdefault(name, entry) != entry:
                raise InputError(f"{path} sets {name} twice. Keep one.")
    entries = {name: _expanded(name, entry, is_cobaya) for name, entry in defaults.items()}
    for name, entry in as_mapping(document.get("params"), path).items():
        new = _expanded(name, entry, is_cobaya)
        new |= {} if new.keys() & _REPLACES.keys() else {"derived": True}
        gone = {key for own in new.keys() & _REPLACES.keys() for key in _REPLACES[own]}
        entries[name] = {k: v for k, v in entries.get(name, {}).items() if k not in gone} | new
    return entries


def _expanded(name: str, entry: Any, is_cobaya: bool) -> dict[str, Any]:
    if isinstance(entry, Mapping):
        for key in entry.keys() - _SETTINGS:
            raise unknown_name(
                f"setting of {name}:", key, _SETTINGS, f" Or write '{name}: NUMBER'."
            )
        if "ref" in entry and not entry.keys() & {"value", "prior", "derived"}:
            raise InputError(
                f"{name} has a ref, but no prior and no value. Write '{name}: NUMBER'."
            )
        return dict(entry)
    is_list = name.endswith("_array") or name in class_vocabulary.LISTS
    if is_cobaya and isinstance(entry, list) and len(entry) in (2, 4, 5) and not is_list:
        return {"prior": entry[:2], "ref": entry[2:4] or None}  # Cobaya's short form
    return {} if entry is None else {"value": entry}


def _take_formulas(entries: dict[str, dict[str, Any]]) -> None:
    """Remove the usual formulas. Their sources then stand for what they set, dropped or not."""
    for source in _FORMULAS.keys() & entries.keys():
        targets, usual, _ = _FORMULAS[source]
        for target in entries.keys() & set(targets):
            text = re.sub(r"\s", "", str(entries[target].get("value")))
            if re.fullmatch(f"lambda{source}:{usual}", text):
                del entries[target]
                entries[source].pop("drop", None)


def _code_name(name: str, renames: Mapping[str, str]) -> str:
    return _FORMULAS[name][0][0] if name in _FORMULAS else renames.get(name, name)


def _is_expression(value: Any) -> bool:
    is_text = isinstance(value, str) and value.lstrip().startswith(("lambda", "import_module"))
    return is_text or isinstance(value, Tagged)


def _value(name: str, entry: Mapping[str, Any], path: Path) -> Any:
    """Return the value of a fixed parameter, or the centre of a sampled one's reference."""
    if _is_expression(entry.get("value")):
        raise InputError(
            f"{path}: {name} is an expression, and none is evaluated. Give its value there, or "
            f"with --set {name}=NUMBER."
        )
    if "value" in entry:
        return entry["value"]
    reference, prior = entry.get("ref"), entry["prior"]
    if reference is None and isinstance(prior, Mapping) and prior.get("dist") == "norm":
        reference = prior
    if isinstance(reference, Mapping):
        own = {key: literal(str(value)) for key, value in reference.items()}
        kind, reference = str(own.pop("dist", "uniform")).lower(), None
        if all(isinstance(value, int | float) for value in own.values()):
            low, high = (float(own.get(key, 0)) for key in ("min", "max"))
            start, width = float(own.get("loc", low)), float(own.get("scale", high - low))
            reference = {"norm": own.get("loc", 0.0), "uniform": start + width / 2}.get(kind)
    if reference is None:
        raise InputError(f"{name} has a prior but no value. Give it 'value', or a 'ref' number.")
    return reference[0] if isinstance(reference, list) and reference else reference


def _plain(name: str, value: Any) -> Any:
    items = value if isinstance(value, list) else [value]
    if isinstance(value, Tagged) or not all(
        item is None or isinstance(item, str | int | float) for item in items
    ):
        raise InputError(f"{name} must be a number, a word or a list of numbers.")
    parsed = [literal(item) if isinstance(item, str) else item for item in items]
    return parsed if isinstance(value, list) else parsed[0]  # YAML takes 2e-9 for a word


def converted(values: dict[str, Any], dialect: str | None) -> dict[str, Any]:
    """Return the values with Cobaya's usual sources, such as logA, as what they set."""
    for_class = dialect == "class" if dialect else any(map(class_names.is_class_name, values))
    for source in _FORMULAS.keys() & values.keys():
        targets, _, convert = _FORMULAS[source]
        if (target := targets[-1 if for_class else 0]) in values:
            raise InputError(f"{source} and {target} set the same thing. Give one of them.")
        values[target] = convert(class_names.scalar(values, source))
        del values[source]
    return values
