"""The methods of the form estimate +- z sqrt(MSE), by name, and the data for their bootstrap."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from simstudy.models.glmm.random_intercept.best_predictor import best_predictor
from simstudy.models.glmm.random_intercept.blp import blp
from simstudy.models.glmm.random_intercept.expected import Expected
from simstudy.models.glmm.random_intercept.fit import METHODS as FITTERS
from simstudy.models.glmm.random_intercept.model import Counts, Model, Prediction, Targets, Theta
from simstudy.models.glmm.random_intercept.simulate import draw_counts, draw_effects, split

DEFAULT_BOOTSTRAP, FEWEST_BOOTSTRAP = 1000, 19
FEWEST_MONTE_CARLO = 50


class Wald(NamedTuple):
    """A predictor, with the MSE m1 + `m2_times` * m2."""

    predictor: str
    m2_times: int
    description: str

    def mse(self, prediction: Prediction) -> Array:
        return prediction.m1 + self.m2_times * prediction.m2


WALD = {
    "pl": Wald("pl", 1, "Pseudo-likelihood, with the mixed model equations' MSE (2.4)"),
    "laplace": Wald("laplace", 1, "Laplace fit, with the Booth-Hobert conditional MSE (2.9)"),
    "quadrature": Wald("quadrature", 1, "Quadrature fit, with the Booth-Hobert MSE (2.9)"),
    "bp": Wald("bp", 1, "Best predictor, with the Kackar-Harville MSE (3.14)"),
    "bp_naive": Wald("bp", 0, "Best predictor, as if the parameters were known (3.15)"),
    "bp_2tr": Wald("bp", 2, "Best predictor, with the correction 2 tr(AB)"),
    "blp": Wald("blp", 1, "Best linear predictor, with the Kackar-Harville MSE (3.8)"),
    "blp_naive": Wald("blp", 0, "Best linear predictor, as if the parameters were known (3.9)"),
}
REDRAWS_EFFECTS = {"_boot": False, "_uboot": True}
"""The suffixes of the bootstrap methods."""


def fitter_of(predictor: str) -> str:
    return predictor if predictor in FITTERS else "quadrature"


def predict_from_expectations(
    keys: Array,
    predictor: str,
    model: Model,
    counts: Counts,
    theta: Theta,
    expected: Expected,
    targets: Targets,
    monte_carlo: int | None,
) -> Prediction:
    if predictor == "bp":
        return best_predictor(model, counts, theta, expected, targets)
    return blp(keys, model, counts, theta, expected.covariance, targets, monte_carlo)


class Draws(NamedTuple):
    """Bootstrap data sets, and the targets' true values in each."""

    counts: Counts
    w: Float[Array, "*sets targets"]


def resample(
    keys: Array,
    model: Model,
    theta: Theta,
    effects: Float[Array, "sets m"] | None,
    targets: Targets,
) -> Draws:
    """Steps 2 and 4 of Algorithm 1, at the given effects; without them, they are redrawn.

    A new cluster's effect has no estimate to be held at, so it is always drawn.
    """
    for_effects, for_counts = split(keys, 2)
    drawn = draw_effects(for_effects, theta.variance, 1 + model.m * (effects is None))
    effects = drawn[:, 1:] if effects is None else effects
    w = targets.value(theta.beta, effects) + targets.fresh * drawn[:, :1]
    return Draws(draw_counts(for_counts, model, theta, effects), w)
