"""One process, with a thread for each core."""

import contextlib
from collections.abc import Callable, Sequence

from bispec_backends.threads import ThreadPool, check_threads
from bispec_plugins.errors import warn
from bispec_plugins.framework.contracts import Task, Value
from bispec_plugins.framework.host import launcher_rank, limited_threads, usable_cores
from bispec_plugins.framework.runner import Alone


class SerialBackend(Alone):
    """One process, with a thread for each core. Results do not depend on the number of threads."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = check_threads(threads, len(usable_cores()))
        rank, size = launcher_rank()
        if size > 1 and rank == 0:
            warn(
                f"This is one of {size} MPI ranks, but the serial backend does not share work "
                "between them. Pass --backend mpi (backend='mpi' in Python).",
            )

    def once(self, function: Callable[[], Value]) -> Value:
        with limited_threads(self.threads, "openmp"):
            return function()

    def map(
        self,
        function: Callable[[Task], Value],
        tasks: Sequence[Task],
        finished: Callable[[int, Value], None],
    ) -> list[Value]:
        values: dict[int, Value] = {}
        with contextlib.closing(ThreadPool(lambda i: function(tasks[i]), self.threads)) as workers:
            for task in range(len(tasks)):
                workers.submit(task)
            while len(values) < len(tasks):
                if outcome := workers.collect(0.2):  # a wait with no end would ignore Ctrl-C
                    if outcome.error is not None:
                        raise outcome.error
                    values[outcome.task] = outcome.value
                    finished(outcome.task, outcome.value)
        return [values[task] for task in range(len(tasks))]
