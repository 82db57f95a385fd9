"""The posterior of w_i = beta_0 + s_i by brute force, with at most one covariate."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class GridPosterior(NamedTuple):
    """Masses of the cells around `w`: a row for each cluster, then one for a new cluster."""

    w: np.ndarray
    masses: np.ndarray

    def cdf(self, limits):
        edges = self.w + (self.w[1] - self.w[0]) / 2
        rows = zip(np.asarray(limits), self.masses.cumsum(1), strict=False)
        return np.array([np.interp(limit, edges, row) for limit, row in rows])


def log_pmf(family, y, eta, kappa):
    """Without log y!."""
    if family == "binomial":
        return y * eta - np.logaddexp(0, eta)
    if family == "poisson":
        return y * eta - np.exp(eta)
    constant = special.gammaln(y + kappa) - special.gammaln(kappa) + kappa * np.log(kappa)
    return constant + y * eta - (y + kappa) * np.log(kappa + np.exp(eta))


def grid_posterior(family, y, cluster, log_prior, w, *, x=0, offset=0, slopes=(0,), kappas=(1,)):
    """`log_prior(intercept, slope, sigma, kappa)` is a density in log sigma and log kappa."""
    pairs = np.array(list(itertools.product(slopes, kappas)), float)
    member = np.eye(cluster.max() + 1)[cluster].T
    etas = (np.reshape(slope * x + offset, (-1, 1)) + w for slope in pairs[:, 0])
    logs = np.array(
        [member @ log_pmf(family, y[:, None], e, k) for e, k in zip(etas, pairs[:, 1], strict=True)]
    )
    tops = logs.max(2, keepdims=True)
    likelihood = np.exp(np.maximum(logs - tops, -200))
    gaps = np.subtract.outer(np.arange(len(w)), np.arange(len(w)))
    steps = (w[1] - w[0]) * np.arange(len(w))
    log_masses, slices = [], []
    for sigma in np.exp(np.arange(-5, 3.5, 0.2)):
        cell = (w[1] - w[0]) * stats.norm.pdf(steps, 0, sigma)
        kernel = (cell / max(1, 2 * cell.sum() - cell[0]))[np.abs(gaps)] + 1e-100
        marginal = likelihood @ kernel
        log_joint = (np.log(marginal) + tops).sum(1)
        log_joint += log_prior(w, pairs[:, :1], sigma, pairs[:, 1:])
        log_masses.append(special.logsumexp(log_joint))
        joint = np.exp(log_joint - log_masses[-1])
        clusters = ((joint[:, None] / marginal) @ kernel * likelihood).sum(0)
        slices.append(np.vstack([clusters, joint.sum(0) @ kernel]))
    return GridPosterior(w, np.tensordot(special.softmax(log_masses), slices, 1))
