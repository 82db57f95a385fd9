"""The JAX settings under which a plain step runs. JAX is imported only if the step may need it."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# Libraries whose arithmetic follows JAX's precision.
JAX_LIBRARIES = {
    *("jax", "jaxlib", "jaxopt", "numpyro", "blackjax", "optax", "optimistix"),
    *("equinox", "flax", "diffrax", "lineax", "distrax"),
}
_FORWARDED = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_debug_nans",
    "jax_debug_infs",
)
# With any other values, the same key gives other numbers.
_GENERATOR = {"threefry_partitionable": True, "default_prng_impl": "threefry2x32"}

_traced_steps: set[str] = set()  # the versions of the user's steps since JAX last forgot


def forget_traces_of_other_code(versions: set[str]) -> None:
    """JAX keeps the trace of a jitted helper or a loop's body, with the globals that it had."""
    if not versions <= _traced_steps:
        _traced_steps.clear()
        _traced_steps.update(versions)
        if jax := sys.modules.get("jax"):
            jax.clear_caches()


def uses_float64() -> bool:
    if jax := sys.modules.get("jax"):
        return bool(jax.config.jax_enable_x64)
    return os.environ.get("JAX_ENABLE_X64", "").lower() in ("1", "true", "t", "yes", "y", "on")


class UsersSettings:
    """This process's settings. Unpickled, they become those of the receiving process."""

    def __reduce__(self) -> tuple[Any, ...]:
        config = getattr(sys.modules.get("jax"), "config", None)
        values = {name: getattr(config, name, None) for name in _FORWARDED}
        plain = {name: getattr(value, "value", value) for name, value in values.items()}
        return _adopt, ({name: value for name, value in plain.items() if value is not None},)


def _adopt(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        if jax := sys.modules.get("jax"):
            jax.config.update(name, value)
        else:
            os.environ[name.upper()] = str(value)  # JAX reads these when it is imported


@contextmanager
def pinned(*, float64: bool | None = None) -> Iterator[None]:
    """Fix the generator's settings and, if it is given, the precision."""
    with ExitStack() as stack:
        if "jax" in sys.modules or any(f"JAX_{name.upper()}" in os.environ for name in _GENERATOR):
            import jax

            wanted = _GENERATOR if float64 is None else _GENERATOR | {"enable_x64": float64}
            for name, value in wanted.items():
                if hasattr(jax, name):  # a later JAX may have no choice
                    stack.enter_context(getattr(jax, name)(value))
        yield
