"""Weights for a sky of uneven depth: each multipole is multiplied by 1 / (C_l + N_l(pixel))."""

from functools import cached_property

import numpy as np

from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.maps.sky.observation import Observation
from bispec_plugins.maps.sky.skies import nside_of, regraded
from bispec_plugins.maps.sphere import harmonics

_LEVELS, _RANK = 32, 3
"""Equal shares of the sky stand for its depths, and so many maps hold the weights of every l."""


class DepthWeights:
    """W_l(pixel) = (C_l + N_eff) / (C_l + N_l(pixel)), with N_eff such that the mean W^3 is 1."""

    def __init__(self, seen: Observation, total: Array) -> None:
        """`total` is the signal plus the mean noise, with the shape (l, fields)."""
        pattern = seen.variance if seen.depth is None else seen.depth
        assert pattern is not None and seen.kept is not None
        self._seen, count = seen, total.shape[1]
        self._patterns = [pattern[0], *[pattern[1:].sum(axis=0)] * (count > 1)]
        self._means = [
            own[kept].mean(dtype=float) or 1.0 for own, kept in zip(self._patterns, seen.kept)
        ]
        places = (np.arange(_LEVELS) + 0.5) / _LEVELS
        levels = [
            np.quantile(own[kept][:: 1 + len(own) // 10**6] / mean, places)
            for own, kept, mean in zip(self._patterns, seen.kept, self._means)
        ]
        uneven = seen.white_noise if seen.depth is None else seen.noise
        self._total = np.where(total > 0, total, 1)
        self._shares = np.minimum((uneven / seen.window**2)[: len(total)] / self._total, 0.999)
        self._levels = np.transpose(levels)[:, None, [0, 1, 1][:count]]
        self._local = 1 + self._shares * (self._levels - 1)
        """(C + N) over its mean, with the shape (levels, l, fields)."""
        self._scale = np.mean(self._local**-3, axis=0) ** (-1 / 3)

    @property
    def by_level(self) -> Array:
        """W with the shape (levels, l, fields)."""
        return np.asarray(self._scale / self._local)

    @property
    def noise_saved(self) -> Array:
        """The mean noise less N_eff, shape (l, fields)."""
        return np.asarray(self._total * (1 - self._scale))

    def gain(self, signal_share: Array) -> float:
        """Return about how much larger sigma is without these weights, for equal multipoles."""
        information = np.arange(len(signal_share))[:, None] * signal_share**3
        plain = information.sum() ** 2 / np.sum(information * np.mean(self._local**3, axis=0))
        return float(np.sqrt(np.sum(information / self._scale**3) / plain))

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """W less its mean, as maps (rank, rows, pixels) times filters (rank, l, fields)."""
        seen, maps, filters = self._seen, [], []
        assert seen.kept is not None
        nside = min(nside_of(seen.kept.shape[1]), 1 << (2 * seen.lmax // 3).bit_length())
        excess = self.by_level - self.by_level.mean(axis=0)
        for row, (pattern, kept, mean) in enumerate(zip(self._patterns, seen.kept, self._means)):
            own = excess[..., :1] if row == 0 else excess[..., 1:]
            left = np.linalg.svd(own.reshape(_LEVELS, -1), full_matrices=False)[0][:, :_RANK]
            filters.append(np.tensordot(left, own, (0, 0)))
            depth, levels = np.where(kept, pattern / mean, 1), self._levels[:, 0, row]
            levels, groups = np.unique(levels, return_inverse=True)
            values = [np.bincount(groups, u) / np.bincount(groups) for u in left.T]
            maps.append([regraded(np.interp(depth, levels, u), nside) for u in values])
        rows = np.array(maps, np.float32)[[0, 1, 1][: 2 * len(maps) - 1]]
        return rows.swapaxes(0, 1), np.concatenate(filters, axis=2)

    def __call__(self, alm: ComplexArray, threads: int = 1) -> ComplexArray:
        """Return weighted a_lm. They are whitened first, so that large scales do not leak."""
        (maps, filters), degrees = self._factors, harmonics.degrees(self._seen.lmax)
        root = np.sqrt(self._total)[degrees].T
        white = (alm / root * (degrees > 1)).astype(np.complex64)
        sky = harmonics.to_map(white, nside_of(maps.shape[2]), threads)
        weighted = alm * self.by_level.mean(axis=0)[degrees].T
        for weights, own in zip(maps, filters):
            part = harmonics.pixel_sums(sky * weights, self._seen.lmax, threads)[: len(alm)]
            weighted += part * own[degrees].T * root
        return np.asarray(weighted)
