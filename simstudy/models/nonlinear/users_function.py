"""A user's mean function, together with what it computed when its model was made.

Compiled code keeps the values that the function's globals had when it was traced. So the function
alone cannot be the key of a kernel: it is the same object after a global has changed.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.typing import ArrayLike

from simstudy.errors import SimstudyError
from simstudy.numerics.compile.identity import digest
from simstudy.numerics.precision import in_float64

_JAX_FOLDER = str(Path(jax.__file__).parent)
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")

Function = Callable[..., ArrayLike]


@dataclass(frozen=True)
class UsersFunction:
    function: Function
    parameters: tuple[str, ...]
    covariates: tuple[str, ...]
    arithmetic: str  # a digest of its operations and constants

    @classmethod
    def as_it_is_now(
        cls, function: Function, parameters: Sequence[str], covariates: Sequence[str]
    ) -> "UsersFunction":
        traced = _trace(function, parameters, covariates)
        if traced is not None and any(map(_may_be_remembered, _inner_programs(traced.jaxpr))):
            jax.clear_caches()
            traced = _trace(function, parameters, covariates)
        return cls(function, tuple(parameters), tuple(covariates), _digest(traced))

    def __call__(self, /, **arguments: ArrayLike) -> ArrayLike:
        if _digest(_trace(self.function, self.parameters, self.covariates)) != self.arithmetic:
            name = getattr(self.function, "__name__", "of the mean")
            raise SimstudyError(
                f"The function {name} no longer computes what it did when this model was made: a "
                "variable or a helper that it uses has changed. Restore that, or make the model "
                "again. A value that is meant to vary can be an argument, with a column of its own."
            )
        return self.function(**arguments)


@in_float64
def _trace(
    function: Function, parameters: Sequence[str], covariates: Sequence[str]
) -> ClosedJaxpr | None:
    """None if JAX cannot trace it, which the model's own check then explains."""
    arguments = dict.fromkeys(parameters, np.ones(2)) | dict.fromkeys(covariates, np.ones((3, 2)))
    try:
        # A new lambda each time, since JAX remembers the trace of a function that it has seen.
        return jax.make_jaxpr(lambda named: function(**named))(arguments)
    except Exception:
        return None


def _inner_programs(program: Jaxpr) -> Iterator[ClosedJaxpr]:
    """The bodies of its jitted helpers, loops and branches, at any depth."""
    for equation in program.eqns:
        for value in jax.tree.leaves(list(equation.params.values())):
            if isinstance(value, ClosedJaxpr | Jaxpr):
                inner = value if isinstance(value, ClosedJaxpr) else ClosedJaxpr(value, [])
                yield inner
                yield from _inner_programs(inner.jaxpr)


def _may_be_remembered(inner: ClosedJaxpr) -> bool:
    """Whether it comes from the user's code, of which JAX may hold an earlier trace."""
    return _JAX_FOLDER not in str(getattr(inner.jaxpr.debug_info, "func_src_info", ""))


def _digest(traced: ClosedJaxpr | None) -> str:
    if traced is None:
        return ""
    constants = []
    for program in (traced, *_inner_programs(traced.jaxpr)):
        operands = [each for equation in program.jaxpr.eqns for each in equation.invars]
        constants += program.consts
        constants += [each.val for each in operands if isinstance(each, Literal)]
    values = [np.asarray(each).tobytes() for each in constants]
    return digest(_ADDRESS.sub("", str(traced)), values)
