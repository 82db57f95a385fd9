"""A generalised error structure, R = σ² Ψ: serial correlation and unequal variance."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from simstudy.data.expression import Node, evaluate, variables
from simstudy.errors import SimstudyError
from simstudy.models.nonlinear.rows import Layout, Rows

FITTED = "fitted"
ESTIMATE = "estimate"
_SMALLEST_PIVOT = 1e-6


class Whitening(NamedTuple):
    """The arrays that `forecast.Past` and `forecast.Future` take."""

    whitening: np.ndarray | None
    fresh: np.ndarray
    link: np.ndarray | None


class Errors(NamedTuple):
    """Ψ_jk = sqrt(v_j v_k) correlation(|t_j - t_k|), where v is the relative `variance`.

    With a `power`, v is multiplied by the size of the group's own mean to twice that power. It and
    the correlation are `ESTIMATE` where a fit finds them.
    """

    correlation: float | str | Callable[[np.ndarray], Any] | None = None
    time: str = ""
    variance: Node | None = None
    power: float | str | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        """By their keywords."""
        return {"correlation": self.correlation, "variance_power": self.power}

    @property
    def are_modelled(self) -> bool:
        """Whether a fit has more to do than for independent, equal errors."""
        return bool(self.correlation or self.power)

    def at(self, correlation: float, power: float) -> "Errors":
        """With these in the place of what is to be estimated."""
        return self._replace(
            correlation=correlation if self.correlation == ESTIMATE else self.correlation,
            power=power if self.power == ESTIMATE else self.power,
        )

    @property
    def columns(self) -> list[str]:
        used = (
            [name for name in variables(self.variance) if name != FITTED] if self.variance else []
        )
        return used + [self.time] * bool(self.correlation)

    def relative_variance(self, values: Mapping[str, np.ndarray], fixed: np.ndarray) -> np.ndarray:
        """From the rows' columns, and their mean with no random effects."""
        assert self.variance is not None
        with np.errstate(all="ignore"):
            variance = evaluate(self.variance, {**values, FITTED: fixed})
        return np.broadcast_to(variance, fixed.shape)

    def whiten(self, past: Rows, layout: Layout, future: Rows, slot: np.ndarray) -> Whitening:
        """`slot` is each future row's group in `layout`."""
        fresh = future.variance
        if not self.are_modelled and self.variance is None:
            return Whitening(None, fresh, None)
        weight = np.zeros(layout.row.shape)
        weight[layout.observed] = past.variance[layout.row[layout.observed]]
        weight[layout.observed] **= -0.5
        if not self.correlation:
            return Whitening(weight, fresh, None)

        time, identity = past.time[layout.row], np.eye(layout.row.shape[1])
        pairs = layout.observed[:, :, None] & layout.observed[:, None] & (identity == 0)
        among = np.where(pairs, self._between(time[:, :, None], time[:, None]), identity)
        inverse = _inverse_factor(among)
        ahead = self._between(future.time[:, None], time[slot]) * layout.observed[slot]
        link = sum(inverse[slot, :, k] * ahead[:, k, None] for k in range(len(identity)))
        left = 1 - np.square(link).sum(1)
        if not (left > -1e-6).all():
            raise SimstudyError(
                "The correlation of past and future errors is not positive definite."
            )
        fresh, link = fresh * np.maximum(left, 0), np.sqrt(fresh)[:, None] * link
        return Whitening(inverse * weight[:, None], fresh, link)

    def _between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        lag = np.abs(one - other)
        if callable(self.correlation):
            return np.where(lag == 0, 1.0, self.correlation(lag))
        return np.asarray(self.correlation) ** lag


def _inverse_factor(correlations: np.ndarray) -> np.ndarray:
    try:
        factor = np.linalg.cholesky(correlations)
        if (np.diagonal(factor, axis1=1, axis2=2) > _SMALLEST_PIVOT).all():
            return np.tril(np.linalg.inv(factor))
    except np.linalg.LinAlgError:
        pass
    raise SimstudyError("The correlation of a group's errors is not positive definite.")


def correlated(
    drawn: np.ndarray, groups: np.ndarray, times: np.ndarray, correlation: np.ndarray
) -> np.ndarray:
    """Errors [sets, rows] of variance 1, from independent ones. Each follows the one before."""
    groups, times = (np.broadcast_to(each, drawn.shape) for each in (groups, times))
    order = np.lexsort([times, groups])
    groups, times, errors = (np.take_along_axis(x, order, 1) for x in (groups, times, drawn))
    follows = np.diff(groups, prepend=-1) == 0
    gaps = np.diff(times, prepend=0) * follows
    carried = follows * correlation[..., None] ** gaps
    errors, reach = np.sqrt(1 - carried**2) * errors, 1
    while carried.any():  # each pass doubles how far back the sums reach
        errors[:, reach:] += carried[:, reach:] * errors[:, :-reach]
        carried[:, reach:] *= carried[:, :-reach].copy()
        reach *= 2
    return np.take_along_axis(errors, order.argsort(1), 1)
