"""From any primordial shape to the CMB bispectrum."""

from bispec_plugins.analysis.cosines import cosine, momentum_fnl
from bispec_plugins.analysis.expansions import Expansion, expand
from bispec_plugins.analysis.experiments.channels import Channel
from bispec_plugins.analysis.experiments.experiment import Experiment
from bispec_plugins.analysis.forecasts.amplitudes import Forecast, forecast
from bispec_plugins.analysis.forecasts.comparisons import Comparison, compare_experiments
from bispec_plugins.analysis.forecasts.parameters import ParameterForecast, forecast_parameters
from bispec_plugins.analysis.templates_in_l import template
from bispec_plugins.bispectrum.cubes import SplineCube
from bispec_plugins.bispectrum.exact import exact_local
from bispec_plugins.bispectrum.result import Bispectrum, load
from bispec_plugins.bispectrum.samples import MultipoleGrid, TripleValues
from bispec_plugins.constraints.contracts import DataSet
from bispec_plugins.constraints.result import Constraint
from bispec_plugins.constraints.scan_result import Scan
from bispec_plugins.constraints.scans import scan
from bispec_plugins.constraints.sources import constrain, load_data, orthogonal_part
from bispec_plugins.cosmology.fields import Fields
from bispec_plugins.cosmology.model import Cosmology, resolve_cosmology
from bispec_plugins.cosmology.spectra import Spectra
from bispec_plugins.cosmology.spectra_files import read_spectra
from bispec_plugins.cosmology.transfer import Transfer, TransferTable
from bispec_plugins.cosmology.transfer_files import load_transfer, save_transfer
from bispec_plugins.engine.computation import compute, transfer_functions
from bispec_plugins.engine.verification import Verification, verify
from bispec_plugins.errors import (
    AccuracyWarning,
    BispecError,
    BispecWarning,
    InputError,
    MissingExtraError,
    OutputError,
    PluginError,
    ResolutionError,
    ShapeError,
)
from bispec_plugins.framework.contracts import Backend, Integrator, Job, Provider, TaskRunner
from bispec_plugins.framework.registry import backend, integrator, provider, register_shape
from bispec_plugins.framework.shape_sources import resolve_shape as shape
from bispec_plugins.hookspecs import hookimpl
from bispec_plugins.integrators.triangle.kernels import TriangleKernel, transfer_integral
from bispec_plugins.maps.estimates import Estimate
from bispec_plugins.maps.measurement import Measurement, load_measurement
from bispec_plugins.maps.pipeline import measure, measure_each
from bispec_plugins.maps.simulation import simulate
from bispec_plugins.maps.sphere.harmonics import pixel_window
from bispec_plugins.maps.views.by_lmax import EstimateByLmax
from bispec_plugins.maps.views.signal_to_noise import SignalToNoise
from bispec_plugins.numerics.series import three_bessel_series
from bispec_plugins.numerics.triples import equal_l_triples, slice_triples
from bispec_plugins.numerics.wigner import geometric_integral
from bispec_plugins.primordial.bound import BoundShape
from bispec_plugins.primordial.correlators import correlators
from bispec_plugins.primordial.helicities import triangle_frame
from bispec_plugins.primordial.power import Power
from bispec_plugins.primordial.shape import Shape
from bispec_plugins.primordial.tabulated import tabulated_shape
from bispec_plugins.results.base import Result

__all__ = [
    "AccuracyWarning",
    "Backend",
    "BispecError",
    "BispecWarning",
    "Bispectrum",
    "BoundShape",
    "Channel",
    "Comparison",
    "Constraint",
    "Cosmology",
    "DataSet",
    "Estimate",
    "EstimateByLmax",
    "Expansion",
    "Experiment",
    "Fields",
    "Forecast",
    "InputError",
    "Integrator",
    "Job",
    "Measurement",
    "MissingExtraError",
    "MultipoleGrid",
    "OutputError",
    "ParameterForecast",
    "PluginError",
    "Power",
    "Provider",
    "ResolutionError",
    "Result",
    "Scan",
    "Shape",
    "ShapeError",
    "SignalToNoise",
    "Spectra",
    "SplineCube",
    "TaskRunner",
    "Transfer",
    "TransferTable",
    "TriangleKernel",
    "TripleValues",
    "Verification",
    "backend",
    "compare_experiments",
    "compute",
    "constrain",
    "correlators",
    "cosine",
    "equal_l_triples",
    "exact_local",
    "expand",
    "forecast",
    "forecast_parameters",
    "geometric_integral",
    "hookimpl",
    "integrator",
    "load",
    "load_data",
    "load_measurement",
    "load_transfer",
    "measure",
    "measure_each",
    "momentum_fnl",
    "orthogonal_part",
    "pixel_window",
    "provider",
    "read_spectra",
    "register_shape",
    "resolve_cosmology",
    "save_transfer",
    "scan",
    "shape",
    "simulate",
    "slice_triples",
    "tabulated_shape",
    "template",
    "three_bessel_series",
    "transfer_functions",
    "transfer_integral",
    "triangle_frame",
    "verify",
]
