"""What a check found, as tables and in plain words."""

from collections.abc import Iterator

import pandas as pd

from simstudy.analysis.digits import with_error
from simstudy.analysis.text_rows import aligned
from simstudy.analysis.verdict import FAILS, HOLDS, NEARLY, UNDECIDED, Verdict, judge
from simstudy.analysis.words import listed, wrapped
from simstudy.checking.on_real_data import RealData
from simstudy.checking.simulation import OwnDesign
from simstudy.engine.request.build import first_line, study_methods
from simstudy.fitting.printing import cautions
from simstudy.fitting.result import Fit

_NOTABLE_FAILURE_RATE = 0.01


class Check:
    """Print it for the findings in words.

    fit: the fitted model.
    adequate: False where the real data reject the model. `verdicts` and `best` assume it is true.
    model_tests: a row for each departure from the model, with a p-value that allows for the rest.
    cause, alternative: if it is rejected, the likely cause and a better fit, where one was found.
    verdicts: a row for each target and method, with its lowest coverage over the variances.
    best: for each target, the sharpest method that holds the level, or None if none does. For a
        coefficient it is the one that covers best, since a z test is always the narrowest.
    held_out, held_out_rows: a row for each method, with its coverage, width and interval score on
        the left-out groups, and on left-out rows of known groups.
    held_out_by: the same within thirds of the fitted value and of each covariate.
    """

    def __init__(
        self,
        fit: Fit,
        design: OwnDesign,
        summary: pd.DataFrame,
        messages: pd.DataFrame,
        real: RealData,
        level: float,
    ) -> None:
        self.fit, self.adequate, self.model_tests = fit, real.adequate, real.tests
        self.cause = real.suggestion and real.suggestion.cause
        self.alternative = real.suggestion and real.suggestion.fit
        self.held_out, self.held_out_rows = real.groups.table, real.rows.table
        self.held_out_by = real.thirds()
        self._design, self._summary, self._messages = design, summary, messages
        self._real, self._level = real, level
        self._parameter, self._values = design.parameter, design.values
        by_target = {verdict.target: verdict for verdict in judge(summary, level=level)}
        self._predictions, self._coefficients = (
            [by_target[target] for target in targets if target in by_target]
            for targets in (design.targets, design.coefficients)
        )
        self._verdicts = [*self._predictions, *self._coefficients]
        self.best = {
            verdict.target: verdict.sharpest if verdict.sharpest in verdict.named(HOLDS) else None
            for verdict in self._predictions
        } | {verdict.target: _safest(verdict) for verdict in self._coefficients}

    def summary(self) -> pd.DataFrame:
        """Every measure of the simulation, laid out as the summary of a run."""
        return self._summary.copy()

    @property
    def verdicts(self) -> pd.DataFrame:
        rows = [
            {
                "target": verdict.target,
                "method": row["method"],
                "verdict": row["verdict"],
                "lowest_coverage": row["lowest"],
                "mcse": row["lowest_mcse"],
                "width": self._at_estimate(verdict, row["method"], "width")[0],
                "sharpest": row["method"] == self.best[verdict.target],
            }
            for verdict in self._verdicts
            for row in verdict.methods.to_dict("records")
        ]
        return pd.DataFrame(rows)

    def __repr__(self) -> str:
        sections = [
            self._introduction(),
            *self._real.sections(),
            self._on_simulation(),
            *map(self._on_target, self._predictions),
            self._on_coefficients(),
            self._on_failures(),
            self._closing(),
            self._in_short(),
        ]
        return "\n\n".join(text for lines in sections if (text := "\n".join(lines)))

    def _measure(self, target: str, method: str, name: str, value: float) -> tuple[float, float]:
        rows = self._summary
        chosen = (rows["target"] == target) & (rows["method"] == method) & (rows["measure"] == name)
        found = rows.loc[chosen & (rows[self._parameter] == value), ["estimate", "mcse"]]
        return tuple(found.iloc[0]) if len(found) else (float("nan"), float("nan"))

    def _at_estimate(self, verdict: Verdict, method: str, name: str) -> tuple[float, float]:
        return self._measure(verdict.target, method, name, self._values[0])

    def _introduction(self) -> Iterator[str]:
        fit = self.fit
        groups = " and ".join(f"{count} levels of {name}" for name, count in fit.groups.items())
        yield f"{fit.formula}  ({fit.family}, {fit.method})"
        yield f"{fit.n_observations} observations on {groups}."
        yield from cautions(fit)

    def _on_simulation(self) -> Iterator[str]:
        (estimate, *others), study = self._values, self._design.study
        text = (
            f"Simulated up to {self._summary['n_replicates'].max():,} data sets on this design at "
            f"{self._parameter} = {estimate:g} (the estimate)"
        )
        if others:
            listed = " and ".join(f"{value:g}" for value in others)
            text += f", and as many at {listed}, which your data also allow"
        meaning = getattr(study.parameters[self._parameter], "help", "")
        text += f"; {self._parameter} is the {meaning.removeprefix('the ')}" * bool(meaning)
        yield from wrapped(f"{text}. {study.note}")
        methods = study_methods(study)
        rows = [[x, text] for x in self._design.methods if (text := first_line(methods[x]))]
        yield from (f"  {line}" for line in (aligned(rows, labels=2) if rows else ()))

    def _on_target(self, verdict: Verdict) -> Iterator[str]:
        yield f"{100 * self._level:g}% intervals for {self._design.targets[verdict.target]}"
        values = sorted(self._values)
        rows = [["method", "verdict", *(f"{self._parameter}={x:g}" for x in values), "width"]]
        for method, finding in verdict.methods[["method", "verdict"]].to_numpy():
            measure = "coverage_failures_as_misses"
            coverages = [self._measure(verdict.target, method, measure, x) for x in values]
            width = self._at_estimate(verdict, method, "width")[0]
            rows.append([method, finding, *(with_error(*x) for x in coverages), f"{width:#.4g}"])
        yield from (f"  {line}" for line in aligned(rows, labels=2))
        yield from wrapped(" ".join(self._sentences(verdict)))

    def _sentences(self, verdict: Verdict) -> Iterator[str]:
        level, lowest = f"{100 * self._level:g}%", verdict.methods.set_index("method")["lowest"]
        where = f" at every {self._parameter} tried" * (len(self._values) > 1)
        if holding := verdict.named(HOLDS):
            yield f"{listed(holding)} hold{'s' * (len(holding) == 1)} {level}{where}."
        elif not verdict.named(UNDECIDED) and not verdict.named(NEARLY):
            yield f"No method holds {level}{where}."
        if len(holding) > 1 and verdict.sharpest:
            ties = f", within Monte Carlo error of {listed(verdict.ties)}" * bool(verdict.ties)
            yield f"The sharpest of them is {verdict.sharpest}{ties}."
        for kind, words in (NEARLY, "a little short"), (FAILS, "clearly short"):
            if names := verdict.named(kind):
                verb = "is" if len(names) == 1 else "are"
                yield f"{listed(names)} {verb} {words}, down to {lowest[names].min():.1%}."
        if undecided := verdict.named(UNDECIDED):
            yield f"There are too few replicates to tell for {listed(undecided)}."

    def _on_coefficients(self) -> Iterator[str]:
        if not self._coefficients:
            return
        yield f"{100 * self._level:g}% intervals for coefficients: the lowest coverage and verdict"
        methods = [x for x in self._design.methods if x in set(self._coefficients[0].cells.method)]
        rows = [["", *methods]]
        for verdict in self._coefficients:
            own = verdict.methods.set_index("method").loc[methods].to_dict("records")
            shown = [f"{with_error(x['lowest'], x['lowest_mcse'])} {x['verdict']}" for x in own]
            rows.append([verdict.target, *shown])
        yield from (f"  {line}" for line in aligned(rows, labels=len(rows[0])))

    def _on_failures(self) -> Iterator[str]:
        failed = self._messages[self._messages["status"].isin(["error", "not_converged"])]
        counts = failed.groupby("message")["count"].max()
        if counts.max() >= _NOTABLE_FAILURE_RATE * self._summary["n_replicates"].max():
            yield from wrapped(
                f"A failed fit counts as a miss. The commonest cause: {counts.idxmax()}"
            )

    def _closing(self) -> Iterator[str]:
        yield from wrapped(
            "The simulation assumes that the model is true: it shows what your design does to each "
            "interval, not whether the model suits your data. Standard errors are in brackets, and "
            "simulated widths are at the estimate."
        )
        if untried := [
            name for name in self._design.slow_methods if name not in self._design.methods
        ]:
            yield from wrapped(f"Slower methods, tried on request (--slow): {', '.join(untried)}.")

    def _in_short(self) -> Iterator[str]:
        level = f"{100 * self._level:g}%"
        if self.adequate:
            yield f"In short, the sharpest method that holds {level} on this design:"
        else:
            yield from self._real.rejection()
            yield f"Only if the model were true would these be the sharpest at {level}:"
        for verdict in self._predictions:
            yield f"  for {self._design.targets[verdict.target]}: {self._advice(verdict)}"
        by_advice: dict[str, list[str]] = {}
        for verdict in self._coefficients:
            by_advice.setdefault(self._advice(verdict), []).append(verdict.target)
        for advice, names in by_advice.items():
            which = "the coefficients" if len(by_advice) == 1 else listed(names)
            yield f"  for {which}: {advice}"
        yield "`simstudy predict --interval NAME` computes a method's intervals for your data."

    def _advice(self, verdict: Verdict) -> str:
        if best := self.best[verdict.target]:
            return best
        if verdict.named(UNDECIDED):
            return "too few replicates to tell"
        nearest = verdict.methods.iloc[0]
        if nearest["verdict"] == NEARLY:
            return f"{nearest['method']} nearly holds, at {nearest['lowest']:.1%} or more"
        return f"none; {nearest['method']} comes closest, at {nearest['lowest']:.1%} or more"


def _safest(verdict: Verdict) -> str | None:
    """Where two cover alike, the later one, since Wald's comes first."""
    holding = verdict.cells[verdict.cells["method"].isin(verdict.named(HOLDS))]
    coverage = holding.groupby("method", sort=False)["coverage"].mean().clip(upper=verdict.level)
    return str(coverage[::-1].idxmax()) if len(coverage) else None
