"""What a check found, as tables and in plain words."""

from collections.abc import Iterable, Iterator

import pandas as pd

from simstudy.analysis.digits import with_error
from simstudy.analysis.text_rows import aligned
from simstudy.analysis.verdict import FAILS, HOLDS, NEARLY, UNDECIDED, Verdict, judge
from simstudy.analysis.words import listed, wrapped
from simstudy.checking import robust
from simstudy.checking.on_real_data import RealData
from simstudy.checking.simulation import OwnDesign
from simstudy.engine.request.build import first_line, study_methods
from simstudy.fitting.printing import cautions
from simstudy.fitting.result import Fit

_NOTABLE_FAILURE_RATE = 0.01
_MOST_NAMED = 4  # coefficients


class Check:
    """Print it for the conclusion and its evidence, and print `details()` for all the tables.

    fit: the fitted model.
    adequate: False where the real data reject the model. `verdicts` and `best` assume it is true.
    model_tests: a row for each departure from the model, with a p-value that allows for the rest.
    cause, alternative: if it is rejected, the likely cause and a better fit, where one was found.
    verdicts: a row for each target and method, with its lowest coverage over the variances.
    best: for each target, the sharpest method that holds the level, or None if none does. For a
        coefficient it is the one that covers best, since a z test is always the narrowest.
    robust: if the data reject the random part, for each coefficient a test that does without it.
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
        self.robust = robust.robust_tests(real, self._coefficients)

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
        more = "For every table, print details() in Python, or add --details to the command."
        brief = [*self._real.in_brief(), wrapped(robust.in_words(self.robust))]
        return _text([self._introduction(), *brief, self._in_short(), self._on_failures(), [more]])

    def details(self) -> str:
        """All the findings, with each method's coverage on the real data and in simulation."""
        return _text(
            [
                self._introduction(),
                *self._real.in_full(),
                wrapped(robust.in_words(self.robust)),
                self._on_simulation(),
                *map(self._on_target, self._predictions),
                self._on_coefficients(),
                self._on_failures(),
                self._in_short(),
                self._closing(),
            ]
        )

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
        shown = [
            {
                x["method"]: f"{with_error(x['lowest'], x['lowest_mcse'])} {x['verdict']}"
                for x in verdict.methods.to_dict("records")
            }
            for verdict in self._coefficients
        ]
        tried = [x for x in self._design.methods if any(x in own for own in shown)]
        for is_robust in False, True:
            if methods := [x for x in tried if (x in robust.ROBUST) is is_robust]:
                rows = [["", *methods]]
                for verdict, own in zip(self._coefficients, shown, strict=True):
                    rows.append([verdict.target, *(own.get(x, "") for x in methods)])
                yield from (f"  {line}" for line in aligned(rows, labels=len(rows[0])))

    def _on_failures(self) -> Iterator[str]:
        failed = self._messages[self._messages["status"].isin(["error", "not_converged"])]
        counts = failed.groupby("message")["count"].max()
        if counts.max() >= _NOTABLE_FAILURE_RATE * self._summary["n_replicates"].max():
            yield from wrapped(
                f"A failed fit counts as a miss. The commonest cause: {counts.idxmax()}"
            )

    def _closing(self) -> Iterator[str]:
        yield "Standard errors are in brackets, and simulated widths are at the estimate."
        if untried := [
            name for name in self._design.slow_methods if name not in self._design.methods
        ]:
            yield from wrapped(f"Slower methods, tried on request (--slow): {', '.join(untried)}.")

    def _in_short(self) -> Iterator[str]:
        level = f"{100 * self._level:g}%"
        if self.adequate:
            ending = f". If so, the sharpest methods that hold {level} on this design are:"
        else:
            ending = f", and it is not. Only if it were would these be the sharpest at {level}:"
        yield from wrapped(f"The simulation assumes that the model is true{ending}")
        yield from (f"  for {what}: {advice}" for what, advice in self._advice())
        if self.adequate:
            yield "`simstudy predict --interval NAME` computes a method's intervals for your data."

    def _advice(self) -> Iterator[tuple[str, str]]:
        """What is estimated, and the method for it. An intercept matters only where it is alone."""
        for verdict in self._predictions:
            yield self._design.targets[verdict.target], self._method_for(verdict)
        effects = [x for x in self._coefficients if x.target != "(Intercept)"] or self._coefficients
        by_advice: dict[str, list[str]] = {}
        for verdict in effects:
            by_advice.setdefault(self._method_for(verdict), []).append(verdict.target)
        for advice, names in by_advice.items():
            is_all = len(by_advice) == 1 and len(names) > _MOST_NAMED
            yield "the coefficients" if is_all else listed(names), advice

    def _method_for(self, verdict: Verdict) -> str:
        if best := self.best[verdict.target]:
            return best
        if verdict.named(UNDECIDED):
            return "too few replicates to tell"
        nearest = verdict.methods.iloc[0]
        if nearest["verdict"] == NEARLY:
            return f"{nearest['method']} nearly holds, at {nearest['lowest']:.1%} or more"
        return f"none; {nearest['method']} comes closest, at {nearest['lowest']:.1%} or more"


def _text(paragraphs: Iterable[Iterable[str]]) -> str:
    return "\n\n".join(text for lines in paragraphs if (text := "\n".join(lines)))


def _safest(verdict: Verdict) -> str | None:
    """Where two cover alike, the later one, since Wald's comes first.

    If the model is true, a robust test is needed only where no other may hold.
    """
    names = [x for x in verdict.named(HOLDS) if x not in robust.ROBUST]
    if not names and set(verdict.named(UNDECIDED)) <= set(robust.ROBUST):
        return next((x for x in robust.ROBUST if x in verdict.named(HOLDS)), None)
    holding = verdict.cells[verdict.cells["method"].isin(names)]
    coverage = holding.groupby("method", sort=False)["coverage"].mean().clip(upper=verdict.level)
    return str(coverage[::-1].idxmax()) if len(coverage) else None
