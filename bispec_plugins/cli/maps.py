"""`bispec simulate`, `bispec measure` and `bispec estimate`."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from bispec_plugins.analysis.experiments.sources import resolve_experiment
from bispec_plugins.analysis.theory import template_values, templates_of
from bispec_plugins.cli import options as o
from bispec_plugins.cli.instrument_options import GaussianB, Instrument, Ranges, Tables
from bispec_plugins.errors import InputError, OutputError, warn
from bispec_plugins.files.atomic import check_writable
from bispec_plugins.files.identity import by_content, identity
from bispec_plugins.files.readings import split_options
from bispec_plugins.files.text import existing_file
from bispec_plugins.maps import pipeline, simulation
from bispec_plugins.maps.measurement import load_measurement
from bispec_plugins.maps.montecarlo.setups import SetupKeeper
from bispec_plugins.maps.montecarlo.sources import simulation_sources
from bispec_plugins.maps.sky.fits import write_sky

_BY_CONTENT = "content "
"""The start of a request that is not of the older kind, which went by the dates of files."""


def simulate(
    shape: o.OneShape,
    *,
    output: Annotated[Path, o.output_file("A .fits file.")],
    fnl: Annotated[float, typer.Option(help="The amplitude of the shape.")] = 0.0,
    lmax: o.Lmax = 150,
    fields: o.FieldLetters = "T",
    seed: o.Seed = 0,
    nside: Annotated[
        int | None, typer.Option(help="Write a map of this nside. Without it, a_lm.")
    ] = None,
    instrument: Instrument,
    gaussian_b: GaussianB,
    param: o.Params = None,
    universe: o.Universe,
    integration: o.Integration,
    workers: o.Workers,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Simulate a sky with a given f_NL, in muK."""
    with workers.job(output, overwrite=overwrite) as backend:
        experiment = instrument.configured()
        sky = simulation.simulate(
            o.templates_with([shape], param)[0],
            fnl,
            lmax,
            fields,
            seed,
            experiment=experiment,
            nside=nside,
            **vars(gaussian_b),
            **universe.keywords(backend),
            integrator=integration.configured(),
            backend=backend,
            progress=not quiet,
        )
    if backend.is_root:
        notes = {"SHAPE": ascii(shape)[1:-1], "FNL": fnl, "SIMLMAX": lmax, "SEED": seed}
        if fwhm := resolve_experiment(experiment).fwhm_arcmin:
            notes["SIMFWHM"] = fwhm
        write_sky(output, sky, notes, overwrite=overwrite)
        o.log.info("Wrote %s.", output)


@dataclass(frozen=True)
class SkyOptions:
    """What goes with a map. Each field is an argument of `bp.measure`."""

    units: Annotated[str | None, typer.Option(help="K, mK or uK, if the header does not say.")] = (
        None
    )
    mask: Annotated[
        Path | None,
        typer.Option(help="A FITS map, 1 where the sky is kept, or 'FILE(column=GAL080)'."),
    ] = None
    mask_e: Annotated[
        Path | None, typer.Option(help="The mask of Q and U, if it is not that of --mask.")
    ] = None
    variance: Annotated[
        Path | None,
        typer.Option(help="A FITS map of each pixel's noise variance, or 'FILE(kind=rms)'."),
    ] = None
    inverse_variance: Annotated[Path | None, typer.Option(help="The same, as its inverse.")] = None
    hits: Annotated[
        Path | None, typer.Option(help="A map of hits, which the experiment's noise then follows.")
    ] = None
    half_missions: Annotated[
        tuple[Path, Path] | None, typer.Option(help="Two maps whose difference gives the noise.")
    ] = None
    weights: Annotated[str, typer.Option(help="uniform, or depth: deep pixels count more.")] = (
        "uniform"
    )
    pixel_window: Annotated[
        bool | None,
        typer.Option(
            "--pixel-window/--no-pixel-window",
            help="Whether a map has its pixel window. One from healpy.alm2map has none.  "
            "[default: it has]",
        ),
    ] = None
    force: Annotated[
        bool, typer.Option("--force", help="Go on if the power is far from the model's.")
    ] = False


@dataclass(frozen=True)
class Estimator:
    """The basis of a measurement, and its simulations."""

    simulations: Annotated[
        str | None,
        typer.Option(
            help="How many Gaussian skies to simulate, or a folder or quoted pattern of your own "
            "FITS files.  [default: 64 to 80 if needed]"
        ),
    ] = None
    noise_simulations: Annotated[
        str | None,
        typer.Option(help="A folder or pattern of noise maps, to add to your own skies."),
    ] = None
    spin: Annotated[
        int | None,
        typer.Option(help="The highest spin kept: 2 for tensors, or L for a limit like P_L."),
    ] = None
    seed: o.Seed = 0
    basis: Annotated[str, typer.Option(help="spline or legendre.")] = "spline"
    order: Annotated[
        int | None, typer.Option(help="The number of splines, or the highest degree.")
    ] = None

    setup: Annotated[
        Path | None,
        typer.Option(
            help="An .h5 file for what the simulations give. It is written if it is absent, and "
            "takes their place if it is there."
        ),
    ] = None
    calibrate: Annotated[
        list[str] | None,
        typer.Option(
            help="A shape whose own response under the mask is measured. Repeat for more."
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """Return arguments of `bp.measure`. Calls that share them share their simulations."""
        keywords = vars(self) | {"setup": SetupKeeper(self.setup)}
        if self.simulations and self.simulations.isdecimal():
            keywords["simulations"] = int(self.simulations)
        return keywords


def measure(
    sky: Annotated[Path, typer.Argument(help="A FITS file of a HEALPix or CAR map, or of a_lm.")],
    more_skies: Annotated[
        list[Path] | None, typer.Argument(help="Further skies, which share the simulations.")
    ] = None,
    *,
    output: Annotated[Path, o.output_file("An .h5 file, or for several skies a folder.")],
    lmax: o.Lmax = 150,
    fields: o.FieldLetters = "T",
    sky_options: SkyOptions,
    instrument: Instrument,
    ranges: Ranges,
    tables: Tables,
    estimator: Estimator,
    gaussian_b: GaussianB,
    universe: o.Universe,
    integration: o.Integration,
    workers: o.Workers,
    resume: o.Resume = False,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Read a map once, and store what 'bispec estimate' needs for any shape."""
    jobs = _in_folder([sky, *more_skies], output) if more_skies else {output: sky}
    shared, setup = estimator.keywords(), estimator.setup
    if setup and setup.resolve() in map(Path.resolve, jobs):
        raise InputError("--setup and -o name the same file. Give each its own.")
    with workers.job() as backend:
        options: dict[str, Any] = (
            vars(sky_options)
            | shared
            | vars(gaussian_b)
            | universe.keywords(backend)
            | {
                "lmax": lmax,
                "fields": fields,
                "experiment": instrument.configured(**vars(ranges), **tables.of_instrument()),
                "spectra": tables.of_sky(),
                "integrator": integration.configured(),
            }
        )
        requests = backend.once(lambda: _requests(jobs, options)) if more_skies else {}
        for path in requests if resume else ():
            if backend.once(partial(_is_finished, path, requests[path], setup, overwrite)):
                o.log.info("Kept %s, which is finished.", path)
                del jobs[path]
        backend.once(lambda: [check_writable(path, overwrite=overwrite) for path in jobs])
        for path, own in jobs.items():
            with o.checkpointed(path, backend, resume=resume, overwrite=overwrite) as checkpoint:
                result = pipeline.measure(
                    own,
                    **options,
                    backend=backend,
                    checkpoint=checkpoint,
                    resume=resume,
                    progress=not quiet,
                )
                if more_skies:
                    known = {"request": requests[path], "set-up": _content_of(setup)}
                    result = replace(result, inputs={**result.inputs, **known})
                backend.once(partial(result.save, path, overwrite=overwrite))
            o.log.info("Wrote %s: %s.", path, repr(result)[1:-1])
            resume = False  # the skies after the one that was interrupted have not begun


def _requests(jobs: dict[Path, Path], options: dict[str, Any]) -> dict[Path, str]:
    """Return the identity of each sky with its options, in which every file goes by its content."""
    known = {name: by_content(value) for name, value in options.items() if name != "setup"}
    lmax, power = options["lmax"], options["cosmology"].relative_power
    for name in ("simulations", "noise_simulations"):
        if isinstance(files := options[name], str):
            known[name] = list(map(by_content, simulation_sources(files, lmax, needed=False)))
    known["half_missions"] = list(map(by_content, options["half_missions"] or ()))
    if shapes := options["calibrate"]:
        known["calibrate"] = template_values(templates_of(shapes)[0], power, lmax)
    return {path: _BY_CONTENT + identity(known, by_content(sky)) for path, sky in jobs.items()}


def _content_of(setup: Path | None) -> str | None:
    """The first sky may write the set-up, so that is no part of the request."""
    return _BY_CONTENT + identity(by_content(setup)) if setup and setup.exists() else None


def _is_finished(result: Path, request: str, setup: Path | None, overwrite: bool) -> bool:
    """Whether an interrupted run has written this result. One of another run is never kept."""
    if not result.exists():
        return False
    inputs = load_measurement(result).inputs
    stored = inputs.get("request", _BY_CONTENT)
    if stored == request and inputs.get("set-up") == _content_of(setup):
        return True
    if not (overwrite or stored.startswith(_BY_CONTENT)):
        warn(
            f"{result} is kept unchecked: it does not identify its inputs. --overwrite remakes it."
        )
        return True
    if not overwrite:
        raise InputError(
            f"{result} was measured with other options or files, so --resume cannot keep it. "
            "Repeat those, or add --overwrite to measure it again."
        )
    return False


def _in_folder(skies: list[Path], folder: Path) -> dict[Path, Path]:
    """Return each sky under the path of its measurement, which has its name. Make the folder."""
    if folder.suffix.lower() in (".h5", ".hdf5") or folder.is_file():
        raise InputError(f"For several skies -o names a folder, and {folder} is none.")
    jobs: dict[Path, Path] = {}
    for sky in skies:
        file = existing_file(split_options(sky)[0], limit_mb=math.inf)
        result = folder / Path(file.name.removesuffix(".gz")).with_suffix(".h5")
        if result in jobs:
            raise InputError(
                f"{jobs[result]} and {sky} would both give {result}. Rename one, or measure them "
                "one at a time, with --setup."
            )
        jobs[result] = sky
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise OutputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    return jobs


def estimate(
    measurement: Annotated[Path, typer.Argument(help="A file from 'bispec measure'.")],
    shapes: o.Shapes,
    *,
    param: o.Params = None,
    subtract_lensing: Annotated[bool, typer.Option(help="Subtract the lensing bias.")] = True,
    parity: Annotated[
        str | None, typer.Option(help="even or odd, to fit those triples alone.")
    ] = None,
    by_lmax: Annotated[
        bool, typer.Option("--by-lmax", help="Give f_NL against lmax, which shows a foreground.")
    ] = False,
    cuts: Annotated[
        list[int] | None,
        typer.Option("--lmax", help="As --by-lmax, at this lmax. May be repeated."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Also draw the result to this file.")] = None,
    rtol: o.Rtol = 0.01,
    integration: o.Integration,
    workers: o.Workers,
    report: o.Report,
    quiet: o.Quiet = False,
) -> None:
    """Estimate f_NL for any shapes from a stored measurement."""
    if measurement.name.lower().endswith((".fits", ".fits.gz")):
        raise InputError(
            f"{measurement} is a map. Run 'bispec measure' on it first, and give its output."
        )
    if parity and (by_lmax or cuts):
        raise InputError("--parity is for tensor shapes, which have no estimate by lmax. Keep one.")
    with workers.job(report.output, plot=plot, overwrite=report.overwrite) as backend:
        measured = load_measurement(measurement)
        at_cuts = partial(measured.estimate_by_lmax, lmax_values=cuts or None)
        result = (at_cuts if by_lmax or cuts else partial(measured.estimate, parity=parity))(
            o.templates_with(shapes, param),
            subtract_lensing=subtract_lensing,
            integrator=integration.configured(),
            backend=backend,
            rtol=rtol,
            progress=not quiet,
        )
    if backend.is_root:
        report.show(result, plot)


COMMANDS = (simulate, measure, estimate)
