"""Each check fails on a plugin that is wrong in its values, its range or its stated error."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import EXACT
from releases import write_release

import bispec_plugins as bp
from bispec_backends.serial import SerialBackend
from bispec_plugins import testing


def breaks():
    return pytest.raises(AssertionError, match="breaks its contract")


class AlteredProvider:
    def __init__(self, source, change, error=None):
        self.source, self.change, self.error = source, change, error

    def transfer(self, cosmology, **options):
        good = bp.provider(self.source).transfer(cosmology, **options)
        ells = np.unique([*range(2, 13), 40, good.lmax])
        k = np.arange(0.1, good.k_max * good.tau0, 0.7) / good.tau0
        own = {name: getattr(good, name) for name in ("fields", "lmax", "r_star", "tau0")}
        delta = self.change(good(ells, k), ells[:, None], k)
        error = good.error if self.error is None else self.error
        return bp.TransferTable(**own, k_max=k[-1], error=error, ells=ells, k=k, delta=delta)


@pytest.mark.parametrize("source", ["camb", "large-angle"])
@pytest.mark.parametrize(
    "change",
    [
        lambda delta, ell, k: -delta,
        lambda delta, ell, k: 1.02 * delta,
        lambda delta, ell, k: delta * (ell < 100),
        lambda delta, ell, k: delta * (k < 0.005),
    ],
)
def test_a_wrong_provider_fails(source, change):
    with breaks():
        testing.check_provider(AlteredProvider(source, change))


@pytest.mark.parametrize("source", ["camb", "large-angle"])
def test_a_rough_provider_passes_if_it_says_so(source):
    testing.check_provider(AlteredProvider(source, lambda delta, *_: 1.02 * delta, error=0.07))


def test_a_provider_with_wrong_polarization_fails():
    for factor in (-1, 1.05):
        change = lambda delta, *_, e=factor: delta * np.array([1, e])[:, None, None]  # noqa: E731
        with breaks():
            testing.check_provider(AlteredProvider("camb", change), fields="TE")


class AlteredIntegrator:
    def __init__(self, job=lambda job: job, grid=lambda grid: grid):
        self.job, self.grid = job, grid

    def integrate(self, job):
        return self.grid(bp.integrator("separable").integrate(self.job(job)))


def louder(factor):
    return lambda job: replace(job, amplitude=factor * job.amplitude)


def always_local(job):
    return replace(job, shape=bp.BoundShape(bp.shape("local"), job.shape.power))


SHORT = AlteredIntegrator(lambda job: replace(job, lmax=20, triples=None))


@pytest.mark.parametrize(
    "integrator",
    [
        AlteredIntegrator(louder(1.02)),
        AlteredIntegrator(always_local),
        SHORT,
        AlteredIntegrator(louder(1.006), lambda grid: replace(grid, error=1e-4)),
        AlteredIntegrator(grid=lambda grid: replace(grid, error=0.5)),
    ],
)
def test_a_wrong_integrator_fails(integrator):
    with breaks():
        testing.check_integrator(integrator)


def with_values(change):
    return lambda grid: replace(grid, b=bp.SplineCube(grid.b.ells, change(grid.b.values)))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (lambda grid: replace(grid, error=-1.0), "its error is -1"),
        (lambda grid: replace(grid, error=np.nan), "its error is nan"),
        (with_values(lambda values: values[1:]), "for each node"),
        (with_values(lambda values: values * np.nan), "finite"),
        (with_values(lambda values: values * np.arange(len(values))), "not symmetric"),
        (lambda grid: replace(grid, b=replace(grid.b, ells=grid.b.ells[::-1])), "increasing"),
        (lambda grid: bp.TripleValues.from_grid(grid, np.array([(2, 2, 2)]), 1), "lacks some"),
    ],
)
def test_the_engine_checks_what_an_integrator_returns(grid, message):
    with pytest.raises(bp.PluginError, match=message):
        bp.compute("local", 12, integrator=AlteredIntegrator(grid=grid), **EXACT)


@pytest.mark.parametrize("job", [{"lmax": 60}, {"triples": [(50, 50, 50)]}])
def test_a_short_grid_is_refused_at_once(job):
    with pytest.raises(bp.PluginError, match="its grid runs from l = 2 to"):
        bp.compute("local", integrator=SHORT, **job, **EXACT)


def noisy(a, b, c):
    return 1 + 0.02 * np.sin(1e10 * np.log(np.sort([a, b, c], axis=0)[0]))


def test_a_wrong_shape_fails():
    for shape in (lambda a, b, c: 0, bp.Shape(noisy, error=0.001), bp.Shape(noisy, error=2)):
        with breaks():
            testing.check_shape(shape)
    testing.check_shape(bp.Shape(noisy, error=0.02))
    for shape in (
        replace(bp.shape("local"), terms=bp.shape("equilateral").terms),
        lambda a, b, c: np.sqrt(0.5 - (a + b + c)),
        bp.Shape(lambda a, b, c, n=1.0: np.log(n) + 1 + 0 * a, ranges={"n": (0, 2)}),
    ):
        with pytest.raises(bp.ShapeError):
            testing.check_shape(shape)


@pytest.mark.parametrize(
    "change",
    [
        lambda values: values[::-1],
        lambda values: values[:100],
        lambda values: [v.astype("c8") if isinstance(v, np.ndarray) else v for v in values],
    ],
)
def test_a_wrong_backend_fails(change):
    class Altered(SerialBackend):
        def map(self, *arguments):
            return change(super().map(*arguments))

    with breaks():
        testing.check_backend(Altered())


@pytest.mark.parametrize(
    "change",
    [
        lambda fit: {"statistic": abs(fit.statistic)},
        lambda fit: {"covariance": np.eye(len(fit.shapes))},
        lambda fit: {"covariance": 0 * fit.covariance},
    ],
)
def test_wrong_data_fail(change):
    good = bp.load_data(write_release())
    testing.check_data(good)

    class Altered:
        name, citation = "altered", "nobody"

        def fit(self, shapes):
            return replace(good.fit(shapes), **change(good.fit(shapes)))

    with breaks():
        testing.check_data(Altered())


def test_an_object_that_is_no_plugin_is_refused():
    with pytest.raises(bp.PluginError, match="contract"):
        bp.compute("local", provider=object())
