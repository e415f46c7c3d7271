"""The options that describe an experiment, which forecasts and maps share."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import typer

from bispec_plugins.analysis.experiments.experiment import Experiment
from bispec_plugins.analysis.experiments.sources import changed, resolve_experiments
from bispec_plugins.cosmology.spectra_files import SpectraTable, read_files
from bispec_plugins.cosmology.spectra_headers import KINDS, UNITS
from bispec_plugins.errors import InputError
from bispec_plugins.files.readings import choice


@dataclass(frozen=True)
class Instrument:
    """A preset, and changes to its Gaussian beam and white noise."""

    experiment: Annotated[
        str,
        typer.Option(
            help="A preset from 'bispec plugins', or a YAML file. The options below change it. "
            "A forecast combines several: repeat the option, or join them with +."
        ),
    ] = "cosmic-variance"
    fwhm_arcmin: Annotated[
        float | None, typer.Option("--fwhm-arcmin", "--fwhm", help="The width of a Gaussian beam.")
    ] = None
    noise_t: Annotated[float | None, typer.Option(help="White noise in T, in muK-arcmin.")] = None
    noise_e: Annotated[float | None, typer.Option(help="White noise in E, in muK-arcmin.")] = None
    noise_b: Annotated[float | None, typer.Option(help="That in B, if it is not E's.")] = None

    def configured(self, **more: Any) -> list[Experiment]:
        """Return the experiments. `more` are further settings, of which None is one not given."""
        experiments, changes = resolve_experiments(self.experiment), self.changes(**more)
        if changes and len(experiments) > 1:
            raise InputError(
                f"{flags(changes)} could change any of the {len(experiments)} experiments. Put the "
                "change in a YAML file, below a line such as 'preset: planck'."
            )
        return [changed(experiment, **changes) for experiment in experiments]

    def changes(self, **more: Any) -> dict[str, Any]:
        """Return the settings that were given."""
        white = {
            "fwhm_arcmin": self.fwhm_arcmin,
            "noise_t": self.noise_t,
            "noise_e": self.noise_e,
            "noise_b": self.noise_b,
        }
        return {key: value for key, value in (white | more).items() if value is not None}


def flags(settings: Iterable[str]) -> str:
    """Return the options that give these settings."""
    return " and ".join("--" + name.replace("_", "-") for name in settings)


@dataclass(frozen=True)
class Ranges:
    """The multipoles that are used. Each field is an argument of `Experiment`."""

    lmin: Annotated[int | None, typer.Option(help="The smallest multipole of both fields.")] = None
    lmin_t: Annotated[int | None, typer.Option(help="The smallest multipole of T.")] = None
    lmax_t: Annotated[int | None, typer.Option(help="The largest of T, up to --lmax.")] = None
    lmin_e: Annotated[int | None, typer.Option(help="The smallest multipole of E.")] = None
    lmax_e: Annotated[int | None, typer.Option(help="The largest of E, up to --lmax.")] = None
    lmin_b: Annotated[int | None, typer.Option(help="The smallest of B, if it is not E's.")] = None
    lmax_b: Annotated[int | None, typer.Option(help="The largest of B, if it is not E's.")] = None


@dataclass(frozen=True)
class GaussianB:
    """Each field is an argument of `bp.forecast`."""

    r: Annotated[
        float, typer.Option("--r", help="The tensor-to-scalar ratio of the Gaussian sky.")
    ] = 0.0
    lensing_b: Annotated[
        float, typer.Option(help="The share of lensing's B power that is left after delensing.")
    ] = 1.0


@dataclass(frozen=True)
class Tables:
    """Files of a beam, of noise and of the CMB's spectra."""

    beam: Annotated[
        str | None,
        typer.Option(
            help="A text or FITS table of b_l. Options may follow a file's name, as in "
            "'beam.txt(T=2, E=3)'."
        ),
    ] = None
    noise: Annotated[
        list[str] | None,
        typer.Option(
            help="A table of noise spectra, as in 'noise.txt(TT=2, kind=Cl, units=uK2)'. "
            "Repeat it if T and E are two files."
        ),
    ] = None
    spectra: Annotated[
        list[str] | None,
        typer.Option(help="A table of CMB spectra, in place of the cosmology's. Likewise."),
    ] = None
    spectra_kind: Annotated[
        str | None, typer.Option(help="Cl or Dl, for spectra files that do not say.")
    ] = None
    spectra_units: Annotated[
        str | None, typer.Option(help="uK2, mK2, K2 or dimensionless, likewise.")
    ] = None

    def of_instrument(self) -> dict[str, Any]:
        """Return the `beam` and `noise` of an `Experiment`."""
        return {"beam": self.beam, "noise": self._read.get("noise")}

    def of_sky(self) -> Any:
        """Return the `spectra` of an analysis."""
        return self._read.get("spectra")

    @cached_property
    def _read(self) -> dict[str, SpectraTable]:
        otherwise = {
            "kind": choice(self.spectra_kind, KINDS, "--spectra-kind"),
            "units": choice(self.spectra_units, UNITS, "--spectra-units"),
        }
        tables = {
            role: read_files(paths, {}, otherwise, noise=role == "noise")
            for role, paths in (("noise", self.noise), ("spectra", self.spectra))
            if paths
        }
        for key, value in otherwise.items():
            if value and not any(value in table.conventions for table in tables.values()):
                raise InputError(
                    f"--spectra-{key} {value} applies to no file: it serves a file of --noise or "
                    "--spectra whose header does not say. Leave it out."
                )
        return tables
