"""Which columns of a HEALPix file are the sky, the mask or the noise."""

import re
from collections.abc import Sequence
from typing import Any

from bispec_plugins.errors import InputError
from bispec_plugins.files.columns import listing, place_of
from bispec_plugins.files.readings import cure
from bispec_plugins.files.tables import plain_name

_STOKES = (
    "i|t|temp|temperature|intensity|istokes|signal",
    "q|qstokes|qpolari[sz]ation",
    "u|ustokes|upolari[sz]ation",
)
_NOISE = "(cov|var|variance|rms|sigma|std)"
_NAMES: dict[str, list[Sequence[str]]] = {
    "sky": [_STOKES],
    "mask": [("[ti]?mask[ti]?", "pmask|maskp"), ("(?!.*inp).*mask.*",), _STOKES],
    "variance": [
        [f"{s}{s}{_NOISE}?|[{letters}]{_NOISE}|{_NOISE}[{letters}]" for s, letters in
         (("i", "it"), ("q", "qp"), ("u", "u"))],
        (f".*{_NOISE}.*",),
        _STOKES,
    ],
}  # fmt: skip
"""For each role, the ways to name its columns, the most explicit first."""
_NEVER = {
    "sky": f"obs|hit|mask|{_NOISE}",
    "mask": f"obs|hit|{_NOISE}",
    "variance": "obs|hit|mask|weight|wgt|depth|err|ivar|inv",
}
_POLARIZED = "|".join([*_STOKES[1:], "[eb](mode)?"])
_UNNAMED = re.compile(r"(col|column|unknown)\d*")
"""What healpy and HEALPix call columns that were given no name."""


def map_columns(path: str, names: list[str], role: str, rows: int, chosen: Any) -> list[int]:
    """Return up to `rows` columns for the role "sky", "mask" or "variance".

    `chosen` is the user's option: names, or numbers from 1, joined by "+".
    """
    if chosen is not None:
        return [place_of(path, names, len(names), part) for part in str(chosen).split("+")][:rows]
    free = {
        i: plain for i, plain in enumerate(map(plain_name, names))
        if not re.search(_NEVER[role], plain)
    }  # fmt: skip
    for patterns in _NAMES[role]:
        if patterns is _STOKES and role != "sky" and _is_a_sky(names):
            continue
        found = [[i for i in free if re.fullmatch(p, free[i])] for p in patterns[:rows]]
        if len(found[0]) > 1:
            break
        if found[0]:
            counts = [len(places) for places in found] + [0]
            return [places[0] for places in found[: [n == 1 for n in counts].index(False)]]
    else:
        lone = len(free) == 1 and not (
            role == "sky" and any(re.fullmatch(_POLARIZED, n) for n in free.values())
        )
        # Up to three unnamed columns are I, Q and U. More masks than that are a choice of cuts.
        unnamed = all(map(_UNNAMED.fullmatch, free.values())) and (role != "mask" or len(free) <= 3)
        if lone or (free and unnamed):
            return list(free)[:rows]
    example = "+".join(names[i] for i in list(free or [0])[: rows if role == "sky" else 1])
    raise InputError(
        f"{path} has the columns {listing(names)}, which does not show which is the {role}. "
        + cure(path, f"column={example}")
    )


def _is_a_sky(names: list[str]) -> bool:
    """Whether I stands beside a mask or a variance, and so is neither."""
    return any(re.search(f"mask|{_NOISE}", plain_name(name)) for name in names)
