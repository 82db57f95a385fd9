"""`simstudy.fit`: from a formula to the fitter of its model."""

import logging
from functools import partial
from importlib import import_module
from typing import Any

from simstudy.data.design import Design, make_design
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.fitting.base import FormulaFit
from simstudy.models.structure import MOST_INTEGRATED

log = logging.getLogger("simstudy")

METHODS = {
    "lm": ("ml", "reml"),
    "glm": ("ml", "quadrature", "laplace", "pl"),  # all one, with no random effect
    "lmm": ("reml", "ml"),
    "mmrm": ("reml", "ml"),
    "glmm": ("quadrature", "laplace", "pl"),
    "general_glmm": ("quadrature", "laplace"),
}
_SERVES = {
    "quadrature": "one grouping factor with one or two random effects",
    "pl": "one random intercept, in a poisson, negbin or logistic model with no weights",
}


def fit(
    formula: str,
    data: Any,
    family: str = "gaussian",
    method: str | None = None,
    *,
    link: str | None = None,
    weights: str | None = None,
    zero_inflation: str | None = None,
    **options: Any,
) -> FormulaFit:
    """Fit a model, written as for lme4 or mmrm. With no random term it is R's lm or glm.

    formula: such as "y ~ x + (x | g)" or "y ~ arm * visit + us(visit | id)".
    data: a DataFrame or a file's path. Rows with a missing value are dropped and counted.
    family: "gaussian", "poisson", "negbin", "negbin1", "binomial", "betabinomial", "gamma" or
        "beta".
    method: for a Gaussian mixed model "reml" (the default) or "ml"; for another family
        "quadrature" (the default, for one factor with up to two effects), "laplace" or, for one
        random intercept, "pl". With no random term, "ml".
    link: for a probability "logit" (the default), "probit" or "cloglog"; otherwise "log".
    weights: a column's name. A Gaussian row's residual variance is divided by its weight; for a
        binomial proportion it is the number of trials; otherwise it multiplies the row's log
        density.
    zero_inflation: for counts, a formula such as "~ x" for the log odds of an extra zero.
    """
    model = {"link": link, "weights": weights, "zero_inflation": zero_inflation}
    result = fit_quietly(formula, data, family, method, **model, **options)
    for remark in result.remarks:
        log.warning("%s", remark)
    return result


def fit_quietly(
    formula: str,
    data: Any,
    family: str = "gaussian",
    method: str | None = None,
    *,
    link: str | None = None,
    weights: str | None = None,
    zero_inflation: str | None = None,
    **options: Any,
) -> FormulaFit:
    """For callers that show the remarks themselves, or have shown them."""
    design = make_design(formula, data, family, weights, link, zero_inflation)
    model: dict[str, Any] = {"family": design.family, "link": link, "weights": weights}
    model |= {"zero_inflation": zero_inflation, "method": chosen_method(design, method)}
    raise_problems(unknown("option", name, model) for name in options)
    fitter = import_module(f"simstudy.fitting.{model_kind(design)}").fit
    result = fitter(design, model["method"])
    result._fit_again = partial(fit_quietly, formula, **model)
    return result


def model_kind(design: Design) -> str:
    """The name of the model's modules in `fitting` and `methods`."""
    family = design.distribution
    if design.repeated and not family.linear:
        raise SimstudyError(
            f"{design.repeated.structure}(...) needs the gaussian family, not {design.family}."
        )
    if family.linear:
        return "mmrm" if design.repeated else "lmm" if design.random else "lm"
    if design.zero_x is not None:
        return "general_glmm"
    if not design.random:
        return "glm"
    one_intercept = [effect.names for effect in design.random] == [("(Intercept)",)]
    return "glmm" if one_intercept and family.pools and design.weights is None else "general_glmm"


def fitters_of(design: Design) -> tuple[str, ...]:
    """The values of `method` for this model, with the default first."""
    kind, effects = model_kind(design), sum(len(effect.names) for effect in design.random)
    if kind == "general_glmm" and (len(design.groups) > 1 or effects > MOST_INTEGRATED):
        return ("laplace",)
    return METHODS[kind if design.groups or kind == "lm" else "glm"]


def chosen_method(design: Design, method: str | None) -> str:
    offered, chosen = fitters_of(design), None if method is None else str(method).lower()
    if model_kind(design) == "general_glmm" and chosen in _SERVES and chosen not in offered:
        raise SimstudyError(
            f"The method {chosen} cannot fit this model: it takes {_SERVES[chosen]}. "
            f"Use {' or '.join(offered)}."
        )
    if chosen is not None and chosen not in offered:
        raise SimstudyError(unknown(f"method for a {design.family} model", chosen, offered))
    return chosen or offered[0]
