"""Families whose observations pool: those that share a linear predictor act as their total.

A *row* pools `size` observations (binomial: trials), and `total` is their sum. With the family's
first link, the part of a row's log-likelihood that depends on eta is

    total * eta - multiplier * log(1 + a e^eta) / a,

where a is 1 for the binomial and the dispersion for the negative binomial; the Poisson is the limit
a = 0. The fast kernel for one random intercept rests on this form.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array

from simstudy.families.family import Expansion, Family, Predictors
from simstudy.families.links import capped_exp


class Derivatives(NamedTuple):
    """The first three derivatives of a row's log-likelihood in eta."""

    first: Array
    second: Array
    third: Array


@dataclass(frozen=True)
class PooledFamily(Family):
    multiplicative: ClassVar[bool] = False
    """a is 0. An effect multiplies all of a cluster's means alike, so even unlike rows pool."""

    @property
    def pools(self) -> bool:
        return self.link == self.links[0]

    @abstractmethod
    def log_kernel(self, eta: Array, total: Array, size: Array, dispersion: Any) -> Array:
        """The form above."""

    @abstractmethod
    def curvature(self, dispersion: Any) -> Any:
        """a."""

    def multiplier(self, total: Array, size: Array, dispersion: Any) -> Array:
        return size

    def shares(self, eta: Array, dispersion: Any) -> tuple[Array, Any, Any]:
        """r = e^eta / (1 + a e^eta), a r and 1 - a r."""
        odds = capped_exp(eta)
        if self.multiplicative:
            return odds, 0.0, 1.0
        a = self.curvature(dispersion)
        rest = 1 / (1 + a * odds)
        return odds * rest, a * odds * rest, rest

    def weight(self, eta: Array, dispersion: Any) -> Array:
        """The expected information on eta in one observation or trial."""
        rate, _, rest = self.shares(eta, dispersion)
        return rate * rest if self.bounded else rate

    def derivatives(self, eta: Array, total: Array, size: Array, dispersion: Any) -> Derivatives:
        rate, share, rest = self.shares(eta, dispersion)
        second = -self.multiplier(total, size, dispersion) * rate * rest
        missed = size - total if self.bounded else size
        return Derivatives(total * rest - missed * rate, second, second * (rest - share))

    def expansion(self, y: Array, at: Predictors, trials: Array) -> Expansion:
        if not self.pools:
            return super().expansion(y, at, trials)
        first, second, _ = self.derivatives(at.eta, y, trials, at.dispersion)
        return Expansion(self.log_likelihood(y, at, trials), first, second)

    def dispersion_derivatives(
        self, mu: Array, total: Array, size: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        """The kernel's first and second derivative in the dispersion."""
        return 0 * mu, 0 * mu
