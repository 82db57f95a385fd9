"""Compilation for kernels that run about once, where the user waits for the compiler instead."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from simstudy.numerics.precision import in_float64

Values = TypeVar("Values")

# XLA's older code generator, which compiles in under half the time. For `batched` steps too.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# For kernels with no large matrices: wide vectors pay, and XLA's library for reductions does not.
ELEMENTWISE_OPTIONS = QUICK_OPTIONS | {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# The same, where full optimisation would cost more time than it saves.
LIGHT_OPTIONS = ELEMENTWISE_OPTIONS | {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# XLA splits a sum of over 32 terms into two kernels. Short sums do not repay that.
UNSPLIT_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
# One operation after another: small ones do not repay being handed between threads.
IN_ORDER = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
# A third of the time to compile, and several times as long to run.
UNOPTIMISED_OPTIONS = ELEMENTWISE_OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion",
}
_WORTH_OPTIMISING = 200_000  # numbers in the arguments


_identity = jax.jit(lambda values: values)


def unfused(values: Values) -> Values:
    """The same values, which XLA must compute in a loop of their own.

    It would fuse them into each use. Too long a loop, or one that works in place, is slow.
    """
    with set_xla_metadata(inlineable="false"):
        return _identity(values)


def compile_quickly(
    kernel: Callable[..., Any], *static: str, always_optimise: bool = False
) -> Callable[..., Any]:
    """`jit` for an entry point: float64, NumPy results, and little optimisation on small data.

    `static` names the static arguments. The result cannot be called under another `jit`.
    `always_optimise` is for a kernel that samples, and so runs long on small data too.
    """
    small, large = (
        jax.jit(kernel, static_argnames=static, compiler_options=options)
        for options in (UNOPTIMISED_OPTIONS, QUICK_OPTIONS)
    )

    @wraps(kernel)
    @in_float64
    def run(*args: Any, **kwargs: Any) -> Any:
        size = sum(np.size(leaf) for leaf in jax.tree.leaves((args, kwargs)))
        optimise = always_optimise or size >= _WORTH_OPTIMISING
        return jax.device_get((large if optimise else small)(*args, **kwargs))

    return run
