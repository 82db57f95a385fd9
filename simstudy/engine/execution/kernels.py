"""Compile a batched step, and call it on a block of replicates."""

import threading
from collections import OrderedDict
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from simstudy.engine.execution.records import as_answers, split_simulated
from simstudy.engine.request.steps import Step
from simstudy.numerics.precision import in_float64
from simstudy.study import Interval, Settings

_STATIC = (type(None), bool, int, str)
_KERNELS_KEPT = 64  # each holds megabytes, and a sweep has new ones for every shape
# A batched LAPACK call waits for XLA's other threads, so one on every thread is a deadlock.
_RUNNING = threading.Lock()


class _Kernel:
    """A step with its static values and shapes. Equal ones share a compilation, across runs too."""

    def __init__(self, step: Step, static: dict[str, Any], inputs: dict[str, Any]) -> None:
        self.step, self.static = step, static
        wiring = (step.role, step.random, step.truth)
        leaves, structure = jax.tree.flatten(inputs)
        shapes = (structure, *map(np.shape, leaves))
        self._identity = (id(step.function), step.version, wiring, repr(static), shapes)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Kernel) and self._identity == other._identity


def _is_static(value: Any) -> bool:
    if type(value) is tuple:
        return all(isinstance(item, float) or _is_static(item) for item in value)
    return isinstance(value, _STATIC)


@in_float64
def call_batched(
    step: Step,
    settings: Settings,
    words: np.ndarray,
    replicates: np.ndarray,
    inputs: dict[str, Any],
) -> Any:
    """`inputs` holds `data`, `truth` and `shared`, each with a leading axis of replicates."""
    values = {argument: settings[name] for argument, name in step.settings.items()}
    static = {argument: value for argument, value in values.items() if _is_static(value)}
    traced = {argument: value for argument, value in values.items() if argument not in static}
    kernel, arguments = _Kernel(step, static, inputs), (words[:2], replicates, inputs, traced)
    jitted = _jit(kernel)
    if threading.current_thread() is not threading.main_thread():
        jitted.lower(*arguments).compile()  # outside the lock; the call then finds it cached
    with _RUNNING:
        return jax.tree.map(_on_host, jitted(*arguments))


@lru_cache(maxsize=_KERNELS_KEPT)
def _jit(kernel: _Kernel) -> Any:
    step = kernel.step
    assert step.hints is not None

    def apply(key: Any, inputs: dict[str, Any], traced: dict[str, Any]) -> Any:
        if step.role == "simulator":
            return split_simulated(step.function(key, **traced, **kernel.static))
        extras = {step.random: key, step.truth: inputs["truth"]}
        named = {name: value for name, value in extras.items() if name}
        result = step.function(
            inputs["data"], **inputs["shared"], **named, **traced, **kernel.static
        )
        if step.role == "method":
            answers = as_answers(result, inputs["truth"])
            return OrderedDict((name, _keeping_order(answer)) for name, answer in answers.items())
        return result

    mapped = apply if step.hints.vectorized else jax.vmap(apply, in_axes=(0, 0, None))

    def block(words: Any, replicates: Any, inputs: dict[str, Any], traced: dict[str, Any]) -> Any:
        root = jax.random.wrap_key_data(words, impl="threefry2x32")
        keys = jax.vmap(jax.random.fold_in, in_axes=(None, 0))(root, replicates)
        return mapped(keys, inputs, traced)

    return jax.jit(block, compiler_options=dict(step.hints.compiler_options))


def _keeping_order(answer: Interval) -> Interval:
    return answer._replace(reasons=answer.reasons and OrderedDict(answer.reasons))


def _on_host(array: Any) -> Any:
    """NumPy slices cost nothing. Random keys have no NumPy form, and stay as they are."""
    return array if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else np.asarray(array)


@in_float64
def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index] if array.ndim else array, tree)


@in_float64
def unstack(tree: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    return [
        jax.tree.unflatten(structure, [leaf[index] if leaf.ndim else leaf for leaf in leaves])
        for index in range(count)
    ]


def stack(items: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)
