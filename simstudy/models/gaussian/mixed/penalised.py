"""A linear mixed model's restricted fit again, by the kernel for any family.

That kernel finds how the coefficients move with the variance parameters.
"""

from dataclasses import replace

import numpy as np

from simstudy.models.abilities import PenalisedFit
from simstudy.models.arrays import times
from simstudy.models.gaussian.units import root_weights, weighted
from simstudy.models.generalized.model import GeneralizedMixedModel
from simstudy.models.interface import Model


def penalised_fit(model: Model) -> PenalisedFit:
    """It gets the residuals from the model's own fit, with a mean square of 1."""
    design, own = model.design, model.fit("reml")
    residuals = design.y - design.offset - times(design.X, own.coef)
    residuals = np.where(model.kept, root_weights(design) * residuals, 0.0)
    scale = np.sqrt((residuals**2).sum(1) / model.kept.sum(1))[:, None]
    standard = replace(
        design,
        y=residuals / scale,
        X=weighted(design, design.X),
        offset=np.zeros(design.n_rows),
        weights=None,
        random=tuple(replace(each, Z=weighted(design, each.Z)) for each in design.random),
    )
    estimates, slopes, added = GeneralizedMixedModel(standard, model.used).penalised_fit()
    square = scale[..., None] ** 2
    estimates = replace(
        estimates, coef=own.coef + scale * estimates.coef, coef_cov=square * estimates.coef_cov
    )
    return PenalisedFit(estimates, square[:, None] * slopes, square * added)
