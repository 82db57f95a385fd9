"""`simstudy.fit`: from a formula and a table to a fitted model."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

from simstudy.data.from_formula import MODEL_KEYWORDS, make_design
from simstudy.errors import raise_problems, unknown
from simstudy.fitting.marginal import MarginalFit
from simstudy.fitting.ordinal import OrdinalFit
from simstudy.fitting.result import Fit
from simstudy.fitting.series import SerialFit, SeriesFit
from simstudy.models.choice import model_for

log = logging.getLogger("simstudy")

_KINDS = OrdinalFit, SeriesFit, SerialFit, MarginalFit, Fit


def fit(
    formula: str,
    data: Any,
    family: str = "gaussian",
    method: str | None = None,
    *,
    link: str | None = None,
    weights: str | None = None,
    variances: str | None = None,
    zero_inflation: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    categories: Sequence[object] | None = None,
    cluster: str | None = None,
    working: str | None = None,
    **options: Any,
) -> Fit:
    """Fit a model, written as for lme4 or mmrm. With no random term it is R's lm or glm.

    formula: such as "y ~ x + (x | g)" or "y ~ arm * visit + us(visit | id)".
    data: a DataFrame or a file's path. Rows with a missing value are dropped and counted.
    family: "gaussian", "poisson", "negbin", "negbin1", "binomial", "betabinomial", "gamma",
        "beta" or "ordinal".
    method: for a Gaussian mixed model "reml" (the default) or "ml"; for another family
        "quadrature" (the default, for one factor with up to two effects), "laplace", "reml"
        (restricted Laplace, with t tests) or, for one random intercept, "pl". With no random term,
        "ml".
    link: for a probability "logit" (the default), "probit" or "cloglog"; otherwise "log".
    weights: a column's name. A Gaussian row's residual variance is divided by its weight; for a
        binomial proportion it is the number of trials; otherwise it multiplies the row's log
        density.
    variances: the column of each row's known sampling variance, as in a meta-analysis.
    zero_inflation: for counts, a formula such as "~ x" for the log odds of an extra zero.
    hurdle: the same for any zero. The main formula is then for the counts above 0.
    dispersion: a formula for the log of the family's dispersion, such as kappa or the residual SD.
    categories: of an ordinal response, from the lowest up. Numbers and factors need none.
    cluster: the column of independent clusters, for tests such as "cr2"; by default the outermost
        factor. With no random term it makes the model a GEE.
    working: a GEE's correlation: "independence" (the default), "exchangeable", "ar1" by the rows'
        order, or "ar1(visit)" by a column's levels.
    """
    result = fit_quietly(
        formula,
        data,
        family,
        method,
        link=link,
        weights=weights,
        variances=variances,
        zero_inflation=zero_inflation,
        hurdle=hurdle,
        dispersion=dispersion,
        categories=categories,
        cluster=cluster,
        working=working,
        **options,
    )
    for remark in result.remarks:
        log.warning("%s", remark)
    return result


def fit_quietly(
    formula: str, data: Any, family: str = "gaussian", method: str | None = None, **given: Any
) -> Fit:
    """For callers that show the remarks themselves, or have shown them."""
    keywords: dict[str, Any] = {name: given.get(name) for name in MODEL_KEYWORDS}
    design = make_design(formula, data, family, **keywords)
    model = model_for(design)
    fitter = model.fitter_named(method)
    keywords |= {"family": design.family, "method": fitter}
    raise_problems(unknown("option", name, keywords) for name in given if name not in keywords)
    kind = next(kind for kind in _KINDS if kind._suits(model))
    return kind(model, fitter, partial(fit_quietly, formula, **keywords))
