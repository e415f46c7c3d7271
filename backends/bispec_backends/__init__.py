"""The built-in backends."""

from typing import Any

from bispec_backends.mpi import MpiBackend
from bispec_backends.serial import SerialBackend
from bispec_plugins import hookimpl


@hookimpl
def bispec_backends() -> dict[str, Any]:
    return {"serial": SerialBackend, "mpi": MpiBackend}
