"""The formulas of Emdadi Fard (2018) as printed, with dense matrices and hand-made derivatives.

A series is a pair of a design matrix and a response. Closed forms give (prediction, variance).
"""

import numpy as np
from numpy.linalg import inv
from scipy import optimize


def curve(a, length):
    return a[0] + a[1] * length ** a[2]


def gradient(a, length):
    power = length ** a[2]
    return np.stack([np.ones_like(power), power, a[1] * power * np.log(length)], -1)


def pseudo_data(a, length, y):
    """(4.29)."""
    return gradient(a, length), y - curve(a, length) + gradient(a, length) @ a


def l2(length):
    return np.stack([np.ones_like(length), np.log(length)], -1)


def l3(length):
    return np.stack([np.ones_like(length), length, length * np.log(length)], -1)


def least_squares(x, y):
    coef = np.linalg.lstsq(x, y)[0]
    return coef, ((y - x @ coef) ** 2).sum() / (len(y) - len(coef))


def seber(new, row):
    """(2.7)."""
    coef, variance = least_squares(*new)
    return row @ coef, variance * (1 + row @ inv(new[0].T @ new[0]) @ row)


def swamy_estimates(series):
    """(3.6), (3.7) and (4.3): alpha, Σ, σ² and the covariance of alpha."""
    coefs, variances = map(np.array, zip(*(least_squares(*one) for one in series), strict=True))
    noise = variances.mean() * np.mean([inv(x.T @ x) for x, _ in series], 0)
    cov = np.cov(coefs.T) - noise
    return coefs.mean(0), cov, variances.mean(), (cov + noise) / len(series)


def swamy(old, row):
    """(3.9)."""
    alpha, cov, variance, v = swamy_estimates(old)
    return row @ alpha, row @ v @ row + row @ cov @ row + variance


def mswamy(old, new, row):
    """Lemma 4.2."""
    alpha, cov, variance, v = swamy_estimates(old)
    k, h = row @ (v + cov) @ row, variance * row @ inv(new[0].T @ new[0]) @ row
    w = k / (k + h)
    prediction = (1 - w) * row @ alpha + w * row @ least_squares(*new)[0]
    return prediction, (1 - w) ** 2 * k + w**2 * h + variance


def rao(old, new, row, modified):
    """Corollary 4.1, and Theorem 4.1."""
    alpha, cov, variance, v = swamy_estimates([*old, new] if modified else old)
    total, identity = cov + variance * inv(new[0].T @ new[0]), np.eye(len(row))
    c, share = cov @ inv(total), modified / (len(old) + 1)
    inner = c @ total @ c.T + v - c @ v - v @ c.T + c @ v @ c.T
    inner += share * (c @ total - 2 * c @ total @ c.T + total @ c.T)
    inner += cov - 2 * (c + share * (identity - c)) @ cov
    prediction = row @ (c @ least_squares(*new)[0] + (identity - c) @ alpha)
    return prediction, row @ inner @ row + variance


def marginal(x, cov, variance):
    return x @ cov @ x.T + variance * np.eye(len(x))


def gls(series, cov, variance):
    """(4.25): alpha and its covariance."""
    weighted = [x.T @ inv(marginal(x, cov, variance)) for x, _ in series]
    pairs = list(zip(weighted, series, strict=True))
    alpha_cov = inv(sum(w @ x for w, (x, _) in pairs))
    return alpha_cov @ sum(w @ y for w, (_, y) in pairs), alpha_cov


def loglik(series, alpha, cov, variance):
    total = 0.0
    for x, y in series:
        v, e = marginal(x, cov, variance), y - x @ alpha
        total -= (np.linalg.slogdet(2 * np.pi * v)[1] + e @ np.linalg.solve(v, e)) / 2
    return total


def maximum_likelihood(series, cov, variance):
    """alpha, Σ and σ² by a general optimiser, in units of the starting `cov` and `variance`."""
    root, lower = np.linalg.cholesky(cov), np.tril_indices(len(cov))

    def parameters(free):
        factor = np.eye(len(cov))
        factor[lower] += free[1:]
        components = root @ factor @ factor.T @ root.T, variance * np.exp(free[0])
        return gls(series, *components)[0], *components

    start = np.zeros(1 + len(lower[0]))
    best = optimize.minimize(
        lambda free: -loglik(series, *parameters(free)), start, options={"eps": 1e-5, "gtol": 1e-2}
    )
    return parameters(best.x)


def liski(series, row, cov, variance):
    """Lemma 4.3. The new series is the last."""
    (alpha, alpha_cov), (x, y) = gls(series, cov, variance), series[-1]
    cross = row @ cov @ x.T
    weights = cross @ inv(marginal(x, cov, variance))
    m = row - weights @ x
    omega = row @ cov @ row + variance - weights @ cross + m @ alpha_cov @ m
    return row @ alpha + weights @ (y - x @ alpha), omega


def hall(series, row, cov, variance):
    """(4.45) and Theorem 4.3."""
    (alpha, alpha_cov), (x, y) = gls(series, cov, variance), series[-1]
    whole, precision = np.vstack([x, row]), inv(marginal(x, cov, variance))
    weights = row @ cov @ x.T @ precision
    with_past = x @ cov @ whole.T + variance * np.eye(len(x), len(whole))
    cross = whole @ alpha_cov @ x.T @ precision @ with_past
    errors = whole @ alpha_cov @ whole.T + marginal(whole, cov, variance) - cross - cross.T
    contrast = np.append(-weights, 1)
    return row @ alpha + weights @ (y - x @ alpha), contrast @ errors @ contrast


def pinheiro_bates(series, length, cov, variance, modified):
    """Theorems 3.4 and 4.2."""
    (alpha, alpha_cov), x = gls(series, cov, variance), series[-1][0]
    row = gradient(alpha, length)
    shared = modified * 2 * x.T @ inv(marginal(x, cov, variance)) @ x @ cov @ row
    return curve(alpha, length), row @ alpha_cov @ (row - shared) + row @ cov @ row + variance


def curves_and_weights(rng, population, past, y, length, draws):
    """Curves from N(alpha, Σ) at one length, and the likelihood that each gives the past."""
    alpha, cov, variance = population
    a = alpha[:, None] + np.linalg.cholesky(cov) @ rng.standard_normal((3, draws))
    squares = sum((value - curve(a, x)) ** 2 for x, value in zip(past, y, strict=True))
    return curve(a, length), np.exp(-(squares - np.min(squares)) / (2 * variance))


def central(values, weights, level):
    tails = [(1 - level) / 2, (1 + level) / 2]
    return np.quantile(values, tails, weights=weights, method="inverted_cdf")


def random_walk(rng, log_density, start, first_variances, steps):
    """MHadaptive's adaptation, one step at a time: the kept chain and the acceptance rate."""
    root, chain, accepted = np.diag(np.sqrt(first_variances)), np.empty((steps, len(start))), 0
    position, density = start, log_density(start)
    for i in range(1, steps + 1):
        trial = position + root @ rng.standard_normal(len(start))
        if np.log(rng.uniform()) <= (proposed := log_density(trial)) - density:
            position, density, accepted = trial, proposed, accepted + 1
        chain[i - 1] = position
        recent = chain[i // 2 - 1 : i]
        if 100 < i < 0.75 * steps and i % 20 == 0 and np.ptp(recent, 0).all():
            values, axes = np.linalg.eigh(np.cov(recent.T, ddof=0))
            root = axes * np.sqrt(values.clip(2 * len(start) * np.finfo(float).eps * values[-1]))
    return chain[steps // 5 :], accepted / steps
