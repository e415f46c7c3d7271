"""What every command does before it runs: it accounts for each option that was given."""

import itertools
from typing import Any

from typer.core import TyperCommand

from bispec_plugins.analysis.theory import OPEN_LMAX
from bispec_plugins.cli.instrument_options import flags
from bispec_plugins.cosmology.fields import LETTERS, Fields
from bispec_plugins.errors import InputError, warn
from bispec_plugins.framework.host import launcher_rank
from bispec_plugins.notes import gathering

_COMBINABLE = (
    "simulations",
    "mask",
    "mask_e",
    "variance",
    "hits",
    "inverse_variance",
    "noise_simulations",
    "beam",
    "data",
    "triples",
    "cosmology",
)
"""Whoever gives one of these twice may expect both to count, which would be a wrong result."""


class Command(TyperCommand):
    """A command that loses no repeated option, and gives each warning once."""

    def invoke(self, ctx: Any) -> Any:
        given = {k: v for k, v in ctx.params.items() if not _is_default(ctx, k)}
        with gathering():  # so that a whole command gives each warning once
            if "experiment" in ctx.params:
                _check_effect(given, ctx.params["lmax"], ctx.params["fields"])
            if self.name == "forecast" and "lmax" not in given:
                ctx.params["lmax"] = OPEN_LMAX
            return super().invoke(ctx)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Read `--experiment a --experiment b` as a+b, and `--symmetrise` as a shape's setting."""
        options = {flag: p for p in self.params if p.param_type_name == "option" for flag in p.opts}
        given: dict[Any, list[str]] = {}
        kept, words = [], iter(args)
        for word in words:
            flag, equals, value = word.partition("=")
            option: Any = options.get(flag)
            if option and not option.is_flag and not equals:
                kept += [word, *(taken := list(itertools.islice(words, 1)))]
                value = "".join(taken)
            else:
                kept += ["--param", "symmetrise=true"] if word == "--symmetrise" else [word]
            if option and not (option.is_flag or option.multiple):
                given.setdefault(option, []).append(value)
        for option, values in given.items():
            flag, listed = option.opts[0], " and ".join(values)
            if option.name == "experiment" and len(values) > 1:
                kept += [flag, "+".join(values)]
            elif len(set(values)) > 1 and option.name in _COMBINABLE:
                raise InputError(f"{flag} takes one value, and was given {listed}. Keep one.")
            elif len(set(values)) > 1 and launcher_rank()[0] == 0:
                warn(f"{flag} was given {listed}, and only the last counts.")
        return super().parse_args(ctx, kept)


def _is_default(ctx: Any, name: str) -> bool:
    return bool(ctx.get_parameter_source(name).name == "DEFAULT")


def _check_effect(given: dict[str, Any], lmax: int, fields: str) -> None:
    """Refuse, or warn of, the options of an experiment that would have no effect."""
    fields = Fields(fields)
    if "compare" in given and "experiment" in given:
        raise InputError("--compare names every experiment, so give that of --experiment to it.")
    for field in LETTERS.lower():
        names = [name for stem in ("noise", "lmin", "lmax") if (name := f"{stem}_{field}") in given]
        if names and field.upper() not in fields + "E" * ("B" in fields):
            warn(
                f"With --fields {fields}, there is no use for {flags(names)}. Try --fields "
                f"{LETTERS if field == 'b' else 'TE'}."
            )
        elif (limit := given.get(f"lmax_{field}", lmax)) > lmax:
            raise InputError(
                f"--lmax-{field} {limit} is above --lmax {lmax}, which limits both fields. Raise "
                "that too."
            )
