"""`bispec forecast`, `bispec simulate`, `bispec measure` and `bispec estimate`."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from bispec_plugins.analysis import forecasts
from bispec_plugins.analysis.experiment import Experiment, resolve_experiment
from bispec_plugins.analysis.theory import templates_of
from bispec_plugins.cli import options as o
from bispec_plugins.errors import InputError
from bispec_plugins.files.fits import write_sky
from bispec_plugins.files.results import write_text
from bispec_plugins.files.spectra import read_spectra
from bispec_plugins.maps import measuring, simulation
from bispec_plugins.maps.measurement import load_measurement
from bispec_plugins.primordial import Shape
from bispec_plugins.shape_sources import parse_assignments, resolve_shape

Shapes = Annotated[
    list[str],
    typer.Argument(
        help=f"{o.SHAPE_HELP} Also 'lensing', a result's .h5 file, or 'feature(omega=200)'."
    ),
]
Lmax = Annotated[int, typer.Option(help="The largest multipole.")]
Preset = Annotated[
    str,
    typer.Option("--experiment", help="cosmic-variance or planck. The options below change it."),
]
Fwhm = Annotated[
    float | None, typer.Option("--fwhm-arcmin", "--fwhm", help="The width of a Gaussian beam.")
]
NoiseT = Annotated[float | None, typer.Option(help="White noise in T, in muK-arcmin.")]
NoiseE = Annotated[float | None, typer.Option(help="White noise in E, in muK-arcmin.")]
Lmin = Annotated[int | None, typer.Option(help="The smallest multipole.")]
BeamFile = Annotated[Path | None, typer.Option(help="A table of l and b_l.")]
NoiseFile = Annotated[Path | None, typer.Option(help="A table of noise spectra: l, TT, EE.")]
SpectraFile = Annotated[
    Path | None, typer.Option(help="A table of CMB spectra, in place of the cosmology's.")
]
Kind = Annotated[
    str | None, typer.Option("--spectra-kind", help="Cl or Dl, for spectra files that do not say.")
]
SpectraUnits = Annotated[str | None, typer.Option(help="uK2, mK2, K2 or dimensionless, likewise.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]
JsonFile = Annotated[
    Path | None, typer.Option("--output", "-o", help="Also write JSON to this file.")
]
Seed = Annotated[int, typer.Option(help="The seed of the random numbers.")]


def forecast(
    shapes: Shapes,
    lmax: Lmax = 2000,
    fields: o.Fields = "T",
    experiment: Preset = "cosmic-variance",
    fwhm_arcmin: Fwhm = None,
    noise_t: NoiseT = None,
    noise_e: NoiseE = None,
    fsky: Annotated[float | None, typer.Option(help="The fraction of the sky.")] = None,
    lmin: Lmin = None,
    beam: BeamFile = None,
    noise: NoiseFile = None,
    spectra: SpectraFile = None,
    spectra_kind: Kind = None,
    spectra_units: SpectraUnits = None,
    param: o.Params = None,
    cosmology: o.CosmologyName = "planck2018",
    overrides: o.Overrides = None,
    rtol: o.Rtol = 0.01,
    provider: o.ProviderName = "camb",
    provider_option: o.ProviderOptions = None,
    backend: o.BackendName = "serial",
    backend_option: o.BackendOptions = None,
    as_json: Json = False,
    output: JsonFile = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw sigma against lmax, and the correlations.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Forecast sigma(f_NL), the correlations between shapes and the lensing bias."""
    with o.job(backend, backend_option, output, plot, overwrite=overwrite) as workers:
        if plot:
            from bispec_plugins.plots import figures

            figures.check_picture_name(plot)
        convention = spectra_kind, spectra_units
        result = forecasts.forecast(
            _templates(shapes, param),
            lmax,
            fields,
            _experiment(
                experiment,
                noise,
                convention,
                fwhm_arcmin=fwhm_arcmin,
                noise_t=noise_t,
                noise_e=noise_e,
                fsky=fsky,
                lmin=lmin,
                beam=beam,
            ),
            o.cosmology_of(cosmology, overrides, workers),
            spectra=_spectra(spectra, convention),
            provider=o.plugin("provider", provider, provider_option),
            backend=workers,
            rtol=rtol,
        )
    if workers.is_root:
        _report(result, as_json, output, overwrite)
        if plot:
            figures.save_figure(figures.plot_forecast(result), plot, overwrite=overwrite)


def simulate(
    shape: Annotated[str, typer.Argument(help=o.SHAPE_HELP)],
    output: Annotated[Path, typer.Option("--output", "-o", help="A .fits file.")],
    fnl: Annotated[float, typer.Option(help="The amplitude of the shape.")] = 0.0,
    lmax: Lmax = 150,
    fields: o.Fields = "T",
    seed: Seed = 0,
    nside: Annotated[
        int | None, typer.Option(help="Write a map of this nside. Without it, a_lm.")
    ] = None,
    experiment: Preset = "cosmic-variance",
    fwhm_arcmin: Fwhm = None,
    noise_t: NoiseT = None,
    noise_e: NoiseE = None,
    param: o.Params = None,
    cosmology: o.CosmologyName = "planck2018",
    overrides: o.Overrides = None,
    provider: o.ProviderName = "camb",
    provider_option: o.ProviderOptions = None,
    backend: o.BackendName = "serial",
    backend_option: o.BackendOptions = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Simulate a sky with a given f_NL, in muK."""
    with o.job(backend, backend_option, output, overwrite=overwrite) as workers:
        sky = simulation.simulate(
            _templates([shape], param)[0],
            fnl,
            lmax,
            fields,
            seed,
            o.cosmology_of(cosmology, overrides, workers),
            experiment=_experiment(
                experiment, fwhm_arcmin=fwhm_arcmin, noise_t=noise_t, noise_e=noise_e
            ),
            nside=nside,
            provider=o.plugin("provider", provider, provider_option),
            backend=workers,
        )
    if workers.is_root:
        notes = {"SHAPE": ascii(shape)[1:-1], "FNL": fnl, "SIMLMAX": lmax, "SEED": seed}
        write_sky(output, sky, notes, overwrite=overwrite)
        o.log.info("Wrote %s.", output)


def measure(
    sky: Annotated[Path, typer.Argument(help="A FITS file of a HEALPix map or of a_lm.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="An .h5 file.")],
    lmax: Lmax = 150,
    fields: o.Fields = "T",
    units: Annotated[
        str | None, typer.Option(help="K, mK or uK, if the header does not say.")
    ] = None,
    mask: Annotated[Path | None, typer.Option(help="A FITS map, 1 where the sky is kept.")] = None,
    variance: Annotated[
        Path | None, typer.Option(help="A FITS map of each pixel's noise variance.")
    ] = None,
    experiment: Preset = "cosmic-variance",
    fwhm_arcmin: Fwhm = None,
    noise_t: NoiseT = None,
    noise_e: NoiseE = None,
    lmin: Lmin = None,
    beam: BeamFile = None,
    noise: NoiseFile = None,
    spectra: SpectraFile = None,
    spectra_kind: Kind = None,
    spectra_units: SpectraUnits = None,
    simulations: Annotated[
        str | None,
        typer.Option(
            help="How many Gaussian skies to simulate, or a quoted pattern of your own "
            "FITS files.  [default: 160 if needed]"
        ),
    ] = None,
    seed: Seed = 0,
    basis: Annotated[str, typer.Option(help="spline or legendre.")] = "spline",
    order: Annotated[
        int | None, typer.Option(help="The number of splines, or the highest degree.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Go on if the power is far from the model's.")
    ] = False,
    cosmology: o.CosmologyName = "planck2018",
    overrides: o.Overrides = None,
    provider: o.ProviderName = "camb",
    provider_option: o.ProviderOptions = None,
    backend: o.BackendName = "serial",
    backend_option: o.BackendOptions = None,
    resume: o.Resume = False,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Read a map once, and store what 'bispec estimate' needs for any shape."""
    convention = spectra_kind, spectra_units
    with (
        o.job(backend, backend_option, output, overwrite=overwrite) as workers,
        o.checkpointed(output, workers, resume=resume, overwrite=overwrite) as checkpoint,
    ):
        result = measuring.measure(
            sky,
            lmax,
            fields,
            _experiment(
                experiment,
                noise,
                convention,
                fwhm_arcmin=fwhm_arcmin,
                noise_t=noise_t,
                noise_e=noise_e,
                lmin=lmin,
                beam=beam,
            ),
            mask,
            units,
            o.cosmology_of(cosmology, overrides, workers),
            variance=variance,
            simulations=_simulations(simulations),
            seed=seed,
            basis=basis,
            order=order,
            spectra=_spectra(spectra, convention),
            force=force,
            provider=o.plugin("provider", provider, provider_option),
            backend=workers,
            checkpoint=checkpoint,
            resume=resume,
            progress=not quiet,
        )
        workers.once(lambda: result.save(output, overwrite=overwrite))
    o.log.info("Wrote %s: %s.", output, repr(result)[1:-1])


def estimate(
    measurement: Annotated[Path, typer.Argument(help="A file from 'bispec measure'.")],
    shapes: Shapes,
    param: o.Params = None,
    subtract_lensing: Annotated[bool, typer.Option(help="Subtract the lensing bias.")] = True,
    rtol: o.Rtol = 0.01,
    as_json: Json = False,
    output: JsonFile = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Estimate f_NL for any shapes from a stored measurement."""
    if measurement.name.lower().endswith((".fits", ".fits.gz")):
        raise InputError(
            f"{measurement} is a map. Run 'bispec measure' on it first, and give its output."
        )
    with o.job("serial", None, output, overwrite=overwrite):
        measured = load_measurement(measurement)
        result = measured.estimate(
            _templates(shapes, param), subtract_lensing=subtract_lensing, rtol=rtol
        )
        _report(result, as_json, output, overwrite)


def _templates(shapes: list[str], assignments: list[str] | None) -> list[Any]:
    """Return the shapes, each with those of the parameters that it has."""
    values = parse_assignments(assignments)
    if len(shapes) == 1 and values:
        return [resolve_shape(shapes[0], **values)]
    templates, unused = templates_of(shapes)[0], set(values)
    for i, (text, template) in enumerate(zip(shapes, templates)):
        if isinstance(template, Shape):
            own = {key: value for key, value in values.items() if key in template.parameters}
            templates[i], unused = (
                resolve_shape(text, **own) if own else template,
                unused - own.keys(),
            )
    if unused:
        raise InputError(f"None of the shapes has the parameter {', '.join(sorted(unused))}.")
    return templates


def _spectra(
    path: Path | None, convention: tuple[str | None, str | None], *, noise: bool = False
) -> Any:
    return path and read_spectra(path, kind=convention[0], units=convention[1], noise=noise)


def _experiment(
    preset: str,
    noise: Path | None = None,
    convention: tuple[str | None, str | None] = (None, None),
    **given: Any,
) -> Experiment:
    changes = {key: value for key, value in given.items() if value is not None}
    if "beam" in changes:
        changes.setdefault("fwhm_arcmin", 0)
    if noise:
        changes = {
            "noise_t": 0,
            "noise_e": 0,
            "noise": _spectra(noise, convention, noise=True),
        } | changes
    return dataclasses.replace(resolve_experiment(preset), **changes)


def _simulations(text: str | None) -> int | list[Path] | None:
    if text is None or text.isdecimal():
        return None if text is None else int(text)
    pattern = Path(text).expanduser()
    files = sorted(pattern.parent.glob(pattern.name or "*"))
    if not files:
        raise InputError(f"--simulations {text} is no count, and matches no file.")
    return files


def _report(result: Any, as_json: bool, output: Path | None, overwrite: bool) -> None:
    text = json.dumps(result.as_dict(), indent=1)
    if output:
        write_text(output, text, overwrite=overwrite)
    print(text if as_json else result)
