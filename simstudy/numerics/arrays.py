"""Formulas that run in NumPy as they stand, and in JAX when they are traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def special(*arrays: Any) -> Any:
    """The special functions that go with `namespace`. SciPy's are slow to import."""
    if namespace(*arrays) is jnp:
        import jax.scipy.special as functions
    else:
        import scipy.special as functions  # type: ignore[no-redef]
    return functions
