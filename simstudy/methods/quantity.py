"""A target of the methods for predictions."""

from typing import Any, Literal, NamedTuple

TARGETS = ("mean", "link", "response")


class Quantity(NamedTuple):
    """Some of the rows to predict, on a scale of their own."""

    place: slice
    scale: Literal["link", "mean", "response"]
    trials: Any = 1.0  # of a future binomial count, where the rows do not hold them
