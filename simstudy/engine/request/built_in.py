"""The versions of the built-in scenarios' steps, which depend on names and not on code.

Such a step counts by its study's name, its role, its own name and its revision. Its code may move
or be rewritten, and the steps below it rearranged, and stores are still extended. At revision 1, a
step that `first_versions.json` lists has the version given there, which stores hold.
"""

import json
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from simstudy.engine.keys import identity
from simstudy.study import Study


def built_in_study(study: Study) -> Study | None:
    """The study in simstudy's own modules that has this simulator, if there is one.

    A study that is made for a user's data or formula has a simulator of its own, so it is none.
    """
    modules = [module for name, module in [*sys.modules.items()] if name.startswith("simstudy.")]
    found = [
        value
        for module in modules
        for value in getattr(module, "__dict__", {}).values()
        if type(value) is Study and value.simulate is study.simulate and value.name
    ]
    return next((each for each in found if each.name == study.name), found[0] if found else None)


def own_name(steps: Mapping[str, Callable[..., Any]], name: str, step: Any) -> str | None:
    """What a study calls a step, which a user may have asked for under another name."""
    return next((each for each in (name, *steps) if steps.get(each) is step), None)


def built_in_version(study: str, role: str, name: str, revision: int) -> str:
    first = _first_versions().get(study, {}).get(role, {}).get(name) if revision == 1 else None
    return first or identity(study, role, name, revision)


@cache
def _first_versions() -> dict[str, dict[str, dict[str, str]]]:
    return json.loads(Path(__file__).with_name("first_versions.json").read_bytes())
