"""`simstudy.check`: simulate from a fit on its own design, and judge every interval."""

import hashlib
import inspect
import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.checking.alternatives import suggest
from simstudy.checking.findings import Check
from simstudy.checking.held_out import HeldOut, Trial, leave_groups_out, leave_rows_out
from simstudy.checking.kinds import kind_for
from simstudy.checking.model_tests import REJECTED_AT, examine
from simstudy.checking.observations import by_observation
from simstudy.checking.on_real_data import RealData
from simstudy.checking.page import python_command, save_page
from simstudy.checking.simulation import OwnDesign, in_rounds
from simstudy.engine.execution.progress import long_work
from simstudy.engine.results.result import Result
from simstudy.engine.run import run
from simstudy.errors import SimstudyError, raise_problems, unknown, whole_number
from simstudy.fitting import fit as fitting
from simstudy.fitting.result import Fit
from simstudy.fitting.tested import level_out_of_range
from simstudy.studies.mixed.pilot import require_fitted

_ROBUST = "conformal"  # it is tried on the real data even where it is not simulated


@long_work("the check")
def check(
    model: Fit | str,
    data: Any = None,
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
    """Whether the model suits the data, and which intervals hold their level on this design.

    model: a fit, or a formula with `data`, `family` and the rest as for `simstudy.fit`.
    methods: the intervals to try; by default all that are fast. `slow` adds those that bootstrap
        or sample, and `options` such as `bootstrap=199` go to them.
    replicates: the most data sets to simulate for each plausible variance. A method stops
        sooner once its verdicts are clear.
    leave_out: the most groups to leave out of the real data in turn; a random sample if there
        are more. 0 holds out neither groups nor rows.
    out: a store to keep and to resume. Without it nothing stays on disk.
    """
    keywords: dict[str, Any] = {"link": link, "weights": weights, "zero_inflation": zero_inflation}
    keywords |= {"hurdle": hurdle, "dispersion": dispersion, "cluster": cluster}
    keywords |= {"variances": variances, "categories": categories}
    fit = _fitted(model, data, family, method, keywords)
    raise_problems(
        [
            *level_out_of_range(level),
            *whole_number("leave_out", leave_out, 0),
            *whole_number("replicates", replicates, 1),
            *whole_number("seed", seed, 0),
        ]
    )
    design = kind_for(fit).own_design(fit)
    design = design._replace(methods=_chosen_methods(design, methods, slow))
    known = design.study.options
    raise_problems(unknown("option", name, known) for name in options if name not in known)
    study = replace(design.study, name=f"check_{fit._model.name}_{_fingerprint(fit)}")
    keys = {design.parameter: list(design.values), "level": level, "seed": seed, **options}
    with ExitStack() as stack:
        store = out or stack.enter_context(tempfile.TemporaryDirectory(prefix="simstudy-"))

        def extend(names: Sequence[str], count: int) -> Result:
            return run(study, **keys, methods=names, replicates=count, out=store, workers=workers)

        summary, messages = in_rounds(extend, design, int(replicates), level)
    tried = [*design.methods, *[_ROBUST] * (methods is None)]
    real = _on_real_data(fit, Trial(list(dict.fromkeys(tried)), level, seed, options), leave_out)
    findings = Check(fit, design, summary, messages, real, level)
    if out:
        settings: dict[str, object] = {"methods": methods, "slow": slow, "replicates": replicates}
        settings |= {"leave_out": leave_out, "level": level, "seed": seed, "out": os.fspath(out)}
        usual = inspect.signature(check).parameters
        settings = {name: x for name, x in settings.items() if x != usual[name].default}
        save_page(findings, out, python_command(fit, data, settings | options))
    return findings


def _fitted(
    model: Fit | str, data: Any, family: str, method: str | None, keywords: dict[str, Any]
) -> Fit:
    if isinstance(model, str) and data is not None:
        model = fitting.fit_quietly(model, data, family, method, **keywords)
    elif (
        not isinstance(model, Fit)
        or data is not None
        or any(x is not None for x in keywords.values())
    ):
        raise SimstudyError("check takes a formula with its data, or a fit alone.")
    if not (model.groups or model.design.nonlinear):
        raise SimstudyError(
            f"'{model.formula}' has no grouping, and check is for mixed models. Add a random "
            "effect such as (1 | group), or a covariance structure such as us(visit | id)."
        )
    require_fitted(model)
    return model


def _chosen_methods(design: OwnDesign, methods: Sequence[str] | None, slow: bool) -> list[str]:
    asked = [methods] if isinstance(methods, str) else list(methods or design.methods)
    applicable = dict.fromkeys([*design.methods, *design.slow_methods, *design.other_methods])
    raise_problems(unknown("method", name, applicable) for name in asked if name not in applicable)
    return list(dict.fromkeys([*asked, *(design.slow_methods if slow else ())]))


def _on_real_data(fit: Fit, trial: Trial, most_groups: int) -> RealData:
    fit = by_observation(fit)
    examined, groups, rows = examine(fit, trial.seed), HeldOut(), HeldOut()
    if most_groups:
        groups, rows = leave_groups_out(fit, trial, most_groups), leave_rows_out(fit, trial)
    rejected = (examined.tests["p_value"] <= REJECTED_AT).any()
    suggestion = suggest(fit, examined.tests) if rejected else None
    return RealData(fit, examined, suggestion, groups, rows, trial.level)


def _fingerprint(fit: Fit) -> str:
    """Part of the study's name, so that a store never passes off one fit's results as another's."""
    estimates = np.concatenate([fit.coef, fit.se, fit.variance_components["sd"], [fit.loglik]])
    digits = " ".join(f"{value:.7g}" for value in estimates)
    return hashlib.sha256(f"{fit.formula} {fit.method} {digits}".encode()).hexdigest()[:10]
