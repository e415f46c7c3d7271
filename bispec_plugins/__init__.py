"""From any primordial shape to the CMB bispectrum."""

from bispec_plugins.bispectrum import Bispectrum, load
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
from bispec_plugins.hookspecs import hookimpl
from bispec_plugins.primordial import Shape
from bispec_plugins.registry import backend, integrator, provider, register_shape, shape
from bispec_plugins.samples import MultipoleGrid, SplineCube, TripleValues
from bispec_plugins.transfer import Transfer, TransferTable
from bispec_plugins.triples import equal_l_triples, slice_triples

__all__ = []
