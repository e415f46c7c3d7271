"""The physical content of a `CAMBparams`, as plain data that can be hashed and stored.

CAMB only ever runs on parameters rebuilt from a checked state. So the user's object is never
touched, a cache key is complete, and no output or accuracy switch can stop the process.
"""

import contextlib
import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bispec_plugins.errors import BispecError, InputError, warn

SCALARS = (
    "ombh2", "omch2", "omnuh2", "omk", "H0", "TCMB", "YHe", "Alens", "num_nu_massless",
    "num_nu_massive", "nu_mass_eigenstates", "share_delta_neff", "nu_mass_degeneracies",
    "nu_mass_fractions", "nu_mass_numbers",
)  # fmt: skip
COMPONENTS = ("InitPower", "Recomb", "Reion", "DarkEnergy")
POWER_TABLE_K = (1e-6, 10.0, 16000)
"""A tabulated primordial spectrum is kept as ln P at np.geomspace(*POWER_TABLE_K)."""
_W_TABLE_A = (1e-7, 1.0, 4000)

RANGES = {
    "H0": (20, 150), "ombh2": (0.005, 0.1), "omch2": (0.001, 0.99), "omnuh2": (0, 0.1),
    "TCMB": (2.0, 3.5), "YHe": (0.01, 0.6), "Alens": (0, 10), "mnu": (0, 9), "nnu": (0.05, 10),
    "num_nu_massless": (0, 10), "num_nu_massive": (0, 10), "num_massive_neutrinos": (0, 10),
    "meffsterile": (0, 9), "omnuh2_active": (0, 0.1), "standard_neutrino_neff": (1, 10),
    "thetastar": (0.005, 0.02), "cosmomc_theta": (0.005, 0.02),
    "tau": (0, 0.5), "optical_depth": (0, 0.5), "zrei": (0, 40), "redshift": (0, 40),
    "deltazrei": (0.1, 5), "delta_redshift": (0.1, 5), "max_redshift": (10, 100),
    "helium_delta_redshift": (0.1, 3), "helium_redshift": (0, 20), "fraction": (-1, 1.5),
    "As": (1e-30, 1), "ns": (0, 2), "nrun": (-0.5, 0.5), "nrunrun": (-0.5, 0.5),
    "pivot_scalar": (1e-6, 10), "w": (-3, -0.05), "wa": (-5, 3), "cs2": (0, 1),
    "RECFAST_fudge": (0.5, 2), "RECFAST_fudge_He": (0.3, 2), "Nz": (500, 100000),
}  # fmt: skip
"""Inclusive limits: wide of any fit to data, and inside what CAMB survives."""

_camb_lock = threading.RLock()
Groups = Sequence[set[str]]
OUTPUT_ONLY = "they steer only the code's output or its accuracy"


@contextlib.contextmanager
def camb_guard() -> Iterator[None]:
    """Admit one thread at a time to CAMB, which is not thread-safe, and report its errors."""
    from camb.baseconfig import CAMBError, CAMBFortranError

    with _camb_lock:
        try:
            yield
        except BispecError:
            raise
        except (CAMBError, CAMBFortranError, ValueError, TypeError, AssertionError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"CAMB rejects this cosmology: {cause}") from error


def overridden(
    base: Mapping[str, Any], changes: Mapping[str, Any], groups: Groups
) -> dict[str, Any]:
    """Return `base` with `changes`, less what they replace under another name."""
    replaced = {name for group in groups if group & changes.keys() for name in group}
    return {name: value for name, value in base.items() if name not in replaced} | dict(changes)


def check_once(values: Mapping[str, Any], groups: Groups) -> None:
    """Refuse two names of one group."""
    for group in groups:
        if len(given := sorted(group & values.keys())) > 1:
            raise InputError(f"{' and '.join(given)} set the same thing. Give one of them.")


def check_value(name: str, value: Any, *, label: str | None = None) -> None:
    """Refuse a parameter that is not finite, or lies outside its range."""
    label = label or name
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if (is_number and not math.isfinite(value)) or (
        not is_number and (name in RANGES or name == "omk")
    ):
        raise InputError(f"The cosmological parameter {label} must be a number, not {value!r}.")
    if name == "omk" and abs(value) > 1e-6:
        raise InputError(f"{label} = {value} is a curved cosmology. Only flat ones are supported.")
    if name in RANGES and not RANGES[name][0] <= value <= RANGES[name][1]:
        low, high = RANGES[name]
        raise InputError(
            f"{label} = {value} is unphysical or unsupported: it must be from {low} to {high}."
        )


def read_state(params: Any) -> dict[str, Any]:
    """Return the checked physical content of a `CAMBparams`."""
    if params.scalar_initial_condition != "initial_adiabatic" and not _adiabatic_vector(params):
        raise InputError(
            f"scalar_initial_condition is {params.scalar_initial_condition}, but only adiabatic "
            "initial conditions are supported."
        )
    if not (params.H0 and params.ombh2):
        raise InputError("This CAMBparams has no H0 or ombh2. Call its set_cosmology first.")
    state = {name: _plain(getattr(params, name)) for name in SCALARS}
    state |= {name: _component_state(getattr(params, name)) for name in COMPONENTS}
    check_state(state)
    with camb_guard():
        if state["InitPower"]["class"] != "InitialPowerLaw":
            state["InitPower"] = _power_table(params)
        if state["DarkEnergy"].get("use_tabulated_w"):
            state["DarkEnergy"]["w_table"] = _w_table(params, state)
    return state


def check_state(state: Mapping[str, Any]) -> None:
    """Refuse a state that is unphysical, or that CAMB would stop the process for."""
    for group in (state, *(state[name] for name in COMPONENTS)):
        for name, value in group.items():
            check_value(name, value)
    matter = (state["ombh2"] + state["omch2"] + state["omnuh2"]) / (state["H0"] / 100) ** 2
    if matter > 1.001:
        raise InputError(
            f"H0, ombh2 and omch2 give Omega_m = {matter:.3g}, so a flat universe would need "
            "negative dark energy. Raise H0 or lower the densities."
        )
    if state["omnuh2"] > 1e-7:
        numbers, fractions = state["nu_mass_numbers"], state["nu_mass_fractions"]
        shares = [] if state["share_delta_neff"] else state["nu_mass_degeneracies"]
        if (
            not all(value > 0 for value in (*numbers, *fractions, *shares))
            or abs(sum(fractions) - 1) > 1e-4
            or sum(numbers) != state["num_nu_massive"]
        ):
            raise InputError(
                "omnuh2 > 0 needs massive neutrinos: positive nu_mass_degeneracies, "
                "nu_mass_fractions that sum to 1, and nu_mass_numbers that sum to num_nu_massive."
            )
    _check_dark_energy(state["DarkEnergy"])


def idle_fields(state: Mapping[str, Any]) -> dict[str, str]:
    """Return the fields, such as "Reion.redshift", that a switch leaves unused, and that switch."""
    reion = state["Reion"]
    by_depth = reion["use_optical_depth"]
    idle = {
        f"Reion.{'redshift' if by_depth else 'optical_depth'}": f"use_optical_depth = {by_depth}"
    }
    if not reion["include_helium_fullreion"]:
        helium = [f"Reion.{name}" for name in reion if name.startswith("helium")]
        idle |= dict.fromkeys(helium, "include_helium_fullreion = False")
    if not reion["Reionization"]:
        others = [f"Reion.{name}" for name in reion if name != "Reionization"]
        idle |= dict.fromkeys(others, "reionization = False")
    if state["DarkEnergy"].get("use_tabulated_w"):
        idle |= dict.fromkeys(["DarkEnergy.w", "DarkEnergy.wa"], "a tabulated w")
    return idle


def build_params(state: Mapping[str, Any]) -> Any:
    """Return a new `CAMBparams` with this physical content and CAMB's default settings."""
    import camb

    params = camb.CAMBparams()
    for name in SCALARS:
        setattr(params, name, state[name])
    params.omk = 0.0
    for name in state.keys() & set(COMPONENTS):
        fields = dict(state[name])
        component = params.make_class_named(fields.pop("class"))
        if "ln_power" in fields:
            component.set_scalar_log_regular(*POWER_TABLE_K[:2], np.exp(fields.pop("ln_power")))
        if "w_table" in fields:
            component.set_w_a_table(np.geomspace(*_W_TABLE_A), np.array(fields.pop("w_table")))
        for field, value in fields.items():
            if not hasattr(component, field):
                raise InputError(
                    f"This cosmology has {name}.{field}, which CAMB {camb.__version__} lacks. "
                    "Use the version of CAMB that it was made with."
                )
            setattr(component, field, value)
        setattr(params, name, component)
    return params


def _adiabatic_vector(params: Any) -> bool:
    vector = list(params.InitialConditionVector)
    return params.scalar_initial_condition == "initial_vector" and (
        vector[:1] == [-1] and not any(vector[1:])
    )


def _check_dark_energy(model: Mapping[str, Any]) -> None:
    if "wa" not in model or model["use_tabulated_w"]:
        return
    w, early = model["w"], model["w"] + model["wa"]
    if early > 0:
        raise InputError(
            f"w + wa = {early:g} makes dark energy rule the early universe. Keep it <= 0."
        )
    if model["class"] == "DarkEnergyFluid" and model["wa"] and min(w, early) < -1 - 1e-6:
        raise InputError("With wa, w(a) may reach -1 only under dark_energy_model = 'ppf'.")


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return [_plain(item) for item in np.asarray(value[: len(value)]).tolist()]


def _component_state(component: Any) -> dict[str, Any]:
    values = {name: getattr(component, name) for name, _ in component.get_all_fields()}
    simple = {name: v for name, v in values.items() if isinstance(v, bool | int | float | str)}
    return {"class": type(component).__name__, **simple}


def _power_table(params: Any) -> dict[str, Any]:
    power = params.copy().scalar_power(np.geomspace(*POWER_TABLE_K))
    if not np.all(np.isfinite(power) & (power > 0)):
        raise InputError("The primordial spectrum must be positive from k = 1e-6 to 10 per Mpc.")
    return {
        "class": "SplinedInitialPower",
        "effective_ns_for_nonlinear": 0.965,
        "ln_power": np.log(power).tolist(),
    }


def _w_table(params: Any, state: Mapping[str, Any]) -> list[float]:
    """Return w at many times, and warn if CAMB makes another universe of the user's own table."""
    import camb

    clean = build_params({name: state[name] for name in SCALARS})
    clean.DarkEnergy = params.DarkEnergy
    own = camb.get_background(clean, no_thermo=True)
    w = own.get_dark_energy_rho_w(np.geomspace(*_W_TABLE_A))[1].tolist()
    fine = build_params({**state, "DarkEnergy": state["DarkEnergy"] | {"w_table": w}})
    tau0 = camb.get_background(fine, no_thermo=True).tau0
    if abs(tau0 / own.tau0 - 1) > 3e-4:  # which moves the acoustic peaks by about one l
        warn(
            f"The table of w(a) is too coarse, or starts too late, for CAMB's own integral of it. "
            f"The conformal age is {tau0:.0f} Mpc here, and {own.tau0:.0f} in CAMB. Add rows."
        )
    return list(w)
