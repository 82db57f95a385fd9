"""Call a plain Python step, with its own random numbers and its own copy of its inputs.

Arguments are prepared for a block of replicates at once, which is quicker than between calls.
"""

import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine import keys
from simstudy.engine.execution.records import (
    Outcome,
    Truth,
    numeric_answers,
    one_float,
    split_simulated,
    three_floats,
)
from simstudy.engine.request.steps import Step
from simstudy.errors import describe, locate
from simstudy.study import Settings

# Copying ahead holds a second block of data in memory, so it is for small arrays only.
_BYTES_COPIED_AHEAD = 1 << 16


class Call(NamedTuple):
    """A step's arguments for one replicate, good for one call.

    Data are copied, since a method that sorts in place must not change what the next one sees.
    """

    step: Step
    named: dict[str, Any]
    global_seed: int
    first: Any  # the simulator's generator, or another step's data
    truth: Truth | None = None
    must_copy: bool = False
    takes_three_floats: bool = False

    def run(self, shared: Mapping[str, Any]) -> Any:
        return self._checked(self._call(shared))

    def attempt(self, inputs: Outcome, caught: list[Any]) -> Outcome:
        """`run`, with its exception or the first warning that it adds to `caught`."""
        caught.clear()
        try:
            value = self._call(inputs.value)
            if not (self.takes_three_floats and three_floats(value)):
                value = self._checked(value)
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # sys.exit too
            where = locate(error) if self.step.role == "simulator" else ""
            return Outcome(None, describe(error) + where, failed=True)
        return Outcome(value, describe(caught[0].message) if caught else inputs.message)

    def _call(self, shared: Mapping[str, Any]) -> Any:
        step, named, global_seed, first, truth, must_copy, _ = self
        # Code that ignores `rng` and draws from a global state is repeatable too.
        np.random.seed(global_seed)
        random.seed(global_seed)
        if shared:
            named = {**named, **deepcopy(shared)}
        if step.truth and truth is not None:
            named = {**named, step.truth: deepcopy(truth)}
        return step.function(deepcopy(first) if must_copy else first, **named)

    def _checked(self, returned: Any) -> Any:
        if self.truth is None:
            return split_simulated(returned)
        return numeric_answers(returned, self.truth) if self.step.role == "method" else returned


def prepare(
    step: Step, settings: Settings, words: np.ndarray, replicates: range, simulations: list | None
) -> list[Call]:
    fixed = {name: settings[wanted] for name, wanted in step.settings.items()}
    seeds = keys.global_seeds(words, replicates)
    if simulations is None:
        pairs = zip(seeds, keys.generators(words, replicates), strict=True)
        return [Call(step, fixed, seed, rng) for seed, rng in pairs]
    named = [fixed] * len(replicates)
    if step.random:
        named = [{**fixed, step.random: rng} for rng in keys.generators(words, replicates)]
    calls, is_method = [], step.role == "method"
    for arguments, seed, (data, truth) in zip(named, seeds, simulations, strict=True):
        small = _is_small_array(data)
        first, scalar = data.copy("K") if small else data, is_method and one_float(truth)
        calls.append(Call(step, arguments, seed, first, truth, not small, scalar))
    return calls


def with_input(inputs: Outcome, name: str, added: Outcome) -> Outcome:
    if inputs.failed or added.failed:
        return inputs if inputs.failed else added
    return Outcome({**inputs.value, name: added.value}, inputs.message or added.message)


def _is_small_array(data: Any) -> bool:
    plain_array = type(data) is np.ndarray and not data.dtype.hasobject
    return plain_array and data.nbytes <= _BYTES_COPIED_AHEAD


@contextmanager
def keeping_global_random_state() -> Iterator[None]:
    """For plain steps that run in the user's own process."""
    of_numpy, of_python = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(of_numpy)
        random.setstate(of_python)
