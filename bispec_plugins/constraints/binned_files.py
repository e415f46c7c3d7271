"""The file of a binned shape function: an .npz with the arrays x, y, data and cov."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.binned import CITATION, BinnedShape
from bispec_plugins.constraints.download import WHERE
from bispec_plugins.errors import InputError
from bispec_plugins.files.identity import by_content, identity
from bispec_plugins.files.numpy_files import load_numpy
from bispec_plugins.files.text import existing_file
from bispec_plugins.primordial.triangles import local_template

LIMIT_MB = 50
_KEYS = ("x", "y", "data", "cov")
_RELEASE_BINS = 171
_RELEASE_FIGURES = (175.9, 4.127, 5.839)
"""chi^2 about zero, and f_NL and sigma of the local shape without a tilt. They tell the release
from another file of its format, however its digits were stored."""


def read_binned_shape(path: Path) -> BinnedShape:
    """Return the data in a file, which is judged by its content alone."""
    return _parsed(str(path), identity(by_content(existing_file(path, limit_mb=LIMIT_MB))))


@functools.lru_cache(maxsize=2)
def _parsed(path: str, content: str) -> BinnedShape:
    try:
        x, y, values, covariance = _checked(load_numpy(path, LIMIT_MB))
        data = BinnedShape(x, y, values, covariance, "")
    except (np.linalg.LinAlgError, InputError) as error:
        reason = error if isinstance(error, InputError) else "cov is not positive definite"
        raise InputError(
            f"{path} is neither a binned shape function nor a file from 'bispec measure': "
            f"{reason}. {WHERE}"
        ) from None
    template = data.whitening @ local_template(x, y, np.ones_like(x))
    information = template @ template
    figures = (
        data.whitened @ data.whitened,
        template @ data.whitened / information,
        information**-0.5,
    )
    if len(x) == _RELEASE_BINS and np.allclose(figures, _RELEASE_FIGURES, rtol=1e-3):
        data.name = f"Planck PR4 binned shape function, T and E ({Path(path).name})"
        data.citation = CITATION
    else:
        data.name = f"{Path(path).name}, in the format of Planck PR4 but with other values"
    return data


def _checked(arrays: Any) -> tuple[Array, Array, Array, Array]:
    for key in _KEYS:
        if not isinstance(arrays, dict) or key not in arrays:
            raise InputError(f"it has no array {key}")
        if arrays[key].dtype.kind not in "fiu" or not np.isfinite(arrays[key]).all():
            raise InputError(f"{key} must hold finite real numbers")
    x, y, values, covariance = (arrays[key].astype(float) for key in _KEYS)
    if not x.shape == y.shape == values.shape == (x.size,) or covariance.shape != (x.size,) * 2:
        raise InputError("x, y and data must have one length n, and cov the shape (n, n)")
    slack = 1e-6  # single precision
    if not np.all((x > 0) & (x <= y + slack) & (y <= 1 + slack) & (x + y >= 1 - slack)):
        raise InputError("x = k1/k3 and y = k2/k3 must be triangles with k1 <= k2 <= k3")
    if len(set(zip(x, y))) < len(x) or not np.any(np.diff(np.sort(np.log(x))) > 1e-3):
        raise InputError("its bins must be distinct, with several values of x")
    variances = np.diag(covariance)
    if variances.min() <= 0:
        raise InputError("cov is not positive definite")
    if np.any(abs(covariance - covariance.T) > slack * np.sqrt(np.outer(variances, variances))):
        raise InputError("cov is not symmetric")
    # Rounding must not open a triangle that lies on the folded edge.
    return np.maximum(x, (1 - y) * (1 + 1e-12)), y, values, covariance
