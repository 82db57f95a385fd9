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

Theta = Float[Array, " k"]
Blocks = Float[Array, "patterns visits visits"]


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


class Likelihood(NamedTuple):
    """One data set, reduced once for evaluation at many values of theta.

    It has `moments` or else `rows`: with many patterns, as when each subject has its own times, the
    rows are the smaller.
    """

    patterns: Patterns
    counts: Float[Array, " patterns"]  # of subjects
    moments: Float[Array, "patterns visits visits p+1 p+1"] | None
    rows: Float[Array, "subjects visits p+1"] | None = None
    pattern: Int[Array, " subjects"] | None = None

    @property
    def n(self) -> Float[Array, ""]:
        return self.counts @ self.patterns.observed.sum(1)

    @property
    def n_columns(self) -> int:
        held = self.rows if self.moments is None else self.moments
        assert held is not None
        return held.shape[-1]

    def _products(self, weights: Blocks) -> Float[Array, "p+1 p+1"]:
        if self.moments is not None:
            return jnp.tensordot(weights, self.moments, 3)
        assert self.rows is not None
        return jnp.tensordot(self.rows, weights[self.pattern] @ self.rows, ((0, 1), (0, 1)))

    def _residual_products(self, coef: Float[Array, " p"]) -> Float[Array, "visits visits"]:
        weights, observed = jnp.append(-coef, 1.0), self.patterns.observed
        if self.moments is not None:
            both = observed[:, :, None] & observed[:, None]
            return jnp.where(both, self.moments @ weights @ weights, 0.0).sum(0)
        assert self.rows is not None
        residuals = jnp.where(observed[self.pattern], self.rows @ weights, 0.0)
        return residuals.T @ residuals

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
        patterns, visits = self.patterns, self.patterns.observed.shape[1]
        uncorrelated = patterns.observed[:, None] * jnp.eye(visits)
        sums = self._residual_products(core.least_squares(self._products(uncorrelated)).coef)
        # One more subject, with uncorrelated visits, keeps the matrix positive definite.
        sums += jnp.eye(visits) * jnp.trace(sums) / self.n
        root = jnp.sqrt(self.counts @ patterns.observed + 1.0)
        one_group = STRUCTURES[patterns.structure].start(sums / root / root[:, None])
        return jnp.tile(one_group, patterns.n_groups)


def fit(likelihood: Likelihood, reml: ArrayLike, start: Theta, held: Held) -> MmrmEstimates:
    """Newton's method on the deviance. A boundary fit leaves some direction of theta flat.

    A `start` of NaN stands for the usual one.
    """
    patterns = likelihood.patterns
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
        0 if likelihood.rows is None else likelihood.rows.size,
    )
    found = minimize(lambda x: likelihood.deviance(theta_at(x), reml, held), first, size=size)
    theta, slope = jax.jvp(theta_at, (found.x,), (jnp.ones_like(start),))
    coef, coef_cov, _, _ = likelihood.least_squares(theta, held)
    root = jnp.sqrt(2.0) * slope[:, None] * found.inverse_root
    return MmrmEstimates(theta, root, coef, coef_cov, -found.value / 2, core.status(found))


def deviance_at(likelihood: Likelihood, covariance: Blocks, reml: ArrayLike) -> Array:
    products, logdet = likelihood.reduced(covariance)
    solved = core.least_squares(products)
    return core.deviance(solved, logdet, likelihood.n, reml, profile_scale=False)


def slopes(likelihood: Likelihood, fit: MmrmEstimates) -> core.Slopes:
    return core.slopes(likelihood.least_squares, fit.theta, fit.theta_root)


def kenward_roger(likelihood: Likelihood, fit: MmrmEstimates) -> tuple[Array, Array]:
    """With Sigma taken as linear in theta, so that the result does not depend on how theta is
    defined. For us, cs and toep that is exact. The information is the observed one, as in SAS and
    mmrm."""
    covariance, change = jax.linearize(likelihood.patterns.covariance, fit.theta)
    return core.kenward_roger(
        lambda at: likelihood.reduced(covariance + change(at)), fit.theta_root
    )


def reasons(fit: MmrmEstimates) -> dict[str, Bool[Array, ""]]:
    hint = "too few subjects for this covariance structure?"
    return core.reasons(fit.status, hint, "A covariance parameter")
