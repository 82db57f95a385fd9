"""Yang (2013) as written, slowly, on single observations. It shares no code with simstudy.

theta is the vector (beta, sigma^2[, 1 / kappa]). A target is a row of `lam` and one of `delta`.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, special


class Sample(NamedTuple):
    family: str
    y: np.ndarray
    x: np.ndarray
    cluster: np.ndarray
    offset: np.ndarray
    trials: np.ndarray

    @property
    def z(self):
        return np.eye(self.cluster.max() + 1)[self.cluster]

    def split(self, theta):
        p = self.x.shape[1]
        return self.x @ theta[:p] + self.offset, theta[p], theta[p + 1 :].sum()

    def mean(self, eta):
        return special.expit(eta) if self.family == "binomial" else np.exp(np.minimum(eta, 200))

    def log_density(self, eta, a, y=None):
        """Observations are on the last axis."""
        y, n, gammaln = self.y if y is None else y, self.trials, special.gammaln
        if self.family == "binomial":
            ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
            return ways + y * eta - n * np.logaddexp(0, eta)
        if a < 1e-9:
            return y * eta - self.mean(eta) - gammaln(y + 1)
        ways = -special.betaln(y + 1, 1 / a) - np.log(y + 1 / a)
        return ways + y * (eta + np.log(a)) - (y + 1 / a) * np.log1p(a * self.mean(eta))

    def score_and_curvature(self, eta, a):
        mu = self.mean(eta)
        if self.family == "binomial":
            return self.y - self.trials * mu, self.trials * mu * (1 - mu)
        return (self.y - mu) / (1 + a * mu), mu * (1 + a * self.y) / (1 + a * mu) ** 2

    def draw(self, rng, theta):
        fixed, variance, a = self.split(theta)
        mu = self.mean(fixed + rng.normal(0, variance**0.5, self.cluster.max() + 1)[self.cluster])
        if self.family == "binomial":
            return self._replace(y=rng.binomial(self.trials.astype(int), mu).astype(float))
        mu = rng.gamma(1 / a, a * mu) if a else mu
        return self._replace(y=rng.poisson(mu).astype(float))


def modes(sample, theta):
    """The conditional modes and their variances (2.6)."""
    fixed, variance, a = sample.split(theta)
    z = sample.z
    s = np.zeros(z.shape[1])
    for _ in range(500):
        score, curvature = sample.score_and_curvature(fixed + z @ s, a)
        spread = 1 / (curvature @ z + 1 / max(variance, 1e-30))
        step = spread * (score @ z - s / max(variance, 1e-30))
        s = s + np.sign(step) * np.log1p(np.abs(step))
        if np.abs(step).max() < 1e-11:
            break
    return s, spread


def posterior(sample, theta, points=61):
    """A grid for each effect, and the log of f(y_i, s) ds on it."""
    fixed, variance, a = sample.split(theta)
    variance = max(variance, 1e-30)
    mode, spread = modes(sample, theta)
    t = np.linspace(-1, 1, points)[:, None] * np.arcsinh(8 * np.sqrt(variance / spread))
    s = mode + np.sqrt(spread) * np.sinh(t)
    joint = sample.log_density(fixed + s[:, sample.cluster], a) @ sample.z - s**2 / (2 * variance)
    return s, joint + np.log(np.cosh(t) * (t[1] - t[0]) * np.sqrt(spread / (2 * np.pi * variance)))


def posterior_mean(sample, theta):
    s, joint = posterior(sample, theta)
    return (s * special.softmax(joint, axis=0)).sum(0)


def loglik(sample, theta, method="quadrature"):
    if method == "quadrature":
        joint = posterior(sample, theta)[1]
        return (joint.max(0) + np.log(np.exp(joint - joint.max(0)).sum(0))).sum()
    fixed, variance, a = sample.split(theta)
    variance = max(variance, 1e-30)
    s, spread = modes(sample, theta)
    at_mode = sample.log_density(fixed + s[sample.cluster], a).sum() - s @ s / (2 * variance)
    return at_mode + np.log(spread / variance).sum() / 2


def _minimise(objective, start, free):
    bounds = [(None, None)] * free + [(0, 1e4)] * (len(start) - free)
    options = {"ftol": 1e-13, "gtol": 1e-6, "eps": 1e-7}
    return optimize.minimize(objective, start, method="L-BFGS-B", bounds=bounds, options=options).x


def maximum_likelihood(sample, start, method="quadrature"):
    return _minimise(lambda theta: -loglik(sample, theta, method), start, sample.x.shape[1])


def pseudo_likelihood(sample, start, scaled=False):
    """Section 2.1: theta, the effects and the inverse of H1, or None if it does not settle.

    scaled: maximise (2.2) as printed, and not the likelihood of (2.1).
    """
    x, z, p = sample.x, sample.z, sample.x.shape[1]
    both, theta = np.hstack([x, z]), np.array(start, float)
    s = modes(sample, theta)[0]
    for _ in range(300):
        eta = sample.split(theta)[0] + z @ s
        mu = sample.mean(eta)
        slope = mu * (1 - mu) if sample.family == "binomial" else mu
        v = eta - sample.offset + (sample.y / sample.trials - mu) / slope

        def solve(scales, v=v, slope=slope):
            noise = 1 / (sample.trials * slope) + scales[1:].sum()
            covariance = np.diag(noise) + scales[0] * z @ z.T
            inverse = np.linalg.inv(covariance)
            beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ v)
            weighted = inverse @ (v - x @ beta)
            squares = (v - x @ beta) @ weighted
            misfit = len(v) * np.log(squares) if scaled else squares
            deviance = np.linalg.slogdet(covariance)[1] + misfit
            return deviance, beta, scales[0] * z.T @ weighted, noise

        scales = _minimise(lambda scales, solve=solve: solve(scales)[0], theta[p:], 0)
        _, beta, moved, noise = solve(scales)
        change = np.abs(np.r_[beta - theta[:p], scales - theta[p:], moved - s]).max()
        theta, s = np.r_[beta, scales], moved
        if change < 1e-6:
            penalty = np.r_[np.zeros(p), np.full(len(s), 1 / max(scales[0], 1e-30))]
            return theta, s, np.linalg.inv(both.T / noise @ both + np.diag(penalty))
    return None


def derivative(function, theta, step=1e-4):
    """By central differences, on a new last axis."""
    moves = step * np.eye(len(theta))
    return np.stack([(function(theta + e) - function(theta - e)) / (2 * step) for e in moves], -1)


def booth_hobert(sample, theta, method, lam, delta):
    """The predictor and the MSE (2.8). A parameter on its bound is held there."""
    p = sample.x.shape[1]
    free = (np.arange(len(theta)) < p) | (theta > 0)

    def whole(part):
        return np.where(free, 0, theta) + part @ np.eye(len(theta))[free]

    def predictor(part):
        return lam @ part[:p] + delta @ modes(sample, whole(part))[0]

    def score(part):
        return derivative(lambda moved: loglik(sample, whole(moved), method), part)

    c = derivative(predictor, theta[free])
    m2 = (c @ np.linalg.inv(-derivative(score, theta[free], 1e-3)) * c).sum(1)
    return predictor(theta[free]), delta**2 @ modes(sample, theta)[1] + m2


def best_predictor(sample, theta, lam, delta, largest=1):
    """The predictor and the two terms of (3.13), by listing each cluster's possible responses."""
    p, nodes = sample.x.shape[1], np.linspace(-7, 7, 57)[:, None]
    inside = np.r_[theta[:p], np.maximum(theta[p:], 2e-6)]
    variances, slopes, squares, information = [], [], [], 0
    for i in range(sample.cluster.max() + 1):
        one = Sample(sample.family, *(part[sample.cluster == i] for part in sample[1:]))
        y = np.array(list(product(range(largest + 1), repeat=len(one.y))), float)

        def given(theta, one=one, y=y):
            """log f(y_i), E(s | y_i) and E(s^2 | y_i)."""
            fixed, variance, a = one.split(theta)
            s = np.sqrt(variance) * nodes
            joint = np.exp(one.log_density(fixed + s[:, None], a, y).sum(-1) - nodes**2 / 2)
            mass = joint.sum(0)
            return np.array([np.log(mass), *((joint * s**k).sum(0) / mass for k in (1, 2))])

        log_mass, mean, square = given(inside)
        probability, (score, d, _) = special.softmax(log_mass), derivative(given, inside, 1e-6)
        information += score.T * probability @ score
        variances.append(probability @ (square - mean**2) * (theta[p] > 0))
        slopes.append(probability @ d)
        squares.append(d.T * probability @ d - np.outer(slopes[-1], slopes[-1]))
    mean_d = np.pad(lam, [(0, 0), (0, len(theta) - p)]) + delta @ slopes
    a = mean_d[:, None] * mean_d[:, :, None] + np.tensordot(delta**2, squares, 1)
    estimate = lam @ theta[:p] + delta @ posterior_mean(sample, theta)
    return estimate, delta**2 @ variances, (a * np.linalg.inv(information)).sum((1, 2))


def best_linear_predictor(sample, theta, largest=1):
    """(3.1), (3.4) and (3.7) for each cluster's beta + s, where all clusters have one design."""
    one = Sample(sample.family, *(part[sample.cluster == 0] for part in sample[1:]))
    m, nodes = sample.cluster.max() + 1, np.linspace(-7, 7, 57)[:, None]
    y = np.array(list(product(range(largest + 1), repeat=len(one.y))), float)
    prior, bounded = special.softmax(-(nodes[:, 0] ** 2) / 2), sample.family == "binomial"
    link = special.logit if bounded else np.log

    def given_effects(theta):
        """h, and the probability of each y, at each node."""
        fixed, variance, a = one.split(theta)
        eta = fixed + np.sqrt(variance) * nodes
        return one.mean(eta), np.exp(one.log_density(eta[:, None], a, y).sum(-1))

    def blp(theta, y):
        fixed, variance, a = one.split(theta)
        mu = one.mean(fixed + np.sqrt(variance) * nodes)
        between = np.atleast_2d(np.cov(mu.T, aweights=prior, bias=True))
        within = np.diag(prior @ (mu * (1 - mu) if bounded else mu + a * mu**2))
        return prior @ mu[:, 0] + (y - prior @ mu) @ np.linalg.solve(between + within, between[0])

    inside = np.r_[theta[:1], np.maximum(theta[1:], 2e-6)]
    mu, likelihood = given_effects(inside)
    h, probability = mu[:, :1], prior @ likelihood
    m1 = prior @ (likelihood * ((blp(inside, y) - h) / (h * (1 - h) if bounded else h)) ** 2).sum(1)
    score = derivative(lambda theta: np.log(prior @ given_effects(theta)[1]), inside, 1e-6)
    d = derivative(lambda theta: link(blp(theta, y)), inside, 1e-6)
    m2 = np.trace(np.linalg.solve(m * score.T * probability @ score, d.T * probability @ d))
    estimate = link(blp(inside, sample.y.reshape(m, -1)))
    return estimate, np.full(m, m1 * (theta[1] > 0)), np.full(m, m2)


def linear_effects(sample, theta):
    """Step 1 of Algorithm 1: the link of the BLP (3.1) of each g^-1(s_i)."""
    fixed, variance, a = sample.split(theta)
    s, bounded = np.linspace(-7, 7, 57) * variance**0.5, sample.family == "binomial"
    prior, found = special.softmax(-(s**2) / (2 * variance)), []
    for own in sample.z.T.astype(bool):
        h, mu = sample.mean(s), sample.mean(fixed[own] + s[:, None])
        between = np.cov(np.c_[h, mu].T, aweights=prior, bias=True)
        within = np.diag(prior @ (mu * (1 - mu) if bounded else mu + a * mu**2))
        slopes = np.linalg.solve(between[1:, 1:] + within, between[0, 1:])
        found.append(prior @ h + (sample.y[own] - prior @ mu) @ slopes)
    return (special.logit if bounded else np.log)(found)


def algorithm_1(estimate, mse, errors, drawn_mses, level):
    """Steps 5 to 8 for one target, from the draws that could be fitted."""
    z = [error / np.sqrt(m) for error, m in zip(errors, drawn_mses, strict=True) if m > 1e-20]
    low, high = np.quantile(z, [(1 - level) / 2, (1 + level) / 2], method="weibull")
    return estimate - high * np.sqrt(mse), estimate - low * np.sqrt(mse)
