"""`simstudy.plan`: the design or the effect that just reaches a power, a width or a coverage."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from simstudy.analysis.findings_file import save_findings
from simstudy.engine.execution.progress import long_work
from simstudy.engine.request.scenario import find_scenario
from simstudy.engine.results.result import load
from simstudy.errors import raise_problems, unknown, whole_number
from simstudy.planning.aim import Aim
from simstudy.planning.answer import Plan
from simstudy.planning.command import command
from simstudy.planning.level import level_at
from simstudy.planning.offered import Cost, Offered, cost_function, costs, offered_values
from simstudy.planning.one_value import over_one
from simstudy.planning.outcome import Outcome
from simstudy.planning.runs import Cell, Runs
from simstudy.planning.words import Words
from simstudy.study import Study

log = logging.getLogger("simstudy.plan")

_NOT_FOR_PLANS = ("methods", "targets", "target_mcse", "cluster", "shard", "dry_run")


@long_work("the plan")
def plan(
    study: str | os.PathLike[str] | Study,
    /,
    *,
    vary: str | Mapping[str, Iterable[float]],
    values: Iterable[float] | None = None,
    target: str | None = None,
    method: Any = None,
    power: float | None = None,
    width: float | None = None,
    coverage: float | None = None,
    cost: Cost = None,
    replicates: int = 2000,
    out: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Plan:
    """The smallest size or effect that is enough, or the cheapest pair of two sizes.

    study: as for `simstudy.run`. `settings` fix its other parameters, and `level` or `seed`.
    vary: a parameter, with its `values`; or {parameter: values} for one or two.
    target, method: whose `power`, mean `width` or `coverage` it is; give one of those three.
    cost: a function of the parameters by name, or arithmetic as text. By default two sizes cost
        their product.
    replicates: of a full run, as at the answer. It makes more until the answer's range is narrow.
    out: the store, by default runs/<study>-plan. The same call again computes nothing.
    """
    aim = Aim.from_keywords(power=power, width=width, coverage=coverage)
    offered, scenario = offered_values(vary, values), find_scenario(study)
    known = [*scenario.study.parameters, *scenario.study.options]
    if "cost" in known and not callable(cost) and cost is not None:  # the study's own parameter
        settings, cost = settings | {"cost": cost}, None
    raise_problems(
        [*_problems(offered, known, settings), *whole_number("replicates", replicates, 1)]
    )
    aim.require_enough(replicates)
    asked = {"target": target, "method": method, aim.measure: aim.value, "cost": cost} | settings
    settings["out"] = os.fspath(out or Path("runs", f"{scenario.name}-plan"))
    if method is not None:
        settings["methods"] = [method]

    runs = Runs(scenario, aim, target, settings)
    outcome = _searched(runs, offered, cost, int(replicates))
    if runs.all_under_null:
        raise runs.no_power(outcome.shown)
    level = None
    if outcome.value is not None and aim.measure != "coverage":
        level = level_at(runs, outcome.value, int(replicates))
    words = Words(runs, runs.request(outcome.shown, described=True), outcome, level)
    warnings = [warning.replace("`", "") for warning in words.warnings()]
    for warning in warnings:
        log.warning("%s", warning)
    result = load(settings["out"])
    if replicates != 2000:
        asked["replicates"] = replicates
    save_findings(result.path, words.findings(command(scenario, offered, asked)))

    def as_given(cell: Cell | None) -> Any:
        return cell[vary] if cell is not None and isinstance(vary, str) else cell

    return Plan(
        value=as_given(outcome.value),
        range=(as_given(outcome.at_least), as_given(outcome.at_most)),
        best=as_given(outcome.best),
        cost=outcome.costs[0],
        type_i_error=level.rate if level and aim.measure == "power" else None,
        paragraph=words.paragraph(),
        curve=runs.curve,
        warnings=warnings,
        result=result,
        _text=words.printed(),
        _chart=outcome.chart,
    )


def _problems(offered: Offered, known: list[str], settings: Mapping[str, Any]) -> Iterator[str]:
    for name in offered:
        if name not in known:
            yield unknown("parameter", name, known)
        if name in settings:
            yield f"{name} is varied, so it cannot also be set."
    for name in settings:
        if name in _NOT_FOR_PLANS and name not in known:
            yield f"A plan takes no {name}."


def _searched(runs: Runs, offered: Offered, cost: Cost, replicates: int) -> Outcome:
    # This also reports what is wrong with the request, before anything is run.
    largest = runs.request({name: values[-1] for name, values in offered.items()}, replicates)
    if runs.aim.measure == "power" and runs.study.hypotheses:
        runs.require_an_effect(*({x: own[:2][at] for x, own in offered.items()} for at in (0, -1)))
    cost_of = cost_function(cost, offered, largest.goals[0].cell.parameters)
    if len(offered) == 2:
        from simstudy.planning.two_sizes import over_two  # its imports take a fifth of a second

        return over_two(runs, offered, costs(cost_of, offered), replicates)
    ((name, values),) = offered.items()
    if cost is not None:
        cost_of(values[-1])
    outcome = over_one(runs, name, values, replicates)
    if cost is None or outcome.value is None:
        return outcome
    return replace(outcome, costs=(cost_of(outcome.value[name]), None, None))
