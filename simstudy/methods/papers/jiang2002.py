"""The distribution-free intervals of Jiang and Zhang (2002), whose equations these are.

All are for an observation that is independent of the data, so from a new cluster. They are the
steps of the paper's scenarios, on the kernels' arrays; `ENTRIES` gives them to the registry.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from inspect import signature
from math import ceil
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from simstudy.data.design import Design
from simstudy.intervals.convolution import Sample, convolution_limits, lattice_size
from simstudy.intervals.residual_quantiles import residual_limits
from simstudy.intervals.student import t_interval
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, InCheck, Method
from simstudy.methods.papers.steps import Step, Steps
from simstudy.methods.scales import at_place
from simstudy.models import structure
from simstudy.models.arrays import times
from simstudy.models.gaussian import core
from simstudy.models.gaussian.mixed.arrays import Arrays
from simstudy.models.gaussian.mixed.block import LmmBlock, padded_rows
from simstudy.models.gaussian.mixed.fit import LmmEstimates
from simstudy.models.gaussian.mixed.model import LinearMixedModel
from simstudy.models.gaussian.units import weighted
from simstudy.models.interface import Model
from simstudy.models.structure import Rows
from simstudy.numerics.compile.data_sets import as_block, each_data_set, selected
from simstudy.study import Batched, Interval, Parameter, Status

_FROM_SUBMODELS = ("ols", "ols_shortest", "eblue", "eblue_shortest")
_SIZE = 256


class Future(NamedTuple):
    """Rows to predict. Rows with equal z form a *sub-model*: their y - x' beta are alike in law."""

    rows: Rows
    z: tuple[Float[Array, "submodels q"], ...]  # by term
    submodel: Int[Array, " rows"]
    data_submodel: Int[Array, " observations"]  # the number of sub-models, for a row in none

    def around(self, coef: Any, lower: np.ndarray, upper: np.ndarray) -> Interval:
        """(11), given a and b for each sub-model."""
        estimate, submodel = times(self.rows.x, coef), np.asarray(self.submodel)
        a, b = (np.take_along_axis(limit, submodel, 1) for limit in (lower, upper))
        return Interval(estimate, estimate + a, estimate + b)


class Target(NamedTuple):
    """A range of the future rows: their responses, or else their means."""

    name: str
    start: int
    stop: int
    response: bool = True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """Arrays have a first axis of data sets."""

    model: Arrays
    future: Future
    targets: tuple[Target, ...] = field(default=(), metadata={"static": True})

    def by_target(self, values: Any) -> dict[str, Any]:
        return {target.name: values[:, target.start : target.stop] for target in self.targets}

    def answers(self, interval: Interval, fit: LmmEstimates | None = None) -> Answers:
        """For the targets that are responses."""
        outcome: dict[str, Any] = (
            {} if fit is None else {"status": fit.status, "reasons": LmmBlock.reasons(fit)}
        )
        return {
            name: Interval(*selected(interval[:4], np.s_[:, start:stop]), **outcome)
            for name, start, stop, response in self.targets
            if response
        }


def make_block(data: Data) -> LmmBlock:
    return LmmBlock(data.model.sums())


def fit_block(data: Data, block: LmmBlock, reml: bool) -> LmmEstimates:
    return block.fit(reml)


def least_squares(data: Data) -> core.LeastSquares:
    """The ordinary estimate (5)."""
    model = data.model
    columns = np.concatenate([model.x, model.y[..., None]], axis=2) * model.used[..., None]
    return each_data_set(core.least_squares, columns.mT @ columns)


def normal(data: Data, block: LmmBlock, fit: LmmEstimates, level: float) -> Answers:
    predicted = block.predict(fit, data.future.rows)
    found = {}
    for name, start, stop, response in data.targets:
        own = selected(predicted, np.s_[:, start:stop])
        variance = own.variance + response * fit.residual_variance[:, None]
        df = own.df_response if response else own.df_mean
        interval = t_interval(own.estimate, variance, level, df)
        found[name] = interval._replace(status=fit.status, reasons=LmmBlock.reasons(fit))
    return found


def _from_residuals(data: Data, coef: Any, level: float, shortest: bool) -> Interval:
    model, future, count = data.model, data.future, data.future.z[0].shape[1]
    residuals: Any = model.y - times(model.x, coef)
    submodel = np.where(model.used, future.data_submodel, count)
    return future.around(
        coef, *residual_limits(residuals, submodel, count, level, shortest=shortest)
    )


def ols(
    data: Data, least_squares: core.LeastSquares, level: float, *, shortest: bool = False
) -> Answers:
    """(11) with the ordinary least squares estimate."""
    return data.answers(_from_residuals(data, least_squares.coef, level, shortest))


def eblue(data: Data, fit: LmmEstimates, level: float, *, shortest: bool = False) -> Answers:
    """(11) with the EBLUE (7)."""
    return data.answers(_from_residuals(data, fit.coef, level, shortest), fit)


def regression(data: Data, least_squares: core.LeastSquares, level: float) -> Answers:
    """The textbook t interval, as if the observations were independent and normal."""
    (coef, unscaled, rss, _), x = least_squares, data.future.rows.x
    df = data.model.used.sum(1, keepdims=True) - x.shape[2]
    variance = rss[:, None] / df * (1 + (x @ unscaled * x).sum(-1))
    return data.answers(t_interval(times(x, coef), variance, level, df))


def _convolution_limits(
    model: Arrays,
    effects: list[Array],
    fit: LmmEstimates,
    z: tuple[Array, ...],
    level: Array,
    scaled: Array,
    shortest: bool,
    size: int,
) -> tuple[Array, Array]:
    """Of one data set, for each sub-model."""
    explained = model.x @ fit.coef + structure.random_part(model.terms, effects)
    errors = Sample(model.y - explained, jnp.asarray(model.used))
    informed = [
        jnp.zeros(term.n_levels, bool).at[term.codes].max(model.used & (term.z != 0).any(-1))
        for term in model.terms
    ]

    def limits(z: tuple[Array, ...]) -> tuple[Array, Array]:
        samples = [errors, *map(Sample, map(jnp.matmul, effects, z), informed)]
        shares = [jnp.ones(()), *((row**2).sum() for row in map(jnp.matmul, z, fit.roots))]
        for place, share in enumerate(shares):
            values, used = samples[place]
            rescaled = samples[place].rescaled(fit.residual_variance * share).values
            samples[place] = Sample(jnp.where(scaled, rescaled, values), used)
        return convolution_limits(samples, level, shortest=shortest, size=size)

    return jax.lax.map(limits, z)


def _padded(model: Arrays, effects: list[np.ndarray]) -> Arrays:
    """So that nearby sizes share programs, with as many levels as the `effects` have."""
    terms = tuple(
        structure.Term(padded_rows(term.z), padded_rows(term.codes, int), own.shape[1])
        for term, own in zip(model.terms, effects, strict=True)
    )
    used = padded_rows(model.used, bool)
    return Arrays(padded_rows(model.x), terms, padded_rows(model.y), used, model.n_nested)


def convolution(
    data: Data,
    block: LmmBlock,
    fit: LmmEstimates,
    level: float,
    *,
    shortest: bool = False,
    scaled: bool = False,
) -> Answers:
    """(26), from the EBLUPs (18) and the residuals (19).

    A term with correlated effects enters as one sample, z' alpha over its levels. `scaled` undoes
    the EBLUPs' shrinkage: each sample is given its fitted variance.
    """
    count, rows = data.model.y.shape
    z = tuple(map(padded_rows, data.future.z))
    effects = block.effects(fit)
    settings = np.full(count, float(level)), np.full(count, scaled)
    limits = each_data_set(
        _convolution_limits,
        _padded(data.model, effects),
        effects,
        fit,
        z,
        *settings,
        shortest=shortest,
        size=lattice_size(rows),
    )
    return data.answers(data.future.around(fit.coef, *limits), fit)


def step(function: Callable[..., Any], cost: float = 3e-5, revision: int = 1) -> Batched:
    return Batched(function, size=_SIZE, cost=cost, compiled=False, revision=revision)


_OWN = [
    Step("eblue", step(eblue), "Quantiles of the residuals from the EBLUE."),
    Step(
        "eblue_shortest",
        step(partial(eblue, shortest=True)),
        "As eblue, with the closest pair of quantiles.",
    ),
    Step(
        "convolution",
        step(convolution, 5e-4),
        "Quantiles of the convolution of the EBLUPs and the residuals, (24).",
    ),
    Step(
        "convolution_shortest",
        step(partial(convolution, shortest=True), 5e-4),
        "As convolution, with the closest pair of quantiles.",
    ),
    Step(
        "convolution_scaled",
        step(partial(convolution, scaled=True), 5e-4),
        "As convolution, with each sample rescaled to its fitted variance.",
    ),
    Step("ols", step(ols), "Quantiles of the ordinary least squares residuals, (11) and (12)."),
    Step(
        "ols_shortest",
        step(partial(ols, shortest=True)),
        "As ols, with the closest pair of quantiles.",
    ),
    Step("lr", step(regression), "The normal regression interval, which ignores the clusters."),
]
METHODS = Steps(
    [
        Step(
            "normal",
            step(normal),
            "The normal-theory mixed-model interval, with Satterthwaite's t.",
        ),
        *_OWN,
    ],
    {
        "block": step(make_block, 2e-6),
        "fit": step(fit_block, 5e-5, LinearMixedModel.revision),
        "least_squares": step(least_squares, 5e-6),
    },
    {"reml": Parameter(True, "REML, or else ML")},
)


def _submodels(design: Design, rows: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A new row of each sub-model, and the sub-models of the new rows and of the data's."""
    new_z, z = (np.hstack([weighted(x, each.Z) for each in x.random]) for x in (rows, design))
    distinct, kind = np.unique(np.vstack([new_z, z]), axis=0, return_inverse=True)
    wanted, first, submodel = np.unique(kind[: len(new_z)], return_index=True, return_inverse=True)
    labels = np.full(len(distinct), len(wanted))
    labels[wanted] = np.arange(len(wanted))
    return first, submodel, labels[kind[len(new_z) :]]


def _on_a_model(own: Step, analysis: Analysis[LinearMixedModel], level: float) -> Answers:
    model, rows = analysis.model, analysis.rows
    first, submodel, of_data = _submodels(model.design.of_sets(0), rows.of_sets(0))
    new = model.kernel_rows(rows)
    z = tuple(term.z[:, first] for term in new.terms)
    future = Future(new, z, *as_block((submodel, of_data), len(model)))
    data = Data(model.kernel_arrays, future, (Target("rows", 0, rows.n_rows),))
    shared: dict[str, Callable[[], object]] = {
        "block": lambda: model.block,
        "fit": lambda: analysis.estimates.kernel,
        "least_squares": lambda: least_squares(data),
    }
    asked = signature(own.step.function).parameters
    found = own.step(data, level=level, **{x: make() for x, make in shared.items() if x in asked})
    answer = model.in_users_units(rows, found["rows"])
    if own.name in _FROM_SUBMODELS:
        sizes = np.bincount(of_data[model.kept[0]], minlength=len(first))[submodel]
        answer = _with_enough_residuals(answer, own.name, sizes, level)
    quantities = analysis.question.quantities.items()
    return {name: at_place(answer, x.place) for name, x in quantities if x.scale == "response"}


def _with_enough_residuals(
    answer: Interval, name: str, sizes: np.ndarray, level: float
) -> Interval:
    needed = ceil(1 / (1 - level) - 1e-9)
    too_few = np.broadcast_to(sizes < needed, answer.estimate.shape)
    reason = (
        f"At level {level:g}, '{name}' needs {needed} rows of data with the same random-effect "
        "covariates and weight as each row to predict. For random slopes or weights use "
        "method='convolution_scaled' or 'normal'."
    )
    status = np.where(too_few, Status.ERROR, answer.status[:, None])
    return answer._replace(status=status, reasons={reason: too_few, **(answer.reasons or {})})


def _in_check(name: str, model: Model, fitter: str) -> InCheck:
    """A 95% interval from quantiles needs 20 rows with the same random-effect covariates."""
    if (
        name in _FROM_SUBMODELS
        and np.bincount(_submodels(model.design, model.design)[2]).min() < 20
    ):
        return InCheck.IF_NAMED
    return InCheck.ALWAYS if name in ("eblue", "ols", "lr") else InCheck.IF_SLOW_ONES_ARE_WANTED


ENTRIES = [
    Method(
        own.name,
        partial(_on_a_model, own),
        own.description,
        targets=("response",),
        needs=(LinearMixedModel,),
        in_check=partial(_in_check, own.name),
        alike=True,
        revision=own.step.revision + (own.name in _FROM_SUBMODELS),
    )
    for own in _OWN
]
