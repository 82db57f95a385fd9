"""Plots that follow the model of Huang, Meng and Yang (2013), with its Table 2 as the truth.

    volume = (b1 + u1) age^(b2 + u2) exp(-(b1 + u1) age) + e

A replicate fits some plots, and forecasts others from their last 1, 2 and 3 measurements.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray

from simstudy.methods.papers.huang2013 import (
    Data,
    Model,
)
from simstudy.models.nonlinear.curve import Curve
from simstudy.models.nonlinear.forecast import Future, Past
from simstudy.models.nonlinear.parts import Population, Series
from simstudy.numerics import linalg
from simstudy.numerics.compile.options import STANDARD
from simstudy.studies.papers.nonlinear.volume_methods import (
    METHODS,
    PARAMETERS,
    by_name,
    population,
)
from simstudy.study import Parameter, Settings, Study, batched

FORMULA = "volume ~ b1 * age^b2 * exp(-b1 * age)"
CURVE = Curve.from_formula(FORMULA, ["b1", "b2"])
TABLE_2 = {
    "fo": (0.01785, 2.3396, 0.0000641, 0.0006674, 0.02049, 45.0368),
    "foce": (0.01879, 2.3412, 0.0000878, 0.0005871, 0.02121, 44.6634),
}

# These give 103 plots the 389 measurements of the report's Table 1, and about its ages.
_MEASUREMENTS = (3, 4, 5, 3, 2, 6, 2, 4, 5)
_FIRST_AGE, _GAP = (24.0, 125.0), (5.0, 14.0)
_EARLIER = (1, 2, 3)
_MODEL = Model(CURVE, (0, 1), tuple((f"from_{k}", k - 1, None, len(_EARLIER)) for k in _EARLIER))


def _plots(
    key: PRNGKeyArray, given: Population, count: int, positive: bool
) -> tuple[Any, Array, Population]:
    """Features of age and volumes, and the moments of the distribution that they came from."""
    age_key, effect_key, error_key = jax.random.split(key, 3)
    low, high = np.transpose([_FIRST_AGE, *[_GAP] * (max(_MEASUREMENTS) - 1)])
    ages = jax.random.uniform(age_key, (count, len(low)), float, low, high).cumsum(1)
    root, normal = (
        linalg.semidefinite_cholesky(given.cov),
        jax.random.normal(effect_key, (2, count)),
    )
    if positive:
        edge = jnp.minimum(given.coef[0] / root[0, 0], 40.0)
        normal = normal.at[0].set(-ndtri(ndtr(edge) * ndtr(-normal[0])))
        shift = jax.scipy.stats.norm.pdf(edge) / ndtr(edge)
        lost = shift * (shift + edge) * jnp.outer(root[:, 0], root[:, 0])
        actual = given._replace(coef=given.coef + shift * root[:, 0], cov=given.cov - lost)
    x = CURVE.features({"age": ages}, jnp)
    curves = CURVE(list((given.coef[:, None] + root @ normal)[..., None]), x)
    errors = jnp.sqrt(given.residual_variance) * jax.random.normal(error_key, ages.shape)
    return x, curves + errors, actual if positive else given


@batched(size=16, cost=1e-4, compiler_options=STANDARD)
def simulate(
    key: PRNGKeyArray,
    *,
    plots: int,
    new_plots: int,
    positive: bool,
    b1: float,
    b2: float,
    var_u1: float,
    cov_u12: float,
    var_u2: float,
    residual_variance: float,
) -> tuple[Data, dict[str, Array]]:
    """Each new plot appears once for each number of earlier measurements."""
    given = population([b1, b2, var_u1, cov_u12, var_u2, residual_variance], jnp)
    x, y, actual = _plots(key, given, plots + new_plots, positive)
    measured: Any = np.arange(y.shape[1]) < np.resize(_MEASUREMENTS, plots)[:, None]
    series = Series(tuple(a[:plots] for a in x), y[:plots], measured)

    new, last = np.repeat(plots + np.arange(new_plots), len(_EARLIER)), max(_EARLIER)
    known: Any = np.arange(last) >= last - np.tile(_EARLIER, new_plots)[:, None]
    past = Series(tuple(a[new, :last] for a in x), y[new, :last], known)
    future = Future(tuple(a[new, last] for a in x), jnp.arange(len(new)), jnp.ones(len(new)))
    truth = dict.fromkeys(_MODEL.rows, y[plots:, last]) | by_name(actual)
    return Data(_MODEL, series, Past(past), future), truth


def _check(settings: Settings) -> Iterator[str]:
    if settings["cov_u12"] ** 2 > settings["var_u1"] * settings["var_u2"] * (1 + 1e-9):
        yield "var_u1, cov_u12 and var_u2 are not positive semi-definite: cov_u12 is too large."


_DEFAULT = dict(zip(PARAMETERS, TABLE_2["foce"], strict=True))

study = Study(
    simulate,
    METHODS.steps,
    name="volume_age",
    parameters={
        "plots": Parameter(103, "plots to fit, of 2 to 6 measurements", at_least=5),
        "new_plots": Parameter(20, "plots to forecast", at_least=1),
        "positive": Parameter(True, "draw only plots with b1 + u1 > 0, whose curve is positive"),
        "b1": Parameter(_DEFAULT["b1"], "the scale, and the rate of decline", above=0),
        "b2": Parameter(_DEFAULT["b2"], "the power of age"),
        "var_u1": Parameter(_DEFAULT["var_u1"], "variance of u1", at_least=0),
        "cov_u12": Parameter(_DEFAULT["cov_u12"], "covariance of u1 and u2"),
        "var_u2": Parameter(_DEFAULT["var_u2"], "variance of u2", at_least=0),
        "residual_variance": Parameter(_DEFAULT["residual_variance"], "of the errors", above=0),
    },
    shared=METHODS.shared,
    check=_check,
    targets={
        f"from_{k}": f"a new plot's fourth measurement, from {k} before it" for k in (1, 2, 3)
    },
    memory=lambda settings: 5e3 * (settings["plots"] + 3 * settings["new_plots"]),
)
