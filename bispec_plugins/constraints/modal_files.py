"""CMB-BEST's file of Planck's 2018 data: HDF5, with one group for each basis."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.contracts import Moments
from bispec_plugins.constraints.modal import POWER, ModalData, ModeBasis, Quadrature
from bispec_plugins.errors import InputError, unknown_name
from bispec_plugins.framework.shape_sources import resolve_shape
from bispec_plugins.primordial.bound import BoundShape

METHOD = "Sohn, Fergusson & Shellard 2023 (CMB-BEST), arXiv:2305.14646"
CITATION = f"{METHOD}, and Planck 2018 IX, arXiv:1905.05697"
_DEFAULTS = ("trio/TP", "legendre/base/TP", "legendre/hires/TP")
"""The bases of T and E, from the smallest."""
_GROUPS = (*_DEFAULTS, "trio/T", "legendre/base/T", "legendre/hires/TP_hires")
_OVERLAPS = "precomputes/mode_bispectra_covariance"
_LARGEST_P, _MOST_POINTS, _MOST_NODES = 40, 50_000_000, 2000
PUBLISHED = {
    "local": (-1.090607, 4.956441, 5.308613),
    "equilateral": (-21.855935, 45.101738, 48.982510),
    "orthogonal": (-31.906637, 21.950178, 24.035169),
}
"""f_NL, its Fisher error and its scatter in legendre/base/TP, from CMB-BEST's example notebook."""
_FNL_SIGMAS, _SIGMA_SHARE = 0.06, 0.02
"""How near a file must come to those. CMB-BEST's two solvers differ by up to 0.05 sigma."""


def is_modal_file(path: Path) -> bool:
    """Whether an HDF5 file has CMB-BEST's groups."""
    import h5py

    with contextlib.suppress(OSError), h5py.File(path, "r") as file:
        return "trio" in file or "legendre" in file
    return False


def read_modal_data(path: Path, basis: str | None = None) -> ModalData:
    """Return the data in a file. It is called Planck's only if it gives the published fits."""
    status = path.stat()  # the file is too large to hash each time, and an edit changes its ctime
    stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    bases, mismatch = _contents(path.resolve(), stamp)
    if basis is not None and basis not in bases:
        hint = " The order of sinleg's modes is not known, so it is not read." * (
            "sinleg" in str(basis)
        )
        raise unknown_name(f"basis of {path.name}:", basis, bases, hint)
    chosen = {name: bases[name] for name in ([basis] if basis else _DEFAULTS) if name in bases}
    if not chosen:
        raise InputError(f"{path} has no basis of T and E. Pass basis={next(iter(bases))!r}.")
    data = ModalData(chosen, f"Planck 2018 in CMB-BEST's modes ({path.name})")
    data.citation = CITATION
    if mismatch:
        data.name = f"{path.name}, in the format of CMB-BEST but with other values"
        data.citation = f"the makers of this file, and for the method {METHOD}"
        data.warning = f"{path.name} does not give CMB-BEST's published fits: {mismatch}."
    return data


@functools.lru_cache(maxsize=1)
def _contents(path: Path, stamp: tuple[int, ...]) -> tuple[dict[str, Callable[[], ModeBasis]], str]:
    """Return what reads each basis once, and how the file differs from the published one."""
    with _opened(path) as file:
        names = [name for name in _GROUPS if name in file]
    if not names:
        raise InputError(f"{path} has none of CMB-BEST's bases, such as {_DEFAULTS[1]}.")
    bases: dict[str, Callable[[], ModeBasis]] = {
        name: functools.cache(functools.partial(_basis, path, name)) for name in names
    }
    if _DEFAULTS[1] not in bases:
        return bases, f"it lacks their basis, {_DEFAULTS[1]}"
    basis, differences = bases[_DEFAULTS[1]](), []
    for name, (fnl, *sigmas) in PUBLISHED.items():
        row = basis.of(BoundShape(resolve_shape(name), POWER))
        information = row @ basis.moments.response @ row
        own = row @ (basis.moments.statistic - basis.lensing) / information
        errors = information**-0.5, np.linalg.norm(row @ basis.moments.noise) / information
        if not (
            abs(own - fnl) < _FNL_SIGMAS * sigmas[0] and np.allclose(errors, sigmas, _SIGMA_SHARE)
        ):
            differences.append(
                f"{name} is {own:.2f} +- {errors[1]:.2f} (Fisher {errors[0]:.2f}), and not "
                f"{fnl:.2f} +- {sigmas[1]:.2f} ({sigmas[0]:.2f})"
            )
    return bases, "; ".join(differences)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"{path} is damaged, or is not laid out as CMB-BEST's file is ({error}). Fetch it "
            "again."
        ) from error


def _basis(path: Path, name: str) -> ModeBasis:
    with _opened(path) as file:
        group = file[name]
        count = len(group[_OVERLAPS])
        p = next((p for p in range(1, _LARGEST_P + 1) if p * (p + 1) * (p + 2) == 6 * count), 0)
        if not p:
            raise ValueError(f"{count} modes are not those of up to {_LARGEST_P} functions")
        maps = len(group["beta_cubic"])
        if maps < 3:
            raise ValueError(f"{name} has too few simulations")
        cubic, linear = (_array(group, f"beta_{part}", maps, count) for part in ("cubic", "linear"))
        statistics, share = (cubic - 3 * linear) / 6, _number(group, "parameter_f_sky") / 6
        simulated = statistics[1:] - statistics[1:].mean(axis=0)
        response = share * _array(group, "gamma", count, count)
        moments = Moments(statistics[0], response, simulated.T / np.sqrt(maps - 1))
        overlaps = _array(group, _OVERLAPS, count, count)
        if np.diag(overlaps).min() <= 0:
            raise ValueError(f"a mode of {name} has no norm")
        functions = (_powers if name.startswith("trio") else _legendre)(group, p)
        lensing = share * _array(group, "beta_LISW", count)
        return ModeBasis(name, functions, _quadrature(group), overlaps, moments, lensing)


def _array(group: Any, name: str, *shape: int) -> Array:
    if group[name].shape != shape:
        raise ValueError(f"{group[name].name} has the shape {group[name].shape}, and not {shape}")
    values = np.asarray(group[name], dtype=float)
    if not np.isfinite(values).all():
        raise ValueError(f"{group[name].name} is not finite")
    return values


def _number(item: Any, name: str) -> float:
    value = float(np.asarray(item.attrs[name]).item())
    if not 0 <= value < np.inf:
        raise ValueError(f"{name} is {value}")
    return value


def _quadrature(group: Any) -> Quadrature:
    where = np.asarray(group[_OVERLAPS].attrs["quadrature"]).item()
    rule = group.file[where.decode() if isinstance(where, bytes) else where]
    count, size = len(rule["weights"]), int(_number(group[_OVERLAPS], "tetrapyd_N_k"))
    if count > _MOST_POINTS or size > _MOST_NODES:
        raise ValueError(f"the limits are {_MOST_POINTS} points and {_MOST_NODES} nodes")
    nodes = np.linspace(_number(group, "mode_k_min"), _number(group, "mode_k_max"), size)
    indices, k = _array(rule, "indices", 3, count).astype(int), _array(rule, "grid", 3, count)
    if indices.min() < 0 or not np.allclose(nodes[indices], k, 0, 0.01 * nodes[-1] / size):
        raise ValueError("its triangles are not at their nodes")
    k[0] = np.minimum(k[0], (k[1] + k[2]) * (1 - 1e-12))  # rounding must not open a flat triangle
    return Quadrature(nodes, indices, k, _array(rule, "weights", count))


def _powers(group: Any, p: int) -> Callable[[Array], Array]:
    """q_j = k^2 u^(j - 3), with u^-3 proportional to the power spectrum."""
    pivot, ns = _number(group, "parameter_k_pivot"), _number(group, "parameter_n_scalar")

    def functions(k: Array) -> Array:
        u = pivot * (k[:, None] / pivot) ** ((4 - ns) / 3)
        return np.asarray(k[:, None] ** 2 * u ** (np.arange(p) - 3.0))

    return functions


def _legendre(group: Any, p: int) -> Callable[[Array], Array]:
    """q_0 = k_min k^(ns - 2) less a polynomial, and then Legendre's polynomials in k."""
    low, high = _number(group, "mode_k_min"), _number(group, "mode_k_max")
    ns = _number(group, "parameter_n_scalar")
    subtracted: Array = np.zeros(p - 1)
    norms: Array = np.ones(p)
    if _number(group, "mode_orthogonalised"):
        subtracted = _array(group, "orthogonalisation_coefficients", p - 1)
    if _number(group, "mode_normalised"):
        norms = _array(group, "mode_normalisations", p)

    def functions(k: Array) -> Array:
        polynomials = np.polynomial.legendre.legvander((2 * k - low - high) / (high - low), p - 2)
        return (
            np.column_stack([low * k ** (ns - 2) - polynomials @ subtracted, polynomials]) / norms
        )

    return functions
