"""Tables and sentences, as text, as HTML in a notebook, and as LaTeX."""

import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

_LEFT = ' style="text-align: left"'
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: f"${mark}$" for mark in "<>|"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "[": "{[}", "*": "{*}"}
)


class Table:
    """Labelled rows under titled columns. A column of None is dashes, and numbers get 4 digits."""

    def __init__(
        self,
        corner: str,
        labels: Iterable[Any],
        columns: Iterable[tuple[str, Any]],
        symbols: Mapping[str, str] | None = None,
    ) -> None:
        names, columns = [str(label) for label in labels], list(columns)
        self.data, self._symbols = {corner: names, **dict(columns)}, symbols or {}
        self._columns = [[corner, *names]] + [
            [title, *(["-"] * len(names) if values is None else map(_cell, values))]
            for title, values in columns
        ]

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in self._columns]
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in zip(*self._columns)
        )

    def html(self) -> str:
        head, *body = zip(*self._columns)
        rows = "".join(_row(row, "td") for row in body)
        return f"<table><thead>{_row(head, 'th')}</thead><tbody>{rows}</tbody></table>"

    def latex(self) -> str:
        titles, *rows = zip(*self._columns)
        words = [re.sub(r"\bsigma\b", r"$\\sigma$", _latex(title)) for title in titles]
        head = " & ".join(map(self._symbols.get, titles, words)) + r" \\"
        body = map(_latex_row, rows)
        return _tabular("l" + "r" * (len(self._columns) - 1), [head, r"\hline", *body])


class Facts:
    """Names, each with one value."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = {name: _cell(value) for name, value in values.items()}
        self.data = {"name": list(values), "value": list(values.values())}

    def __str__(self) -> str:
        width = 1 + max(map(len, self._values))
        return "\n".join(f"{name + ':':<{width}} {text}" for name, text in self._values.items())

    def html(self) -> str:
        rows = "".join(_row(row, "td", _LEFT) for row in self._values.items())
        return f"<table><tbody>{rows}</tbody></table>"

    def latex(self) -> str:
        return _tabular("ll", map(_latex_row, self._values.items()))


Section = Table | Facts | str | None
"""A table or a sentence. None is left out."""


class Shown:
    """What prints as its tables. A dataclass needs `repr=False` to keep that."""

    def _sections(self) -> Sequence[Section]:
        raise NotImplementedError

    def _footer(self) -> Sequence[str]:
        return ()

    def __repr__(self) -> str:
        return as_text([*self._sections(), *self._footer()])

    def _repr_html_(self) -> str:
        parts = (
            f"<p>{escape(part)}</p>" if isinstance(part, str) else part.html()
            for part in (*self._sections(), *self._footer())
            if part
        )
        # The classes keep a $ in a name from starting an equation.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def as_text(sections: Iterable[Section]) -> str:
    parts = filter(None, sections)
    return "\n".join("\n" * isinstance(part, Table) + str(part) for part in parts).lstrip("\n")


def _cell(value: Any) -> str:
    return str(value) if isinstance(value, str | int) else f"{value:.4g}".replace("nan", "-")


def _row(texts: Sequence[str], tag: str, style: str = "") -> str:
    cells = "".join(f"<{tag}{style}>{escape(text)}</{tag}>" for text in texts[1:])
    return f"<tr><th{_LEFT}>{escape(texts[0])}</th>{cells}</tr>"


def _latex(text: str) -> str:
    if number := re.fullmatch(r"(-?[\d.]+)(?:e([+-]\d+))?", text):
        return rf"${number[1]}\times10^{{{int(number[2])}}}$" if number[2] else f"${text}$"
    escaped = text.translate(_LATEX).replace(" +- ", r" $\pm$ ")
    return escaped.replace("f\\_NL", r"$f_\mathrm{NL}$")


def _latex_row(texts: Sequence[str]) -> str:
    return " & ".join(map(_latex, texts)) + r" \\"


def _tabular(columns: str, rows: Iterable[str]) -> str:
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *rows, r"\hline", r"\end{tabular}"]
    )
