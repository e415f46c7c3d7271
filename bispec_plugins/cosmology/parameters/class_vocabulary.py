"""CLASS's names, from its input module at version 3.4, sorted by what they do to our result."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from bispec_plugins.files.text import number

RANGED_AS = {
    "H0": "H0", "omega_b": "ombh2", "omega_cdm": "omch2", "T_cmb": "TCMB", "tau_reio": "tau",
    "z_reio": "zrei", "A_s": "As", "n_s": "ns", "alpha_s": "nrun", "beta_s": "nrunrun",
    "k_pivot": "pivot_scalar", "Omega_k": "omk", "w0_fld": "w", "wa_fld": "wa", "cs2_fld": "cs2",
    "reionization_width": "deltazrei", "N_ur": "num_nu_massless", "N_ncdm": "num_nu_massive",
    "helium_fullreio_redshift": "helium_redshift", "helium_fullreio_width": "helium_delta_redshift",
    "Neff": "nnu", "A_L": "Alens",
}  # fmt: skip
"""Parameters that are CAMB's under another name, in range if not always in meaning."""
LISTS = ("m_ncdm", "omega_ncdm", "Omega_ncdm", "T_ncdm", "deg_ncdm", "ksi_ncdm")
LENSING = {"A_L", "lcmb_rescale", "lcmb_tilt", "lcmb_pivot"}

NO_EFFECT = re.compile(
    r""".*_verbose|output.*|root|overwrite_root|write[ _].*|headers|format|lensing|non[ _]linear
    |l_max_(scalars|tensors|vectors|lss)|(primordial_)?p_k_max.*|z_pk|z_max_pk|k_output_values
    |r|r_v|(n|alpha)_[tv]|ic_v|(tensor|vector)[ _]method|gauge|selection.*|dndz.*|non_diagonal
    |number[ _]count.*|hmcode.*|halofit.*|feedback[ _]model|eta_0|c_min|z_infinity|.*_hmcode
    |nk_wiggle|pk_eq|.*_nowiggle|sd_.*|include_sz_effect|extra[ _]metric.*|nbody.*|want_.*
    |.*_in_current_gauge|accurate_lensing|delta_l_max|extrapolation_method|nonlinear_min_k_max
    |(full_)?potential|(v|r|vparam|psr|hsr)_?[0-4]|phi_end|n_star|ln_ah_ratio|inflation_behaviou?r
    |command|custom\d+|k[12]|p_\{[ri]{2}\}\^[12]|special[ _]iso
    |compute[ _]damping[ _]scale|(f|n|c|alpha)(_ad|_bi|_cdi|_nid|_niv)+""",
    re.X | re.I,
)
"""What CLASS writes, what it computes beside the adiabatic scalar modes of the CMB, and the
settings of those primordial spectra that are refused if they are chosen."""
PRECISION = re.compile(
    r"""tol_.*|.*_(sampling|stepsize|tolerance|approximation).*|l_(max|logstep|linstep|switch).*
    |k_(step|min|max|per).*|q_(lin|log).*|start_.*|.*_trigger_.*|hyper_.*|transfer_.*|recfast_.*
    |recombination|.*evolver|.*quadrature.*|sbbn[ _]file|hierarchy
    |ncdm_(maximum_q|n_momentum_bins)""",
    re.X | re.I,
)
"""Settings of CLASS's numerical methods. It receives them, and CAMB has its own."""


class Sector(NamedTuple):
    """Parameters that CLASS reads only while some piece of physics is switched on."""

    names: list[str]
    is_on: Callable[[Mapping[str, Any]], bool]
    needs: str


def is_zero(value: Any) -> bool:
    """Whether a number, or each of a list, is zero."""
    return all(number(word.strip()) == 0 for word in str(value).split(","))


def has_fluid(values: Mapping[str, Any]) -> bool:
    """Whether there is a dark-energy fluid. Given Omega_Lambda alone, it fills the budget."""
    return not is_zero(values["Omega_fld"]) if "Omega_fld" in values else "Omega_Lambda" in values


def _switched(switches: str, names: str) -> Sector:
    """Return the sector that is on while one of the amounts `switches` is not zero."""
    keys = switches.split()
    return Sector(
        [*keys, *names.split()],
        lambda values: not all(is_zero(values.get(key, 0)) for key in keys),
        f"{keys[0]} > 0",
    )


def _chosen(switch: str, default: str, words: str, names: str) -> Sector:
    """Return the sector that is on while `switch` is one of `words`."""
    return Sector(
        names.split(),
        lambda values: values.get(switch, default) in words.split(),
        f"{switch} = {words.split()[0]}",
    )


def _reionization(words: str, names: str) -> Sector:
    return _chosen("reio_parametrization", "reio_camb", words, names)


_HEATING = "DM_annihilation_efficiency DM_annihilation_cross_section"
SECTORS = (
    _switched(
        "N_ncdm",
        " ".join(LISTS) + " use_ncdm_psd_files ncdm_psd_filenames ncdm_psd_parameters",
    ),
    _switched("omega_ini_dcdm Omega_ini_dcdm omega_dcdmdr Omega_dcdmdr", "Gamma_dcdm tau_dcdm"),
    _switched(
        "f_idm omega_idm Omega_idm",
        "m_idm idm_soundspeed cross_idm_b n_index_idm_b u_idm_g cross_idm_g n_index_idm_g",
    ),
    _switched(
        "xi_idr N_idr N_dg",
        """stat_f_idr idr_nature a_idm_dr a_dark Gamma_0_nadm n_index_idm_dr nindex_idm_dr
        nindex_dark b_idr b_dark alpha_idm_dr alpha_dark beta_idr beta_dark""",
    ),
    Sector(
        """w0_fld wa_fld cs2_fld use_ppf c_gamma_over_c_fld fluid_equation_of_state
        Omega_EDE""".split(),
        has_fluid,
        "Omega_Lambda = 0 and no Omega_fld",
    ),
    _switched(
        "Omega_scf", "scf_parameters attractor_ic_scf scf_tuning_index scf_shooting_parameter"
    ),
    _switched(
        _HEATING,
        " ".join(
            f"DM_annihilation_{end}"
            for end in "mass fraction variation z zmax zmin f_halo z_halo".split()
        ),
    ),
    _switched("DM_decay_fraction", "DM_decay_Gamma"),
    _switched("PBH_evaporation_fraction", "PBH_evaporation_mass"),
    _switched(
        "PBH_accretion_fraction",
        " ".join(
            f"PBH_accretion_{end}"
            for end in "mass recipe relative_velocities ADAF_delta eigenvalue".split()
        ),
    ),
    _switched(
        f"{_HEATING} DM_decay_fraction PBH_evaporation_fraction PBH_accretion_fraction",
        "f_eff_type f_eff f_eff_file chi_type chi_file",
    ),
    _reionization(
        "reio_camb reio_half_tanh",
        """tau_reio z_reio reionization_exponent reionization_width helium_fullreio_redshift
        helium_fullreio_width""",
    ),
    _reionization(
        "reio_bins_tanh", "binned_reio_num binned_reio_z binned_reio_xe binned_reio_step_sharpness"
    ),
    _reionization("reio_many_tanh", "many_tanh_num many_tanh_z many_tanh_xe many_tanh_width"),
    _reionization("reio_inter", "reio_inter_num reio_inter_z reio_inter_xe"),
    _chosen("Pk_ini_type", "analytic_Pk", "inflation_H", "H_0 H_1 H_2 H_3 H_4"),
    _chosen(
        "varying_fundamental_constants",
        "none",
        "instantaneous",
        "varying_alpha varying_me varying_transition_redshift bbn_alpha_sensitivity",
    ),
)

KEYS = {
    *RANGED_AS, *LENSING, *(name for sector in SECTORS for name in sector.names),
    "h", "Omega_b", "Omega_cdm", "omega_m", "Omega_m", "YHe", "100*theta_s", "theta_s_100",
    "ln10^{10}A_s", "ln_A_s_1e10", "N_eff", "Omega_ur", "omega_ur", "Omega_g", "omega_g",
    "ceff2_ur", "cvis2_ur", "Omega_Lambda", "Omega_fld", "reio_parametrization", "ic", "modes",
    "sigma8", "S8", "Pk_ini_type", "P_k_ini type", "varying_fundamental_constants",
}  # fmt: skip
"""The names that change the physics."""
