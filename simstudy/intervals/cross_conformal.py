"""How far an interval must reach, from the errors of fits that did not see the rows. In NumPy.

A row's score is its absolute error over a spread that is learnt from the other folds. Each cluster
has the same weight, and the future row's own place among the scores is an atom at infinity (Dunn,
Wasserman and Ramdas, 2023; Lee, Barber and Willett, 2023). Their atom is a whole cluster's; here it
is that of one independent row, at the scores' correlation within clusters.
"""

from math import ceil

import numpy as np
from numpy.typing import NDArray

DESCRIPTION = "Calibrated on held-out rows or clusters, so it does not need the model to be right"
_PENALTIES = (0.003, 0.03, 0.3, 1.0, 3.0)  # of the ridge, for each row
_LEAST_SPREAD = 0.35  # as a share of the mean
_WORTH_LEARNING = 1.0  # standard errors by which a learnt spread must predict better than none


def fewest_units(level: float) -> int:
    """Below this many exchangeable scores, no finite interval has the level."""
    return ceil(level / (1 - level) - 1e-9)


def too_few(what: str, level: float) -> str:
    needed = fewest_units(level)
    return f"At level {level:g}, conformal needs {needed} {what} or more. Use a lower level."


def reach(
    errors: NDArray,
    folds: NDArray,
    clusters: NDArray,
    features: NDArray,
    new_features: NDArray,
    level: float,
) -> NDArray:
    """For each new row, the absolute error that is exceeded with probability 1 - level."""
    sizes = np.abs(errors)
    if not sizes.any():
        return np.zeros(len(new_features))
    spread, new_spread = _spreads(sizes / sizes.mean(), folds, features, new_features)
    scores, clusters = sizes / spread, np.unique(clusters, return_inverse=True)[1]
    counts, order = np.bincount(clusters), np.argsort(scores)
    shares = np.cumsum(1 / counts[clusters[order]]) / len(counts)
    wanted = level * (1 + 1 / _effective_size(scores, clusters, counts))
    place = min(int(np.searchsorted(shares, wanted - 1e-9)), len(scores) - 1)
    return scores[order[place]] * new_spread


def _effective_size(scores: NDArray, clusters: NDArray, counts: NDArray) -> float:
    """From the variance of the clusters' mean scores. It lies between the clusters and the rows."""
    means, m = np.bincount(clusters, scores) / counts, len(counts)
    size = m * scores.var(ddof=1) / max(means.var(ddof=1), 1e-300)
    return float(np.clip(size, m, m**2 / (1 / counts).sum()))


def _spreads(
    sizes: NDArray, folds: NDArray, features: NDArray, new_features: NDArray
) -> tuple[NDArray, NDArray]:
    """A ridge regression of the sizes on the features, with its penalty chosen across the folds."""
    centre, scale = features.mean(0), features.std(0)
    varies = scale > 1e-9 * np.abs(centre)
    x, new = (((each - centre)[:, varies] / scale[varies]) for each in (features, new_features))
    folds = np.unique(folds, return_inverse=True)[1]
    target = np.minimum(sizes, 6) - np.minimum(sizes, 6).mean()  # one wild error teaches nothing
    members = [folds == fold for fold in range(folds.max() + 1)]
    grams = np.array([x[rows].T @ x[rows] for rows in members])
    rights = np.array([target[rows] @ x[rows] for rows in members])
    best, least = (np.zeros(len(x)), np.zeros(len(new))), 0.0
    for penalty in _PENALTIES:
        gram, right = grams.sum(0) + penalty * len(x) * np.eye(x.shape[1]), rights.sum(0)
        without = np.linalg.solve(gram - grams, (right - rights)[..., None])[..., 0]
        predicted = (x * without[folds]).sum(1)
        losses = np.bincount(folds, (target - predicted) ** 2 - target**2)
        clear = losses.mean() < -_WORTH_LEARNING * losses.std(ddof=1) / np.sqrt(len(losses))
        if clear and losses.sum() < least:
            best, least = (predicted, new @ np.linalg.solve(gram, right)), losses.sum()
    return np.maximum(1 + best[0], _LEAST_SPREAD), np.maximum(1 + best[1], _LEAST_SPREAD)


def curved(columns: NDArray, new_columns: NDArray) -> tuple[NDArray, NDArray]:
    """Features: the columns, and the squares of those with more than two values."""
    centre = columns.mean(0)
    many = [len(np.unique(column.round(9))) > 2 for column in columns.T]
    own, new = (np.hstack([x, (x - centre)[:, many] ** 2]) for x in (columns, new_columns))
    return own, new
