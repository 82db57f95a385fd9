"""`simstudy.check`: simulate from a fit on its own design, and judge every interval."""

import hashlib
import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np

from simstudy.checking.findings import Check
from simstudy.checking.held_out import leave_groups_out
from simstudy.engine.run import run
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.fitting import fit as fitting
from simstudy.fitting.base import Fit, FormulaFit
from simstudy.studies.plan import Plan


def check(
    model: Fit | str,
    data: Any = None,
    family: str = "gaussian",
    method: str | None = None,
    *,
    weights: str | None = None,
    methods: Sequence[str] | None = None,
    slow: bool = False,
    replicates: int = 1000,
    leave_out: int = 60,
    level: float = 0.95,
    seed: int = 1,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    **options: Any,
) -> Check:
    """Which intervals hold their level on this design, and which of those is sharpest.

    model: a fit, or a formula with `data`, `family`, `method` and `weights` as for `simstudy.fit`.
    methods: the intervals to try; by default all that are fast. `slow` adds those that bootstrap
        or sample, and `options` such as `bootstrap=199` go to them.
    replicates: simulated data sets for each plausible variance.
    leave_out: the most groups to leave out of the real data in turn; a random sample if there
        are more. 0 skips that step.
    out: a store to keep and to resume. Without it nothing stays on disk.
    """
    fit = _fitted(model, data, family, method, weights)
    fit._choose(None, None, level)
    if not isinstance(leave_out, Integral) or leave_out < 0:
        raise SimstudyError(f"leave_out must be a whole number of 0 or more, not {leave_out!r}.")
    kind = fitting.model_kind(fit.design) if isinstance(fit, FormulaFit) else "nonlinear"
    plan: Plan = import_module(f"simstudy.studies.papers.{kind}.own_design").plan(fit)
    chosen = _chosen_methods(plan, methods, slow)
    raise_problems(
        unknown("option", name, plan.study.options)
        for name in options
        if name not in plan.study.options
    )
    ((parameter, values),) = plan.values.items()
    values = list(dict.fromkeys(float(f"{value:.4g}") for value in values))
    with ExitStack() as stack:
        store = out or stack.enter_context(tempfile.TemporaryDirectory(prefix="simstudy-"))
        result = run(
            replace(plan.study, name=f"check_{kind}_{_fingerprint(fit)}"),
            **{parameter: values, **options},
            methods=chosen,
            replicates=replicates,
            level=level,
            seed=seed,
            out=store,
            workers=workers,
        )
        summary, messages = result.summary(), result.messages()
    return Check(
        fit,
        plan._replace(values={parameter: values}, methods=chosen),
        summary[summary["target"].isin(list(plan.targets))].reset_index(drop=True),
        messages,
        leave_groups_out(fit, chosen, level, leave_out, seed, options),
        level,
    )


def _fitted(
    model: Fit | str, data: Any, family: str, method: str | None, weights: str | None
) -> Fit:
    if isinstance(model, str) and data is not None:
        model = fitting.fit_quietly(model, data, family, method, weights=weights)
    elif not isinstance(model, Fit) or data is not None or weights is not None:
        raise SimstudyError("check takes a formula with its data, or a fit alone.")
    if isinstance(model, FormulaFit) and not model.groups:
        raise SimstudyError(
            f"'{model.formula}' has no grouping, and check is for mixed models. Add a random "
            "effect such as (1 | group), or a covariance structure such as us(visit | id)."
        )
    if model.status in ("error", "not_converged"):
        raise SimstudyError(
            "The model could not be fitted, so there is nothing to simulate from. "
            f"{model.message or 'The fit did not converge.'}"
        )
    return model


def _chosen_methods(plan: Plan, methods: Sequence[str] | None, slow: bool) -> list[str]:
    asked = [methods] if isinstance(methods, str) else list(methods or plan.methods)
    applicable = [*plan.methods, *plan.slow_methods, *plan.other_methods]
    raise_problems(unknown("method", name, applicable) for name in asked if name not in applicable)
    return list(dict.fromkeys([*asked, *(plan.slow_methods if slow else ())]))


def _fingerprint(fit: Fit) -> str:
    """Part of the study's name, so that a store never passes off one fit's results as another's."""
    estimates = np.concatenate([fit.coef, fit.se, fit.variance_components["sd"], [fit.loglik]])
    digits = " ".join(f"{value:.7g}" for value in estimates)
    return hashlib.sha256(f"{fit.formula} {fit.method} {digits}".encode()).hexdigest()[:10]
