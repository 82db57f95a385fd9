"""`fit.estimate`, and the predictions that are estimands: the population's mean at some rows."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from simstudy.analysis.decisions import combined_p_value
from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems
from simstudy.estimands.binding import Target, functions_of, targets_of
from simstudy.estimands.curves import CurveMean
from simstudy.estimands.functions import Function, Tangent
from simstudy.estimands.population import tangents_by_row
from simstudy.estimands.reference import Reference
from simstudy.estimands.vocabulary import Estimand, about, hypotheses_of
from simstudy.fitting import inference
from simstudy.hypothesis import Combined, estimand_of, targets_under
from simstudy.methods.analysis import Analysis, Question
from simstudy.methods.estimating import along_tangent, fit_of, methods_serving, require_served
from simstudy.methods.method import Answers, Method
from simstudy.methods.registry import Offered
from simstudy.models.arrays import Arrays
from simstudy.study import Interval

POPULATION_MEAN = "population_mean"

Estimate = Callable[[str, Mapping[str, Function]], Answers]
"""From a method's name and some functions."""


def estimands_table(
    estimands: tuple[Estimand, ...],
    design: Design,
    analysis: Analysis,
    offered: Offered,
    method: str | None,
    estimate: Estimate,
) -> pd.DataFrame:
    """Without a `method`, each estimand gets the first that serves it."""
    targets = targets_of(estimands, design)
    functions = functions_of(targets, design, Reference.of(design))
    chosen = _methods(targets, functions, analysis, offered, method)
    parts = []
    for name in dict.fromkeys(chosen.values()):
        own = {target: functions[target] for target in chosen if chosen[target] == name}
        answers = estimate(name, own)
        raise_problems(
            f"'{name}' cannot serve '{x}' on this design." for x in own if x not in answers
        )
        parts.append(inference.tests_table(list(answers.values()), name).set_axis(list(answers)))
    table, hypotheses = pd.concat(parts), hypotheses_of(estimands)
    for name, claim in hypotheses.items():
        if isinstance(claim, Combined):
            members = targets_under(claim.members, hypotheses, functions)
            table.loc[name, "p_value"] = combined_p_value(
                claim, table["p_value"][members].to_numpy()
            )
    order = sorted(
        table.index, key=lambda x: list(hypotheses).index(estimand_of(x, hypotheses) or "")
    )
    table = table.loc[order].rename_axis("estimand")
    table.attrs = {"method": chosen[targets[0].name] if len(parts) == 1 else chosen}
    return table


def _methods(
    targets: Sequence[Target],
    functions: Mapping[str, Function],
    analysis: Analysis,
    offered: Offered,
    method: str | None,
) -> dict[str, str]:
    chosen, problems = {}, []
    for target in targets:
        able = methods_serving(offered, functions[target.name], analysis.model, analysis.fitter)
        chosen[target.name] = method or next(iter(able), offered.tests[0])
        try:
            require_served(chosen[target.name], target.estimand, able)
        except SimstudyError as error:
            problems += about(target.estimand.name, error)
    raise_problems(problems)
    return chosen


def population_means(
    analysis: Analysis, rows: Design, answer: Callable[[Analysis], Answers], entry: Method
) -> pd.DataFrame:
    """Of one data set. Each interval is formed on the link's scale."""
    model, estimates = analysis.model, fit_of(entry, analysis)
    parameters, link = model.parameters(estimates), rows.distribution.mean_link
    with np.errstate(all="ignore"):
        if rows.nonlinear:
            curve = CurveMean(rows, np.ones((1, 1)), over_effects=True)
            mean, gradient = curve.by_row(parameters)[0], curve.slopes_by_row(parameters)[0]
        else:
            mean, gradient = tangents_by_row(Arrays.of(rows), parameters)
        on_link = link(mean)
        form = along_tangent(
            model, estimates, Tangent(on_link, gradient / link.slope(on_link)[:, None])
        )
    distinct, back = np.unique(form.weights, axis=0, return_inverse=True)
    question = Question({str(k): row for k, row in enumerate(distinct)})
    answers: list[Interval] = list(answer(analysis.asking(question)).values())
    found = inference.tests_table(answers, entry.name).iloc[back.ravel()].reset_index(drop=True)
    limits = found[["estimate", "lower", "upper"]].to_numpy().T * form.stretch + form.shift
    table = pd.DataFrame(link.inverse(limits).T, columns=["estimate", "lower", "upper"])
    table["estimate"] = table["estimate"].fillna(pd.Series(mean))  # published parameters
    return table.assign(se=found["se"] * form.stretch * link.slope(limits[0]))
