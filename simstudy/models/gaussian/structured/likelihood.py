"""ML and REML fits of y ~ N(X beta, Z G Z' + R), where R is not a multiple of the identity.

R = S C S. The diagonal S holds each row's SD, whose logarithm is linear in some columns, and C is
a covariance structure within subjects, or else the identity. At each R the products of [Z X y] are
taken with R^-1 between them, and the random effects are eliminated as in a linear mixed model.

Theta has three parts:
    the arcsinh of the terms' parameters, whose Lambdas are in units of the typical row's SD;
    the coefficients of the log SD;
    the structure's parameters but the first, a log SD that is 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from simstudy.models.arrays import Held
from simstudy.models.gaussian import core
from simstudy.models.gaussian.mixed.elimination import Eliminated, Products, times
from simstudy.models.gaussian.mixed.fit import linear_change
from simstudy.models.gaussian.mixed.sums import Stratum, Sums
from simstudy.models.gaussian.repeated.likelihood import Blocks, Patterns
from simstudy.models.gaussian.repeated.structures import STRUCTURES
from simstudy.models.structure import Theta, by_pattern, factors, first_angles, on_diagonal
from simstudy.numerics.inverse import inverse_and_logdet
from simstudy.numerics.optimize import Minimum, minimize
from simstudy.numerics.patterns import Pattern, at_limit
from simstudy.study import Status

BySlot = Float[Array, "units slots"]
Columns = Float[Array, "units slots columns"]

_ZERO = 1e-4  # a standard deviation below this share of the errors' is zero


class Variances(NamedTuple):
    roots: list[Array]  # for each term, a root of its covariance
    log_sd: BySlot
    correlation: Blocks | None  # C, for each pattern of visits


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Panel:
    """One data set, as units whose errors are independent of each other's.

    A unit is a subject, with a slot for each visit. Without a covariance structure it has one slot,
    for a run of alike rows.

    columns: each nested term's Z; a column for each effect of the crossed terms; X; and y. A run
        has their means times the root of its count.
    counts: the rows in each slot.
    within: the sum of the squares of y about the run's mean.
    spread, offset: the log SD is `offset + spread @ coefficients`.
    codes, parents: for each nested term, each unit's level; and as in `Sums`.
    levels: of each nested term, with padding.
    terms, places: how each term's part of theta gives its Lambda, and its place in the formula.
    """

    columns: Columns
    counts: BySlot
    within: BySlot
    spread: Float[Array, "units slots m"]
    offset: BySlot
    codes: tuple[Int[Array, " units"], ...]
    parents: tuple[Int[Array, " groups"], ...]
    pattern: Int[Array, " units"] | None
    patterns: Patterns | None
    strata: tuple[Stratum, ...] = field(metadata={"static": True})
    levels: tuple[int, ...] = field(metadata={"static": True})
    terms: tuple[Pattern, ...] = field(metadata={"static": True})
    places: tuple[int, ...] = field(metadata={"static": True})

    @property
    def n(self) -> Float[Array, ""]:
        return self.counts.sum()

    @property
    def ends(self) -> list[int]:
        """Where the first two parts of theta end."""
        first = sum(term.size for term in self.terms)
        return [first, first + self.spread.shape[-1]]

    def typical_sd(self, theta: Theta) -> Array:
        """The rows' geometric mean."""
        share = self.counts / self.n
        mean_row = (share[..., None] * self.spread).sum((0, 1))
        return jnp.exp((share * self.offset).sum() + (mean_row * theta[slice(*self.ends)]).sum())

    def roots(self, theta: Theta) -> list[Array]:
        typical = self.typical_sd(theta)
        return [typical * root for root in factors(self.terms, jnp.sinh(theta[: self.ends[0]]))]

    def series(self, theta: Theta) -> Theta:
        """As `Patterns.covariance` takes them. Those of the correlations grow fast near a limit,
        so theta has their arcsinh."""
        own = jnp.append(0.0, theta[self.ends[1] :])
        if self.patterns is None:
            return own
        structure, visits = STRUCTURES[self.patterns.structure], self.counts.shape[1]
        place = np.arange(len(own)) % (len(own) // self.patterns.n_groups)
        stretched = (place >= structure.n_scales(visits)) & structure.algebraic
        return jnp.where(stretched, jnp.sinh(own), own)

    def variances(self, theta: Theta) -> Variances:
        log_sd = self.offset + (self.spread * theta[slice(*self.ends)]).sum(-1)
        correlation = self.patterns and self.patterns.covariance(self.series(theta))
        return Variances(self.roots(theta), log_sd, correlation)

    def eliminate(self, at: Variances) -> tuple[Products, Eliminated]:
        """Its log-determinant is that of all of V."""
        scale, logdet = jnp.exp(-at.log_sd), 2 * (self.counts * at.log_sd).sum()
        left = right = self.columns * scale[..., None]
        if self.patterns is not None and at.correlation is not None:
            inverse, logdets = self.patterns.invert(at.correlation)
            right = inverse[self.pattern] @ left
            logdet += (logdets[self.pattern] * (self.counts.sum(1) > 0)).sum()
        return self._eliminate(left, right, (self.within * scale**2).sum(), logdet, at.roots)

    def eliminate_with(
        self, errors: Float[Array, "units slots slots"], roots: list[Array], changes: list[Array]
    ) -> Eliminated:
        """Given each unit's R, and `changes` as in `Products.eliminate`."""
        both = (self.counts[..., None] * self.counts[:, None]) > 0
        inverse, logdets = inverse_and_logdet(jnp.where(both, errors, jnp.eye(both.shape[1])))
        right = times(jnp.where(both, inverse, 0.0), self.columns)
        within = (self.within * jnp.diagonal(inverse, axis1=1, axis2=2)).sum()
        logdet = self.counts.max(1) @ logdets
        return self._eliminate(self.columns, right, within, logdet, roots, changes)[1]

    def _eliminate(
        self,
        left: Columns,
        right: Columns,
        within: Array,
        logdet: Array,
        roots: Sequence[Array],
        changes: Sequence[Array] = (),
    ) -> tuple[Products, Eliminated]:
        """Where left' right + `within`, in its last entry, is [Z X y]' R^-1 [Z X y]."""
        blocks = []
        for stratum, codes, levels in zip(self.strata, self.codes, self.levels, strict=False):
            by_unit = (left[..., : stratum.width, None] * right[..., None, :]).sum(1)
            blocks.append(jax.ops.segment_sum(by_unit, codes, levels))
            left, right = left[..., stratum.width :], right[..., stratum.width :]
        rest = jnp.tensordot(left, right, ((0, 1), (0, 1)))
        rest += within * np.diag(np.arange(len(rest)) == len(rest) - 1)
        for stratum in self.strata[len(self.codes) :]:
            blocks.append(rest[None, : stratum.width])
            rest = rest[stratum.width :, stratum.width :]
        sums = Sums((*blocks, rest[None]), self.parents, self.n, self.strata, self.terms)
        products = Products(sums, factored=False)
        eliminated = products.eliminate(roots, changes)
        return products, eliminated._replace(logdet=eliminated.logdet + logdet)

    def deviance(self, at: Variances, reml: ArrayLike, held: Held | None = None) -> Array:
        eliminated = self.eliminate(at)[1]
        solved = core.least_squares(eliminated.products, held)
        return core.deviance(solved, eliminated.logdet, self.n, reml, profile_scale=False)

    def least_squares(self, theta: Theta, held: Held | None = None) -> core.LeastSquares:
        return core.least_squares(self.eliminate(self.variances(theta))[1].products, held)


class StructuredFit(NamedTuple):
    theta: Theta
    theta_root: Float[Array, "k k"]  # R R' is the inverse observed information of theta
    roots: list[Array]
    typical_sd: Float[Array, ""]
    series: Theta
    coef: Float[Array, " p"]
    coef_cov: Float[Array, "p p"]
    rss: Float[Array, ""]  # r' V^-1 r
    loglik: Float[Array, ""]
    status: Int[Array, ""]


def fit(panel: Panel, reml: ArrayLike, start: Theta, held: Held) -> StructuredFit:
    def deviance(theta: Theta) -> Array:
        return panel.deviance(panel.variances(theta), reml, held)

    if len(start):
        size = panel.columns.size * max(panel.counts.shape[1], 2)
        found = minimize(deviance, start, max_step=1.0, size=size)
    else:
        value, empty = deviance(start), jnp.zeros((0, 0))
        found = Minimum(start, value, start, empty, jnp.isfinite(value), jnp.asarray(1))
    of_terms = found.x[: panel.ends[0]]
    vanished = on_diagonal(panel.terms) & (jnp.abs(of_terms) < _ZERO)
    singular = vanished | (first_angles(panel.terms) > 0) & at_limit(of_terms)
    theta = jnp.append(jnp.where(vanished, 0.0, of_terms), found.x[panel.ends[0] :])
    coef, coef_cov, rss, _ = panel.least_squares(theta, held)
    root, status = jnp.sqrt(2.0) * found.inverse_root, core.status(found, singular.any())
    variances = panel.roots(theta), panel.typical_sd(theta), panel.series(theta)
    return StructuredFit(theta, root, *variances, coef, coef_cov, rss, -found.value / 2, status)


def coef_cov_slopes(panel: Panel, fit: StructuredFit) -> Float[Array, "k p p"]:
    """How Cov(beta-hat) changes along independent errors of theta-hat."""
    _, change = jax.linearize(lambda theta: panel.least_squares(theta).coef_cov, fit.theta)
    return jax.lax.map(change, fit.theta_root.T)


def kenward_roger(panel: Panel, fit: StructuredFit) -> tuple[Array, Array]:
    """With V taken as linear in its parameters. Their information is the expected one, as for a
    linear mixed model."""
    first = panel.ends[0]
    axes = [term if term.structured else jnp.eye(term.width) for term in panel.terms]

    def errors(rest: Theta) -> Array:
        at = panel.variances(jnp.append(fit.theta[:first], rest))
        sd = jnp.exp(at.log_sd)
        correlation = 1.0 if at.correlation is None else at.correlation[panel.pattern]
        return sd[..., None] * correlation * sd[:, None]

    at_fit, change = jax.linearize(errors, fit.theta[first:])

    def linearised(step: Theta) -> tuple[Array, Array]:
        parts = by_pattern(panel.terms, jnp.sinh(fit.theta)), by_pattern(panel.terms, step)
        changes = [fit.typical_sd**2 * each for each in map(linear_change, axes, *parts)]
        eliminated = panel.eliminate_with(at_fit + change(step[first:]), fit.roots, changes)
        return eliminated.products, eliminated.logdet

    return core.kenward_roger(linearised, core.expected_root(linearised, len(fit.theta)))


def reasons(fit: StructuredFit) -> dict[str, Bool[Array, ""]]:
    return {
        "The data do not determine the fixed effects.": fit.status == Status.ERROR,
        "The likelihood has no maximum in reach: too few rows for these variances?": (
            fit.status == Status.NOT_CONVERGED
        ),
        "A variance or a correlation is at its limit, or the data do not determine it.": (
            fit.status == Status.BOUNDARY
        ),
    }
