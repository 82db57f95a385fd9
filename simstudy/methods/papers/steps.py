"""A scenario's methods as steps, with the shared steps and the options that they ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from inspect import signature
from typing import NamedTuple

from simstudy.study import Batched, Parameter


class Step(NamedTuple):
    """As in `study.py`, the names of its arguments say what it needs."""

    name: str
    step: Batched
    description: str


@dataclass(frozen=True, eq=False)
class Steps:
    entries: Sequence[Step]
    shared: Mapping[str, Batched] = field(default_factory=dict)
    options: Mapping[str, Parameter] = field(default_factory=dict)

    @cached_property
    def steps(self) -> dict[str, Batched]:
        """For a `Study`, each with its description as its docstring."""
        return {entry.name: _described(entry) for entry in self.entries}

    def options_of(self, name: str) -> set[str]:
        """The options that a method or a shared step asks for, itself or through shared steps."""
        if name not in self._options:
            step = self.steps.get(name) or self.shared[name]
            asked = {step.needs.get(each, each) for each in signature(step.function).parameters}
            below = map(self.options_of, asked & self.shared.keys())
            self._options[name] = (asked & self.options.keys()).union(*below)
        return self._options[name]

    @cached_property
    def _options(self) -> dict[str, set[str]]:
        return {}


def _described(entry: Step) -> Batched:
    function = partial(entry.step.function)
    function.__doc__ = entry.description
    return replace(entry.step, function=function)
