"""A coverage study on the design of a user's linear mixed model, with normal effects and errors."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from simstudy.data.design import Design
from simstudy.fitting.lmm import LinearMixedFit
from simstudy.fitting.lmm_arrays import submodel_sizes
from simstudy.methods.lmm import FROM_SUBMODELS, METHODS, Data, Target, step
from simstudy.methods.registry import InCheck
from simstudy.models.lmm.simulate import Parameters, simulate
from simstudy.models.structure import Rows, Term
from simstudy.numerics.compile.data_sets import as_block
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

    # The data's rows and then the future's, where a new level is a row's own.
    n, terms = len(model.y), []
    for old, term in zip(model.terms, future.rows.terms, strict=True):
        codes = np.where(term.codes < 0, old.n_levels + np.arange(len(term.codes)), term.codes)
        joined: Any = np.vstack([old.z, term.z]), np.r_[old.codes, codes], old.n_levels + len(codes)
        terms.append(Term(*joined))
    rows = Rows._make([np.zeros((n + len(is_response), 1)), tuple(terms)])

    def draw(key: np.ndarray, sd: float) -> tuple[Data, dict[str, np.ndarray]]:
        varied = [root.copy() for root in roots]
        varied[place][0] = sd * direction
        noise = sigma * np.r_[np.ones(n), is_response]
        y = simulate(
            key, rows, Parameters(np.zeros(1), list(map(np.matmul, unwhiten, varied)), noise)
        )
        same_model, same_future = as_block((model, future), len(key))
        data = Data(replace(same_model, y=y[:, :n]), same_future, targets)
        return data, data.by_target(y[:, n:])

    first = fit.design.random[0]
    values = _plausible(estimate, sigma, first.Z[:, 0], first.group.n_known)
    numbers = len(model.y) * (len(fit.coef) + 4) + arrays.n_crossed * sum(arrays.n_levels)
    effect = "random intercept" if np.ptp(first.Z[:, 0]) == 0 else f"effect of {first.names[0]}"
    meaning = f"standard deviation of the {effect} by {first.group.name}"
    study = Study(
        step(draw),
        METHODS.predictions.steps,
        parameters={"sd": Parameter(values[0], meaning, at_least=0)},
        options={"reml": fit.method == "reml"},
        shared=METHODS.shared,
        memory=lambda _: 50 * numbers * (len(fit._fit.theta) + 1),
    )
    few = submodel_sizes(future).min() < _FEWEST_RESIDUALS
    quick, slow = (
        [
            name
            for name in METHODS.for_check(fit.design, when)
            if not (few and name in FROM_SUBMODELS)
        ]
        for when in (InCheck.ALWAYS, InCheck.IF_SLOW_ONES_ARE_WANTED)
    )
    return Plan(study, {"sd": values}, quick, slow, _TARGETS)
