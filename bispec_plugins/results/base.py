"""The base of every result.

A result names its values in `columns`, and lists its tables in `_sections`. From those come its
text, HTML, JSON and LaTeX, each with its notes, inputs, versions and citations.
"""

import contextlib
import json
import math
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from bispec_plugins.errors import InputError, require
from bispec_plugins.files.atomic import PathLike, write_text
from bispec_plugins.notes import Noted, distinct
from bispec_plugins.results.figures import Figure
from bispec_plugins.results.tables import Facts, Section, Shown, Table

PAPER = "Fergusson & Shellard 2007, arXiv:astro-ph/0612713"
_BRIEF = 90
"""A printed input is cut short at this many characters."""


class Values(dict[str, str]):
    """A result's stored attributes. Those that have a title make up its main table."""

    def __init__(self, untitled: str = "", /, **titles: str) -> None:
        super().__init__(dict.fromkeys(untitled.split(), ""), **titles)


class Result(Noted, Shown):
    """Numbers, with how they were made."""

    inputs: Mapping[str, Any]
    """The resolved inputs, as plain data."""
    versions: Mapping[str, str]
    """The versions of the packages that made it."""

    kind: ClassVar[str]
    """The name of its format."""
    columns: ClassVar[Values] = Values()
    FORMAT_VERSION: ClassVar[int] = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", distinct(self._remarks(), self.notes))
        object.__setattr__(self, "citations", distinct([PAPER], self.citations))

    def as_dict(self) -> dict[str, Any]:
        """Return plain data. What does not exist, as a joint fit of degenerate shapes, is None."""
        own = {"format": f"bispec-plugins {self.kind}", "format_version": self.FORMAT_VERSION}
        return dict(_as_json(own | self._values() | self.record))

    @property
    def record(self) -> dict[str, Any]:
        """What every file of a result holds beside its numbers."""
        return {name: getattr(self, name) for name in ("notes", "inputs", "versions", "citations")}

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `as_dict()` as JSON, or `to_latex()` if `path` ends in .tex."""
        is_latex = Path(path).suffix.lower() == ".tex"
        text = self.to_latex() if is_latex else json.dumps(self.as_dict(), indent=1)
        write_text(path, text, overwrite=overwrite)

    def plot(self, *, ax: Any = None) -> Figure:
        """Return its figure. `ax` gives axes to draw on: one, or a list with one for each panel."""
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """Return the main table as a DataFrame, with the notes and the rest in its `attrs`."""
        (corner, labels), *columns = self._data().items()
        frame = require("pandas", extra="pandas").DataFrame({corner: labels, **dict(columns)})
        frame = frame.set_index(corner) if all(isinstance(x, str) for x in labels) else frame
        frame.attrs.update(self.record)
        return frame

    def to_latex(self) -> str:
        """Return the tables for a paper. The notes and the rest follow them as comments."""
        parts = [part for part in (*self._for_paper(), *self._footer()) if part]
        tables = [part.latex() for part in parts if not isinstance(part, str)]
        lines = [line for part in parts if isinstance(part, str) for line in part.splitlines()]
        return "\n\n".join(tables) + "".join(f"\n% {line}" for line in lines) + "\n"

    def __str__(self) -> str:
        return Shown.__repr__(self)

    def _for_paper(self) -> Sequence[Section]:
        return self._sections()

    def _data(self) -> Mapping[str, Any]:
        """Return the columns of the main table, by the names of their attributes."""
        table = next(part for part in self._sections() if isinstance(part, Table | Facts))
        names = {title: name for name, title in self.columns.items() if title}
        return {names.get(title, title): values for title, values in table.data.items()}

    def _remarks(self) -> Iterable[str | None]:
        """Return the notes that follow from the numbers themselves."""
        return ()

    def _values(self) -> dict[str, Any]:
        values = dict.fromkeys(self.columns)
        for name in values:
            with contextlib.suppress(InputError):
                values[name] = getattr(self, name)
        return values

    def _table(self, corner: str, labels: Iterable[Any], without: Collection[str] = ()) -> Table:
        values = self._values()
        shown = [name for name, title in self.columns.items() if title and name not in without]
        return Table(corner, labels, [(self.columns[name], values[name]) for name in shown])

    def _footer(self) -> list[str]:
        inputs = "; ".join(
            f"{name}: {_shortened(_brief(value))}"
            for name, value in self.inputs.items()
            if value not in (None, [], {})
        )
        return [
            *self.notes,
            *[f"Made with {inputs}."] * bool(inputs),
            f"Versions: {', '.join(map(' '.join, self.versions.items()))}.",
            f"Cite: {'; '.join(self.citations)}.",
        ]


def _as_json(value: Any) -> Any:
    """Return arrays as lists, with None for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_record(file: Any, record: Mapping[str, Any]) -> None:
    """Add a `Result.record` to an open HDF5 file."""
    file.attrs.update({name: json.dumps(value) for name, value in record.items()})


def read_record(file: Any) -> dict[str, Any]:
    """Return what `write_record` added. The first releases stored no notes or citations."""
    record = {name: json.loads(file.attrs[name]) for name in ("inputs", "versions")}
    return record | {n: tuple(json.loads(file.attrs.get(n, "[]"))) for n in ("notes", "citations")}


def _shortened(text: str) -> str:
    short = textwrap.shorten(text, _BRIEF, placeholder=" ...")
    return short + ")" * (short.count("(") - short.count(")"))


def _brief(value: Any) -> str:
    """Return a plugin by its name and options, and of other nested inputs the plain values."""
    if not isinstance(value, Mapping):
        return ", ".join(map(_brief, value)) if isinstance(value, list) else str(value)
    title = value.get("label") or value.get("name") or value.get("dialect")
    settings = {} if "label" in value else value.get("options", value.get("parameters", value))
    own = [f"{k}={v:.4g}" for k, v in settings.items() if type(v) in (int, float) and v]
    own += [f"{k}={v}" for k, v in settings.items() if isinstance(v, str | list)]
    return f"{title} ({', '.join(own)})" if title and own else title or ", ".join(own)
