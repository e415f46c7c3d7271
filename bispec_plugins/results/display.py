"""A figure that a notebook shows exactly once, with or without pyplot."""

import io
from typing import Any

from matplotlib.figure import Figure

from bispec_plugins.notebook import display, notebook_shell


class ResultFigure(Figure):
    """A `Figure` that pyplot does not hold, so that it needs no display and no closing."""

    _was_shown = False

    def show(self, warn: bool = True) -> None:
        """Show the figure now, in a notebook."""
        if notebook_shell():
            display(self)
        else:
            super().show(warn)

    def show_after_cell(self) -> None:
        """In a notebook, show the figure when the running cell ends, unless that cell has."""
        if not (shell := notebook_shell()):
            return

        def show_if_new() -> None:
            shell.events.unregister("post_execute", show_if_new)
            if not self._was_shown:
                self.show()

        shell.events.register("post_execute", show_if_new)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """Note the showing. IPython asks this first, whoever then makes the picture."""
        self._was_shown = True
        return {}

    def _repr_png_(self) -> bytes:
        """Serve until pyplot's inline backend is loaded, whose settings then take over."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()
