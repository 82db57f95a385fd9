"""The functions that a formula may call, each with the meaning that it has in R.

Each takes the `Arguments` of a call and gives a `Value`, so any may stand inside any other.
Whatever a function takes from the data as a whole, such as a mean, knots or levels, it passes
through `learn`, so that new rows are coded as the fitted ones were.
"""

from collections.abc import Callable

from simstudy.data.functions import (
    arithmetic,
    bases,
    contrasted,
    cut,
    factors,
    logic,
    statistics,
    vectors,
)
from simstudy.data.functions.arguments import Arguments
from simstudy.data.values import Value

FUNCTIONS: dict[str, Callable[[Arguments], Value]] = {
    **arithmetic.FUNCTIONS,
    **bases.FUNCTIONS,
    **contrasted.FUNCTIONS,
    **cut.FUNCTIONS,
    **factors.FUNCTIONS,
    **logic.FUNCTIONS,
    **statistics.FUNCTIONS,
    **vectors.FUNCTIONS,
}


def find_function(name: str) -> Callable[[Arguments], Value] | None:
    """`splines::ns` is `ns`."""
    return FUNCTIONS.get(name.rpartition("::")[2])
