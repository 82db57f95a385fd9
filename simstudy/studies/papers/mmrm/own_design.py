"""A coverage study on the design of a user's MMRM, with its missing visits held fixed."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from simstudy.fitting.mmrm import RepeatedMeasuresFit
from simstudy.methods.mmrm import METHODS, Data, Target, step
from simstudy.methods.registry import InCheck
from simstudy.models.mmrm import prediction
from simstudy.models.mmrm.block import MmrmBlock
from simstudy.models.mmrm.likelihood import Subjects, Theta
from simstudy.models.mmrm.simulate import simulate, with_responses
from simstudy.numerics import threefry
from simstudy.numerics.compile.data_sets import as_block, each_data_set
from simstudy.numerics.compile.kernel import compiled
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


def _drawn(
    keys: np.ndarray, subjects: Subjects, theta: np.ndarray, scale: float
) -> tuple[Subjects, np.ndarray]:
    """The subjects with new responses at their observed visits, and the responses at all."""
    one, coef = as_block(subjects), np.zeros(subjects.rows.shape[-1] - 1)
    y = scale * simulate(keys, one, coef, MmrmBlock(one).covariance(theta[None]))
    return with_responses(as_block(subjects, len(keys)), y), y


def plan(fit: RepeatedMeasuresFit) -> Plan:
    """The intervals are equivariant, so the responses are simulated about a mean of zero."""
    subjects, scale, p = fit._subjects, fit._units.scale, len(fit.coef)
    new, target = _to_predict(fit)
    found, thetas = compiled(_plausible, once=True)(subjects, fit._fit.theta, fit._fit.theta_root)
    values = list(dict.fromkeys(np.round(found, 3).tolist()))

    def draw(key: np.ndarray, correlation: float) -> tuple[Data, dict[str, np.ndarray]]:
        theta, (first, second) = (
            thetas[np.abs(found - correlation).argmin()],
            threefry.split(key, 2),
        )
        (drawn, _), (drawn_new, y) = (
            _drawn(first, subjects, theta, scale),
            _drawn(second, new, theta, scale),
        )
        place, *truth = as_block((target, theta, np.zeros(p), np.zeros((p, p))), len(key))
        mean = each_data_set(prediction.conditional, drawn_new, *truth).estimate
        data = Data(drawn, drawn_new, dict.fromkeys(_TARGETS, place), ("mean",))
        return data, {"y_missing": place.pick(y), "mean": place.pick(mean)}

    study = Study(
        step(draw),
        METHODS.predictions.steps,
        parameters={
            "correlation": Parameter(values[0], "mean correlation within subjects", choices=values)
        },
        options={
            "structure": subjects.patterns.structure,
            "reml": fit.method == "reml",
            "draws": METHODS.options["draws"],
        },
        shared=METHODS.shared,
        memory=lambda _: 50 * subjects.rows.size * (len(fit._fit.theta) + p),
    )
    quick, slow = (
        METHODS.for_check(fit.design, when)
        for when in (InCheck.ALWAYS, InCheck.IF_SLOW_ONES_ARE_WANTED)
    )
    return Plan(study, {"correlation": values}, quick, slow, _TARGETS)
