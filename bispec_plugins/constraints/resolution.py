"""What the bins can say about a shape.

The fit takes one value a bin: t = S / C at the bin's centre and at one scale. The data are an
average over the bin and over all scales. So t is also sampled there, and the fit is repeated.
"""

from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.contracts import Doubt
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.power import Power

RELEASE_POWER = Power(lambda k: 2.1e-9 * (k / 0.05) ** (0.9660499 - 1), 2.1e-9)
"""The primordial spectrum that the release assumes."""
SCALE = 0.07
"""The longest side, in 1/Mpc, at which a shape is read. The release has most weight there."""
DOUBTFUL = 0.1
"""A change of f_NL by this many sigma, or of sigma by this share, draws a warning."""
HOPELESS = 0.5
"""Beyond this, a shape is refused."""

_SCALES = np.array([1.1, 2.1, 3.7, 6.1, 9.4, 14.3, 21, 30.5, 43, 58, 79, 103, 137]) / 1000
"""Longest sides that leave no gap in k1 + k2 + k3. Uneven steps keep a wave from hiding."""
_RAYS = np.array([(1.0, 1.0, 1.0), (0.56, 0.61, 1.0), (0.2, 0.93, 1.0)]).T
_RAY_ROWS = 2
"""Each of those triangles grows from k3 = 0.002 to 0.2/Mpc through this many rows, in steps of
1.4%. That shows a feature in one k, which the scales would step over."""
_ACROSS = np.array([-0.821441, -0.449920, 0, 0.449920, 0.821441])
_ACROSS_WEIGHTS = np.array([0.051658, 0.239473, 0.417738, 0.239473, 0.051658])
"""The Gauss rule for the difference of two numbers that each fill a bin of unit width."""
_ANGLES = 6
_SQUEEZED = 0.25
"""Below this k1 / k3, at most four bins share the whole range of the angle."""

_USE_MAPS = "Use a measurement of the maps: run 'bispec measure', and give its file as the data."
_CAUSES = {
    "scale": ("runs with scale, and the bins average over all scales", _USE_MAPS),
    "not S": (
        "falls as k^-6, as B_zeta does",
        "If this function is B_zeta, multiply it by (k1 k2 k3)^2 to get S. " + _USE_MAPS,
    ),
    "angle": (
        "depends on the angle of squeezed triangles, which the bins do not resolve",
        _USE_MAPS,
    ),
    "bins": ("oscillates or peaks between the bins", _USE_MAPS),
    "coarse": ("is too uncertain itself, as a coarse table is", "Add rows between those it has."),
    "table": (
        "rests on a table that ends where the bins still have weight",
        "Add rows to the table, down to k1 / k3 = 0.001.",
    ),
}


def tilt(triangles: Array) -> Array:
    """Return C for the release's spectrum. The sides are along the first axis."""
    return np.asarray(RELEASE_POWER(triangles).prod(axis=0) ** (2 / 3))


@dataclass(frozen=True)
class Change:
    """How far a result would move if something that the fit ignores were counted."""

    cause: str
    fnl: float
    """In units of sigma."""
    sigma: float
    """As a share of sigma."""

    @property
    def size(self) -> float:
        return max(self.fnl, self.sigma)


class BinProbes:
    """The triangles on which a shape is tried. Each row of `triangles[side]` has one in each bin.

    The rows are the centres, then the centres at other scales, then points within the bins, then
    the rays.
    """

    def __init__(self, x: Array, y: Array, width: float, whitening: Array, whitened: Array):
        self._x, self._whitening, self._whitened = x, whitening, whitened
        centres = np.array([x, y, np.ones_like(x)])
        self.centres = SCALE * centres
        # A long wave beyond the horizon has no weight, so squeezed bins stay at smaller scales.
        longest = np.maximum(_SCALES[:, None], SCALE * x.min() / x)
        within, self._weights = _within_bins(x, y, width)
        growing = np.geomspace(0.002, 0.2, _RAY_ROWS * len(x))
        rays = (_RAYS[:, :, None] * growing).reshape(3, -1, len(x))
        self._ray_rows, self._ray_weights = rays.shape[1], _information(growing)
        rows = [self.centres[:, None], longest * centres[:, None], SCALE * within, rays]
        self._triangles = np.concatenate(rows, axis=1)
        self._tilt = tilt(self._triangles)
        self._scale_weights = _information(_SCALES)

    def sample(self, bound: BoundShape) -> Array:
        """Return t on all the rows, and a last row for the centres under a table's other choice."""
        shape = bound.shape
        if shape.parts:
            parts = [w * self.sample(BoundShape(part, bound.power)) for w, part in shape.parts]
            return np.asarray(sum(parts))
        values = bound(*self._triangles)
        scales = slice(1, 1 + len(_SCALES))
        rounding = 1e-9 * np.median(abs(values[0]))
        has_no_scale = np.allclose(values[scales], values[0], rtol=1e-6, atol=rounding)
        values = values / self._tilt
        if has_no_scale:  # a shape that was written without the tilt is not meant to run
            values[scales] = values[0]
        other = values[0]
        if shape.assumption:
            other = BoundShape(shape.assumption.otherwise, bound.power)(*self.centres)
            other = other / self._tilt[0]
        return np.vstack([values, other])

    def doubt(self, name: str, samples: Array, error: float = 0.0) -> Doubt | None:
        """Return what speaks against the fit of a shape whose own values have this error."""
        changes = self.changes(samples, error)
        worst = max(changes, key=lambda change: change.size)
        if worst.size <= DOUBTFUL:
            return None
        # A shape that runs also varies within the bins, so the first cause is the one to name.
        least = max(DOUBTFUL, min(worst.size, 1) / 2)
        named = next((change for change in changes if change.size > least), worst)
        cause, advice = _CAUSES[named.cause]
        fatal = worst.size > HOPELESS
        effect = "So these data cannot constrain it."
        if not fatal:
            effect = f"That may move f_NL by {worst.fnl:.2f} sigma, and sigma by {worst.sigma:.0%}."
        return Doubt(f"{name} {cause}. {effect} {advice}", fatal)

    def changes(self, samples: Array, error: float = 0.0) -> list[Change]:
        """Return the changes from the scale, from within the bins, and from a table."""
        edges = [1, 1 + len(_SCALES), -1 - self._ray_rows, -1]
        centre, scales, within, rays, other = np.split(samples, edges)
        template = self._whitening @ centre[0]
        if not np.any(template):
            return [
                Change(
                    "scale" if scales.any() or rays.any() else "bins",
                    np.inf if samples.any() else 0,
                    0,
                )
            ]
        return [
            self._from_scale(template, scales),
            self._from_rays(rays, centre[0]),
            self._from_within(template, centre[0], within),
            self._compared("table", template, other[0]),
            Change("coarse", error, error),
        ]

    def _from_scale(self, template: Array, scales: Array) -> Change:
        """The data hold nothing on the scale, so the change of f_NL is an rms over skies."""
        size = np.linalg.norm(template)
        others = scales @ self._whitening.T / size
        shift = np.sqrt(self._scale_weights @ np.sum((others - template / size) ** 2, axis=1))
        sizes = np.linalg.norm(others, axis=1)
        sigma = abs((self._scale_weights @ sizes**2) ** -0.5 - 1)
        is_bispectrum = 0.5 < sizes[-1] / (SCALE / _SCALES[-1]) ** 6 < 2 and sizes[0] > 1e6
        return Change("not S" if is_bispectrum else "scale", float(shift), float(sigma))

    def _from_rays(self, rays: Array, centre: Array) -> Change:
        """Return the rms, over the information, of what a cubic in ln k misses along the rays."""
        rays, root = rays.reshape(_RAYS.shape[1], -1).T, np.sqrt(self._ray_weights)[:, None]
        cubics = root * np.vander(np.linspace(-1, 1, len(rays)), 4)
        rest = root * rays - cubics @ np.linalg.lstsq(cubics, root * rays)[0]
        typical = np.abs(centre[self._x > _SQUEEZED]).max(initial=0) or np.abs(centre).max()
        return Change("scale", float(np.linalg.norm(rest / typical) / np.sqrt(len(rest.T))), 0.0)

    def _from_within(self, template: Array, centre: Array, within: Array) -> Change:
        mean = np.sum(self._weights * within, axis=0)
        change = self._compared("bins", template, mean)
        # What varies within a bin is information that the maps have and the bins have lost.
        lost = np.sum(((np.sqrt(self._weights) * (within - mean)) @ self._whitening.T) ** 2)
        sigma = max(change.sigma, 1 - (1 + lost / (template @ template)) ** -0.5)

        offsets = (within - centre).reshape(len(_ACROSS), _ANGLES, -1)
        by_angle = offsets[len(_ACROSS) // 2] * (self._x < _SQUEEZED)
        angular, total = (
            np.mean((part.reshape(-1, len(centre)) @ self._whitening.T) ** 2)
            for part in (by_angle, offsets)
        )
        return Change("angle" if angular > total / 3 else "bins", change.fnl, float(sigma))

    def _compared(self, cause: str, template: Array, values: Array) -> Change:
        """Return the change if `values` were fitted in place of the whitened `template`."""
        other = self._whitening @ values
        if not np.any(other):
            return Change(cause, np.inf, np.inf)
        size, other_size = np.linalg.norm(template), np.linalg.norm(other)
        difference = (other / other_size**2 - template / size**2) * size
        shift = np.linalg.norm(difference)  # the rms over skies
        if shift > DOUBTFUL / 2:  # near the limit, it matters what this sky does
            shift = max(shift, abs(difference @ self._whitened))
        return Change(cause, float(shift), float(abs(size / other_size - 1)))


def _information(k: Array) -> Array:
    """Return weights that sum to 1. They grow as k^2 until noise and damping end that."""
    information = k**2 * np.exp(-((k / 0.095) ** 4)) * np.gradient(np.log(k))
    return np.asarray(information / information.sum())


def _within_bins(x: Array, y: Array, width: float) -> tuple[Array, Array]:
    """Return triangles (3, points, bins) with k3 = 1, and weights (points, bins) that sum to 1.

    A bin holds the triangles whose three sides each lie within width / 2 of its centre in ln k.
    """
    nodes, node_weights = np.polynomial.legendre.leggauss(_ANGLES)
    dx = width * _ACROSS[:, None, None]
    k1 = x * np.exp(dx)
    low = np.maximum(np.maximum(dx, 0) - width, np.log(np.maximum(abs(1 - k1), 1e-9) / y))
    high = np.maximum(np.minimum(np.minimum(dx, 0) + width, np.log((1 + k1) / y)), low)
    dy = low + (high - low) * (nodes[:, None] + 1) / 2
    # The room that is left for k3 in its own bin, over that which the rule in dx has counted.
    spread = np.maximum(np.maximum(dx, dy), 0) - np.minimum(np.minimum(dx, dy), 0)
    density = np.maximum(width - spread, 0) / (width - abs(dx))
    weights = _ACROSS_WEIGHTS[:, None, None] * node_weights[:, None] * (high - low) * density
    k1, k2 = np.where(weights > 0, k1, x), np.where(weights > 0, y * np.exp(dy), y)
    triangles = np.array([k1, k2, np.ones_like(k2)]).reshape(3, -1, len(x))
    weights = weights.reshape(-1, len(x))
    return triangles, weights / weights.sum(axis=0)
