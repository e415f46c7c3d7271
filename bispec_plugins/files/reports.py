"""Tables for the terminal."""

from collections.abc import Iterable, Sequence
from typing import Any


def text_table(corner: str, labels: Sequence[Any], columns: Iterable[tuple[str, Any]]) -> str:
    """Return aligned columns of numbers, each a title and its values. None gives dashes."""
    texts = [[corner, *map(str, labels)]]
    for title, values in columns:
        texts.append(
            [title, *(["-"] * len(labels) if values is None else (f"{v:.4g}" for v in values))]
        )
    widths = [max(map(len, column)) for column in texts]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in zip(*texts)
    )
