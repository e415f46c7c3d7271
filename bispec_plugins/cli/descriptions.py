"""What `bispec inspect` says: our own files by their attributes, and others by their readers."""

import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.analysis.experiments.beam_files import read_beam
from bispec_plugins.analysis.experiments.sources import read_experiment
from bispec_plugins.bispectrum.triples_files import triples_and_reading
from bispec_plugins.cosmology.model import resolve_cosmology
from bispec_plugins.cosmology.spectra_files import read_spectra
from bispec_plugins.errors import InputError
from bispec_plugins.files.fits_tables import fits_tables, is_fits, is_sky
from bispec_plugins.files.numpy_files import is_numpy, load_numpy
from bispec_plugins.files.readings import choice, readings_of, split_options
from bispec_plugins.files.tables import MAX_MEGABYTES, read_table
from bispec_plugins.files.text import existing_file, read_lines
from bispec_plugins.maps.sky.skies import load_mask, load_sky, load_variance
from bispec_plugins.primordial.tabulated import tabulated_shape

ROLES: dict[str, Callable[[str], list[str]]] = {
    "cosmology": lambda file: _cosmology(file),
    "experiment": lambda file: readings_of(read_experiment(file)),
    "shape": lambda file: _shape(file),
    "triples": lambda file: [triples_and_reading(file)[1]],
    "spectra": lambda file: readings_of(read_spectra(file)),
    "noise": lambda file: readings_of(read_spectra(file, noise=True)),
    "beam": lambda file: readings_of(read_beam(file)),
    "sky": lambda file: _sky(file),
    "mask": lambda file: readings_of(load_mask(file, None, polarized=True)),
    "variance": lambda file: readings_of(load_variance(file, None, None)),
}
_COSMOLOGY_SUFFIXES = (".ini", ".yaml", ".yml", ".json", ".minimum", ".bestfit")
_OF_MULTIPOLES = ["spectra", "noise", "beam"]
_LONGEST = 100
"""A value is cut short at this many characters."""


def describe(file: str, role: str | None = None) -> list[str]:
    """Return lines that say what a file holds, or raise the reasons why no reader takes it."""
    if chosen := choice(role, ROLES, "--as"):
        return ROLES[chosen](file)
    path = Path(split_options(file)[0]).expanduser()
    if own := _own_file(path):
        return own
    lines, refusals = [], []
    for name in _possible_roles(path):
        try:
            lines += ROLES[name](file)
        except InputError as error:
            refusals.append((name, str(error)))
    if not lines:
        reasons = [f"\n  as {name}: {reason}" for name, reason in refusals]
        raise InputError(f"{path} cannot be read as it stands.{''.join(reasons)}")
    return [*lines, *_our_cards(path)]


def _own_file(path: Path) -> list[str] | None:
    """Describe a file that says itself what it is."""
    import h5py

    if (path / "inputs.json").is_file():
        done = len(list(path.glob("*.npz")))
        return [
            f"{path}: a checkpoint with {done} finished tasks",
            *_entries(_json(path / "inputs.json")),
        ]
    if path.is_dir():
        return None
    existing_file(path, limit_mb=np.inf)
    suffix = path.suffix.lower()
    if h5py.is_hdf5(path):
        return _hdf5(path)
    if suffix == ".json" and ({"format", "format_version"} & (content := _json(path)).keys()):
        return [_title(path, content), *_entries(content)]
    if suffix == ".npz" and zipfile.is_zipfile(path):
        return _npz(path)
    if suffix == ".py":
        return [f"{path}: Python, which is run when it is given as the shape {path}:FUNCTION"]
    return None


def _possible_roles(path: Path) -> list[str]:
    if is_numpy(path):
        return ["shape"] + ["sky"] * (path.suffix.lower() == ".npy")
    if path.suffix.lower() in _COSMOLOGY_SUFFIXES:
        return ["cosmology"] + ["experiment"] * (path.suffix.lower() in (".yaml", ".yml"))
    if is_fits(path):
        with fits_tables(path) as (_, tables):
            kinds = set(map(is_sky, tables))
        return ["sky", "mask", "variance"] * (kinds != {False}) + _OF_MULTIPOLES * (False in kinds)
    try:
        read_table(path)
    except InputError:
        if any("=" in line.partition("#")[0] for line in read_lines(path, limit_mb=MAX_MEGABYTES)):
            return ["cosmology"]
        raise
    return ["triples", "shape", *_OF_MULTIPOLES]


def _cosmology(file: str) -> list[str]:
    """Read a cosmology, and say which of the two codes would refuse it."""
    cosmology = resolve_cosmology(Path(file))
    lines = readings_of(cosmology)
    for name, convert in (("camb", cosmology.for_camb), ("class", cosmology.for_class)):
        try:
            convert()
        except InputError as error:
            lines.append(f"  The provider {name} refuses it: {error}")
    return lines


def _shape(file: str) -> list[str]:
    shape = tabulated_shape(file)
    advice = ["  A run needs the option outside=zero or outside=extrapolate."]
    return readings_of(shape) + advice * (shape.assumption is None)


def _sky(file: str) -> list[str]:
    """Read a sky with its polarization if it has any, and say so if it needs a unit."""
    failure = InputError()
    for fields, units in (("TE", None), ("T", None), ("TE", "uK"), ("T", "uK")):
        try:
            reading = load_sky(file, fields, units).reading
            return [reading.replace("in uK", "no unit, so it needs --units") if units else reading]
        except InputError as error:
            failure = error
    raise failure


def _our_cards(path: Path) -> list[str]:
    """Return the header cards of a sky that `bispec simulate` wrote."""
    if path.is_dir() or not is_fits(path):
        return []
    with fits_tables(path) as (_, tables):
        header = tables[0].header
    keys = ("BISPECV", "SHAPE", "FNL", "SIMLMAX", "SEED")
    return _entries({key: header[key] for key in keys if key in header and "BISPECV" in header})


def _hdf5(path: Path) -> list[str]:
    import h5py

    arrays: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            arrays[name] = f"array of shape {item.shape} {item.attrs.get('units', '')}".strip()

    try:
        with h5py.File(path, "r") as file:
            attributes = {key: _decoded(value) for key, value in file.attrs.items()}
            if not str(attributes.get("format")).startswith("bispec-plugins"):
                raise InputError(f"{path} is an HDF5 file of another program.")
            file.visititems(note)
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or incomplete ({error}). Make it again.") from error
    return [_title(path, attributes), *_entries(attributes | arrays)]


def _npz(path: Path) -> list[str] | None:
    arrays = load_numpy(path, MAX_MEGABYTES)
    if not isinstance(arrays, dict):
        return None
    if arrays.keys() >= {"x", "y", "data", "cov"}:
        return [
            f"{path} as a binned shape function, as Planck's is: {arrays['data'].size} bins in "
            "x = k1/k3 and y = k2/k3, with their covariance. It is data to fit, and not a shape."
        ]
    if "format_version" in arrays:
        title = f"{path}: arrays of a checkpoint or the cache, version {arrays['format_version']}"
        return [title, *_entries({k: f"array of shape {v.shape}" for k, v in arrays.items()})]
    return None


def _json(path: Path) -> dict[str, Any]:
    content = _decoded("\n".join(read_lines(path, limit_mb=MAX_MEGABYTES)))
    return content if isinstance(content, dict) else {}


def _decoded(value: Any) -> Any:
    """Return a value as plain data. Text may hold JSON."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    try:
        return json.loads(value)
    except (TypeError, ValueError, RecursionError):
        return value


def _title(path: Path, content: Mapping[str, Any]) -> str:
    kind = content.get("format", "bispec-plugins")
    return f"{path}: {kind}, format version {content.get('format_version')}"


def _entries(content: Mapping[str, Any], depth: int = 1) -> list[str]:
    """Return an indented line an entry. A mapping too long for one line gets a line an item."""
    lines = []
    for key, value in content.items():
        start, text = f"{'  ' * depth}{key}:", str(value)
        if key in ("format", "format_version"):
            continue
        if key == "files" and isinstance(value, list):
            lines += [start, *(f"{'  ' * (depth + 1)}{reading}" for reading in value)] * bool(value)
        elif isinstance(value, Mapping) and len(text) > _LONGEST:
            lines += [start, *_entries(value, depth + 1)]
        else:
            lines.append(f"{start} {text[:_LONGEST]}{'...' * (len(text) > _LONGEST)}")
    return lines
