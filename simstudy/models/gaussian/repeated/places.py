"""Where the rows of an MMRM lie in the kernels' arrays, and what they cannot identify."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from simstudy.data.design import Design, Repeated
from simstudy.errors import SimstudyError, raise_problems
from simstudy.models.gaussian.repeated.likelihood import Patterns
from simstudy.models.gaussian.repeated.structures import STRUCTURES

_FAR = 1e30  # the distance to a slot that holds no row
_MOST_VISITS = 100
_MOST_COVARIANCES = 20_000_000  # entries, in a matrix for each pattern of visits
_WORKING_MATRICES = 16  # that a fit needs, however few the patterns


def repeated(design: Design) -> Repeated:
    assert design.repeated is not None
    return design.repeated


def _slots(term: Repeated, subject: np.ndarray) -> tuple[np.ndarray, int]:
    """A row's visit or, for a spatial structure, its rank within its subject."""
    if term.visit is not None:
        return term.visit.codes, term.visit.n_known
    assert term.coordinates is not None
    order = np.lexsort([*term.coordinates.T, subject])
    slot = np.empty_like(order)
    slot[order] = np.arange(len(order)) - np.searchsorted(subject[order], subject[order])
    return slot, int(slot.max()) + 1


def typical_distance(design: Design) -> float:
    """The median step between a subject's neighbouring rows: the unit of a spatial range."""
    term = repeated(design)
    if term.coordinates is None:
        return 1.0
    order = np.lexsort([*term.coordinates.T, term.subject.codes])
    steps = np.linalg.norm(np.diff(term.coordinates[order], axis=0), axis=1)
    within = steps[np.diff(term.subject.codes[order]) == 0]
    return float(np.median(within)) if within.size else 1.0


def places(
    design: Design, is_observed: np.ndarray, unit_distance: float
) -> tuple[Patterns, np.ndarray, np.ndarray, np.ndarray]:
    """The patterns of visits, each subject's pattern, and each row's subject and slot."""
    term = repeated(design)
    used, subject = np.unique(term.subject.codes, return_inverse=True)
    slot, visits = _slots(term, subject)
    if term.visit is not None and visits > _MOST_VISITS:
        raise SimstudyError(
            f"'{term.visit.name}' has {visits:,} levels, and {term.structure} takes at most "
            f"{_MOST_VISITS} visits. For times that differ between subjects, use sp_exp."
        )

    def spread(values: np.ndarray, empty: Any) -> np.ndarray:
        table = np.full((len(used), visits, *values.shape[1:]), empty)
        table[subject, slot] = values
        return table

    observed = spread(is_observed, False)
    group = spread(term.group.codes if term.group else np.zeros_like(slot), 0).max(1)
    keys = [observed, group]
    if term.coordinates is not None:
        points, present = spread(term.coordinates, 0.0), spread(np.ones_like(slot, bool), False)
        keys += [points.reshape(len(points), -1), present]
    _, first, pattern = np.unique(
        np.column_stack(keys), axis=0, return_index=True, return_inverse=True
    )
    distance = None
    if (numbers := max(len(first), _WORKING_MATRICES) * visits**2) > _MOST_COVARIANCES:
        raise SimstudyError(
            f"The series of '{term.subject.name}' are too long: with up to {visits:,} rows each, "
            f"their covariance matrices take {numbers:,} numbers, and the limit is "
            f"{_MOST_COVARIANCES:,}."
        )
    if term.coordinates is not None:
        apart = np.linalg.norm(points[first, :, None] - points[first, None], axis=-1)
        real = present[first, :, None] & present[first, None] | np.eye(visits, dtype=bool)
        distance = np.where(real, apart / unit_distance, _FAR)
    n_groups = term.group.n_known if term.group else 1
    arrays: Any = observed[first], group[first], distance, term.structure, n_groups
    return Patterns(*arrays), pattern, subject, slot


def visits_of_unknown_variance(design: Design) -> np.ndarray:
    """Those that only keep their place among the lags, in a structure with a variance a visit."""
    term = repeated(design)
    if term.visit is None or not STRUCTURES[term.structure].heterogeneous:
        return np.zeros(1, bool)
    return np.bincount(term.visit.codes, minlength=term.visit.n_known) == 0


def require_identified(design: Design, patterns: Patterns) -> None:
    """Refuse a covariance parameter that no subject carries information on."""
    term = repeated(design)
    problems = []
    for code, label in enumerate(term.group.levels if term.group else [""]):
        observed = np.asarray(patterns.observed)[patterns.group == code]
        who = f"subject of {term.group.name} '{label}'" if term.group else "subject"
        problems += [f"No {who} {lack}" for lack in _lacks(term, observed.T @ observed)]
    raise_problems(problems[:5])


def _lacks(term: Repeated, together: np.ndarray) -> Iterator[str]:
    name = term.structure
    if term.visit is not None and term.visit.n_known == 1:
        return
    if not np.triu(together, 1).any():
        yield f"has two observed visits, which {name} needs to estimate a correlation."
        return
    if term.visit is None:
        return
    visits, unseen = (
        term.visit.levels,
        np.setdiff1d(term.visit.codes, np.flatnonzero(np.diag(together))),
    )
    if STRUCTURES[name].heterogeneous and unseen.size:
        yield f"has visit '{visits[unseen[0]]}', so {name} cannot estimate its variance."
    elif name == "us":
        for first, second in np.argwhere(np.triu(~together, 1)):
            yield (
                f"has both visit '{visits[first]}' and visit '{visits[second]}', so us cannot "
                "estimate their covariance. Use a structure with fewer parameters, such as ar1h."
            )
    elif name in ("toep", "toeph"):
        for lag in range(1, len(visits)):
            if not np.diag(together, lag).any():
                yield f"has two visits {lag} apart, so {name} cannot estimate that correlation."
    elif name in ("ad", "adh"):
        from scipy.sparse.csgraph import connected_components  # slow to import

        _, part = connected_components(together)
        for cut in np.flatnonzero(part != part[0])[:1]:
            yield (
                f"links visit '{visits[cut]}' to visit '{visits[0]}', even through other visits, "
                f"so {name} cannot estimate the correlations between them."
            )
