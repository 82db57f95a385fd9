"""The one barrier to XLA's fusion of loops."""

from typing import TypeVar

import jax

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

Values = TypeVar("Values")

_identity = jax.jit(lambda values: values)


def unfused(values: Values) -> Values:
    """The same values, which XLA must compute once, in a loop of their own.

    It would fuse them into each use, and it does not vectorise a long loop that ends in a sum.
    A negative binomial fit takes three quarters longer without it.
    This rests on an experimental attribute; an XLA without it loses only speed.
    """
    if set_xla_metadata is None:
        return values
    with set_xla_metadata(inlineable="false"):
        return _identity(values)
