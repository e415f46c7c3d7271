"""Calling a user's function: its parameters, arrays or scalars, and values that are no use."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import BispecError, ShapeError

_ROUNDING = 1e-12
"""An imaginary part below this share is what rounding leaves of conjugate terms."""

_ONE_AT_A_TIME = threading.RLock()
"""Users' functions need not be thread-safe."""


class Caller:
    """Calls a function of (k1, k2, k3) with arrays if that works, or else with scalars."""

    def __init__(self, function: Callable[..., Any], keywords: Mapping[str, Any], name: str):
        self._function, self._keywords, self._name = function, keywords, name
        self.takes_arrays: bool | None = None
        """None until the function has been tried."""

    def __call__(self, points: Array) -> Array:
        """Return the values at `points`, shape (3, n), which must be real and finite."""
        with _ONE_AT_A_TIME, np.errstate(all="ignore"):
            values = self._evaluate(points)
        finite = np.isfinite(values)
        bad = ~finite | (abs(np.imag(values)) > _ROUNDING * abs(values))
        if bad.any():
            at = int(bad.argmax())
            fault = "is complex" if finite[at] else "is not finite (NaN or infinite)"
            raise ShapeError(
                f"The shape {self._name!r} {fault} at {spelled(points[:, at])}: S = "
                f"{np.real_if_close(values[at])}. It must be real and finite on every triangle."
            )
        return np.asarray(values.real, dtype=float)

    def _evaluate(self, points: Array) -> Any:
        count = points.shape[1]
        if self.takes_arrays is None and count > 1:
            a_few = points[:, :: max(1, count // 7)]
            self.takes_arrays = self._works_on_arrays(a_few)
        if self.takes_arrays is not False:
            try:
                return self._on_arrays(points)
            except BispecError:
                raise
            except Exception:  # one at a time, it either works or shows where it fails
                pass
        return self._on_scalars(points)

    def _works_on_arrays(self, points: Array) -> bool:
        """Whether arrays give what scalars do. With np.max([k1, k2, k3]), say, they do not."""
        try:
            together = self._on_arrays(points)
        except Exception:
            return False
        try:
            apart = self._on_scalars(points)
        except ShapeError:
            return True
        slack = 1e-9 * np.abs(np.nan_to_num(apart)).max()
        return bool(np.allclose(together, apart, rtol=1e-6, atol=slack, equal_nan=True))

    def _on_arrays(self, points: Array) -> Any:
        values = np.asarray(self._function(*points.copy(), **self._keywords))
        values = np.vectorize(complex)(values) if values.dtype == object else values + 0.0
        return np.broadcast_to(values, points.shape[1:])

    def _on_scalars(self, points: Array) -> Any:
        return np.array([self._on_one(point) for point in points.T.tolist()])

    def _on_one(self, point: list[float]) -> Any:
        try:
            value = np.asarray(self._function(*point, **self._keywords)).item()
            # The numbers of mpmath and sympy convert as Python's own do.
            return complex(value) if hasattr(value, "__complex__") else value + 0.0
        except BispecError:
            raise
        except Exception as error:
            raise ShapeError(
                f"The shape {self._name!r} failed to give one number at {spelled(point)}: "
                f"{type(error).__name__}: {error}"
            ) from error


def spelled(k: Any) -> str:
    """Return one triangle as a message shows it."""
    return f"(k1, k2, k3) = ({k[0]:.6g}, {k[1]:.6g}, {k[2]:.6g})"


def signature(function: Callable[..., Any]) -> inspect.Signature:
    """Return a function's signature. Compiled functions hide theirs, and count as taking any k."""
    with contextlib.suppress(ValueError):
        if not isinstance(function, np.ufunc):  # whose keywords are NumPy's, and no parameters
            return inspect.signature(function)
    return inspect.signature(lambda *k: None)


def keyword_defaults(function: Callable[..., Any], name: str) -> dict[str, Any]:
    """Return the parameters that follow the three wavenumbers, with their defaults."""
    arguments = signature(function)
    try:
        wavenumbers = arguments.bind_partial(1, 2, 3).arguments
    except TypeError:
        raise ShapeError(f"The shape {name!r} must take three wavenumbers (k1, k2, k3).") from None
    defaults = {}
    for key, parameter in arguments.parameters.items():
        is_keyword = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        # With a number for its default, as in power=2, the name is the user's own.
        is_spectrum = key == "power" and not isinstance(parameter.default, Real)
        if is_keyword and not is_spectrum and key not in wavenumbers:
            defaults[key] = parameter.default
    return defaults
