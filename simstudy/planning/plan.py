"""`simstudy.plan`: the smallest value of a parameter that reaches a power, width or coverage."""

import logging
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.analysis.findings_file import as_printed, save_findings
from simstudy.analysis.moments import Estimate
from simstudy.data.columns import listing
from simstudy.engine.execution.progress import long_work
from simstudy.engine.local import run_request
from simstudy.engine.request.build import Request, build_request
from simstudy.engine.request.scenario import find_scenario
from simstudy.engine.results.result import Result, load
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.planning.aim import Aim
from simstudy.planning.answer import Plan
from simstudy.planning.search import Point, search
from simstudy.study import Study

log = logging.getLogger("simstudy.plan")

_NOT_FOR_PLANS = ("methods", "target_mcse", "cluster", "shard", "dry_run")
_MOST_VALUES = 1_000_000
_NOTABLE_FAILURE_RATE = 0.05
_CLEAR = 2.33  # standard errors: a test that holds its level is faulted once in 100


@long_work("the plan")
def plan(
    study: str | os.PathLike[str] | Study,
    /,
    *,
    vary: str,
    values: Iterable[float],
    target: str | None = None,
    method: Any = None,
    power: float | None = None,
    width: float | None = None,
    coverage: float | None = None,
    replicates: int = 2000,
    out: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Plan:
    """The smallest of the `values` of the parameter `vary` that is enough.

    study: as for `simstudy.run`. `settings` fix its other parameters, and `level` or `seed`.
    target, method: whose `power`, mean `width` or `coverage` it is; give one of those three.
    replicates: at the values around the answer. Others get far fewer.
    out: the store, by default runs/<study>-plan. The same call again computes nothing.
    """
    aim = Aim.from_keywords(power=power, width=width, coverage=coverage)
    offered, scenario = _sorted_values(values), find_scenario(study)
    known = [*scenario.study.parameters, *scenario.study.options]
    raise_problems(
        [
            *[unknown("parameter", vary, known)] * (vary not in known),
            *[f"{vary} is varied, so it cannot also be set."] * (vary in settings),
            *(f"A plan takes no {name}." for name in settings if name in _NOT_FOR_PLANS),
        ]
    )
    settings |= {"out": os.fspath(out or Path("runs", f"{scenario.name}-plan"))}
    runs = _Runs(study, vary, target, settings | ({} if method is None else {"methods": [method]}))
    runs.request(offered[-1], replicates)
    estimates: dict[Any, tuple[float, float, int, float]] = {}

    def measure(place: int, count: int) -> Point:
        measures = runs.measures(offered[place], count)
        if aim.measure == "power" and "type_i_error" in measures and "mean_truth" not in measures:
            raise SimstudyError(f"The truth of '{runs.target}' is 0 here, so it has no power.")
        found = aim.estimate(measures, count)
        estimates[offered[place]] = *found, count, measures["failure_rate"].value
        return aim.point(found, count)

    value, least, most = ([*offered, None][x] for x in search(offered, measure, replicates))
    warnings, on_level = list[str](), ""
    if value is not None:
        measure(offered.index(value), replicates)
        on_level, holds = ("", True) if coverage else runs.level(value, replicates, bool(power))
        warnings, on_level = ([], on_level) if holds else ([on_level], "")
    columns = ["estimate", "mcse", "replicates", "failure_rate"]
    curve = pd.DataFrame(list(estimates.values()), pd.Index(estimates, name=vary), columns)
    curve = curve.sort_index()
    full = curve.loc[curve["replicates"] == replicates, "estimate"]
    best = (-full if width else full).fillna(-math.inf).idxmax()
    best = offered[offered.index(best)]
    warnings += _other_warnings(curve, best if value is None else value, aim)
    for warning in warnings:
        log.warning("%s", warning)
    subject, result = f"{runs.target} by {runs.method}", load(settings["out"])
    found = Plan(
        value, (least, most), best, curve.reset_index(), warnings, result, aim, subject, on_level
    )
    save_findings(result.path, as_printed("Plan", str(found)))
    return found


def _sorted_values(values: Any) -> list[Any]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    listed = list(islice(listed, _MOST_VALUES + 1)) if isinstance(listed, Iterable) else []
    if len(listed) > _MOST_VALUES:
        raise SimstudyError(f"values is too long; the limit is {_MOST_VALUES:,}.")
    if not listed or not all(isinstance(x, Real) and math.isfinite(x) for x in listed):
        raise SimstudyError(
            f"values is a list of numbers, such as range(6, 101, 2), not {values!r}."
        )
    return sorted(set(listed))


def _other_warnings(curve: pd.DataFrame, value: Any, aim: Aim) -> Iterator[str]:
    vary = curve.index.name
    if (failed := curve["failure_rate"][value]) >= _NOTABLE_FAILURE_RATE:
        counted = "are left out" if aim.measure == "width" else f"count against the {aim.measure}"
        yield f"At {vary}={value:g}, {failed:.0%} of the replicates fail; they {counted}."
    rising = curve["estimate"] * (-1 if aim.measure == "width" else 1)
    if ((rising - 2.5 * curve["mcse"]).cummax() > rising + 2.5 * curve["mcse"]).any():
        yield f"The {aim.measure} does not improve steadily with {vary}, as the search assumes."


class _Runs:
    """One method and one target, at values of one parameter."""

    def __init__(self, study: Any, vary: str, target: str | None, given: Mapping[str, Any]) -> None:
        self._study, self._vary, self._given = study, vary, given
        self.target, self.method = target, ""

    def request(self, value: Any, replicates: int, **changes: Any) -> Request:
        keys = {**self._given, self._vary: value, "replicates": replicates, "target_mcse": None}
        request = build_request(self._study, keys | changes)
        first, *others = (job.settings for job in request.jobs)
        if swept := [x for x in first if any(str(y[x]) != str(first[x]) for y in others)]:
            example = f"{swept[0]}={others[-1][swept[0]]}"
            raise SimstudyError(f"A plan needs one value of {listing(swept)}, as in {example}.")
        self.method, *more = request.pipeline.methods
        if more:
            raise SimstudyError(f"Name the method to plan for: {listing([self.method, *more])}.")
        return request

    def _result(self, value: Any, replicates: int, **changes: Any) -> Result:
        return run_request(self.request(value, replicates, **changes)).result

    def measures(self, value: Any, replicates: int, **changes: Any) -> dict[str, Estimate]:
        summary = self._result(value, replicates, **changes).summary()
        targets = summary["target"].unique().tolist()
        if self.target is None:
            self.target, *more = [x for x in targets if x != "(Intercept)"] or targets
            if more:
                raise SimstudyError(f"Name the target to plan for: {listing(targets)}.")
        if self.target not in targets:
            raise SimstudyError(unknown(f"target of {self.method}", self.target, targets))
        rows = summary.loc[summary["target"] == self.target, ["measure", "estimate", "mcse"]]
        return {name: Estimate(*rest) for name, *rest in rows.to_numpy()}

    def level(self, value: Any, replicates: int, of_test: bool) -> tuple[str, bool]:
        """A sentence on the type I error, or else on the coverage; and whether the level holds."""
        nominal = self.request(value, replicates).jobs[0].settings["level"]
        where = f"At {self._vary}={value:g}"
        if of_test and (null := self._null(value, replicates)):
            name, (rate, mcse) = null
            where = f"At {name}=0" if name == self._vary else f"{where} and {name}=0"
            text = f"{where}, the type I error is {rate:.1%} for {1 - nominal:.1%}"
        elif found := self.measures(value, replicates).get("coverage"):
            rate, mcse = 1 - found.value, found.mcse
            text = f"{where}, the interval covers {found.value:.1%} for {nominal:.1%}"
        else:
            return "The test's level was not checked: no parameter sets the truth to 0.", False
        if rate - _CLEAR * mcse <= 1 - nominal:
            return f"{text}.", True
        return f"{text}. {self.method} does not hold its level, so the answer is too small.", False

    def _null(self, value: Any, replicates: int) -> tuple[str, Estimate] | None:
        """The parameter that is the target's truth, and the rate of rejection where that is 0."""
        truth = self._result(value, replicates).records(target=self.target, replicates=1)["truth"]
        for name, own in self.request(value, replicates).goals[0].series[0].cell.parameters.items():
            if isinstance(own, Real) and (truth == own).all():
                with suppress(SimstudyError):  # a count that happens to equal the truth
                    changes = {name: type(own)(0)}  # type: ignore[call-arg]
                    if rate := self.measures(value, replicates, **changes).get("type_i_error"):
                        return name, rate
        return None
