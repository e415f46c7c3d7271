"""`bispec simulate`, `bispec measure` and `bispec estimate`."""

from pathlib import Path
from typing import Annotated

import typer

from bispec_plugins.cli import analysis_options as a
from bispec_plugins.cli import options as o
from bispec_plugins.errors import InputError
from bispec_plugins.files.fits import write_sky
from bispec_plugins.maps import measuring, simulation
from bispec_plugins.maps.measurement import load_measurement

Seed = Annotated[int, typer.Option(help="The seed of the random numbers.")]


def simulate(
    shape: Annotated[str, typer.Argument(help=o.SHAPE_HELP)],
    output: Annotated[Path, typer.Option("--output", "-o", help="A .fits file.")],
    fnl: Annotated[float, typer.Option(help="The amplitude of the shape.")] = 0.0,
    lmax: a.Lmax = 150,
    fields: o.Fields = "T",
    seed: Seed = 0,
    nside: Annotated[
        int | None, typer.Option(help="Write a map of this nside. Without it, a_lm.")
    ] = None,
    experiment: a.Preset = "cosmic-variance",
    fwhm_arcmin: a.Fwhm = None,
    noise_t: a.NoiseT = None,
    noise_e: a.NoiseE = None,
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
            a.templates_with([shape], param)[0],
            fnl,
            lmax,
            fields,
            seed,
            o.cosmology_of(cosmology, overrides, workers),
            experiment=a.experiment_of(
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
    lmax: a.Lmax = 150,
    fields: o.Fields = "T",
    units: Annotated[
        str | None, typer.Option(help="K, mK or uK, if the header does not say.")
    ] = None,
    mask: Annotated[Path | None, typer.Option(help="A FITS map, 1 where the sky is kept.")] = None,
    variance: Annotated[
        Path | None, typer.Option(help="A FITS map of each pixel's noise variance.")
    ] = None,
    experiment: a.Preset = "cosmic-variance",
    fwhm_arcmin: a.Fwhm = None,
    noise_t: a.NoiseT = None,
    noise_e: a.NoiseE = None,
    lmin: a.Lmin = None,
    beam: a.BeamFile = None,
    noise: a.NoiseFile = None,
    spectra: a.SpectraFile = None,
    spectra_kind: a.Kind = None,
    spectra_units: a.SpectraUnits = None,
    simulations: Annotated[
        str | None,
        typer.Option(
            help="How many Gaussian skies to simulate, or a folder or quoted pattern of your own "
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
            a.experiment_of(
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
            simulations=int(simulations)
            if simulations and simulations.isdecimal()
            else simulations,
            seed=seed,
            basis=basis,
            order=order,
            spectra=a.spectra_in(spectra, convention),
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
    shapes: a.Shapes,
    param: o.Params = None,
    subtract_lensing: Annotated[bool, typer.Option(help="Subtract the lensing bias.")] = True,
    rtol: o.Rtol = 0.01,
    as_json: a.Json = False,
    output: a.JsonFile = None,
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
            a.templates_with(shapes, param), subtract_lensing=subtract_lensing, rtol=rtol
        )
        a.report(result, as_json, output, overwrite)
