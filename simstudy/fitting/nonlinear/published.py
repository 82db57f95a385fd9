"""`simstudy.nonlinear_model`: a model from published parameters, with no fit."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.expression import parse
from simstudy.errors import SimstudyError, raise_problems
from simstudy.fitting import printing
from simstudy.fitting.nonlinear.fit import NonlinearFit
from simstudy.fitting.nonlinear.model import NonlinearModel
from simstudy.fitting.nonlinear.serial import Errors
from simstudy.fitting.nonlinear.specification import Formula, is_number, named_values, specify
from simstudy.study import Status

_ROUNDING = 1e-9  # of a correlation


class PublishedModel(NonlinearModel):
    """The result of `simstudy.nonlinear_model`."""

    @property
    def bic(self) -> float:
        return np.nan

    def refit(self, data: Any) -> Any:
        """Fit by the model's method, from its parameters, with independent and equal errors."""
        return NonlinearFit(self._specification, data, self.coef.to_dict(), {}, 1, None)

    def __repr__(self) -> str:
        errors = self._errors
        lines = [f"Nonlinear model with given parameters, for {self.method}"]
        lines += [f"Formula: {self.formula}", "", *printing._variances(self)]
        if errors.variance:
            lines.append(f"The residual variance is multiplied by {errors.variance}.")
        if errors.correlation:
            lines.append(f"Errors are correlated over {errors.time}.")
        coefficients = [[name, f"{value:.6g}"] for name, value in self.coef.items()]
        return "\n".join([*lines, "", "Fixed effects:", *printing.aligned(coefficients)])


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
    """
    values = named_values(coef, "coef")
    if random is None and isinstance(cov, pd.DataFrame) and set(cov.columns) <= set(values):
        random = list(cov.columns)
    specification = specify(formula, response, values, group, random, method)
    curve, varying = specification.curve, specification.random_names
    problems = list(_error_problems(residual_variance, correlation, time))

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
    return PublishedModel(
        specification,
        (list(values.values()), cov if varying else np.zeros((0, 0)), residual_variance),
        Errors(correlation, time or curve.covariates[0], variance),
        cov=coef_cov,
        loglik=np.nan,
        n_parameters=specification.n_parameters,
        status=Status.OK,
        n_observations=0,
        n_dropped=0,
        groups={},
    )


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
