"""The closed-form prediction intervals of Emdadi Fard (2018), for a partly observed series.

They work on the linear or linearised model, whose last group is the new series. Equation numbers
are the thesis's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from simstudy.intervals.student import t_interval
from simstudy.models.nonlinear.linearized import Linearized, conditioned
from simstudy.models.nonlinear.parts import Covariates, Mean, MixedFit, linearize
from simstudy.models.nonlinear.swamy import SwamyEstimate, fit_each
from simstudy.study import Interval


class AtHorizons(NamedTuple):
    """The mean and its derivatives at the horizons, for the parameters `at`."""

    at: Float[Array, " q"]
    value: Float[Array, " horizons"]
    rows: Float[Array, "horizons q"]

    @classmethod
    def of(cls, mean: Mean, at: Float[Array, " q"], x: Covariates) -> "AtHorizons":
        value, jacobian = linearize(mean, at, x)
        return cls(at, value, jacobian.T)

    def mean(self, coef: Float[Array, " q"]) -> Float[Array, " horizons"]:
        return self.value + self.rows @ (coef - self.at)

    def variance(self, cov: Float[Array, "q q"]) -> Float[Array, " horizons"]:
        return jnp.vecdot(self.rows @ cov, self.rows)


def new_series(model: Linearized) -> Linearized:
    return jax.tree.map(lambda values: values[-1], model)


def old_series(model: Linearized) -> Linearized:
    return jax.tree.map(lambda values: values[:-1], model)


def seber(
    coef: Float[Array, " q"],
    coef_cov: Float[Array, "q q"],
    residual_variance: Float[Array, ""],
    future: AtHorizons,
    level: ArrayLike,
    df: ArrayLike,
) -> Interval:
    """From least squares on the new series alone: (2.7), and with infinite `df` (2.16)."""
    return t_interval(future.mean(coef), future.variance(coef_cov) + residual_variance, level, df)


def population(fit: MixedFit | SwamyEstimate, future: AtHorizons, level: ArrayLike) -> Interval:
    """From the old series alone: Swamy's (3.10), and ePB (3.22) when expanded at alpha."""
    coef, cov, residual_variance = fit.population
    variance = future.variance(fit.coef_cov + cov) + residual_variance
    return _normal(future.mean(coef), variance, level)


def modified_pb(fit: MixedFit, new: Linearized, future: AtHorizons, level: ArrayLike) -> Interval:
    """mPB (4.39): as ePB, but the fit includes the new series and so is correlated with it."""
    precision = conditioned(new, fit.population).precision / fit.residual_variance
    cov = fit.coef_cov + fit.cov - 2 * fit.coef_cov @ precision @ fit.cov
    return _normal(future.mean(fit.coef), future.variance(cov) + fit.residual_variance, level)


def modified_swamy(
    old: SwamyEstimate, new: Linearized, future: AtHorizons, level: ArrayLike
) -> Interval:
    """mSwamy (4.12): Swamy's and Seber's predictions, weighted by their precisions."""
    coef, cov, residual_variance = old.population
    own = fit_each(new)
    k = future.variance(old.coef_cov + cov)
    h = residual_variance * future.variance(own.unscaled)
    w = k / (k + h)
    estimate = (1 - w) * future.mean(coef) + w * future.mean(own.coef)
    return _normal(estimate, (1 - w) ** 2 * k + w**2 * h + residual_variance, level)


def rao(
    fit: SwamyEstimate, model: Linearized, future: AtHorizons, level: ArrayLike, *, modified: bool
) -> Interval:
    """eRao (Corollary 4.1), or mRao (4.11) if `fit` includes the new series.

    The prediction is x (C Â₀ + (I - C) alpha). Collecting the terms in Â₀ as B Â₀, the error's
    variance is that of (B - I) A₀, of B (Â₀ - A₀), and of the old series' part of (I - C) alpha.
    """
    coef, cov, residual_variance = fit.population
    each, identity = fit_each(model), jnp.eye(len(coef))
    noise = residual_variance * each.unscaled[-1]
    c = jnp.linalg.solve(cov + noise, cov).T  # by LU, since Swamy's Σ may be indefinite
    b = c + (identity - c) / fit.groups if modified else c
    of_old = (cov + residual_variance * each.unscaled[:-1]).sum(0) / fit.groups**2
    parts = ((b - identity, cov), (b, noise), (identity - c, of_old))
    variance = sum(future.variance(a @ part @ a.T) for a, part in parts) + residual_variance
    return _normal(future.mean(coef + c @ (each.coef[-1] - coef)), variance, level)


def best_linear(fit: MixedFit, new: Linearized, future: AtHorizons, level: ArrayLike) -> Interval:
    """Liski and Nummi's interval (Lemma 4.3), and Hall and Clutter's (4.51).

    They are one formula, since the covariance terms of Theorem 4.3 cancel. With K = (I + X'X Ψ)⁻¹,
    the variance is σ² + x (Σ K + K' Cov(alpha) K) x'.
    """
    given = conditioned(new, fit.population)
    cov = (fit.cov + given.shrinkage.T @ fit.coef_cov) @ given.shrinkage
    variance = future.variance(cov) + fit.residual_variance
    return _normal(future.mean(fit.coef + given.effects), variance, level)


def _normal(estimate: Array, variance: Array, level: ArrayLike) -> Interval:
    return t_interval(estimate, variance, level, jnp.inf)
