"""The margin at every pair of two sizes, from the runs at a few pairs.

In a balanced design an estimate's variance is a + b / n + c / m + d / (n m), whether the sizes are
crossed or nested. That is fitted, and a Gaussian process takes up what it leaves.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from simstudy.planning.line import Point

Pair = tuple[int, int]
"""A place among the values of each size."""

_USUAL_SHARES = np.array([0.1, 0.3, 0.3, 0.3])  # of the variance's four parts
_SHARE_SD = 0.5
_DEPARTURES = (0.02, 0.06, 0.2)  # SDs of the process, of which the likeliest is taken
_REACH = 1.0  # of its correlation, in the sizes' logarithms
_FAR = 0.2  # times the squared margin: the distrust of a run that is far from the goal


class Surface(NamedTuple):
    """Each is [first size, second size]."""

    margin: np.ndarray
    error: np.ndarray


def fitted_surface(first: np.ndarray, second: np.ndarray, points: Mapping[Pair, Point]) -> Surface:
    shape = len(first), len(second)
    sizes = np.stack(np.meshgrid(first, second, indexing="ij"), -1).reshape(-1, 2)
    run = np.ravel_multi_index(tuple(np.array(list(points)).T), shape)
    margin, se, _ = np.array(list(points.values())).T
    margin = margin.clip(-3, 3)
    doubt = np.hypot(se, _FAR * margin**2).clip(1e-3)

    nearest = np.abs(margin).argmin()
    n, m = (sizes / sizes[run[nearest]]).T
    parts = np.column_stack([np.ones(len(n)), 1 / n, 1 / m, 1 / (n * m)])
    parts *= np.exp(-2 * margin[nearest])
    weights = np.exp(2 * margin) / (2 * doubt)
    rows = np.vstack([parts[run] * weights[:, None], np.eye(4) / _SHARE_SD])
    shares = nnls(rows, np.append(1 / (2 * doubt), _USUAL_SHARES / _SHARE_SD))[0]
    variance = parts @ shares
    trend = -np.log(variance) / 2
    slopes = _SHARE_SD * parts / (2 * variance[:, None])  # of the trend, in the shares

    x = np.log(sizes) / _REACH
    nearness = np.exp(-((x[:, None] - x[run]) ** 2).sum(-1) / 2)
    left = margin - trend[run]

    def among_runs(sd: float) -> np.ndarray:
        return slopes[run] @ slopes[run].T + sd**2 * nearness[run] + np.diag(doubt**2)

    def deviance(sd: float) -> float:
        return np.linalg.slogdet(among_runs(sd))[1] + left @ np.linalg.solve(among_runs(sd), left)

    sd = min(_DEPARTURES, key=deviance)
    with_runs = slopes @ slopes[run].T + sd**2 * nearness
    gain = np.linalg.solve(among_runs(sd), with_runs.T).T
    spread = (slopes**2).sum(1) + sd**2 - (gain * with_runs).sum(1)
    return Surface((trend + gain @ left).reshape(shape), np.sqrt(spread.clip(0)).reshape(shape))
