"""A measured sky, and the estimate of f_NL for any shape against it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bispec_plugins.analysis.modes.angular import AngularModes
from bispec_plugins.analysis.modes.bases import Basis, read_basis
from bispec_plugins.analysis.modes.bispectra import AnyModes, lensing_modes
from bispec_plugins.analysis.modes.overlaps import projection
from bispec_plugins.analysis.theory import Methods, Template, Theory, templates_of, with_fields
from bispec_plugins.arrays import Array
from bispec_plugins.bispectrum.cubes import MomentCubes, SpinCubes
from bispec_plugins.bispectrum.result import Bispectrum
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.model import Cosmology
from bispec_plugins.cosmology.spectra import Spectra
from bispec_plugins.errors import InputError, ResolutionError, warn
from bispec_plugins.files import hdf5
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.readings import choice
from bispec_plugins.framework import registry
from bispec_plugins.framework.offers import DEFAULT_BACKEND, DEFAULT_INTEGRATOR, quickest
from bispec_plugins.maps.estimates import Estimate
from bispec_plugins.maps.fitting import fit_bispectra
from bispec_plugins.maps.montecarlo.calibration import Calibration, read_calibration
from bispec_plugins.maps.montecarlo.spin_skies import SpinSkies
from bispec_plugins.maps.spin_fitting import fit_with_spins, one_parity, spin_advice
from bispec_plugins.maps.views.by_lmax import EstimateByLmax, estimate_by_lmax
from bispec_plugins.maps.views.signal_to_noise import SignalToNoise, signal_to_noise
from bispec_plugins.notes import distinct, inherit, noted
from bispec_plugins.numerics.cubes import sorted_cells, unpack_symmetric
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.helicities import has_tensor
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.results.base import Result, Values, read_record, write_record
from bispec_plugins.results.figures import Figure
from bispec_plugins.results.tables import Facts, Section

FORMAT_VERSION = 4


@dataclass(frozen=True, eq=False, repr=False)
class Measurement(Result):
    """The paper's M_abc = int X_a X_b X_c of a sky, with all that an estimate needs beside it."""

    basis: Basis
    cubic: Array
    linear: Array
    """3 int X_a <X_b X_c>, symmetrised. The estimator uses `cubic - linear`."""
    scatter: Array | None
    """Rows that vary as `cubic - linear` does on Gaussian skies, packed by `sorted_cells`."""
    whitening: Array
    spectra: Spectra
    fsky: float
    inputs: Mapping[str, Any]
    versions: Mapping[str, str]
    provider: Any = None
    writes: bool = True
    """False on MPI ranks other than 0, where `save` does nothing."""
    calibration: Calibration | None = None
    """The response under a mask. Without it, as in files of version 1, that is taken as fsky."""
    seed_scatter: Array | None = None
    """Rows that vary as `linear` does from seed to seed."""
    skies: SpinSkies | None = None
    """What a shape with spins needs. All of the above leave B out."""

    kind = "measurement"
    columns = Values("fsky")

    @property
    def fields(self) -> Fields:
        """The fields that were measured, such as "TE"."""
        return Fields.recorded_in(self.inputs)

    @noted
    def estimate(
        self,
        shapes: Any,
        *,
        subtract_lensing: bool = True,
        linear_term: bool = True,
        provider: Any = None,
        backend: Any = DEFAULT_BACKEND,
        rtol: float = 0.01,
        integrator: Any = DEFAULT_INTEGRATOR,
        progress: bool = True,
        parity: str | None = None,
    ) -> Estimate:
        """Return f_NL and its error for each shape: anything that `forecast` takes.

        f_NL = sum a_abc M_abc / (6 R). The response R is the Fisher product of the shape with its
        expansion, calibrated for the mask, so what the basis misses costs precision but no bias.
        `linear_term=False` shows what that term does to the values; the errors assume it.
        parity: "even" or "odd", to fit only the triples with such an l1 + l2 + l3.
        """
        templates, names = templates_of(shapes)
        parity = choice(parity, ("even", "odd"), "parity")
        theory = self._theory(provider, backend, rtol, integrator, progress)
        if tensors := [name for name, own in zip(names, templates) if _has_tensor(own, theory)]:
            if not self.skies or self.skies.spin < 2:
                raise InputError(
                    f"{tensors[0]} has a tensor leg, and this measurement keeps no statistics of "
                    "spin 2. Measure the map again with spin=2, or with fields='TEB'."
                )
            theory = replace(theory, fields=self.fields, spectra=self.skies.spectra)
        with theory.backend.guard():
            exact = [theory.modes(template) for template in templates]
            exact = [one_parity(b, parity) for b in exact] if parity else exact
            fit = self._fit(theory, exact, names, subtract_lensing, linear_term)
        options = {"linear_term": linear_term} | ({"parity": parity} if parity else {})
        return replace(fit, inputs={**self.inputs, **theory.describe(templates), **options})

    def _fit(
        self, theory: Theory, exact: list[AnyModes], names: list[str], *options: bool
    ) -> Estimate:
        """The scalar basis serves, unless a shape has spins that the measurement keeps."""
        turning = [
            b
            for b in exact
            if isinstance(b, AngularModes) and isinstance(b.cubes, MomentCubes | SpinCubes)
        ]
        if self.skies and turning and (self.skies.spin > 2 or any(b.odd for b in turning)):
            count = len(self.fields.held)
            theory = replace(theory, fields=self.fields, spectra=self.skies.spectra)
            return fit_with_spins(
                self, theory, [with_fields(b, count) for b in exact], names, *options
            )
        try:
            return fit_bispectra(self, theory, exact, names, *options)
        except ResolutionError as error:
            advice = next(
                filter(None, (spin_advice(b, self.whitening, theory) for b in turning)), ""
            )
            raise ResolutionError(f"{error}{advice}") from None

    @noted
    def estimate_by_lmax(
        self, shapes: Any, lmax_values: Any = None, *, subtract_lensing: bool = True, **options: Any
    ) -> EstimateByLmax:
        """Return f_NL of each shape, with the multipoles above each of `lmax_values` tapered away.

        By default there are ten values. The measurement's own lmax is always the last.
        options: provider, backend, rtol, integrator and progress, as in `estimate`.
        """
        theory = self._theory(**options)
        return estimate_by_lmax(self, theory, shapes, lmax_values, subtract_lensing)

    @noted
    def signal_to_noise(
        self,
        model: Any = None,
        fnl: float | None = None,
        *,
        fields: str | None = None,
        smoothing: float = 1.0,
        subtract_lensing: bool = True,
        **options: Any,
    ) -> SignalToNoise:
        """Return the bispectrum, smoothed in l, over its error, and what `model` predicts for that.

        fnl: the model's amplitude. By default it is the estimate from this sky.
        fields: one letter for each leg, such as "TEE". The default is TTT, or EEE for E alone.
        smoothing: a factor on the width of the windows in l.
        options: provider, backend, rtol, integrator and progress, as in `estimate`.
        """
        theory = self._theory(**options)
        return signal_to_noise(self, theory, model, fnl, fields, smoothing, subtract_lensing)

    def plot(self, model: Any = None, fnl: float | None = None, **options: Any) -> Figure:
        """Return the figure of `signal_to_noise`, which takes the same arguments, and `ax`."""
        ax = options.pop("ax", None)
        return self.signal_to_noise(model, fnl, **options).plot(ax=ax)

    def _theory(
        self,
        provider: Any = None,
        backend: Any = DEFAULT_BACKEND,
        rtol: float = 0.01,
        integrator: Any = DEFAULT_INTEGRATOR,
        progress: bool = True,
    ) -> Theory:
        inherit(self)
        source = provider or self.provider or registry.recorded_provider(self.inputs)
        quick = quickest(registry.configure("integrator", integrator))
        methods = Methods.of(source, quick, backend, rtol, progress)
        cosmology = Cosmology(**self.inputs["cosmology"])
        return Theory(cosmology, self.basis.lmax, self.fields.without_b, self.spectra, methods)

    @cached_property
    def lensed_sky(self) -> Array:
        """The mean M_abc that lensing gives the full sky, for a basis of splines."""
        filtered = self.whitening.transpose(0, 2, 1) @ self.whitening @ self.basis.functions
        return projection(filtered, lensing_modes(self.spectra, self.basis.fields))

    def log_likelihood(self, shape: Any, fnl: float | None = None, **options: Any) -> float:
        """Return ln L(fnl) - ln L(0) for one shape, at the best fnl if none is given."""
        return float(self.estimate([shape], **options).log_likelihood(fnl)[0])

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write HDF5, which `load_measurement` reads."""
        if not self.writes:
            return
        version = FORMAT_VERSION if self.skies or self.seed_scatter is not None else 3
        with hdf5.create(path, "measurement", version, overwrite=overwrite) as file:
            file.attrs.update(basis=self.basis.name, fsky=self.fsky, units="muK")
            write_record(file, self.record)
            self.basis.write(file)
            cells = sorted_cells(len(self.cubic))
            arrays = {"cubic": self.cubic[cells], "linear": self.linear[cells]}
            arrays |= {"whitening": self.whitening} | vars(self.spectra)
            if self.scatter is not None:
                arrays["scatter"] = self.scatter
            if self.seed_scatter is not None:
                arrays["seed_scatter"] = self.seed_scatter
            for part in (self.calibration, self.skies):
                if part:
                    part.write(file)
            for name, array in arrays.items():
                hdf5.put(file, name, array)

    def _remarks(self) -> list[str | None]:
        if self.calibration or self.fsky >= 0.99:
            return [self.calibration.doubt if self.calibration else None]
        return [
            "The measurement has no calibration of its mask, so f_NL and its error may be a few "
            "percent low. Measure the map again to add it."
        ]

    def _sections(self) -> list[Section]:
        facts = {
            "sky": self.inputs.get("sky", "not recorded"),
            "fields": self.fields,
            "lmax": self.basis.lmax,
            "basis": f"{len(self.cubic)} {self.basis.name} modes",
            "sky fraction": self.fsky,
            "simulations": self.inputs["simulations"],
        }
        if self.skies:
            facts["highest spin"] = self.skies.spin
        if self.calibration:
            facts["calibration error"] = f"{self.calibration.error:.1%}"
        return [Facts(facts)]

    def __repr__(self) -> str:
        basis, fields = self.basis, self.fields
        return (
            f"<Measurement of {fields} to l = {basis.lmax}, {len(self.cubic)} {basis.name} "
            f"modes, fsky {self.fsky:.3f}, {self.inputs['simulations']} simulations>"
        )


def _has_tensor(template: Template, theory: Theory) -> bool:
    if isinstance(template, Shape):
        return has_tensor(BoundShape(template, theory.cosmology.relative_power).legs)
    return isinstance(template, Bispectrum) and template.has_tensor


def load_measurement(path: PathLike) -> Measurement:
    """Read a measurement that `Measurement.save` wrote."""
    with hdf5.read(path, "measurement", FORMAT_VERSION) as file:
        record = read_record(file)
        measured = Measurement(
            read_basis(
                file, record["inputs"]["lmax"], str(Fields(record["inputs"]["fields"]).of_scalars)
            ),
            unpack_symmetric(file["cubic"][()]),
            unpack_symmetric(file["linear"][()]),
            file["scatter"][()] if "scatter" in file else None,
            file["whitening"][()],
            Spectra(file["signal"][()], file["potential"][()]),
            float(file.attrs["fsky"]),
            calibration=read_calibration(file),
            seed_scatter=file["seed_scatter"][()] if "seed_scatter" in file else None,
            skies=SpinSkies.read(file),
            **record,
        )
    for doubt in distinct(measured._remarks()):
        warn(doubt)
    return measured
