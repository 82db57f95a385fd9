"""The true values of random effects with a structure, such as ar1(0 + period | cluster)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.data.design import RandomEffect
from simstudy.data.structured import BETWEEN
from simstudy.studies.mixed.correlations import correlations
from simstudy.studies.mixed.values import Values, is_list


def corr_holder(terms: Sequence[RandomEffect]) -> RandomEffect | None:
    """Of one factor's terms, the one with a structure, if no other has correlations."""
    having = [x for x in terms if x.pattern.n_angles or (not x.of and x.names[1:])]
    return having[0] if len(having) == 1 and having[0].of else None


def sds_by_name(given: Any, terms: Sequence[RandomEffect], values: Values) -> Any:
    """Where each level has its own SD, one number serves all, and a level alone names its own."""
    value = values.get(given)
    apart = [term for term in terms if term.of and not term.pattern.one_sd]
    if not apart or value is None or is_list(value):
        return given
    if not isinstance(value, Mapping):
        return dict.fromkeys(apart[0].names, given) if len(terms) == 1 else given
    found: dict[str, Any] = {}
    for key, sd in value.items():
        every = [name for term in apart if key == term.of for name in term.names]
        one = [f"{term.of}{key}" for term in apart if f"{term.of}{key}" in term.names]
        found |= dict.fromkeys(every or one[:1] or [key], sd)
    return found


def factor_correlations(
    given: Any, terms: Sequence[RandomEffect], what: str, values: Values
) -> np.ndarray:
    """Among all the effects of one factor. `given` is None where the user gave nothing."""
    size, holder = sum(len(term.names) for term in terms), corr_holder(terms)
    value = values.get(given)
    is_whole = is_list(value) and len(value) == size and all(map(is_list, value))
    if holder is None or is_whole:
        if not is_whole and any(term.pattern.n_angles for term in terms):
            values.problems.append(
                f"{what}: several of its terms have correlations, so give the {size} by {size} "
                "matrix."
            )
            return np.eye(size)
        return correlations(0 if given is None else given, size, what, values)
    matrix, start = np.eye(size), sum(len(term.names) for term in terms[: terms.index(holder)])
    own = slice(start, start + len(holder.names))
    matrix[own, own] = _of_structure(given, holder, what, values)
    return matrix


def _of_structure(given: Any, term: RandomEffect, what: str, values: Values) -> np.ndarray:
    kind, width, wanted = term.pattern.correlation, len(term.names), term.pattern.n_angles
    listed = values.get(given) if is_list(values.get(given)) else [given] * wanted
    if given is None or len(listed) != wanted:
        count = "the correlation" if wanted == 1 else f"{wanted} correlations,"
        values.problems.append(
            f"{term} needs corr={{'{term.group.name}': ...}}: {count} "
            f"{BETWEEN[kind].format(term.of)}."
        )
        return np.eye(width)
    numbers = np.array([values.number(each, what, -1, 1) for each in listed])
    lags = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    if kind == "ar1":
        return numbers**lags
    return np.append(1, numbers)[lags if kind == "toep" else lags.clip(0, 1)]
