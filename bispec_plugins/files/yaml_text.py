"""YAML as plain data. No tag is constructed, and no expression evaluated."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bispec_plugins.errors import InputError
from bispec_plugins.files.ini import LIMIT_MB
from bispec_plugins.files.text import read_lines

_MOST_DEPTH, _MOST_FILES = 10, 200


class Tagged(str):
    """What stands for a value with a tag, such as !!python/name. Nothing is built from it."""


def parse_yaml(
    path: Path, chain: tuple[Path, ...] = (), read: list[Path] | None = None
) -> Mapping[str, Any]:
    """Return the mapping in a YAML or JSON file, and refuse a key that is set twice.

    As in Cobaya, `!defaults [a, b]` stands for the files a and b beside it, merged in that order.
    `chain` holds the files that led here, and `read` all those read so far.
    """
    import yaml

    read = [] if read is None else read
    read.append(path)
    if path.resolve() in chain:
        raise InputError(f"{path} leads back to itself through !defaults. Break the circle.")
    if len(chain) > _MOST_DEPTH or len(read) > _MOST_FILES:
        raise InputError(f"{path}: !defaults may go {_MOST_DEPTH} deep, to {_MOST_FILES} files.")

    class Loader(yaml.SafeLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            keys = [str(key.value) for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
            if len(set(keys)) < len(keys):
                raise InputError(f"{path} sets {max(keys, key=keys.count)} twice. Keep one.")
            return super().construct_mapping(node, deep)

    def defaults(loader: Any, node: Any) -> Mapping[str, Any]:
        is_one = isinstance(node, yaml.ScalarNode)
        merged: Mapping[str, Any] = {}
        for name in [loader.construct_scalar(node)] if is_one else loader.construct_sequence(node):
            files = [path.parent / f"{name}{suffix}" for suffix in ("", ".yaml", ".yml")]
            file = next(filter(Path.is_file, files), files[1])
            merged = _updated(merged, parse_yaml(file, (*chain, path.resolve()), read))
        return merged

    Loader.add_constructor("!defaults", defaults)
    Loader.add_multi_constructor("", lambda loader, tag, node: Tagged(tag))
    text = "\n".join(line.expandtabs(4) for line in read_lines(path, limit_mb=LIMIT_MB))
    try:
        document = as_mapping(yaml.load(text, Loader), path)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not plain YAML: {' '.join(str(error).split())}") from error
    if not document and not chain:
        raise InputError(f"{path} sets no parameter.")
    return document


def _updated(base: Any, update: Any, depth: int = 0) -> Any:
    """Merge blocks within blocks, as far as a parameter's `ref`. An empty entry changes nothing."""
    if not (isinstance(base, Mapping) and isinstance(update, Mapping)) or depth > 5:
        return base if update is None else update
    return {**base, **{key: _updated(base.get(key), v, depth + 1) for key, v in update.items()}}


def as_mapping(value: Any, path: Path) -> dict[str, Any]:
    """Return a block of a YAML file, which may be empty."""
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{path} must hold lines of the form 'name: value'.")
    return {str(key): item for key, item in (value or {}).items()}
