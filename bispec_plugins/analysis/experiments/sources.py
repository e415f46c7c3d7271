"""From what the user gives to experiments: a preset's name, a YAML file, or several of them."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bispec_plugins.analysis.experiments.experiment import NO_NOISE, Experiment
from bispec_plugins.errors import InputError, PluginError, unknown_name
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.readings import known_options, understood
from bispec_plugins.files.text import literal
from bispec_plugins.files.yaml_text import Tagged, parse_yaml
from bispec_plugins.framework.registry import registry
from bispec_plugins.notes import inherit
from bispec_plugins.numerics.triples import check_lmax

_SUFFIXES = (".yaml", ".yml")
_SETTINGS = [field.name for field in dataclasses.fields(Experiment) if field.compare]


def resolve_experiments(source: Any) -> list[Experiment]:
    """Return the experiments of a list, of text such as "so-baseline+planck", or of one source."""
    if source is None:
        return [Experiment()]
    if isinstance(source, Experiment):
        return [inherit(source)]
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("Give at least one experiment.")
        return [experiment for item in source for experiment in resolve_experiments(item)]
    if not isinstance(source, str | os.PathLike):
        raise unknown_name("experiment", source, _presets())
    return [inherit(_named(name)) for name in _names(os.fspath(source))]


def resolve_experiment(source: Any) -> Experiment:
    """Return the one experiment of a map or an expansion."""
    first, *others = resolve_experiments(source)
    if others:
        raise InputError("Only a forecast combines experiments. Give one here.")
    return first


def changed(base: Experiment, **changes: Any) -> Experiment:
    """Return `base` with other settings. Each replaces all that `base` says on its subject.

    So a file or channels replace the numbers that they give, and lmin replaces lmin_t and lmin_e.
    """
    replaced = _replaced_limits(base, changes)
    if changes.get("channels") == [] and not changes.keys() & {"noise", "noise_t", "noise_e"}:
        raise InputError("channels is empty. List some, or give noise_t and noise_e beside it.")
    if "beam" in changes or changes.get("channels"):
        replaced |= {"fwhm_arcmin": 0}
    if "noise" in changes or "channels" in changes:
        replaced |= {"noise_t": NO_NOISE, "noise_e": NO_NOISE, "channels": (), "noise_b": None}
    return dataclasses.replace(base, **(replaced | changes))


def _replaced_limits(base: Experiment, changes: dict[str, Any]) -> dict[str, Any]:
    """Return the limits of l that must give way to `changes`."""
    replaced: dict[str, Any] = {}
    if "lmax" in changes:
        check_lmax(changes["lmax"])
    for limit, widest in (("lmin", 2), ("lmax", None)):
        own = [f"{limit}_t", f"{limit}_e"]
        if limit in changes:
            replaced |= dict.fromkeys([*own, f"{limit}_b"])
        elif changes.keys() & {*own, f"{limit}_b"} and getattr(base, limit) != widest:
            # The other field keeps the limit that both had.
            replaced |= {name: getattr(base, name) or getattr(base, limit) for name in own}
            replaced[limit] = widest
    return replaced


def read_experiment(path: PathLike) -> Experiment:
    """Read YAML with the arguments of `Experiment`, and perhaps the `preset` that they change.

    The files that it names are looked for beside it.
    """
    path = Path(path).expanduser()
    document = _tidied(parse_yaml(path), path)
    settings = known_options(document, ["preset", *_SETTINGS], str(path))
    facts = [", ".join(settings)]
    name = str(settings.pop("preset", "cosmic-variance"))
    if not (preset := _preset(name)):
        raise unknown_name(f"preset in {path}:", name, _presets())
    for key in settings.keys() & {"beam", "noise"}:
        names = settings[key] if isinstance(settings[key], list) else [settings[key]]
        if not all(isinstance(name, str) for name in names) or (key == "beam" and len(names) != 1):
            raise InputError(f"{path}: {key} must name a file. White noise is noise_t and noise_e.")
        files = [str(path.parent / Path(name).expanduser()) for name in names]
        settings[key] = files if key == "noise" else files[0]
    try:
        experiment = changed(preset, **settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return dataclasses.replace(experiment, reading=understood(path, "an experiment", facts))


def _tidied(value: Any, path: Path, depth: int = 0, name: str = "") -> Any:
    """Return YAML's content with its keys in lower case, and words such as 1e-3 as numbers."""
    if (
        value is None or isinstance(value, bool | Tagged) or depth > 3
    ):  # a channel's values are at depth 3
        raise InputError(f"{path}: {name} is no number or name. Give it a value, or remove it.")
    if isinstance(value, list):
        return [_tidied(item, path, depth + 1, name) for item in value]
    if not isinstance(value, Mapping):
        return literal(value) if isinstance(value, str) else value
    keys = [str(key).lower().replace("-", "_") for key in value]
    if len(set(keys)) < len(keys):
        raise InputError(f"{path} sets {max(keys, key=keys.count)} twice. Keep one.")
    return {key: _tidied(item, path, depth + 1, key) for key, item in zip(keys, value.values())}


def _names(text: str) -> list[str]:
    """Split at each "+" that follows a whole name, so that a file's name may hold one."""
    names, pending = [], []
    for part in text.split("+"):
        pending.append(part)
        name = "+".join(pending).strip()
        if registry().named("experiment", name) or name.lower().endswith(_SUFFIXES):
            names.append(name)
            pending = []
    return names + ["+".join(pending)] * bool(pending)


def _named(name: str) -> Experiment:
    if preset := _preset(name):
        return preset
    if name.lower().endswith(_SUFFIXES):
        return read_experiment(name)
    raise unknown_name("experiment", name, _presets(), " A .yaml file serves too.")


def _preset(name: str) -> Experiment | None:
    if not (plugin := registry().named("experiment", name)):
        return None
    made = plugin.target() if callable(plugin.target) else plugin.target
    if not isinstance(made, Experiment):
        raise PluginError(f"The experiment {name!r} of {plugin.package} must be an Experiment.")
    return made


def _presets() -> list[str]:
    return [plugin.name for plugin in registry().listing() if plugin.kind == "experiment"]
