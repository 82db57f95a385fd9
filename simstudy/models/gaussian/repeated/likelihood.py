"""ML and REML fits of y_i ~ N(X_i beta, Sigma_i(theta)), independently for each subject i.

Subjects who share a *pattern* (a covariance group and a set of observed visits) share Sigma_i, so
it is inverted once a pattern, and the data enter through their second moments in each pattern.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from simstudy.models.arrays import Held
from simstudy.models.gaussian import core
from simstudy.models.gaussian.repeated.structures import SPATIAL, STRUCTURES
from simstudy.numerics.inverse import inverse_and_logdet
from simstudy.numerics.optimize import minimize
from simstudy.study import Status

Theta = Float[Array, " k"]
Blocks = Float[Array, "patterns visits visits"]

# Second moments are kept for at most this many patterns, and this many numbers in all.
_MOST_PATTERNS, _MOST_MOMENTS = 64, 2**23


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Patterns:
    observed: Bool[Array, "patterns visits"]
    group: Int[Array | np.ndarray, " patterns"]
    distance: Blocks | np.ndarray | None  # between a subject's visits, for a spatial structure
    structure: str = field(metadata={"static": True})
    n_groups: int = field(default=1, metadata={"static": True})

    def covariance(self, theta: Theta) -> Blocks:
        """Sigma over all visits, observed or not. `theta` runs through one group after another."""
        covariance = STRUCTURES[self.structure].covariance
        by_group = theta.reshape(self.n_groups, -1)
        member = jax.nn.one_hot(self.group, self.n_groups)
        if self.structure == SPATIAL:
            assert self.distance is not None
            return jax.vmap(covariance)(member @ by_group, jnp.asarray(self.distance))
        visits = jnp.eye(self.observed.shape[1])
        return jnp.tensordot(member, jax.vmap(covariance, (0, None))(by_group, visits), 1)

    def invert(self, covariance: Blocks) -> tuple[Blocks, Float[Array, " patterns"]]:
        """The inverse of each observed block, with zeros around it, and its log-determinant."""
        both = self.observed[:, :, None] & self.observed[:, None, :]
        inverse, logdet = inverse_and_logdet(jnp.where(both, covariance, jnp.eye(both.shape[1])))
        return jnp.where(both, inverse, 0.0), logdet


class Subjects(NamedTuple):
    """`rows` is [X y] at every visit. It must be finite where a visit is not observed, too.

    A subject that is padding has rows of zeros, and a pattern past the last.
    """

    rows: Float[Array, "subjects visits p+1"]
    pattern: Int[Array, " subjects"]
    patterns: Patterns


class MmrmEstimates(NamedTuple):
    theta: Theta
    theta_root: Float[Array, "k k"]  # R R' is the inverse observed information of theta
    coef: Float[Array, " p"]
    coef_cov: Float[Array, "p p"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]


class Likelihood:
    """One data set, reduced once for evaluation at many values of theta."""

    def __init__(self, subjects: Subjects) -> None:
        self.rows, self.pattern, self.patterns = subjects
        n_subjects, visits, columns = self.rows.shape
        n_patterns = len(self.patterns.group)
        self.counts = jnp.zeros(n_patterns).at[self.pattern].add(1.0, mode="drop")
        self.n = self.counts @ self.patterns.observed.sum(1)
        self.moments = None
        # With many patterns, as when each subject has its own times, the rows are the smaller.
        most = min(n_subjects // visits, _MOST_PATTERNS, _MOST_MOMENTS // (visits * columns) ** 2)
        if n_patterns <= most:
            self.moments = jax.lax.map(self._moments, jnp.arange(n_patterns))

    def _moments(self, pattern: Int[Array, ""]) -> Float[Array, "visits visits p+1 p+1"]:
        own = jnp.where((self.pattern == pattern)[:, None, None], self.rows, 0.0)
        return jnp.einsum("isa,itb->stab", own, self.rows)

    def _products(self, weights: Blocks) -> Float[Array, "p+1 p+1"]:
        if self.moments is not None:
            return jnp.tensordot(weights, self.moments, 3)
        return jnp.tensordot(self.rows, weights[self.pattern] @ self.rows, ((0, 1), (0, 1)))

    def reduced(self, covariance: Blocks) -> tuple[Float[Array, "p+1 p+1"], Float[Array, ""]]:
        """[X y]' V^-1 [X y] and log|V|."""
        weights, logdets = self.patterns.invert(covariance)
        return self._products(weights), self.counts @ logdets

    def least_squares(self, theta: Theta, held: Held | None = None) -> core.LeastSquares:
        return core.least_squares(self.reduced(self.patterns.covariance(theta))[0], held)

    def deviance(self, theta: Theta, reml: ArrayLike, held: Held) -> Float[Array, ""]:
        products, logdet = self.reduced(self.patterns.covariance(theta))
        solved = core.least_squares(products, held)
        return core.deviance(solved, logdet, self.n, reml, profile_scale=False)

    def start(self) -> Theta:
        """From the covariance of the ordinary least squares residuals, for every group alike."""
        patterns, visits = self.patterns, self.rows.shape[1]
        uncorrelated = patterns.observed[:, None] * jnp.eye(visits)
        coef = core.least_squares(self._products(uncorrelated)).coef
        observed = patterns.observed[self.pattern]
        residuals = jnp.where(observed, self.rows @ jnp.append(-coef, 1.0), 0.0)
        # One more subject, with uncorrelated visits, keeps the matrix positive definite.
        sums = residuals.T @ residuals + jnp.eye(visits) * (residuals**2).sum() / self.n
        root = jnp.sqrt(self.counts @ patterns.observed + 1.0)
        one_group = STRUCTURES[patterns.structure].start(sums / root / root[:, None])
        return jnp.tile(one_group, patterns.n_groups)


def fit(subjects: Subjects, reml: ArrayLike, start: Theta, held: Held) -> MmrmEstimates:
    """Newton's method on the deviance. A boundary fit leaves some direction of theta flat.

    A `start` of NaN stands for the usual one.
    """
    likelihood, patterns = Likelihood(subjects), subjects.patterns
    structure, visits = STRUCTURES[patterns.structure], patterns.observed.shape[1]
    start = jnp.where(jnp.isnan(start), likelihood.start(), start)
    # mmrm's parameters grow fast as a correlation nears 1; the search runs on their arcsinh.
    place = np.arange(len(start)) % (len(start) // patterns.n_groups)
    stretched = (place >= structure.n_scales(visits)) & structure.algebraic

    def theta_at(x: Theta) -> Theta:
        return jnp.where(stretched, jnp.sinh(x), x)

    first = jnp.where(stretched, jnp.arcsinh(start), start)
    size = max(
        patterns.observed.size * visits,
        visits**3,
        subjects.rows.size * (likelihood.moments is None),
    )
    found = minimize(lambda x: likelihood.deviance(theta_at(x), reml, held), first, size=size)
    theta, slope = jax.jvp(theta_at, (found.x,), (jnp.ones_like(start),))
    coef, coef_cov, _, _ = likelihood.least_squares(theta, held)
    root = jnp.sqrt(2.0) * slope[:, None] * found.inverse_root
    return MmrmEstimates(theta, root, coef, coef_cov, -found.value / 2, core.status(found))


def deviance_at(subjects: Subjects, covariance: Blocks, reml: ArrayLike) -> Array:
    likelihood = Likelihood(subjects)
    products, logdet = likelihood.reduced(covariance)
    solved = core.least_squares(products)
    return core.deviance(solved, logdet, likelihood.n, reml, profile_scale=False)


def coef_cov_slopes(subjects: Subjects, fit: MmrmEstimates) -> Float[Array, "k p p"]:
    """How Cov(beta-hat) changes along independent errors of theta-hat."""
    likelihood = Likelihood(subjects)
    _, change = jax.linearize(lambda theta: likelihood.least_squares(theta).coef_cov, fit.theta)
    return jax.lax.map(change, fit.theta_root.T)


def kenward_roger(subjects: Subjects, fit: MmrmEstimates) -> tuple[Array, Array]:
    """With Sigma taken as linear in theta, so that the result does not depend on how theta is
    defined. For us, cs and toep that is exact."""
    likelihood = Likelihood(subjects)
    covariance, change = jax.linearize(subjects.patterns.covariance, fit.theta)
    return core.kenward_roger(
        lambda at: likelihood.reduced(covariance + change(at)), len(fit.theta)
    )


def reasons(fit: MmrmEstimates) -> dict[str, Bool[Array, ""]]:
    return {
        "The data do not determine the fixed effects.": fit.status == Status.ERROR,
        "The likelihood has no maximum in reach: too few subjects for this covariance structure?": (
            fit.status == Status.NOT_CONVERGED
        ),
        "A covariance parameter is at its limit, or the data do not determine it.": (
            fit.status == Status.BOUNDARY
        ),
    }
