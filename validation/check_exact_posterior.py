"""`recommended` beside an exact sampler: `python -m validation.check_exact_posterior`.

The model is Poisson, with an intercept and a slope for each of 5 clusters. The sampler has the same
prior. It weighs its draws of all parameters and effects by their exact density, so it makes no
approximation. The command fails if our limits leave tails that are a point off, on average.
"""

import logging
import sys

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special, stats

import simstudy
from simstudy.models.generalized import prior

M, N = 5, 12
NEW = pd.DataFrame({"x": [0.5], "g": [M]})
_G, _X = np.repeat(range(M), N), np.tile(stats.zscore(range(N)), M)
_VARIANCES, _DRAWS_FOR_EACH, _DF = 6000, 10, 10


def data_set(seed: int, sd: float) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    effect, slope = rng.normal(0, [[sd], [0.6 * sd]], (2, M))[:, _G]
    y = rng.poisson(np.exp(0.5 + effect + (0.4 + slope) * _X))
    return pd.DataFrame({"g": _G, "x": _X, "y": y})


class ExactPosterior:
    """Of a new cluster's linear predictor, as a weighted mixture of normals."""

    def __init__(self, y: NDArray) -> None:
        rng, columns = np.random.default_rng(0), np.column_stack([np.ones(M * N), _X])
        # The variances come from the normal factor of their prior, and the rest of it weighs them.
        sds = np.abs(rng.normal(0, 2, (_VARIANCES, 2)))
        corr = rng.uniform(-1, 1, _VARIANCES)
        scale = prior.NOISE_SHARE * np.pi**2 / 3
        log_weight = -(1 + prior.TAIL_DF) / 2 * np.log1p(sds**2 / scale).sum(1)
        root = np.zeros((_VARIANCES, 2, 2))
        root[:, 0, 0], root[:, 1, 0], root[:, 1, 1] = 1, corr, np.sqrt(1 - corr**2)
        root *= sds[..., None]

        # With eta = centre + a u, every entry of u is standard normal a priori.
        effects = np.eye(M)[_G][:, :, None] * (columns @ root)[:, :, None]
        fixed = np.broadcast_to(2.5 * columns, (_VARIANCES, M * N, 2))
        a = np.concatenate([fixed, effects.reshape(_VARIANCES, M * N, -1)], axis=2)
        pooled = optimize.minimize(lambda b: np.exp(columns @ b).sum() - y @ columns @ b, [0, 0])
        centre, size = pooled.x[0], a.shape[2]
        eta = np.log(y + 0.5) + np.zeros((_VARIANCES, 1))
        for _ in range(8):  # the mode only places the proposal
            mu = np.exp(eta)
            curvature = a.mT * mu[:, None] @ a + np.eye(size)
            mode = np.linalg.solve(curvature, a.mT @ (mu * (eta - centre) + y - mu)[..., None])
            eta = centre + (a @ mode)[..., 0]

        proposal = stats.multivariate_t(np.zeros(size), df=_DF, seed=rng)
        steps, factor = proposal.rvs((_VARIANCES, _DRAWS_FOR_EACH)), np.linalg.cholesky(curvature)
        u = mode + np.linalg.solve(factor.mT, steps.mT)
        eta = np.minimum(centre + a @ u, 50)
        log_density = (y[:, None] * eta - np.exp(eta)).sum(1) - (u**2).sum(1) / 2
        log_weight -= np.linalg.slogdet(factor)[1]
        self.weights = special.softmax(log_weight[:, None] + log_density - proposal.logpdf(steps))
        row = np.array([1, NEW.x[0]])
        self.means = centre + 2.5 * row @ u[:, :2]
        self.sds = np.linalg.norm(row @ root, axis=1)[:, None]

    def below(self, eta: float) -> float:
        return float((self.weights * special.ndtr((eta - self.means) / self.sds)).sum())


def tails(data: pd.DataFrame) -> dict[str, float]:
    """What the exact posterior leaves beyond each of our limits."""
    fit, exact = (
        simstudy.fit("y ~ x + (x|g)", data, "poisson", "laplace"),
        ExactPosterior(data.y.to_numpy()),
    )
    link, mean = (fit.predict(NEW, target=target).iloc[0] for target in ("link", "mean"))
    return {
        "link, below": exact.below(link["lower"]),
        "link, above": 1 - exact.below(link["upper"]),
        "mean, below": exact.below(np.log(mean["lower"])),
        "mean, above": 1 - exact.below(np.log(mean["upper"])),
    }


def main() -> int:
    logging.getLogger("simstudy").setLevel(logging.ERROR)
    found = pd.DataFrame([tails(data_set(seed, (0, 0.5, 1.2)[seed % 3])) for seed in range(18)])
    print(found.agg(["mean", "min", "max"]).round(4).to_string())
    below = 0.025 * M / 30
    return int((found.mean() - [0.025, 0.025, below, 0.05 - below]).abs().max() > 0.01)


if __name__ == "__main__":
    sys.exit(main())
