"""Fit many data sets of one design: by quadrature, Laplace or pseudo-likelihood.

Newton's method runs in beta, log(1 + sigma^2 / v0) and log(1 + 1 / (kappa a0)), where v0 and a0
are the sampling noise that each competes with. The likelihood is nearly concave in these, and
sigma = 0 and kappa = infinity are bounds that a fit reaches exactly.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from numpy.typing import NDArray

from simstudy.models.generalized.random_intercept import laplace, pseudo_likelihood, quadrature
from simstudy.models.generalized.random_intercept.arrays import Arrays, Counts, Theta
from simstudy.models.generalized.random_intercept.count_terms import Tally, tally, with_count_terms
from simstudy.models.generalized.random_intercept.modes import (
    Objective,
    Rows,
    empirical_link,
    x_transposed_times,
)
from simstudy.models.generalized.random_intercept.pseudo_likelihood import Spread
from simstudy.numerics.lanes import (
    cross_product,
    from_lanes,
    guarded_inverse,
    iterate_lanes,
    to_lanes,
)
from simstudy.study import Status

METHODS = ("quadrature", "laplace", "pl")

_MAX_EVALUATIONS = 100
_TOLERANCE = 1e-7  # twice the gain in log-likelihood that the last step promises
_AS_GOOD_AS_ZERO = 1e-9
_LARGEST_SIGMA = 50.0
_LARGEST_DISPERSION = 1e4
_FLAT = 9.0  # the squared Wald statistic of sigma
_STRONG_DISPERSION = 2.0
_FEW_EVENTS = 1.0  # the sampling variance of a cluster's own estimate
_HELD_STEPS = 3  # in which a second search leaves sigma where it starts


class Outcome(IntEnum):
    INTERIOR = 0
    SIGMA_ZERO = 1
    KAPPA_INFINITE = 2
    CONSTANT_RESPONSE = 3
    UNIFORM_CLUSTERS = 4
    SEPARATION = 5
    DIVERGED = 6
    UNFINISHED = 7


MESSAGES = {
    Outcome.SIGMA_ZERO: "sigma is estimated as 0",
    Outcome.KAPPA_INFINITE: "kappa is estimated as infinite: no overdispersion",
    Outcome.CONSTANT_RESPONSE: "no finite estimate: the responses are all 0, or all successes",
    Outcome.UNIFORM_CLUSTERS: "no finite sigma: each cluster is all failures or all successes",
    Outcome.SEPARATION: "no finite estimate: a coefficient grows without limit (separation)",
    Outcome.DIVERGED: "sigma or 1/kappa grows without limit",
    Outcome.UNFINISHED: f"no convergence in {_MAX_EVALUATIONS} steps",
}


class Estimates(NamedTuple):
    """Estimates for each data set. A failed fit keeps the last point that it reached.

    covariance: the inverse observed information, with a parameter on its bound held fixed.
        For `pl` it holds only (X' V^-1 X)^-1, for beta.
    kernel: the log-likelihood without -log y! or the binomial coefficients; 0 for `pl`.
    noise, log_se: v0 and a0, and the standard errors of log(sigma^2 + v0) and log(1/kappa + a0).
    """

    theta: Theta
    covariance: Float[Array, "sets parameters parameters"]
    kernel: Float[Array, " sets"]
    noise: Float[Array, "sets scales"]
    log_se: Float[Array, "sets scales"]
    outcome: Int[Array, " sets"]

    @property
    def succeeded(self) -> Array:
        return self.outcome <= Outcome.KAPPA_INFINITE

    @property
    def status(self) -> NDArray:
        scored = np.where(self.outcome == Outcome.INTERIOR, Status.OK, Status.BOUNDARY)
        return np.where(self.succeeded, scored, Status.NOT_CONVERGED)

    @property
    def reasons(self) -> dict[str, Array]:
        return {message: self.outcome == outcome for outcome, message in MESSAGES.items()}

    def scale_limits(self, z: float) -> tuple[NDArray, NDArray]:
        """Wald limits for sigma^2 and 1 / kappa, formed on the scale that the fit runs in."""
        scales = np.stack(self.theta[1:], axis=-1)[..., : self.noise.shape[-1]] + self.noise
        factor = np.exp(z * self.log_se)
        return np.maximum(scales / factor - self.noise, 0), scales * factor - self.noise


class _Problem(NamedTuple):
    total: Rows
    scatter: Rows | None
    tally: Tally | None
    noise: Array
    hopeless: Array  # the outcome, where the data alone show that no estimate exists
    spread: Spread | None = None


class _Search(NamedTuple):
    """The best point so far with its derivatives, and the step to try from it."""

    point: Array
    step: Array
    value: Array
    gradient: Array
    information: Array
    evaluations: Array  # sigma is held while this is negative
    outcome: Array


def fit(
    model: Arrays, counts: Counts, count: Array | int, method: str, spread: Spread | None = None
) -> Estimates:
    """Only the first `count` data sets are fitted. With `spread`, `pl` profiles out a scale."""
    problem, start = from_lanes(_prepare(model, to_lanes(counts)))
    problem = problem._replace(spread=spread)
    real = jnp.arange(len(start)) < count

    def climb(search: _Search, wanted: Array) -> _Search:
        # Data sets that need as many quadrature nodes as each other share the lanes.
        rank = -_natural(model, search.point.T, problem.noise.T)[model.p]
        return iterate_lanes(
            partial(_advance, model, method),
            search,
            problem,
            order=jnp.argsort(jnp.where(wanted, jnp.nan_to_num(rank), jnp.inf)),
            numbers_each=len(model.size),
            count=wanted.sum(),
        )

    def better_of_two(turn: Array, state: tuple[_Search, _Search, Array]) -> tuple:
        best, search, wanted = state
        search = climb(search, wanted)
        gained = (search.outcome <= Outcome.KAPPA_INFINITE) & (search.value > best.value + 1e-6)
        keep = (turn == 0) | wanted & gained
        best = from_lanes(jax.tree.map(partial(jnp.where, keep), *to_lanes((search, best))))
        again, doubtful = _from_the_other_end(model, method, best, problem.noise)
        return best, again, doubtful & real

    search = _begin(start)
    if method == "pl" or (method == "quadrature" and model.alike and not model.family.dispersed):
        search = climb(search, real)
    else:
        search = lax.fori_loop(0, 2, better_of_two, (search, search, real))[0]
    found = _conclude(model, *to_lanes((search, problem.noise)))
    if method == "pl":
        _, of_beta = pseudo_likelihood.mixed_model_solution(model, problem.total.T, found.theta)
        covariance = jnp.zeros_like(found.covariance).at[: model.p, : model.p].set(of_beta)
        found = found._replace(covariance=covariance)
    return from_lanes(found)


def _begin(point: Array, evaluations: int = 0) -> _Search:
    sets, size = point.shape
    zeros, count = jnp.zeros((sets, size)), jnp.zeros(sets, int)
    value, information = zeros[:, 0] - jnp.inf, jnp.zeros((sets, size, size))
    return _Search(point, zeros, value, zeros, information, count + evaluations, count)


def _from_the_other_end(
    model: Arrays, method: str, found: _Search, noise: Array
) -> tuple[_Search, Array]:
    """A second search, and the data sets that need it.

    With unlike clusters or strong overdispersion, a likelihood that is nearly flat in sigma can
    have one maximum at 0 and another inside. So can Laplace's approximation, with rare events.
    """
    p, point = model.p, found.point + found.step
    flat = point[:, p] ** 2 / guarded_inverse(to_lanes(found.information))[p, p] < _FLAT
    suspect = (not model.alike) | (noise[:, -1] * jnp.expm1(point[:, -1]) > _STRONG_DISPERSION)
    suspect |= (method == "laplace") & (noise[:, 0] > _FEW_EVENTS)
    start = point.at[:, p].set(jnp.where(point[:, p] > 0, 0, 1.5))
    return _begin(start, -_HELD_STEPS), flat & suspect & (found.outcome <= Outcome.KAPPA_INFINITE)


def _prepare(model: Arrays, counts: Counts) -> tuple[_Problem, Array]:
    """Starting values by the method of moments on the link scale."""
    family, total, size = model.family, counts.total, model.sizes
    cluster_total, cluster_size = model.by_cluster(total), model.by_cluster(size)
    used, at_least_one = size > 0, jnp.maximum(size, 1)
    response = used * (empirical_link(model, total, at_least_one) - model.offset[:, None])
    x = model.x[..., None]
    inverse = guarded_inverse(cross_product(x * used[:, None], x))
    beta = (inverse * x_transposed_times(model, response)).sum(1)

    scatter, dispersion = None, jnp.zeros_like(beta[0])
    if counts.y is not None:
        mean = total / at_least_one
        scatter = model.by_row((counts.y - jnp.asarray(mean)[model.row]) ** 2)
        excess = ((scatter - (size - 1) * mean) / (mean + 1) ** 2).sum(0)
        evidence = ((size - 1) * (mean / (mean + 1)) ** 2).sum(0)
        dispersion = jnp.clip((excess + 0.03) / (evidence + 0.1), 0, 20)

    def average(values: Array) -> Array:
        return (values * model.present).sum(0) / model.present.sum()

    divisor = jnp.maximum(cluster_size, 1)
    alone = empirical_link(model, cluster_total, divisor)
    residual = alone - model.by_cluster(size * model.predictor(beta)) / divisor
    information = divisor * family.weight(alone, dispersion)
    spread = average((residual - average(residual)) ** 2)
    variance = jnp.maximum(spread - average(1 / information) / 1.5, 0)
    scales, noise = [variance], [1 / average(information)]
    if family.dispersed:
        scales.append(dispersion)
        noise.append(size.sum() / (total.sum(0) + 1))

    none, full = cluster_total == 0, (cluster_total == cluster_size) & family.bounded
    uniform = (none | full).all(0) & (cluster_size > 1).any() & family.bounded
    hopeless = jnp.where(
        none.all(0) | full.all(0), Outcome.CONSTANT_RESPONSE, uniform * Outcome.UNIFORM_CLUSTERS
    )
    start = jnp.concatenate([beta, jnp.log1p(jnp.stack(scales) / jnp.stack(noise))])
    return _Problem(total, scatter, tally(counts.y), jnp.stack(noise), hopeless), start


def _natural(model: Arrays, point: Array, noise: Array) -> Array:
    return jnp.concatenate([point[: model.p], noise * jnp.expm1(point[model.p :])])


def _stretch(model: Arrays, vector: Array, noise: Array) -> Array:
    """The derivative of `_natural`."""
    return jnp.concatenate([jnp.ones_like(vector[: model.p]), vector[model.p :] + noise])


def _is_scale(model: Arrays) -> Array:
    return (jnp.arange(model.n_parameters) >= model.p)[:, None]


def _evaluate(model: Arrays, method: str, problem: _Problem, vector: Array) -> Objective:
    total = problem.total
    if method == "pl":
        return pseudo_likelihood.equations(model, total, problem.scatter, problem.spread, vector)
    approximation = laplace.objective if method == "laplace" else quadrature.objective
    return with_count_terms(approximation(model, total, vector), problem.tally, vector[-1])


def _advance(model: Arrays, method: str, old: _Search, problem: _Problem) -> tuple[_Search, Array]:
    """Try the step. If it gains, take the next Newton step from there; if not, shorten it."""
    p, is_scale = model.p, _is_scale(model)
    point = old.point + old.step
    vector = _natural(model, point, problem.noise)
    value, gradient, hessian = _evaluate(model, method, problem, vector)
    stretch = _stretch(model, vector, problem.noise)
    gradient *= stretch
    information = -hessian * stretch * stretch[:, None]
    information -= jnp.eye(len(point))[..., None] * is_scale * gradient

    held = old.evaluations < 0
    step = _bounded_newton_step(model, point, gradient, information, held)
    promised = jnp.abs(step * gradient).sum(0)
    reach = jnp.abs(model.predictor(step[:p]) - model.offset[:, None]).max(0)
    allowed = 3 + jnp.abs(model.predictor(point[:p]) - model.offset[:, None]).max(0) / 2
    step /= jnp.maximum(jnp.maximum(reach / allowed, jnp.abs(step[p:]).max(0) / 2), 1)
    step = jnp.where(is_scale & (point + step < _AS_GOOD_AS_ZERO), -point, step)

    slack = 1e-5 * (10 + model.m) + 1e-14 * jnp.abs(value)
    gained = (value >= old.value - slack) & jnp.isfinite(value + promised)
    converged = gained & ~held & (promised < _TOLERANCE * max(1, model.m / 1000))
    # Counts can make the slope at 0 exactly 0, and Newton's method then only approaches the bound.
    at_stake = (point + step) ** 2 * jnp.maximum(jnp.diagonal(information).T, 1)
    step = jnp.where(is_scale & converged & (at_stake < _TOLERANCE), -point, step)
    theta = Theta.unpack(vector, p)
    runaway = (theta.variance > _LARGEST_SIGMA**2) | (theta.dispersion > _LARGEST_DISPERSION)
    on_bound = (point + step)[p:] <= 0
    cases: list[tuple[Array, Array | int]] = [
        (problem.hopeless > 0, problem.hopeless),
        # A flat likelihood that still asks for a long step has its maximum at infinity.
        (converged & (reach > 0.1), Outcome.SEPARATION),
        (converged & on_bound[0], Outcome.SIGMA_ZERO),
        (converged & on_bound[-1], Outcome.KAPPA_INFINITE),
        (converged, Outcome.INTERIOR),
        (gained & runaway, Outcome.DIVERGED),
    ]
    outcome = jnp.asarray(Outcome.UNFINISHED)
    for applies, result in reversed(cases):
        outcome = jnp.where(applies, result, outcome)

    tried = (point, step, value, gradient, information)
    kept = (old.point, old.step / 3, old.value, old.gradient, old.information)
    chosen = [jnp.where(gained, new, previous) for new, previous in zip(tried, kept, strict=True)]
    search = _Search._make([*chosen, old.evaluations + 1, outcome])
    return search, (outcome != Outcome.UNFINISHED) | (search.evaluations >= _MAX_EVALUATIONS)


def _bounded_newton_step(
    model: Arrays, point: Array, gradient: Array, information: Array, held: Array
) -> Array:
    """A scale that would cross its bound stops there, and the other parameters adjust to that."""
    free = ~(_is_scale(model) & (point <= 0) & (gradient <= 0))
    free &= ~(held & (jnp.arange(len(point)) == model.p)[:, None])
    inverse = guarded_inverse(information * free * free[:, None])

    def stop(k: int, step: Array, inverse: Array) -> tuple[Array, Array]:
        beyond = point[k] + step[k]
        adjustment = jnp.where((beyond < 0) & (inverse[k, k] > 0), inverse[:, k] / inverse[k, k], 0)
        return step - adjustment * beyond, inverse - adjustment[:, None] * inverse[k]

    newton = (inverse * gradient).sum(1), inverse
    step = stop(model.p, *newton)[0]
    if not model.family.dispersed:
        return step
    # Stopping one scale can bring the other back inside, so the order matters.
    other = stop(-1, *stop(model.p, *stop(-1, *newton)))[0]
    return jnp.where(point[-1] + step[-1] < 0, other, step)


def _conclude(model: Arrays, search: _Search, noise: Array) -> Estimates:
    converged = search.outcome <= Outcome.KAPPA_INFINITE
    step = jnp.where(converged, search.step, 0)
    point = search.point + step
    vector = _natural(model, point, noise)
    stretch = _stretch(model, vector, noise)
    free = ~(_is_scale(model) & (point <= 0))
    covariance = guarded_inverse(search.information * free * free[:, None])
    curvature = jnp.abs(jnp.diagonal(search.information).T)
    variance = jnp.where(free, jnp.diagonal(covariance).T, 1 / curvature)
    return Estimates(
        Theta.unpack(vector, model.p),
        covariance * stretch * stretch[:, None],
        search.value + (step * search.gradient).sum(0) / 2,
        noise,
        jnp.sqrt(jnp.abs(variance[model.p :])),
        search.outcome,
    )
