"""`bispec forecast`."""

from pathlib import Path
from typing import Annotated

import typer

from bispec_plugins.analysis import forecasts
from bispec_plugins.cli import analysis_options as a
from bispec_plugins.cli import options as o


def forecast(
    shapes: a.Shapes,
    lmax: a.Lmax = 2000,
    fields: o.Fields = "T",
    experiment: a.Preset = "cosmic-variance",
    fwhm_arcmin: a.Fwhm = None,
    noise_t: a.NoiseT = None,
    noise_e: a.NoiseE = None,
    fsky: Annotated[float | None, typer.Option(help="The fraction of the sky.")] = None,
    lmin: a.Lmin = None,
    beam: a.BeamFile = None,
    noise: a.NoiseFile = None,
    spectra: a.SpectraFile = None,
    spectra_kind: a.Kind = None,
    spectra_units: a.SpectraUnits = None,
    param: o.Params = None,
    cosmology: o.CosmologyName = "planck2018",
    overrides: o.Overrides = None,
    rtol: o.Rtol = 0.01,
    provider: o.ProviderName = "camb",
    provider_option: o.ProviderOptions = None,
    backend: o.BackendName = "serial",
    backend_option: o.BackendOptions = None,
    as_json: a.Json = False,
    output: a.JsonFile = None,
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
            a.templates_with(shapes, param),
            lmax,
            fields,
            a.experiment_of(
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
            spectra=a.spectra_in(spectra, convention),
            provider=o.plugin("provider", provider, provider_option),
            backend=workers,
            rtol=rtol,
        )
    if workers.is_root:
        a.report(result, as_json, output, overwrite)
        if plot:
            figures.save_figure(figures.plot_forecast(result), plot, overwrite=overwrite)
