"""Yang's predictors and Bayes interval in the registry, for any design that has them."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families.family import Predictors
from simstudy.methods.analysis import Analysis
from simstudy.methods.bootstrap import bootstraps_of
from simstudy.methods.method import Answers, InCheck, Method, WhenChecked
from simstudy.methods.papers.yang2013 import bayes
from simstudy.methods.papers.yang2013.wald import OPTIONS, WALD
from simstudy.methods.quantity import TARGETS
from simstudy.methods.scales import on_each_scale
from simstudy.methods.wald import Predictor
from simstudy.models.abilities import Limits
from simstudy.models.generalized.random_intercept.expected import has_exact_sums
from simstudy.models.generalized.random_intercept.model import FastFit, InterceptModel
from simstudy.models.interface import Estimates, Model, Prediction
from simstudy.numerics import threefry
from simstudy.study import Interval

_SLOW = InCheck.IF_SLOW_ONES_ARE_WANTED


def _predict(
    name: str,
    model: InterceptModel,
    estimates: Estimates[FastFit],
    rows: Design,
    key: NDArray,
    monte_carlo: int | None = None,
) -> Prediction:
    kernels, counts, targets = model.pooled.kernels, model.pooled.counts, model.pooled.targets(rows)
    theta, (for_means, for_rule) = estimates.kernel.own.theta, threefry.split(key, 2)
    means = kernels.expectations(for_means, theta, monte_carlo)
    if WALD[name].predictor == "bp":
        found = kernels.best_predictor(counts, theta, means, targets)
    else:
        given = counts, theta, means.covariance, targets, monte_carlo
        found = kernels.best_linear_predictor(for_rule, *given)
    return model.prediction(estimates, found.estimate, WALD[name].mse(found))


def _if_sums_are_exact(model: Model, fitter: str) -> InCheck:
    assert isinstance(model, InterceptModel)
    return InCheck.ALWAYS if has_exact_sums(model.pooled.kernels.model) else _SLOW


def _hpd(
    analysis: Analysis[InterceptModel],
    level: float,
    key: NDArray,
    hpd_draws: int,
    hpd_shape: float,
    hpd_scale: float,
) -> Answers:
    pooled = analysis.model.pooled
    if hpd_draws * (groups := pooled.kernels.model.m) > bayes.MOST_KEPT_NUMBERS:
        raise SimstudyError(
            f"hpd_draws={hpd_draws} with {groups:,} groups needs too much memory: keep their "
            f"product under {bayes.MOST_KEPT_NUMBERS:,.0f}, or use method='recommended'."
        )
    options = level, hpd_draws, hpd_shape, hpd_scale
    found = pooled.kernels.hpd(key, pooled.counts, pooled.targets(analysis.rows), *options)
    diagnostics = {name: getattr(found, name) for name in bayes.DIAGNOSTICS}
    link = Interval(
        found.estimate, *found.for_link, found.se, found.status, found.reasons, diagnostics
    )
    for_mean = Interval(found.estimate, *found.for_mean, found.se)
    at = Predictors(found.estimate, np.asarray(found.dispersion)[:, None])
    return on_each_scale(analysis, Limits(link, for_mean, at), level)


_IN_CHECK: dict[str, WhenChecked] = {"bp": _if_sums_are_exact, "bp_2tr": _SLOW, "blp": _SLOW}
_PREDICTORS = [
    Predictor("pl", "pl", WALD["pl"].description, needs=(InterceptModel,), in_check=InCheck.ALWAYS),
    *(
        Predictor(
            name,
            wald.fitter,
            wald.description,
            partial(_predict, name),
            (InterceptModel,),
            OPTIONS,
            _IN_CHECK.get(name, InCheck.IF_NAMED),
        )
        for name, wald in WALD.items()
        if wald.predictor in ("bp", "blp")
    ),
]
ENTRIES = [
    *(predictor.method() for predictor in _PREDICTORS),
    *(method for predictor in _PREDICTORS for method in bootstraps_of(predictor)),
    Method(
        "hpd",
        _hpd,
        bayes.HPD.description,
        targets=TARGETS,
        needs=(InterceptModel,),
        options=bayes.OPTIONS,
        in_check=_SLOW,
        alike=True,
        size=64,
        cost=1e-2,
    ),
]
