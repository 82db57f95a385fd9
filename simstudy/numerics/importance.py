"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012), in NumPy.

The draws are a fixed low-discrepancy sequence, so the result needs no seed.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.numerics.arrays import special

DRAWS_A_ROUND = 64
_MOST_ROUNDS = 24
_DF = 4  # of the proposal's independent t coordinates; lighter tails miss the largest variances


class Weighted(NamedTuple):
    draws: NDArray
    weights: NDArray  # they sum to one

    @property
    def effective_size(self) -> float:
        return float(np.nan_to_num(1 / (self.weights**2).sum()))


@cache
def _standard_draws(dimensions: int) -> NDArray:
    """A Kronecker sequence with each point's mirror image, as [rounds, draws, dimensions]."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    places = np.arange(1, _MOST_ROUNDS * DRAWS_A_ROUND // 2 + 1)[:, None]
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    # In many dimensions the steps are nearly equal, and these multiples part them.
    steps = steps if dimensions <= 4 else np.sqrt(_primes(dimensions)) % 1
    half = special().stdtrit(_DF, np.clip((0.5 + places * steps) % 1, 1e-3, 1 - 1e-3))
    half = half.reshape(_MOST_ROUNDS, -1, dimensions)
    return np.concatenate([half, -half], axis=1)


def _primes(count: int) -> list[int]:
    found, candidate = [2], 3
    while len(found) < count:
        found += [candidate] * all(candidate % each for each in found)
        candidate += 2
    return found


def _log_proposal(draws: NDArray, centre: NDArray, root: NDArray) -> NDArray:
    standard = np.linalg.solve(root, (draws - centre).T)
    return -(_DF + 1) / 2 * np.log1p(standard**2 / _DF).sum(0) - np.log(np.diag(root)).sum()


def _normalised(logs: NDArray) -> NDArray:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


@np.errstate(all="ignore")
def sample(
    log_density: Callable[[NDArray], NDArray], centre: NDArray, covariance: NDArray, enough: float
) -> Weighted:
    """Rounds of draws, from a first guess at the moments, until the effective size is `enough`."""
    draws, targets, proposals = np.empty((0, len(centre))), np.empty(0), []
    for standard in _standard_draws(len(centre)):
        proposals.append((centre, np.linalg.cholesky(covariance)))
        new = centre + standard @ proposals[-1][1].T
        draws = np.concatenate([draws, new])
        targets = np.append(targets, np.nan_to_num(log_density(new), nan=-np.inf, posinf=-np.inf))
        logs = targets - np.logaddexp.reduce([_log_proposal(draws, *x) for x in proposals])
        found = Weighted(draws, _normalised(logs))
        if found.effective_size >= enough or not np.isfinite(found.weights).all():
            break
        centre, covariance = _adapted(draws, logs, covariance)
    return found


def _adapted(draws: NDArray, logs: NDArray, covariance: NDArray) -> tuple[NDArray, NDArray]:
    """The weighted moments. Weights that rest on a few draws are flattened first."""
    dimensions = draws.shape[1]
    for power in 0.7 ** np.arange(20):
        weights = _normalised(power * logs)
        if (size := Weighted(draws, weights).effective_size) >= min(6 + dimensions, 20):
            break
    centre = weights @ draws
    spread = (draws - centre).T * weights @ (draws - centre)
    trust = size / (size + 2 * dimensions)
    return centre, trust * 0.9 * spread + (1 - trust) * covariance
