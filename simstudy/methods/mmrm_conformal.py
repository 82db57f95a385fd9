"""`conformal` for an MMRM: calibrated on subjects that the refits did not see.

A subject with no response is calibrated on held-out responses alone. One with some is calibrated on
each held-out response given its subject's earlier ones.
"""

from typing import Any

import numpy as np

from simstudy.intervals import cross_conformal
from simstudy.models.mmrm.block import MmrmBlock
from simstudy.models.mmrm.likelihood import MmrmEstimates, Subjects
from simstudy.models.mmrm.prediction import Linearised
from simstudy.models.mmrm.simulate import is_observed
from simstudy.numerics import threefry
from simstudy.numerics.compile.data_sets import as_block, selected
from simstudy.study import Interval, Status

_FOLDS = 10


def _held_out_errors(
    subjects: Subjects, observed: np.ndarray, folds: np.ndarray, fit: MmrmEstimates, reml: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised, as [subjects, visits]: alone, and given the earlier visits. NaN if none."""
    rows, pattern = np.asarray(subjects.rows), np.asarray(subjects.pattern)
    seen, no_pattern = folds != np.arange(_FOLDS)[:, None], len(subjects.patterns.group)
    left: Any = rows * seen[..., None, None], np.where(seen, pattern, no_pattern)
    block = MmrmBlock(Subjects._make([*left, as_block(subjects.patterns, _FOLDS)]))
    refits = block.fit(reml, as_block(fit, _FOLDS))
    scored = observed & (np.asarray(refits.status) <= Status.BOUNDARY)[folds, None]
    covariance = block.covariance(refits.theta)[folds, pattern.clip(0, no_pattern - 1)]
    covariance = np.where(scored[..., None] & scored[:, None], covariance, np.eye(rows.shape[1]))
    errors = rows[..., -1] - (rows[..., :-1] @ np.asarray(refits.coef)[folds, :, None])[..., 0]
    errors = np.where(scored, errors, 0.0)
    root = np.linalg.cholesky(covariance * (1 + 1e-9 * np.eye(rows.shape[1])))
    given = np.linalg.solve(root, errors[..., None])[..., 0]
    alone = errors / np.sqrt(np.einsum("svv->sv", covariance))
    later = scored & (scored.cumsum(1) > 1)
    return np.where(scored, alone, np.nan), np.where(later, given, np.nan)


def _reach(
    subjects: Subjects, errors: np.ndarray, folds: np.ndarray, new_x: np.ndarray, level: float
) -> np.ndarray | None:
    subject, visit = np.nonzero(~np.isnan(errors))
    if len(np.unique(subject)) < cross_conformal.fewest_units(level):
        return None
    x = np.asarray(subjects.rows)[subject, visit, :-1]
    features = cross_conformal.curved(x, new_x.reshape(-1, x.shape[1]))
    found = cross_conformal.reach(errors[subject, visit], folds[subject], subject, *features, level)
    return found.reshape(new_x.shape[:2])


def conformal(
    data: Any,
    block: MmrmBlock,
    fit: MmrmEstimates,
    linearised: Linearised,
    key: np.ndarray,
    level: float,
    reml: bool,
) -> dict[str, Interval]:
    moments, observed = linearised.moments, is_observed(block.subjects)
    has_history = is_observed(data.new).any(-1, keepdims=True)
    reach = np.full(moments.estimate.shape, np.nan)
    for index in np.flatnonzero(fit.status <= Status.BOUNDARY):
        subjects, own, new = selected((block.subjects, fit, data.new), index)
        shuffled = threefry.uniform(key[index], observed.shape[1:2])
        folds = np.lexsort([shuffled, ~observed[index].any(1)]).argsort() % _FOLDS
        kinds = _held_out_errors(subjects, observed[index], folds, own, reml)
        for history, errors in enumerate(kinds):
            if (found := _reach(subjects, errors, folds, new.rows[..., :-1], level)) is not None:
                reach[index] = np.where(has_history[index] == history, found, reach[index])
    half, answers = reach * np.sqrt(np.maximum(moments.noise, 0)), {}
    for name, (estimate, own), response in data.by_target((moments.estimate, half)):
        lacking = np.isnan(own) & (fit.status <= Status.BOUNDARY)[:, None]
        if response:
            answers[name] = Interval(
                estimate,
                estimate - own,
                estimate + own,
                status=np.where(lacking, Status.ERROR, fit.status[:, None]),
                reasons={cross_conformal.too_few("subjects", level): lacking}
                | MmrmBlock.reasons(fit),
            )
    return answers
