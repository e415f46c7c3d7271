"""The separable integrator: any shape, the whole bispectrum."""

from bispec_plugins.integrators.separable.refinement import SeparableIntegrator

__all__ = ["SeparableIntegrator"]
