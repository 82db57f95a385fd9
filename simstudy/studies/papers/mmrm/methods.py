"""What a study of an MMRM simulates, and the methods that answer it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from simstudy.intervals import repeated_measures
from simstudy.intervals.repeated_measures import AT_FIXED_THETA, LINEARISED
from simstudy.models.mmrm import likelihood, prediction
from simstudy.models.mmrm.likelihood import Fit, Subjects
from simstudy.numerics.compile.options import STANDARD
from simstudy.study import Interval, Parameter, batched

_DESCRIPTIONS = {
    "plugin": "The conditional variance alone, with every parameter taken as known.",
    "fixed_theta": "Adds the error of the fixed effects: mmrm's confidence interval.",
    "delta": "Adds the error of the covariance parameters, by the delta method.",
    "satterthwaite": "SAS's form: as fixed_theta, with t on Satterthwaite's degrees of freedom.",
    "corrected": "As satterthwaite, with the delta method's term and a correction for bias.",
}


class Target(NamedTuple):
    """Places in the subjects to predict."""

    subject: Int[Array, " units"]
    visit: Int[Array, " units"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """`means` names the targets that are a mean, not a response."""

    subjects: Subjects
    new: Subjects
    targets: dict[str, Target]
    means: tuple[str, ...] = field(metadata={"static": True})

    def fitted_as(self, structure: str) -> "Data":
        subjects, new = (
            part._replace(patterns=replace(part.patterns, structure=structure))
            for part in (self.subjects, self.new)
        )
        return replace(self, subjects=subjects, new=new)


def step(function: Callable[..., Any], cost: float = 1e-4) -> Any:
    return batched(function, size=32, cost=cost, compiler_options=STANDARD)


def fit_model(data: Data, structure: str, reml: bool) -> Fit:
    return likelihood.fit(data.fitted_as(structure).subjects, reml)


def linearise(data: Data, fit: Fit, structure: str) -> prediction.Linearised:
    data = data.fitted_as(structure)
    return prediction.linearised(data.subjects, fit, data.new)


def _answers(
    data: Data, fit: Fit, form: Callable[..., Interval], moments: Any, level: float
) -> dict[str, Interval]:
    answers = {}
    for name, place in data.targets.items():
        response = name not in data.means
        if response or form is not repeated_measures.plugin:
            chosen = jax.tree.map(lambda values, place=place: values[tuple(place)], moments)
            interval = form(chosen, level, response)
            answers[name] = interval._replace(status=fit.status, reasons=likelihood.reasons(fit))
    return answers


def sampling(
    data: Data, fit: Fit, key: PRNGKeyArray, level: float, structure: str, draws: int
) -> dict[str, Interval]:
    """mmrm's prediction interval: the variance is averaged over draws of the covariance."""
    data = data.fitted_as(structure)
    moments = prediction.sampled(key, data.subjects, fit, data.new, draws)
    return _answers(data, fit, repeated_measures.normal, moments, level)


def _method(name: str) -> Any:
    def method(
        data: Data, fit: Fit, linearised: prediction.Linearised, level: float
    ) -> dict[str, Interval]:
        if name in LINEARISED:
            return _answers(data, fit, LINEARISED[name], linearised, level)
        moments = linearised.moments
        known = moments._replace(from_theta=jnp.zeros_like(moments.from_theta))
        return _answers(data, fit, AT_FIXED_THETA[name], known, level)

    method.__doc__ = _DESCRIPTIONS[name]
    return step(method, 1e-5)


METHODS = {name: _method(name) for name in _DESCRIPTIONS} | {"sampling": step(sampling, 3e-3)}
SHARED = {"fit": step(fit_model, 5e-4), "linearised": step(linearise, 2e-4)}
DRAWS = Parameter(200, "draws of the covariance parameters, for sampling", at_least=2)
