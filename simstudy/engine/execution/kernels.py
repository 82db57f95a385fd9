"""Call a batched step on a block of replicates."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from simstudy.engine.execution.records import as_answers, split_simulated
from simstudy.engine.request.steps import Step
from simstudy.numerics import threefry
from simstudy.numerics.compile.kernel import call
from simstudy.numerics.precision import in_float64
from simstudy.study import Interval, Settings

_STATIC = (type(None), bool, int, str)


class _Wiring(NamedTuple):
    """What a step's compiled program depends on, besides its static values and shapes."""

    function: Callable[..., Any]
    version: str
    role: str
    random: str | None
    truth: str | None
    vectorized: bool

    def __hash__(self) -> int:
        return hash((id(self.function), *self[1:]))  # a user's callable need not be hashable


def _is_static(value: Any) -> bool:
    if type(value) is tuple:
        return all(isinstance(item, float) or _is_static(item) for item in value)
    return isinstance(value, _STATIC)


def call_batched(
    step: Step,
    settings: Settings,
    words: np.ndarray,
    replicates: np.ndarray,
    inputs: dict[str, Any],
) -> Any:
    """`inputs` holds `data`, `truth` and `shared`, each with a leading axis of replicates."""
    hints = step.hints
    assert hints is not None
    wiring = _Wiring(
        step.function, step.version, step.role, step.random, step.truth, hints.vectorized
    )
    values = {argument: settings[name] for argument, name in step.settings.items()}
    keys = threefry.fold_in(words[:2], replicates)
    if not hints.compiled:
        with np.errstate(all="ignore"):  # as in JAX: a failed replicate's NaN is no warning
            return _apply(wiring, keys, inputs, values)
    static = {argument: value for argument, value in values.items() if _is_static(value)}
    traced = {argument: value for argument, value in values.items() if argument not in static}
    return call(
        _block,
        {"wiring": wiring, "static": tuple(static.items())},
        {"keys": keys, "inputs": inputs, "traced": traced},
        hints.compiler_options,
    )


def _block(
    wiring: _Wiring, static: tuple, keys: Any, inputs: dict[str, Any], traced: dict[str, Any]
) -> Any:
    def apply(key: Any, inputs: dict[str, Any]) -> Any:
        return _apply(wiring, key, inputs, traced | dict(static))

    mapped = apply if wiring.vectorized else jax.vmap(apply)
    return mapped(jax.random.wrap_key_data(keys, impl="threefry2x32"), inputs)


def _apply(wiring: _Wiring, key: Any, inputs: dict[str, Any], values: dict[str, Any]) -> Any:
    if wiring.role == "simulator":
        return split_simulated(wiring.function(key, **values))
    extras = {wiring.random: key, wiring.truth: inputs["truth"]}
    named = {name: value for name, value in extras.items() if name}
    result = wiring.function(inputs["data"], **inputs["shared"], **named, **values)
    if wiring.role == "method":
        answers = as_answers(result, inputs["truth"])
        return OrderedDict((name, _keeping_order(answer)) for name, answer in answers.items())
    return result


def _keeping_order(answer: Interval) -> Interval:
    return answer._replace(reasons=answer.reasons and OrderedDict(answer.reasons))


@in_float64
def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index] if np.ndim(array) else array, tree)


@in_float64
def unstack(tree: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    return [
        jax.tree.unflatten(structure, [leaf[index] if np.ndim(leaf) else leaf for leaf in leaves])
        for index in range(count)
    ]


def stack(items: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)
