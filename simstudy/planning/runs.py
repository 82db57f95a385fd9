"""A plan's runs: one method and one target, at the values that its search asks for."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.analysis.decisions import null_holds
from simstudy.analysis.moments import Estimate
from simstudy.data.columns import listing
from simstudy.engine.local import run_request
from simstudy.engine.request.build import Request, build_request
from simstudy.engine.request.scenario import Scenario
from simstudy.engine.results.preview import first_simulations
from simstudy.errors import SimstudyError, unknown
from simstudy.hypothesis import Combined, Hypotheses, Hypothesis, estimand_of, targets_under
from simstudy.planning.aim import Aim
from simstudy.planning.line import Point
from simstudy.study import Settings

Cell = Mapping[str, Any]
"""The values of the parameters that are varied."""
_Key = tuple[tuple[str, Any], ...]


@contextmanager
def muted(log: logging.Logger) -> Iterator[None]:
    log.addFilter(nothing := logging.Filter("nothing"))
    try:
        yield
    finally:
        log.removeFilter(nothing)


class Run(NamedTuple):
    estimate: float
    mcse: float
    replicates: int
    failure_rate: float


class Runs:
    def __init__(
        self, scenario: Scenario, aim: Aim, target: str | None, given: Mapping[str, Any]
    ) -> None:
        self.study, self.aim, self.target, self.method = scenario.study, aim, target or "", ""
        self._scenario = scenario
        # Only the answer's design is put in words, since that may need a simulation of its own.
        self._undescribed = scenario._replace(study=replace(scenario.study, outline=None))
        self._given: dict[str, Any] = {**given, "target_mcse": None}
        if target is not None and "targets" not in {*self.study.parameters, *self.study.options}:
            self._given["targets"] = [target]
        self._requests: dict[_Key, Request] = {}
        self._done: dict[_Key, Run] = {}
        self._measures: dict[_Key, dict[str, Estimate]] = {}
        self._under_null: dict[_Key, Cell] = {}

    def request(self, cell: Cell, replicates: int = 1, *, described: bool = False) -> Request:
        scenario = self._scenario if described else self._undescribed
        # A search passes through cells, such as those beyond a margin, that a run would warn of.
        with nullcontext() if described else muted(logging.getLogger("simstudy")):
            request = build_request(scenario, {**self._given, **cell, "replicates": replicates})
        first, *others = (job.settings for job in request.jobs)
        if swept := [x for x in first if any(str(y[x]) != str(first[x]) for y in others)]:
            example = f"{swept[0]}={others[-1][swept[0]]}"
            raise SimstudyError(f"A plan needs one value of {listing(swept)}, as in {example}.")
        self._requests[tuple(cell.items())] = request
        self.method, *more = request.pipeline.methods
        if more:
            raise SimstudyError(f"Name the method to plan for: {listing([self.method, *more])}.")
        return request

    def settings(self, cell: Cell) -> Settings:
        return self._any_request(cell).jobs[0].settings

    def parameters(self, cell: Cell) -> Cell:
        """All of the study's."""
        return self._any_request(cell).goals[0].cell.parameters

    def _any_request(self, cell: Cell) -> Request:
        return self._requests.get(tuple(cell.items())) or self.request(cell)

    def freed(self) -> "Runs | None":
        """Of the study with a parameter for each coefficient, in a store of their own."""
        if self.study.for_plans is None:
            return None
        scenario = self._scenario._replace(study=self.study.for_plans.freed())
        out = str(Path(self._given["out"], "level"))
        return Runs(scenario, self.aim, self.target, self._given | {"out": out})

    def measures(self, cell: Cell, replicates: int) -> dict[str, Estimate]:
        summary = run_request(self.request(cell, replicates)).result.summary()
        targets = summary["target"].unique().tolist()
        if not self.target:
            self.target, *more = [x for x in targets if x != "(Intercept)"] or targets
            if more:
                raise SimstudyError(f"Name the target to plan for: {listing(targets)}.")
        if self.target not in targets:
            raise SimstudyError(unknown(f"target of {self.method}", self.target, targets))
        rows = summary.loc[summary["target"] == self.target, ["measure", "estimate", "mcse"]]
        return {name: Estimate(*rest) for name, *rest in rows.to_numpy()}

    def point(self, cell: Cell, replicates: int) -> Point:
        """Runs the cell, unless that was done with as many replicates."""
        key = tuple(cell.items())
        if key not in self._done or self._done[key].replicates < replicates:
            measures = self._measures[key] = self.measures(cell, replicates)
            found = self.aim.estimate(measures)
            self._done[key] = Run(*found, replicates, measures["failure_rate"].value)
            if self.aim.measure == "power" and _is_null(measures):
                self._under_null[key] = cell
                if len(self._under_null) == len(self._done) == 2:
                    self.require_an_effect(*self._under_null.values())
        run = self._done[key]
        return self.aim.point(Estimate(run.estimate, run.mcse), run.replicates)

    def at(self, cell: Cell) -> Run:
        return self._done[tuple(cell.items())]

    def measures_at(self, cell: Cell) -> dict[str, Estimate]:
        return self._measures[tuple(cell.items())]

    def truths(self, cell: Cell) -> dict[str, float]:
        """By target; NaN unless it is one number, the same in every replicate. Nothing is run."""
        first, second = (truth for _, truth in first_simulations(self._any_request(cell), 2))
        if not isinstance(first, Mapping):
            first, second = {self.target: first}, {self.target: second}
        found = {}
        for name in first:
            values = np.append(first[name], second.get(name, np.nan)).astype(float)
            found[name] = float(values[0]) if np.allclose(values, values[0], 1e-12, 0) else np.nan
        return found

    def _hypotheses(self, cell: Cell) -> Hypotheses:
        own = self.study.hypotheses
        return own(self.settings(cell)) if own else {}

    def hypothesis(self, cell: Cell) -> Hypothesis | Combined:
        hypotheses = self._hypotheses(cell)
        return hypotheses.get(estimand_of(self.target, hypotheses) or "", Hypothesis())

    def tested(self, cell: Cell) -> tuple[dict[str, Hypothesis], bool]:
        """The targets whose tests decide, and whether every one of them has to reject."""
        claim = self.hypothesis(cell)
        if isinstance(claim, Hypothesis):
            return {self.target: claim}, True
        hypotheses, found = self._hypotheses(cell), {}
        for target in targets_under(claim.members, hypotheses, self.truths(cell)):
            own = hypotheses[estimand_of(target, hypotheses) or ""]
            assert isinstance(own, Hypothesis)
            found[target] = own
        return found, claim.every

    def require_an_effect(self, first: Cell, second: Cell) -> None:
        """An effect or a margin that is varied may pass through the null. No size leaves it."""
        claims = set()
        with suppress(SimstudyError):  # the search may never need these cells
            claims = {
                (self.truths(x).get(self.target), self.hypothesis(x)) for x in (first, second)
            }
        if len(claims) == 1:
            ((truth, claim),) = claims
            if truth is not None and isinstance(claim, Hypothesis) and null_holds(claim, truth):
                raise self.no_power(first)

    def no_power(self, cell: Cell) -> SimstudyError:
        truth, hypothesis = self.truths(cell).get(self.target, np.nan), self.hypothesis(cell)
        text = f"The null hypothesis of '{self.target}' is true here"
        if isinstance(hypothesis, Hypothesis) and not np.isnan(truth):
            text = f"The truth of '{self.target}' is {truth:.4g} here"
            if hypothesis != Hypothesis():
                text += f", and the test is to show that it {hypothesis}"
        return SimstudyError(f"{text}, so it has no power. Set the effect that is to be detected.")

    @property
    def all_under_null(self) -> bool:
        return len(self._under_null) == len(self._done)

    @property
    def curve(self) -> pd.DataFrame:
        rows = [dict(cell) | run._asdict() for cell, run in sorted(self._done.items())]
        return pd.DataFrame(rows)


def _is_null(measures: Mapping[str, Estimate]) -> bool:
    """In every replicate; a truth that varies has a mean."""
    if "mean_null_true" in measures:
        return measures["mean_null_true"].value == 1
    return "type_i_error" in measures and "mean_truth" not in measures
