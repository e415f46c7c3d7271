"""The smooth function that is fitted to a table of a shape, and its error."""

from typing import Any

import numpy as np
import scipy

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError, ShapeError
from bispec_plugins.files.readings import cure
from bispec_plugins.numerics.quadrature import smooth_cut
from bispec_plugins.numerics.smoothing import fit_scattered
from bispec_plugins.primordial.power import SCALE_INVARIANT, Power
from bispec_plugins.primordial.table_files import ShapeColumns
from bispec_plugins.primordial.table_rows import distinct_rows, log_coordinates, tilts, trends
from bispec_plugins.primordial.triangles import FLOOR, TYPICAL_K, local_template, sample_triangles

MIN_TRIANGLES = 40
_FADE = np.log(1.5)
"""With outside="zero", S fades out over this distance in ln k: a step cannot be resolved."""
_DAMPED_GAIN = 15
"""Where S is damped at high k, b at high l is a small remainder of oscillating terms. The fit's
errors do not cancel with them, and were measured to weigh up to this much more: docs/tables.md."""
_QUANTITIES = {"S": "S", "B": "B_zeta in Mpc^6", "t": "S = (5/18) B / (P1 P2 P3)^(2/3), tilted"}


class Interpolant:
    """S = K^tilt x^squeeze F(ln K, x, ((k3 - k2)/k1)^2), with F a smooth spline.

    Here k1 <= k2 <= k3 and x = 2 k1 / (k2 + k3). A symmetric shape is smooth in these. One whose
    two long legs differ is not even in k3 - k2, so with `is_even` false the last is not squared.
    """

    def __init__(
        self,
        columns: ShapeColumns,
        quantity: str | None,
        skip_open: bool,
        name: str,
        is_even: bool = True,
    ) -> None:
        self._power = 1 + is_even
        self.name, self.has_scale = name, columns.has_scale
        rows = distinct_rows(columns, skip_open=skip_open)
        k, values = rows.k, rows.values
        if len(values) < MIN_TRIANGLES:
            raise InputError(
                f"{name} has {len(values)} distinct triangles, and needs {MIN_TRIANGLES}."
            )
        logs = log_coordinates(k)
        self.low, self.high, self.k_range = logs.min(axis=1), logs.max(axis=1), (k.min(), k.max())
        if self.has_scale and np.ptp(logs[0]) < 1e-3:
            raise InputError(f"{name} has one value of k1 + k2 + k3. Give it as alpha, beta and S.")
        opening = self._coordinates(k)[:, 2] ** (2 / self._power)
        if (
            self.high[1] < -0.3
            or np.ptp(logs[1]) < 0.3
            or np.histogram(opening, [0, 0.1, 0.5, 1])[0].min() == 0
        ):
            raise InputError(
                f"{name} must cover equilateral, squeezed and flat triangles, and those between."
            )
        self.quantity = self._quantity(columns.quantity, quantity, k, values)
        if self.quantity == "B":
            values = (
                values * k.prod(axis=0) ** 2 / (18 / 5 * (2 * np.pi**2 * SCALE_INVARIANT.As) ** 2)
            )
        self.trends = trends(k, values, self.has_scale)
        self.slopes = self.trends.powers
        reduced = values / np.exp(self.slopes @ logs)
        live = self.trends.level(logs[0]) >= 0.5
        self.size = float(np.median(np.abs(reduced[live])) or 1)
        start = (4 if self.has_scale else 1, 6, 4)
        weights = self._weights(k, reduced)
        gain = _DAMPED_GAIN if self.trends.levels[-1] < 0.1 else 1
        self.spline, others, held_out = fit_scattered(
            self._coordinates(k), reduced, weights, start, target=1e-4 / gain
        )
        self.error = min(gain * self._error(others, held_out) + rows.noise, 1.0)
        misses = (self.spline(self._coordinates(k)) - reduced) * weights
        self.scatter = float(np.hypot(np.sqrt(np.mean(misses**2)), rows.noise))
        """The relative rms of what the rows hold beyond a smooth function of the triangle."""
        self._rows = self._coordinates(k)
        self.facts = [*columns.facts, _QUANTITIES[self.quantity], *rows.facts]
        self.facts.append(f"the fit is good to {100 * self.error:.2g}%")

    def error_on(self, k: Array) -> float:
        """Return the error on some triangles, which is less if they are all rows of the table."""
        distances, _ = scipy.spatial.KDTree(self._rows).query(self._coordinates(np.sort(k, axis=0)))
        return min(self.error, 3 * self.scatter) if distances.max() < 1e-3 else self.error

    def _error(self, others: list[Any], held_out: float) -> float:
        """Return the relative error that the fit puts on b."""
        probes = sample_triangles(2000, squeeze=0.02)
        scales = self.low[0] + (self.high[0] - self.low[0]) * np.linspace(0, 1, 2000)
        probes *= TYPICAL_K * np.exp(scales) / probes.sum(axis=0)
        probes = probes[:, self._beyond(probes).max(axis=0) <= 0]
        if not probes.size:
            return held_out
        points = self._coordinates(probes)
        fitted = self.spline(points)
        gaps = np.max([np.abs(other(points) - fitted) for other in others], axis=0)
        between = np.quantile(gaps * self._weights(probes, fitted), 0.98)
        return float(held_out + 2 * between)

    def _weights(self, k: Array, reduced: Array) -> Array:
        """Return 1 over what the errors of F are measured against."""
        floor = 0.3 * self.trends.level(log_coordinates(k)[0])
        local = FLOOR * local_template(*k) / np.exp(self.slopes[1] * log_coordinates(k)[1])
        return np.asarray(1 / np.maximum(np.abs(reduced), self.size * np.maximum(floor, local)))

    def _beyond(self, k: Array) -> Array:
        """Return the logarithmic distance past each limit of the table."""
        scale, ratio = log_coordinates(k)
        beyond = [self.low[1] - ratio]
        if self.has_scale:
            beyond += [np.log(self.k_range[0] / k[0]), np.log(k[2] / self.k_range[1])]
            beyond += [self.low[0] - scale, scale - self.high[0]]
        return np.array(beyond)

    def __call__(self, k: Array, outside: str | None, power: Power) -> Array:
        shape, k = k.shape[1:], np.sort(k.reshape(3, -1), axis=0)
        logs, beyond = log_coordinates(k), self._beyond(k)
        if outside is None and np.max(beyond) > 1e-6:
            extent = (
                f"k from {self.k_range[0]:.3g} to {self.k_range[1]:.3g} and "
                if self.has_scale
                else ""
            )
            raise ShapeError(
                f"{self.name} covers {extent}k1/k2 down to {np.exp(self.low[1]):.3g}, but S is "
                "needed beyond. Choose what happens there: outside=zero or outside=extrapolate."
            )
        values = self.spline(self._coordinates(k)) * np.exp(self.slopes @ logs)
        if outside == "zero":
            values *= smooth_cut(beyond / _FADE, start=0).prod(axis=0)
        if self.quantity == "B":  # it is given whole, so S must undo the amplitude put on it
            values *= (SCALE_INVARIANT.As / power.As) ** 2
        if self.quantity == "t":
            values *= (power(k[0]) * power(k[1]) * power(k[2])) ** (2 / 3)
        return np.asarray(values).reshape(shape)

    def _coordinates(self, k: Array) -> Array:
        scale, ratio = log_coordinates(k)
        x = (scale - self.low[0]) / np.maximum(self.high[0] - self.low[0], 1e-3)
        # Shapes change most where the sides are alike, so the root puts more knots there.
        y = (np.sqrt(1 - ratio) - 1) / max(np.sqrt(1 - self.low[1]) - 1, 1e-3)
        return np.asarray(np.clip(np.array([x, y, ((k[2] - k[1]) / k[0]) ** self._power]).T, 0, 1))

    def _quantity(self, named: str | None, given: str | None, k: Array, values: Array) -> str:
        if given and named and given != named.replace("t", "B"):
            raise InputError(f"{self.name} names its column {named}, but quantity is {given}.")
        quantity = named or given or (None if self.has_scale else "S")
        if quantity == "B" and not self.has_scale:
            raise InputError(
                f"{self.name}: alpha and beta need S, because B_zeta depends on scale."
            )
        if quantity is not None:
            return quantity
        # Near scale invariance S is flat and B_zeta falls as K^-6. A damped S falls only at high K.
        tilt = tilts(k, values)[:2][-1]
        if min(abs(tilt), abs(tilt + 6)) > 1.5:
            raise InputError(
                f"{self.name} does not show whether it holds S or B_zeta (quantity=B). "
                + cure(self.name, "quantity=S")
            )
        return "S" if tilt > -3 else "B"
