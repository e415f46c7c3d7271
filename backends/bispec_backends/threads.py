"""The threads on which one process runs its tasks."""

import atexit
import ctypes
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from bispec_plugins.errors import InputError
from bispec_plugins.framework.host import default_threads

_THREAD_NAME = "bispec-worker"
_EXIT_SECONDS = 3.0
"""At exit, a task gets this long to come back from compiled code."""


class Outcome(NamedTuple):
    """What came of one task."""

    task: int
    value: Any
    error: BaseException | None = None


class ThreadPool:
    """Threads that call `function(task)`. They are daemons, so a failed job need not wait."""

    def __init__(self, function: Callable[[int], Any], count: int) -> None:
        self._function, self._count, self._closed = function, count, False
        self._tasks: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        for _ in range(count):
            threading.Thread(target=self._work, name=_THREAD_NAME, daemon=True).start()

    def submit(self, task: int) -> None:
        self._tasks.put(task)

    def collect(self, seconds: float) -> Outcome | None:
        """Return the next outcome, or None if there is none within `seconds`."""
        try:
            return self._outcomes.get(timeout=seconds)
        except queue.Empty:
            return None

    def close(self) -> None:
        """Start no further task."""
        self._closed = True
        for _ in range(self._count):
            self._tasks.put(-1)

    def _work(self) -> None:
        while (task := self._tasks.get()) >= 0 and not self._closed:
            try:
                self._outcomes.put(Outcome(task, self._function(task)))
            except BaseException as error:
                self._outcomes.put(Outcome(task, None, error))


@atexit.register
def _stop_abandoned_tasks() -> None:
    """End the tasks of a failed or interrupted job, before Python shuts down.

    Python kills a daemon thread that returns from compiled code after that, and inside a C++
    library such as ducc0 this aborts the process with a stack dump.
    """
    threads = [thread for thread in threading.enumerate() if thread.name == _THREAD_NAME]
    for thread in threads:
        ident = ctypes.c_ulong(thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(SystemExit))
    deadline = time.monotonic() + _EXIT_SECONDS
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))


def check_threads(threads: int | None, cores: int) -> int:
    """Return the number of threads asked for, or the default for this many cores."""
    if threads is None:
        return default_threads(cores)
    if not isinstance(threads, int) or not 1 <= threads <= 1024:
        raise InputError(f"threads must be an integer from 1 to 1024, not {threads!r}.")
    return threads
