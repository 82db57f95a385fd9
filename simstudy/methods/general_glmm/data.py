"""What the methods are given: data sets that share their groups, and what to predict in them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals.response import response_limits
from simstudy.methods.coefficients import Contrasts
from simstudy.methods.quantity import Quantity
from simstudy.models.glmm.model import Model
from simstudy.numerics.arrays import special
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Batched, Interval

Answers = dict[str, Interval]


@dataclass(frozen=True, eq=False)
class Data:
    """Predictions need `rows`, and tests `contrasts`."""

    model: Model
    y: NDArray  # [sets, rows]
    rows: Any = None  # a Model
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    contrasts: Contrasts | None = None

    def one(self, index: int) -> "Data":
        """A block of one data set, whose models have no axis of data sets."""
        return replace(
            self,
            model=self.model.of_sets(index),
            y=self.y[index : index + 1],
            rows=self.rows and self.rows.of_sets(index),
            contrasts=selected(self.contrasts, np.s_[index : index + 1]),
        )

    def trials(self, place: slice) -> NDArray:
        return (self.rows.trials + np.zeros((len(self.y), self.rows.n_rows)))[:, place]


def step(function: Callable[..., Any], size: int = 256, cost: float = 0, **needs: str) -> Batched:
    return Batched(function, size=size, cost=cost, needs=needs, compiled=False)


def answers(
    data: Data,
    link: Interval,
    of_mean: Interval,
    dispersion: NDArray,
    extra_zeros: Any,
    level: float,
    *,
    response_level: Any = None,
    **outcome: Any,
) -> Answers:
    """From intervals [sets, rows] for the linear predictor and for the link of the mean.

    A future response takes the first as that of a normal distribution.
    """
    family, found = data.model.family, {}
    for name, (place, scale, _) in data.quantities.items():
        own, (w, low, high, se) = (selected(x[:4], np.s_[:, place]) for x in (link, of_mean))
        if scale == "link":
            answer = Interval(*own)
        elif scale == "mean":
            answer = Interval(*map(family.mean, (w, low, high)))._replace(
                se=se * family.link.slope(w)
            )
        else:
            trials, spread = data.trials(place), own[2] - own[1]
            limits = response_limits(
                family,
                own[1] + spread / 2,
                spread / (2 * special().ndtri((1 + level) / 2)),
                trials,
                dispersion[:, None],
                level if response_level is None else response_level[:, None],
                (extra_zeros + np.zeros(link.estimate.shape))[:, place],
            )
            answer = Interval(trials * family.mean(w), *limits)
        found[name] = answer._replace(**outcome)
    return found
