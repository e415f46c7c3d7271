"""What the bins can say about a shape.

The fit takes one value a bin: t = S / C at the bin's centre and at one scale. The data are an
average over the bin and over all scales. So t is also sampled there, and the fit is repeated.
"""

from dataclasses import dataclass

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.constraints.contracts import Doubt, Moments
from bispec_plugins.constraints.lensing_shape import lensing_shape
from bispec_plugins.constraints.linear import DOUBTFUL, HOPELESS, UNCERTAIN, View
from bispec_plugins.constraints.sensitivity import planck_share
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.power import Power

RELEASE_POWER = Power(lambda k: 2.1e-9 * (k / 0.05) ** (0.9660499 - 1), 2.1e-9)
"""The primordial spectrum that the release assumes."""
SCALE = 0.07
"""The longest side, in 1/Mpc, at which a shape is read."""

_RAYS = np.array([(1.0, 1.0, 1.0), (0.56, 0.61, 1.0), (0.2, 0.93, 1.0)]).T
"""Each of these triangles grows from k3 = 0.002 to 0.2/Mpc, which shows a feature in one k that the
scales would step over."""
_SQUEEZED = 0.25
"""Below this k1 / k3, at most four bins share the whole range of the angle."""

_USE_MAPS = "Use a measurement of the maps: run 'bispec measure', and give its file as the data."
_USE_MODES = (
    "For running and slow waves, use data='cmb-best' or --data cmb-best. For faster waves, run "
    "'bispec measure' on a map, and give its file as the data."
)
_CAUSES = {
    "scale": ("runs with scale, and the bins average over all scales", _USE_MODES),
    "not S": (
        "falls as k^-6, as B_zeta does",
        "If this function is B_zeta, multiply it by (k1 k2 k3)^2 to get S. " + _USE_MODES,
    ),
    "angle": (
        "depends on the angle of squeezed triangles, which the bins do not resolve",
        _USE_MAPS,
    ),
    "bins": ("oscillates or peaks between the bins", _USE_MODES),
    "coarse": ("is too uncertain itself", UNCERTAIN),
    "table": (
        "rests on a table that ends where the bins still have weight",
        "Add rows to the table, down to k1 / k3 = 0.001.",
    ),
}


@dataclass(frozen=True)
class _Rule:
    """How finely a shape is tried."""

    scales: tuple[float, ...]
    """Longest sides in 0.001/Mpc. Uneven steps keep a wave from hiding."""
    across: tuple[tuple[float, ...], tuple[float, ...]]
    """The Gauss rule for the difference of two numbers that each fill a bin of unit width."""
    angles: int
    ray_steps: int


_FULL = _Rule(
    (1.1, 2.1, 3.7, 6.1, 9.4, 14.3, 21, 30.5, 43, 58, 79, 103, 131, 163),
    (
        (-0.821441, -0.44992, 0, 0.44992, 0.821441),
        (0.051658, 0.239473, 0.417738, 0.239473, 0.051658),
    ),
    angles=6,
    ray_steps=342,
)
_SPARING = _Rule((13, 47, 88, 135), ((-0.408248, 0.408248), (0.5, 0.5)), angles=2, ray_steps=24)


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


class BinProbes(View):
    """The bins, and the triangles on which a shape is tried.

    Those are the centres, the centres at other scales, points within the bins, and the rays.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        width: float,
        whitening: Array,
        whitened: Array,
        rule: _Rule = _FULL,
    ) -> None:
        self._given = x, y, width, whitening, whitened
        self._x, self._whitening, self._whitened, self._rule = x, whitening, whitened, rule
        centres = np.array([x, y, np.ones_like(x)])
        self.triangles = SCALE * centres
        self._from_shape = (whitening / tilt(self.triangles)).T
        self.moments = Moments(whitened, np.eye(len(x)), np.eye(len(x)))
        self.lensing = whitening @ lensing_shape(centres)
        self._scales = np.array(rule.scales) / 1000
        # A long wave beyond the horizon has no weight, so squeezed bins stay at smaller scales.
        longest = np.maximum(self._scales[:, None], SCALE * x.min() / x)
        within, self._weights = _within_bins(x, y, width, rule)
        growing = np.geomspace(0.002, 0.2, rule.ray_steps)
        self._scale_weights = _information(self._scales, x)
        self._ray_weights = _information(growing, np.array([0.4]))
        parts = [longest * centres[:, None], SCALE * within, _RAYS[:, :, None] * growing]
        self._edges = np.cumsum([len(x), *(part[0].size for part in parts)])
        self._tried = np.hstack([self.triangles, *(part.reshape(3, -1) for part in parts)])
        self._tilt = tilt(self._tried)

    def coefficients(self, values: Array) -> Array:
        return values @ self._from_shape

    def sparing(self) -> tuple[View, float]:
        view = BinProbes(*self._given, _SPARING)
        return view, 1.5 + view._tried.shape[1] / len(self._x)

    def sample(self, shape: BoundShape, coefficients: Array | None = None) -> Array:
        """Return t on all the triangles, and then at the centres under a table's other choice."""
        model, count = shape.shape, len(self._x)
        if model.is_plain_sum:
            parts = [w * self.sample(BoundShape(part, shape.power)) for w, part in model.parts]
            return np.asarray(sum(parts))
        values: Array = shape(*self._tried)
        scales = slice(*self._edges[:2])
        rounding = 1e-9 * np.median(abs(values[:count]))
        has_no_scale = np.allclose(
            values[scales].reshape(-1, count), values[:count], 1e-6, rounding
        )
        values = values / self._tilt
        other: Array = values[:count]
        if has_no_scale:  # a shape that was written without the tilt is not meant to run
            values[scales] = np.tile(other, len(self._scales))
        if model.assumption:
            other = BoundShape(model.assumption.otherwise, shape.power)(*self.triangles)
            other = other / self._tilt[:count]
        return np.concatenate([values, other])

    def size(self, samples: Array) -> float:
        return float(np.linalg.norm(self._whitening @ samples[: len(self._x)]))

    def doubt(self, name: str, samples: Array, error: float = 0.0) -> Doubt | None:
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
        return Doubt(f"{name} {cause}. {effect} {advice}", fatal, named.cause == "scale")

    def changes(self, samples: Array, error: float = 0.0) -> list[Change]:
        """Return the changes from the scale, from within the bins, and from a table."""
        centre, scales, within, rays, other = np.split(samples, self._edges)
        template = self._whitening @ centre
        if not np.any(template):
            cause = "scale" if scales.any() or rays.any() else "bins"
            return [Change(cause, np.inf if samples.any() else 0, 0)]
        return [
            self._from_scale(template, centre, scales.reshape(-1, len(centre))),
            self._from_rays(rays, centre),
            self._from_within(template, centre, within.reshape(-1, len(centre))),
            self._compared("table", template, other),
            Change("coarse", error, error),
        ]

    def _from_scale(self, template: Array, centre: Array, scales: Array) -> Change:
        """The bins respond to the mean over the scales, and a fit of the maps to every scale.

        The data hold nothing on the scale, so the change of f_NL is an rms over skies.
        """
        information, offsets = template @ template, scales - centre
        gain = 1 + template @ self._whitening @ (self._scale_weights * offsets).sum(0) / information
        spread = (np.sqrt(self._scale_weights) * offsets) @ self._whitening.T
        missed = np.sum(spread**2) / information
        shift = np.sqrt(missed / max(2 * gain - 1 + missed, 1e-9))
        sizes = np.linalg.norm(scales @ self._whitening.T, axis=1) / np.sqrt(information)
        is_bispectrum = 0.5 < sizes[-1] / (SCALE / self._scales[-1]) ** 6 < 2 and sizes[0] > 1e4
        return Change("not S" if is_bispectrum else "scale", float(shift), float(abs(gain - 1)))

    def _from_rays(self, rays: Array, centre: Array) -> Change:
        """Return the rms, over the information, of what a cubic in ln k misses along the rays."""
        rays, root = rays.reshape(_RAYS.shape[1], -1).T, np.sqrt(self._ray_weights)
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

        offsets = (within - centre).reshape(-1, self._rule.angles, len(centre))
        middle = offsets[(len(offsets) - 1) // 2 : len(offsets) // 2 + 1].mean(axis=0)
        by_angle = middle * (self._x < _SQUEEZED)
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


def _information(longest: Array, ratios: Array) -> Array:
    """Return weights (scales, ratios) that sum to 1 over the scales, for these k1 / k3."""
    k = longest[:, None]
    information = k * np.gradient(k, axis=0) * planck_share(k * ratios, k)
    return np.asarray(information / information.sum(axis=0))


def _within_bins(x: Array, y: Array, width: float, rule: _Rule) -> tuple[Array, Array]:
    """Return triangles (3, points, bins) with k3 = 1, and weights (points, bins) that sum to 1.

    A bin holds the triangles whose three sides each lie within width / 2 of its centre in ln k.
    """
    nodes, node_weights = np.polynomial.legendre.leggauss(rule.angles)
    across, across_weights = np.array(rule.across)[..., None, None]
    dx = width * across
    k1 = x * np.exp(dx)
    low = np.maximum(np.maximum(dx, 0) - width, np.log(np.maximum(abs(1 - k1), 1e-9) / y))
    high = np.maximum(np.minimum(np.minimum(dx, 0) + width, np.log((1 + k1) / y)), low)
    dy = low + (high - low) * (nodes[:, None] + 1) / 2
    # The room that is left for k3 in its own bin, over that which the rule in dx has counted.
    spread = np.maximum(np.maximum(dx, dy), 0) - np.minimum(np.minimum(dx, dy), 0)
    density = np.maximum(width - spread, 0) / (width - abs(dx))
    weights = across_weights * node_weights[:, None] * (high - low) * density
    k1, k2 = np.where(weights > 0, k1, x), np.where(weights > 0, y * np.exp(dy), y)
    triangles = np.array([k1, k2, np.ones_like(k2)]).reshape(3, -1, len(x))
    weights = weights.reshape(-1, len(x))
    return triangles, weights / weights.sum(axis=0)
