"""The studentised bootstrap interval (Yang, 2013, Algorithm 1, steps 5 to 8), for any predictor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_FEWEST_PIVOTS = 10
TOO_FEW_PIVOTS = f"fewer than {_FEWEST_PIVOTS} bootstrap draws could be fitted with an MSE above 0"


class Limits(NamedTuple):
    lower: Float[np.ndarray, "*sets targets"]
    upper: Float[np.ndarray, "*sets targets"]
    too_few: Bool[np.ndarray, "*sets targets"]


def pivots(
    error: Float[np.ndarray, "*sets draws targets"],
    mse: Float[np.ndarray, "*sets draws targets"],
    fitted: Bool[np.ndarray, "*sets draws"],
) -> Float[np.ndarray, "*sets draws targets"]:
    """Z_k = error / sqrt(MSE). A draw whose refit failed, or whose MSE is zero, has none: NaN."""
    return error / np.sqrt(np.where(fitted[..., None] & (mse > 0), mse, np.nan))


def draw_tallies(
    mse: Float[np.ndarray, "*sets draws targets"],
    fitted: Bool[np.ndarray, "*sets draws"],
    variance: Float[np.ndarray, "*sets draws"],
) -> dict[str, np.ndarray]:
    """How many draws failed, estimated sigma as 0, and had an MSE of 0."""
    return {
        "draws_failed": (~fitted).sum(-1),
        "draws_sigma_zero": (fitted & (variance == 0)).sum(-1),
        "draws_zero_mse": (fitted[..., None] & (mse <= 0)).sum(-2),
    }


@np.errstate(invalid="ignore")
def studentized_limits(
    estimate: Float[np.ndarray, "*sets targets"],
    mse: Float[np.ndarray, "*sets targets"],
    pivots: Float[np.ndarray, "*sets draws targets"],
    level: float,
) -> Limits:
    """Equation (3.10): estimate - U sqrt(MSE) < w < estimate - L sqrt(MSE).

    L and U are the (B + 1) alpha / 2-th smallest and largest of the B pivots that exist, with
    linear interpolation. An MSE of zero gives a single point, whatever the pivots.
    """
    by_target = np.ascontiguousarray(np.swapaxes(pivots, -1, -2))
    exists = np.isfinite(by_target)
    ordered, count = np.sort(np.where(exists, by_target, np.inf)), exists.sum(-1)

    def limit(probability: float) -> np.ndarray:
        rank = np.clip((count + 1) * probability - 1, 0, count - 1)
        below, above = (
            np.take_along_axis(ordered, whole.astype(int)[..., None], -1)[..., 0]
            for whole in (np.floor(rank), np.ceil(rank))
        )
        quantile = below + (rank - np.floor(rank)) * (above - below)
        return estimate - np.where(mse <= 0, 0, quantile * np.sqrt(mse))

    too_few = (count < _FEWEST_PIVOTS) & (mse > 0)
    return Limits(limit((1 + level) / 2), limit((1 - level) / 2), too_few)
