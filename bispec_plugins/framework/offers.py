"""What a plugin may offer beyond its contract, and what serves when it does not.

The defaults here are the only names of plugins that the stages above the framework use.
"""

from typing import Any, Protocol, cast, runtime_checkable

from bispec_plugins.cosmology.model import Cosmology
from bispec_plugins.cosmology.spectra import Spectra
from bispec_plugins.errors import InputError
from bispec_plugins.framework import registry
from bispec_plugins.framework.contracts import Integrator, Provider
from bispec_plugins.primordial.bound import BoundShape

DEFAULT_PROVIDER = "camb"
DEFAULT_INTEGRATOR = "separable"
DEFAULT_BACKEND = "serial"


@runtime_checkable
class SpectraProvider(Provider, Protocol):
    """A provider that also knows the spectra, and so can serve an analysis at any lmax."""

    def spectra(self, cosmology: Cosmology, *, lmax: int) -> Spectra:
        """Return the lensed spectra from l = 0 to `lmax`."""


def with_spectra(provider: Provider) -> SpectraProvider:
    """Return `provider` if it offers spectra, or else the default one."""
    if isinstance(provider, SpectraProvider):
        return provider
    default: SpectraProvider = registry.configure("provider", DEFAULT_PROVIDER)
    return default


def suited(provider: Any, shape: BoundShape) -> Provider:
    """Return the provider's `for_small_scales()` if it offers that and the shape needs it."""
    is_needed = hasattr(provider, "for_small_scales") and shape.lives_on_small_scales
    return cast(Provider, provider.for_small_scales() if is_needed else provider)


def quickest(integrator: Any) -> Integrator:
    """Return the integrator's `quick()` settings if it offers them, or else the integrator."""
    found: Integrator = integrator.quick() if hasattr(integrator, "quick") else integrator
    return found


def for_sums(integrator: Any) -> Integrator:
    """Return the integrator's `for_sums()` if it offers that, or else the integrator."""
    return cast(
        Integrator, integrator.for_sums() if hasattr(integrator, "for_sums") else integrator
    )


def second_opinion(name: str) -> str:
    """Return the integrator that checks a result of the one called `name`."""
    claims = registry.registry().plugins.get(("integrator", name))
    target = claims[0].target if claims else None
    return str(getattr(target, "second_opinion", DEFAULT_INTEGRATOR))


def check_modes(plugin: Any, kind: str, shape: BoundShape) -> None:
    """Refuse a provider or an integrator whose `modes` lack a leg. The default is zeta alone."""
    offered = getattr(plugin, "modes", ("zeta",))
    if missing := sorted({mode for key in shape.legs for mode in key} - set(offered)):
        default = DEFAULT_PROVIDER if kind == "provider" else DEFAULT_INTEGRATOR
        raise InputError(
            f"The {kind} {registry.describe(kind, plugin)['name']} supports {', '.join(offered)} "
            f"only, and {shape.shape.label} has legs of {', '.join(missing)}. Use {default!r}."
        )


def with_b_modes(provider: Provider) -> Any:
    """Return `provider` if it offers `b_modes`, or else the default one."""
    return provider if hasattr(provider, "b_modes") else registry.provider(DEFAULT_PROVIDER)
