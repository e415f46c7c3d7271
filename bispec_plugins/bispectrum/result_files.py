"""Bispectra on disk. docs/formats.md gives the layouts."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.cubes import MomentCubes, SpinCubes, SplineCube
from bispec_plugins.bispectrum.samples import MultipoleGrid, Samples, SpinGrid, TripleValues
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.files import hdf5
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.numerics.cubes import pack_symmetric, unpack_symmetric
from bispec_plugins.numerics.spins import TERMS
from bispec_plugins.results.base import read_record, write_record

FORMAT_VERSION = 3
"""Version 2 adds the group "moments", and version 3 spins and B. A file takes the lowest it can."""
CSV_VERSION = 1
UNITS = "muK^3"
_FORMULA = re.compile(r'((?:^"|[,;|]) *(?:\\")?)([=+@-])')


def write_result(
    path: PathLike,
    samples: Samples,
    triples: IntArray | None,
    record: Mapping[str, Any],
    overwrite: bool,
) -> None:
    """Write a result as HDF5."""
    has_moments = isinstance(samples, MultipoleGrid) and not isinstance(samples.b, SplineCube)
    is_new = "legs" in record["inputs"]["shape"] or "B" in record["inputs"]["fields"]
    with hdf5.create(
        path, "bispectrum", 3 if is_new else 1 + has_moments, overwrite=overwrite
    ) as file:
        file.attrs.update(units=UNITS, error=samples.error)
        write_record(file, record)
        if triples is not None:
            hdf5.put(file, "requested_triples", triples)
        if isinstance(samples, MultipoleGrid):
            _put_cube(file, "moments" if has_moments else "grid", samples.b)
            if isinstance(samples, SpinGrid):
                hdf5.put(file, "moments/spins", np.array(TERMS))
                hdf5.put(file, "moments/rms", samples.rms)
                file.attrs["least"] = samples.least
            if samples.floor is not None:
                _put_cube(file, "floor", samples.floor)
        else:
            hdf5.put(file, "list/triples", samples.triples)
            hdf5.put(file, "list/b", samples.values, units=UNITS)
            hdf5.put(file, "list/uncertainty", samples.uncertainties, units=UNITS)
            hdf5.put(file, "list/scale", samples.scales, units=UNITS)


def _put_cube(file: Any, name: str, cube: Any) -> None:
    if not isinstance(cube, SplineCube):
        l1, l2 = np.tril_indices(cube.values.shape[1])
        packed = cube.values[:, l1, l2]
    else:
        packed = pack_symmetric(cube.values)
    hdf5.put(file, f"{name}/ells", cube.ells)
    hdf5.put(file, f"{name}/b", packed, units=UNITS)


def _read_moments(group: Any) -> MomentCubes | SpinCubes:
    packed = group["b"][()]
    orders, _, size = packed.shape
    l1, l2 = np.tril_indices(size)
    values = np.empty((orders, size, size, size), packed.dtype)
    values[:, l1, l2] = values[:, l2, l1] = packed
    if "spins" in group:
        values[:3, l2, l1] = packed[:3].conj()
        values[:, l1, l2] = packed
        return SpinCubes(group["ells"][()], values)
    return MomentCubes(group["ells"][()], values)


def read_result(path: PathLike) -> dict[str, Any]:
    """Return the fields of the `Bispectrum` in an HDF5 file."""
    with hdf5.read(path, "bispectrum", FORMAT_VERSION) as file:
        record = read_record(file)

        def cube(name: str) -> SplineCube:
            ells = file[name]["ells"][()]
            size = len(ells) * len(Fields(record["inputs"]["fields"]).of_scalars)
            return SplineCube(ells, unpack_symmetric(file[name]["b"][()], size))

        samples: Samples
        if "grid" in file or "moments" in file:
            b = cube("grid") if "grid" in file else _read_moments(file["moments"])
            floor = cube("floor") if "floor" in file else None
            samples = MultipoleGrid(b, float(file.attrs["error"]), floor)
            if isinstance(b, SpinCubes):
                rms, least = file["moments/rms"][()], float(file.attrs["least"])
                samples = SpinGrid(b, samples.error, rms=rms, least=least)
        else:
            names = ("triples", "b", "uncertainty", "scale")
            samples = TripleValues(*(file["list"][name][()] for name in names))
        asked = file["requested_triples"][()] if "requested_triples" in file else None
    return {"samples": samples, "triples": asked, **record}


def csv_text(
    triples: IntArray, columns: Mapping[str, Array], record: Mapping[str, Any], error: float
) -> str:
    """Return a result as CSV, below comment lines that describe it."""
    what = f"reduced bispectrum in {UNITS} for f_NL = 1; zero for an odd sum or an open triangle"
    if is_averaged := next(iter(columns)).startswith("B"):
        what = f"angle-averaged B in {UNITS} for f_NL = 1; B / i for an odd sum"
    lines = [
        f"# bispec-plugins bispectrum, format_version {CSV_VERSION + is_averaged}",
        f"# {what}",
        f"# estimated relative error: {error:.3g}",
        *(f"# {name}: {_comment(value)}" for name, value in record.items() if value),
        ",".join(["l1", "l2", "l3", *columns]),
    ]
    for triple, values in zip(triples.tolist(), np.transpose(list(columns.values())).tolist()):
        lines.append(",".join(map(repr, triple + values)))
    return "\n".join(lines) + "\n"


def _comment(value: Any) -> str:
    """Return JSON in whose strings a spreadsheet finds no cell that starts a formula."""

    def escaped(string: re.Match[str]) -> str:
        return _FORMULA.sub(lambda found: f"{found[1]}\\u{ord(found[2]):04x}", string[0])

    return re.sub(r'"(?:\\.|[^"\\])*"', escaped, json.dumps(_brief(value)))


def _brief(value: Any) -> Any:
    """Leave long tables out of a comment line."""
    if isinstance(value, Mapping):
        return {key: _brief(item) for key, item in value.items()}
    return f"<{len(value)} values>" if isinstance(value, list) and len(value) > 20 else value
