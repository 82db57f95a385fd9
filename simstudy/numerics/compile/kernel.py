"""Calling JAX code from NumPy code: in float64, compiled once, with NumPy results."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache, wraps
from typing import Any

import jax
import numpy as np

from simstudy.numerics.compile.options import STANDARD, UNOPTIMISED
from simstudy.numerics.compile.program import Program
from simstudy.numerics.precision import in_float64

_PROGRAMS_KEPT = 128  # each holds megabytes
_WORTH_OPTIMISING = 200_000  # numbers in the arguments


def compiled(function: Callable[..., Any], *static: str, once: bool = False) -> Callable[..., Any]:
    """`function` as an entry point. `static` names the arguments that it is compiled for.

    Whatever else can be an argument should be, and not a constant of a closure: then one program
    serves every caller with the same shapes. With `once` it is expected to run about once, and on
    small data it is not optimised. Under a JAX transformation, call `function` itself.
    """
    signature = inspect.signature(function)

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        arguments = dict(signature.bind(*args, **kwargs).arguments)
        fixed = {name: arguments.pop(name) for name in static if name in arguments}
        small = once and sum(map(np.size, jax.tree.leaves(arguments))) < _WORTH_OPTIMISING
        return call(function, fixed, arguments, UNOPTIMISED if small else STANDARD)

    return run


@in_float64
def call(
    function: Callable[..., Any],
    static: Mapping[str, Any],
    arguments: Mapping[str, Any],
    options: Mapping[str, Any] = STANDARD,
) -> Any:
    """`function(**static, **arguments)`. The static values must be hashable."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return jax.tree.map(_on_host, function(**static, **jax.device_put(arguments)))
    leaves, structure = jax.tree.flatten(arguments)
    # 1, 1.0 and True are equal, but need not compile alike.
    typed = tuple((name, value, _types(value)) for name, value in static.items())
    shapes = tuple(map(jax.typeof, leaves))
    program = _program(function, typed, structure, tuple(options.items()), shapes)
    return jax.tree.map(_on_host, program(leaves))


@lru_cache(maxsize=_PROGRAMS_KEPT)
def _program(
    function: Callable[..., Any], static: tuple, structure: Any, options: tuple, _shapes: tuple
) -> Program:
    return Program(function, {name: value for name, value, _ in static}, structure, dict(options))


def forget_programs() -> None:
    """Trace everything anew, as when a file that a function read has changed."""
    _program.cache_clear()
    jax.clear_caches()


def _types(value: Any) -> Any:
    return tuple(map(_types, value)) if isinstance(value, tuple) else type(value)


def _on_host(array: Any) -> Any:
    """Random keys have no NumPy form, and stay as they are."""
    is_key = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
    return array if is_key else np.asarray(array)
