"""What a GLMM study's simulator hands to its methods."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from simstudy.models.glmm.random_intercept.model import Counts, Model, Targets, Theta
from simstudy.models.glmm.random_intercept.simulate import draw_effects, draw_responses, split
from simstudy.numerics.compile.options import STANDARD

COMPILER_OPTIONS = STANDARD
# The newer code generator takes twice as long, for kernels up to twice as fast.
BOOTSTRAP_COMPILER_OPTIONS = COMPILER_OPTIONS | {"xla_cpu_use_fusion_emitters": True}


class Quantity(NamedTuple):
    """A study's target: some of the layout's link-scale targets, on a scale of its own."""

    place: slice
    scale: Literal["link", "mean", "count"]
    trials: NDArray | float = 1.0  # of a future binomial count


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """Everything that a cell's replicates have in common.

    For the oracle, the first m targets must be the clusters, and the next a new one, if any is.
    """

    model: Model
    trials: NDArray  # of each observation
    targets: Targets
    quantities: Mapping[str, Quantity]
    coefficients: tuple[str, ...]
    scores_parameters: bool = True

    def __post_init__(self) -> None:
        for array in jax.tree.leaves((self.model, self.trials, self.targets)):
            array.setflags(write=False)

    def __deepcopy__(self, _: dict) -> "Layout":
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """A data set. `y`, `cluster`, `x`, `offset` and `trials` have one entry an observation."""

    y: Float[Array, "*sets observations"]
    counts: Counts = field(repr=False)
    layout: Layout = field(repr=False, metadata={"static": True})

    @property
    def model(self) -> Model:
        return self.layout.model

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
        return self.layout.trials


def simulate(
    keys: Array, layout: Layout, theta: Theta, effects: str = "normal"
) -> tuple[Data, dict[str, Array]]:
    """A data set for each key, all at one theta, with the truth of every target."""
    model, targets = layout.model, layout.targets
    theta = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(keys), *jnp.shape(part))), theta)
    for_effects, for_y, for_future = split(keys, 3)
    s = draw_effects(for_effects, theta.variance, model.m + 1, effects)
    eta = (model.fixed_part(theta.beta) + model.to_rows(s[:, :-1].T).T)[:, model.row]
    y = draw_responses(for_y, model, eta, jnp.asarray(layout.trials), theta.dispersion)
    w = targets.value(theta.beta, s) + targets.fresh * s[:, -1:]

    truth = {}
    for name, (place, scale, trials) in layout.quantities.items():
        values = w[:, place]
        if scale == "count":
            for_future, own = split(for_future, 2)
            values = draw_responses(own, model, values, jnp.asarray(trials), theta.dispersion)
        truth[name] = model.family.mean(values) if scale == "mean" else values
    truth |= {name: theta.beta[:, k] for k, name in enumerate(layout.coefficients)}
    truth["sigma"] = jnp.sqrt(theta.variance)
    if model.family.dispersed:
        truth["kappa"] = 1 / theta.dispersion
    return Data(y, model.pool(y), layout), truth


def true_theta(data: Data, truth: Mapping[str, Array]) -> Theta:
    beta = jnp.stack([truth[name] for name in data.layout.coefficients], axis=-1)
    dispersion = 1 / truth["kappa"] if "kappa" in truth else jnp.zeros_like(truth["sigma"])
    return Theta(beta, truth["sigma"] ** 2, dispersion)
