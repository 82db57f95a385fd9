"""What a GLMM's methods are given: data sets of one design, and what to predict in them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Predictors
from simstudy.families.sampling import draw_responses
from simstudy.methods.quantity import Quantity
from simstudy.models.generalized.random_intercept.arrays import Arrays, Counts, Targets, Theta
from simstudy.models.generalized.random_intercept.programs import RandomIntercept
from simstudy.numerics import threefry
from simstudy.study import Batched


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """Everything that a cell's replicates have in common.

    For the oracle, the first m targets must be the clusters, and the next a new one, if any is.
    """

    design: RandomIntercept
    targets: Targets
    quantities: Mapping[str, Quantity]
    coefficients: tuple[str, ...] = ()
    scores_parameters: bool = False

    def __post_init__(self) -> None:
        for array in jax.tree.leaves((self.design.model, self.design.trials, self.targets)):
            array.setflags(write=False)

    def __deepcopy__(self, _: dict) -> "Layout":
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """A data set. `y`, `cluster`, `x`, `offset` and `trials` have one entry an observation."""

    y: Any
    counts: Counts = field(repr=False)
    layout: Layout = field(repr=False, metadata={"static": True})

    @property
    def design(self) -> RandomIntercept:
        return self.layout.design

    @property
    def model(self) -> Arrays:
        return self.design.model

    @property
    def targets(self) -> Targets:
        return self.layout.targets

    @property
    def cluster(self) -> Array:
        return self.model.cluster[self.model.row]

    @property
    def x(self) -> Array:
        return self.model.x[self.model.row]

    @property
    def offset(self) -> Array:
        return self.model.offset[self.model.row]

    @property
    def trials(self) -> NDArray:
        return self.design.trials


def step(
    function: Callable[..., Any], *, size: int = 1024, cost: float = 0, **needs: str
) -> Batched:
    """A study lowers `size` and raises `cost` to suit its design."""
    return Batched(function, size=size, cost=cost, vectorized=True, needs=needs, compiled=False)


def simulate(
    keys: NDArray, layout: Layout, theta: Theta, effects: str = "normal"
) -> tuple[Data, dict[str, Any]]:
    """A data set for each key, all at one theta, with the truth of every target."""
    design, targets, family = layout.design, layout.targets, layout.design.family
    theta = jax.tree.map(lambda part: np.repeat([part], len(keys), 0).astype(float), theta)
    for_effects, for_y, for_future = threefry.split(keys, 3)
    s: Any = design.draw_effects(for_effects, theta, design.model.m + 1, effects)
    y: Any = design.simulate(for_y, theta, s)
    w: Any = targets.value(theta.beta, s) + targets.fresh * s[:, -1:]

    truth = {}
    for name, (place, scale, trials) in layout.quantities.items():
        values = w[:, place]
        if scale == "response":
            for_future, own = threefry.split(for_future, 2)
            at = Predictors(values, theta.dispersion[:, None])
            values = draw_responses(family, own, at, trials)
        truth[name] = family.link.inverse(values) if scale == "mean" else values
    truth |= {name: theta.beta[:, k] for k, name in enumerate(layout.coefficients)}
    truth["sigma"] = np.sqrt(theta.variance)
    if family.dispersion:
        truth[family.dispersion.name] = family.dispersion.reported(theta.dispersion)
    return Data(y, design.model.pool(y), layout), truth


def true_theta(data: Data, truth: Mapping[str, Any]) -> Theta:
    beta: Any = np.stack([truth[name] for name in data.layout.coefficients], axis=-1)
    further = data.design.family.dispersion
    dispersion = further.internal(truth[further.name]) if further else 0 * truth["sigma"]
    return Theta(beta, truth["sigma"] ** 2, dispersion)
