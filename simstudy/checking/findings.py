"""What a check found, as tables and in plain words."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence

import pandas as pd
from scipy.special import stdtrit

from simstudy.analysis.display import with_error
from simstudy.analysis.verdict import FAILS, FALSE_ALARM, HOLDS, NEARLY, UNDECIDED, Verdict, judge
from simstudy.checking.held_out import HeldOut
from simstudy.engine.request.build import first_line, study_methods
from simstudy.fitting.base import Fit
from simstudy.fitting.printing import aligned, cautions
from simstudy.studies.plan import Plan

_LINE_WIDTH = 96
_NOTABLE_FAILURE_RATE = 0.01


class Check:
    """Print it for the findings in words.

    fit: the fitted model.
    verdicts: a row for each target and method, with its lowest coverage over the variances.
    best: for each target, the sharpest method that holds the level, or None if none does.
    held_out: a row for each method, with its coverage and width on the left-out groups.
    """

    def __init__(
        self,
        fit: Fit,
        plan: Plan,
        summary: pd.DataFrame,
        messages: pd.DataFrame,
        held_out: HeldOut,
        level: float,
    ) -> None:
        self.fit, self.held_out = fit, held_out.table
        self._plan, self._summary, self._messages = plan, summary, messages
        self._held_out, self._level = held_out, level
        ((self._parameter, self._values),) = plan.values.items()
        by_target = {verdict.target: verdict for verdict in judge(summary, level=level)}
        self._verdicts = [by_target[target] for target in plan.targets if target in by_target]
        self.best = {
            verdict.target: verdict.sharpest if verdict.sharpest in verdict.named(HOLDS) else None
            for verdict in self._verdicts
        }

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
            self._legend(),
            *map(self._on_target, self._verdicts),
            self._on_failures(),
            self._on_real_data(),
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
        fit, (estimate, *others) = self.fit, self._values
        groups = " and ".join(f"{count} levels of {name}" for name, count in fit.groups.items())
        family = getattr(fit, "family", "gaussian")
        yield f"{fit.formula}  ({family}, {fit.method})"
        yield f"{fit.n_observations} observations on {groups}."
        yield from cautions(fit)
        text = (
            f"Simulated {self._summary['n_replicates'].max():,} data sets on this design at "
            f"{self._parameter} = {estimate:g} (the estimate)"
        )
        if others:
            listed = " and ".join(f"{value:g}" for value in others)
            text += f", and as many at {listed}, which your data also allow"
        meaning = getattr(self._plan.study.parameters[self._parameter], "help", "")
        text += f"; {self._parameter} is the {meaning.removeprefix('the ')}" * bool(meaning)
        yield from _wrapped(f"{text}. {self._plan.study.note}")

    def _legend(self) -> Iterator[str]:
        methods = study_methods(self._plan.study)
        rows = [[x, text] for x in self._plan.methods if (text := first_line(methods[x]))]
        yield from ["Methods", *(f"  {line}" for line in aligned(rows, labels=2))] * bool(rows)

    def _on_target(self, verdict: Verdict) -> Iterator[str]:
        yield f"{100 * self._level:g}% intervals for {self._plan.targets[verdict.target]}"
        values = sorted(self._values)
        rows = [["method", "verdict", *(f"{self._parameter}={x:g}" for x in values), "width"]]
        for method, finding in verdict.methods[["method", "verdict"]].to_numpy():
            measure = "coverage_failures_as_misses"
            coverages = [self._measure(verdict.target, method, measure, x) for x in values]
            width = self._at_estimate(verdict, method, "width")[0]
            rows.append([method, finding, *(with_error(*x) for x in coverages), f"{width:#.4g}"])
        yield from (f"  {line}" for line in aligned(rows, labels=2))
        yield from _wrapped(" ".join(self._sentences(verdict)))

    def _sentences(self, verdict: Verdict) -> Iterator[str]:
        level, lowest = f"{100 * self._level:g}%", verdict.methods.set_index("method")["lowest"]
        where = f" at every {self._parameter} tried" * (len(self._values) > 1)
        if holding := verdict.named(HOLDS):
            yield f"{_listed(holding)} hold{'s' * (len(holding) == 1)} {level}{where}."
        elif not verdict.named(UNDECIDED):
            yield f"No method holds {level}{where}."
        if len(holding) > 1 and verdict.sharpest:
            ties = f", within Monte Carlo error of {_listed(verdict.ties)}" * bool(verdict.ties)
            yield f"The sharpest of them is {verdict.sharpest}{ties}."
        for kind, words in (NEARLY, "a little short"), (FAILS, "clearly short"):
            if names := verdict.named(kind):
                verb = "is" if len(names) == 1 else "are"
                yield f"{_listed(names)} {verb} {words}, down to {lowest[names].min():.1%}."
        if undecided := verdict.named(UNDECIDED):
            yield f"There are too few replicates to tell for {_listed(undecided)}."

    def _on_failures(self) -> Iterator[str]:
        failed = self._messages[self._messages["status"].isin(["error", "not_converged"])]
        counts = failed.groupby("message")["count"].max()
        if counts.max() >= _NOTABLE_FAILURE_RATE * self._summary["n_replicates"].max():
            yield from _wrapped(
                f"A failed fit counts as a miss. The commonest cause: {counts.idxmax()}"
            )

    def _on_real_data(self) -> Iterator[str]:
        held, group = self._held_out, next(iter(self.fit.groups))
        if held.not_run:
            yield f"Groups were not left out of the real data: {held.not_run}."
        if not held.tried:
            return
        total = self.fit.groups[group]
        which = f"each {group}" if held.tried >= total else f"{held.tried} random levels of {group}"
        what = (
            "its later measurements from its earlier ones" if held.later_half else "its responses"
        )
        yield from _wrapped(f"On the real data, leaving out {which} in turn and predicting {what}")
        if len(held.table):
            rows = [
                [x["method"], with_error(x["coverage"], x["coverage_se"]), f"{x['width']:#.4g}"]
                for x in held.table.to_dict("records")
            ]
            yield from (f"  {line}" for line in aligned([["method", "coverage", "width"], *rows]))
            yield from _wrapped(self._real_data_sentence())
        for cause, count in Counter(held.skipped).most_common(1):
            which = "the" if count == len(held.skipped) else "one"
            yield from _wrapped(
                f"{len(held.skipped)} could not be left out; {which} cause: {cause}"
            )

    def _real_data_sentence(self) -> str:
        """A one-sided t test over groups, whose observations are not independent."""
        held = self._held_out
        groups = held.tried - len(held.skipped)
        reach = (
            held.table["coverage"]
            + stdtrit(groups - 1, 1 - FALSE_ALARM) * held.table["coverage_se"]
        )
        short = held.table.loc[reach < self._level, "method"].tolist()
        if short:
            return (
                f"Coverage is clearly below {100 * self._level:g}% for {', '.join(short)}. Where "
                "the simulation did not show that, the model does not describe these data well."
            )
        return f"With {groups} groups, no method is clearly short of {100 * self._level:g}%."

    def _closing(self) -> Iterator[str]:
        yield from _wrapped(
            "The simulation assumes that the model is true: it shows what your design does to each "
            "interval, not whether the model suits your data. Standard errors are in brackets, and "
            "simulated widths are at the estimate."
        )
        if untried := [name for name in self._plan.slow_methods if name not in self._plan.methods]:
            yield from _wrapped(f"Slower methods, tried on request (--slow): {', '.join(untried)}.")

    def _in_short(self) -> Iterator[str]:
        yield f"In short, the sharpest method that holds {100 * self._level:g}% on this design:"
        for verdict in self._verdicts:
            advice = self.best[verdict.target]
            if advice is None and verdict.named(UNDECIDED):
                advice = "too few replicates to tell"
            elif advice is None:
                nearest = verdict.methods.iloc[0]
                advice = (
                    f"none; {nearest['method']} comes closest, at {nearest['lowest']:.1%} or more"
                )
            yield f"  for {self._plan.targets[verdict.target]}: {advice}"
        yield "`simstudy predict --interval NAME` computes a method's intervals for your data."


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
