"""The CMB's fields: their letters, their order in arrays, and their parity."""

import itertools
from collections.abc import Mapping
from typing import Any

from bispec_plugins.errors import InputError

PARITY = {"T": 1, "E": 1, "B": -1}
"""Each field's sign under a reflection, in the order in which arrays hold the fields."""
LETTERS = "".join(PARITY)


class Fields(str):
    """Some of the fields, in their order: such as "TE". It serves wherever that text does."""

    def __new__(cls, letters: Any) -> "Fields":
        given = letters.upper() if isinstance(letters, str) else ""
        if not given or given != "".join(letter for letter in LETTERS if letter in given):
            raise InputError(
                "fields must be 'T', 'E' or 'TE' (which includes EEE), or with B as in 'TEB', "
                f"not {letters!r}."
            )
        return super().__new__(cls, given)

    @classmethod
    def first(cls, count: int) -> "Fields":
        """Return those of an array that has `count` entries for the fields."""
        return cls(LETTERS[:count])

    @classmethod
    def recorded_in(cls, inputs: Mapping[str, Any]) -> "Fields":
        """Return those whose `record` is among a result's inputs."""
        return cls(inputs.get("only", inputs["fields"]))

    @property
    def record(self) -> dict[str, str]:
        """The entries of a result's inputs: the fields held, and those in use if they are fewer."""
        return {"fields": str(self.held)} | ({} if self == self.held else {"only": str(self)})

    @property
    def columns(self) -> dict[str, int]:
        """Where each field stands in an array. That is the same whichever others are in use."""
        return {letter: LETTERS.index(letter) for letter in self}

    @property
    def held(self) -> "Fields":
        """Those that arrays need room for. E alone stands beside a T that has no weight."""
        return self.first(self.columns[self[-1]] + 1)

    @property
    def of_scalars(self) -> "Fields":
        """Those of `held` that scalar modes make."""
        return self.first(min(len(self.held), 2))

    @property
    def without_b(self) -> "Fields":
        """Those that a map's scalar statistics use."""
        if "B" in self and "E" not in self:
            raise InputError("A sky's B cannot be told from its E without that. Use 'TEB' or 'EB'.")
        return Fields(self.replace("B", ""))

    @property
    def mixes(self) -> list[str]:
        """The combinations of three, without their reorderings: TTT, TTE, TEE and EEE."""
        return ["".join(mix) for mix in itertools.combinations_with_replacement(self, 3)]

    def indices(self, mix: str) -> tuple[int, ...]:
        """Return the column of each of three letters, which must be among these fields."""
        letters = mix.upper() if isinstance(mix, str) else ""
        if len(letters) != 3 or set(letters) - set(LETTERS):
            each = " or ".join(LETTERS)
            raise InputError(f"fields must be three letters, each {each}, not {mix!r}.")
        if set(letters) - set(self):
            raise InputError(
                f"This holds {'temperature' if self == 'T' else self} only, so it has no {mix}. "
                f"Ask for fields='{self.mixes[0]}', or make it with "
                f"fields='{self.first(1 + max(map(LETTERS.index, self + letters)))}'."
            )
        return tuple(map(LETTERS.index, letters))
