"""One process, with a thread for each core."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from threadpoolctl import threadpool_limits

from bispec_plugins.contracts import Task, Value
from bispec_plugins.errors import BispecWarning, InputError
from bispec_plugins.host import default_threads, launcher_rank, usable_cores


def check_threads(threads: int | None, cores: int) -> int:
    """Return the number of threads asked for, or the default for this many cores."""
    if threads is None:
        return default_threads(cores)
    if not isinstance(threads, int) or threads < 1:
        raise InputError(f"threads must be a positive integer, not {threads!r}.")
    return threads


class SerialBackend:
    """One process, with a thread for each core. Results do not depend on the number of threads."""

    is_root = True
    processes = 1

    def __init__(self, threads: int | None = None) -> None:
        self.threads = check_threads(threads, len(usable_cores()))
        rank, size = launcher_rank()
        if size > 1 and rank == 0:
            warnings.warn(
                f"This is one of {size} MPI ranks, but the serial backend does not share work "
                "between them. Pass --backend mpi (backend='mpi' in Python).",
                BispecWarning,
                stacklevel=2,
            )

    def once(self, function: Callable[[], Value]) -> Value:
        with threadpool_limits(self.threads, "openmp"):
            return function()

    def map(
        self,
        function: Callable[[Task], Value],
        tasks: Sequence[Task],
        finished: Callable[[int, Value], None],
    ) -> list[Value]:
        pool = ThreadPoolExecutor(self.threads)
        try:
            futures = {pool.submit(function, task): index for index, task in enumerate(tasks)}
            for future in as_completed(futures):
                finished(futures[future], future.result())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return [future.result() for future in futures]
