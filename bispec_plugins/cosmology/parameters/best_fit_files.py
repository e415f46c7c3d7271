"""The .minimum files of CosmoMC and Cobaya: a number, a value and a name on each line."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bispec_plugins.cosmology.parameters.camb_names import (
    MODELS,
    names_of_all_models,
    physical_names,
)
from bispec_plugins.cosmology.parameters.cobaya_files import RENAMES, not_cosmological
from bispec_plugins.errors import InputError
from bispec_plugins.files.ini import LIMIT_MB
from bispec_plugins.files.readings import pass_over
from bispec_plugins.files.text import number, read_lines

_ROW = re.compile(r"\s*\d+\s+(\S+)\s+([A-Za-z]\S*).*")
_INPUTS = "ombh2 omch2 omk mnu meffsterile nnu w wa deltazrei Alens ns nrun nrunrun YHe".split()
_ALTERNATIVES: tuple[tuple[tuple[str, str, Any], ...], ...] = (
    (
        ("H0", "H0", float),
        ("theta", "cosmomc_theta", lambda x: x / 100),
        ("theta_MC_100", "cosmomc_theta", lambda x: x / 100),
        ("cosmomc_theta", "cosmomc_theta", float),
    ),
    (("tau", "tau", float), ("zrei", "zrei", float)),
    (
        ("logA", "As", lambda x: 1e-10 * math.exp(min(x, 50))),
        ("As", "As", float),
        ("A", "As", lambda x: 1e-9 * x),
    ),
)
"""Names for one quantity, each with CAMB's name and the conversion. The first found is used."""
_UNSUPPORTED = {"alpha1": 0, "fdm": 0, "Aphiphi": 1, "Alensf": -1}
"""CosmoMC's extensions that CAMB lacks, with the values that switch them off."""
_DERIVED = {"thetastar", "omnuh2", "sigma8", "S8"}
"""These could be inputs, but a best fit lists them as results."""


def read_best_fit(path: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the best fit under the names of `camb.set_params`, from whichever block has them."""
    varied, values = _rows(path)
    if "yhe" not in varied:  # then CosmoMC lists a value that it does not use
        values.pop("yhe", None)
    values = {RENAMES.get(name, name): value for name, value in values.items()}
    if not {"ombh2", "omch2"} <= values.keys():
        raise InputError(
            f"{path} has no rows 'NUMBER VALUE NAME' for omegabh2 and omegach2. The best fits that "
            "are read are CosmoMC's and Cobaya's .minimum, with CAMB's names. Copy any other, such "
            "as MontePython's, into a YAML file or an .ini."
        )
    names = {name: values.pop(name) for name in list(values) if name in _INPUTS}
    for group in _ALTERNATIVES:
        present = [
            (target, convert(values.pop(own)), own)
            for own, target, convert in group
            if own in values
        ]
        names |= {target: value for target, value, _ in present[:1]}
        pass_over([own for *_, own in present[1:]], "they follow from the others")
    # The file does not say which of CAMB's models a parameter is for, so an override must.
    models = {name: overrides[name] for name in MODELS if name in overrides}
    names |= {
        name: values.pop(name) for name in physical_names(models) - _DERIVED if name in values
    }
    foreign = set(not_cosmological(values, "camb", models)) | _DERIVED
    physics = names_of_all_models() - {"r", "n", "f", "m"}
    for name, value in values.items():
        is_physics = name in physics or (name in varied and name not in foreign)
        if (is_physics or value != _UNSUPPORTED.get(name, value)) and name not in overrides:
            raise InputError(
                f"{path}: {name} cannot be honoured from a best fit. If it is for one of CAMB's "
                "models, choose that, as with --set dark_energy_model=AxionEffectiveFluid."
            )
    pass_over(values, "they are derived, or a likelihood's")
    return {"dark_energy_model": "ppf"} | names if names.get("wa") else names  # as CosmoMC has it


def _rows(path: Path) -> tuple[list[str], dict[str, float]]:
    """Return the names of the first block, which were varied, and all the values."""
    varied: list[str] = []
    values: dict[str, float] = {}
    first_block = True
    for n, line in enumerate(read_lines(path, limit_mb=LIMIT_MB), 1):
        match = _ROW.fullmatch(line)
        if not match:
            first_block = first_block and not values
            continue
        value = number(match[1])
        if value is None or values.setdefault(match[2], value) != value:
            raise InputError(f"{path}, line {n}: {match[2]} needs one value, with a decimal point.")
        varied += [match[2]] * first_block
    return varied, values
