"""Many processes under MPI. Rank 0 deals out the tasks while its own threads compute.

Each value travels alone, through mpi4py's pkl5, which sends arrays without a copy and is not
limited to 2 GiB. It makes several messages of one value, so an interrupt is held back while ranks
talk: one that left half-way would leave the others waiting.
"""

import collections
import contextlib
import pickle
import sys
import time
import traceback
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from bispec_backends.interrupts import held_interrupts
from bispec_backends.threads import Outcome, ThreadPool, check_threads
from bispec_plugins.errors import BispecError, InputError, PluginError, require
from bispec_plugins.framework.contracts import Task, Value
from bispec_plugins.framework.host import (
    launcher_rank,
    limited_threads,
    ranks_on_node,
    usable_cores,
)

_POLL_SECONDS = 0.001
_AGREEMENT_SECONDS = 5.0
_NO_TASK = -1


class MpiBackend:
    """Many processes under MPI, on `comm` or COMM_WORLD. Needs the extra 'mpi'.

    Every rank of the communicator makes the same calls and gets the whole result. By default the
    ranks on a node divide its cores between them.
    """

    def __init__(self, comm: Any = None, threads: int | None = None) -> None:
        self._mpi = mpi = require("mpi4py.MPI", extra="mpi")
        comm = mpi.COMM_WORLD if comm is None else comm
        if not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
            raise InputError(
                f"comm must be an mpi4py communicator that holds this rank, not {comm!r}."
            )
        if mpi.COMM_WORLD.size == 1 and launcher_rank()[1] > 1:
            raise InputError(
                "Several ranks were started, but each is alone: the launcher and mpi4py belong to "
                "different MPI libraries. Use the mpiexec of the library that mpi4py loads, or "
                "set MPI4PY_LIBMPI to the launcher's library, such as libmpi.so.40 for Open MPI."
            )
        # Private copies keep our messages from the user's, and failures from the work.
        self._comm = require("mpi4py.util.pkl5", extra="mpi").Intracomm(comm.Dup())
        self._failures = comm.Dup()
        weakref.finalize(self, _free, mpi, self._comm, self._failures).atexit = False
        self.is_root, self.processes = comm.rank == 0, int(comm.size)
        self.threads = int(self._comm.allreduce(check_threads(threads, self._own_cores()), mpi.MIN))

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            # If all ranks fail, they may raise. If some do not, they would wait for ever.
            everyone, deadline = self._failures.Ibarrier(), time.monotonic() + _AGREEMENT_SECONDS
            while not everyone.Test():
                if time.monotonic() > deadline:
                    self._abort(error)
                time.sleep(0.01)
            raise

    def once(self, function: Callable[[], Value]) -> Value:
        outcome = self._on_root(function)
        with held_interrupts():
            self._raise_together(outcome.error)
            value: Value = self._from_root(outcome.value)
        return value

    def map(
        self,
        function: Callable[[Task], Value],
        tasks: Sequence[Task],
        finished: Callable[[int, Value], None],
    ) -> list[Value]:
        count = len(tasks)
        with held_interrupts() as interrupts:
            with contextlib.closing(
                ThreadPool(lambda i: function(tasks[i]), self.threads)
            ) as workers:
                if not self.is_root:
                    self._serve(workers, interrupts)
                dealt = self._on_root(lambda: self._deal(workers, count, finished, interrupts))
            self._raise_together(dealt.error)
            return [self._from_root(value) for value in dealt.value or [None] * count]

    def _on_root(self, function: Callable[[], Any]) -> Outcome:
        """Return what came of `function` on the root, and an empty outcome on the other ranks."""
        if not self.is_root:
            return Outcome(_NO_TASK, None)
        try:
            with limited_threads(self.threads, "openmp"):
                return Outcome(_NO_TASK, function())
        except BaseException as error:
            return Outcome(_NO_TASK, None, error)

    def _raise_together(self, error: BaseException | None) -> None:
        """Raise the root's error on every rank, if it has one."""
        sent = self._comm.bcast(None if error is None else _portable(error))
        if sent is not None:
            raise sent if error is None else error

    def _from_root(self, value: Any) -> Any:
        """Return the root's value on every rank. The root keeps its own, not a copy."""
        sent = self._comm.bcast(value) if self.processes > 1 else None
        return value if self.is_root else sent

    def _deal(
        self,
        workers: ThreadPool,
        count: int,
        finished: Callable[[int, Any], None],
        interrupts: list[int],
    ) -> list[Any]:
        """On the root: give each free thread of each rank the next task."""
        idle = collections.deque(list(range(self.processes)) * self.threads)
        waiting = collections.deque(range(count))
        values: dict[int, Any] = {}
        # The root must never wait to send: that rank may itself be waiting to send a large value.
        orders: list[Any] = []
        try:
            while len(values) < count:
                orders = [order for order in orders if not order.test()[0]]
                while idle and waiting:
                    if rank := idle.popleft():
                        orders.append(self._comm.isend(waiting.popleft(), rank))
                    else:
                        workers.submit(waiting.popleft())
                rank, outcome = self._next_outcome(workers, interrupts)
                if outcome.error is not None:
                    raise outcome.error
                idle.append(rank)
                values[outcome.task] = outcome.value
                finished(outcome.task, outcome.value)
        finally:
            orders += [self._comm.isend(None, rank) for rank in range(1, self.processes)]
            for rank in range(1, self.processes):
                while self._comm.recv(source=rank) is not None:  # late outcomes of a failed job
                    pass
            for order in orders:
                order.wait()
        return [values[task] for task in range(count)]

    def _next_outcome(self, workers: ThreadPool, interrupts: list[int]) -> tuple[int, Outcome]:
        status = self._mpi.Status()
        while not interrupts:
            own = workers.collect(0)
            if own is None and self._comm.Iprobe(status=status):
                return status.source, self._comm.recv(source=status.source)
            if own := own or workers.collect(_POLL_SECONDS):
                return 0, own
        raise KeyboardInterrupt

    def _serve(self, workers: ThreadPool, interrupts: list[int]) -> None:
        """On the other ranks: run the tasks that the root sends, until it sends None."""
        reported = False
        while True:
            if self._comm.Iprobe(source=0):
                if (task := self._comm.recv(source=0)) is None:
                    self._comm.send(None, 0)
                    return
                workers.submit(task)
            elif interrupts and not reported:  # the root then stops every rank
                self._comm.send(Outcome(_NO_TASK, None, KeyboardInterrupt()), 0)
                reported = True
            elif outcome := workers.collect(_POLL_SECONDS):
                if outcome.error is not None:
                    outcome.error.add_note(f"Raised on rank {self._comm.rank}.")
                    outcome = outcome._replace(error=_portable(outcome.error))
                self._comm.send(outcome, 0)

    def _own_cores(self) -> int:
        """Return this rank's share of the cores that it may run on."""
        cores = usable_cores()
        node = self._comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        masks = node.allgather(cores)
        node.Free()
        sharing = sum(bool(cores & mask) for mask in masks)
        if all(mask == cores for mask in masks):  # ranks of other communicators may share them
            sharing = max(sharing, ranks_on_node())
        return len(cores) // sharing

    def _abort(self, error: BaseException) -> None:
        if isinstance(error, BispecError | KeyboardInterrupt):
            print(
                f"Error on rank {self._comm.rank}: {str(error) or 'interrupted'}", file=sys.stderr
            )
        else:
            traceback.print_exception(error)
        sys.stderr.flush()
        self._mpi.COMM_WORLD.Abort(1)


def _portable(error: BaseException) -> BaseException:
    """Return `error`, or a stand-in if it would not survive the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))  # as mpi4py will
    except Exception:
        return PluginError(f"{type(error).__name__}: {error}")
    return error


def _free(mpi: Any, *communicators: Any) -> None:
    if not mpi.Is_finalized():
        for communicator in communicators:
            communicator.Free()
