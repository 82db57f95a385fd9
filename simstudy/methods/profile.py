"""A coefficient's likelihood-ratio test, and its profile-likelihood interval."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from simstudy.estimands.functions import Spread
from simstudy.intervals.hypotheses import JointTest, Tests, f_test
from simstudy.intervals.profile import profile_tests
from simstudy.methods import spread_errors, spread_profile
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import SPREAD, Answers, Method
from simstudy.models.abilities import Constrained, Likelihood
from simstudy.models.arrays import Held
from simstudy.models.interface import Estimates


def _maximum(analysis: Analysis[Constrained]) -> Estimates:
    """It must come from the kernel that the refits use."""
    model = analysis.model
    fitter = model.likelihood_fitter(analysis.fitter)
    nothing = Held(np.zeros((len(model), len(model.design.names))), np.zeros(len(model)))
    return analysis.once_a_fit("holding nothing", lambda: model.fit_holding(fitter, nothing))


def _profile(analysis: Analysis[Constrained], level: float) -> Answers:
    model = analysis.model
    matrix = np.broadcast_to(analysis.matrix, (len(model), *analysis.matrix.shape[1:]))
    best = _maximum(analysis)

    def refit(sets: NDArray, contrasts: NDArray, values: NDArray) -> NDArray:
        logliks = np.empty(len(sets))
        for piece in model.pieces(len(sets)):
            some = sets[piece]
            held = Held(matrix[some, contrasts[piece]], values[piece])
            found = model.take(some).fit_holding(best.fitter, held, best.take(some))
            logliks[piece] = np.where(found.scored, found.loglik, np.nan)
        return logliks

    loglik = np.where(best.scored, best.loglik, np.nan)
    estimate, se = analysis.contrasts_at(best)
    return analysis.tested(profile_tests(estimate, se, loglik, refit, level, analysis.nulls), best)


def _likelihood_ratio(analysis: Analysis[Constrained], matrix: NDArray) -> JointTest:
    """The smaller model keeps the columns that the contrasts leave free, and one held at 0."""
    model, design, q = analysis.model, analysis.model.design, matrix.shape[1]
    best = _maximum(analysis)
    scale = np.abs(design.X).max(-2).clip(1e-300)[..., None, :]
    axes = np.linalg.svd(np.nan_to_num(matrix / scale))[2][:, q - 1 :] / scale
    x = design.X @ (axes[0] if len(axes) == 1 else axes).mT
    count = x.shape[-1]
    fewer = replace(design, X=x, names=design.names[:count], column_terms=(), all_names=())
    held = Held(np.tile(np.eye(count)[0], (len(model), 1)), np.zeros(len(model)))
    smaller = model.on(fewer, model.used).fit_holding(best.fitter, held)
    fall = np.where(best.scored & smaller.scored, best.loglik - smaller.loglik, np.nan)
    return f_test(np.maximum(2 * fall, 0) / q, q, np.inf)


def _of_spreads(analysis: Analysis[Likelihood], level: float) -> Answers:
    """The limits are those of the full likelihood. The estimate stays the fit's own."""
    best = analysis.fit(analysis.model.likelihood_fitter(analysis.fitter))
    return _profiles_of_spreads(analysis, best, level)


def _of_spreads_restricted(analysis: Analysis[Likelihood], level: float) -> Answers:
    restricted = analysis
    if analysis.fitter != "reml":
        restricted = Analysis(analysis.model, "reml", analysis.question)
    return _profiles_of_spreads(restricted, restricted.estimates, level)


def _profiles_of_spreads(analysis: Analysis[Likelihood], best: Estimates, level: float) -> Answers:
    model, own = analysis.model, analysis.estimates
    found = [
        _profile_of_spread(model, best, spread, level, analysis.nulls[:, [place]])
        for place, spread in enumerate(analysis.question.spreads.values())
    ]
    tests = Tests(*(np.hstack(part) for part in zip(*found, strict=True)))
    values = [spread.value(model.parameters(own)) for spread in analysis.question.spreads.values()]
    if spread_errors.has_errors(model, analysis.fitter):
        tests = tests._replace(se=spread_errors.standard_errors(analysis))
    return analysis.tested(tests._replace(estimate=np.stack(values, axis=1)), own)


def _profile_of_spread(
    model: Likelihood, best: Estimates, spread: Spread, level: float, null: NDArray
) -> Tests:
    search = spread_profile.Search(model, best, spread)

    def refit(sets: NDArray, _: NDArray, values: NDArray) -> NDArray:
        return search.maximum_holding(sets, values)

    centre = spread_profile.unbounded(spread, spread.value(search.at))[:, None]
    step, least = search.typical_step()[:, None], 0.0 if spread.effect else -np.inf
    loglik = np.where(best.scored, model.loglik(best.fitter, search.at), np.nan)
    null = spread_profile.unbounded(spread, null)
    possible = np.isfinite(null)  # a residual SD of 0 is not
    null = np.where(possible, null, centre)
    tests = profile_tests(centre, step, loglik, refit, level, null, least)
    lower, upper = (spread_profile.reported(spread, each) for each in (tests.lower, tests.upper))
    return tests._replace(se=tests.df, lower=lower, upper=upper, p_value=tests.p_value * possible)


RESTRICTED = Method(
    "recommended",
    _of_spreads_restricted,
    "The interval from the profile of the restricted likelihood.",
    targets=(SPREAD,),
    needs=(Likelihood,),
)
PROFILE = Method(
    "profile",
    _profile,
    __doc__,
    needs=(Constrained,),
    jointly=_likelihood_ratio,
    by_delta=False,
    of_spreads=Method(
        "profile",
        _of_spreads,
        "The profile-likelihood interval, which ends at 0 where the likelihood allows that.",
        targets=(SPREAD,),
        needs=(Likelihood,),
    ),
    cost=3e-3,
)
