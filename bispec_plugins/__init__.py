"""From any primordial shape to the CMB bispectrum."""

from bispec_plugins.analysis.expansions import Expansion, expand
from bispec_plugins.analysis.experiment import Experiment
from bispec_plugins.analysis.forecasts import Forecast, forecast
from bispec_plugins.bispectrum import Bispectrum, load
from bispec_plugins.comparison import cosine, momentum_fnl
from bispec_plugins.contracts import Backend, Integrator, Job, Provider
from bispec_plugins.cosmology import Cosmology, resolve_cosmology
from bispec_plugins.engine import compute, transfer_functions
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
from bispec_plugins.exact import exact_local
from bispec_plugins.files.spectra import read_spectra
from bispec_plugins.files.transfer_tables import load_transfer, save_transfer
from bispec_plugins.hookspecs import hookimpl
from bispec_plugins.kernels import TriangleKernel, transfer_integral
from bispec_plugins.maps.estimates import Estimate
from bispec_plugins.maps.harmonics import pixel_window
from bispec_plugins.maps.measurement import Measurement, load_measurement
from bispec_plugins.maps.measuring import measure
from bispec_plugins.maps.simulation import simulate
from bispec_plugins.numerics.series import three_bessel_series
from bispec_plugins.numerics.wigner import geometric_integral
from bispec_plugins.primordial import Power, Shape
from bispec_plugins.registry import backend, integrator, provider, register_shape
from bispec_plugins.samples import MultipoleGrid, SplineCube, TripleValues
from bispec_plugins.shape_sources import resolve_shape as shape
from bispec_plugins.tabulated import tabulated_shape
from bispec_plugins.transfer import Transfer, TransferTable
from bispec_plugins.triples import equal_l_triples, slice_triples
from bispec_plugins.verification import Verification, verify

__all__ = [
    "AccuracyWarning",
    "Backend",
    "BispecError",
    "BispecWarning",
    "Bispectrum",
    "Cosmology",
    "Estimate",
    "Expansion",
    "Experiment",
    "Forecast",
    "InputError",
    "Integrator",
    "Job",
    "Measurement",
    "MissingExtraError",
    "MultipoleGrid",
    "OutputError",
    "PluginError",
    "Power",
    "Provider",
    "ResolutionError",
    "Shape",
    "ShapeError",
    "SplineCube",
    "Transfer",
    "TransferTable",
    "TriangleKernel",
    "TripleValues",
    "Verification",
    "backend",
    "compute",
    "cosine",
    "equal_l_triples",
    "exact_local",
    "expand",
    "forecast",
    "geometric_integral",
    "hookimpl",
    "integrator",
    "load",
    "load_measurement",
    "load_transfer",
    "measure",
    "momentum_fnl",
    "pixel_window",
    "provider",
    "read_spectra",
    "register_shape",
    "resolve_cosmology",
    "save_transfer",
    "shape",
    "simulate",
    "slice_triples",
    "tabulated_shape",
    "three_bessel_series",
    "transfer_functions",
    "transfer_integral",
    "verify",
]
