"""The prediction intervals of an MMRM, after the vignette of the R package mmrm.

They are the steps of the `mmrm` scenario, on the kernels' arrays; `ENTRIES` gives them to the
registry.

A prediction is of an unobserved response, or else of its conditional mean. Each interval is
mu-hat +- quantile * sqrt(variance), with the variance made of A (responses only), beta's part and
theta's part. They differ in which parts they count, and in the quantile.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from simstudy.intervals.student import t_interval
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, InCheck, Method
from simstudy.methods.papers.steps import Step, Steps
from simstudy.methods.quantity import TARGETS
from simstudy.methods.scales import at_place
from simstudy.models.gaussian.repeated.block import MmrmBlock
from simstudy.models.gaussian.repeated.likelihood import MmrmEstimates, Subjects
from simstudy.models.gaussian.repeated.model import RepeatedMeasuresModel
from simstudy.models.gaussian.repeated.prediction import Linearised, Moments
from simstudy.models.gaussian.repeated.structures import STRUCTURES
from simstudy.numerics.compile.data_sets import as_block, selected
from simstudy.study import Batched, Interval, Parameter

_SIZE = 64


class Target(NamedTuple):
    """Places in the subjects to predict."""

    subject: Int[Array, " units"]
    visit: Int[Array, " units"]

    def pick(self, tree: Any) -> Any:
        """From arrays of data sets by subjects by visits."""
        return selected(tree, (np.arange(len(self.subject))[:, None], self.subject, self.visit))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """Every array has a first axis of data sets.

    `means` names the targets that are a mean, not a response.
    """

    subjects: Subjects
    new: Subjects
    targets: dict[str, Target] = field(default_factory=dict)
    means: tuple[str, ...] = field(default=(), metadata={"static": True})

    def by_target(self, tree: Any) -> Iterator[tuple[str, Any, bool]]:
        """Each target's name, its part of the arrays, and whether it is a response."""
        for name, place in self.targets.items():
            yield name, place.pick(tree), name not in self.means


def _fitted_as(subjects: Subjects, structure: str | None) -> Subjects:
    structure = structure or subjects.patterns.structure
    return subjects._replace(patterns=replace(subjects.patterns, structure=structure))


def make_block(data: Data, structure: str | None) -> MmrmBlock:
    return MmrmBlock.of(_fitted_as(data.subjects, structure))


def fit_block(data: Data, block: MmrmBlock, reml: bool) -> MmrmEstimates:
    return block.fit(reml)


def linearise(
    data: Data, block: MmrmBlock, fit: MmrmEstimates, structure: str | None
) -> Linearised:
    return block.linearised(fit, _fitted_as(data.new, structure))


def _interval(
    fit: MmrmEstimates, moments: Moments, response: bool, extra: Any, level: float, df: Any = np.inf
) -> Interval:
    """`extra` is the variance beside A."""
    interval = t_interval(moments.estimate, response * moments.noise + extra, level, df)
    return interval._replace(status=fit.status, reasons=MmrmBlock.reasons(fit))


def _with_all_parts(data: Data, fit: MmrmEstimates, moments: Moments, level: float) -> Answers:
    return {
        name: _interval(fit, own, response, own.from_coef + own.from_theta, level)
        for name, own, response in data.by_target(moments)
    }


def _with_t(
    fit: MmrmEstimates, own: Linearised, response: bool, extra: Any, level: float
) -> Interval:
    df = own.df_response if response else own.df_mean
    interval = _interval(fit, own.moments, response, own.moments.from_coef + extra, level, df)
    return interval._replace(diagnostics={"df": df})


def plugin(data: Data, fit: MmrmEstimates, linearised: Linearised, level: float) -> Answers:
    return {
        name: _interval(fit, own, True, 0.0, level)
        for name, own, response in data.by_target(linearised.moments)
        if response
    }


def fixed_theta(data: Data, fit: MmrmEstimates, linearised: Linearised, level: float) -> Answers:
    return {
        name: _interval(fit, own, response, own.from_coef, level)
        for name, own, response in data.by_target(linearised.moments)
    }


def delta(data: Data, fit: MmrmEstimates, linearised: Linearised, level: float) -> Answers:
    return _with_all_parts(data, fit, linearised.moments, level)


def satterthwaite(data: Data, fit: MmrmEstimates, linearised: Linearised, level: float) -> Answers:
    return {
        name: _with_t(fit, own, response, 0.0, level)
        for name, own, response in data.by_target(linearised)
    }


def corrected(data: Data, fit: MmrmEstimates, linearised: Linearised, level: float) -> Answers:
    """SAS's form, plus theta's part, plus what the variance at theta-hat falls short by.

    To first order that shortfall is theta's part again. A mean's variance holds no A, so it falls
    short only by the share that acts through beta-hat.
    """
    answers = {}
    for name, own, response in data.by_target(linearised):
        shortfall = own.moments.from_theta if response else own.through_coef
        answers[name] = _with_t(fit, own, response, own.moments.from_theta + shortfall, level)
    return answers


def sampling(
    data: Data,
    block: MmrmBlock,
    fit: MmrmEstimates,
    key: np.ndarray,
    level: float,
    structure: str | None,
    draws: int,
) -> Answers:
    moments = block.sampled(key, fit, _fitted_as(data.new, structure), int(draws))
    return _with_all_parts(data, fit, moments, level)


def step(function: Callable[..., Any], cost: float = 1e-5, revision: int = 1) -> Batched:
    return Batched(function, size=_SIZE, cost=cost, compiled=False, revision=revision)


METHODS = Steps(
    [
        Step(
            "plugin",
            step(plugin),
            "The conditional variance alone, with every parameter taken as known.",
        ),
        Step(
            "fixed_theta",
            step(fixed_theta),
            "Adds the error of the fixed effects: mmrm's confidence interval.",
        ),
        Step(
            "delta",
            step(delta),
            "Adds the error of the covariance parameters, by the delta method.",
        ),
        Step(
            "satterthwaite",
            step(satterthwaite),
            "SAS's form: as fixed_theta, with t on Satterthwaite's degrees of freedom.",
        ),
        Step(
            "corrected",
            step(corrected),
            "As satterthwaite, with the delta method's term and a correction for bias.",
        ),
        Step(
            "sampling",
            step(sampling, 3e-3),
            "mmrm's prediction interval: the variance is averaged over draws of the covariance.",
        ),
    ],
    {
        "block": step(make_block),
        "fit": step(fit_block, 5e-4, RepeatedMeasuresModel.revision),
        "linearised": step(linearise, 2e-4),
    },
    {
        "structure": Parameter("us", "the fitted covariance", choices=tuple(STRUCTURES)),
        "reml": Parameter(True, "REML, or else ML"),
        "draws": Parameter(
            200, "draws of the covariance parameters, for sampling", at_least=2, at_most=100_000
        ),
    },
)


def _on_a_model(
    own: Step, analysis: Analysis[RepeatedMeasuresModel], level: float, **settings: object
) -> Answers:
    model, rows, estimates = analysis.model, analysis.rows, analysis.estimates
    new = analysis.once("arranged", lambda: model.arranged(rows))
    everywhere = Target._make(as_block((new.subject, new.slot), len(model)))
    data = Data(
        model.subjects,
        new.subjects,
        dict.fromkeys(("response", "mean"), everywhere),
        ("mean",),
    )
    if "linearised" in signature(own.step.function).parameters:
        settings["linearised"] = analysis.once(
            "linearised", lambda: model.linearise(estimates, new)
        )
    else:
        settings |= {"block": model.block, "structure": None}
    found, answers = own.step(data, fit=estimates.kernel, level=level, **settings), {}
    for name, (place, scale, _) in analysis.question.quantities.items():
        if (kind := "response" if scale == "response" else "mean") in found:
            answer = model.in_users_units(rows, found[kind])
            # A response that is given is its own prediction, with no rounding.
            estimate, lower, upper = (np.where(np.isnan(rows.y), x, rows.y) for x in answer[:3])
            answer = answer._replace(estimate=estimate, lower=lower, upper=upper)
            answers[name] = at_place(answer, place)
    return answers


def _sampling(
    analysis: Analysis[RepeatedMeasuresModel], level: float, key: np.ndarray, draws: int
) -> Answers:
    return _on_a_model(METHODS.entries[-1], analysis, level, key=key, draws=draws)


ENTRIES = [
    *(
        Method(
            own.name,
            partial(_on_a_model, own),
            own.description,
            targets=("response",) if own.name == "plugin" else TARGETS,
            needs=(RepeatedMeasuresModel,),
            in_check=InCheck.ALWAYS,
            revision=own.step.revision,
        )
        for own in METHODS.entries[:-1]
    ),
    Method(
        "sampling",
        _sampling,
        METHODS.entries[-1].description,
        targets=TARGETS,
        needs=(RepeatedMeasuresModel,),
        options={"draws": METHODS.options["draws"]},
        for_one_fit={"draws": 1000},
        default_for=("response",),
        in_check=InCheck.IF_SLOW_ONES_ARE_WANTED,
        cost=3e-3,
    ),
]
