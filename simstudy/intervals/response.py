"""Limits for a future response of any family, whose linear predictor is uncertain. In NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.families.family import Family, Predictors
from simstudy.numerics.arrays import special
from simstudy.numerics.quadrature import gauss_hermite

_NODES = 16
_MOST_STEPS = 200
_TOLERANCE = 1e-7  # on the probit of the probability
_LARGEST = 1e15


@np.errstate(all="ignore")
def response_limits(family: Family, at: Predictors, se: Any, trials: Any, level: Any) -> NDArray:
    """The equal-tailed quantiles, on a first axis, when the linear predictor is N(eta, se^2).

    Counts are discrete, so their limits hold more than `level`.
    """
    shares = (1 + np.reshape([-1, 1], (2, *[1] * np.ndim(at.eta))) * level) / 2
    if family.values:
        return _among_values(family, at, se, shares)
    extra = family.zero_share(at)
    arrays = np.broadcast_arrays((shares - extra) / (1 - extra), at.eta, se, trials, at.dispersion)
    share, *given = (np.ravel(array).astype(float) for array in arrays)
    found = np.where(np.isfinite(sum(given)), 0.0, np.nan)
    wanted = np.flatnonzero((found == 0) & (share > 0) & (given[2] > 0))
    found[wanted] = _quantiles(family.ordinary, share[wanted], *(array[wanted] for array in given))
    return found.reshape(arrays[0].shape)


def _among_values(family: Family, at: Predictors, se: Any, shares: NDArray) -> NDArray:
    """Evenly spaced nodes follow the distribution however narrow it is beside `se`."""
    nodes = np.linspace(-5, 5, 81)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    values = np.reshape(family.values[:-1], (-1, *[1] * shares.ndim))
    below = sum(
        weight * family.distribution(values, at.with_eta(at.eta + z * se), 1.0)
        for z, weight in zip(nodes, weights, strict=True)
    )
    passed = (below < shares).sum(0)
    return np.where(np.isfinite(at.eta + se), np.take(family.values, passed), np.nan)


def _on_link_scale(
    family: Family, y: NDArray, trials: NDArray, dispersion: NDArray
) -> tuple[NDArray, NDArray]:
    """P(Y <= y | eta) is roughly Phi((centre - eta) / width)."""
    mu = y
    if family.discrete:
        mu = (y + 0.7) / (trials + 0.4 * family.bounded)
    centre = family.link(mu)
    sd = np.sqrt(family.variance(Predictors(centre, dispersion), trials))
    width = sd / (trials * family.link.slope(centre))
    return centre, np.minimum(width, 30.0) if not family.linear else width


def _probability(
    family: Family, y: NDArray, eta: NDArray, se: NDArray, trials: NDArray, dispersion: NDArray
) -> NDArray:
    """P(Y <= y). The normal approximation's integral is exact, and quadrature adds the difference.

    That lies near the centre, so the nodes do too, however narrow the family is beside `se`.
    """
    ndtr, (z, weights) = special().ndtr, gauss_hermite(_NODES)
    centre, width = _on_link_scale(family, y, trials, dispersion)
    kept = (2 * width) ** 2 / ((2 * width) ** 2 + se**2)
    standard = (1 - kept) * (centre - eta) / np.maximum(se, 1e-300) + np.sqrt(kept) * z[:, None]
    nodes = eta + se * standard
    mass = weights[:, None] * np.sqrt(kept) * np.exp((z[:, None] ** 2 - standard**2) / 2)
    exact = family.distribution(y, Predictors(nodes, dispersion), trials)
    difference = exact - ndtr((centre - nodes) / width)
    return ndtr((centre - eta) / np.hypot(se, width)) + (mass * difference).sum(0)


def _quantiles(
    family: Family, share: NDArray, eta: NDArray, se: NDArray, trials: NDArray, dispersion: NDArray
) -> NDArray:
    """Secant steps on the link scale against the probit, kept within a bracket."""
    ndtri = special().ndtri
    goal, (low, high) = ndtri(share), (np.full(len(eta), x) for x in family.support.limits)
    if family.discrete:
        low, high = low - 1, np.minimum(high * trials, _LARGEST)

    def response(at: NDArray, which: Any) -> NDArray:
        y, below, above = family.link.inverse(at), low[which], high[which]
        if family.discrete:
            y = np.round(y * (trials[which] + 0.4 * family.bounded) - 0.7)
            return np.clip(np.nan_to_num(y), below + 1, above - 1)
        middle = np.where(np.isinf(above), 2 * np.abs(below) + 1, (below + above) / 2)
        return np.where((below < y) & (y < above), y, middle)

    active = np.arange(len(eta))
    centre, width = _on_link_scale(family, response(eta, active), trials, dispersion)
    y = response(eta + goal * np.hypot(se, width), active)
    last, last_gap, answer = np.full(len(y), np.nan), np.full(len(y), np.nan), high.copy()
    for step in range(_MOST_STEPS):
        if not len(active):
            break
        given = trials[active], dispersion[active]
        below = _probability(family, y, eta[active], se[active], *given)
        gap = goal[active] - ndtri(np.clip(below, 1e-12, 1 - 1e-12))
        low[active], high[active] = np.where(gap > 0, [y, high[active]], [low[active], y])
        centre, width = _on_link_scale(family, y, *given)
        secant = (centre - last) / (last_gap - gap)
        slope = np.where((secant > 0) & np.isfinite(secant), secant, np.hypot(se[active], width))
        following = response(centre + gap * slope, active)
        span = high[active] - low[active]
        if step > 6 and step % 2:  # secants may crawl
            halved = low[active] + span / 2
            bounded = np.isfinite(span) & (high[active] < _LARGEST)
            following = np.where(
                bounded, np.floor(halved) if family.discrete else halved, following
            )
        if family.discrete:
            answer[active], going = high[active], span > 1
        else:
            answer[active], going = y, (np.abs(gap) > _TOLERANCE) & (span > 1e-14 * np.abs(y))
        active, y, last, last_gap = active[going], following[going], centre[going], gap[going]
    return answer
