"""A coverage study on the design of a user's nonlinear model."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from simstudy.checking.simulation import OwnDesign
from simstudy.errors import SimstudyError
from simstudy.fitting.nonlinear.fit import NonlinearFit
from simstudy.methods.nonlinear.steps import Data, Model
from simstudy.methods.registry import InCheck
from simstudy.models.nlme.first_order import APPROXIMATIONS
from simstudy.models.nlme.forecast import Future, Past
from simstudy.models.nlme.model import Series, group_parameters
from simstudy.numerics import linalg
from simstudy.numerics.compile.options import STANDARD
from simstudy.study import Parameter, Study, batched

_NEW_GROUPS = 8
_SHIFTS = np.array([0.0, -1.645, 1.645])  # standard errors from the estimate
_TARGETS = {
    "response": "a new group's later measurement, given the first half of its series",
    "mean": "its curve at that point",
}


def own_design(fit: NonlinearFit) -> OwnDesign:
    """New groups copy the covariates of some real ones, and one later row of each is predicted."""
    if fit.data is None or fit.random_cov.empty:
        raise SimstudyError("check needs a model with random effects, fitted by fit_nonlinear.")
    specification = fit._specification
    curve, random, method = specification.curve, specification.random, specification.method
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

    refit = method if method in APPROXIMATIONS else "lindstrom_bates"
    rows = ("response", 0, _NEW_GROUPS, 1), ("mean", _NEW_GROUPS, None, 1)
    model = Model(curve, random, rows, refit, specification.diagonal)

    @batched(size=16, compiler_options=STANDARD)
    def simulate(key: PRNGKeyArray, spread: float) -> tuple[Data, dict[str, Array]]:
        root = spread * linalg.semidefinite_cholesky(jnp.asarray(cov))
        keys = iter(jax.random.split(key, 5))

        def parameters(groups: int) -> tuple[Array, ...]:
            effects = root @ jax.random.normal(next(keys), (len(cov), groups))
            return group_parameters(jnp.asarray(coef), effects[..., None], random)

        def noisy(mean: Array) -> Array:
            return mean + sd * jax.random.normal(next(keys), mean.shape)

        series = fit._series._replace(y=noisy(curve(parameters(len(count)), x)))
        phi = parameters(_NEW_GROUPS)
        past = Series(past_x, noisy(curve(phi, past_x)), known)
        mean = curve(phi, [a[:_NEW_GROUPS, None] for a in future[0]])[:, 0]
        # A refit starts where the user's fit did, since `coef` is the truth here.
        data = Data(model, series, Past(past), Future(*future), jnp.asarray(fit._start))
        return data, {"response": noisy(mean), "mean": mean}

    methods, seconds = specification.intervals, 1e-3 + 4e-7 * observed.size
    values = np.exp(_SHIFTS / np.sqrt(2 * (groups - 1))).round(2).tolist()
    study = Study(
        simulate,
        methods.steps,
        parameters={
            "spread": Parameter(1.0, "the random effects' SDs, as a multiple of their estimates")
        },
        shared={**methods.shared, "fitted": replace(methods.shared["fitted"], cost=seconds)},
        memory=lambda _: 100.0 * observed.size * len(coef),
        note=f"Each is fitted by {refit}, which stands in for {method}." * (refit != method),
    )
    always, slow, named = (methods.for_check(fit, when) for when in InCheck)
    return OwnDesign(study, "spread", values, always, slow, named, _TARGETS)
