"""A backend with progress and checkpoints added."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bispec_plugins.arrays import Array
from bispec_plugins.checkpoint import Checkpoint
from bispec_plugins.contracts import Backend, Task
from bispec_plugins.digest import digest
from bispec_plugins.errors import InputError
from bispec_plugins.files.atomic import PathLike
from bispec_plugins.host import limited_threads
from bispec_plugins.progress import ProgressBar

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
        checkpoint = self.checkpoint
        stage = digest(label, key, len(tasks)) if checkpoint else ""
        values: dict[int, Array] = {}
        if self.resume:
            values = self.backend.once(lambda: checkpoint.load(stage) if checkpoint else {})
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
