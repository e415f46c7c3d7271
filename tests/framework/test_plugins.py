import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import BISPEC, MPIEXEC, ROOT, bispec, csv_values, needs_class, needs_mpi, run
from releases import write_release

import bispec_plugins as bp
from bispec_plugins import testing
from bispec_plugins.framework.registry import registry

HOOK = "from bispec_plugins import hookimpl\n@hookimpl\ndef {}():\n    return {}\n"


def pip_install(source, target):
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        target,
        Path(source).resolve(),
    )
    return {"PYTHONPATH": str(Path(target).resolve())}


@pytest.mark.parametrize(
    "name", [plugin.name for plugin in registry().listing() if plugin.kind == "shape"]
)
def test_built_in_shapes(name):
    testing.check_shape(name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fields"),
    [("camb", "TE"), pytest.param("class", "TE", marks=needs_class), ("large-angle", "T")],
)
def test_built_in_providers(name, fields):
    testing.check_provider(name, fields=fields)
    bp.save_transfer(bp.transfer_functions(lmax=40, fields=fields, provider=name), "t.h5")
    testing.check_provider(bp.provider("table", path="t.h5"), fields=fields)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["separable", "adaptive", "trapezoid"])
def test_built_in_integrators(name):
    testing.check_integrator(name)


def test_the_serial_backend():
    testing.check_backend("serial")


@pytest.mark.slow
def test_broken_and_clashing_plugins_leave_the_rest_working():
    modules = {
        "crashing": "import no_such_module",
        "misspelled": HOOK.format("bispec_shape", "{}"),
        "unmarked": "def bispec_shapes():\n    return {}",
        "listing": HOOK.format("bispec_shapes", "[1]"),
        "clashing": HOOK.format("bispec_shapes", "{'local': lambda a, b, c: 1}"),
    }
    for name, code in modules.items():
        Path(f"{name}.py").write_text(code)
        info = Path(f"{name}-1.0.dist-info")
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[bispec_plugins]\n{name} = {name}\n")
    env = {"PYTHONPATH": str(Path.cwd())}
    listing = bispec("plugins", env=env).stdout
    assert set(re.findall(r"failed to load: (\w+)", listing)) == modules.keys() - {"clashing"}
    assert re.search(r"shape +feature +bispec-plugins +omega=100", listing)
    error = bispec("compute", "local", env=env, status=2).stderr
    assert "clashing" in error
    assert "bispec-plugins" in error
    bispec("compute", "dbi", "--lmax", 10, env=env)


def test_registering_imports_nothing_heavy():
    code = "import sys, bispec_plugins.cli; bispec_plugins.shape('dbi'); print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", code).stdout.split())
    assert not loaded & {
        "camb",
        "classy",
        "numba",
        "mpi4py",
        "matplotlib",
        "healpy",
        "ducc0",
        "h5py",
        "scipy.special",
    }


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("classy", "class", lambda: bp.compute("local", provider="class")),
        ("mpi4py.MPI", "mpi", lambda: bp.backend("mpi")),
        ("ducc0", "maps", lambda: bp.simulate()),
    ],
)
def test_a_missing_extra_gives_the_install_command(module, extra, call, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(bp.MissingExtraError, match=rf"pip install .*\[{extra}\]"):
        call()


@pytest.mark.slow
@needs_mpi
def test_the_example_package():
    env = pip_install(shutil.copytree(ROOT / "examples" / "plugin_package", "package"), "site")
    assert bispec("plugins", env=env).stdout.count("bispec-example") == 4
    checks = "check_shape('running-equilateral'); check_provider('damped'); "
    checks += "check_integrator('radial'); check_backend('loop')"
    run(sys.executable, "-c", f"from bispec_plugins.testing import *; {checks}", env=env)
    job = [
        "compute",
        "running-equilateral",
        "--param",
        "n_fnl=0.1",
        "--lmax",
        30,
        "--provider",
        "damped",
    ]
    alone = bispec(*job, "--backend", "loop", env=env).stdout
    together = run(MPIEXEC, "-n", 2, *BISPEC, *job, "--backend", "mpi", env=env).stdout
    np.testing.assert_allclose(csv_values(together), csv_values(alone), rtol=1e-10)


@pytest.mark.slow
def test_the_tutorial():
    """Write the tutorial's files and run its commands, with pip pointed at a scratch folder."""
    text, env = (ROOT / "docs" / "tutorial.md").read_text(), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if name := re.match(r"# (\S+\.\w+)\n", code):
            Path(name[1]).write_text(code)
        elif language == "python":
            run(sys.executable, "-c", code, env=env)
        elif language == "sh":
            for line in code.splitlines():
                if line == "pip install .":
                    env = pip_install(".", "site")
                else:
                    run(
                        sys.executable,
                        "-m",
                        *line.replace("bispec ", "bispec_plugins ", 1).split(),
                        env=env,
                    )
    assert env
    assert len(list(Path().glob("*.png"))) >= 2


@pytest.mark.slow
def test_data_and_experiments_arrive_through_their_hooks():
    Path("mine.py").write_text(
        "import bispec_plugins as bp\n"
        "@bp.hookimpl\n"
        "def bispec_experiments():\n"
        "    return {'Dish': bp.Experiment(fsky=0.25, citations=('Dish 2026',))}\n"
        "@bp.hookimpl\n"
        "def bispec_data():\n"
        "    return {'bins': lambda file='release.npz': bp.load_data(file)}\n"
    )
    Path("mine-1.0.dist-info").mkdir()
    Path("mine-1.0.dist-info/METADATA").write_text(
        "Metadata-Version: 2.1\nName: mine\nVersion: 1\n"
    )
    Path("mine-1.0.dist-info/entry_points.txt").write_text("[bispec_plugins]\nmine = mine\n")
    env = {"PYTHONPATH": str(Path.cwd())}
    listing = bispec("plugins", env=env).stdout
    for row in (
        "experiment +Dish +mine",
        "experiment +planck ",
        "data +bins +mine",
        "data +planck-pr4",
    ):
        assert re.search(row, listing)
    job = ["forecast", "local", "--lmax", 20, "--experiment", "dish", "--json"]
    found = json.loads(bispec(*job, env=env).stdout)
    assert found["sigma"] == pytest.approx(2 * bp.forecast("local", 20).sigma)
    assert "Dish 2026" in found["citations"]
    expected = bp.constrain("local", write_release()).fnl
    found = json.loads(bispec("constrain", "local", "--data", "bins", "--json", env=env).stdout)
    assert found["fnl"] == pytest.approx(expected)
