"""The result of a computation."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum import figures, result_files
from bispec_plugins.bispectrum.exact import exact_local
from bispec_plugins.bispectrum.samples import MultipoleGrid, Samples
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.model import Cosmology
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike, write_text
from bispec_plugins.numerics.triples import (
    allowed,
    as_triples,
    closes,
    equal_l_triples,
    gaunt_size,
    lattice_triples,
    slice_triples,
    spread_triples,
    stack_multipoles,
)
from bispec_plugins.primordial.helicities import has_tensor
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.results.base import Result, Values
from bispec_plugins.results.figures import Figure, shown
from bispec_plugins.results.tables import Facts, Section, Table

_SHOWN_TRIPLES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Bispectrum(Result):
    """A reduced bispectrum b(l1, l2, l3) in muK^3, for f_NL = 1.

    Triples that break the triangle rule or have an odd sum give exactly zero, as the Gaunt
    factor that multiplies b does. Multipoles outside 2..lmax are an error.

    With a tensor leg, odd sums have a bispectrum too, which `angle_averaged` returns.
    `uncertainty`, `scale`, `slice` and the plots then go by B / (i h), with h continued smoothly
    over odd sums.
    """

    samples: Samples
    """What the integrator returned."""
    inputs: Mapping[str, Any]
    versions: Mapping[str, str]
    triples: IntArray | None = None
    """The triples asked for, or None for everything up to lmax."""
    shape: Shape | None = None
    """The shape itself. A file holds no code, so a loaded result has None."""
    writes: bool = True
    """False on MPI ranks other than 0, where `save` does nothing."""
    provider: Any = field(default=None, kw_only=True, compare=False)
    """The provider itself, which a loaded result lacks too."""

    kind = "bispectrum"
    columns = Values("label error")

    @property
    def lmax(self) -> int:
        """The largest multipole."""
        return int(self.inputs["lmax"])

    @property
    def fields(self) -> Fields:
        """The fields that it answers for, such as "TE"."""
        return Fields.recorded_in(self.inputs)

    @property
    def has_tensor(self) -> bool:
        """Whether any leg is a tensor."""
        return has_tensor(self.inputs["shape"].get("legs", ()))

    @property
    def unrestricted(self) -> "Bispectrum":
        """The result with every field that its samples hold: E is computed together with T."""
        inputs = {key: value for key, value in self.inputs.items() if key != "only"}
        return dataclasses.replace(self, inputs=inputs)

    @property
    def label(self) -> str:
        """The shape's name and parameters."""
        return str(self.inputs["shape"]["label"])

    @property
    def error(self) -> float:
        """The estimate of the largest |error of b| / `scale`, transfer functions included."""
        return self.samples.error

    @cached_property
    def cosmology(self) -> Cosmology:
        """The cosmology for which it was computed."""
        return Cosmology(**self.inputs["cosmology"])

    def __call__(self, l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, fields: str = "TTT") -> Array:
        """Return b. Arrays broadcast. Each letter of `fields` goes with its multipole."""
        triples = stack_multipoles(l1, l2, l3, self.lmax)
        if self.has_tensor and np.any(closes(triples) & ~allowed(triples)):
            raise InputError(
                f"{self.label} has a tensor leg, and an odd l1 + l2 + l3 has no reduced "
                "bispectrum. Call angle_averaged(l1, l2, l3, fields), which is imaginary there."
            )
        return self._evaluate(self.samples.value, triples, fields)

    def uncertainty(
        self, l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, fields: str = "TTT"
    ) -> Array:
        """Return the estimated absolute error of b, in muK^3."""
        return self._evaluate(
            self.samples.uncertainty, stack_multipoles(l1, l2, l3, self.lmax), fields
        )

    def scale(self, l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, fields: str = "TTT") -> Array:
        """Return what rtol is relative to: |b|, or more where b is near zero."""
        return self._evaluate(self.samples.scale, stack_multipoles(l1, l2, l3, self.lmax), fields)

    def angle_averaged(
        self, l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, fields: str = "TTT"
    ) -> Any:
        """Return B in muK^3, of <a a a> = (l1 l2 l3; m1 m2 m3) B. For an even sum it is h b.

        With a tensor leg it is complex: real for an even sum, and imaginary for an odd one.
        """
        triples = stack_multipoles(l1, l2, l3, self.lmax)
        values = self._evaluate(self.samples.value, triples, fields) * gaunt_size(triples)
        return values * np.where(triples.sum(axis=-1) % 2, 1j, 1) if self.has_tensor else values

    def ratio(self, l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, fields: str = "TTT") -> Array:
        """Return b over `exact_local`, the paper's exact large-angle result."""
        values = self._evaluate(self.samples.value, stack_multipoles(l1, l2, l3, self.lmax), fields)
        return values / exact_local(l1, l2, l3, cosmology=self.cosmology)

    def equal_l(self, fields: str = "TTT") -> tuple[IntArray, Array]:
        """Return the even multipoles held, and b(l, l, l)."""
        triples = equal_l_triples(self.lmax)
        if not isinstance(self.samples, MultipoleGrid):
            triples = self.samples.triples[np.ptp(self.samples.triples, axis=1) == 0]
        return triples[:, 0], self._evaluate(self.samples.value, triples, fields)

    def slice(self, total: int, fields: str = "TTT", *, step: int = 2) -> tuple[IntArray, Array]:
        """Return the triples (n, 3) with l1 + l2 + l3 = total, in all orders, and b.

        Of a whole bispectrum, those whose two smaller multipoles are multiples of `step`.
        """
        if isinstance(self.samples, MultipoleGrid):
            held = slice_triples(total, step, self.lmax, odd_too=self.has_tensor)
        else:
            held = self.samples.triples[self.samples.triples.sum(axis=1) == total]
        orders = [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)]
        triples = np.unique(held[:, orders].reshape(-1, 3), axis=0)
        return triples, self._evaluate(self.samples.value, triples, fields)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write HDF5, which `load` reads back whole, or CSV if `path` ends in .csv."""
        if Path(path).suffix.lower() == ".csv":
            self.to_csv(path, overwrite=overwrite)
        elif self.writes:
            result_files.write_result(path, self.samples, self.triples, self.record, overwrite)

    def to_csv(
        self, path: PathLike, triples: ArrayLike | None = None, *, overwrite: bool = False
    ) -> None:
        """Write `csv_text(triples)`."""
        if self.writes:
            write_text(path, self.csv_text(triples), overwrite=overwrite)

    def csv_text(self, triples: ArrayLike | None = None) -> str:
        """Return comment lines and then the columns l1,l2,l3,b; with E, also b_TTE to b_EEE.

        A result of E alone has b_EEE in place of b. With a tensor leg the columns are B_TTT
        and so on, of `angle_averaged`, and hold B / i for an odd sum.

        The default triples are those asked for, or else a lattice of up to 60 multipoles.
        """
        return result_files.csv_text(*self._listed(triples), self.record, self.error)

    def _data(self) -> Mapping[str, Any]:
        rows, columns = self._listed(None)
        return dict(zip(("l1", "l2", "l3"), rows.T)) | columns

    def _listed(self, triples: ArrayLike | None) -> tuple[IntArray, dict[str, Array]]:
        if triples is not None:
            rows = as_triples(triples, self.lmax)
        elif self.triples is not None:
            rows = self.triples
        else:
            rows = spread_triples(self.lmax, 60)
            if self.has_tensor:
                ells = np.unique(np.geomspace(2, self.lmax, 40).round().astype(np.int64))
                rows = lattice_triples(ells, odd_too=True)
        orders = map("".join, itertools.product(self.fields, repeat=3))
        mixes = sorted(orders, key=lambda mix: sum(self.fields.indices(mix)))
        if self.has_tensor:
            averaged = {
                f"B_{mix}": self.angle_averaged(rows[:, 0], rows[:, 1], rows[:, 2], mix)
                for mix in mixes
            }
            return rows, {name: own.real + own.imag for name, own in averaged.items()}
        return rows, {
            "b" if mix == "TTT" else f"b_{mix}": self._evaluate(self.samples.value, rows, mix)
            for mix in mixes
        }

    def plot(
        self,
        kind: str = "overview",
        *,
        fields: str = "TTT",
        totals: Sequence[int] = (),
        ax: Any = None,
    ) -> Figure:
        """Return a figure: an "overview", or one "line", "slice", "shape" or "3d" panel.

        totals: the values of l1 + l2 + l3 at which slices are drawn.
        """
        return shown(figures.plot(self, kind, fields=fields, totals=totals, ax=ax))

    def _sections(self) -> list[Section]:
        facts = {
            "shape": self.label,
            "fields": self.fields,
            "triples": f"all to l = {self.lmax}" if self.triples is None else len(self.triples),
            "largest error": f"about {self.error:.2%}, for rtol = {self.inputs['rtol']:g}",
        }
        triples = self._examples()
        columns = [
            (f"b, {mix}", self._evaluate(self.samples.value, triples, mix))
            for mix in self.fields.mixes
        ]
        return [
            Facts(facts),
            Table("l1, l2, l3", [", ".join(map(str, row)) for row in triples], columns),
            "These are examples of b, in muK^3 for f_NL = 1. Call b(l1, l2, l3) for any other."
            + " Odd sums have angle_averaged(l1, l2, l3, fields) alone." * self.has_tensor,
        ]

    def _examples(self) -> IntArray:
        """Return the first triples asked for, or squeezed, folded and equilateral ones."""
        if self.triples is not None:
            return self.triples[:_SHOWN_TRIPLES]
        low, half, top = (max(2, self.lmax // (2 * part) * 2) for part in (100, 2, 1))
        rows = [(low, top, top), (half, half, min(2 * half, top)), (half,) * 3, (top,) * 3]
        return np.unique(rows, axis=0)

    def __repr__(self) -> str:
        extent = f"lmax={self.lmax}" if self.triples is None else f"{len(self.triples)} triples"
        return f"<Bispectrum of {self.label}, {self.fields}, {extent}, error {self.error:.1e}>"

    def _evaluate(
        self, quantity: Callable[[IntArray, tuple[int, ...]], Array], triples: IntArray, fields: str
    ) -> Array:
        indices = self.fields.indices(fields)
        rows = triples.reshape(-1, 3)
        keep, values = closes(rows) if self.has_tensor else allowed(rows), np.zeros(len(rows))
        if max(indices) < self.samples.n_fields:  # scalars make no B
            values[keep] = quantity(rows[keep], indices)
        return values.reshape(triples.shape[:-1])[()]


def load(path: PathLike) -> Bispectrum:
    """Read a result that `Bispectrum.save` wrote as HDF5."""
    b = Bispectrum(**result_files.read_result(path))
    if b.error > b.inputs["rtol"] and not b.notes:  # the first releases stored none
        return b.with_notes(
            [f"The bispectrum of {b.label} has an estimated error of {b.error:.2g}."]
        )
    return b
