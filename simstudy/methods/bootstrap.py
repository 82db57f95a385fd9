"""The parametric bootstrap: one loop of simulating and refitting, for every target."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families.family import Predictors
from simstudy.intervals import hypotheses
from simstudy.intervals.bootstrap import TOO_FEW_PIVOTS, draw_tallies, pivots, studentized_limits
from simstudy.intervals.hypotheses import JointTest
from simstudy.methods.analysis import Analysis, Question
from simstudy.methods.method import SPREAD, Answers, InCheck, Method
from simstudy.methods.quantity import TARGETS
from simstudy.methods.scales import on_each_scale, with_outcome
from simstudy.methods.wald import AT_THE_MODES, Predictor, has_data
from simstudy.models.abilities import Limits, Marginal, known_or_fresh, with_own_levels
from simstudy.models.arrays import Effects, Parameters, times
from simstudy.models.interface import Estimates, Model
from simstudy.models.structure import term_of
from simstudy.numerics import threefry
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Interval, Parameter

OPTIONS = {
    "bootstrap": Parameter(
        999, "data sets that a bootstrap draws and refits", at_least=19, at_most=100_000
    )
}
_MOST_PIVOTS = 2.5e7
_SECONDS_A_DRAW = 3e-4


class Drawn(NamedTuple):
    """Some of one data set's draws. `keys` are for whatever else they need."""

    model: Model
    truth: Parameters
    effects: Effects
    keys: NDArray


def draws_of(
    model: Model,
    index: int,
    truth: Parameters,
    effects: Effects | None,
    key: NDArray,
    count: int,
    extra_rows: int = 0,
) -> Iterator[Drawn]:
    """Data sets like the one at `index`, in pieces that fit in memory.

    `truth` and `effects` are those of all the data sets. Without `effects` they are drawn anew.
    """
    one, keys = model.in_order(index), threefry.split(key[index], count)
    truth, effects = selected((truth, effects), np.s_[index : index + 1])
    for piece in one.pieces(count, extra_rows):
        for_data, for_the_rest = threefry.split(keys[piece], 2)
        drawn = one.simulate(for_data, truth, effects)
        yield Drawn(one.with_responses(drawn.y), truth, drawn.effects, for_the_rest)


def _of_refits(
    analysis: Analysis,
    key: NDArray,
    count: int,
    statistics: Callable[[int, Model, Estimates], NDArray],
    width: int,
) -> NDArray:
    """[draws, sets, width], from data like each data set's, by its index. NaN where a fit fails."""
    model, estimates = analysis.model, analysis.estimates
    truth, found = model.parameters(estimates), np.full((count, len(model), width), np.nan)
    for index in np.flatnonzero(estimates.scored).tolist():
        parts = []
        for drawn in draws_of(model, index, truth, None, key, count):
            refits = drawn.model.fit(analysis.fitter)
            values = statistics(index, drawn.model, refits)
            parts.append(np.where(refits.scored[:, None], values, np.nan))
        found[:, index] = np.concatenate(parts)
    return found


def _require_enough(bootstrap: int, level: float, tails: int = 1) -> None:
    if bootstrap < (fewest := int(np.ceil(tails / (1 - level) - 1 - 1e-9))):
        raise SimstudyError(f"At level {level:g}, bootstrap must be {fewest} or more.")


def _test(analysis: Analysis, level: float, key: NDArray, bootstrap: int) -> Answers:
    _require_enough(bootstrap, level)
    estimate, se = analysis.contrasts_at(analysis.estimates)

    def t_statistics(index: int, _: Model, refits: Estimates) -> NDArray:
        again, its_se = analysis.asking(analysis.question.of_set(index)).contrasts_at(refits)
        return pivots(again - estimate[index], its_se**2, refits.scored)

    found = _of_refits(analysis, key, bootstrap, t_statistics, estimate.shape[1])
    tests = hypotheses.bootstrap_tests(estimate, se, found, level, analysis.nulls)
    return analysis.tested(tests, analysis.estimates)


def _joint_test(analysis: Analysis, matrix: NDArray, key: NDArray, bootstrap: int) -> JointTest:
    """Wald's F, against those of the refits about the estimates."""
    estimates = analysis.estimates

    def f_statistic(own: NDArray, coef: NDArray, covariance: NDArray) -> NDArray:
        return hypotheses.wald_f(times(own, coef), own @ covariance @ own.mT, np.inf).statistic

    def of_refits(index: int, _: Model, refits: Estimates) -> NDArray:
        errors = refits.coef - estimates.coef[index]
        return f_statistic(matrix[index % len(matrix)], errors, refits.coef_cov)[:, None]

    statistic = f_statistic(matrix, estimates.coef, estimates.coef_cov)
    found = _of_refits(analysis, key, bootstrap, of_refits, 1)[..., 0]
    count = (~np.isnan(found)).sum(0)
    p_value = np.where(count > 0, (1 + (found >= statistic).sum(0)) / (count + 1), np.nan)
    return JointTest(statistic, matrix.shape[1], np.full(len(count), np.nan), p_value)


def _of_spreads(analysis: Analysis, level: float, key: NDArray, bootstrap: int) -> Answers:
    _require_enough(bootstrap, level, tails=2)
    spreads, estimates = analysis.question.spreads.values(), analysis.estimates

    def values(_: int, model: Model, fitted: Estimates) -> NDArray:
        parameters = model.parameters(fitted)
        return np.stack([spread.value(parameters) for spread in spreads], axis=1)

    found = _of_refits(analysis, key, bootstrap, values, len(spreads))
    estimate = values(0, analysis.model, estimates)
    tests = hypotheses.percentile_tests(estimate, found, level, analysis.nulls)
    return analysis.tested(tests, estimates)


TEST = Method(
    "parametric_bootstrap",
    _test,
    "A coefficient's t statistic, against those of refits to simulated data.",
    when=lambda model, fitter: has_data(model, fitter) and not isinstance(model, Marginal),
    options=OPTIONS,
    jointly=_joint_test,
    of_spreads=Method(
        "parametric_bootstrap",
        _of_spreads,
        "Percentiles of the estimates from simulated data.",
        targets=(SPREAD,),
        options=OPTIONS,
    ),
    size=8,
    cost=_SECONDS_A_DRAW,
    revision=2,
)


def _true_at(rows: Design, drawn: Drawn, keys: NDArray) -> Predictors:
    """A row's new levels always get effects of their own."""
    model = drawn.model.on(with_own_levels(rows))
    fresh = model.draw_effects(keys, drawn.truth)
    effects = [
        known_or_fresh(known, term_of(effect).codes, new)
        for known, effect, new in zip(drawn.effects, rows.random, fresh, strict=True)
    ]
    return model.predictors(drawn.truth, effects)


def _pivots(
    predictor: Predictor, rows: Design, drawn: Drawn, options: dict[str, object]
) -> tuple[NDArray, dict[str, NDArray]]:
    """[draws, each row for the link and then for the mean], and counts of what went wrong."""
    for_new, for_predictor = threefry.split(drawn.keys, 2)
    analysis = Analysis(drawn.model, predictor.fitter, Question(rows=rows))
    refits, found = predictor.of(analysis, for_predictor, options)
    true = _true_at(rows, drawn, for_new)
    errors = [
        found.at.eta - eta for eta in (true.eta, drawn.model.family.equivalent_eta(found.at, true))
    ]
    roots = drawn.model.parameters(refits).roots
    least = np.min([np.abs(root).max((1, 2)) for root in roots] or [1 + 0 * refits.status], 0)
    mse = np.hstack([found.mse, found.mse_for_mean])
    return pivots(np.hstack(errors), mse, refits.scored), draw_tallies(
        found.mse, refits.scored, least
    )


def _interval(
    predictor: Predictor,
    redraw: bool,
    analysis: Analysis,
    level: float,
    key: NDArray,
    bootstrap: int,
    **options: object,
) -> Answers:
    """Algorithm 1 of Yang (2013). The draws come from the model's most exact fit."""
    model, count = analysis.model, analysis.rows.n_rows
    if bootstrap * count > _MOST_PIVOTS:
        raise SimstudyError(
            f"bootstrap={bootstrap} with {count:,} rows to predict needs too much memory: keep "
            f"their product under {_MOST_PIVOTS:,.0f}, or use method='recommended'."
        )
    for_own, for_draws = threefry.split(key, 2)
    estimates, found = predictor.of(analysis, for_own, options)
    source = analysis.fit(model.fitters[0])
    truth, effects = model.parameters(source), None if redraw else model.best_effects(source)
    estimate, mse = np.tile(found.at.eta, 2), np.hstack([found.mse, found.mse_for_mean])
    lower, upper = np.full((2, *mse.shape), np.nan)
    too_few, tallies = np.zeros(mse.shape, bool), dict[str, NDArray]()
    for index in np.flatnonzero(estimates.scored & source.scored).tolist():
        rows, parts = analysis.rows.of_sets(index), []
        for drawn in draws_of(model, index, truth, effects, for_draws, bootstrap, count):
            part, counted = _pivots(predictor, rows, drawn, options)
            parts.append(part)
            for name, each in counted.items():
                tallies.setdefault(name, np.zeros((len(model), count)))[index] += each
        limits = studentized_limits(estimate[index], mse[index], np.concatenate(parts), level)
        lower[index], upper[index], too_few[index] = limits
    both = np.stack([estimate, lower, upper, np.sqrt(mse)])
    link, for_mean = (Interval(*half) for half in np.split(both, 2, axis=-1))
    failures = {
        TOO_FEW_PIVOTS: too_few[:, :count],
        _no_source(source): np.repeat(~source.scored[:, None], count, 1),
    }
    link = with_outcome(link._replace(diagnostics=tallies), estimates, failures)
    return on_each_scale(analysis, Limits(link, for_mean, found.at), level)


def _no_source(source: Estimates) -> str:
    return f"the {source.fitter} fit that the draws come from failed"


def _of_own_fitter(name: str, model: Model, fitter: str) -> InCheck:
    own = name == model.likelihood_fitter(fitter)
    return InCheck.IF_SLOW_ONES_ARE_WANTED if own else InCheck.IF_NAMED


def bootstraps_of(predictor: Predictor) -> list[Method]:
    kinds = [
        ("_boot", False, "effects held at their best predictors"),
        ("_uboot", True, "effects redrawn"),
    ]
    return [
        Method(
            predictor.name + suffix,
            partial(_interval, predictor, redraw),
            f"`{predictor.name}` with bootstrap percentiles ({words})",
            targets=TARGETS,
            needs=predictor.needs,
            when=predictor.serves,
            options={**OPTIONS, **predictor.options},
            in_check=partial(_of_own_fitter, predictor.name),
            alike=True,
            size=8,
            cost=_SECONDS_A_DRAW,
            revision=2,
        )
        for suffix, redraw, words in kinds
    ]


OF_PLUG_INS = [method for predictor in AT_THE_MODES for method in bootstraps_of(predictor)]
