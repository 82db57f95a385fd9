"""A coverage study on the design of a user's nonlinear model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from simstudy.errors import SimstudyError
from simstudy.fitting.nonlinear.fit import NonlinearFit
from simstudy.models.nlme.first_order import APPROXIMATIONS
from simstudy.models.nlme.forecast import Future
from simstudy.models.nlme.model import Series, shifted
from simstudy.numerics import linalg
from simstudy.studies.papers.nonlinear.steps import Data, Model, interval_step, simulator_step
from simstudy.studies.plan import Plan
from simstudy.study import Parameter, Study

_NEW_GROUPS = 8
_SHIFTS = np.array([0.0, -1.645, 1.645])  # standard errors from the estimate
_TARGETS = {
    "response": "a new group's later measurement, given the first half of its series",
    "mean": "its curve at that point",
}


def plan(fit: NonlinearFit) -> Plan:
    """New groups copy the covariates of some real ones, and one later row of each is predicted."""
    if fit.data is None or fit.random_cov.empty:
        raise SimstudyError("check needs a model with random effects, fitted by fit_nonlinear.")
    curve, _, random, method = fit._specification
    coef, cov, sd = fit.coef.to_numpy(), fit.random_cov.to_numpy(), np.sqrt(fit.residual_variance)
    observed = np.asarray(fit._series.observed)
    x: Any = tuple(np.broadcast_to(a, observed.shape) for a in fit._series.x)
    count = observed.sum(1)
    groups = np.count_nonzero(count)
    copied = np.linspace(0, groups - 1, _NEW_GROUPS).round().astype(int)
    half = count[copied] // 2
    later = half + ((count[copied] - 1 - half) * np.linspace(0, 1, _NEW_GROUPS)).round().astype(int)
    known: Any = np.arange(max(half.max(), 1)) < half[:, None]
    past_x: Any = tuple(a[copied, : known.shape[1]] for a in x)
    future: Any = (
        tuple(np.tile(a[copied, later], 2) for a in x),
        np.tile(np.arange(_NEW_GROUPS), 2),
        np.repeat([1.0, 0.0], _NEW_GROUPS),
    )

    def simulate(key: PRNGKeyArray, spread: float) -> tuple[Data, dict[str, Array]]:
        root = spread * linalg.semidefinite_cholesky(jnp.asarray(cov))
        keys = iter(jax.random.split(key, 5))

        def parameters(groups: int) -> tuple[Array, ...]:
            effects = root @ jax.random.normal(next(keys), (len(cov), groups))
            return shifted(jnp.asarray(coef), effects[..., None], random)

        def noisy(mean: Array) -> Array:
            return mean + sd * jax.random.normal(next(keys), mean.shape)

        series = fit._series._replace(y=noisy(curve(parameters(len(count)), x)))
        phi = parameters(_NEW_GROUPS)
        past = Series(past_x, noisy(curve(phi, past_x)), known)
        mean = curve(phi, [a[:_NEW_GROUPS, None] for a in future[0]])[:, 0]
        data = Data(series, jnp.asarray(coef), past, Future(*future))
        return data, {"response": noisy(mean), "mean": mean}

    model = Model(curve, random, {"response": slice(_NEW_GROUPS), "mean": slice(_NEW_GROUPS, None)})
    refit = method if method in APPROXIMATIONS else "lindstrom_bates"
    methods = {
        "normal": interval_step(model.normal, "fit", "From the linearised model."),
        "posterior": interval_step(
            model.posterior, "fit", "From the group's posterior, with no linearisation.", 1e-2
        ),
    }
    values = np.exp(_SHIFTS / np.sqrt(2 * (groups - 1))).round(2).tolist()
    study = Study(
        simulator_step(simulate),
        methods,
        parameters={
            "spread": Parameter(1.0, "the random effects' SDs, as a multiple of their estimates")
        },
        shared={"fit": model.fit_step(refit, 1e-3 + 4e-7 * observed.size)},
        memory=lambda _: 100.0 * observed.size * len(coef),
        note=f"Each is fitted by {refit}, which stands in for {method}." * (refit != method),
    )
    return Plan(study, {"spread": values}, fit.intervals["response"], [], _TARGETS)
