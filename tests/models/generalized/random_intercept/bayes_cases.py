"""Data sets with their brute-force posteriors, for `recommended` and `hpd`."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from simstudy.families import family_named
from simstudy.models.generalized.random_intercept.arrays import build_model, row_targets
from tests.models.generalized.random_intercept.grid_posterior import grid_posterior

M = 8
KAPPAS = np.exp(np.arange(-4, 7, 0.5))


class Case(NamedTuple):
    family: str
    y: np.ndarray
    cluster: np.ndarray
    x: np.ndarray
    offset: np.ndarray

    @property
    def arguments(self):
        """The targets are beta_0 + s_i for each cluster, and for a new one."""
        model = build_model(family_named(self.family), self.x, self.cluster, self.offset)
        at_zero = np.eye(self.x.shape[1])[[0] * (M + 1)]
        return model, model.pool(self.y[None]), row_targets(at_zero, np.r_[np.arange(M), -1])

    def posterior(self, log_prior, w, slopes=(0,)):
        def with_kappa(intercept, slope, sigma, kappa):
            return log_prior(intercept, slope, sigma) + stats.logistic.logpdf(np.log(kappa))

        kappas = KAPPAS if self.family == "negbin" else (1,)
        design = {"x": self.x[:, -1], "offset": self.offset, "slopes": slopes, "kappas": kappas}
        return grid_posterior(self.family, self.y, self.cluster, with_kappa, w, **design)


def simulate(family, beta, sigma, *, kappa=2, slope=None):
    """With a slope, the design also has offsets and unequal clusters."""
    rng = np.random.default_rng(4)
    cluster = np.repeat(np.arange(M), 5 if slope is None else [1, 2, 3, 4, 6, 7, 8, 12])
    x, offset = np.ones((len(cluster), 1)), np.zeros(len(cluster))
    if slope is not None:
        covariate = rng.normal(size=len(cluster)) + rng.normal(size=M)[cluster]
        x, offset = np.c_[x, covariate], rng.uniform(-1, 1, len(cluster))
    eta = beta + (slope or 0) * x[:, -1] + offset + sigma * rng.normal(size=M)[cluster]
    if family == "binomial":
        y = rng.binomial(1, special.expit(eta))
    else:
        frailty = rng.gamma(kappa, 1 / kappa, len(eta)) if family == "negbin" else 1
        y = rng.poisson(np.exp(eta) * frailty)
    return Case(family, y, cluster, x, offset)
