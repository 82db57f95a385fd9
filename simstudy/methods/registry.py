"""The one registry of methods. Scenarios, `predict`, `check`, `list` and the report read it.

Each model has a module in this package whose `METHODS` lists its entries. A method is a step, as in
`study.py`: the names of its arguments say which shared steps and which options it needs.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum, auto
from functools import cached_property, partial
from importlib import import_module
from inspect import signature
from typing import Any

from simstudy.study import Batched, Parameter

COEFFICIENT = "coefficient"
"""The target of a method that tests coefficients. Other targets are those of `fit.predict`."""


class InCheck(Enum):
    """When `simstudy.check` tries a method."""

    ALWAYS = auto()
    IF_SLOW_ONES_ARE_WANTED = auto()
    IF_NAMED = auto()


@dataclass(frozen=True)
class Method:
    """description: one sentence for users.
    targets: those of `fit.predict` that it answers. A method with none serves only studies.
    in_check: when `check` tries it, or a function of the fit that says so.
    """

    name: str
    step: Batched
    description: str
    _: KW_ONLY
    targets: tuple[str, ...] = ()
    in_check: InCheck | Callable[[Any], InCheck] = InCheck.IF_NAMED


@dataclass(frozen=True, eq=False)
class ModelMethods:
    """A model's methods, with the default first, and the shared steps and options they ask for."""

    entries: Sequence[Method]
    shared: Mapping[str, Batched] = field(default_factory=dict)
    options: Mapping[str, Parameter] = field(default_factory=dict)
    defaults: Mapping[str, str] = field(
        default_factory=dict
    )  # by target, where it is not the first

    @cached_property
    def predictions(self) -> "ModelMethods":
        """Without the methods that only test coefficients."""
        return replace(self, entries=[x for x in self.entries if x.targets != (COEFFICIENT,)])

    @cached_property
    def tests(self) -> tuple[str, ...]:
        """The methods that test coefficients."""
        return tuple(method.name for method in self.entries if COEFFICIENT in method.targets)

    @cached_property
    def steps(self) -> dict[str, Batched]:
        """For a `Study`, each with its description as its docstring."""
        return {method.name: _described(method) for method in self.entries}

    @cached_property
    def by_target(self) -> dict[str, tuple[str, ...]]:
        """A fit's `intervals`."""
        targets = dict.fromkeys(target for method in self.entries for target in method.targets)
        found = {}
        for target in (target for target in targets if target != COEFFICIENT):
            names = [method.name for method in self.entries if target in method.targets]
            found[target] = tuple(dict.fromkeys([self.defaults.get(target, names[0]), *names]))
        return found

    def options_of(self, name: str) -> set[str]:
        """The options that a method or a shared step asks for, itself or through shared steps."""
        return self.asked_by(name) & self.options.keys()

    def asked_by(self, name: str) -> set[str]:
        """Every name that it asks for, itself or through shared steps."""
        if name not in self._asked:
            step = self.steps.get(name) or self.shared[name]
            asked = {step.needs.get(each, each) for each in signature(step.function).parameters}
            self._asked[name] = asked.union(*map(self.asked_by, asked & self.shared.keys()))
        return self._asked[name]

    @cached_property
    def _asked(self) -> dict[str, set[str]]:
        return {}

    def only(self, names: Collection[str]) -> "ModelMethods":
        return replace(self, entries=[x for x in self.entries if x.name in names])

    def for_check(self, fit: Any, when: InCheck) -> list[str]:
        return [
            method.name
            for method in self.entries
            if method.targets
            and when is (method.in_check(fit) if callable(method.in_check) else method.in_check)
        ]


def methods_of(model: str) -> ModelMethods:
    """A model is imported only when it is used."""
    return import_module(f"simstudy.methods.{model}").METHODS


def _described(method: Method) -> Batched:
    function = partial(method.step.function)
    function.__doc__ = method.description
    return replace(method.step, function=function)
