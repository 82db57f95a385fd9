"""The fits that several crack growth methods share. Each has a row for each new specimen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from simstudy.methods.papers.emdadi2018.linear_intervals import AtHorizons
from simstudy.methods.papers.emdadi2018.specimens import Specimens, l2, l3, paris, starting_values
from simstudy.methods.papers.emdadi2018.steps import Finding, for_each, keys_for, step
from simstudy.models.nonlinear import first_order, importance
from simstudy.models.nonlinear.importance import Sample
from simstudy.models.nonlinear.information import FullFit, inverse_information
from simstudy.models.nonlinear.linearized import Linearized, linearized
from simstudy.models.nonlinear.mcem import mcem
from simstudy.models.nonlinear.parts import Mean, MixedFit
from simstudy.models.nonlinear.walker import PartlyObserved, walker
from simstudy.numerics.compile.options import STANDARD
from simstudy.study import Batched

# The two MCEM loops run for long enough to repay full optimisation.
_XLA_DEFAULTS: dict[str, Any] = {}


class Linear(NamedTuple):
    """A linear model of the old specimens and then the new one, and its rows at the horizons."""

    model: Linearized
    future: AtHorizons


class PinheiroBates(NamedTuple):
    """Lindstrom-Bates fits: one to the old specimens, and a joint one with each new specimen."""

    old: FullFit
    joint: FullFit
    linear: Linear


def of_first_order(fit: MixedFit) -> Finding:
    return Finding(fit.status, first_order.reasons(fit))


@step(5e-3, STANDARD)
def pinheiro_bates(data: Specimens) -> PinheiroBates:
    start = starting_values(data.old)

    def fit_with(which: Array) -> tuple[FullFit, Linear]:
        # Masking the new specimen gives the old ones' fit from the same compiled kernel.
        series = data.joined(jnp.maximum(which, 0))
        series = series._replace(observed=series.observed.at[-1].min(which >= 0))
        fit = first_order.lindstrom_bates(paris, series, start)
        model = linearized(paris, series, fit.coef + fit.effects)
        future = AtHorizons.of(paris, model.at[-1], data.horizons[which])
        return FullFit(fit, inverse_information(model, fit.population)), Linear(model, future)

    fits = jax.lax.map(fit_with, jnp.arange(-1, len(data.horizons)))
    old = jax.tree.map(lambda values: values[0], fits[0])
    return PinheiroBates(old, *jax.tree.map(lambda values: values[1:], fits))


def _linear(mean: Mean, q: int) -> Batched:
    @step(2e-4, STANDARD)
    def sums(data: Specimens) -> Linear:
        old = linearized(mean, data.old, jnp.zeros((len(data.old.y), q)))
        new = linearized(mean, data.new, jnp.zeros((len(data.new.y), q)))

        def with_new(own: Linearized, horizons: Array) -> Linear:
            model = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), old, own)
            return Linear(model, AtHorizons.of(mean, own.at, horizons))

        return jax.vmap(with_new)(new, data.horizons)

    return sums


@step(2e-3, STANDARD)
def posterior(data: Specimens, key: Array, pb: PinheiroBates, draws: int) -> Sample:
    """Each new specimen's parameters given its past, at the old specimens' fit."""
    population = pb.old.fit.population

    def sample(which: Array, key: Array) -> Sample:
        frame = importance.frame_at_modes(paris, data.past(which), population)
        return importance.around_modes(key, paris, data.past(which), population, frame, draws)

    return for_each(data, sample, keys_for(data, key))


@step(0.2, _XLA_DEFAULTS)
def adaptive_mcem(data: Specimens, key: Array, pb: PinheiroBates, adaptive_draws: int) -> FullFit:
    def fit(which: Array, key: Array, start: MixedFit) -> FullFit:
        first = adaptive_draws * 3 // 10
        return mcem(key, paris, data.joined(which), start, draws=first, max_draws=adaptive_draws)

    return for_each(data, fit, keys_for(data, key), pb.joint.fit)


@step(50.0, _XLA_DEFAULTS)
def prior_mcem(
    data: Specimens,
    key: Array,
    pb: PinheiroBates,
    draws: int,
    max_draws: int | None,
    candidates: int,
) -> FullFit:
    """The missing observation is part of the thesis's fit, so there is a fit for each horizon."""

    def at_horizons(which: Array, key: Array, start: MixedFit) -> FullFit:
        def fit(future: Array, key: Array) -> FullFit:
            series, partly = data.joined(which), PartlyObserved(data.observed, future, candidates)
            return walker(key, paris, series, start, partly, draws=draws, max_draws=max_draws or 0)

        keys = jax.random.split(key, len(data.targets))
        return jax.lax.map(lambda one: fit(*one), (data.horizons[which], keys))

    return for_each(data, at_horizons, keys_for(data, key), pb.joint.fit)


SHARED: dict[str, Batched] = {
    "pb": pinheiro_bates,
    "l2": _linear(l2, 2),
    "l3": _linear(l3, 3),
    "posterior": posterior,
    "adaptive_mcem": adaptive_mcem,
    "prior_mcem": prior_mcem,
}
