"""The methods of a linear mixed model. Equations are Jiang and Zhang's (2002).

The steps are NumPy, on a block of data sets. All predictions but `normal` are for an observation
that is independent of the data, so from a new cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from simstudy.intervals.convolution import Sample, convolution_limits, lattice_size
from simstudy.intervals.residual_quantiles import residual_limits
from simstudy.intervals.student import t_interval
from simstudy.methods.coefficients import BOOTSTRAP, Contrasts, coefficient_methods
from simstudy.methods.registry import InCheck, Method, ModelMethods
from simstudy.models import gaussian, structure
from simstudy.models.lmm import prediction
from simstudy.models.lmm.block import LmmBlock, padded_rows
from simstudy.models.lmm.fit import LmmEstimates
from simstudy.models.lmm.model import Model
from simstudy.models.lmm.simulate import fixed_part
from simstudy.models.structure import Rows
from simstudy.numerics.compile.data_sets import each_data_set, selected
from simstudy.study import Batched, Interval, Parameter

Answers = dict[str, Interval]

FROM_SUBMODELS = ("ols", "ols_shortest", "eblue", "eblue_shortest")
_SIZE = 256


class Future(NamedTuple):
    """Rows to predict. Rows with equal z form a *sub-model*: their y - x' beta are alike in law."""

    rows: Rows
    z: tuple[Float[Array, "submodels q"], ...]  # by term
    submodel: Int[Array, " rows"]
    data_submodel: Int[Array, " observations"]  # the number of sub-models, for a row in none

    def around(self, coef: Any, lower: np.ndarray, upper: np.ndarray) -> Interval:
        """(11), given a and b for each sub-model."""
        estimate, submodel = fixed_part(self.rows.x, coef), np.asarray(self.submodel)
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
    """Arrays have a first axis of data sets. Predictions need `future`, and tests `contrasts`."""

    model: Model
    future: Any = None
    targets: tuple[Target, ...] = field(default=(), metadata={"static": True})
    contrasts: Contrasts | None = None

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
    return LmmBlock.of(data.model)


def fit_block(data: Data, block: LmmBlock, reml: bool) -> LmmEstimates:
    return block.fit(reml)


def least_squares(data: Data) -> gaussian.LeastSquares:
    """The ordinary estimate (5)."""
    model = data.model
    columns = np.concatenate([model.x, model.y[..., None]], axis=2) * model.used[..., None]
    return each_data_set(gaussian.least_squares, columns.mT @ columns)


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
    residuals: Any = model.y - fixed_part(model.x, coef)
    submodel = np.where(model.used, future.data_submodel, count)
    return future.around(
        coef, *residual_limits(residuals, submodel, count, level, shortest=shortest)
    )


def ols(
    data: Data, least_squares: gaussian.LeastSquares, level: float, *, shortest: bool = False
) -> Answers:
    """(11) with the ordinary least squares estimate."""
    return data.answers(_from_residuals(data, least_squares.coef, level, shortest))


def eblue(data: Data, fit: LmmEstimates, level: float, *, shortest: bool = False) -> Answers:
    """(11) with the EBLUE (7)."""
    return data.answers(_from_residuals(data, fit.coef, level, shortest), fit)


def regression(data: Data, least_squares: gaussian.LeastSquares, level: float) -> Answers:
    """The textbook t interval, as if the observations were independent and normal."""
    (coef, unscaled, rss, _), x = least_squares, data.future.rows.x
    df = data.model.used.sum(1, keepdims=True) - x.shape[2]
    variance = rss[:, None] / df * (1 + (x @ unscaled * x).sum(-1))
    return data.answers(t_interval(fixed_part(x, coef), variance, level, df))


def _convolution_limits(
    model: Model,
    fit: LmmEstimates,
    z: tuple[Array, ...],
    level: Array,
    scaled: Array,
    shortest: bool,
    size: int,
) -> tuple[Array, Array]:
    """Of one data set, for each sub-model."""
    effects = prediction.effects(model, fit)
    explained = model.x @ fit.coef + structure.random_part(model.terms, effects)
    errors = Sample(model.y - explained, model.used)
    roots = list(map(jnp.matmul, fit.axes, model.factors(fit.theta)))
    informed = [
        jnp.zeros(term.n_levels, bool).at[term.codes].max(model.used & (term.z != 0).any(-1))
        for term in model.terms
    ]

    def limits(z: tuple[Array, ...]) -> tuple[Array, Array]:
        samples = [errors, *map(Sample, map(jnp.matmul, effects, z), informed)]
        shares = [jnp.ones(()), *((row**2).sum() for row in map(jnp.matmul, z, roots))]
        for place, share in enumerate(shares):
            values, used = samples[place]
            rescaled = samples[place].rescaled(fit.residual_variance * share).values
            samples[place] = Sample(jnp.where(scaled, rescaled, values), used)
        return convolution_limits(samples, level, shortest=shortest, size=size)

    return jax.lax.map(limits, z)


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
    settings = np.full(count, float(level)), np.full(count, scaled)
    limits = each_data_set(
        _convolution_limits,
        block.model,
        fit,
        z,
        *settings,
        shortest=shortest,
        size=lattice_size(rows),
    )
    return data.answers(data.future.around(fit.coef, *limits), fit)


def step(function: Callable[..., Any], cost: float = 3e-5) -> Batched:
    return Batched(function, size=_SIZE, cost=cost, compiled=False)


def _of_responses(
    name: str, function: Callable[..., Answers], description: str, cost: float = 3e-5
) -> Method:
    quick = name in ("eblue", "ols", "lr")
    when = InCheck.ALWAYS if quick else InCheck.IF_SLOW_ONES_ARE_WANTED
    in_check: Any = partial(_if_enough_residuals, when) if name in FROM_SUBMODELS else when
    return Method(name, step(function, cost), description, targets=("response",), in_check=in_check)


def _if_enough_residuals(when: InCheck, fit: Any) -> InCheck:
    """A 95% interval from quantiles needs 20 rows with the same random-effect covariates."""
    design = fit.design
    z = np.column_stack(
        [*(x.Z for x in design.random), *[design.weights] * (design.weights is not None)]
    )
    return when if np.unique(z, axis=0, return_counts=True)[1].min() >= 20 else InCheck.IF_NAMED


METHODS = ModelMethods(
    [
        Method(
            "normal",
            step(normal),
            "The normal-theory mixed-model interval, with Satterthwaite's t.",
            targets=("response", "mean"),
            in_check=InCheck.ALWAYS,
        ),
        _of_responses("eblue", eblue, "Quantiles of the residuals from the EBLUE."),
        _of_responses(
            "eblue_shortest",
            partial(eblue, shortest=True),
            "As eblue, with the closest pair of quantiles.",
        ),
        _of_responses(
            "convolution",
            convolution,
            "Quantiles of the convolution of the EBLUPs and the residuals, (24).",
            5e-4,
        ),
        _of_responses(
            "convolution_shortest",
            partial(convolution, shortest=True),
            "As convolution, with the closest pair of quantiles.",
            5e-4,
        ),
        _of_responses(
            "convolution_scaled",
            partial(convolution, scaled=True),
            "As convolution, with each sample rescaled to its fitted variance.",
            5e-4,
        ),
        _of_responses(
            "ols", ols, "Quantiles of the ordinary least squares residuals, (11) and (12)."
        ),
        _of_responses(
            "ols_shortest",
            partial(ols, shortest=True),
            "As ols, with the closest pair of quantiles.",
        ),
        _of_responses(
            "lr", regression, "The normal regression interval, which ignores the clusters."
        ),
        *coefficient_methods(_SIZE, 5e-5).values(),
    ],
    {
        "block": step(make_block, 2e-6),
        "fit": step(fit_block, 5e-5),
        "least_squares": step(least_squares, 5e-6),
    },
    {"reml": Parameter(True, "REML, or else ML"), "bootstrap": BOOTSTRAP},
)
