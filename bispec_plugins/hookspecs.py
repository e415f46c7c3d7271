"""The hooks. Each returns a dict from name to plugin."""

from collections.abc import Callable, Mapping
from typing import Any

import pluggy

GROUP = "bispec_plugins"
hookspec = pluggy.HookspecMarker(GROUP)
hookimpl = pluggy.HookimplMarker(GROUP)


@hookspec
def bispec_shapes() -> Mapping[str, Callable[..., Any]]:
    """Return shapes by name: functions S(k1, k2, k3, *, parameters), or `Shape` objects."""
    raise NotImplementedError


@hookspec
def bispec_providers() -> Mapping[str, Any]:
    """Return `Provider` classes by name. Their keyword arguments are their options."""
    raise NotImplementedError


@hookspec
def bispec_integrators() -> Mapping[str, Any]:
    """Return `Integrator` classes by name. Their keyword arguments are their options."""
    raise NotImplementedError


@hookspec
def bispec_backends() -> Mapping[str, Any]:
    """Return `Backend` classes by name. Their keyword arguments are their options."""
    raise NotImplementedError


@hookspec
def bispec_experiments() -> Mapping[str, Any]:
    """Return experiments by name: `Experiment` objects, or functions that make one."""
    raise NotImplementedError


@hookspec
def bispec_data() -> Mapping[str, Any]:
    """Return data by name: a `DataSet`, or what makes one. Its keyword arguments are options."""
    raise NotImplementedError
