"""The methods of an MMRM. The steps are NumPy, on a block of data sets.

A prediction is of an unobserved response, or else of its conditional mean. Each interval is
mu-hat +- quantile * sqrt(variance), with the variance made of A (responses only), beta's part and
theta's part. They differ in which parts they count, and in the quantile.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from simstudy.intervals import cross_conformal
from simstudy.intervals.student import t_interval
from simstudy.methods import coefficients
from simstudy.methods.coefficients import BOOTSTRAP, Contrasts, coefficient_methods
from simstudy.methods.mmrm_conformal import conformal
from simstudy.methods.registry import COEFFICIENT, InCheck, Method, ModelMethods
from simstudy.models.mmrm.block import MmrmBlock
from simstudy.models.mmrm.likelihood import MmrmEstimates, Subjects
from simstudy.models.mmrm.prediction import Linearised, Moments
from simstudy.models.mmrm.structures import STRUCTURES
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Batched, Interval, Parameter

Answers = dict[str, Interval]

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
    """Every array has a first axis of data sets. Predictions need `new`, and tests `contrasts`.

    `means` names the targets that are a mean, not a response.
    """

    subjects: Subjects
    new: Any = None
    targets: dict[str, Target] = field(default_factory=dict)
    means: tuple[str, ...] = field(default=(), metadata={"static": True})
    contrasts: Contrasts | None = None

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
) -> Linearised | None:
    return block.linearised(fit, _fitted_as(data.new, structure)) if data.targets else None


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


def satterthwaite(
    data: Data, block: MmrmBlock, fit: MmrmEstimates, linearised: Linearised, level: float
) -> Answers:
    answers = coefficients.satterthwaite(data, block, fit, level) if data.contrasts else {}
    return answers | {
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


def step(function: Callable[..., Any], cost: float = 1e-5) -> Batched:
    return Batched(function, size=_SIZE, cost=cost, compiled=False)


def _quick(function: Callable[..., Answers], description: str, *targets: str) -> Method:
    targets = targets or ("response", "mean")
    name = function.__name__
    return Method(name, step(function), description, targets=targets, in_check=InCheck.ALWAYS)


_TESTS = coefficient_methods(_SIZE, 5e-4)

METHODS = ModelMethods(
    [
        _quick(
            plugin,
            "The conditional variance alone, with every parameter taken as known.",
            "response",
        ),
        _quick(fixed_theta, "Adds the error of the fixed effects: mmrm's confidence interval."),
        _quick(delta, "Adds the error of the covariance parameters, by the delta method."),
        _quick(
            satterthwaite,
            "SAS's form: as fixed_theta, with t on Satterthwaite's degrees of freedom.",
            "response",
            "mean",
            COEFFICIENT,
        ),
        _quick(
            corrected, "As satterthwaite, with the delta method's term and a correction for bias."
        ),
        Method(
            "sampling",
            step(sampling, 3e-3),
            "mmrm's prediction interval: the variance is averaged over draws of the covariance.",
            targets=("response", "mean"),
            in_check=InCheck.IF_SLOW_ONES_ARE_WANTED,
        ),
        Method(
            "conformal",
            step(conformal, 1e-2),
            cross_conformal.DESCRIPTION,
            targets=("response",),
            in_check=InCheck.IF_SLOW_ONES_ARE_WANTED,
        ),
        *(method for name, method in _TESTS.items() if name != "satterthwaite"),
    ],
    {
        "block": step(make_block),
        "fit": step(fit_block, 5e-4),
        "linearised": step(linearise, 2e-4),
    },
    {
        "structure": Parameter(
            None,
            "the fitted covariance, in place of the data's",
            kind=str,
            choices=tuple(STRUCTURES),
        ),
        "reml": Parameter(True, "REML, or else ML"),
        "draws": Parameter(
            200, "draws of the covariance parameters, for sampling", at_least=2, at_most=100_000
        ),
        "bootstrap": BOOTSTRAP,
    },
    defaults={"response": "sampling"},
)
