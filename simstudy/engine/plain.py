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
from simstudy.engine.records import numeric_answers, split_simulated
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


def prepare(
    step: Step, settings: Settings, words: np.ndarray, simulations: Mapping[int, Any]
) -> list[Call]:
    """A call for each replicate in `simulations`."""
    fixed = {name: settings[wanted] for name, wanted in step.settings.items()}
    is_simulator, calls = step.role == "simulator", []
    for replicate, simulation in simulations.items():
        rng = keys.generator(words, replicate) if is_simulator or step.random else None
        named = {**fixed, step.random: rng} if step.random and not is_simulator else fixed
        calls.append(Call(step, named, rng, keys.global_seed(words, replicate), simulation))
    return calls


def _copy(data: Any) -> Any:
    plain_array = type(data) is np.ndarray and not data.dtype.hasobject
    return data.copy("K") if plain_array else deepcopy(data)


@contextmanager
def keeping_global_random_state() -> Iterator[None]:
    state = np.random.get_state()
    try:
        yield
    finally:
        np.random.set_state(state)
