"""What a family must say about itself. Other code asks for these, never for its name.

Every function works elementwise. `eta` is the linear predictor. `trials` is 1 unless the response
counts successes. `dispersion` is the family's further parameter, written so that 0 is the least
spread: a limit such as the Poisson is then an ordinary boundary point. A family without one
ignores it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from math import inf, pi
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from simstudy.families.links import Link
from simstudy.numerics.bulk_random import Keys


class Support(Enum):
    """The data that a family takes."""

    REAL = "any number"
    COUNT = "a count"
    SUCCESSES = "successes out of trials"
    POSITIVE = "a number above 0"
    PROPORTION = "a number strictly between 0 and 1"

    @property
    def limits(self) -> tuple[float, float]:
        """Of one observation or trial."""
        return (
            -inf if self is Support.REAL else 0.0,
            1.0 if self in (Support.SUCCESSES, Support.PROPORTION) else inf,
        )


class Dispersion(NamedTuple):
    """The dispersion as users know it."""

    name: str
    meaning: str
    reported: Callable[[Any], Any]  # from `dispersion`
    internal: Callable[[Any], Any]  # and back
    may_vanish: bool  # whether a dispersion of 0 is a distribution


class Expansion(NamedTuple):
    """A row's log-likelihood, and its first and second derivative in eta."""

    value: Array
    first: Array
    second: Array


def reciprocal(value: Any) -> Any:
    return 1 / value


@dataclass(frozen=True)
class Family(ABC):
    link: Link

    name: ClassVar[str]
    title: ClassVar[str]
    links: ClassVar[tuple[Link, ...]]  # the default first
    support: ClassVar[Support]
    dispersion: ClassVar[Dispersion | None] = None
    additive: ClassVar[bool] = False  # whether `log_likelihood` is linear in y and trials
    names_elsewhere: ClassVar[tuple[str, ...]] = ()  # for the message when one is typed

    @property
    def dispersed(self) -> bool:
        return self.dispersion is not None

    @property
    def bounded(self) -> bool:
        return self.support is Support.SUCCESSES

    @property
    def discrete(self) -> bool:
        return self.support in (Support.COUNT, Support.SUCCESSES)

    @property
    def linear(self) -> bool:
        """Whether a mixed model of it is a linear one, whose likelihood has a closed form."""
        return False

    @property
    def pools(self) -> bool:
        """Whether it has the closed forms of `PooledFamily`, for the fast random intercept."""
        return False

    def mean(self, eta: Any) -> Any:
        """Of one observation or trial. For NumPy and JAX."""
        return self.link.inverse(eta)

    def link_noise(self, dispersion: Any) -> Any:
        """A typical variance of one response on the link scale, which sets the scale of a prior."""
        return pi**2 / 3 + 0 * dispersion if self.discrete else dispersion

    @abstractmethod
    def variance(self, mu: Any, dispersion: Any, trials: Any = 1.0) -> Any:
        """Of a response with `trials`, each of mean `mu`. For NumPy and JAX."""

    @abstractmethod
    def log_likelihood(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        """The log density less `log_constant`. JAX may differentiate it in eta and dispersion."""

    def log_constant(self, y: Any, trials: Any) -> Any:
        """A part that no parameter enters, so a fit needs it once. It is 0 for a count of 0."""
        return 0 * y

    def log_density(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        return self.log_likelihood(y, eta, trials, dispersion) + self.log_constant(y, trials)

    def expansion(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Expansion:
        """`log_likelihood` and two derivatives in eta. A family may give closed forms instead."""
        ones = (jnp.ones_like(eta),)

        def with_slope(at: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self.log_likelihood(y, x, trials, dispersion), (at,), ones)

        (value, first), (_, second) = jax.jvp(with_slope, (eta,), ones)
        return Expansion(value, first, second)

    @abstractmethod
    def sample(
        self, keys: Keys, eta: Array, trials: Array, dispersion: Array, most_trials: float
    ) -> Array:
        """Responses of the shape of `eta`, in JAX. `most_trials` is a bound known when tracing."""

    @abstractmethod
    def distribution(self, y: NDArray, eta: NDArray, trials: Any, dispersion: Any) -> NDArray:
        """P(Y <= y), in NumPy."""
