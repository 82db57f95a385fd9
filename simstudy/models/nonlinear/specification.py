"""The parts of a model that fits and published models share, checked: its curve and parameters."""

from collections.abc import Callable, Iterable, Mapping
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from simstudy.data.expression import variables
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.models.nonlinear.curve import INTERCEPT, Curve
from simstudy.numerics.precision import in_float64

ALL_RANDOM = ("swamy", "liski_nummi", "mcem", "mcem_prior")
METHODS = ("lindstrom_bates", "foce", "fo", "nls", *ALL_RANDOM)
WITHOUT_MODES = ("fo", "nls")
COVARIANCES = ("unstructured", "diagonal")

Formula = str | Callable[..., Any]


class Specification(NamedTuple):
    """`random` holds positions among the curve's parameters, and is empty for least squares.

    With `diagonal` the random effects are independent.
    """

    curve: Curve
    group: str | None
    random: tuple[int, ...]
    method: str
    diagonal: bool = False

    @property
    def random_names(self) -> list[str]:
        return [self.curve.parameters[k].removesuffix(INTERCEPT) for k in self.random]

    @property
    def n_parameters(self) -> int:
        q = len(self.random)
        return len(self.curve.parameters) + (q if self.diagonal else q * (q + 1) // 2) + 1

    @property
    def conditional(self) -> bool:
        """Whether forecasts follow the FOCE procedure, rather than FO."""
        return self.method not in WITHOUT_MODES


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and isfinite(value)


def named_values(values: Any, argument: str) -> dict[str, float]:
    if not isinstance(values, Mapping | pd.Series) or not len(values):
        raise SimstudyError(f"{argument} must name each parameter, as in {{'a': 1, 'b': 0.5}}.")
    raise_problems(
        f"{argument}: '{name}' must be a finite number, not {value!r}."
        for name, value in values.items()
        if not is_number(value)
    )
    return {str(name): float(value) for name, value in values.items()}


def specify(
    formula: Formula,
    response: str | None,
    parameters: Iterable[str],
    group: str | None,
    random: str | Iterable[str] | None,
    method: str,
    covariance: str = "unstructured",
    *,
    pi: bool = False,
) -> Specification:
    names, method = list(parameters), str(method).lower()
    curve = _curve(formula, response, names, pi and "pi" not in names)
    if method not in METHODS:
        raise SimstudyError(unknown("method", method, METHODS))
    if covariance not in COVARIANCES:
        raise SimstudyError(unknown("covariance", str(covariance), COVARIANCES))
    if method == "nls":
        return Specification(curve, group, (), method)
    varying = names if random is None else [random] if isinstance(random, str) else list(random)
    problems = [unknown("random parameter", name, names) for name in varying if name not in names]
    if not varying or len(set(varying)) < len(varying):
        problems.append("random must name one parameter or more, each once; nls has none.")
    if group is None:
        problems.append(f"{method} needs group, the column that names each series.")
    raise_problems(problems)
    return Specification(
        curve, group, tuple(map(names.index, varying)), method, covariance == "diagonal"
    )


def _curve(formula: Formula, response: str | None, parameters: list[str], pi: bool) -> Curve:
    if callable(formula) == (response is None):
        raise SimstudyError(
            "A function needs response, the name of its column. A formula names it before the ~."
        )
    if callable(formula):
        curve = Curve.from_function(formula, str(response), parameters)
    else:
        curve = Curve.from_formula(formula, parameters, pi=pi)
    used = variables(curve.response)
    if not used or set(used) & {*curve.parameters, *curve.covariates}:
        raise SimstudyError(
            f"The response '{curve.response}' must be a column that the mean does not use."
        )
    _trace(curve)
    return curve


@in_float64
def _trace(curve: Curve) -> None:
    """Meet an unknown function, or code that JAX cannot differentiate, before any data."""
    x = curve.features(dict.fromkeys(curve.covariates, np.ones((3, 2))))
    try:
        shape = jax.eval_shape(curve, (np.ones(2),) * len(curve.parameters), x).shape
    except SimstudyError:
        raise
    except Exception as error:
        raise SimstudyError(
            "The function must work on arrays and be written with jax.numpy (jnp.exp, jnp.where), "
            f"not numpy, math or if. It raised {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    if shape != (3, 2):
        raise SimstudyError("The function must return one value for each value of its covariates.")
