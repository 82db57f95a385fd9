"""What a family must say about itself. Other code asks for these, never for its name.

Every function works elementwise, at the values of the family's named `Predictors`. `trials` is 1
unless the response counts successes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from math import e, inf, log, pi
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.errors import SimstudyError
from simstudy.families.links import Link, capped_exp
from simstudy.numerics.bulk_random import Keys

_STEP = 1e-5  # of a difference in eta


class Support(Enum):
    """The data that a family takes."""

    REAL = "any number"
    COUNT = "a count"
    SUCCESSES = "successes out of trials"
    POSITIVE = "a number above 0"
    PROPORTION = "a number strictly between 0 and 1"
    ORDERED = "one of some ordered categories"

    @property
    def limits(self) -> tuple[float, float]:
        """Of one observation or trial."""
        return (
            -inf if self in (Support.REAL, Support.ORDERED) else 0.0,
            1.0 if self in (Support.SUCCESSES, Support.PROPORTION) else inf,
        )


class Predictors(NamedTuple):
    """The values of the named predictors at some rows, in NumPy or in JAX.

    eta: the formula's linear predictor, on the scale of the family's link.
    dispersion: written so that 0 is the least spread. A limit such as the Poisson is then an
        ordinary boundary point. A family without one ignores it.
    zeros: the log odds of an extra zero, or of any zero in a hurdle model.
    thresholds: of ordered categories, as a tuple with an array for each.
    below, above: in a kernel, the two thresholds of each row's response, in place of all.

    A predictor other than `eta` may have columns of its own: see `Design.further`.
    """

    eta: Any
    dispersion: Any = 0.0
    zeros: Any = None
    thresholds: Any = None
    below: Any = None
    above: Any = None

    def with_eta(self, eta: Any) -> "Predictors":
        return self._replace(eta=eta)


class Dispersion(NamedTuple):
    """The dispersion as users know it."""

    name: str
    meaning: str
    reported: Callable[[Any], Any]  # from `dispersion`
    internal: Callable[[Any], Any]  # and back
    may_vanish: bool  # whether a dispersion of 0 is a distribution

    @property
    def power(self) -> int:
        """`dispersion` is the reported one to this power."""
        return round(log(self.internal(e)))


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
    exponential: ClassVar[bool] = False  # whether its score for eta is linear in y
    absorbs_intercept: ClassVar[bool] = False  # whether its thresholds stand for one
    shifts_with_mean: ClassVar[bool] = True  # whether `equivalent_eta` serves for responses too
    fits_zeros_exactly: ClassVar[bool] = False  # whether a fit always expects as many as there are
    names_elsewhere: ClassVar[tuple[str, ...]] = ()  # for the message when one is typed

    @property
    def dispersed(self) -> bool:
        return self.dispersion is not None

    @property
    def bounded(self) -> bool:
        return self.support is Support.SUCCESSES

    @property
    def discrete(self) -> bool:
        return self.support in (Support.COUNT, Support.SUCCESSES, Support.ORDERED)

    @property
    def limits(self) -> tuple[float, float]:
        """Of one observation or trial."""
        return self.support.limits

    @property
    def values(self) -> tuple[int, ...]:
        """All that a response may be, where they are a fixed few."""
        return ()

    @property
    def n_thresholds(self) -> int:
        return 0

    @property
    def n_kinds(self) -> int:
        """Of responses, within each of which `log_likelihood` is linear in y. 0 if it is not."""
        return int(self.additive)

    def kind(self, y: NDArray) -> NDArray:
        """Each response's, from 0 up."""
        return np.zeros(y.shape, int)

    @property
    def concave(self) -> bool:
        """Whether its log-likelihood is known to be concave in eta."""
        return self.pools

    @property
    def mean_link(self) -> Link:
        """From the means that it can have onto all numbers."""
        return self.link

    @property
    def linear(self) -> bool:
        """Whether a mixed model of it is a linear one, whose likelihood has a closed form."""
        return False

    @property
    def has_residual_sd(self) -> bool:
        return self.linear and self.dispersed

    @property
    def known_variances(self) -> bool:
        """Whether the column of the weights holds each row's variance, which is not estimated."""
        return self.linear and not self.dispersed

    @property
    def pools(self) -> bool:
        """Whether it has the closed forms of `PooledFamily`, for the fast random intercept."""
        return False

    @property
    def ordinary(self) -> "Family":
        """The family of the responses that are not extra zeros."""
        return self

    def zero_share(self, at: Predictors) -> Any:
        """The probability of an extra zero."""
        return 0.0

    def with_intercept(self, x: NDArray) -> NDArray:
        """The columns, and last a column of ones if the thresholds stand for one."""
        if not self.absorbs_intercept:
            return x
        return np.concatenate([x, np.ones((*x.shape[:-1], 1))], axis=-1)

    def further_value(self, name: str, linear: Any) -> Any:
        """A further predictor as `Predictors` has it, from the sum of its terms.

        A formula for the dispersion is for the log of the reported one, as in glmmTMB.
        """
        if name != "dispersion" or self.dispersion is None:
            return linear
        return capped_exp(self.dispersion.power * linear)

    @property
    def takes(self) -> str:
        """What a response must be, in words."""
        return self.support.value

    def require_future_weights(self, column: str) -> None:
        """Refuse the argument that gives them, in a fit whose weights are in `column`."""
        if not self.linear:
            raise SimstudyError(
                f"In a {self.name} fit weights count the rows, so a future response takes none."
            )

    @property
    def weight_in_words(self) -> tuple[str, str]:
        """What the column of the weights holds, and what to do for a new row that lacks it."""
        return "weight", "above 0, or weights=1 (--new-weights 1)"

    def refuses(self, y: NDArray) -> NDArray:
        """The responses that it cannot take. Counts are already known to be whole, from 0."""
        lowest, highest = self.support.limits
        return np.zeros(y.shape, bool) if self.discrete else (y <= lowest) | (y >= highest)

    def mean(self, at: Predictors) -> Any:
        """Of one observation or trial. It must rise with eta. For NumPy and JAX."""
        return self.link.inverse(at.eta)

    def mean_slope(self, at: Predictors) -> NDArray:
        """d mean / d eta, in NumPy. It is exact where the mean is the inverse link."""
        if type(self).mean is Family.mean:
            return self.link.slope(np.asarray(at.eta))
        above, below = at.eta + _STEP, at.eta - _STEP
        rise = self.mean(at.with_eta(above)) - self.mean(at.with_eta(below))
        run = self.link.inverse(above) - self.link.inverse(below)
        return self.link.slope(at.eta) * np.divide(rise, run, np.ones_like(rise), where=run > 0)

    def equivalent_eta(self, at: Predictors, other: Predictors) -> NDArray:
        """The eta that gives the mean of `other` when the further predictors are those of `at`.

        An interval for a mean is one for eta, into which this moves the other predictors' errors.
        It is one Newton step for the log of the mean.
        """
        here = at.with_eta(other.eta)
        own, wanted = self.mean(here), self.mean(other)
        if np.all(own == wanted):
            return other.eta
        return other.eta + np.log(wanted / own) * own / self.mean_slope(here)

    def from_equivalent(self, at: Predictors, eta: NDArray) -> tuple[NDArray, NDArray]:
        """The mean for an `equivalent_eta`, and its slope in that."""
        return self.mean(at.with_eta(eta)), self.mean_slope(at.with_eta(eta))

    def equivalent_slopes(self, at: Predictors) -> dict[str, NDArray | float]:
        """Those of `equivalent_eta` in each predictor that may have random effects."""
        return {"eta": 1.0}

    def link_noise(self, dispersion: Any) -> Any:
        """A typical variance of one response on the link scale, which sets the scale of a prior."""
        return pi**2 / 3 + 0 * dispersion if self.discrete else dispersion

    @abstractmethod
    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        """Of a response with `trials`. For NumPy and JAX."""

    @abstractmethod
    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        """The log density less `log_constant`. JAX may differentiate it in any predictor."""

    def log_constant(self, y: Any, trials: Any) -> Any:
        """A part that no parameter enters, so a fit needs it once. It is 0 for a count of 0."""
        return 0 * y

    def log_density(self, y: Array, at: Predictors, trials: Array) -> Array:
        return self.log_likelihood(y, at, trials) + self.log_constant(y, trials)

    def expansion(self, y: Array, at: Predictors, trials: Array) -> Expansion:
        """`log_likelihood` and two derivatives in eta. A family may give closed forms instead."""
        ones = (jnp.ones_like(at.eta),)

        def with_slope(eta: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self.log_likelihood(y, at.with_eta(x), trials), (eta,), ones)

        (value, first), (_, second) = jax.jvp(with_slope, (at.eta,), ones)
        return Expansion(value, first, second)

    @abstractmethod
    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        """Responses of the shape of eta, in JAX. `most_trials` is a bound known when tracing."""

    @abstractmethod
    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        """P(Y <= y), in NumPy."""
