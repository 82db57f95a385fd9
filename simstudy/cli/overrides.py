"""Hydra's `key=value` arguments, as the values that `simstudy.run` takes."""

import math
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, RangeSweep
from hydra.errors import HydraException

from simstudy.engine.request.values import Patterns, Sweep
from simstudy.errors import SimstudyError, raise_problems, unknown

_SWEEP_FLAGS = ("-m", "--multirun")
# Taken as typed, so that spaces, accents and `=` in a path need only the shell's quotes.
_PATH_KEYS = ("scenario", "out", "cluster")
_LONGEST_RANGE = 1_000_000
_QUOTING = (
    "Write key=value, key=a,b (with -m) or 'key=[a,b]'. "
    "Text with spaces, `=` or accents needs two kinds of quotes: \"key='a b'\"."
)


class Overrides(NamedTuple):
    scenario: str
    values: dict[str, Any]
    hydra: list[str]  # Hydra's own settings, such as its launcher


def parse_overrides(arguments: list[str]) -> Overrides:
    sweeps = any(flag in arguments for flag in _SWEEP_FLAGS)
    values: dict[str, Any] = {}
    hydra, problems = [], []
    for argument in (argument for argument in arguments if argument not in _SWEEP_FLAGS):
        key, equals, text = argument.lstrip("+").partition("=")
        if argument.startswith("-"):
            problems.append(f"{unknown('flag', argument, [*_SWEEP_FLAGS, '--help'])} {_QUOTING}")
        elif not equals or not text:
            problems.append(f"'{argument}' has no value. {_QUOTING}")
        elif key.startswith(("hydra.", "hydra/")):
            hydra.append(argument)
        elif key in values:
            problems.append(f"{key} is given twice. To sweep it, write -m {key}=a,b.")
        else:
            try:
                values[key] = _value(key, text, sweeps)
            except SimstudyError as error:
                problems.append(str(error))
    if "scenario" not in values:
        problems.append("Name a scenario with +scenario=NAME; `simstudy list` shows them.")
    raise_problems(problems)
    return Overrides(values.pop("scenario"), values, hydra)


def _parse(text: str) -> Override:
    return OverridesParser.create().parse_override(f"key={text}")


def _value(key: str, text: str, sweeps: bool) -> Any:
    if key in _PATH_KEYS:
        quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        return None if text == "null" else text[1:-1] if quoted else text
    try:
        override = _parse(text)
    except HydraException as error:
        if Path(text).exists():
            return text
        raise SimstudyError(f"Cannot read '{key}={text}'. {_QUOTING}") from error
    if not override.is_sweep_override():
        return override.value()
    if not override.is_discrete_sweep():
        raise SimstudyError(f"{key}={text} is no list of values; use a,b or range(a,b).")
    if not sweeps and key != "methods":
        raise SimstudyError(f"{key}={text} is a sweep: add -m, as in `simstudy -m +scenario=...`.")
    sweep = override.value()
    if isinstance(sweep, Glob):
        return Patterns(tuple(map(str, sweep.include)), tuple(map(str, sweep.exclude)))
    if isinstance(sweep, RangeSweep):
        return Sweep(_range(f"{key}={text}", sweep))
    return Sweep(_parse(item).value() for item in override.sweep_string_iterator())


def _range(typed: str, sweep: RangeSweep) -> list[Any]:
    """In decimal, as typed: binary steps would give 0.30000000000000004, and include the end."""
    given: Any = (sweep.start, sweep.stop, sweep.step)
    if not (all(map(math.isfinite, given)) and sweep.step):
        raise SimstudyError(f"{typed} needs finite ends and a step other than 0.")
    whole = all(isinstance(number, int) for number in given)
    # Hydra's `sort` computes new ends in binary, so the last digits are dropped.
    start, stop, step = (Decimal(number if whole else f"{number:.14g}") for number in given)
    count = math.ceil((stop - start) / step)
    if count > _LONGEST_RANGE:
        raise SimstudyError(f"{typed} has {count:,} values; the limit is {_LONGEST_RANGE:,}.")
    return [(int if whole else float)(start + place * step) for place in range(count)]
