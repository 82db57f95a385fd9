"""Swamy's (1971) moment estimator: least squares on each series, then their mean and spread.

This is section 3.1.1 of Emdadi Fard (2018), in Carter and Yang's (1986) form for unbalanced series
(section 4.2.2).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from simstudy.models.nonlinear.information import FullFit, normal_sample_cov
from simstudy.models.nonlinear.linearized import Linearized, conditioned, linearized
from simstudy.models.nonlinear.parts import Mean, MixedFit, Population, Series
from simstudy.numerics import linalg
from simstudy.study import Status

TOO_SHORT = "a series is too short: least squares needs more distinct observations than parameters"
INDEFINITE = "Swamy's estimate of the covariance is not positive definite"

_LARGEST_INFLATION = 1e13


class SeriesFits(NamedTuple):
    """Least squares on each series. `unscaled` is (X'X)⁻¹."""

    coef: Float[Array, "*groups q"]
    unscaled: Float[Array, "*groups q q"]
    rss: Float[Array, "*groups"]
    df: Float[Array, "*groups"]
    determined: Bool[Array, "*groups"]


class SwamyEstimate(NamedTuple):
    """`spread` is the sample covariance of the series' coefficients: Σ + σ² mean (X'X)⁻¹."""

    population: Population
    spread: Float[Array, "q q"]
    groups: Array
    residual_df: Array
    determined: Bool[Array, ""]

    @property
    def coef_cov(self) -> Float[Array, "q q"]:
        return self.spread / self.groups

    @property
    def definite(self) -> Bool[Array, ""]:
        return jnp.isfinite(jnp.linalg.cholesky(self.population.cov)).all()

    @property
    def parameter_cov(self) -> Float[Array, "k k"]:
        return normal_sample_cov(
            self.population._replace(cov=self.spread),
            groups=self.groups,
            cov_df=self.groups - 1,
            residual_df=self.residual_df,
        )


def fit_each(model: Linearized) -> SeriesFits:
    unscaled = linalg.inverse(model.xx.T).T  # symmetric, so .T only puts the groups last
    step = jnp.matvec(unscaled, model.xr)
    df = model.length - model.at.shape[-1]
    inflation = jnp.diagonal(unscaled * model.xx, axis1=-2, axis2=-1)
    determined = (df > 0) & jnp.all((inflation > 0) & (inflation < _LARGEST_INFLATION), -1)
    rss = model.rr - jnp.vecdot(step, model.xr)
    return SeriesFits(model.at + step, unscaled, rss, df, determined)


def swamy_estimate(model: Linearized, *, pooled: bool = True) -> SwamyEstimate:
    """(3.6) and (3.7). Σ is unbiased, and so need not be positive definite.

    σ² pools the residuals, or else is the plain mean of the series' own estimates, as in (4.3).
    """
    present = model.length > 0
    groups = present.sum()

    def average(values: Array) -> Array:
        return jnp.where(present, values.T, 0).T.sum(0) / groups

    each = fit_each(model)
    coef = average(each.coef)
    variance = average(each.rss) / average(each.df) if pooled else average(each.rss / each.df)
    centred = each.coef - coef
    spread = average(centred[:, :, None] * centred[:, None, :]) * groups / (groups - 1)
    population = Population(coef, spread - variance * average(each.unscaled), variance)
    determined = jnp.all(each.determined | ~present)
    return SwamyEstimate(population, spread, groups, average(each.df) * groups, determined)


def swamy(mean: Mean, series: Series, start: MixedFit) -> FullFit:
    """Swamy's estimator on the model linearised at the groups' parameters in `start`.

    Negative variance, in any direction, is set to zero and gives the status `BOUNDARY`.
    """
    model = linearized(mean, series, start.coef + start.effects)
    estimate = swamy_estimate(model)
    root = jnp.linalg.cholesky(estimate.spread - estimate.population.cov)
    population = estimate.population._replace(cov=semidefinite(estimate.population.cov, root))
    given = conditioned(model, population)
    status = jnp.where(estimate.definite, Status.OK, Status.BOUNDARY)
    status = jnp.where(estimate.determined, status, Status.ERROR)
    fit = MixedFit(
        *population, estimate.coef_cov, given.effects, given.loglik.sum(), jnp.array(1), status
    )
    return FullFit(fit, estimate.parameter_cov)


def reasons(fit: MixedFit) -> dict[str, Array]:
    return {TOO_SHORT: fit.status == Status.ERROR, INDEFINITE: fit.status == Status.BOUNDARY}


def semidefinite(matrix: Float[Array, "q q"], root: Float[Array, "q q"]) -> Float[Array, "q q"]:
    """The nearest positive semidefinite matrix, in units in which `root root'` is the identity."""
    whitening = linalg.solve_lower(root, jnp.eye(len(root)))
    values, vectors = jnp.linalg.eigh(whitening @ matrix @ whitening.T)
    factor = root @ vectors * jnp.sqrt(jnp.maximum(values, 0))
    return factor @ factor.T
