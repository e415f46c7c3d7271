from bispec_plugins.arrays import Array


def running_equilateral(k1: Array, k2: Array, k3: Array, *, n_fnl: float = 0.2) -> Array:
    """An equilateral shape whose amplitude runs as K^n_fnl, with K = k1 + k2 + k3 in 1/Mpc."""
    K = k1 + k2 + k3
    return 27 * k1 * k2 * k3 / K**3 * (K / 0.15) ** n_fnl
