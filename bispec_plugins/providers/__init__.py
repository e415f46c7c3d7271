"""The built-in providers of transfer functions."""

from typing import Any

from bispec_plugins.hookspecs import hookimpl
from bispec_plugins.providers.camb import CambProvider
from bispec_plugins.providers.class_ import ClassProvider
from bispec_plugins.providers.large_angle import LargeAngleProvider
from bispec_plugins.providers.table import TableProvider


@hookimpl
def bispec_providers() -> dict[str, Any]:
    return {
        "camb": CambProvider,
        "class": ClassProvider,
        "large-angle": LargeAngleProvider,
        "table": TableProvider,
    }
