"""docs/reference.md lists every public name with its arguments, and every command."""

import inspect
import re
from pathlib import Path

import simstudy
from simstudy import plots
from simstudy.cli.main import _VERBS

PAGE = (Path(__file__).parents[1] / "docs/reference.md").read_text()


def arguments(public):
    if isinstance(public, type) and issubclass(public, Exception):
        return ""
    if public is simstudy.Status:
        return ", ".join(simstudy.Status.__members__)
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    each = inspect.signature(public).parameters.values()
    return ", ".join(stars.get(argument.kind, "") + argument.name for argument in each)


def test_every_public_name_is_listed_with_its_arguments():
    public = {name: getattr(simstudy, name) for name in simstudy.__all__}
    public |= {f"plots.{name}": getattr(plots, name) for name in plots.__all__}
    listed = re.findall(r"^\| `([\w.]+)` \| `?([^`|]*?)`? \|", PAGE, re.MULTILINE)
    assert dict(listed) == {name: arguments(each) for name, each in public.items()}


def test_every_command_is_listed():
    assert set(re.findall(r"^\| `simstudy (\w+)", PAGE, re.MULTILINE)) == set(_VERBS)
