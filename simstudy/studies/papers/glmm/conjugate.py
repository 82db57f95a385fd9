"""`glmm_conjugate`: Poisson counts with exponential cluster means (Yang, 2013, Appendix A.19)."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from simstudy.models.glmm import conjugate as model
from simstudy.numerics import cumulants, samplers
from simstudy.numerics.compile.options import STANDARD
from simstudy.study import Interval, Parameter, Status, Study, batched

Answers = dict[str, Interval]

_step = partial(batched, compiler_options=STANDARD)


@_step
def simulate(key: Array, m: int, n: int, beta: float) -> tuple[Array, dict]:
    for_effects, for_counts = jax.random.split(key)
    effects = jax.random.exponential(for_effects, (m,)) * jnp.exp(-beta)
    return samplers.poisson(for_counts, n * effects), {"w": effects, "beta": beta}


def _plug_in(m2_times: int, description: str) -> Callable[..., Answers]:
    def method(totals: Array, n: int, beta: float, level: float) -> Answers:
        mean, z = totals.mean() / n, ndtri((1 + level) / 2)
        estimate, m1, m2 = model.best_prediction(totals, n, mean)
        se = jnp.sqrt(m1 + m2_times * m2)
        coefficient, error = -jnp.log(mean), model.information(len(totals), n, mean) ** -0.5
        reasons = {"all counts are 0, so beta is estimated as infinite": mean == 0}
        ideal = model.best_prediction(totals, n, jnp.exp(-beta)).estimate
        status = jnp.where(mean == 0, Status.BOUNDARY, Status.OK)
        return {
            "w": Interval(
                estimate,
                estimate - z * se,
                estimate + z * se,
                se,
                status,
                reasons,
                {"ideal": ideal},
            ),
            "beta": Interval(
                coefficient,
                coefficient - z * error,
                coefficient + z * error,
                error,
                jnp.where(mean == 0, Status.NOT_CONVERGED, Status.OK),
                reasons,
            ),
        }

    method.__doc__ = description
    return _step(method, cost=2e-6)


@_step
def oracle(totals: Array, n: int, beta: float, level: float) -> Answers:
    """The equal-tailed gamma posterior interval at the true beta."""
    rate = n + jnp.exp(beta)
    lower, upper = model.gamma_quantile(totals + 1, _probabilities(level)[1:]) / rate
    return {"w": Interval((totals + 1) / rate, lower, upper, jnp.sqrt(totals + 1) / rate)}


@_step
def recommended(totals: Array, n: int, level: float) -> Answers:
    """The equal-tailed posterior interval under Jeffreys's prior for beta."""
    posterior = model.log_effects_posterior(totals, n)
    return {"w": Interval(*jnp.exp(cumulants.quantile(posterior, _probabilities(level))))}


def _probabilities(level: float) -> Array:
    """Of the median and the two limits, as a column."""
    return jnp.array([[0.5], [(1 - level) / 2], [(1 + level) / 2]])


conjugate = Study(
    simulate,
    {
        "bp": _plug_in(1, "The empirical best predictor with the MSE M1 + M2, equation (3.14)."),
        "bp_naive": _plug_in(0, "The same with M1 alone, equation (3.15)."),
        "bp_2tr": _plug_in(2, "The same with M1 + 2 M2."),
        "oracle": oracle,
        "recommended": recommended,
    },
    parameters={
        "m": Parameter(10, "clusters", at_least=2),
        "n": Parameter(5, "counts in each cluster", at_least=1),
        "beta": Parameter(0.0, "log rate of the cluster means", at_least=-15, at_most=15),
    },
    name="glmm_conjugate",
    targets={"w": "each cluster's mean", "beta": "the log rate of the cluster means"},
    memory=lambda settings: 400 * settings["m"],
)
