"""The one command that makes a plan again."""

import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from simstudy.engine.request.build import RUN_KEYS, _override
from simstudy.engine.request.scenario import Scenario
from simstudy.planning.offered import Offered


def command(scenario: Scenario, offered: Offered, keywords: Mapping[str, Any]) -> str:
    """A shell's, if all that it needs can be typed. Or else the script that made the plan."""
    given = {x: y for x, y in keywords.items() if y is not None and x not in RUN_KEYS}
    given = {x: y.tolist() if hasattr(y, "tolist") else y for x, y in given.items()}
    if scenario.reference is not None and not any(map(callable, given.values())):
        words = [f"vary={','.join(offered)}"]
        words += [f"{name}={_typed(values)}" for name, values in offered.items()]
        words += [f"{x}={y if x in ('target', 'cost') else _override(y)}" for x, y in given.items()]
        return shlex.join(["simstudy", "plan", f"+scenario={scenario.reference}", *words])
    script = getattr(sys.modules["__main__"], "__file__", None)
    if script and Path(script).name != "__main__.py" and Path(script).suffix == ".py":
        return shlex.join(["python", Path(script).name, *sys.argv[1:]])
    vary = ", ".join(f"{name!r}: {_typed(values, python=True)}" for name, values in offered.items())
    arguments = [repr(scenario.reference) if scenario.reference else "study", f"vary={{{vary}}}"]
    arguments += [f"{x}={_name(y, x) if callable(y) else repr(y)}" for x, y in given.items()]
    call = f"simstudy.plan({', '.join(arguments)})"
    return f"# In the notebook or session that defines the study '{scenario.name}':\n{call}"


def _name(function: Any, otherwise: str) -> str:
    name = getattr(function, "__name__", "")
    return name if re.fullmatch(r"\w+", name) else otherwise


def _typed(values: Sequence[float], *, python: bool = False) -> str:
    """As a range, if the steps are equal."""
    exact = [Decimal(repr(value)) for value in values]
    whole = all(isinstance(value, int) for value in values)
    if len(exact) > 3 and (whole or not python):
        step = exact[1] - exact[0]
        if all(value == exact[0] + place * step for place, value in enumerate(exact)):
            return f"range({exact[0]},{exact[-1] + (1 if whole else step / 2)},{step})"
    return f"[{','.join(map(repr, values))}]"
