"""CAMB's .ini files. The physical settings are checked here and handed to CAMB's own reader."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bispec_plugins.cosmology.parameters.camb_state import (
    OUTPUT_ONLY,
    build_params,
    camb_guard,
    check_once,
    check_state,
    check_value,
    idle_fields,
    overridden,
    read_state,
)
from bispec_plugins.errors import InputError, unknown_name, warn
from bispec_plugins.files.readings import pass_over
from bispec_plugins.files.text import literal, number

_PYTHON_NAMES = {
    "H0": "hubble", "TCMB": "temp_cmb", "YHe": "helium_fraction", "tau": "re_optical_depth",
    "zrei": "re_redshift", "deltazrei": "re_delta_redshift", "As": "scalar_amp", "cs2": "cs2_lam",
    "ns": "scalar_spectral_index", "nrun": "scalar_nrun", "nrunrun": "scalar_nrunrun",
    **{name: f"AxionEffectiveFluid_{name}" for name in ("w_n", "fde_zc", "zc", "theta_i")},
}  # fmt: skip
_FIELDS = {
    "re_optical_depth": "Reion.optical_depth", "re_redshift": "Reion.redshift",
    "re_delta_redshift": "Reion.delta_redshift", "re_ionization_frac": "Reion.fraction",
    "re_helium_redshift": "Reion.helium_redshift", "max_zrei": "Reion.max_redshift",
    "re_helium_delta_redshift": "Reion.helium_delta_redshift",
    "re_helium_redshiftstart": "Reion.helium_redshiftstart",
    "w": "DarkEnergy.w", "wa": "DarkEnergy.wa", "cs2_lam": "DarkEnergy.cs2",
    "RECFAST_nz": "Recomb.Nz", "RECFAST_rosenbrock_tol": "Recomb.rosenbrock_tol",
    "RECFAST_rosenbrock_handoff_xH": "Recomb.rosenbrock_handoff_xH",
    **{
        name: f"Reion.{name}"
        for name in """reion_temperature reion_redshift_complete reion_exp_power
        reion_exp_smooth_width""".split()
    },
    **{
        name: f"Recomb.{name}"
        for name in "RECFAST_Heswitch AGauss1 AGauss2 zGauss1 zGauss2 wGauss1 wGauss2".split()
    },
    **{
        f"AxionEffectiveFluid_{name}": f"DarkEnergy.{name}"
        for name in ("w_n", "fde_zc", "zc", "theta_i")
    },
}  # fmt: skip
"""Settings that only some models have, or that CAMB's reader passes over, and their fields."""
_ANGLES = ("thetastar", "cosmomc_theta")
_NUMBERS = [
    *_PYTHON_NAMES.values(), *_FIELDS, *_ANGLES,
    *"""ombh2 omch2 omnuh2 omk massless_neutrinos nu_mass_eigenstates pivot_scalar Alens
    initial_condition RECFAST_fudge RECFAST_H_fudge RECFAST_fudge_He""".split(),
]  # fmt: skip
_LISTS = ["massive_neutrinos", "nu_mass_degeneracies", "nu_mass_fractions", "initial_vector"]
_WORDS = """use_physical share_delta_neff dark_energy_model use_tabulated_w wafile reionization
    reionization_model re_use_optical_depth include_helium_fullreion reion_include_heating
    recombination_model RECFAST_Hswitch RECFAST_He_rate_correction RECFAST_use_rosenbrock""".split()
KEYS = {key.lower(): key for key in (*_NUMBERS, *_LISTS, *_WORDS)}

_OUTPUT = re.compile(
    r"""(get|want|do|l|k_eta|transfer|bispectrum|tensor|accurate|evolve|limber|counts|line|hmcode
    |lens|lensed|lensing|redshift|output|vector|high|halofit|nonlinear|cobe|cmb|min_l|log)_.*
    |.*_(file|filename|boost)|initial_(ratio|power_num).*|pivot_tensor|feedback_level|do21cm
    |derived_parameters|massive_nu_approx|number_of_threads|use_(cl_)?spline_template|use_mk
    |num_redshiftwindows|doredshiftlensing|highl_unlensed_cl_template|print_sigma8|debug.*
    |version_check|.*boost|accura.*|print_.*|enable_olver.*|spk.*|redshift\(\d+\)|r|nt|ntrun""",
    re.X,
)
"""Settings that steer only what CAMB writes, or its precision."""
_QUIET = {
    "get_scalar_cls": "T", "get_vector_cls": "F", "get_tensor_cls": "F", "get_transfer": "F",
    "do_lensing": "F", "l_max_scalar": "2500", "k_eta_max_scalar": "6250",
    "initial_condition": "1", "temp_cmb": "2.7255", "omk": "0", "use_physical": "T",
}  # fmt: skip
_REQUIRED = (
    "hubble", "ombh2", "omch2", "omnuh2", "helium_fraction", "massless_neutrinos",
    "massive_neutrinos", "reionization", "scalar_amp", "scalar_spectral_index",
)  # fmt: skip
_NEUTRINO_NAMES = ("mnu", "nnu", "num_massive_neutrinos")
_EV_PER_OMNUH2 = 93.14
_ALTERNATIVES = ({"hubble", *_ANGLES}, {"RECFAST_fudge", "RECFAST_H_fudge"})
_CLASHES = (
    {"re_optical_depth", "re_redshift"}, {"mnu", "omnuh2"}, {"nnu", "massless_neutrinos"},
    {"num_massive_neutrinos", "massive_neutrinos"},
)  # fmt: skip
"""Overrides of which one would undo the other."""


def state_from_ini(
    values: Mapping[str, str], overrides: Mapping[str, Any], folder: Path
) -> dict[str, Any]:
    """Return the CAMB state of a file's settings. Overrides use its names, or set_params's."""
    neutrinos = {k: v for k, v in overrides.items() if k in _NEUTRINO_NAMES}
    changes = _physical(
        {_PYTHON_NAMES.get(k, k): _spelled(v) for k, v in overrides.items() if k not in neutrinos}
    )
    check_once(changes | neutrinos, _CLASHES)
    if changes.keys() & {"re_optical_depth", "re_redshift"}:
        by_depth = _spelled("re_optical_depth" in changes)
        changes = {"reionization": "T", "re_use_optical_depth": by_depth} | changes
    standing = {
        k: v for k, v in values.items() if KEYS.get(k.lower().removesuffix("(1)")) not in changes
    }
    settings = _QUIET | overridden(_physical(standing), changes, _ALTERNATIVES)
    check_once(settings, _ALTERNATIVES[:1])
    angle = {key: literal(settings.pop(key)) for key in _ANGLES if key in settings}
    # H0 follows from an angle only when all else is known. Till then, any value serves.
    state = _read_by_camb(settings | ({"hubble": "100"} if angle else {}), folder)
    state = _with_models(state, settings, changes)
    state = _with_neutrinos(state, neutrinos)
    for key, value in angle.items():
        with camb_guard():
            params = build_params(state)
            params.set_H0_for_theta(value, cosmomc_approx=key == "cosmomc_theta")
            state["H0"] = params.H0
    check_state(state)
    return state


def _read_by_camb(settings: dict[str, str], folder: Path) -> dict[str, Any]:
    import camb

    if missing := [key for key in _REQUIRED if key not in settings]:
        raise InputError(
            f"The CAMB file does not set {', '.join(missing)}. Add them, or DEFAULT(a full file)."
        )
    if "wafile" in settings:
        settings["wafile"] = str((folder / settings["wafile"]).resolve())
    for key in ("scalar_amp", "scalar_spectral_index", "scalar_nrun", "scalar_nrunrun"):
        settings[f"{key}(1)"] = settings.pop(key, "0")
    with tempfile.TemporaryDirectory() as scratch, camb_guard():
        clean = Path(scratch) / "parameters.ini"
        clean.write_text("".join(f"{key} = {value}\n" for key, value in settings.items()))
        return read_state(camb.read_ini(str(clean)))  # which first tries it in another process


def _with_models(
    state: dict[str, Any], settings: Mapping[str, str], changes: Mapping[str, str]
) -> dict[str, Any]:
    """Apply what CAMB's reader passes over, and refuse an override that the models do not use."""
    if "reionization_model" in settings:
        with camb_guard():
            params = build_params(state)
            params.set_classes(reionization_model=settings["reionization_model"])
            model = read_state(params)["Reion"]
        shared = (model.keys() & state["Reion"].keys()) - {"class"}
        state["Reion"] = model | {name: state["Reion"][name] for name in shared}
    idle, unused = idle_fields(state), {}
    for key in settings.keys() & _FIELDS.keys():
        component, field = _FIELDS[key].split(".")
        if field not in state[component] or _FIELDS[key] in idle:
            unused[key] = idle.get(_FIELDS[key], f"the model {state[component]['class']}")
        else:
            state[component][field] = type(state[component][field])(number(settings[key]))
    if state["share_delta_neff"]:
        unused["nu_mass_degeneracies"] = "share_delta_neff = T"
    if not state["DarkEnergy"].get("use_tabulated_w"):
        unused["wafile"] = "use_tabulated_w = F"
    if not state["Reion"]["Reionization"]:
        unused["reionization_model"] = "reionization = F"
    for key in sorted(unused.keys() & changes.keys()):
        raise InputError(f"{key} has no effect with {unused[key]}. Change that, or remove it.")
    pass_over(sorted(unused.keys() & settings.keys()), "their physics is switched off")
    # Stock files keep the settings of other models, but nobody sets these two in passing.
    for key in sorted(unused.keys() & settings.keys() & {"w", "wa"}):
        if number(settings[key]) != {"w": -1, "wa": 0}[key]:
            warn(f"{key} has no effect with {unused[key]}.")
    return state


def _spelled(value: Any) -> str:
    return "FT"[value] if isinstance(value, bool) else str(value)


def _physical(values: Mapping[str, str]) -> dict[str, str]:
    python_names = {ini: name for name, ini in _PYTHON_NAMES.items()}
    settings: dict[str, str] = {}
    for written, value in values.items():
        key = KEYS.get(written.lower().removesuffix("(1)"))
        if key is None and not _OUTPUT.fullmatch(written.lower()):
            raise unknown_name("CAMB parameter", written, [*KEYS.values(), *_NEUTRINO_NAMES])
        if key is None:
            pass_over([written], OUTPUT_ONLY)
            continue
        # Fortran would read "0,022" as 0, and CAMB would expand $(NAME) from the environment.
        words = value.split() if key in _LISTS else [value] if key in _NUMBERS else []
        if "$" in value or any(number(word) is None for word in words):
            raise InputError(
                f"{written} = {value} is not a plain value. Write numbers with a decimal point."
            )
        if key in _NUMBERS and key != "re_redshift":
            check_value(python_names.get(key, key), number(value), label=written)
        if settings.setdefault(key, value) != value:
            raise InputError(f"{key} is set twice, to {settings[key]} and {value}. Keep one.")
    return settings


def _with_neutrinos(state: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply mnu, nnu or num_massive_neutrinos, which a file spells in several settings."""
    if not changes:
        return state
    for name, value in changes.items():
        check_value(name, value)
    with camb_guard():
        params = build_params(state)
        current = {"nnu": params.N_eff, "num_massive_neutrinos": state["num_nu_massive"] or 1}
        mass = {"mnu": _EV_PER_OMNUH2 * state["omnuh2"]}
        params.share_delta_neff = False
        params.set_cosmology(H0=state["H0"], TCMB=state["TCMB"], **{**current, **mass, **changes})
        fresh = read_state(params)
    if "mnu" not in changes:  # the density stays, whatever mass that takes
        fresh["omnuh2"] = state["omnuh2"]
    state |= {
        key: value for key, value in fresh.items() if "nu" in key or key == "share_delta_neff"
    }
    return state
