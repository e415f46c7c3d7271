"""Which column of a table is which. A header wins, and the user's options settle the rest."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from bispec_plugins.errors import InputError
from bispec_plugins.files.readings import cure
from bispec_plugins.files.tables import Header, TextTable, plain_name

RoleOf = Callable[[str], str | None]
"""From a column's name to what it holds, or None for a name that is not known."""

_PROSE = re.compile(r"\b(in|of|the|for|is|and|are|from|by|with|my|to|table|data)\b", re.I)


@dataclass(frozen=True)
class Columns:
    """The roles of a table's columns, as far as its header and the options give them."""

    table: TextTable
    names: list[str] | None
    """The header, or None if there is none."""
    places: dict[str, int]
    remarks: str
    """The text above the data, less the header."""

    @classmethod
    def of(cls, table: TextTable, role_of: RoleOf, chosen: Mapping[str, Any]) -> "Columns":
        """`chosen` gives the columns of some roles, each by name or by its number from 1."""
        header = _best_header(table, role_of, [str(value) for value in chosen.values()])
        names = header.names if header else None
        stated = [role_of(name) for name in names or [""] * table.width]
        places = {role: place_of(table.path, names, len(stated), v) for role, v in chosen.items()}
        for role, place in places.items():
            if names and stated[place] not in (None, role, "?"):
                raise InputError(
                    f"{table.path} names column {place + 1} {names[place]}, so it is not {role}. "
                    "Choose another column, or mend the header."
                )
        for role in dict.fromkeys(filter(None, stated)):
            claims = [i for i, r in enumerate(stated) if r == role and i not in places.values()]
            if role in (*places, "?") or not claims:
                continue
            if len(claims) > 1:
                raise InputError(
                    f"{table.path} has {len(claims)} columns for {role}: {listing(names or [])}. "
                    + cure(table.path, f"{role}={claims[0] + 1}")
                )
            places[role] = claims[0]
        remarks = table.preamble.replace(header.text, "") if header else table.preamble
        return cls(table, names, places, remarks)

    @property
    def unclaimed(self) -> list[int]:
        """The columns that have no role."""
        return [i for i in range(self.table.width) if i not in self.places.values()]

    def name(self, place: int) -> str:
        return self.names[place] if self.names else ""

    def facts(self, places: Mapping[str, int]) -> str:
        """Return the fate of every column: "TT is column 2 (N_TT); not used: column 3 (error)"."""
        used = ", ".join(f"{role} is {self.called(place, role)}" for role, place in places.items())
        others = set(range(self.table.width)) - {*places.values(), self.places.get("l")}
        unused = [self.called(place) for place in sorted(others)]
        return used + f"; not used: {', '.join(unused)}" * bool(unused)

    def called(self, place: int, role: str = "") -> str:
        name = self.name(place)
        return f"column {place + 1}" + (f" ({name})" if name not in ("", role) else "")

    def doubt(self, what: str, *options: str) -> InputError:
        """Return the error for columns that neither header nor options identify."""
        has = f"{self.table.width} columns and no header"
        has = f"the columns {listing(self.names)}" if self.names else has
        path = self.table.path
        return InputError(f"{path} has {has}, which does not show {what}. {cure(path, *options)}")


def listing(names: list[str]) -> str:
    return ", ".join(f"{i}: {name}" for i, name in enumerate(names, 1))


def place_of(path: str, names: list[str] | None, width: int, wanted: Any) -> int:
    """Return the index of the column with this name, or else with this number from 1."""
    for spelled in (str.strip, plain_name):
        matches = [i for i, name in enumerate(names or ()) if spelled(name) == spelled(str(wanted))]
        if len(matches) == 1:
            return matches[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    has = listing(names) if names else f"1 to {width}, without names"
    raise InputError(f"{path} has no column {wanted!r}. Its columns are {has}.")


def _best_header(table: TextTable, role_of: RoleOf, wanted: list[str]) -> Header | None:
    """Return the line with the most known names, or else one that stands where a header does."""

    def known(header: Header) -> int:
        return sum(role_of(name) is not None or name in wanted for name in header.names)

    def is_header(header: Header) -> bool:
        if header.certain or known(header) > 1:
            return True
        # Any remark might have as many words as the table has columns.
        is_prose = _PROSE.search(" ".join(header.names)) or not header.names[0].strip("0123456789")
        return not is_prose and (known(header) == 1 or header.nearest)

    return max(filter(is_header, table.headers), key=known, default=None)
