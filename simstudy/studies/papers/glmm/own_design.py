"""A coverage study on the design of a user's GLMM, with normal effects."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.fitting.glmm import GeneralizedFit
from simstudy.intervals.normal import two_sided_z
from simstudy.methods.glmm import METHODS, data
from simstudy.methods.glmm.data import Data, Layout
from simstudy.methods.quantity import Quantity
from simstudy.methods.registry import InCheck
from simstudy.studies.papers.glmm.study import glmm_study
from simstudy.studies.plan import Plan
from simstudy.study import Parameter

_MOST_CLUSTERS, _MOST_NEW = 32, 4  # that are predicted in each replicate
_LARGEST_SIGMA = 5.0  # of the values tried beside the estimate
_TARGETS = {"mu": "each cluster's mean", "mu_new": "the mean of a new cluster"}


def _layout(fit: GeneralizedFit) -> Layout:
    """Evenly spaced clusters at their mean covariates: as they are, and a few as new ones."""
    arrays = fit._arrays
    every = arrays.targets(fit.design.cluster_rows())
    seen = np.flatnonzero(every.fresh == 0)
    own, new = (
        seen[np.linspace(0, len(seen) - 1, min(most, len(seen))).astype(int)]
        for most in (_MOST_CLUSTERS, _MOST_NEW)
    )
    targets = jax.tree.map(lambda part: part[np.append(own, new)], every)
    fresh = slice(len(own), len(own) + len(new))
    targets.weight[fresh], targets.fresh[fresh] = 0, 1
    quantities = {"mu": Quantity(slice(0, len(own)), "mean"), "mu_new": Quantity(fresh, "mean")}
    coefficients = tuple(f"coefficient_{k}" for k in range(arrays.design.model.p))
    return Layout(arrays.design, targets, quantities, coefficients)


def _plausible(fit: GeneralizedFit) -> list[float]:
    """The estimate of sigma, and its 90% Wald limits."""
    ceiling = max(_LARGEST_SIGMA, fit._sigma)
    limits = (np.sqrt(float(limit[0])) for limit in fit._fit.scale_limits(two_sided_z(0.9)))
    others = [float(f"{min(limit, ceiling):.3g}") for limit in limits if not np.isnan(limit)]
    return list(dict.fromkeys([float(f"{fit._sigma:.4g}"), *others]))


def plan(fit: GeneralizedFit) -> Plan:
    """sigma varies; the coefficients and kappa stay at their estimates."""
    layout, theta, values = _layout(fit), fit._fit.theta, _plausible(fit)
    model = layout.design.model

    def simulate(key: NDArray, sigma: Any) -> tuple[Data, dict[str, Any]]:
        return data.simulate(key, layout, theta._replace(variance=sigma**2))

    sigma = Parameter(values[0], "standard deviation of the random intercept", at_least=0)
    study = glmm_study(simulate, {"sigma": sigma}, lambda _: (model.m, len(model.row)))
    fast, slow, others = (METHODS.for_check(layout, when) for when in InCheck)
    return Plan(study, {"sigma": values}, fast, slow, _TARGETS, others)
