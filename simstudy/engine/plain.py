"""Call a plain Python step, with its own random numbers and its own copy of its inputs.

A user's method pushes this code out of the processor's cache on every call. So what can be done
for a block of replicates at once is done ahead, and little is left between two calls.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine import keys
from simstudy.engine.records import Outcome, numeric_answers, split_simulated
from simstudy.engine.references import describe, locate
from simstudy.engine.steps import Step
from simstudy.study import Settings


class Call(NamedTuple):
    """A step's arguments for one replicate. The simulator has no `simulation` to take."""

    step: Step
    named: dict[str, Any]
    rng: np.random.Generator | None
    global_seed: int
    simulation: Any

    def run(self, shared: Mapping[str, Any]) -> Any:
        step, named, rng, global_seed, simulation = self
        # Code that ignores `rng` and draws from NumPy's global state is repeatable too.
        np.random.seed(global_seed)
        if simulation is None:
            return split_simulated(step.function(rng, **named))
        data, truth = simulation
        # Copies, since a method that sorts in place must not change what the next one sees.
        copies = deepcopy(shared) if shared else {}
        if step.truth:
            copies = {**copies, step.truth: deepcopy(truth)}
        result = step.function(_copy(data), **copies, **named)
        return numeric_answers(result, truth) if step.role == "method" else result

    def attempt(self, inputs: Outcome, caught: list[Any]) -> Outcome:
        """`run`, with its exception or the first warning that it adds to `caught`."""
        caught.clear()
        try:
            value = self.run(inputs.value)
        except Exception as error:
            where = locate(error) if self.step.role == "simulator" else ""
            return Outcome(None, describe(error) + where, failed=True)
        return Outcome(value, describe(caught[0].message) if caught else inputs.message)


def prepare(
    step: Step, settings: Settings, words: np.ndarray, replicates: range, simulations: list | None
) -> list[Call]:
    fixed = {name: settings[wanted] for name, wanted in step.settings.items()}
    seeds = keys.global_seeds(words, replicates)
    if simulations is None:
        pairs = zip(keys.generators(words, replicates), seeds, strict=True)
        return [Call(step, fixed, rng, seed, None) for rng, seed in pairs]
    named = [fixed] * len(replicates)
    if step.random:
        named = [{**fixed, step.random: rng} for rng in keys.generators(words, replicates)]
    return [
        Call(step, arguments, None, seed, simulation)
        for arguments, seed, simulation in zip(named, seeds, simulations, strict=True)
    ]


def with_input(inputs: Outcome, name: str, added: Outcome) -> Outcome:
    if inputs.failed or added.failed:
        return inputs if inputs.failed else added
    return Outcome({**inputs.value, name: added.value}, inputs.message or added.message)


def _copy(data: Any) -> Any:
    plain_array = type(data) is np.ndarray and not data.dtype.hasobject
    return data.copy("K") if plain_array else deepcopy(data)


@contextmanager
def keeping_global_random_state() -> Iterator[None]:
    """For plain steps that run in the user's own process."""
    state = np.random.get_state()
    try:
        yield
    finally:
        np.random.set_state(state)
