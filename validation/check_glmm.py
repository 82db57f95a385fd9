"""The GLMM fitters on hard cells: `python -m validation.check_glmm [SETS] [CELL ...]`.

Quadrature and Laplace fits must reach the likelihood of SciPy's optimiser, started at the truth,
on the slow likelihood of the tests. Pseudo-likelihood, on a fifth as many data sets, must agree
with the literal alternation. Data with no finite estimate, such as all zeros, are counted apart.
"""

import sys

import numpy as np

from simstudy.families import family_named
from simstudy.models.generalized.random_intercept.arrays import build_model
from simstudy.models.generalized.random_intercept.fit import METHODS, Outcome
from simstudy.models.generalized.random_intercept.programs import RandomIntercept
from tests.models.generalized.random_intercept import literal

# The family, m, n, and (beta, sigma^2[, 1 / kappa]).
CELLS = {
    "poisson_small_sigma": ("poisson", 10, 5, [1, 0.2**2]),
    "poisson_sigma_2": ("poisson", 10, 5, [1, 2**2]),
    "poisson_rare": ("poisson", 10, 5, [-2, 1]),
    "bernoulli_sigma_2": ("binomial", 10, 5, [0.5, 2**2]),
    "bernoulli_rare": ("binomial", 20, 5, [-2.5, 0.2**2]),
    "bernoulli_rare_sigma_2": ("binomial", 20, 5, [-2.5, 2**2]),
    "negbin_kappa_1": ("negbin", 10, 5, [1, 0.2**2, 1]),
    "negbin_kappa_1_sigma_2": ("negbin", 10, 5, [1, 2**2, 1]),
}
SHORTFALL, DIFFERENCE, MOST_FLAGGED = 1e-4, 1e-3, 0.01


def gap(sample: literal.Sample, ours: np.ndarray, truth: np.ndarray, method: str) -> float:
    """NaN where the literal pseudo-likelihood does not settle."""
    if method == "pl":
        found = literal.pseudo_likelihood(sample, truth)
        return np.abs((found[0] - ours) / (1 + np.abs(ours))).max() if found else np.nan
    theirs = literal.maximum_likelihood(sample, truth, method)
    return literal.loglik(sample, theirs, method) - literal.loglik(sample, ours, method)


def check(cell: str, sets: int) -> bool:
    family, m, n, truth = CELLS[cell]
    ones, cluster, truth = np.ones(m * n), np.repeat(np.arange(m), n), np.array(truth, float)
    design = literal.Sample(family, ones, ones[:, None], cluster, 0 * ones, ones)
    rng = np.random.default_rng(list(cell.encode()))
    samples = [design.draw(rng, truth) for _ in range(sets)]
    model, passed = build_model(family_named(family), design.x, cluster), True
    for method in METHODS:
        fits = RandomIntercept(model, ones).fit(
            model.pool(np.array([each.y for each in samples])), method
        )
        thetas = np.column_stack(fits.theta)[:, : len(truth)]
        compared = np.flatnonzero(fits.succeeded)[: sets // 5 if method == "pl" else sets]
        gaps = np.array([gap(samples[k], thetas[k], truth, method) for k in compared])
        hopeless = np.isin(fits.outcome, [Outcome.CONSTANT_RESPONSE, Outcome.UNIFORM_CLUSTERS])
        beyond = compared[gaps > (DIFFERENCE if method == "pl" else SHORTFALL)]
        flagged = int((~fits.succeeded).sum())
        passed &= not beyond.size and flagged < MOST_FLAGGED * sets
        print(
            f"| {cell} | {method} | {np.isfinite(gaps).sum()} | {np.nanmax(gaps):.1e} "
            f"| {beyond.tolist() or 0} | {flagged} | {hopeless.sum()} "
            f"| {(fits.outcome == Outcome.SIGMA_ZERO).sum()} |",
            flush=True,
        )
    return passed


def main(sets: str = "500", *cells: str) -> int:
    print("| Cell | Method | Compared | Worst gap | Beyond | Flagged | No estimate | sigma = 0 |")
    print("|---" * 8 + "|")
    return int(not all([check(cell, int(sets)) for cell in cells or CELLS]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
