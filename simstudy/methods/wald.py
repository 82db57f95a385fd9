"""Intervals of the form estimate +- quantile * standard error, for coefficients and predictions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals import hypotheses
from simstudy.intervals.between_within import between_within_df
from simstudy.intervals.hypotheses import JointTest, Tests
from simstudy.intervals.student import t_interval
from simstudy.methods import spread_errors
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import SPREAD, Answers, InCheck, Method, WhenChecked
from simstudy.methods.quantity import TARGETS
from simstudy.methods.scales import on_each_scale, with_outcome
from simstudy.models.abilities import Limits, Posterior
from simstudy.models.arrays import times
from simstudy.models.interface import Estimates, Model, Prediction
from simstudy.numerics.arrays import special
from simstudy.study import Interval, Parameter


def t_test(
    analysis: Analysis, estimates: Estimates, covariance: NDArray, df: NDArray, level: float
) -> Answers:
    estimate = analysis.contrasts_at(estimates)[0]
    se = np.sqrt(hypotheses.variances(analysis.matrix, covariance))
    return analysis.tested(hypotheses.t_tests(estimate, se, df, level, analysis.nulls), estimates)


def _z_test(analysis: Analysis, level: float) -> Answers:
    estimate, se = analysis.contrasts_at(analysis.estimates)
    tests = hypotheses.t_tests(estimate, se, np.inf, level, analysis.nulls)
    return analysis.tested(tests, analysis.estimates)


def _f_test(analysis: Analysis, matrix: NDArray, df: NDArray | float = np.inf) -> JointTest:
    estimates = analysis.estimates
    covariance = matrix @ estimates.coef_cov @ matrix.mT
    return hypotheses.wald_f(times(matrix, estimates.coef), covariance, df)


def df_between_within(analysis: Analysis, matrix: NDArray) -> NDArray:
    model = analysis.model
    design = model.linearised(analysis.estimates)
    runs = design.runs
    design = design.firsts(runs)
    weights = runs.totals(model.kept) * (design.trials > 0)
    if design.weights is not None and design.counts_rows:
        weights = weights * np.ceil(design.weights)
    factors = design.strata
    if design.cluster and not factors:
        factors = [(design.cluster.codes, [])]
    x = design.spanned
    matrix = np.pad(matrix, [(0, 0), (0, 0), (0, x.shape[-1] - matrix.shape[-1])])
    return between_within_df(matrix, x, weights, factors) + np.zeros((len(model), 1))


def _between_within(analysis: Analysis, level: float) -> Answers:
    estimates, df = analysis.estimates, df_between_within(analysis, analysis.matrix)
    return t_test(analysis, estimates, estimates.coef_cov, df, level)


def _between_within_f(analysis: Analysis, matrix: NDArray) -> JointTest:
    return _f_test(analysis, matrix, df_between_within(analysis, matrix).min(1))


def has_data(model: Model, fitter: str) -> bool:
    """A model from published parameters has none."""
    return model.design.n_rows > 0


def _of_spreads(analysis: Analysis, level: float) -> Answers:
    """On the scale of the variance or the ICC, as mixed-model programs print it."""
    is_icc = np.array([bool(each.intercepts) for each in analysis.question.spreads.values()])
    power = np.where(is_icc, 1, 2)
    estimate, se = spread_errors.on_variance_scale(analysis)
    tests = hypotheses.t_tests(estimate, se, np.inf, level, analysis.nulls**power)
    value, lower, upper = (
        each.clip(0, np.where(is_icc, 1, np.inf)) ** (1 / power)
        for each in (estimate, tests.lower, tests.upper)
    )
    se = spread_errors.standard_errors(analysis)
    p_value = np.where(estimate == analysis.nulls**power, 1.0, tests.p_value)
    return analysis.tested(Tests(value, se, tests.df, lower, upper, p_value), analysis.estimates)


TEST = Method(
    "wald",
    _z_test,
    "A coefficient's z test, which takes the variances as known.",
    jointly=_f_test,
    of_spreads=Method(
        "wald",
        _of_spreads,
        "The z interval for the variance or the ICC, cut off at 0.",
        targets=(SPREAD,),
        when=spread_errors.has_errors,
    ),
)
BETWEEN_WITHIN = Method(
    "between_within",
    _between_within,
    "A coefficient's t test, on the degrees of freedom between or within clusters.",
    when=has_data,
    jointly=_between_within_f,
    revision=2,
)


def _around(estimate: NDArray, variance: NDArray, df: NDArray | float, level: float) -> Interval:
    if np.ndim(df) != 1:
        return t_interval(estimate, variance, level, df)
    exact, se = np.asarray(df)[:, None], np.sqrt(variance)
    half = special().stdtrit(exact, (1 + level) / 2) * se
    shown = {"df": df} if np.isfinite(exact).all() else None
    return Interval(estimate, estimate - half, estimate + half, se, diagnostics=shown)


def wald_answers(
    analysis: Analysis, estimates: Estimates, found: Prediction, level: float
) -> Answers:
    link = for_mean = _around(found.at.eta, found.mse, found.df, level)
    if found.mse_for_mean is not found.mse:
        for_mean = _around(found.at.eta, found.mse_for_mean, found.df, level)
    response = found.response and _around(*found.response, level)
    link = with_outcome(link, estimates, found.failures)
    return on_each_scale(analysis, Limits(link, for_mean, found.at, response), level)


def _by_own_fit(analysis: Analysis, level: float) -> Answers:
    estimates = analysis.estimates
    return wald_answers(analysis, estimates, analysis.prediction(estimates), level)


NORMAL = Method(
    "normal",
    _by_own_fit,
    "The normal-theory interval: with Satterthwaite's t, or for a curve from its linearised model.",
    targets=TARGETS,
    when=lambda model, _: model.family.linear and not model.design.series_alone,
    in_check=InCheck.ALWAYS,
)
WITHOUT_EFFECTS = Method(
    "wald",
    _by_own_fit,
    "The z interval on the link's scale.",
    targets=TARGETS,
    when=lambda model, _: not (model.family.linear or isinstance(model, Posterior)),
)


@dataclass(frozen=True)
class Predictor:
    """A fit, and from it a prediction with an MSE. Wald's interval and the bootstraps take any.

    predict: from the model, its estimates, the rows, a key for each data set, and the `options`.
        By default the model's own.
    """

    name: str
    fitter: str
    description: str
    predict: Callable[..., Prediction] | None = None
    needs: tuple[type, ...] = ()
    options: Mapping[str, Parameter] = field(default_factory=dict)
    in_check: WhenChecked = InCheck.IF_NAMED

    def serves(self, model: Model, fitter: str) -> bool:
        return self.fitter in model.fitters and (self.fitter != "pl" or bool(model.design.random))

    def of(
        self, analysis: Analysis, key: NDArray, options: Mapping[str, object]
    ) -> tuple[Estimates, Prediction]:
        estimates = analysis.fit(analysis.model.fitter_named(self.fitter))
        if self.predict is None:
            return estimates, analysis.prediction(estimates)
        return estimates, self.predict(analysis.model, estimates, analysis.rows, key, **options)

    def method(self) -> Method:
        return Method(
            self.name,
            partial(_at_the_modes if self.predict is None else _by_predictor, self),
            self.description,
            targets=TARGETS,
            needs=self.needs,
            when=self.serves,
            options=self.options,
            in_check=self.in_check,
            alike=bool(self.needs),
            revision=1 if self.predict is None else 2,
        )


def _at_the_modes(predictor: Predictor, analysis: Analysis, level: float) -> Answers:
    """It draws no random numbers, so it asks for no key."""
    return _by_predictor(predictor, analysis, level, np.empty(0))


def _by_predictor(
    predictor: Predictor, analysis: Analysis, level: float, key: NDArray, **options: object
) -> Answers:
    return wald_answers(analysis, *predictor.of(analysis, key, options), level)


def _if_it_costs_little(name: str, model: Model, fitter: str) -> InCheck:
    """Where pseudo-likelihood applies, every fit is quick."""
    own = name == model.likelihood_fitter(fitter)
    return InCheck.ALWAYS if own or "pl" in model.fitters else InCheck.IF_NAMED


AT_THE_MODES = [
    Predictor(
        name,
        name,
        f"{name.capitalize()} fit, with the Booth-Hobert conditional MSE",
        in_check=partial(_if_it_costs_little, name),
    )
    for name in ("laplace", "quadrature")
]
PLUG_INS = [predictor.method() for predictor in AT_THE_MODES]
