"""int r^2 dr sum C_pqs u_p(l1, r) v_q(l2, r) w_s(l3, r), with complex filters for each leg."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bispec_plugins.arrays import Array, ComplexArray
from bispec_plugins.framework.contracts import TaskRunner

_BLOCK, _RADII = 16, 12
"""Columns of the first leg in one task, and radii in one product."""


class Product(NamedTuple):
    """A core, and the filters of its legs, each with shape (radii, columns, functions)."""

    core: Any
    first: Any
    second: Any
    third: Any


def contract_products(
    products: Sequence[Product],
    size: int,
    measure: Array,
    is_symmetric: bool,
    runner: TaskRunner,
    key: Any,
) -> ComplexArray:
    """Return their sum on the cube of columns, in single precision.

    Swapping the first two columns must leave the sum as it is, or else conjugate it.
    """
    cube = np.zeros((size,) * 3, np.complex64)
    if not products:
        return cube
    # These units keep the products clear of both ends of float32's range.
    of_core = max(np.abs(own.core).max() for own in products) / 1e15 or 1.0
    legs = {id(leg): leg for own in products for leg in own[1:]}
    of_leg, of_measure = max(np.abs(leg).max() for leg in legs.values()), measure.max() / 1e10
    legs = {name: _single(leg / of_leg) for name, leg in legs.items()}
    live = np.any([leg != 0 for leg in legs.values()], axis=0)
    # Products that share their later legs share the costly steps.
    groups: dict[int, dict[int, list[tuple[Any, int]]]] = {}
    for core, first, second, third in products:
        own = groups.setdefault(id(third), {}).setdefault(id(second), [])
        own.append((_single(core.swapaxes(1, 2) / of_core), id(first)))
    weights = (measure / of_measure).astype(np.float32)[:, None, None]

    def slab(start: int) -> Array:
        out = np.zeros((size, min(_BLOCK, size - start), size - start), np.complex64)
        for low in range(0, len(measure), _RADII):
            radii, rows = slice(low, low + _RADII), slice(start, start + _BLOCK)
            present = live[radii].any(axis=0)
            if not present[rows].any():
                continue
            stop, top = (1 + np.flatnonzero(present.any(axis=axis))[-1] for axis in (1, 0))
            p = slice(int(present[start:].any(axis=0).argmax()), top)
            for third, by_second in groups.items():
                twice: Any = 0
                for second, firsts in by_second.items():
                    once: Any = 0
                    for core, first in firsts:
                        once = once + _times_core(
                            weights[radii] * legs[first][radii, rows, p], core[p, :top, p]
                        )
                    pairs = once.reshape(len(once), -1, once.shape[3])
                    twice = twice + pairs @ legs[second][radii, start:stop, p].swapaxes(1, 2)
                last = legs[third][radii, :stop, :top].swapaxes(0, 1).reshape(stop, -1)
                twice = twice.reshape(last.shape[1], -1)
                is_mixed = np.iscomplexobj(twice) and not np.iscomplexobj(last)
                sums = (
                    (last @ twice.view(np.float32)).view(np.complex64) if is_mixed else last @ twice
                )
                out[:stop, :, : stop - start] += sums.reshape(stop, out.shape[1], -1)
        return np.asarray(out * (of_leg**3 * of_core * of_measure), np.complex64).view(np.float32)

    starts = range(0, size, _BLOCK)
    for start, values in zip(starts, runner.map("bispectrum", slab, starts, key=key)):
        block = np.moveaxis(values.view(np.complex64), 0, 2)
        cube[start:, start : start + _BLOCK] = (block if is_symmetric else block.conj()).swapaxes(
            0, 1
        )
        cube[start : start + _BLOCK, start:] = block
    return cube


def _times_core(leg: Any, core: Any) -> Any:
    """Return sum_p leg[r, a, p] core[p, s, q] as [r, s, a, q]. A real core stays real."""
    flat, rows = core.reshape(len(core), -1), leg.reshape(-1, len(core))
    is_mixed = np.iscomplexobj(leg) and not np.iscomplexobj(core)
    out = np.empty(
        (len(leg), core.shape[1], leg.shape[1], core.shape[2]), np.result_type(leg, core)
    )
    for part, own in [(out.real, rows.real), (out.imag, rows.imag)] if is_mixed else [(out, rows)]:
        part[:] = (
            (np.ascontiguousarray(own) @ flat)
            .reshape(*leg.shape[:2], *core.shape[1:])
            .swapaxes(1, 2)
        )
    return out


def _single(values: Any) -> Any:
    """Far smaller values become zero, since subnormal products are a hundred times slower."""
    single = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, order="C")
    size = np.abs(single)
    single[size < 1e-13 * size.max()] = 0
    return single
