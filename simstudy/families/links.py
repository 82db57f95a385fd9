"""Link functions g, with eta = g(mu). They work on NumPy's arrays and on JAX's."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from simstudy.numerics.arrays import namespace, special
from simstudy.numerics.special import expm1_given, log, log1p

# exp of more than this overflows once it is squared.
_LARGEST_ETA = 300.0


def capped_exp(eta: Any) -> Any:
    xp = namespace(eta)
    return xp.exp(xp.minimum(eta, _LARGEST_ETA))


@dataclass(frozen=True)
class Link(ABC):
    name: ClassVar[str]
    latent_variance: ClassVar[float | None] = None  # of the error whose sign gives a 0 or a 1
    large_sd: ClassVar[float] = math.inf  # of random effects: a weak prior doubts larger ones

    @abstractmethod
    def __call__(self, mu: Any) -> Any: ...

    @abstractmethod
    def inverse(self, eta: Any) -> Any: ...

    @abstractmethod
    def slope(self, eta: Any) -> Any:
        """d mu / d eta, for the delta method."""


@dataclass(frozen=True)
class ProbabilityLink(Link):
    """A link for a mean between 0 and 1."""

    large_sd = 6.0

    @abstractmethod
    def log_probabilities(self, eta: Any) -> tuple[Any, Any]:
        """log mu and log(1 - mu), accurate in both tails. For JAX."""


@dataclass(frozen=True)
class Identity(Link):
    name = "identity"

    def __call__(self, mu: Any) -> Any:
        return mu

    def inverse(self, eta: Any) -> Any:
        return eta

    def slope(self, eta: Any) -> Any:
        return namespace(eta).ones_like(eta)


@dataclass(frozen=True)
class Log(Link):
    name = "log"
    large_sd = 2.0

    def __call__(self, mu: Any) -> Any:
        return namespace(mu).log(mu)

    def inverse(self, eta: Any) -> Any:
        return capped_exp(eta)

    def slope(self, eta: Any) -> Any:
        return capped_exp(eta)


@dataclass(frozen=True)
class Logit(ProbabilityLink):
    name = "logit"
    latent_variance = math.pi**2 / 3

    def __call__(self, mu: Any) -> Any:
        xp = namespace(mu)
        return xp.log(mu) - xp.log1p(-mu)

    def inverse(self, eta: Any) -> Any:
        return 1 / (1 + capped_exp(-eta))

    def slope(self, eta: Any) -> Any:
        return self.inverse(eta) * self.inverse(-eta)

    def log_probabilities(self, eta: Any) -> tuple[Any, Any]:
        xp = namespace(eta)
        # Not abs and maximum, whose derivatives at 0 do not fit together.
        above, below = xp.where(eta > 0, eta, 0), xp.where(eta > 0, 0, eta)
        both = log1p(xp.exp(below - above))
        return below - both, -above - both


@dataclass(frozen=True)
class Probit(ProbabilityLink):
    name = "probit"
    latent_variance = 1.0

    def __call__(self, mu: Any) -> Any:
        return special(mu).ndtri(mu)

    def inverse(self, eta: Any) -> Any:
        return special(eta).ndtr(eta)

    def slope(self, eta: Any) -> Any:
        xp = namespace(eta)
        return xp.exp(-(eta**2) / 2) / xp.sqrt(2 * xp.pi)

    def log_probabilities(self, eta: Any) -> tuple[Any, Any]:
        return special(eta).log_ndtr(eta), special(eta).log_ndtr(-eta)


@dataclass(frozen=True)
class ComplementaryLogLog(ProbabilityLink):
    name = "cloglog"
    latent_variance = math.pi**2 / 6

    def __call__(self, mu: Any) -> Any:
        xp = namespace(mu)
        return xp.log(-xp.log1p(-mu))

    def inverse(self, eta: Any) -> Any:
        return -namespace(eta).expm1(-capped_exp(eta))

    def slope(self, eta: Any) -> Any:
        return namespace(eta).exp(eta - capped_exp(eta))

    def log_probabilities(self, eta: Any) -> tuple[Any, Any]:
        xp = namespace(eta)
        # Outside these limits log mu is eta or 0 to rounding, and its derivatives would overflow.
        rate = xp.exp(xp.clip(eta, -37, 5))
        success = log(-expm1_given(-rate, xp.exp(-rate)))
        return xp.where(eta <= -37, eta, success), -capped_exp(eta)


PROBABILITY_LINKS = (Logit(), Probit(), ComplementaryLogLog())
