"""Shapes that are known only as a table."""

import dataclasses
import inspect
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.files.readings import choice, known_options, split_options, understood
from bispec_plugins.primordial.correlators import correlators
from bispec_plugins.primordial.helicities import as_key
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Assumption, Shape
from bispec_plugins.primordial.table_families import TableFamily, table_family
from bispec_plugins.primordial.table_files import ROLES, read_shape_columns
from bispec_plugins.primordial.table_fit import Interpolant
from bispec_plugins.primordial.table_legs import LegsInterpolant

_OPTIONS = ("outside", "quantity", "skip_open", "units", "h", "ignore", "legs", *ROLES)


def tabulated_shape(
    source: Any,
    *,
    outside: str | None = None,
    quantity: str | None = None,
    skip_open: bool = False,
    **options: Any,
) -> Shape:
    """Return the shape that interpolates a table.

    source: a text, CSV, .npy or .npz file, a folder of .npy files, an array of rows, or a dict of
        columns. The columns are k1, k2, k3 (1/Mpc) and S or B_zeta (Mpc^6). For a scale-invariant
        shape they are the paper's alpha and beta, or two ratios such as k1/k3 and k2/k3, and S, or
        B_zeta with P_zeta at the three sides.
    outside: "zero" or "extrapolate" (power laws in scale and in squeezing). Without it, a call
        outside the table's range is an error.
    quantity: "S" or "B", for a table that does not name its last column.
    skip_open: drop the rows that are no triangle, as a full grid has.
    options: `h`, for k in h/Mpc; `units`; and the name, or the number from 1, of any of the
        columns k1, k2, k3, alpha, beta, ratio1, ratio2, kt (the sum of the sides), S, B, P1, P2
        and P3. A further column that changes S makes a family, and is its parameter. An option
        of that column's name sets it, and `ignore="a+b"` passes over columns. With
        `legs="cdi zeta zeta"`, k1, k2 and k3 belong to those modes, as in `correlators`.
    """
    given = {"outside": outside, "quantity": quantity, "skip_open": skip_open} | options
    is_path = isinstance(source, str | os.PathLike)
    source, own = split_options(source) if is_path else (source, {})
    name = Path(source).name if is_path else "table"
    given |= own
    settings = {
        key: given.pop(key) for key in list(given) if key.lower() not in map(str.lower, _OPTIONS)
    }
    symmetrise = settings.pop("symmetrise", False)
    if symmetrise:
        raise InputError(
            f"{name} is a table, whose sides may be in any order. Leave symmetrise out."
        )
    given = known_options(given, _OPTIONS, name)
    outside = choice(given.pop("outside"), ("zero", "extrapolate"), "outside")
    quantity = choice(given.pop("quantity"), ("S", "B"), "quantity")
    skip_open = given.pop("skip_open")
    if skip_open not in (True, False):
        raise InputError(f"skip_open must be true or false, not {skip_open!r}.")
    units, h, ignored = (given.pop(key, None) for key in ("units", "h", "ignore"))
    legs = as_key(given.pop("legs")) if "legs" in given else None
    columns = read_shape_columns(source, given, units, h)
    settings = known_options(settings, [*_OPTIONS, *columns.others], name)
    for key in known_options(
        dict.fromkeys(ignored.split("+") if ignored else ()), columns.others, name
    ):
        del columns.others[key]
        columns.facts.append(f"{key} is passed over, as asked")
    fit = partial(Interpolant, quantity=quantity, skip_open=skip_open, name=name)
    family = table_family(
        columns, settings, partial(LegsInterpolant, legs=legs, fit=fit) if legs else fit, name
    )
    reading = understood(source, "a shape", family.facts) if is_path else ""
    values = {key: value for key, value in settings.items() if key == family.parameter}

    def under(rule: str | None, assumption: Assumption | None = None) -> Shape:
        label = f"{name}(outside={rule})" if rule else name
        function = TableFunction(family, rule, reading)
        shape = Shape(function, label, values, family.ranges, error=family.error)
        shape = correlators({legs: shape}, label) if legs else shape
        return dataclasses.replace(shape, assumption=assumption)

    if outside is None:
        return under(None)
    other = under("extrapolate" if outside == "zero" else "zero")
    return under(outside, Assumption(other, "outside", "outside the table"))


@dataclass(frozen=True, eq=False)
class TableFunction:
    """A shape interpolated in a table."""

    family: TableFamily
    outside: str | None
    reading: str

    @property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = filter(None, ("k1", "k2", "k3", "power", self.family.parameter))
        return inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, k1: Array, k2: Array, k3: Array, power: Power, **parameter: float) -> Array:
        k, weights = np.array([k1, k2, k3]), self.family.weights(*parameter.values() or [0])
        pairs = zip(weights, self.family.fits)
        return np.asarray(sum(w * fit(k, self.outside, power) for w, fit in pairs if abs(w) > 1e-7))


def error_on(shape: Shape, k: Array) -> float:
    """Return a shape's relative error on some triangles (3, n). A table is best on its own rows."""
    if isinstance(shape.function, TableFunction) and not shape.function.family.parameter:
        return shape.function.family.fits[0].error_on(k)
    return shape.error
