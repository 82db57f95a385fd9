"""A program written for a release keeps working: its names, arguments and flags."""

import json

import pytest

from tests.release import describe

BY_POSITION = ("POSITIONAL", "VAR_POSITIONAL")


def released(release, part):
    return json.loads((describe.HERE / release / "interface.json").read_text())[part]


def broken_calls(then, now):
    """What stops a call that suited the arguments `then` from meaning the same `now`."""
    present = {written.split()[1].partition("=")[0]: written for written in now}
    for place, written in enumerate(then):
        kind, declared = written.split(maxsplit=1)
        name, _, default = declared.partition("=")
        if kind.startswith("VAR"):
            if not any(each.startswith(kind) for each in now):
                yield f"{written} is gone"
        elif name not in present:
            yield f"{name} is gone"
        elif kind.startswith(BY_POSITION) and (
            now.index(present[name]) != place or not present[name].startswith(BY_POSITION)
        ):
            yield f"{name} has moved"
        elif default and present[name].partition("=")[2] != default:
            yield f"{name} has another default"
        present.pop(name, None)
    for name, written in present.items():
        if "=" not in written and not written.startswith("VAR"):
            yield f"{name} is new and required"


def losses(then, present):
    for owner, members in then.items():
        for name, arguments in members.items():
            if name not in present.get(owner, {}):
                yield f"{owner}: {name} is gone"
            elif arguments is not None:
                for problem in broken_calls(arguments, present[owner][name] or []):
                    yield f"{owner}.{name}: {problem}"


@pytest.mark.parametrize("release", describe.RELEASES)
def test_released_names_arguments_and_flags_remain(release):
    assert list(losses(released(release, "quick"), describe.interface())) == []


def test_released_scenarios_keep_their_keys_and_methods():
    assert list(losses(released("5459fe5", "scenarios"), describe.scenario_interface())) == []


@pytest.mark.long
@pytest.mark.parametrize("release", describe.RELEASES)
def test_released_attributes_and_methods_of_fits_remain(release):
    assert list(losses(released(release, "fitted"), describe.fitted_interface())) == []


@pytest.mark.parametrize(
    ("function", "problems"),
    [
        (lambda a, b=1, c=2, *, d=3: None, []),
        (lambda a: None, ["b is gone"]),
        (lambda a, c=2, b=1: None, ["b has moved"]),
        (lambda a, b=2: None, ["b has another default"]),
        (lambda a, b=1, *, c: None, ["c is new and required"]),
    ],
)
def test_the_comparison_finds_each_kind_of_break(function, problems):
    then = describe.arguments(lambda a, b=1: None)
    assert list(broken_calls(then, describe.arguments(function))) == problems
