"""What a plan may choose from: the parameters that it varies, their values, and what each costs."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import islice, product
from numbers import Real

import numpy as np

from simstudy.data import expression
from simstudy.data.columns import listing
from simstudy.errors import SimstudyError, describe, raise_problems, unknown

Offered = dict[str, list[float]]
Cost = Callable[..., float] | str | None
_MOST_VALUES = 1_000_000
_MOST_PAIRS = 250_000
_EXAMPLE = "vary={'subjects': range(10, 61), 'items': range(4, 41)}"


def offered_values(vary: object, values: object) -> Offered:
    """Each parameter's, rising."""
    if isinstance(vary, str):
        return {vary: _sorted("values", values)}
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 2:
        raise SimstudyError(
            f"vary is a parameter's name, or one or two with their values, as in {_EXAMPLE}."
        )
    if values is not None:
        raise SimstudyError("vary has the values already, so leave `values` out.")
    offered = {str(name): _sorted(f"vary: {name}", own) for name, own in vary.items()}
    if len(offered) == 2:
        raise_problems(
            f"Two parameters that are varied together must be sizes, but {name} has {own[0]:g}."
            for name, own in offered.items()
            if own[0] <= 0
        )
        if (pairs := math.prod(map(len, offered.values()))) > _MOST_PAIRS:
            raise SimstudyError(
                f"There are {pairs:,} pairs of values; the limit is {_MOST_PAIRS:,}. "
                "Take longer steps."
            )
    return offered


def _sorted(what: str, values: object) -> list[float]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    listed = list(islice(listed, _MOST_VALUES + 1)) if isinstance(listed, Iterable) else []
    if len(listed) > _MOST_VALUES:
        raise SimstudyError(f"{what} is too long; the limit is {_MOST_VALUES:,}.")
    if not listed or not all(isinstance(x, Real) and math.isfinite(x) for x in listed):
        raise SimstudyError(
            f"{what} is a list of numbers, such as range(6, 101, 2), not {values!r}."
        )
    return sorted({x.item() if isinstance(x, np.generic) else x for x in listed})


def cost_function(
    cost: Cost, offered: Offered, fixed: Mapping[str, object]
) -> Callable[..., float]:
    """Of the varied values, in their order. `cost` may also ask for the `fixed` settings."""
    if cost is None:
        return lambda *sizes: math.prod(sizes)
    known = [*offered, *fixed]
    if isinstance(cost, str):
        node = expression.parse(cost)
        asked = list(expression.variables(node))
    elif callable(cost):
        arguments = inspect.signature(cost).parameters.values()
        asked = [x.name for x in arguments if x.name in known or x.default is x.empty]
        if any(x.kind is x.VAR_KEYWORD for x in arguments):
            asked = list(offered)
    else:
        raise SimstudyError(f"cost is a function of {listing(list(offered))}, not {cost!r}.")
    raise_problems(f"cost: {unknown('parameter', x, known)}" for x in asked if x not in known)

    def at(*sizes: float) -> float:
        cell = dict(zip(offered, sizes, strict=True))
        given = {name: {**fixed, **cell}[name] for name in asked}
        where = ", ".join(f"{name}={value:g}" for name, value in cell.items())
        try:
            found = float(
                expression.evaluate(node, given) if isinstance(cost, str) else cost(**given)
            )
        except Exception as error:
            raise SimstudyError(f"cost failed at {where}: {describe(error)}") from error
        if not found > 0:
            raise SimstudyError(f"cost must be above 0, but at {where} it is {found:g}.")
        return found

    return at


def costs(cost: Callable[..., float], offered: Offered) -> np.ndarray:
    """With an axis for each parameter. An infinite cost rules a design out."""
    found = np.array([cost(*sizes) for sizes in product(*offered.values())], float)
    if np.isinf(found).all():
        raise SimstudyError("The cost of every design is infinite.")
    return found.reshape([len(values) for values in offered.values()])
