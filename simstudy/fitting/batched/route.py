"""A batch in the form that one model's methods take."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from simstudy.methods.block_steps import BlockSteps
from simstudy.methods.registry import ModelMethods
from simstudy.study import Interval

Answers = dict[str, Interval]


@dataclass(frozen=True, eq=False)
class Route:
    """known: the results of shared steps that draw no random numbers, which methods share."""

    methods: ModelMethods
    data: Any
    settings: Mapping[str, Any] = field(default_factory=dict)
    known: dict[str, Any] = field(default_factory=dict)
    in_users_units: Callable[[Answers], Answers] = dict

    def shared(self, name: str) -> Any:
        return self._run(lambda steps: steps.shared(name), 1, {})

    def answer(self, method: str, seed: Any, settings: Mapping[str, Any]) -> Answers:
        return self.in_users_units(self._run(lambda steps: steps.answer(method), seed, settings))

    def _run(self, work: Callable[[BlockSteps], Any], seed: Any, given: Mapping[str, Any]) -> Any:
        steps = BlockSteps(self.methods, self.data, {**given, **self.settings}, seed, self.known)
        result = work(steps)
        for name in steps.known.keys() - self.known.keys():
            if "key" not in self.methods.asked_by(name):
                self.known[name] = steps.known[name]
        return result
