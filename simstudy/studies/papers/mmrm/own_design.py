"""A coverage study on the design of a user's MMRM, with its missing visits held fixed."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from simstudy.fitting.mmrm import RepeatedMeasuresFit
from simstudy.models.mmrm import prediction
from simstudy.models.mmrm.likelihood import Patterns, Subjects, Theta
from simstudy.numerics.bulk_random import normal64
from simstudy.numerics.compile.kernel import compiled
from simstudy.studies.papers.mmrm.methods import DRAWS, METHODS, SHARED, Data, Target, step
from simstudy.studies.plan import Plan
from simstudy.study import Parameter, Study

_MOST_TARGETS = 32
_SHIFTS = np.array([0.0, -1.645, 1.645])  # standard errors from the estimate
_TARGETS = {"y_missing": "a missing response", "mean": "its mean, given the subject's responses"}


def _to_predict(fit: RepeatedMeasuresFit) -> tuple[Subjects, Target]:
    """Copies of subjects with a missing response; in complete data, last visits are withheld."""
    rows = fit.design.for_new(fit.data)
    if not np.isnan(rows.y).any():
        _, subject, slot = fit._arrange(rows)
        last = np.zeros(subject.max() + 1, int)
        np.maximum.at(last, subject, slot)
        rows = replace(rows, y=np.where(slot == last[subject], np.nan, rows.y))
    subjects, subject, slot = fit._arrange(rows)
    missing = np.flatnonzero(np.isnan(rows.y))
    chosen = missing[np.linspace(0, len(missing) - 1, min(len(missing), _MOST_TARGETS)).astype(int)]
    patterns = jax.tree.map(
        lambda array: array[subjects.pattern[subject[chosen]]], subjects.patterns
    )
    each: Any = np.arange(len(chosen))
    return Subjects(subjects.rows[subject[chosen]], each, patterns), Target(each, slot[chosen])


def _plausible(subjects: Subjects, theta: Theta, root: Array) -> tuple[Array, Array]:
    """Values of the mean correlation within subjects, and the likeliest theta for each."""
    patterns = subjects.patterns
    observed = patterns.observed[subjects.pattern]
    pairs = jnp.triu(observed[:, :, None] & observed[:, None], 1)

    def correlation(theta: Theta) -> Array:
        covariance = patterns.covariance(theta)
        sd = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
        return (covariance / sd[:, :, None] / sd[:, None])[subjects.pattern].mean(where=pairs)

    slope = jax.grad(correlation)(theta) @ root
    thetas = theta + _SHIFTS[:, None] * (root @ slope) / (jnp.linalg.norm(slope) + 1e-300)
    return jax.vmap(correlation)(thetas), thetas


def _with_responses(
    key: PRNGKeyArray, stream: int, subjects: Subjects, theta: Theta, scale: float
) -> tuple[Subjects, Array]:
    """The subjects with new responses at their observed visits, and the responses at all."""
    patterns: Patterns = subjects.patterns
    root = jnp.linalg.cholesky(patterns.covariance(theta))[subjects.pattern]
    y = scale * (root * normal64(key, root.shape[:2], stream)[:, None]).sum(-1)
    rows = jnp.asarray(subjects.rows).at[..., -1].set(y * patterns.observed[subjects.pattern])
    return subjects._replace(rows=rows), y


def plan(fit: RepeatedMeasuresFit) -> Plan:
    """The intervals are equivariant, so the responses are simulated about a mean of zero."""
    subjects, scale, p = fit._subjects, fit._units.scale, len(fit.coef)
    new, target = _to_predict(fit)
    found, thetas = compiled(_plausible, once=True)(subjects, fit._fit.theta, fit._fit.theta_root)
    values = list(dict.fromkeys(np.round(found, 3).tolist()))

    def simulate(key: PRNGKeyArray, correlation: float) -> tuple[Data, dict[str, Array]]:
        theta = jnp.asarray(thetas)[jnp.abs(found - correlation).argmin()]
        drawn, _ = _with_responses(key, 1, subjects, theta, scale)
        drawn_new, y = _with_responses(key, 2, new, theta, scale)
        mean = prediction.conditional(drawn_new, theta, jnp.zeros(p), jnp.zeros((p, p))).estimate
        data = Data(drawn, drawn_new, dict.fromkeys(_TARGETS, target), ("mean",))
        return data, {"y_missing": y[tuple(target)], "mean": mean[tuple(target)]}

    study = Study(
        step(simulate),
        METHODS,
        parameters={
            "correlation": Parameter(values[0], "mean correlation within subjects", choices=values)
        },
        options={
            "structure": subjects.patterns.structure,
            "reml": fit.method == "reml",
            "draws": DRAWS,
        },
        shared=SHARED,
        memory=lambda _: 50 * subjects.rows.size * (len(fit._fit.theta) + p),
    )
    quick = [name for name in METHODS if name != "sampling"]
    return Plan(study, {"correlation": values}, quick, ["sampling"], _TARGETS)
