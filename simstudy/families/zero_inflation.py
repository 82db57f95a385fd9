"""Zero inflation of any family of counts: with probability logit^-1(zero_eta), the response is 0.

Where `zero_eta` is None there is no inflation, so callers need not ask.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Expansion, Family
from simstudy.families.links import Logit
from simstudy.families.sampling import draw_responses
from simstudy.numerics import threefry

LINK = Logit()
_STREAM = 3  # of a key; the families' samplers use others


def share(zero_eta: Any) -> Any:
    """The probability of an extra zero."""
    return 0.0 if zero_eta is None else LINK.inverse(zero_eta)


def log_ordinary(zero_eta: Any) -> Any:
    """log(1 - share): what the extra zeros add to the log of the mean. In NumPy."""
    return 0.0 if zero_eta is None else -np.logaddexp(0, zero_eta)


def mean(family: Family, eta: Any, zero_eta: Any) -> Any:
    return (1 - share(zero_eta)) * family.mean(eta)


def variance(family: Family, eta: Any, trials: Any, dispersion: Any, zero_eta: Any) -> Any:
    mu, extra = family.mean(eta), share(zero_eta)
    return (1 - extra) * (family.variance(mu, dispersion, trials) + extra * (trials * mu) ** 2)


def distribution(
    family: Family, y: NDArray, eta: NDArray, trials: Any, dispersion: Any, zero_eta: Any
) -> NDArray:
    extra = share(zero_eta)
    return extra * (y >= 0) + (1 - extra) * family.distribution(y, eta, trials, dispersion)


def draw(
    family: Family, keys: NDArray, eta: NDArray, trials: Any, dispersion: Any, zero_eta: Any
) -> NDArray:
    """As `draw_responses`."""
    drawn = draw_responses(family, keys, eta, trials, dispersion)
    if zero_eta is None:
        return drawn
    return np.where(threefry.uniform(keys, eta.shape[1:], _STREAM) < share(zero_eta), 0.0, drawn)


def expansion(plain: Expansion, y: Array, zero_eta: Array | None) -> Expansion:
    """The mixture's log-likelihood and derivatives in eta, from the family's own."""
    if zero_eta is None:
        return plain
    log_extra, log_ordinary = LINK.log_probabilities(zero_eta)
    # Given a zero, the log odds that the family gave it.
    odds = jnp.where(y == 0, plain.value, 0) - zero_eta
    ordinary = jnp.where(y == 0, LINK.inverse(odds), 1)
    return Expansion(
        jnp.where(y == 0, log_extra - LINK.log_probabilities(odds)[1], log_ordinary + plain.value),
        ordinary * plain.first,
        ordinary * (plain.second + (1 - ordinary) * plain.first**2),
    )
