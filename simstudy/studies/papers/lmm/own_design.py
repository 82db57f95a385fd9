"""A coverage study on the design of a user's linear mixed model, with normal effects and errors."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import chdtri

from simstudy.data.design import Design
from simstudy.fitting.lmm import LinearMixedFit
from simstudy.fitting.lmm_arrays import submodel_sizes
from simstudy.intervals.linear_mixed import FROM_SUBMODELS
from simstudy.models.structure import random_part
from simstudy.numerics.bulk_random import normal64
from simstudy.studies.papers.lmm.methods import METHODS, SHARED, Data, Target, step
from simstudy.studies.plan import Plan
from simstudy.study import Parameter, Study

_MOST_CLUSTERS = 32  # that are predicted in each replicate
_FEWEST_RESIDUALS = 20  # for a 95% interval from their quantiles
_TARGETS = {
    "y_seen": "a future response in each cluster",
    "mean": "each cluster's mean",
    "y_new": "a response in a new cluster",
}


def _targets(design: Design) -> tuple[Design, tuple[Target, ...]]:
    """Evenly spaced clusters at their mean covariates: twice as they are, and once as new ones."""
    rows, means = design.cluster_rows(observable=True), design.cluster_rows()
    count = min(len(rows.y), _MOST_CLUSTERS)
    spaced = np.linspace(0, len(rows.y) - 1, count).astype(int)
    chosen, random = np.tile(spaced, 3), []
    for seen, mean in zip(rows.random, means.random, strict=True):
        fresh = np.full(count, seen.group.n_known)
        codes = np.r_[seen.group.codes[spaced], mean.group.codes[spaced], fresh]
        z = np.vstack([seen.Z[spaced], mean.Z[spaced], seen.Z[spaced]])
        random.append(replace(seen, group=replace(seen.group, codes=codes), Z=z))
    targets = [
        Target(name, index * count, (index + 1) * count, name != "mean")
        for index, name in enumerate(_TARGETS)
    ]
    return replace(rows.take(chosen), random=tuple(random)), tuple(targets)


def _plausible(sd: float, sigma: float, z: np.ndarray, levels: int) -> list[float]:
    """The estimate and rough 90% limits, as for a balanced one-way layout of this information."""
    noise = sigma**2 * levels / (z @ z)
    limits = (sd**2 + noise) * (levels - 1) / chdtri(levels - 1, [0.05, 0.95]) - noise
    others = [float(f"{limit:.3g}") for limit in np.sqrt(np.maximum(limits, 0))]
    return list(dict.fromkeys([float(f"{sd:.4g}"), *others]))


def plan(fit: LinearMixedFit) -> Plan:
    """The parameter that varies is the standard deviation of the formula's first random effect.

    The intervals are equivariant, so the responses are simulated about a mean of zero.
    """
    arrays = fit._arrays
    new, targets = _targets(fit.design)
    model, future, sigma = arrays.model, arrays.future(new), fit._sigma
    roots, place = fit._roots(), arrays.order.index(0)
    estimate = float(np.linalg.norm(roots[place][0]))
    direction = roots[place][0] / estimate if estimate else np.eye(len(roots[place]))[0]
    unwhiten = [np.linalg.inv(whitener) for whitener in arrays.whiteners]
    is_response = np.ones(len(future.submodel), bool)
    is_response[targets[1].start : targets[1].stop] = False

    def simulate(key: PRNGKeyArray, sd: float) -> tuple[Data, dict[str, Array]]:
        sizes = [(term.n_levels + len(term.codes)) * term.width for term in future.rows.terms]
        ends = np.cumsum([*sizes, len(model.y), len(is_response)])
        *normals, errors, noise = jnp.split(normal64(key, (int(ends[-1]),)), ends[:-1])
        effects, new_terms = [], []
        for index, term in enumerate(future.rows.terms):
            root = jnp.asarray(roots[index])
            root = root.at[0].set(sd * direction) if index == place else root
            effects.append(normals[index].reshape(-1, term.width) @ (unwhiten[index] @ root).T)
            own_level = term.n_levels + np.arange(len(term.codes))
            new_terms.append(replace(term, codes=jnp.where(term.codes < 0, own_level, term.codes)))
        errors, noise = sigma * model.used * errors, noise * (sigma * is_response)
        data = Data(replace(model, y=random_part(model.terms, effects) + errors), future, targets)
        return data, data.by_target(random_part(tuple(new_terms), effects) + noise)

    first = fit.design.random[0]
    values = _plausible(estimate, sigma, first.Z[:, 0], first.group.n_known)
    numbers = len(model.y) * (len(fit.coef) + 4) + arrays.n_crossed * sum(arrays.n_levels)
    effect = "random intercept" if np.ptp(first.Z[:, 0]) == 0 else f"effect of {first.names[0]}"
    meaning = f"standard deviation of the {effect} by {first.group.name}"
    study = Study(
        step(simulate),
        METHODS,
        parameters={"sd": Parameter(values[0], meaning, at_least=0)},
        options={"reml": fit.method == "reml"},
        shared=SHARED,
        memory=lambda _: 50 * numbers * (len(fit._fit.theta) + 1),
    )
    methods = ["normal", "eblue", "ols", "lr"]
    if submodel_sizes(future)[: len(new.y)].min() < _FEWEST_RESIDUALS:
        methods = [name for name in methods if name not in FROM_SUBMODELS]
    convolutions = [name for name in METHODS if name.startswith("convolution")]
    shortest = [f"{name}_shortest" for name in methods if name in FROM_SUBMODELS]
    return Plan(study, {"sd": values}, methods, shortest + convolutions, _TARGETS)
