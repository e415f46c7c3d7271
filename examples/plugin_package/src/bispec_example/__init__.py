"""One plugin of each kind. A package needs only the hooks that it has something for."""

from typing import Any

from bispec_example.backend import LoopBackend
from bispec_example.integrator import RadialIntegrator
from bispec_example.provider import DampedProvider
from bispec_example.shape import running_equilateral
from bispec_plugins import hookimpl


@hookimpl
def bispec_shapes() -> dict[str, Any]:
    return {"running-equilateral": running_equilateral}


@hookimpl
def bispec_providers() -> dict[str, Any]:
    return {"damped": DampedProvider}


@hookimpl
def bispec_integrators() -> dict[str, Any]:
    return {"radial": RadialIntegrator}


@hookimpl
def bispec_backends() -> dict[str, Any]:
    return {"loop": LoopBackend}
