"""Every estimand and hypothesis, brought to what a method answers: two-sided tests of contrasts.

A smooth function stands as its tangent at the estimates. A one-sided test at 1 - level is one side
of the two-sided test at twice that, and equivalence is two of them. Every interval is at `level`.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from simstudy.errors import SimstudyError
from simstudy.estimands.functions import Function, Joint, Linear, Smooth, Spread, Tangent
from simstudy.hypothesis import Hypothesis
from simstudy.intervals.hypotheses import inverse_root, variances
from simstudy.methods.analysis import Analysis, Question
from simstudy.methods.method import COEFFICIENT, Answers, Method
from simstudy.methods.registry import Offered
from simstudy.models.abilities import ParameterCovariance
from simstudy.models.interface import Estimates, Model
from simstudy.study import Interval, Status

_NO_TANGENT = "At the estimates it has no standard error, or it is a ratio that is not above 0."
_NO_TEST = "The joint test has no p-value: too few degrees of freedom, or its refits failed."
_FOR_SPREADS = ("recommended", "profile", "parametric_bootstrap")  # the best first


class AsContrast(NamedTuple):
    """On its link's scale, the estimand is `shift + stretch * contrast`. Those are [] or [sets].

    failed: the data sets for which there is no such contrast.
    """

    weights: NDArray
    shift: NDArray | float = 0.0
    stretch: NDArray | float = 1.0
    failed: NDArray | None = None


def serving(
    entries: Sequence[Method], function: Function, model: Model, fitter: str
) -> Method | None:
    """The entry, among those of one name, that answers it."""
    for entry in entries:
        if isinstance(function, Spread):
            if entry.of_spreads is not None and entry.of_spreads.serves(model, fitter):
                return entry.of_spreads
        elif isinstance(function, Joint):
            if entry.jointly is not None:
                return entry
        elif COEFFICIENT in entry.targets and (entry.by_delta or isinstance(function, Linear)):
            return entry
    return None


def methods_serving(offered: Offered, function: Function, model: Model, fitter: str) -> list[str]:
    """The default first."""
    names = [x for x in offered.tests if serving(offered.named(x), function, model, fitter)]
    if isinstance(function, Spread):
        return [name for name in dict.fromkeys([*_FOR_SPREADS, *names]) if name in names]
    return names


def level_problems(hypotheses: Sequence[object], level: float) -> Iterator[str]:
    sided = any(isinstance(x, Hypothesis) and x.alternative != "two_sided" for x in hypotheses)
    if sided and level <= 0.5:
        yield f"A one-sided test is at 1 - level, so level must be above 0.5, not {level:g}."


def estimated(
    analysis: Analysis,
    entries: Sequence[Method],
    functions: Mapping[str, Function],
    keys: NDArray,
    settings: Mapping[str, object],
) -> Answers:
    """By the entries of one name, for the functions that they serve."""
    narrower = {**settings, "level": round(2 * cast(float, settings["level"]) - 1, 12)}
    answers: Answers = {}
    together: dict[tuple[Method, bool], dict[str, Function]] = {}
    with np.errstate(all="ignore"):
        for name, function in functions.items():
            entry = serving(entries, function, analysis.model, analysis.fitter)
            if entry is not None and isinstance(function, Joint):
                answers[name] = _jointly(analysis, entry, function, keys, settings)
            elif entry is not None:
                one_sided = function.hypothesis.alternative in ("greater", "less")
                together.setdefault((entry, one_sided), {})[name] = function
        for (entry, one_sided), some in together.items():
            answers |= _singly(analysis, entry, some, keys, narrower if one_sided else settings)
            if untested := {x: some[x] for x in some if _lacks_test(some[x], answers.get(x))}:
                found = _singly(analysis, entry, untested, keys, narrower)
                answers |= {name: _widened(found[name], untested[name]) for name in found}
    return {name: answers[name] for name in functions if name in answers}


def fit_of(entry: Method, analysis: Analysis) -> Estimates:
    return entry.own_fit(analysis) if entry.own_fit else analysis.estimates


def _lacks_test(function: Function, answer: Interval | None) -> bool:
    is_equivalence = function.hypothesis.alternative == "equivalent"
    return is_equivalence and answer is not None and answer.p_value is None


def _widened(answer: Interval, function: Function) -> Interval:
    """A method with no p-value tests equivalence by its interval at 2 level - 1. Widened to hold
    the margins' middle, that is an interval at `level` (Berger and Hsu, 1996)."""
    middle = np.mean(function.hypothesis.margins)
    lower, upper = np.minimum(answer.lower, middle), np.maximum(answer.upper, middle)
    return answer._replace(lower=lower, upper=upper)


def _jointly(
    analysis: Analysis, entry: Method, joint: Joint, keys: NDArray, settings: Mapping[str, object]
) -> Interval:
    """Its estimate is F."""
    estimates = fit_of(entry, analysis)
    test = analysis.joint_test(entry, joint.matrix(estimates.coef_cov), keys, settings)
    lacking = estimates.scored & np.isnan(test.p_value)
    return Interval(
        test.statistic,
        status=np.where(lacking, Status.ERROR, estimates.status),
        reasons={_NO_TEST: lacking, **estimates.reasons},
        diagnostics=None if np.isnan(test.df).all() else {"df": test.df},
        p_value=test.p_value,
    )


def _singly(
    analysis: Analysis,
    entry: Method,
    functions: Mapping[str, Function],
    keys: NDArray,
    settings: Mapping[str, object],
) -> Answers:
    """A function is asked about once for each of its margins."""
    forms = {
        name: analysis.once((name, entry.own_fit), partial(_as_contrast, analysis, entry, function))
        for name, function in functions.items()
    }
    key = "question", entry.own_fit, *functions
    asked = analysis.once(key, partial(_asking, analysis, functions, forms))
    found, answers = asked.answer([entry], keys, settings), {}
    for name, function in functions.items():
        labels = _labels(name, function)
        if all(label in found for label in labels):
            answers[name] = _reported(function, forms[name], [found[label] for label in labels])
    return answers


def _labels(name: str, function: Function) -> list[str]:
    return [f"{place} {name}" for place in range(len(function.hypothesis.margins))]


def _asking(
    analysis: Analysis, functions: Mapping[str, Function], forms: Mapping[str, AsContrast]
) -> Analysis:
    contrasts, spreads, nulls = {}, {}, dict[str, NDArray | float]()
    for name, function in functions.items():
        form = forms[name]
        for label, margin in zip(_labels(name, function), function.hypothesis.margins, strict=True):
            null = (function.link(np.float64(margin)) - form.shift) / form.stretch
            null = np.where(np.isfinite(null), null, 0.0)
            nulls[label] = null if null.ndim else float(null)
            if isinstance(function, Spread):
                spreads[label] = function
            else:
                contrasts[label] = form.weights
    return analysis.asking(Question(contrasts, nulls=nulls, spreads=spreads))


def _as_contrast(analysis: Analysis, entry: Method, function: Function) -> AsContrast:
    if isinstance(function, Linear):
        return AsContrast(function.weights, function.shift)
    if isinstance(function, Smooth):
        model, estimates = analysis.model, fit_of(entry, analysis)
        return along_tangent(model, estimates, function.tangent(model.parameters(estimates)))
    return AsContrast(np.empty(0))


def along_tangent(model: Model, estimates: Estimates, tangent: Tangent) -> AsContrast:
    """The other parameters' errors are partly those of the coefficients, which adds to the
    contrast. What is left of them is independent of it, and stretches its interval.

    With one data set, the tangent may have a row for each of several functions.
    """
    if not (p := estimates.coef.shape[1]):
        raise SimstudyError(
            "A population's mean is tested as a coefficient is, and this model has no coefficient."
        )
    gradient = tangent.gradient + np.zeros((len(tangent.value), 1))
    weights, others, apart = gradient[:, :p], gradient[:, None, p:], np.zeros(len(gradient))
    if others.any() and isinstance(model, ParameterCovariance):
        whole = model.parameter_covariance(estimates)
        white = inverse_root(whole[:, :p, :p])
        shared = others @ whole[:, p:, :p] @ white.mT
        weights = weights + (shared @ white)[:, 0]
        apart = (variances(others, whole[:, p:, p:]) - (shared**2).sum(-1))[:, 0].clip(0)
    stretch = np.sqrt(1 + apart / variances(weights[:, None], estimates.coef_cov)[:, 0])
    shift = tangent.value - stretch * (weights * estimates.coef).sum(1)
    failed = ~(estimates.scored & np.isfinite(shift))
    weights = np.where(failed[:, None], np.eye(p)[0], weights)
    return AsContrast(weights, np.where(failed, np.nan, shift), stretch, failed)


def _reported(function: Function, form: AsContrast, found: Sequence[Interval]) -> Interval:
    """On the estimand's own scale, and as a test of its hypothesis."""
    answer, link = found[0], function.link
    on_link = [form.shift + form.stretch * part for part in answer[:3]]
    estimate, lower, upper = map(link.inverse, on_link)
    se = None if answer.se is None else answer.se * form.stretch * link.slope(on_link[0])
    margins, alternative, _ = function.hypothesis
    p_value = None
    if answer.p_value is not None and alternative == "two_sided":
        p_value = answer.p_value * np.isfinite(link(np.float64(margins[0])))
    elif answer.p_value is not None:
        above = _one_sided(found[0].p_value, estimate > margins[0])
        below = _one_sided(found[-1].p_value, estimate < margins[-1])
        p_value = {"greater": above, "less": below}.get(alternative, np.maximum(above, below))
    least, most = function.limits
    if alternative == "greater":
        upper = np.where(np.isnan(lower), np.nan, most)
    if alternative == "less":
        lower = np.where(np.isnan(upper), np.nan, least)
    answer = answer._replace(estimate=estimate, lower=lower, upper=upper, se=se, p_value=p_value)
    if form.failed is None:
        return answer
    unexplained = form.failed & (answer.status <= Status.BOUNDARY)
    return answer._replace(
        status=np.where(unexplained, Status.ERROR, answer.status),
        reasons={_NO_TANGENT: unexplained, **(answer.reasons or {})},
    )


def _one_sided(two_sided: NDArray, as_claimed: NDArray) -> NDArray:
    return np.where(as_claimed, two_sided / 2, 1 - two_sided / 2)


def require_served(method: str, what: object, able: Sequence[str]) -> None:
    if method not in able:
        others = f"These can: {', '.join(able)}." if able else "No method can, for this model."
        raise SimstudyError(f"'{method}' cannot serve {what}. {others}")
