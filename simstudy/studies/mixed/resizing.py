"""A pilot's rows with more or fewer clusters, and rows in each, in the same balance and nesting."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.design import Design
from simstudy.errors import SimstudyError, unknown
from simstudy.studies.mixed import grouping
from simstudy.studies.mixed.balance import Traits, choose, joint
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.tables import lies_within, ranks, require_few_rows
from simstudy.studies.mixed.values import Values

_FEW_VALUES = 5  # with no more, a number that describes clusters is balanced as an arm is
_MOST_REPLICATED = 10  # the same, for a number whose values each occur several times
_MOST_PATTERNS = 200


@dataclass(frozen=True, eq=False)
class Resized:
    """factor: the one that `clusters` counts; None where each row is a cluster.
    cluster: each row's, in the order in which they are usually taken.
    labels: the columns that a copy of a cluster needs new labels in.
    """

    frame: pd.DataFrame
    factor: str | None
    cluster: np.ndarray
    labels: tuple[str, ...]
    of_clusters: Traits
    of_rows: Traits

    def table(self, values: Values) -> pd.DataFrame:
        size = None if values.get("size") is None else values.count("size", "size")
        return _table(self, values.count("clusters", "clusters"), size)


@lru_cache(maxsize=8)
def _table(pilot: Resized, count: int, size: int | None) -> pd.DataFrame:
    members = list(pd.Series(pilot.cluster).groupby(pilot.cluster).indices.values())
    if count == len(members) and size is None:
        return pilot.frame
    require_few_rows(count * (size or len(pilot.frame) / len(members)))
    if count > len(members) and pilot.factor and not pilot.labels:
        raise SimstudyError(
            f"There cannot be more than the pilot's {len(members)} levels of '{pilot.factor}', "
            "since other terms of the formula fix them. Name another factor as grow."
        )
    every = np.arange(len(members))
    (taken,) = choose([every], [np.resize(every, count)], pilot.of_clusters)
    chosen = [members[cluster] for cluster in taken]
    if size is not None:
        evenly = [rows[np.arange(size) * len(rows) // size] for rows in chosen]
        chosen = list(choose(chosen, evenly, pilot.of_rows))
    frame = pilot.frame.iloc[np.concatenate(chosen)].reset_index(drop=True)
    copy = np.repeat(ranks(taken, np.arange(count)), list(map(len, chosen)))
    for column in pilot.labels if copy.any() else ():
        frame[column] = _relabelled(frame[column].to_numpy(str), copy)
    return frame


def _relabelled(labels: np.ndarray, copy: np.ndarray) -> np.ndarray:
    mark = "#"
    while (np.char.find(labels, mark) >= 0).any():  # as in a pilot that was itself grown
        mark += "#"
    return np.char.add(labels, np.where(copy > 0, np.char.add(mark, (copy + 1).astype(str)), ""))


def resizable(
    frame: pd.DataFrame, model: ModelSpec, design: Design, grow: object, others: list[str]
) -> Resized:
    """The `design` is the model's, and has a row for each of the frame's.

    others: columns that group the rows, though not in this model.
    """
    factors = grouping.factor_columns(design.formula)
    groups = {name: joint([_codes(frame, x) for x in own]) for name, own in factors.items()}
    name = _factor_named(grow, factors) or grouping.first_written(design.formula)
    cluster = np.arange(len(frame)) if name is None else pd.factorize(groups[name])[0]
    covariates = [*grouping.covariates(design.formula)]
    labels = [x for own in factors.values() for x in own]
    covariates += [x for x in model.variables if x not in labels]
    for other in (x for x in others if x in frame and x not in [*labels, *covariates]):
        if name and lies_within(codes := _codes(frame, other), cluster):
            factors[other], groups[other] = (other,), codes
    inner = [x for x, codes in groups.items() if lies_within(codes, cluster)]
    outer = [x for x, codes in groups.items() if lies_within(cluster, codes) and x not in inner]
    crossed = [x for x in groups if x not in inner and x not in outer]
    cluster = _usual_order(design, cluster, [groups[x] for x in outer])[cluster]

    fixed = _covariates(frame, design, [x for x in frame if _is_among(x, covariates)])
    fixed.amounts.extend(groups[x] for x in crossed)
    return Resized(
        frame,
        name,
        cluster,
        _own_labels(frame, factors, name, inner, covariates),
        _of_clusters(cluster, fixed, [groups[x] for x in outer]),
        _of_rows(cluster, fixed, [groups[x] for x in inner if x != name]),
    )


def _is_among(column: object, names: list[str]) -> bool:
    return str(column).lower() in {name.lower() for name in names}


def _factor_named(grow: object, factors: Mapping[str, tuple[str, ...]]) -> str | None:
    """The parts of a:b may be in any order, and b alone names it too."""
    if grow is None:
        return None
    parts = set(str(grow).split(":"))
    holding = [name for name in factors if parts <= set(name.split(":"))]
    if not holding:
        raise SimstudyError(f"grow: {unknown('grouping factor', grow, factors)}")
    return min(holding, key=lambda name: name.count(":"))


def _own_labels(
    frame: pd.DataFrame,
    factors: Mapping[str, tuple[str, ...]],
    name: str | None,
    inner: list[str],
    covariates: list[str],
) -> tuple[str, ...]:
    """A column for the factor and for each one within it, of those that nothing else reads."""
    shared = {*covariates, *(x for other in factors if other not in inner for x in factors[other])}
    own: list[str] = []
    for factor in sorted(inner, key=lambda other: (other != name, len(factors[other]))):
        free = [x for x in factors[factor] if x not in shared]
        if not free:
            return ()
        if not set(free) & set(own):
            own.append(free[-1])
    return tuple(columns.find_column(frame, x) for x in own)


def _codes(frame: pd.DataFrame, name: str) -> np.ndarray:
    """From 0, in the order of the values."""
    column = frame[columns.find_column(frame, name)]
    values = column if columns.holds_numbers(column) else columns.factor(frame, name).codes
    return np.unique(np.asarray(values, float), return_inverse=True)[1]


def _covariates(frame: pd.DataFrame, design: Design, names: list[str]) -> Traits:
    """A covariate is a factor if the model has a coefficient for each of its values."""
    found = Traits([], [])
    for name in names:
        terms = [x for x in design.column_terms if _is_among(name, [*grouping.names_in(x)])]
        width = sum(len(term) == min(map(len, terms)) for term in terms)
        codes = _codes(frame, name)
        (found.factors if codes.max() <= max(width, 1) else found.amounts).append(codes)
    for sizes in design.trials, design.offset.round(9), design.weights:
        if sizes is not None and np.ptp(sizes):
            found.amounts.append(np.unique(sizes, return_inverse=True)[1])
    return found


def _usual_order(design: Design, cluster: np.ndarray, outer: list[np.ndarray]) -> np.ndarray:
    """Each cluster's place, with the arms and parents in turn."""
    first = np.unique(cluster, return_index=True)[1]
    between = [
        x for x in design.X.T if (x[first][cluster] == x).all() and len(np.unique(x)) <= _FEW_VALUES
    ]
    kinds = np.column_stack([0 * first, *(x[first] for x in [*between, *outer])])
    kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    share = (ranks(kind, np.arange(len(kind))) + 0.5) / np.bincount(kind)[kind]
    return np.argsort(np.argsort(share, kind="stable"))


def _of_rows(cluster: np.ndarray, fixed: Traits, inner: list[np.ndarray]) -> Traits:
    found = Traits([*fixed.factors], [])
    for amount in fixed.amounts:
        if not lies_within(cluster, amount):
            replicated = joint([cluster, amount]).max() < len(cluster) / 2
            few = replicated and amount.max() < _MOST_REPLICATED
            (found.factors if few else found.amounts).append(amount)
    cells = [joint(found.factors)] if found.factors[1:] else []
    return Traits([*found.factors, *inner], found.amounts, cells)


def _of_clusters(cluster: np.ndarray, fixed: Traits, outer: list[np.ndarray]) -> Traits:
    first, sizes = np.unique(cluster, return_index=True)[1], np.bincount(cluster)
    arms = [factor[first] for factor in fixed.factors if lies_within(cluster, factor)]
    amounts: list[np.ndarray] = []
    most = max(_FEW_VALUES, min(_MOST_REPLICATED, len(first) // 2))
    for amount in fixed.amounts:
        if lies_within(cluster, amount):
            (arms if amount.max() < most else amounts).append(amount[first])
    within = [x for x in [*fixed.factors, *fixed.amounts] if not lies_within(cluster, x)]
    for summary in [sizes, *(np.bincount(cluster, x) / sizes for x in within)]:
        amounts.append(np.unique(summary.round(9), return_inverse=True)[1])
    if repeated := [x for x in within if x.max() < len(cluster) / 2]:
        arms += _sequences(cluster, joint(repeated))
    cells = [joint(arms)] if arms[1:] else []
    return Traits([*arms, *(codes[first] for codes in outer)], amounts, cells)


def _sequences(cluster: np.ndarray, row_kind: np.ndarray) -> list[np.ndarray]:
    """Each cluster's, if they follow a few: a crossover's orders, lists of items, a wedge's steps.

    A cluster that lacks some rows has the sequence of a complete one.
    """
    patterns = pd.Series(row_kind).groupby(cluster).agg(frozenset).tolist()
    distinct = sorted(dict.fromkeys(patterns), key=len, reverse=True)
    if len(distinct) > _MOST_PATTERNS:
        return []
    whole = {x: next(k for k, other in enumerate(distinct) if x <= other) for x in distinct}
    codes = np.unique([whole[pattern] for pattern in patterns], return_inverse=True)[1]
    return [codes] if 0 < codes.max() < len(codes) / 2 else []
