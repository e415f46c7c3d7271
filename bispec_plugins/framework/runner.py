"""A backend with progress and checkpoints added."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.files.identity import identity
from bispec_plugins.framework.checkpoint import Checkpoint
from bispec_plugins.framework.contracts import Backend, Task, Value
from bispec_plugins.framework.host import limited_threads
from bispec_plugins.framework.progress import ProgressBar
from bispec_plugins.numerics.reuse import KEPT

log = logging.getLogger(__name__)


@dataclass
class Runner:
    """The engine's `TaskRunner`."""

    backend: Backend
    progress: bool = False
    resume: bool = False
    checkpoint: Checkpoint | None = None
    """Held by the root alone."""

    def map(
        self,
        label: str,
        function: Callable[[Task], Array],
        tasks: Sequence[Task],
        *,
        key: Any = (),
        cost: Callable[[Task], float] | None = None,
    ) -> list[Array]:
        checkpoint, (stage, values) = self.checkpoint, self._restored(label, key, len(tasks))
        if values:
            log.info("%s: %d of %d tasks restored", label, len(values), len(tasks))
        todo = [index for index in range(len(tasks)) if index not in values]
        if cost:
            todo.sort(key=lambda index: -cost(tasks[index]))
        bar = ProgressBar(label, len(tasks), len(values))

        def finished(position: int, value: Array) -> None:
            if checkpoint:
                checkpoint.add(stage, todo[position], value)
            if self.progress:
                bar.advance()

        with contextlib.closing(bar):
            computed = self.backend.map(function, [tasks[index] for index in todo], finished)
        values.update(zip(todo, computed))
        return [values[index] for index in range(len(tasks))]

    def total(
        self, label: str, function: Callable[[Task], Array], tasks: Sequence[Task], *, key: Any = ()
    ) -> Array:
        """Return the sum of what `map` would, for flat arrays that are too large to keep them all.

        As many tasks run at a time as there are workers. The checkpoint holds the sum so far, with
        the number of its terms at the end.
        """
        backend, checkpoint = self.backend, self.checkpoint
        (stage, saved), total, done = self._restored(label, key, len(tasks)), None, 0
        if saved:
            total, done = saved[0][:-1], int(saved[0][-1])
            log.info("%s: %d of %d tasks restored", label, done, len(tasks))
        bar, workers = ProgressBar(label, len(tasks), done), backend.processes * backend.threads

        def finished(position: int, value: Array) -> None:
            if self.progress:
                bar.advance()

        with contextlib.closing(bar):
            while done < len(tasks):
                values = backend.map(function, tasks[done : done + workers], finished)
                done += len(values)
                while values:  # in order, so that the number of workers does not show in the sum
                    value = values.pop(0)
                    total = value if total is None else np.add(total, value, out=value)
                if checkpoint and total is not None:
                    checkpoint.add(stage, 0, np.append(total, total.dtype.type(done)))
        return np.asarray(total)

    def _restored(self, *parts: Any) -> tuple[str, dict[int, Array]]:
        """Return the name of a stage in the checkpoint, and what that holds of it."""
        saved = self.checkpoint
        stage = identity(*parts) if saved else ""
        return stage, self.backend.once(
            lambda: saved.load(stage) if saved else {}
        ) if self.resume else {}


@contextlib.contextmanager
def running(
    backend: Backend,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    inputs: Callable[[], Mapping[str, Any]] = dict,
) -> Iterator[Runner]:
    """Yield the runner of one job. `inputs()` is what a resumed job must share with the first."""
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=FOLDER.")
    runner = Runner(backend, progress, resume)

    def open_checkpoint() -> None:
        if checkpoint is not None:
            runner.checkpoint = Checkpoint(checkpoint, inputs(), resume=resume)

    backend.once(open_checkpoint)
    try:
        # The backend's tasks fill the cores. BLAS threads would only compete with them.
        with limited_threads(1, "blas"):
            yield runner
    except KeyboardInterrupt:
        if runner.checkpoint:
            runner.checkpoint.flush()
        raise


def reused(backend: Backend, key: str, compute: Callable[[], Value]) -> Value:
    """Return what an earlier job of this process computed under `key`, or else `compute()`.

    The value must have `nbytes`. Several processes always compute: with different pasts, they
    would disagree on which tasks there are to share.
    """
    return compute() if backend.processes > 1 else KEPT.reused(key, compute)


class Alone:
    """A backend for work that one process does by itself, in turn, while a job's others wait."""

    is_root = True
    processes = 1
    threads = 1

    def guard(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def once(self, function: Callable[[], Value]) -> Value:
        return function()

    def map(
        self,
        function: Callable[[Task], Value],
        tasks: Sequence[Task],
        finished: Callable[[int, Value], None],
    ) -> list[Value]:
        values = []
        for index, task in enumerate(tasks):
            values.append(function(task))
            finished(index, values[-1])
        return values
