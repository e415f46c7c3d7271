"""A program that was written against a release keeps working."""

import hashlib
import json

import interface
import pytest
from helpers import DATA, ROOT

RELEASES = ["2625c8c", "19787c1"]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=RELEASES)
def release(request):
    return json.loads((DATA / f"interface_{request.param}.json").read_text())


def breaks(old, new):
    """Return the ways in which a call that suited the arguments `old` could fail with `new`."""
    found, now = (
        [],
        {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)},
    )
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            found.append(f"{name} is gone")
            continue
        new_place, new_kind, new_default = now.pop(name)
        if kind in POSITIONAL and (new_place, new_kind) != (place, kind):
            found.append(f"{name} has moved")
        if default not in ("required", new_default):
            found.append(f"{name} has another default")
    needed = [
        n for n, (_, kind, default) in now.items() if default == "required" and "VAR" not in kind
    ]
    return found + [f"{name} is new and has no default" for name in needed]


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda a, *, c=2: 0, "b is gone"),
        (lambda b=1, a=0, *, c=2: 0, "a has moved"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, b=1, *, c=3: 0, "c has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and has no default"),
    ],
)
def test_the_comparison_sees_each_kind_of_break(changed, message):
    old = interface.arguments(lambda a, b=1, *, c=2: 0)
    assert message in breaks(old, interface.arguments(changed))


def test_every_name_and_argument_is_kept(release):
    now = interface.python_interface()
    assert release["python"].keys() - now.keys() == set()
    broken = {name: breaks(old, now[name]) for name, old in release["python"].items() if old}
    assert {name: ways for name, ways in broken.items() if ways} == {}


def test_every_flag_is_kept(release):
    now, released = interface.command_line(), release["command line"]
    assert released.keys() - now.keys() == set()
    for flag, old in released.items():
        assert now[flag]["switch"] == old["switch"], flag
        assert now[flag]["repeats"] >= old["repeats"], flag
        assert old["required"] or now[flag]["default"] == old["default"], flag
    commands = {flag.rpartition(" ")[0] for flag in released}
    for flag in now.keys() - released.keys():
        assert not (now[flag]["required"] and flag.rpartition(" ")[0] in commands), flag


def test_every_shape_is_kept(release):
    for name, parameters in interface.shapes(release["shapes"]).items():
        assert release["shapes"][name].items() <= parameters.items()


def test_the_example_plugin_is_the_released_one():
    """Another test installs and runs it. This one shows that it needed no change."""
    files = sorted((ROOT / "examples" / "plugin_package" / "src").rglob("*.py"))
    text = "".join(path.read_text() for path in files)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "ffba77b77f873d4a"
