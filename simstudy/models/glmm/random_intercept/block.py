"""Data sets of one random-intercept design as a `Block` of `methods/coefficients.py`."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.models.gaussian import Held
from simstudy.models.glmm.block import GlmmBlock
from simstudy.models.glmm.model import Model
from simstudy.models.glmm.random_intercept.fit import Estimates
from simstudy.models.glmm.random_intercept.programs import RandomIntercept
from simstudy.models.structure import Term
from simstudy.numerics import threefry


class InterceptFit(NamedTuple):
    estimates: Estimates

    @property
    def coef(self) -> Any:
        return self.estimates.theta.beta

    @property
    def coef_cov(self) -> Any:
        p = self.coef.shape[-1]
        return self.estimates.covariance[..., :p, :p]

    @property
    def status(self) -> NDArray:
        return self.estimates.status


def as_general(design: RandomIntercept) -> Model:
    """The same design for the kernel that takes any structure."""
    model: Any = design.model
    z: Any = np.ones((len(model.row), 1))
    term = Term(z, model.cluster[model.row], model.m)
    return Model(model.family, model.x[model.row], (term,), model.offset[model.row], design.trials)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InterceptBlock:
    y: NDArray
    design: RandomIntercept = field(metadata={"static": True})
    method: str = field(metadata={"static": True})

    def general(self) -> GlmmBlock:
        """`pl` has no likelihood, so quadrature stands in for it."""
        method = "quadrature" if self.method == "pl" else self.method
        return GlmmBlock.of(as_general(self.design), self.y, method)

    def fit(self, reml: bool = False, near: Any = None, held: Held | None = None) -> Any:
        if held is not None:
            return self.general().fit(held=held)
        y: Any = self.y
        return InterceptFit(self.design.fit(self.design.model.pool(y), self.method))

    def redrawn(self, keys: NDArray, fit: InterceptFit) -> Self:
        (for_effects, for_y), theta = threefry.split(keys, 2), fit.estimates.theta
        effects = self.design.draw_effects(for_effects, theta, self.design.model.m)
        return replace(self, y=self.design.simulate(for_y, theta, effects))

    def layout(self) -> tuple[Any, Any, list[Any]]:
        return self.general().layout()

    @staticmethod
    def reasons(fit: Any) -> dict[str, Any]:
        return fit.estimates.reasons if isinstance(fit, InterceptFit) else fit.reasons()
