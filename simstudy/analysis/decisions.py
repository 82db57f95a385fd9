"""Each answer's decision on its hypothesis, and the claims about several targets together.

It reads only limits and p-values, so it serves a user's method as it does a built-in one.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.hypothesis import Combined, Hypotheses, Hypothesis, estimand_of, targets_under
from simstudy.study import Interval, Status

NULL_REJECTED, NULL_TRUE, FALSE_REJECTION = "null_rejected", "null_true", "false_rejection"
"""Further columns of the records: 1, 0, or NaN where there is no test."""

_ROUNDING = 1e-10  # a truth that is a sum of coefficients may miss its margin by this share
_PART_FAILED = "one of the estimands that it combines has no test"
_NO_P_VALUES = "holm and bonferroni need a p_value for each estimand"


def is_small(p_value: NDArray, level: float) -> NDArray:
    """1 - 0.9 is less than 0.1, and a bootstrap's p-value can be exactly that."""
    return p_value <= 1 - level + 1e-12


def null_holds(hypothesis: Hypothesis, truth: NDArray | float) -> NDArray:
    """Its boundary included."""
    slack = _ROUNDING * max(1e-2, *map(abs, hypothesis.margins))
    inside = [(low - slack <= truth) & (truth <= high + slack) for low, high in hypothesis.null_set]
    return np.asarray(np.array(inside).any(axis=0))


def adjusted(p_values: NDArray, adjust: str) -> NDArray:
    """The family is on the first axis."""
    count = len(p_values)
    if adjust != "holm":
        return np.minimum(p_values * (count if adjust == "bonferroni" else 1), 1)
    order = np.argsort(p_values, axis=0)
    stepped = (np.take_along_axis(p_values, order, 0).T * np.arange(count, 0, -1)).T
    rising = np.minimum(np.maximum.accumulate(stepped, axis=0), 1)
    found = np.take_along_axis(rising, np.argsort(order, axis=0), 0)
    return np.where(np.isnan(p_values).any(0), np.nan, found)


def combined_p_value(claim: Combined, p_values: NDArray) -> NDArray:
    each = adjusted(p_values, claim.adjust)
    return each.max(0) if claim.every else each.min(0)


def decided(
    hypotheses: Hypotheses, truth: Mapping[str, Any], answers: Mapping[str, Interval], level: float
) -> tuple[dict[str, Any], dict[str, Interval]]:
    """The answers with their decisions, and after them the combined claims that they settle.

    Arrays start with an axis of replicates, and a p-value is among the diagnostics. A joint test
    and a combined claim estimate nothing, so their truth is NaN.
    """
    truths, found = dict(truth), dict(answers)
    for target, answer in answers.items():
        hypothesis = hypotheses.get(estimand_of(target, hypotheses) or "")
        if isinstance(hypothesis, Hypothesis):
            found[target] = _decided(hypothesis, np.asarray(truth[target], float), answer, level)
            if hypothesis.joint:
                truths[target] = np.full(np.shape(truth[target]), np.nan)
    for name, claim in hypotheses.items():
        if isinstance(claim, Combined) and (parts := members(claim, hypotheses, truth, answers)):
            found[name] = _combined(claim, [found[target] for target in parts], level)
            truths[name] = np.full(found[name].estimate.shape, np.nan)
    return truths, found


def members(
    claim: Combined, hypotheses: Hypotheses, targets: Collection[str], answered: Collection[str]
) -> list[str]:
    """The claim's targets, or none unless all of them are answered."""
    each = [targets_under([name], hypotheses, targets) for name in claim.members]
    found = list(dict.fromkeys(target for own in each for target in own))
    return found if all(each) and all(target in answered for target in found) else []


def _like(value: Any, truth: NDArray) -> NDArray:
    """A field that is absent, one number, one for each replicate, or of the truth's shape."""
    array = np.asarray(np.nan if value is None else value, float)
    return np.broadcast_to(array.T, truth.T.shape).T


def _decided(hypothesis: Hypothesis, truth: NDArray, answer: Interval, level: float) -> Interval:
    """By the p-value, or else by an interval that has nothing in common with the null."""
    noted = dict(answer.diagnostics or {})
    p_value, lower, upper = (_like(x, truth) for x in (noted.get("p_value"), *answer[1:3]))
    apart = np.all([(lower > high) | (upper < low) for low, high in hypothesis.null_set], axis=0)
    by_limits = np.where(np.isnan(lower) | np.isnan(upper), np.nan, apart)
    noted[NULL_REJECTED] = np.where(np.isnan(p_value), by_limits, is_small(p_value, level))
    noted[NULL_TRUE] = np.where(np.isnan(truth), np.nan, null_holds(hypothesis, truth))
    if hypothesis.joint:  # its statistic may be left out
        estimate = _like(answer.estimate, truth)
        answer = answer._replace(estimate=np.where(np.isnan(estimate), p_value, estimate))
    return answer._replace(diagnostics=noted)


def _combined(claim: Combined, parts: Sequence[Interval], level: float) -> Interval:
    """Its estimate is the number of members that are rejected."""
    notes = [part.diagnostics or {} for part in parts]
    count = len(notes[0][NULL_TRUE])

    def stacked(values: Sequence[Any]) -> NDArray:
        """[members, replicates]."""
        pairs = zip(values, notes, strict=True)
        return np.hstack([_like(x, own[NULL_TRUE]).reshape(count, -1) for x, own in pairs]).T

    rejected, true, p_values = (
        stacked([own.get(name) for own in notes]) for name in (NULL_REJECTED, NULL_TRUE, "p_value")
    )
    status = stacked([part.status for part in parts]).max(0)
    unusable = np.isnan(rejected + stacked([part.estimate for part in parts])).any(0)
    failed = (status > Status.BOUNDARY) | unusable
    lacking = np.zeros(count, bool)
    if claim.adjust != "none":
        rejected = is_small(adjusted(p_values, claim.adjust), level)
        lacking = np.isnan(p_values).any(0) & ~failed
    rejected, true = rejected == 1, true == 1
    noted = {
        "p_value": combined_p_value(claim, p_values),
        NULL_REJECTED: rejected.all(0) if claim.every else rejected.any(0),
        NULL_TRUE: true.any(0) if claim.every else true.all(0),
    }
    if not claim.every:
        noted[FALSE_REJECTION] = np.where(true.any(0), (rejected & true).any(0), np.nan)
    return Interval(
        rejected.sum(0),
        status=np.where((failed | lacking) & (status <= Status.BOUNDARY), Status.ERROR, status),
        reasons={_PART_FAILED: failed, _NO_P_VALUES: lacking},
        diagnostics=noted,
    )
