"""`glmm_conjugate`: Poisson counts with exponential cluster means (Yang, 2013, Appendix A.19)."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from simstudy.models.generalized import conjugate as model
from simstudy.numerics import cumulants, samplers
from simstudy.numerics.compile.options import STANDARD
from simstudy.study import Interval, Parameter, Settings, Status, Study, batched

Answers = dict[str, Interval]

_step = partial(batched, compiler_options=STANDARD)
_ALL_ZERO = "all counts are 0, so beta is estimated as infinite"
_SOME_ZERO = "a covariate picks out clusters whose counts are all 0, so no estimate is finite"


def _design(m: int, slope: float | None, treatment: float | None) -> dict[str, Array]:
    """A cluster has one mean, so its covariates are constant within it."""
    columns = {"beta": jnp.ones(m)}
    if slope is not None:
        columns["slope"] = jnp.linspace(-1, 1, m)
    if treatment is not None:
        columns["treatment"] = jnp.arange(m) % 2.0
    return columns


def _log_rate(columns: dict[str, Array], coefficients: Mapping[str, Any]) -> Array:
    return sum((coefficients[name] * column for name, column in columns.items()), jnp.zeros(()))


@_step
def simulate(
    key: Array, m: int, n: int, beta: float, slope: float | None, treatment: float | None
) -> tuple[Array, dict]:
    for_effects, for_counts = jax.random.split(key)
    columns = _design(m, slope, treatment)
    given = {"beta": beta, "slope": slope, "treatment": treatment}
    effects = jax.random.exponential(for_effects, (m,)) * jnp.exp(-_log_rate(columns, given))
    truth = {"w": effects} | {name: given[name] for name in columns}
    return samplers.poisson(for_counts, n * effects), truth


def _plug_in(m2_times: int, description: str) -> Callable[..., Answers]:
    def method(
        totals: Array,
        n: int,
        slope: float | None,
        treatment: float | None,
        truth: Mapping[str, Any],
        level: float,
    ) -> Answers:
        columns, z = _design(len(totals), slope, treatment), ndtri((1 + level) / 2)
        x = jnp.column_stack([*columns.values()])
        fit = model.fit(totals, n, x)
        estimate, m1, m2 = model.best_prediction(totals, n, x, fit)

        def wald(centre: Array, variance: Array, without_fit: Status) -> Interval:
            se, status = jnp.sqrt(variance), jnp.where(fit.finite, Status.OK, without_fit)
            reasons = {_ALL_ZERO: ~totals.any(), _SOME_ZERO: ~fit.finite}
            return Interval(centre, centre - z * se, centre + z * se, se, status, reasons)

        ideal = model.posterior_mean(totals, n, jnp.exp(-_log_rate(columns, truth)))
        of_means = wald(estimate, m1 + m2_times * m2, Status.BOUNDARY)
        return {"w": of_means._replace(diagnostics={"ideal": ideal})} | {
            name: wald(fit.beta[k], fit.covariance[k, k], Status.NOT_CONVERGED)
            for k, name in enumerate(columns)
        }

    method.__doc__ = description
    return _step(method, cost=2e-6)


@_step
def oracle(
    totals: Array,
    n: int,
    slope: float | None,
    treatment: float | None,
    truth: Mapping[str, Any],
    level: float,
) -> Answers:
    """The equal-tailed gamma posterior interval at the true coefficients."""
    rate = n + jnp.exp(_log_rate(_design(len(totals), slope, treatment), truth))
    lower, upper = model.gamma_quantile(totals + 1, _probabilities(level)[1:]) / rate
    return {"w": Interval((totals + 1) / rate, lower, upper, jnp.sqrt(totals + 1) / rate)}


@_step
def recommended(
    totals: Array, n: int, slope: float | None, treatment: float | None, level: float
) -> Answers:
    """The equal-tailed posterior interval under Jeffreys's prior for the coefficients."""
    x = jnp.column_stack([*_design(len(totals), slope, treatment).values()])
    posterior = model.log_effects_posterior(totals, n, x)
    return {"w": Interval(*jnp.exp(cumulants.quantile(posterior, _probabilities(level))))}


def _covariates(settings: Settings) -> int:
    return sum(settings[name] is not None for name in ("slope", "treatment"))


def _memory(settings: Settings) -> float:
    grid = model.NODES ** (1 + _covariates(settings)) * ("recommended" in settings["methods"])
    return settings["m"] * (400 + 50 * grid * (_covariates(settings) > 0))


def _problems(settings: Settings) -> Iterator[str]:
    if settings["m"] <= _covariates(settings):
        yield "slope and treatment together need m of at least 3."


def _probabilities(level: float) -> Array:
    """Of the median and the two limits, as a column."""
    return jnp.array([[0.5], [(1 - level) / 2], [(1 + level) / 2]])


def _effect(of: str) -> Parameter:
    return Parameter(None, f"effect on the log rate {of}", kind=float, at_least=-5, at_most=5)


conjugate = Study(
    simulate,
    {
        "bp": _plug_in(
            1, "The empirical best predictor with the MSE M1 + M2: Yang (2013), equation 3.14."
        ),
        "bp_naive": _plug_in(0, "The same with M1 alone: Yang (2013), equation 3.15."),
        "bp_2tr": _plug_in(2, "The same with M1 + 2 M2."),
        "oracle": oracle,
        "recommended": recommended,
    },
    parameters={
        "m": Parameter(10, "clusters", at_least=2),
        "n": Parameter(5, "counts in each cluster", at_least=1),
        "beta": Parameter(0.0, "log rate of the cluster means", at_least=-15, at_most=15),
        "slope": _effect("of a covariate that runs from -1 to 1 over the clusters"),
        "treatment": _effect("of a treatment given to every second cluster"),
    },
    name="glmm_conjugate",
    targets={"w": "each cluster's mean", "beta": "the log rate of the cluster means"},
    check=_problems,
    memory=_memory,
)
