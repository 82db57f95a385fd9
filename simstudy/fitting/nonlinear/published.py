"""`simstudy.nonlinear_model`: a model from published parameters, with no fit."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.text_rows import aligned
from simstudy.data.expression import parse
from simstudy.errors import SimstudyError, raise_problems
from simstudy.fitting import printing
from simstudy.fitting.nonlinear.fit import NonlinearFit
from simstudy.fitting.nonlinear.model import CurveFit
from simstudy.models.choice import model_for
from simstudy.models.interface import Estimates
from simstudy.models.nonlinear.design import Setup
from simstudy.models.nonlinear.model import CurveEstimates
from simstudy.models.nonlinear.parts import Population
from simstudy.models.nonlinear.serial import Errors
from simstudy.models.nonlinear.specification import Formula, is_number, named_values, specify
from simstudy.study import Status

_ROUNDING = 1e-9  # of a correlation
_NO_DATA = "A model from published parameters has no rows of its own."


class PublishedModel(CurveFit):
    """The result of `simstudy.nonlinear_model`."""

    def __init__(self, setup: Setup, population: Population, coef_cov: np.ndarray) -> None:
        """`refit` starts from these parameters, and takes errors as independent and equal."""
        specification, curve = setup.specification, setup.specification.curve
        names = *curve.covariates, *setup.errors.columns, *filter(None, [specification.group])
        design = setup.fitted_design(
            pd.DataFrame(columns=list(dict.fromkeys(names)), dtype=float), measured=False
        )
        start = dict(zip(curve.parameters, setup.start.tolist(), strict=True))
        again = partial(NonlinearFit, specification, start=start, fixed={}, seed=1, draws=None)
        stated = setup.errors.parameters.items()
        errors = {name: np.array([x], float) for name, x in stated if x and is_number(x)}
        population = Population._make(np.array([x], float) for x in population)
        kernel = CurveEstimates(population, np.full(1, np.inf), errors=errors)
        coef, nothing = setup.start[None], np.full(1, np.nan)
        given = Estimates(
            specification.method, coef, coef_cov[None], nothing, np.full(1, Status.OK), {}, kernel
        )
        super().__init__(model_for(design), specification.method, again, given)
        self.groups = {}

    @property
    def data(self) -> Any:
        return None

    @property
    def bic(self) -> float:
        return np.nan

    def simulate(self, draws: int = 1, *, seed: int = 1, scale: str = "count") -> pd.DataFrame:
        raise SimstudyError(f"{_NO_DATA} To simulate it, give mixed_study a design.")

    def fitted(self) -> pd.Series:
        raise SimstudyError(f"{_NO_DATA} Use predict.")

    def __repr__(self) -> str:
        errors = self._setup.errors
        lines = [f"Nonlinear model with given parameters, for {self.method}"]
        lines += [f"Formula: {self.formula}", "", *printing.variances(self)]
        if errors.variance:
            lines.append(f"The residual variance is multiplied by {errors.variance}.")
        if callable(errors.correlation):
            lines.append(f"Errors are correlated over {errors.time}.")
        lines += self._about_errors()
        coefficients = [[name, f"{value:.6g}"] for name, value in self.coef.items()]
        return "\n".join([*lines, "", "Fixed effects:", *aligned(coefficients)])


def nonlinear_model(
    formula: Formula,
    *,
    group: str | None = None,
    coef: Mapping[str, float],
    cov: Any = None,
    residual_variance: float,
    method: str,
    random: str | Iterable[str] | None = None,
    response: str | None = None,
    coef_cov: Any = None,
    correlation: float | Callable[[np.ndarray], Any] | None = None,
    time: str | None = None,
    relative_variance: str | None = None,
    variance_power: float | None = None,
) -> PublishedModel:
    """A model to predict from, given its parameters.

    formula, group, random, response: as for `simstudy.fit_nonlinear`.
    coef: the fixed parameters, by name.
    cov: the covariance of the random effects, in the order of `random`, or else of `coef`.
        A DataFrame goes by its labels.
    method: how the parameters were estimated, such as "fo", "foce" or "nls". Predictions follow it.
    coef_cov: the covariance of the estimates in `coef`. Without it, intervals take them as exact.
    correlation: of two errors of a group one unit of `time` apart, decaying as its power; or a
        function of an array of such distances. `time` is by default the first covariate.
    relative_variance: what multiplies `residual_variance`, such as "age" or "fitted^1.5", where
        fitted is the population curve.
    variance_power: the errors' SD is proportional to this power of the group's own mean.
    """
    values = named_values(coef, "coef")
    if random is None and isinstance(cov, pd.DataFrame) and set(cov.columns) <= set(values):
        random = list(cov.columns)
    specification = specify(formula, response, values, group, random, method)
    curve, varying = specification.curve, specification.random_names
    problems = list(_error_problems(residual_variance, correlation, time))
    if not (variance_power is None or is_number(variance_power)):
        problems.append(f"variance_power must be a number, not {variance_power!r}.")

    def matrix(given: Any, argument: str, names: Sequence[str], hint: str) -> np.ndarray:
        try:
            return _covariance(given, names)
        except SimstudyError as error:
            problems.append(f"{argument} {error}{hint * ('must be a' in str(error))}")
            return np.empty(0)

    if varying:
        hint = (
            " Name the parameters that vary with random=. These have no value in coef, and so "
            f"count as columns: {', '.join(curve.covariates)}."
        )
        cov = matrix(cov, "cov", varying, hint)
    elif cov is not None:
        problems.append("nls has no random effects, so it takes no cov.")
    unknown = np.full((len(values),) * 2, np.nan)
    coef_cov = unknown if coef_cov is None else matrix(coef_cov, "coef_cov", list(values), "")
    raise_problems(problems)
    variance = None if relative_variance is None else parse(relative_variance)
    start = np.array(list(values.values()))
    errors = Errors(correlation, time or curve.covariates[0], variance, variance_power)
    population = Population._make([start, cov if varying else np.zeros((0, 0)), residual_variance])
    return PublishedModel(Setup(specification, start, errors=errors), population, coef_cov)


def _error_problems(variance: Any, correlation: Any, time: str | None) -> Iterator[str]:
    if not (is_number(variance) and variance > 0):
        yield f"residual_variance must be a positive number, not {variance!r}."
    if correlation is None and time is not None:
        yield "time is for correlated errors: give their correlation too."
    elif not (correlation is None or callable(correlation)) and not (
        is_number(correlation) and 0 <= correlation < 1
    ):
        yield f"correlation must be at least 0 and under 1, or a function, not {correlation!r}."


def _covariance(given: Any, names: Sequence[str]) -> np.ndarray:
    """Judged as correlations, since the variances may differ by many orders of magnitude."""
    size = len(names)
    if isinstance(given, pd.DataFrame) and set(given.columns) == set(names):
        given = given if set(given.index) == set(names) else given.set_axis(given.columns)
        given = given.loc[list(names), list(names)]
    wanted = f"must be a {size} by {size} matrix of numbers, for {', '.join(names)}"
    try:
        matrix = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        raise SimstudyError(f"{wanted}.") from None
    if not np.isfinite(matrix).all():
        raise SimstudyError(f"{wanted}, with no value missing.")
    if matrix.shape != (size, size):
        raise SimstudyError(f"{wanted}, but its size is {' by '.join(map(str, matrix.shape))}.")
    sd = np.sqrt(np.abs(np.diag(matrix))).clip(1e-75)
    scaled = matrix / sd / sd[:, None]
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-6):
        raise SimstudyError("is not symmetric.")
    if np.linalg.eigvalsh(scaled)[0] < -_ROUNDING:
        i, j = np.unravel_index(np.abs(scaled).argmax(), scaled.shape)
        cause = ""
        if (np.diag(matrix) < 0).any():
            cause = ": a variance is negative"
        elif i != j:
            cause = f": the correlation of {names[i]} and {names[j]} would be {scaled[i, j]:.4g}"
        raise SimstudyError(f"is not positive semi-definite{cause}.")
    return (matrix + matrix.T) / 2
