"""Statistics of residuals, each large where the data depart from the model in one way.

Each is roughly on the scale of a z score. `model_tests.py` judges them by simulation.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from simstudy.checking.residuals import Residuals
from simstudy.data.design import Design

FITTED = "the fitted value"
ROW_ORDER = "row order"
_MOST_TERMS = 8
_FEWEST_LEVELS = 8  # for the shape of the effects' distribution
_BINS = 10


class Departure(NamedTuple):
    """of: a fixed term. group: a grouping factor."""

    test: str
    of: str = ""
    group: str = ""

    @property
    def two_sided(self) -> bool:
        return self.test in ("dispersion", "zeros", "spread", "curve", "skewed effects", "skew")


Statistics = Iterator[tuple[Departure, np.ndarray]]


Test = Callable[[Design, Residuals], Statistics]


def statistics(
    tests: Sequence[Test], design: Design, found: Residuals
) -> dict[Departure, np.ndarray]:
    with np.errstate(all="ignore"):
        return {name: np.nan_to_num(x) for test in tests for name, x in test(design, found)}


def _main_effects(design: Design) -> dict[str, np.ndarray]:
    """Each term's columns, standardised."""
    places: dict[str, list[int]] = {}
    for place, term in enumerate(design.linear_terms):
        if len(term) == 1:
            places.setdefault(str(term[0]), []).append(place)
    first = list(places.items())[:_MOST_TERMS]
    return {name: _standard(design.X[:, columns].T) for name, columns in first}


def _standard(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(-1, keepdims=True)
    sd = centred.std(-1, keepdims=True)
    return np.divide(centred, sd, 0 * centred, where=sd > 1e-9 * np.abs(values).max(initial=0))


def continuous(design: Design) -> dict[str, np.ndarray]:
    """The terms that have one column of more than two values, standardised."""
    found = _main_effects(design).items()
    return {name: x[0] for name, x in found if len(x) == 1 and len(np.unique(x)) > 2}


def _shape(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Skewness and kurtosis, with their long tails drawn in."""
    z, count = _standard(values), values.shape[-1]
    kurtosis = np.log(np.maximum((z**4).mean(-1), 1)) * np.sqrt(3 * count / 8)
    return np.arcsinh((z**3).mean(-1)) * np.sqrt(count / 6), kurtosis


def _of_distribution(design: Design, found: Residuals) -> Statistics:
    family, r = design.distribution, found.pearson
    if design.binary:  # Hosmer and Lemeshow's statistic
        order, root = found.fitted.argsort(1), np.sqrt(found.information)
        score, information = (np.take_along_axis(x, order, 1) for x in (r * root, root**2))
        starts = np.unique(np.arange(_BINS) * r.shape[1] // _BINS)
        sums = [np.add.reduceat(x, starts, 1) for x in (score, information)]
        yield Departure("calibration"), np.sqrt(2 * (sums[0] ** 2 / (sums[1] + 0.5)).sum(1))
    elif found.zeros:
        if not family.dispersed:
            yield Departure("dispersion"), np.log((r**2).mean(1)) * np.sqrt(r.shape[1] / 2)
        seen, expected = (x.sum(1) for x in found.zeros)
        if not family.fits_zeros_exactly:
            yield Departure("zeros"), 2 * (np.sqrt(seen + 1) - np.sqrt(expected + 1))
    else:
        yield from zip((Departure("skew"), Departure("outliers")), _shape(r), strict=True)


def of_spread(design: Design, found: Residuals) -> Statistics:
    if design.binary:
        return
    size = _standard(np.abs(found.pearson).clip(0, 4)) / np.sqrt(len(design.y))
    yield Departure("spread", FITTED), (size * _standard(found.fitted)).sum(1)
    for name, columns in _main_effects(design).items():
        z = size @ columns.T
        yield Departure("spread", name), z[:, 0] if len(columns) == 1 else _chi(z)


def _chi(z: np.ndarray) -> np.ndarray:
    return np.sqrt(2 * (z**2).sum(1))


def _of_curves(design: Design, found: Residuals) -> Statistics:
    for name, x in continuous(design).items():
        square = x**2 - design.spanned @ np.linalg.lstsq(design.spanned, x**2)[0]
        if square.std() > 1e-6 and not design.series_alone:
            score = (found.pearson * np.sqrt(found.information)) @ square
            spread = (found.information * found.pearson**2) @ square**2
            yield Departure("curve", name), score / np.sqrt(spread)


def _of_slopes(design: Design, found: Residuals) -> Statistics:
    """Each level's score for a slope, against the variance that independent rows would give it."""
    score = found.pearson * np.sqrt(found.information)
    for group, terms in design.by_factor.items():
        codes, has = terms[0].group.codes, np.hstack([term.Z for term in terms])
        member = csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        for name, columns in _main_effects(design).items():
            if np.abs(columns.T - _projected(columns.T, has)).max() < 1e-6:
                continue
            between, within, varies = 0.0, 0.0, False
            for x in columns:
                centre = ((found.information * x) @ member) / (found.information @ member)
                centred = x - centre[:, codes]
                varies |= np.abs(centred).max(initial=0) > 1e-6
                between += (((score * centred) @ member) ** 2).sum(1)
                within += ((score * centred) ** 2).sum(1)
            if varies:
                z = np.log(between / within) * np.sqrt(member.shape[1] / 2)
                yield Departure("slope", name, group), z


def _projected(columns: np.ndarray, onto: np.ndarray) -> np.ndarray:
    onto = np.column_stack([onto, np.ones(len(onto))])
    return onto @ np.linalg.lstsq(onto, columns)[0]


def _of_order(design: Design, found: Residuals) -> Statistics:
    """In row order, or along a regular covariate."""
    group = next(iter(design.groups.values()))
    orders: dict[str, np.ndarray] = {}
    for name, x in continuous(design).items():
        distinct = len(np.unique(np.column_stack([group.codes, x]), axis=0))
        if distinct == len(x) and not orders and len(np.unique(x)) <= len(x) / 2:
            orders[name] = np.lexsort([x, group.codes])
    in_rows = np.argsort(group.codes, kind="stable")
    if not any(np.array_equal(in_rows, order) for order in orders.values()):
        # Rows may have been sorted by their responses, and that is no departure.
        steps = np.diff(design.y[in_rows])[np.diff(group.codes[in_rows]) == 0]
        orders |= {ROW_ORDER: in_rows} if (steps > 0).any() and (steps < 0).any() else {}
    return of_neighbours(design, found, orders)


def of_neighbours(design: Design, found: Residuals, orders: Mapping[str, np.ndarray]) -> Statistics:
    """Their correlation in a cluster. Each order of the rows keeps the clusters together."""
    group, r = next(iter(design.groups.values())), _standard(found.pearson.clip(-4, 4))
    for name, order in orders.items():
        pairs = np.flatnonzero(np.diff(group.codes[order]) == 0)
        if len(pairs) > group.n_known:
            products = r[:, order[pairs]] * r[:, order[pairs + 1]]
            yield Departure("serial", name, group.name), products.sum(1) / np.sqrt(len(pairs))


def _of_effects(design: Design, found: Residuals) -> Statistics:
    by_group = {x.group.name: y for x, y in [*zip(design.random, found.effects, strict=True)][::-1]}
    for group, effects in by_group.items():
        if effects.shape[1] >= _FEWEST_LEVELS:
            names = (Departure(x, group=group) for x in ("skewed effects", "outlying effects"))
            yield from zip(names, _shape(effects), strict=True)


TESTS = _of_distribution, of_spread, _of_curves, _of_slopes, _of_order, _of_effects
