"""Predict a growth curve by regressing other curves' futures on their pasts. No model is fitted."""

from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from simstudy.intervals.conformal import jackknife_plus
from simstudy.intervals.student import t_interval
from simstudy.numerics import linalg
from simstudy.study import Interval

# The candidates of `calibrated_regression`. Variances are the priors' of the coefficients of
# standardised features, relative to the residual variance.
MEMORIES = 6
RATE_VARIANCES = (0.1, 1.0, 10.0)
LEVEL_VARIANCES = (0.01, 1.0, 100.0)
TREND_SHARE = 0.25


class Curves(NamedTuple):
    """The complete curves, cut where the new ones end, and the new ones' observed part."""

    past: Float[Array, "old observed"]
    future: Float[Array, "old horizons"]
    new: Float[Array, "new observed"]


def last_value_regression(curves: Curves, level: ArrayLike) -> Interval:
    """LR (Emdadi Fard 2018, section 5.1.1): a straight line in the last observed value."""
    n, centre = len(curves.past), curves.past[:, -1].mean()
    x, new = curves.past[:, -1] - centre, curves.new[:, -1:] - centre
    y = curves.future - curves.future.mean(0)
    slope = x @ y / (x @ x)
    variance = ((y - x[:, None] * slope) ** 2).sum(0) / (n - 2) * (1 + 1 / n + new**2 / (x @ x))
    return t_interval(curves.future.mean(0) + new * slope, variance, level, n - 2)


def calibrated_regression(curves: Curves, level: ArrayLike) -> Interval:
    """Bayesian ridge regressions of the remaining growth, averaged, and calibrated by jackknife.

    Each candidate regresses on the last value, the recent rate of growth and its trend. They differ
    in how far back "recent" reaches and in their shrinkage, and are weighted by their marginal
    likelihood at each horizon. Leaving out a curve redoes the coefficients and the weights, in
    closed form. Residuals are scaled by their leverage, so an unusual curve gets a wider interval.

    The limits lie midway between jackknife+ and Student's t on the same left-out residuals. With a
    few dozen curves the first hangs on the two largest residuals, and the second on normal tails.
    """
    n = len(curves.past)
    features = _features(jnp.concatenate([curves.past, curves.new]), n)
    old, new = features[:, :n], features[:, n:]
    growth = curves.future - curves.past[:, -1:]
    y, base = growth - growth.mean(0), curves.new[:, -1:] + growth.mean(0)

    root = linalg.cholesky(jnp.moveaxis(old.mT @ old + jnp.eye(old.shape[-1]), 0, -1))
    old, new = (linalg.solve_lower(root[:, :, None], x.T).T for x in (old, new))
    coef = old.mT @ y
    residual, predicted = y - old @ coef, new @ coef
    remaining = (1 - 1 / n - (old**2).sum(-1))[..., None]
    left_out = residual / remaining

    def weights(logdet: Array, squares: Array, df: int) -> Array:
        return jax.nn.softmax(-(logdet + df * jnp.log(jnp.maximum(squares, 1e-300))) / 2, axis=0)

    logdet, squares = linalg.cho_logdet(root)[:, None], (y * residual).sum(1)
    weight = weights(logdet, squares, n - 1)
    weight_without = weights(
        logdet[:, None] + jnp.log(remaining), squares[:, None] - residual * left_out, n - 2
    )

    weighted_errors = weight_without * left_out
    without = jnp.einsum("cih,cth->ith", weight_without, predicted)
    without -= jnp.einsum("cit,cih->ith", old @ new.mT + 1 / n, weighted_errors)
    scaled = weighted_errors.sum(0) / jnp.sqrt((weight_without / remaining).sum(0))
    spread = jnp.sqrt((1 + 1 / n + (new**2).sum(-1)).T @ weight)
    estimate = base + jnp.einsum("ch,cth->th", weight, predicted)
    lower, upper = jackknife_plus(base + without, scaled[:, None] * spread, level)
    student = t_interval(estimate, (scaled**2).mean(0) * spread**2, level, n - 2)
    return Interval(estimate, (lower + student.lower) / 2, (upper + student.upper) / 2)


def _features(past: Float[Array, "curves observed"], old: int) -> Float[Array, "c curves 3"]:
    """Standardised on the first `old` curves, then scaled so that each prior is standard."""
    observed = past.shape[1]
    age = np.arange(observed - 1)[::-1, None] / np.geomspace(1, observed, MEMORIES)
    steps = jnp.diff(past, axis=1)
    raw = jnp.broadcast_arrays(past[:, -1:], steps @ np.exp(-age), steps @ (age * np.exp(-age)))
    stacked = jnp.stack(raw, -1)
    centred, sd = stacked - stacked[:old].mean(0), stacked[:old].std(0)
    standard = jnp.moveaxis(centred / jnp.where(sd > 0, sd, jnp.inf), 0, 1)
    priors = [(a, b, TREND_SHARE * b) for a, b in product(LEVEL_VARIANCES, RATE_VARIANCES)]
    return (standard * np.sqrt(priors)[:, None, None]).reshape(-1, len(past), len(raw))
