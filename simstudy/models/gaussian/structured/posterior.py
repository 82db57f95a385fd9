"""The posterior of some rows in one data set, as a mixture of normals over draws of theta.

The prior is flat for the coefficients and for the log of the typical row's SD. The random effects
have that of `generalized/prior.py`. A structure's correlations, or for toep its partial ones, are
uniform. The log of a ratio of the errors' SDs is standard normal.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.models.gaussian.repeated.structures import SPATIAL, STRUCTURES
from simstudy.models.gaussian.structured import prediction
from simstudy.models.gaussian.structured.panel import Panel
from simstudy.models.gaussian.structured.prediction import Moments, NewRows
from simstudy.models.generalized import prior
from simstudy.models.generalized.posterior import ENOUGH_DRAWS, first_guess
from simstudy.models.structure import by_pattern, on_diagonal
from simstudy.numerics import importance
from simstudy.numerics.compile.kernel import compiled

_FARTHEST = 2.0  # of a structure's parameters, to start from


class Mixture(NamedTuple):
    weights: NDArray  # [draws]; none where the sampling failed
    moments: Moments  # with a first axis of the draws

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum()) if len(self.weights) else 0.0


def log_prior(panel: Panel, theta: NDArray) -> NDArray:
    """For each row of theta, up to a constant."""
    of_terms, of_spread, of_series = np.split(theta, panel.ends, axis=1)
    total, scale = np.zeros(len(theta)), np.sqrt(np.full((1, 1), prior.NOISE_SHARE))
    for pattern, own in zip(panel.terms, by_pattern(panel.terms, of_terms), strict=True):
        if pattern.structured:
            total += prior.of_structure(pattern, own, np.ones(1), scale, np.inf)
        else:
            total += np.log(np.cosh(own)).sum(1) + prior.of_root(pattern.root(np.sinh(own)) / scale)
    share = np.ravel(panel.counts / panel.n)
    log_sd = of_spread @ np.reshape(panel.spread, (len(share), of_spread.shape[1])).T
    total -= (log_sd - (log_sd @ share)[:, None]) ** 2 @ share / 2
    return total if panel.patterns is None else total + _of_series(panel, of_series)


def _of_series(panel: Panel, theta: NDArray) -> NDArray:
    assert panel.patterns is not None
    name, visits = panel.patterns.structure, panel.counts.shape[1]
    by_group = np.insert(theta, 0, 0.0, axis=1).reshape(len(theta), panel.patterns.n_groups, -1)
    log_sds, free = np.split(by_group, [STRUCTURES[name].n_scales(visits)], axis=2)
    # Each density is the slope of a correlation in its parameter.
    if name == SPATIAL:
        each = -free - np.exp(-free)
    elif STRUCTURES[name].algebraic:
        each = -2 * np.log(np.cosh(free))
    else:
        each = free - 2 * np.log(np.exp(free) + visits - 1)
    away = log_sds - log_sds.mean((1, 2), keepdims=True)
    return each.sum((1, 2)) - (away**2).sum((1, 2)) / 2


@np.errstate(all="ignore")
def mixture(panel: Panel, new: NewRows | Panel, theta: NDArray, theta_root: NDArray) -> Mixture:
    """The draws start near theta, with about the covariance whose root is given."""
    positive = np.append(on_diagonal(panel.terms), np.zeros(len(theta) - panel.ends[0], bool))
    components = []

    def log_density(draws: NDArray) -> NDArray:
        thetas = np.where(positive, np.exp(draws), draws)
        moments, deviance = compiled(prediction.at_draws)(panel, new, thetas)
        components.append(moments)
        return log_prior(panel, thetas) + draws[:, positive].sum(1) - deviance / 2

    if not len(theta):
        log_density(np.zeros((importance.DRAWS_A_ROUND, 0)))
        return Mixture(np.full(importance.DRAWS_A_ROUND, 1 / importance.DRAWS_A_ROUND), *components)
    theta = np.append(theta[: panel.ends[1]], theta[panel.ends[1] :].clip(-_FARTHEST, _FARTHEST))
    guess = first_guess(panel.terms, theta, theta_root, positive)
    weights = importance.sample(log_density, *guess, ENOUGH_DRAWS).weights
    counted = weights > 1e-3 / len(weights)
    moments = jax.tree.map(lambda *each: np.concatenate(each)[counted], *components)
    return Mixture(weights[counted] / weights[counted].sum(), moments)
