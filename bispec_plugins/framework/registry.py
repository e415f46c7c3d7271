"""Discovery of plugins through entry points, and look-up by name."""

import functools
import inspect
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import pluggy

from bispec_plugins import hookspecs
from bispec_plugins.errors import BispecError, InputError, PluginError, unknown_name
from bispec_plugins.framework.contracts import Backend, Integrator, Provider
from bispec_plugins.notebook import is_own
from bispec_plugins.notes import gathered
from bispec_plugins.primordial.shape import Shape

log = logging.getLogger(__name__)

KINDS = ("shape", "provider", "integrator", "backend", "experiment", "data")
_CONTRACTS: dict[str, Any] = {"provider": Provider, "integrator": Integrator, "backend": Backend}
_RUN_TIME = "(registered at run time)"


@dataclass(frozen=True)
class Plugin:
    """One name that one package offers."""

    kind: str
    name: str
    package: str
    target: Any

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The parameters or options, with their defaults."""
        if isinstance(self.target, Shape):
            return self.target.parameters
        if not (isinstance(self.target, type) or inspect.isfunction(self.target)):
            return {}
        return {key: p.default for key, p in inspect.signature(self.target).parameters.items()}


@dataclass
class Registry:
    """The plugins that loaded, and why the others did not."""

    plugins: dict[tuple[str, str], list[Plugin]] = field(default_factory=lambda: defaultdict(list))
    failures: dict[str, str] = field(default_factory=dict)
    yielding: dict[tuple[str, str], list[Plugin]] = field(default_factory=lambda: defaultdict(list))
    """Shapes that their module lists in YIELDING_SHAPES. Any other use of the name comes first,
    so that a library can grow without breaking its users' plugins, programs and tables."""

    def load(self, entry: EntryPoint) -> None:
        """Add all that an entry point offers, or else record its failure."""
        package = entry.dist.name if entry.dist else entry.module
        try:
            module = entry.load()
            offered = _collect(module, package)
            modest = {("shape", name) for name in getattr(module, "YIELDING_SHAPES", ())}
        except (Exception, SystemExit) as error:
            self.failures[f"{entry.name} ({package})"] = f"{type(error).__name__}: {error}"
            return
        for plugin in offered:
            key = plugin.kind, plugin.name
            (self.yielding if key in modest else self.plugins)[key].append(plugin)

    def find(self, kind: str, name: str) -> Plugin:
        """Return the one plugin of this kind and name."""
        standing = self._claims()
        claims = standing.get((kind, name), [])
        if len(claims) > 1:
            packages = " and ".join(plugin.package for plugin in claims)
            raise PluginError(
                f"{packages} both offer the {kind} {name!r}. Uninstall or rename one."
            )
        if not claims:
            broken = "".join(
                f" The plugin {n} failed to load: {why}" for n, why in self.failures.items()
            )
            known = [n for k, n in standing if k == kind]
            raise unknown_name(kind, name, known, f" 'bispec plugins' lists them all.{broken}")
        if self.failures and not self.plugins.get((kind, name)):
            log.warning(
                "The %s %r is that of %s. If you meant your own, mend what failed to load: %s.",
                kind,
                name,
                claims[0].package,
                ", ".join(self.failures),
            )
        return claims[0]

    def offers(self, kind: str, name: str) -> bool:
        """Whether any package offers a plugin of this kind and name."""
        return (kind, name) in self._claims()

    def named(self, kind: str, text: str) -> Plugin | None:
        """Return the plugin that a user's text names, in any letter case, if there is one."""
        names = [n for k, n in self._claims() if k == kind and n.lower() == text.strip().lower()]
        return self.find(kind, text if text in names else names[0]) if names else None

    def listing(self) -> list[Plugin]:
        """Return every plugin, by kind and then by name."""
        found = [plugin for claims in self._claims().values() for plugin in claims]
        return sorted(found, key=lambda plugin: (KINDS.index(plugin.kind), plugin.name))

    def _claims(self) -> dict[tuple[str, str], list[Plugin]]:
        """Return the claims to each name, without those that yield to another."""
        return self.yielding | {key: claims for key, claims in self.plugins.items() if claims}


def _collect(module: Any, package: str) -> list[Plugin]:
    manager = pluggy.PluginManager(hookspecs.GROUP)
    manager.add_hookspecs(hookspecs)
    manager.register(module)
    manager.check_pending()  # a misspelled hook would be ignored in silence
    if not manager.get_hookcallers(module):
        raise PluginError("it has no function marked with @hookimpl")
    offered = []
    for kind in KINDS:
        hook = "bispec_data" if kind == "data" else f"bispec_{kind}s"
        for answer in getattr(manager.hook, hook)():
            if not isinstance(answer, Mapping) or not all(isinstance(key, str) for key in answer):
                raise PluginError(f"{hook} must return a dict from name to {kind}")
            for name, target in answer.items():
                target = _named_shape(name, target) if kind == "shape" else target
                offered.append(Plugin(kind, name, package, target))
    return offered


def _named_shape(name: str, target: Any) -> Shape:
    if isinstance(target, Shape):
        return target.renamed(name)
    if not callable(target):
        raise InputError(f"The shape {name!r} must be a function of (k1, k2, k3).")
    return Shape(target, name)


@functools.cache
def registry() -> Registry:
    """Return the registry of this process, loading each entry point on its own."""
    found = Registry()
    for entry in entry_points(group=hookspecs.GROUP):
        found.load(entry)
    return found


def register_shape(name: str, function: Callable[..., Any] | None = None) -> Any:
    """Register a shape for this process, replacing one registered earlier under this name.

    Without `function`, return a decorator.
    """
    if not isinstance(name, str):
        raise InputError("register_shape takes the name first: register_shape('name', function).")
    if function is None:
        return functools.partial(register_shape, name)
    claims = registry().plugins.get(("shape", name), [])
    if claims and claims[0].package != _RUN_TIME:
        raise InputError(
            f"{claims[0].package} already offers a shape {name!r}. Choose another name."
        )
    registry().plugins["shape", name] = [
        Plugin("shape", name, _RUN_TIME, _named_shape(name, function))
    ]
    return function


def configure(kind: str, source: Any, /, **options: Any) -> Any:
    """Return a provider, integrator or backend from its name, its class, or itself."""
    plugin = (
        registry().find(kind, source)
        if isinstance(source, str)
        else Plugin(kind, str(source), "", source)
    )
    for key in options.keys() - plugin.parameters.keys():
        raise unknown_name(f"option of the {kind} {plugin.name!r}:", key, plugin.parameters)
    for key, value in options.items():
        _check_option(key, value, plugin.parameters[key])
    try:
        instance = plugin.target(**options) if isinstance(plugin.target, type) else plugin.target
    except BispecError:
        raise
    except TypeError as error:
        raise InputError(
            f"The {kind} {plugin.name!r} cannot take these options: {error}"
        ) from error
    if not isinstance(instance, _CONTRACTS[kind]):
        raise PluginError(f"{instance!r} lacks part of the contract bispec_plugins.{kind.title()}.")
    if citation := getattr(instance, "citation", None):
        gathered().citations.append(str(citation))
    return instance


def _check_option(key: str, value: Any, default: Any) -> None:
    if type(default) in (int, float) and not hasattr(
        value, "__index__" if type(default) is int else "__float__"
    ):
        kind = "an integer" if type(default) is int else "a number"
        raise InputError(f"The option {key} must be {kind}, not {value!r}.")


def provider(name: str, /, **options: Any) -> Provider:
    """Return the provider `name` with its options, as in provider("table", path="t.h5")."""
    found: Provider = configure("provider", name, **options)
    return found


def integrator(name: str, /, **options: Any) -> Integrator:
    """Return the integrator `name` with its options, as in integrator("adaptive", depth=5)."""
    found: Integrator = configure("integrator", name, **options)
    return found


def backend(name: str, /, **options: Any) -> Backend:
    """Return the backend `name` with its options, as in backend("serial", threads=4)."""
    found: Backend = configure("backend", name, **options)
    return found


def describe(kind: str, instance: Any) -> dict[str, Any]:
    """Return the name and the options of a configured plugin, as plain data."""
    cls = type(instance)
    while is_own(cls.__module__) and cls.__name__[0] == "_":  # a plugin's `quick()`
        cls = cls.__mro__[1]
    plugins = (p for p in registry().listing() if p.kind == kind)
    plugin = next((p for p in plugins if p.target is cls or p.target is instance), None)
    keys = plugin.parameters if plugin else inspect.signature(type(instance)).parameters
    values = {key: getattr(instance, key, None) for key in keys}
    return {
        "name": plugin.name if plugin else type(instance).__qualname__,
        "package": plugin.package if plugin else None,
        "options": {key: plain(value) for key, value in values.items() if value is not None},
    }


def recorded_provider(inputs: Mapping[str, Any]) -> Provider:
    """Return the provider that a stored result describes."""
    stored = inputs["provider"]
    if not stored["package"] and not registry().offers("provider", stored["name"]):
        raise InputError(
            f"This was made with the provider object {stored['name']}, and a file holds no code. "
            f"Give it again in Python, as provider=..., with the options {stored['options']}."
        )
    return provider(stored["name"], **stored["options"])


def plain(value: Any) -> Any:
    """Return `value` if JSON can hold it, or else a description that is the same in every run."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return str(value) if hasattr(value, "__fspath__") else f"<{type(value).__name__}>"
