"""Progress, shown only once a stage has proved to be long."""

import math
import sys
import time
from datetime import timedelta
from html import escape
from typing import Any

from bispec_plugins.notebook import display, notebook_shell


class _Log:
    """An occasional line on standard error, where that is a file or a pipe."""

    patience = interval = 30.0
    """The seconds before the first report, and between two."""

    def show(self, text: str, done: int, total: int) -> None:
        print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


class _Terminal:
    """A bar on standard error."""

    patience, interval = 1.0, 0.0
    _bar: Any = None

    def show(self, text: str, done: int, total: int) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            console = Console(stderr=True)
            self._bar = Progress(
                BarColumn(),
                TextColumn("{task.description}", markup=False),
                console=console,
                transient=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task(text, total=total, completed=done)
            self._bar.start()
        self._bar.update(self._task, completed=done, description=text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()


class _Notebook:
    """One output of a cell, which is updated in place and then emptied. It needs no widgets."""

    patience, interval = 1.0, 0.2
    _output: Any = None

    def show(self, text: str, done: int, total: int) -> None:
        bar = f'<progress value="{done}" max="{total}"></progress> {escape(text)}'
        content = {"text/html": bar, "text/plain": text}
        if self._output is None:
            self._output = display(content, raw=True, display_id=True)
        else:
            self._output.update(content, raw=True)

    def close(self) -> None:
        if self._output is not None:
            self._output.update({"text/html": "", "text/plain": ""}, raw=True)


class ProgressBar:
    """A bar in a notebook or on a terminal, and an occasional line in a log file."""

    def __init__(self, label: str, total: int, done: int) -> None:
        self._label, self._total, self._done = label, total, done
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._view = _Notebook() if notebook_shell() else _Terminal() if is_terminal else _Log()
        self._start, self._resumed = time.monotonic(), done
        self._due = self._start + self._view.patience

    def advance(self) -> None:
        """Count one finished task."""
        self._done += 1
        if time.monotonic() > self._due and self._done < self._total:
            pace = (time.monotonic() - self._start) / (self._done - self._resumed)
            left = timedelta(seconds=math.ceil(pace * (self._total - self._done)))
            text = f"{self._label}: {self._done}/{self._total}, about {left} left"
            self._view.show(text, self._done, self._total)
            self._due = time.monotonic() + self._view.interval

    def close(self) -> None:
        """Remove the bar."""
        self._view.close()
