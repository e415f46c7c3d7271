"""The built-in integrators."""

from typing import Any

from bispec_plugins.hookspecs import hookimpl
from bispec_plugins.integrators.separable import SeparableIntegrator
from bispec_plugins.integrators.triangle.adaptive import AdaptiveIntegrator
from bispec_plugins.integrators.triangle.trapezoid import TrapezoidIntegrator


@hookimpl
def bispec_integrators() -> dict[str, Any]:
    return {
        "separable": SeparableIntegrator,
        "adaptive": AdaptiveIntegrator,
        "trapezoid": TrapezoidIntegrator,
    }
