"""Every name, argument and module path of each release is still there."""

import json
from pathlib import Path

import pytest

from released import surface

RELEASES = {
    path.stem: json.loads(path.read_text("utf-8")) for path in Path(__file__).parent.glob("*.json")
}


# These now choose their own nodes, which corrects results that were less accurate than they said.
NEW_DEFAULTS = {"ndre.problems.slab": "n=64", "ndre.problems.h_function": "n=512"}


def each(part):
    cases = [
        pytest.param(name, old, id=f"{commit}-{name}")
        for commit, release in RELEASES.items()
        for name, old in release[part].items()
    ]
    assert cases
    return pytest.mark.parametrize(("name", "old"), cases)


def accepts(new, old):
    """Whether every call that fitted the old arguments means the same with the new ones."""
    positional = [argument for argument in old if argument[0] != "*"]
    # An argument that was required may have gained a default.
    new = [a.partition("=")[0] if a.partition("=")[0] in old else a for a in new]
    added = [argument for argument in new if argument not in old]
    kept = new[: len(positional)] == positional and set(old) <= set(new)
    return kept and all("=" in argument for argument in added)


@each("names")
def test_names_arguments_and_modules(name, old):
    value = surface.resolve(name)
    new = surface.describe(value)
    if not old:
        assert not callable(value)
        return
    assert surface.resolve(f"{old['module']}.{value.__name__}") is value
    if NEW_DEFAULTS.get(name) in old["arguments"]:
        new["arguments"] = [NEW_DEFAULTS[name] if a == "n=None" else a for a in new["arguments"]]
    assert accepts(new["arguments"], old["arguments"])
    assert set(old.get("bases", ())) <= set(new.get("bases", ()))
    for member, arguments in old.get("members", {}).items():
        assert member in new["members"]
        assert arguments is None or accepts(new["members"][member], arguments), member


@each("fields")
def test_dataclass_fields(name, old):
    assert list(surface.resolve(name).__dataclass_fields__)[: len(old)] == old


@pytest.fixture(scope="module")
def instances():
    return {type(value).__name__: value for value in surface.instances()}


@each("attributes")
def test_attributes(name, old, instances):
    assert [key for key in old if not hasattr(instances[name], key)] == []


@each("flags")
def test_flags(name, old):
    assert old.items() <= surface.flags(name).items()


@pytest.mark.parametrize("new", [["b", "a=1"], ["a"], ["a", "b=2"], ["a", "b=1", "c"]])
def test_a_break_would_be_seen(new):
    assert accepts(["a", "b=1", "*c=0"], ["a", "b=1"]) and not accepts(new, ["a", "b=1"])
