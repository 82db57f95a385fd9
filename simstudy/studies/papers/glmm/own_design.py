"""A coverage study on the design of a user's GLMM, with normal effects."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from simstudy.fitting.glmm import GeneralizedFit
from simstudy.models.glmm.random_intercept.expected import has_exact_sums
from simstudy.models.glmm.random_intercept.fit import Fit
from simstudy.models.glmm.random_intercept.model import Theta
from simstudy.numerics.compile.kernel import compiled
from simstudy.studies.papers.glmm import data
from simstudy.studies.papers.glmm.data import Data, Layout, Quantity
from simstudy.studies.papers.glmm.study import glmm_study
from simstudy.studies.plan import Plan
from simstudy.study import Parameter

_MOST_CLUSTERS, _MOST_NEW = 32, 4  # that are predicted in each replicate
_LARGEST_SIGMA = 5.0  # of the values tried beside the estimate
_FEW_ROWS = 300  # where a few thousand fits take as long as optimising their kernel
_TARGETS = {"mu": "each cluster's mean", "mu_new": "the mean of a new cluster"}

_scale_limits = compiled(Fit.scale_limits, once=True)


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
    coefficients = tuple(f"coefficient_{k}" for k in range(arrays.model.p))
    return Layout(
        arrays.model, arrays.trials, targets, quantities, coefficients, scores_parameters=False
    )


def _plausible(fit: GeneralizedFit) -> list[float]:
    """The estimate of sigma, and its 90% Wald limits."""
    ceiling = max(_LARGEST_SIGMA, fit._sigma)
    limits = (np.sqrt(float(limit[0])) for limit in _scale_limits(fit._fit, ndtri(0.95)))
    others = [float(f"{min(limit, ceiling):.3g}") for limit in limits if not np.isnan(limit)]
    return list(dict.fromkeys([float(f"{fit._sigma:.4g}"), *others]))


def plan(fit: GeneralizedFit) -> Plan:
    """sigma varies; the coefficients and kappa stay at their estimates."""
    layout, theta, values = _layout(fit), fit._fit.theta, _plausible(fit)
    model = layout.model

    def simulate(key: Array, sigma: Array) -> tuple[Data, dict[str, Array]]:
        given = Theta(jnp.asarray(theta.beta), sigma**2, jnp.asarray(theta.dispersion))
        return data.simulate(key, layout, given)

    sigma = Parameter(values[0], "standard deviation of the random intercept", at_least=0)
    integrating = ["expected", "blp_prediction", "ideal_blp"]
    if not model.family.multiplicative:  # whose fit integrates only the clusters' totals
        integrating.append("quadrature_fit")
    study = glmm_study(
        simulate,
        {"sigma": sigma},
        lambda _: (model.m, len(model.row)),
        only_optimised=integrating if len(model.size) <= _FEW_ROWS else (),
    )
    fast = ["recommended", "quadrature", "laplace", "pl", *["bp"] * has_exact_sums(model)]
    slow = ["bp", "bp_2tr", "blp", "hpd", "quadrature_boot", "quadrature_uboot"]
    offered = fit.intervals["mean"]
    return Plan(
        study,
        {"sigma": values},
        fast,
        [name for name in slow if name not in fast],
        _TARGETS,
        [name for name in offered if name not in fast + slow],
    )
