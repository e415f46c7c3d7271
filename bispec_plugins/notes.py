"""Notes and citations: made once, voiced once, and kept by every result that they bear on.

A function that makes a result is marked `@noted`. Whatever is warned of, cited or inherited while
it runs, however deep, ends up on that result. Nothing is kept from one such call to the next.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple, ParamSpec, Self, TypeVar

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound="Noted")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Noted:
    """A result, or an input from which results are made."""

    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)
    """Why its numbers may be off, or need care."""
    citations: tuple[str, ...] = field(default=(), compare=False, repr=False)
    """Whom to cite for it."""

    def __post_init__(self) -> None:
        for name in ("notes", "citations"):
            object.__setattr__(self, name, distinct(getattr(self, name)))

    def with_notes(self, notes: Iterable[str], citations: Iterable[str] = ()) -> Self:
        """Return this with more notes and citations, or itself if it has them all."""
        notes, citations = distinct(self.notes, notes), distinct(self.citations, citations)
        is_same = (notes, citations) == (self.notes, self.citations)
        return self if is_same else replace(self, notes=notes, citations=citations)


class Gathered(NamedTuple):
    """What one call has gathered so far."""

    notes: list[str]
    citations: list[str]
    voiced: set[str]
    """The warnings that were given. Nested calls share them."""
    idle: dict[str, str]
    """The items of the input being read that have no effect, each with the reason."""


_OPEN: ContextVar[Gathered] = ContextVar("notes")


def gathered() -> Gathered:
    """Return what the running call has gathered. Outside any, nothing is kept."""
    return _OPEN.get(Gathered([], [], set(), {}))


@contextlib.contextmanager
def gathering() -> Iterator[Gathered]:
    """Gather afresh. What is gathered then passes to the caller too."""
    outer = gathered()
    token = _OPEN.set(own := Gathered([], [], outer.voiced, {}))
    try:
        yield own
    finally:
        _OPEN.reset(token)
    outer.notes.extend(own.notes)
    outer.citations.extend(own.citations)


def noted(function: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Make a function put what it gathers on its result."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        with gathering() as own:
            return function(*args, **kwargs).with_notes(own.notes, own.citations)

    return call


def inherit(source: Made) -> Made:
    """Return an input, after passing its notes and citations to the results being made."""
    gathered().notes.extend(source.notes)
    gathered().citations.extend(source.citations)
    return source


def distinct(*groups: Iterable[str | None]) -> tuple[str, ...]:
    """Return each text once, in order, without those that are empty. A group may be one text."""
    listed = ([group] if isinstance(group, str) else group for group in groups)
    return tuple(dict.fromkeys(text for group in listed for text in group if text))
