"""Describe the public interface as plain data. Run as a script, it prints that as JSON."""

import dataclasses
import importlib
import inspect
import json

import typer.main

WHOLE_MODULES = [
    "arrays",
    "errors",
    "numerics.cubes",
    "numerics.quadrature",
    "plots.panels",
    "integrators.triangle.mesh",
    "testing",
]
"""Those that the docs and examples import. `bispec_plugins` and `plots` have an `__all__`."""


def arguments(function):
    """Return the name, kind and default of each argument, in order."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's class has no signature
        return []
    return [[p.name, p.kind.name, plain_default(p.default)] for p in parameters]


def plain_default(value):
    if value is inspect.Parameter.empty:
        return "required"
    is_plain = value is None or isinstance(value, bool | int | float | str | tuple)
    return repr(value) if is_plain else "an object"


def members(cls):
    """Return the public attributes of a class, with the arguments of those that are methods."""
    found = {}
    if dataclasses.is_dataclass(cls):
        found = {field.name: None for field in dataclasses.fields(cls)}
    for name, member in inspect.getmembers(cls):
        if inspect.isfunction(member) or inspect.ismethod(member):
            if name in ("__call__", "__add__", "__mul__", "__sub__") or name[0] != "_":
                found[name] = arguments(member)
        elif name[0] != "_":
            found[name] = None
    return found


def public_names(module):
    if hasattr(module, "__all__"):
        return module.__all__

    def is_own(value):
        home = getattr(value, "__module__", "")
        return not inspect.ismodule(value) and (not callable(value) or home == module.__name__)

    aliases = module.__name__.endswith("arrays")
    return [
        name
        for name, value in vars(module).items()
        if name[0] != "_"
        and (name.endswith("Array") and name != "NDArray" if aliases else is_own(value))
    ]


def describe(value):
    """Return the arguments of an object and of its members, under the suffix that reaches each."""
    if inspect.isfunction(value):
        return {"": arguments(value)}
    if inspect.isclass(value) and value.__module__.startswith("bispec"):
        bases = {f" is a {base.__name__}": None for base in value.__mro__[1:]}
        own = {f".{name}": member for name, member in members(value).items()}
        return {"": arguments(value)} | own | (bases if issubclass(value, Exception) else {})
    return {"": None}


def python_interface():
    import bispec_plugins as bp

    objects = {}
    for suffix in ["", ".plots", *(f".{name}" for name in WHOLE_MODULES)]:
        module = importlib.import_module(f"bispec_plugins{suffix}")
        for name in public_names(module):
            objects[f"bp{suffix}.{name}"] = getattr(module, name)
    for kind, names in {
        "provider": ["camb", "class", "large-angle", "table"],
        "integrator": ["separable", "adaptive", "trapezoid"],
        "backend": ["serial"],
    }.items():
        for name in names:
            objects[f"{kind} {name}"] = type(getattr(bp, kind)(name)).__init__
    for hook in ("shapes", "providers", "integrators", "backends", "experiments", "data"):
        objects[f"hook {hook}"] = getattr(bp.hookspecs, f"bispec_{hook}")
    return {
        name + suffix: described
        for name, value in objects.items()
        for suffix, described in describe(value).items()
    }


def command_line():
    """Return each flag, or each argument by its position, with its type and default."""
    from bispec_plugins.cli import app

    top = typer.main.get_command(app)
    found = {}
    for word, command in {"": top, **top.commands}.items():
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            flags = [f"#{positional.index(p)}"] if p in positional else p.opts + p.secondary_opts
            for flag in flags:
                found[f"bispec {word} {flag}"] = {
                    "required": p.required,
                    "default": None if p.required else repr(p.default),
                    "repeats": bool(p.multiple or p.nargs == -1),
                    "switch": getattr(p, "is_flag", False),
                }
    return found


def shapes(names):
    import bispec_plugins as bp

    return {name: dict(bp.shape(name).parameters) for name in names}


if __name__ == "__main__":
    import bispec_shapes

    parts = {
        "python": python_interface(),
        "command line": command_line(),
        "shapes": shapes(bispec_shapes.bispec_shapes()),
    }
    blocks = [
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for title, part in parts.items()
    ]
    print("{" + ",\n".join(blocks) + "}")
