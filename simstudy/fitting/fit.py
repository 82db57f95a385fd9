"""`simstudy.fit`: from a formula to the fitter of its model."""

import logging
from functools import partial
from importlib import import_module
from inspect import signature
from typing import Any

from simstudy.data.design import Design, make_design
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.fitting.base import FormulaFit

log = logging.getLogger("simstudy")

METHODS = {
    "lm": ("ml", "reml"),
    "glm": ("ml", "quadrature", "laplace", "pl"),  # all one, with no random effect
    "lmm": ("reml", "ml"),
    "mmrm": ("reml", "ml"),
    "glmm": ("quadrature", "laplace", "pl"),
}


def fit(
    formula: str,
    data: Any,
    family: str = "gaussian",
    method: str | None = None,
    *,
    weights: str | None = None,
    **options: Any,
) -> FormulaFit:
    """Fit a model, written as for lme4 or mmrm. With no random term it is R's lm or glm.

    formula: such as "y ~ x + (x | g)" or "y ~ arm * visit + us(visit | id)".
    data: a DataFrame or a file's path. Rows with a missing value are dropped and counted.
    family: "gaussian", "poisson", "negbin" or "binomial".
    method: for a Gaussian mixed model "reml" (the default) or "ml"; for another family
        "quadrature" (the default), "laplace" or "pl". With no random term, "ml".
    weights: a column's name. A Gaussian row's residual variance is divided by its weight; for a
        binomial proportion it is the number of trials.
    """
    result = fit_quietly(formula, data, family, method, weights=weights, **options)
    for remark in result.remarks:
        log.warning("%s", remark)
    return result


def fit_quietly(
    formula: str, data: Any, family: str, method: str | None, *, weights: str | None, **options: Any
) -> FormulaFit:
    """For callers that show the remarks themselves, or have shown them."""
    design = make_design(formula, data, family, weights)
    kind, family = model_kind(design), design.family
    method = METHODS[kind][0] if method is None else str(method).lower()
    if method not in METHODS[kind]:
        raise SimstudyError(unknown(f"method for a {family} model", method, METHODS[kind]))
    if kind == "glmm" and design.weights is not None:
        raise SimstudyError(
            f"A {family} mixed model takes no weights, except as the trials of a binomial "
            "proportion. For counts over unequal times or areas, add offset(log(exposure))."
        )
    fitter = import_module(f"simstudy.fitting.{kind}").fit
    accepted = ["family", "weights", *list(signature(fitter).parameters)[1:]]
    raise_problems(unknown("option", name, accepted) for name in options if name not in accepted)
    result = fitter(design, method, **options)
    options |= {"family": family, "method": method, "weights": weights}
    result._fit_again = partial(fit_quietly, formula, **options)
    return result


def model_kind(design: Design) -> str:
    """The name of the model's modules in `fitting` and `studies`."""
    if design.repeated and design.family != "gaussian":
        raise SimstudyError(
            f"{design.repeated.structure}(...) needs the gaussian family, not {design.family}."
        )
    if design.repeated:
        return "mmrm"
    if not design.random:
        return "lm" if design.family == "gaussian" else "glm"
    return "lmm" if design.family == "gaussian" else "glmm"
