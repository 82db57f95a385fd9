"""Random effects with a structure, such as ar1(0 + period | cluster): one for each level."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from simstudy.data.columns import NUMBER, Factor, listing
from simstudy.data.formula import RandomTerm
from simstudy.data.predictors import Rows
from simstudy.errors import SimstudyError
from simstudy.numerics.patterns import STRUCTURED

if TYPE_CHECKING:
    from simstudy.data.design import Design, RandomEffect

BETWEEN = {
    "ar1": "from each level of {} to the next",
    "cs": "between any two levels of {}",
    "toep": "at each lag of {}",
}
"""What a structure's correlation is."""
MOST_LEVELS = 40  # the Gaussian kernel's cost grows as their fourth power
_BY_LAG = ("ar1", "toep")
_COMPLEX_STEP = 1e-30


def indicators(term: RandomTerm, labels: Factor, rows: Rows) -> tuple[tuple[str, ...], np.ndarray]:
    """The effects' names, and Z."""
    key = term.structure, *term.terms[0]
    kept = rows.table.learn(("structured", key), lambda: _levels(term, labels, rows))
    codes = rows.closed(key, labels, kept).codes
    return tuple(f"{term.terms[0][0]}{level}" for level in kept), np.eye(len(kept))[codes]


def _levels(term: RandomTerm, labels: Factor, rows: Rows) -> tuple[str, ...]:
    """Where lags count, a level whose rows are all incomplete keeps its place."""
    remark, name, used = rows.table.remark, term.structure, rows.used(labels)
    correlation, one_sd = STRUCTURED[name]
    if not 1 < len(used) <= MOST_LEVELS:
        raise SimstudyError(
            f"{name}(0 + {labels.name} | ...) gives each value of '{labels.name}' an effect of its "
            f"own, so there must be from 2 to {MOST_LEVELS} of them, not {len(used)}."
        )
    if name in ("cs", "toep"):
        remark(
            f"With 0 +, {name} gives each level of {labels.name} its own SD, as in glmmTMB. For "
            f"one SD, write hom{name}."
        )
    if correlation not in _BY_LAG:
        return used
    listed = labels.take(np.arange(len(labels.codes))).levels
    kept = listed[listed.index(used[0]) : listed.index(used[-1]) + 1]
    if empty := [level for level in kept if level not in used]:
        if not one_sd:
            raise SimstudyError(
                f"{labels.name} {listing(empty)} has no usable row, so {name} cannot estimate its "
                f"SD. For one SD, write {'ar1' if correlation == 'ar1' else 'homtoep'}."
            )
        remark(f"{labels.name} {listing(empty)} has no usable row. It keeps its place.")
    if all(re.fullmatch(NUMBER, level) for level in kept):
        steps = np.diff(np.array(kept, float))
        if not np.allclose(steps, steps[0]):
            remark(f"{name} takes {labels.name} {listing(kept)} as evenly spaced.")
    return kept


def require_identified(design: "Design", effect: "RandomEffect") -> None:
    """Its parameters must each change the covariance of some cells that one group has."""
    pattern, group = effect.pattern, effect.group
    counts = np.zeros((len(group.levels), pattern.width))
    np.add.at(counts, group.codes, effect.Z * design.trials[:, None])
    seen = (counts > 0).T @ (counts > 0)
    theta = np.sinh(pattern.first_angles()) + np.linspace(0.3, 0.6, pattern.size)  # nothing special
    roots = pattern.root(theta + 1j * _COMPLEX_STEP * np.eye(pattern.size))
    changes = list((roots @ roots.mT).imag[:, seen] / _COMPLEX_STEP)
    if np.linalg.matrix_rank(changes, 1e-10) < len(changes):
        raise SimstudyError(
            f"The correlations of {effect} cannot be estimated: too few levels of '{effect.of}' "
            f"occur together in one level of '{group.name}'. For independent effects, write "
            f"diag(0 + {effect.of} | {group.name})."
        )
    for change, other in _others(design, effect, counts):
        changes.append(change[seen])
        if np.linalg.matrix_rank(changes, 1e-10) < len(changes):
            raise SimstudyError(f"The variance of {effect} cannot be told from {other}.")


def _others(
    design: "Design", effect: "RandomEffect", counts: np.ndarray
) -> Iterator[tuple[np.ndarray, str]]:
    """What else adds to the cells' covariance, and its name."""
    width, name = len(effect.names), effect.group.name
    for other in design.random:
        if other.names != ("(Intercept)",):
            continue
        remedy = f"that of (1 | {other.group.name}), which it includes: leave one of them out"
        if _same_groups(other.group.codes, effect.group.codes):
            yield np.ones((width, width)), remedy
        elif _same_groups(other.group.codes, effect.cells):
            yield np.eye(width), remedy
    if counts.max() > 1 or design.weights is not None:
        return
    cause = f"each level of '{name}' has one row for each {effect.of}"
    if design.distribution.linear:
        remedy = f"For errors that are correlated, leave out 0 +, as in cs({effect.of} | {name})"
        yield np.eye(width), f"the residual variance: {cause}. {remedy}"
    elif design.binary:
        yield np.eye(width), f"that of a 0/1 response: {cause}. Write (1 | {name})"


def _same_groups(codes: np.ndarray, others: np.ndarray) -> bool:
    pairs = len(np.unique(codes * (others.max() + 1) + others))
    return pairs == len(np.unique(codes)) == len(np.unique(others))
