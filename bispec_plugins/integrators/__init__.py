"""The built-in integrators."""

from typing import Any

from bispec_plugins.hookspecs import hookimpl
from bispec_plugins.integrators.separable import SeparableIntegrator


@hookimpl
def bispec_integrators() -> dict[str, Any]:
    return {"separable": SeparableIntegrator}
