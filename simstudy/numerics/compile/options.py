"""The two sets of XLA options. At the sizes that users run, they wait for the compiler."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import jax

STANDARD: Mapping[str, Any] = {
    # XLA's older code generator, lightly optimised, compiles in a third of the time.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    # Our sums are short. XLA's library for reductions takes longer to start one than to finish it.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
UNOPTIMISED: Mapping[str, Any] = {**STANDARD, "xla_backend_optimization_level": 0}
"""For a program that runs once on small data: half the time to compile, and slower to run."""


def accepted(options: Mapping[str, Any]) -> dict[str, Any]:
    """Without those of our options that this XLA does not have. Losing one costs only speed."""
    return {
        name: value
        for name, value in options.items()
        if name not in STANDARD or _exists(name, STANDARD[name])
    }


@cache
def _exists(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
