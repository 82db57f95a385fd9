"""The prediction intervals of a linear mixed model. Equations are Jiang and Zhang's (2002).

All but `normal` are for an observation that is independent of the data, so from a new cluster.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from simstudy.intervals.convolution import Sample, convolution_limits
from simstudy.intervals.residual_quantiles import residual_limits
from simstudy.intervals.student import t_interval
from simstudy.models import gaussian
from simstudy.models.lmm import prediction
from simstudy.models.lmm.fit import Fit
from simstudy.models.lmm.model import Model
from simstudy.models.structure import Rows, random_part
from simstudy.study import Interval


class Future(NamedTuple):
    """Rows to predict. Rows with equal z form a *sub-model*: their y - x' beta are alike in law."""

    rows: Rows
    z: tuple[Float[Array, "submodels q"], ...]  # by term
    submodel: Int[Array, " rows"]
    data_submodel: Int[Array, " observations"]  # the number of sub-models, for a row in none

    def around(self, coef: Float[Array, " p"], lower: Array, upper: Array) -> Interval:
        """(11), given a and b for each sub-model."""
        estimate = self.rows.x @ coef
        return Interval(estimate, estimate + lower[self.submodel], estimate + upper[self.submodel])


def _ordinary_least_squares(model: Model) -> gaussian.LeastSquares:
    columns = jnp.column_stack([model.x, model.y])
    return gaussian.least_squares(columns.T @ columns)


def _from_residuals(
    model: Model, future: Future, level: ArrayLike, coef: Array, shortest: bool
) -> Interval:
    residuals, submodels = model.y - model.x @ coef, len(future.z[0])
    limits = residual_limits(residuals, future.data_submodel, submodels, level, shortest=shortest)
    return future.around(coef, *limits)


def ols(model: Model, future: Future, level: ArrayLike, *, shortest: bool = False) -> Interval:
    """(11) with the ordinary least squares estimate (5)."""
    return _from_residuals(model, future, level, _ordinary_least_squares(model).coef, shortest)


def eblue(
    model: Model, future: Future, level: ArrayLike, fit: Fit, *, shortest: bool = False
) -> Interval:
    """(11) with the EBLUE (7)."""
    return _from_residuals(model, future, level, fit.coef, shortest)


def regression(model: Model, future: Future, level: ArrayLike) -> Interval:
    """The textbook t interval, as if the observations were independent and normal."""
    coef, unscaled, rss, _ = _ordinary_least_squares(model)
    x, df = future.rows.x, model.used.sum() - len(coef)
    return t_interval(x @ coef, rss / df * (1 + (x @ unscaled * x).sum(-1)), level, df)


def convolution(
    model: Model,
    future: Future,
    level: ArrayLike,
    fit: Fit,
    *,
    shortest: bool = False,
    scaled: bool = False,
) -> Interval:
    """(26), from the EBLUPs (18) and the residuals (19).

    A term with correlated effects enters as one sample, z' alpha over its levels. `scaled` undoes
    the EBLUPs' shrinkage: each sample is given its fitted variance.
    """
    effects = prediction.effects(model, fit)
    errors = Sample(model.y - model.x @ fit.coef - random_part(model.terms, effects), model.used)
    informed = [
        jnp.zeros(term.n_levels, bool).at[term.codes].max((term.z != 0).any(-1))
        for term in model.terms
    ]

    def limits(z: tuple[Array, ...]) -> tuple[Array, Array]:
        samples = [errors, *map(Sample, map(jnp.matmul, effects, z), informed)]
        if scaled:
            shares = [(row**2).sum() for row in map(jnp.matmul, z, model.factors(fit.theta))]
            variances = [fit.residual_variance * share for share in [jnp.ones(()), *shares]]
            samples = list(map(Sample.rescaled, samples, variances))
        return convolution_limits(samples, level, shortest=shortest)

    return future.around(fit.coef, *jax.lax.map(limits, future.z))


def normal(
    model: Model, future: Future, level: ArrayLike, fit: Fit, *, response: ArrayLike = True
) -> Interval:
    """Normal theory with Satterthwaite's t, for a future `response` or else for its mean."""
    predicted = prediction.predict(model, fit, future.rows)
    variance = predicted.variance + jnp.where(response, fit.residual_variance, 0.0)
    df = jnp.where(response, predicted.df_response, predicted.df_mean)
    return t_interval(predicted.estimate, variance, level, df)


WITH_FIT: dict[str, Callable[..., Interval]] = {
    "normal": normal,
    "eblue": eblue,
    "eblue_shortest": partial(eblue, shortest=True),
    "convolution": convolution,
    "convolution_shortest": partial(convolution, shortest=True),
    "convolution_scaled": partial(convolution, scaled=True),
}
WITHOUT_FIT: dict[str, Callable[..., Interval]] = {
    "ols": ols,
    "ols_shortest": partial(ols, shortest=True),
    "lr": regression,
}
FROM_SUBMODELS = ("ols", "ols_shortest", "eblue", "eblue_shortest")
