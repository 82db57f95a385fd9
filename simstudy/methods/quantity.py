"""A target of the methods for predictions."""

from typing import NamedTuple

from numpy.typing import NDArray

TARGETS = ("mean", "link", "response")


class Quantity(NamedTuple):
    """Some of the rows to predict, on a scale of their own."""

    place: slice | NDArray
    scale: str  # one of `TARGETS`
    trials: float = 1.0  # of a future binomial count, where the rows do not hold them
