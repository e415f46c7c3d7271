"""CLASS's own parameters."""

import importlib.util
import math
from collections.abc import Iterable, Mapping
from typing import Any

from bispec_plugins.cosmology.parameters.camb_state import (
    OUTPUT_ONLY,
    check_once,
    check_value,
    overridden,
)
from bispec_plugins.cosmology.parameters.class_vocabulary import (
    KEYS,
    LISTS,
    NO_EFFECT,
    RANGED_AS,
    SECTORS,
    has_fluid,
    is_zero,
)
from bispec_plugins.errors import BispecWarning, InputError, warn
from bispec_plugins.files.readings import pass_over
from bispec_plugins.files.text import literal, number

DEFAULTS = {
    "T_cmb": 2.7255, "A_s": 2.100549e-9, "n_s": 0.9660499, "alpha_s": 0.0, "beta_s": 0.0,
    "k_pivot": 0.05,
}  # fmt: skip
ALTERNATIVES = (
    {"H0", "h", "100*theta_s", "theta_s_100"},
    {"omega_b", "Omega_b"},
    {"omega_cdm", "Omega_cdm", "omega_m", "Omega_m"},
    {"tau_reio", "z_reio"},
    {"A_s", "ln10^{10}A_s", "ln_A_s_1e10"},
    {"N_ur", "N_eff", "Neff", "Omega_ur", "omega_ur"},
    {"A_L", "lcmb_rescale"},
)
_REPLACEMENTS = (*ALTERNATIVES, {"m_ncdm", "omega_ncdm", "Omega_ncdm"})
"""An override replaces the rest of its group. CLASS itself takes a mass and a density together."""
_NEUTRAL = {
    "Omega_fld": 0, "varying_fundamental_constants": "none", "lcmb_rescale": 1, "lcmb_tilt": 0,
}  # fmt: skip
"""Values that are the same as leaving the name out."""
_EQUATION_OF_STATE = {"w0_fld": -1, "wa_fld": 0}


def is_class_name(name: str) -> bool:
    """Whether `name` is CLASS's and not CAMB's."""
    return name.lower() in {key.lower() for key in KEYS} - {"h0", "yhe"}


def read_by_class(names: Iterable[str], settings: Mapping[str, Any]) -> set[str]:
    """Return those of `names` that the installed CLASS reads, beside these settings."""
    if not importlib.util.find_spec("classy"):
        return set()
    import classy

    read = set()
    for name in names:
        solver = classy.Class()
        solver.set({**_tidy(settings), name: 0})
        try:
            solver.compute(["input"])
            read.add(name)
        except (classy.CosmoSevereError, classy.CosmoComputationError) as error:
            if name in str(error) and "did not read" not in str(error):  # it objects to the zero
                read.add(name)
        finally:
            solver.struct_cleanup()
    return read


def checked(
    values: Mapping[str, Any], overrides: Mapping[str, Any], *, from_file: bool = False
) -> dict[str, Any]:
    """Return the physical parameters, with the primordial spectrum spelled out.

    Names that are not known here stay in: CLASS itself refuses those that it does not read.
    """
    base, changes = _tidy(values), _tidy(from_camb_names(overrides))
    result = _overridden(base, changes)
    check_once(result, ALTERNATIVES)
    _drop_idle(result, insisted=changes.keys() if from_file else set(result))
    if "N_eff" in result:  # no name of CLASS 3.4. Without massive species it has one meaning
        if "N_ncdm" in result:
            raise InputError(
                "CLASS does not read N_eff. Write Neff for all species, or N_ur for the massless."
            )
        result["N_ur"] = result.pop("N_eff")
    for name in {"ln10^{10}A_s", "ln_A_s_1e10"} & result.keys():
        result["A_s"] = 1e-10 * math.exp(min(scalar(result, name), 50))
        del result[name]
    for name, camb_name in RANGED_AS.items():
        if name in result:
            check_value(camb_name, result[name], label=name)
    if "h" in result:
        check_value("H0", 100 * scalar(result, "h"), label="100 h")
    for name in set(LISTS) & result.keys():
        if len(per_species(result, name)) != result.get("N_ncdm", 0):
            raise InputError(
                f"{name} = {result[name]} needs one value for each of N_ncdm = "
                f"{result.get('N_ncdm', 0)} species. Write numbers with a decimal point."
            )
    _refuse_unsupported(result)
    return DEFAULTS | result


def scalar(values: Mapping[str, Any], name: str) -> float:
    """Return a parameter that must be one finite number."""
    value = values[name]
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{name} must be a number with a decimal point, not {value!r}.")
    return float(value)


def per_species(values: Mapping[str, Any], name: str) -> list[float]:
    """Return a parameter that has one number for each massive species."""
    numbers = [number(word.strip()) for word in str(values[name]).split(",")]
    if not all(value is not None and 0 <= value < 1e6 for value in numbers):
        raise InputError(f"{name} must be numbers, none negative, not {values[name]!r}.")
    return [value or 0.0 for value in numbers]


def _overridden(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return `base` with `changes`. A new equation of state turns Lambda into a fluid."""
    budget = {"Omega_Lambda", "Omega_fld"}
    if changes.keys() & _EQUATION_OF_STATE and not changes.keys() & budget and not has_fluid(base):
        changes = changes | {"Omega_Lambda": 0}
    # One of the two fills the budget, unless a scalar field does.
    groups = [*_REPLACEMENTS, budget] if is_zero(base.get("Omega_scf", 0)) else _REPLACEMENTS
    return overridden(base, changes, groups)


def _drop_idle(values: dict[str, Any], *, insisted: Iterable[str]) -> None:
    """Remove what belongs to physics that is switched off, where CLASS would not read it.

    A number there may be a mistake. So it is refused if `insisted` on, as CLASS's wrapper does,
    and otherwise draws a warning, as CLASS's own program does.
    """
    idle: dict[str, str] = {}
    for sector in SECTORS:
        if not sector.is_on(values):
            idle |= dict.fromkeys(sector.names, sector.needs)
    meant = []
    for name in [name for name in values if name in idle]:
        value = values.pop(name)
        pass_over([name], "their physics is switched off")
        is_number = number(str(value).split(",")[0].strip()) is not None
        if is_number and not is_zero(value) and value != _EQUATION_OF_STATE.get(name):
            meant.append(f"{name} = {value} has no effect without {idle[name]}.")
            if name in insisted or name in _EQUATION_OF_STATE:
                raise InputError(f"{meant[-1]} Set that too, or remove {name}.")
    if meant:
        warn(" ".join(meant), BispecWarning)
    for name, neutral in _NEUTRAL.items():
        if values.get(name) == neutral and not (name == "Omega_fld" and "Omega_Lambda" in values):
            del values[name]
    if "lcmb_tilt" not in values:
        values.pop("lcmb_pivot", None)


def _tidy(values: Mapping[str, Any]) -> dict[str, Any]:
    result = {}
    for written, value in values.items():
        matches = [key for key in KEYS if key.lower() == written.lower()]
        if written not in KEYS and len(matches) > 1:
            raise InputError(
                f"{written} could be {' or '.join(sorted(matches))}, which differ by h^2."
            )
        if matches or not NO_EFFECT.fullmatch(written):
            value = value.tolist() if hasattr(value, "tolist") else value
            text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
            text = {"True": "yes", "False": "no"}.get(text, text)
            result[matches[0] if len(matches) == 1 else written] = literal(text)
        else:
            pass_over([written], OUTPUT_ONLY)
    return result


def from_camb_names(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` with CLASS's name for each of CAMB's that means the same."""
    if wrong := sorted(values.keys() & {"mnu", "num_massive_neutrinos"}):
        raise InputError(
            f"{wrong[0]} cannot stand among CLASS's parameters. Set m_ncdm, N_ncdm and N_ur."
        )
    names = {camb: own for own, camb in RANGED_AS.items() if not own.startswith("N_")}
    result = {names.get(key, key): value for key, value in values.items()}
    if len(result) < len(values):
        raise InputError(f"Two of {', '.join(values)} set the same thing. Give one of them.")
    return result


def _refuse_unsupported(values: dict[str, Any]) -> None:
    if str(ic := values.pop("ic", "ad")).lower() != "ad":
        raise InputError(f"ic = {ic}, but only adiabatic initial conditions are supported.")
    if "s" not in str(modes := values.pop("modes", "s")).lower():
        raise InputError(f"modes = {modes} leaves out the scalar modes, which are the ones needed.")
    for name in ("Pk_ini_type", "P_k_ini type"):
        if (kind := values.pop(name, "analytic_Pk")) != "analytic_Pk":
            raise InputError(f"{name} = {kind} is not supported. Give A_s, n_s and alpha_s.")
    for name in values.keys() & {"sigma8", "S8"}:
        raise InputError(f"{name} is not supported as the amplitude. Give A_s.")
