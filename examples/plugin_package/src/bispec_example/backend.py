import contextlib
from collections.abc import Callable, Sequence
from typing import Any


class LoopBackend:
    """One task after another in the calling thread, which suits a debugger or a profiler."""

    is_root = True
    processes = 1
    threads = 1

    def guard(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def once(self, function: Callable[[], Any]) -> Any:
        return function()

    def map(
        self,
        function: Callable[[Any], Any],
        tasks: Sequence[Any],
        finished: Callable[[int, Any], None],
    ) -> list[Any]:
        values = []
        for index, task in enumerate(tasks):
            values.append(function(task))
            finished(index, values[-1])
        return values
