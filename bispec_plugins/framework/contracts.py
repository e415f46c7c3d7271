"""What a provider, an integrator and a backend must offer. For shapes, see `primordial`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, runtime_checkable

from bispec_plugins.arrays import Array, IntArray
from bispec_plugins.bispectrum.samples import Samples
from bispec_plugins.cosmology.model import Cosmology
from bispec_plugins.cosmology.transfer import Transfer
from bispec_plugins.primordial.bound import BoundShape

Task = TypeVar("Task")
Value = TypeVar("Value")


@runtime_checkable
class Provider(Protocol):
    """Turns a cosmology into transfer functions."""

    def transfer(self, cosmology: Cosmology, *, lmax: int, fields: str, rtol: float) -> Transfer:
        """Return transfer functions for `fields` ("T" or "TE") that give b to `rtol` up to `lmax`.

        Runs once a job, on one process. The result is sent to the others. A provider that
        lists further `modes` is also called with `mode="cdi"`, say, or "h+" for both helicities.
        """


@runtime_checkable
class Backend(Protocol):
    """Runs tasks. Every process of a job makes the same calls in the same order."""

    @property
    def is_root(self) -> bool:
        """True on the one process that writes files and shows progress."""

    @property
    def processes(self) -> int:
        """The number of processes in the job."""

    @property
    def threads(self) -> int:
        """The number of tasks that one process runs at a time."""

    def guard(self) -> AbstractContextManager[None]:
        """Return a context around a job, in which one process's exception ends all of them."""

    def once(self, function: Callable[[], Value]) -> Value:
        """Call `function` on the root. Every process gets its value, or its exception."""

    def map(
        self,
        function: Callable[[Task], Value],
        tasks: Sequence[Task],
        finished: Callable[[int, Value], None],
    ) -> list[Value]:
        """Return `[function(task) for task in tasks]` on every process.

        Tasks start in the order given. The root calls `finished(index, value)` as each ends.
        """


class TaskRunner(Protocol):
    """A backend with progress and checkpoints added: what an integrator hands its work to."""

    @property
    def backend(self) -> Backend:
        """The backend underneath."""

    def map(
        self,
        label: str,
        function: Callable[[Task], Array],
        tasks: Sequence[Task],
        *,
        key: Any = (),
        cost: Callable[[Task], float] | None = None,
    ) -> list[Array]:
        """Return `[function(task) for task in tasks]`.

        `label` names the progress bar. With `key` (numbers, strings, arrays, tuples of them) it
        must tell this stage from the job's other stages, because it names the checkpoint.
        Tasks of high `cost` start first, so that none holds up the end.
        """


@dataclass(frozen=True)
class Job:
    """All that an integrator needs to compute

    b = amplitude (2/pi)^3 int r^2 dr int dk1 dk2 dk3 S prod_i Delta_li(k_i) j_li(k_i r).
    """

    shape: BoundShape
    """Call it as shape(k1, k2, k3), with arrays in 1/Mpc that form triangles."""
    transfer: Transfer
    """The provider's Delta_l(k). If `shape.legs` is not empty, it is a `ModeTransfers`. Only an
    integrator that lists those `modes` gets such a job."""
    amplitude: float
    """(18/5) (2 pi^2 As)^2 T_CMB^3, in muK^3."""
    lmax: int
    """The largest multipole."""
    triples: IntArray | None
    """Shape (n, 3): sorted, distinct and allowed. None asks for everything up to `lmax`."""
    rtol: float
    """The error allowed in b, relative to its scale."""
    runner: TaskRunner
    """Its `map` runs the integrator's tasks, with progress and checkpoints."""
    transfer_at: Callable[[float], Transfer]
    """Asks the provider again, with a smaller rtol, for a shape that needs a wider range of k."""


@runtime_checkable
class Integrator(Protocol):
    """Turns a shape and transfer functions into a reduced bispectrum."""

    def integrate(self, job: Job) -> Samples:
        """Return b in muK^3 with its error, on a grid of multipoles or at `job.triples`."""
