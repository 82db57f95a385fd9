"""The ways in which a function's bytecode reaches other code."""

import dis
import re
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

from simstudy.engine.request.sources import import_names

# With these, code can reach what it does not name.
_ANY_ATTRIBUTE = {"getattr", "vars", "__dict__", "attrgetter", "methodcaller", "getmembers"}
_ANY_GLOBAL = {"globals", "__globals__", "f_globals", "__subclasses__", "getmodule"}
_ANY_MODULE = {"__import__", "import_module", "resolve_name", "locate", "run_module"}
_FORMULA = re.compile(r"[~@]")  # statsmodels and pandas look up the names in such text

FunctionKey = tuple[str, int, int]


class Lookups(NamedTuple):
    names: tuple[str, ...]  # globals and attributes, in order
    attributes: frozenset[str]
    imports: tuple[str, ...]
    formula_names: frozenset[str]
    any_attribute: bool
    any_global: bool
    any_module: bool
    functions: frozenset[FunctionKey]


def function_key(code: CodeType) -> FunctionKey:
    """Recognises a function on the stack, in a worker too."""
    return code.co_name, code.co_firstlineno, len(code.co_code)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def formula_names(text: str) -> list[str]:
    return re.findall(r"[^\W\d]\w*", text) if len(text) < 2000 and _FORMULA.search(text) else []


@lru_cache(maxsize=4096)
def lookups(code: CodeType) -> Lookups:
    names = tuple(dict.fromkeys(name for each in _nested(code) for name in each.co_names))
    attributes, called, imports, texts = set(), set(), [], []
    for each in _nested(code):
        steps = [step for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
        for place, step in enumerate(steps):
            if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
                attributes.add(step.argval)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                called.add(step.argval)
            elif step.opname == "IMPORT_NAME":
                level, wanted = steps[place - 2].argval, steps[place - 1].argval
                imports += import_names(step.argval, level, wanted or ())
            elif step.opname == "LOAD_CONST" and isinstance(step.argval, str):
                texts.append(step.argval)
    anything = bool({"eval", "exec"} & called) or {"sys", "modules"} <= set(names)
    return Lookups(
        names,
        frozenset(attributes),
        tuple(imports),
        frozenset(name for text in texts for name in formula_names(text)),
        any_attribute=anything or not _ANY_ATTRIBUTE.isdisjoint(names),
        any_global=anything or not _ANY_GLOBAL.isdisjoint(names),
        any_module=anything or not _ANY_MODULE.isdisjoint(names),
        functions=frozenset(map(function_key, _nested(code))),
    )
