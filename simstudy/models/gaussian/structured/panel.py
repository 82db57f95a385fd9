"""One data set of y ~ N(X beta, Z G Z' + R), where R is not a multiple of the identity.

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
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, Int

from simstudy.models.arrays import Held
from simstudy.models.gaussian import core
from simstudy.models.gaussian.mixed.elimination import Eliminated, Products, times
from simstudy.models.gaussian.mixed.sums import Stratum, Sums
from simstudy.models.gaussian.repeated.likelihood import Blocks, Patterns
from simstudy.models.gaussian.repeated.structures import STRUCTURES
from simstudy.models.structure import Theta, factors
from simstudy.numerics.inverse import inverse_and_logdet
from simstudy.numerics.patterns import Pattern

BySlot = Float[Array, "units slots"]
Errors = BySlot | Float[Array, "units slots slots"]
"""R or its inverse, for each unit. Without a covariance structure, only its diagonal."""


class Variances(NamedTuple):
    roots: list[Array]  # for each term, a root of its covariance
    log_sd: BySlot
    correlation: Blocks | None  # C, for each pattern of visits


class Reduced(NamedTuple):
    blocks: tuple[Array, ...]  # [Z X y]' R^-1 [Z X y], as in `Sums`
    logdet: Float[Array, ""]  # of R


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Panel:
    """One data set, as units whose errors are independent of each other's.

    A unit is a subject, with a slot for each visit. Without a covariance structure it is all or
    part of a level of the first term, and a slot holds a run of alike rows.

    columns: each nested term's Z; a column for each effect of the crossed terms; X; and y. A run
        has their means times the root of its count.
    counts: the rows in each slot.
    within: the sum of the squares of y about the run's mean.
    spread, offset: the log SD is `offset + spread @ coefficients`.
    codes: for each nested factor, each unit's level; None where the units are the levels.
    levels: of each nested factor, with padding.
    parents, strata: as in `Sums`.
    terms, places: how each term's part of theta gives its Lambda, and its place in the formula.
    one_sd: whether `spread` is one column of ones.
    """

    columns: Float[Array, "units slots columns"]
    counts: BySlot
    within: BySlot
    spread: Float[Array, "units slots m"]
    offset: BySlot
    codes: tuple[Int[Array, " units"] | None, ...]
    parents: tuple[Int[Array, " groups"], ...]
    pattern: Int[Array, " units"] | None
    patterns: Patterns | None
    strata: tuple[Stratum, ...] = field(metadata={"static": True})
    levels: tuple[int, ...] = field(metadata={"static": True})
    terms: tuple[Pattern, ...] = field(metadata={"static": True})
    places: tuple[int, ...] = field(metadata={"static": True})
    one_sd: bool = field(metadata={"static": True})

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
        correlation = self.patterns.covariance(self.series(theta)) if self.patterns else None
        return Variances(self.roots(theta), log_sd, correlation)

    def errors(self, at: Variances) -> Errors:
        sd = jnp.exp(at.log_sd)
        if at.correlation is None:
            return sd**2
        return sd[..., None] * at.correlation[self.pattern] * sd[:, None]

    def reduced(self, at: Variances) -> Reduced:
        """Each pattern's C is inverted once."""
        scale, logdet = jnp.exp(-at.log_sd), 2 * (self.counts * at.log_sd).sum()
        if self.patterns is None or at.correlation is None:
            return Reduced(self._products_of_runs(scale**2), logdet)
        inverse, logdets = self.patterns.invert(at.correlation)
        scaled = self.columns * scale[..., None]
        if len(inverse) == 1:
            weighted = jnp.einsum("st,utc->usc", inverse[0], scaled)
        else:
            weighted, logdets = times(inverse[self.pattern], scaled), logdets[self.pattern]
        logdet += (logdets * (self.counts.sum(1) > 0)).sum()
        return Reduced(self._products(scaled, weighted), logdet)

    def reduced_by(self, errors: Errors) -> Reduced:
        """At any R."""
        if self.patterns is None:
            return Reduced(
                self._products_of_runs(1 / errors), (self.counts * jnp.log(errors)).sum()
            )
        both = (self.counts[..., None] * self.counts[:, None]) > 0
        inverse, logdets = inverse_and_logdet(jnp.where(both, errors, jnp.eye(both.shape[1])))
        weighted = times(jnp.where(both, inverse, 0.0), self.columns)
        return Reduced(self._products(self.columns, weighted), logdets.sum())

    def _products_of_runs(self, precision: BySlot) -> tuple[Array, ...]:
        *blocks, last = self._products(self.columns, precision[..., None] * self.columns)
        of_y = np.diag(np.arange(last.shape[1]) == last.shape[1] - 1)
        return *blocks, last + (self.within * precision).sum() * of_y

    def _products(self, left: Array, right: Array) -> tuple[Array, ...]:
        """left' right, for two arrays like `columns`."""
        blocks = []
        for stratum, codes, levels in zip(self.strata, self.codes, self.levels, strict=False):
            block = (left[..., : stratum.width, None] * right[..., None, :]).sum(1)
            blocks.append(block if codes is None else jax.ops.segment_sum(block, codes, levels))
            left, right = left[..., stratum.width :], right[..., stratum.width :]
        rest = jnp.tensordot(left, right, ((0, 1), (0, 1)))
        for stratum in self.strata[len(self.codes) :]:
            blocks.append(rest[None, : stratum.width])
            rest = rest[stratum.width :, stratum.width :]
        return *blocks, rest[None]

    def eliminated(
        self, reduced: Reduced, roots: list[Array], changes: Sequence[Array] = ()
    ) -> Eliminated:
        """As `Products.eliminate`. The log-determinant is that of all of V."""
        found = self.ready(reduced).eliminate(
            self._joined(roots), changes and self._joined(changes)
        )
        return found._replace(logdet=found.logdet + reduced.logdet)

    def ready(self, reduced: Reduced) -> Products:
        return Products(Sums(reduced.blocks, self.parents, self.n, self.strata, ()), careful=False)

    def eliminate(self, at: Variances) -> Eliminated:
        return self.eliminated(self.reduced(at), at.roots)

    def _joined(self, of_terms: Sequence[Array]) -> list[Array]:
        """The nested terms of one factor are eliminated as one."""
        left, found = list(of_terms), []
        for width in (width for stratum in self.strata for width in stratum.widths):
            found.append(left.pop(0))
            while len(found[-1]) < width:
                found[-1] = block_diag(found[-1], left.pop(0))
        return found

    def deviance(self, eliminated: Eliminated, reml: ArrayLike, held: Held | None = None) -> Array:
        solved = core.least_squares(eliminated.products, held)
        return core.deviance(solved, eliminated.logdet, self.n, reml, profile_scale=False)

    def least_squares(self, theta: Theta, held: Held | None = None) -> core.LeastSquares:
        return core.least_squares(self.eliminate(self.variances(theta)).products, held)
