"""A plan in words: its answer, the paragraph for a protocol, and the top of its report."""

import math
from dataclasses import dataclass
from typing import Any

from simstudy.analysis.advice import explained, plain
from simstudy.analysis.cells import value_text
from simstudy.analysis.digits import with_error
from simstudy.analysis.findings_file import Findings, Section
from simstudy.analysis.text_rows import aligned, one_line
from simstudy.analysis.words import listed, percent, wrapped
from simstudy.engine.request.build import Request
from simstudy.engine.store.folder import package_versions
from simstudy.hypothesis import Combined
from simstudy.planning.level import Level
from simstudy.planning.outcome import Outcome, cell_text, share_text
from simstudy.planning.runs import Runs
from simstudy.study import Wording

_NOTABLE_FAILURE_RATE = 0.05


@dataclass(frozen=True)
class Words:
    """`request` is that of the answer, or else of the best value. Names stand in `ticks`."""

    runs: Runs
    request: Request
    outcome: Outcome
    level: Level | None

    def printed(self) -> str:
        on_level = [self.level.sentence] if self.level and self.level.holds else []
        paragraphs = [" ".join([self.answer(), *on_level])]
        paragraphs += [f"Warning: {warning}" for warning in self.warnings()]
        if design := self._design():
            paragraphs.append(f"One data set at {cell_text(self.outcome.shown)}: {design}")
        blocks = [wrapped(_without_ticks(text)) for text in paragraphs]
        blocks.append(aligned(self._table(), labels=0))
        return "\n\n".join("\n".join(lines) for lines in blocks)

    def findings(self, command: str) -> Findings:
        names, found = listed(f"`{name}`" for name in self.outcome.shown), self.outcome.value
        sections = [
            Section(
                "The curve" if len(self.outcome.shown) == 1 else "The contour",
                charts=[self.outcome.chart],
            )
        ]
        if self.level is not None:
            verdict = f"`{self.runs.method}` holds its level there, as far as this run can tell."
            said = [self.level.sentence, verdict] if self.level.holds else [self._on_level()]
            sections.append(Section("The level at the answer", said))
        heading = "For a protocol" if found else "What was assumed"
        sections.append(Section(heading, quotation=self.paragraph()))
        remark = "Monte Carlo standard errors are in brackets."
        sections.append(Section("The runs", [remark], table=self._table()))
        title = f"A plan of {names} for {self.runs.aim}"
        return Findings(
            title, self.answer(), sections, self.warnings(), command, alarming=not found
        )

    def answer(self) -> str:
        outcome, runs = self.outcome, self.runs
        subject = f"{runs.aim} for `{runs.target}` by `{runs.method}`"
        if outcome.value is None:
            names = listed(f"`{name}`" for name in outcome.best)
            sentences = [
                f"No value of {names} that was offered gives {subject}.",
                f"The best is {cell_text(outcome.best)}, where {self._estimate()}.",
            ]
            if outcome.at_least is not None:
                may_do = cell_text(outcome.at_least)
                sentences.append(f"Within Monte Carlo error, {may_do} may be enough.")
            return " ".join(sentences)
        cost = "" if outcome.costs[0] is None else f", at a cost of {_amount(outcome.costs[0])}"
        return " ".join(
            [
                f"{cell_text(outcome.value)} is the {outcome.superlative} that gives "
                f"{subject}{cost}.",
                f"There {self._estimate()}.",
                self._range(),
                *outcome.remarks,
            ]
        )

    def warnings(self) -> list[str]:
        found = [] if self.level is None or self.level.holds else [self._on_level()]
        measure, cell = self.runs.aim.measure, self.outcome.shown
        if (failed := self.runs.at(cell).failure_rate) >= _NOTABLE_FAILURE_RATE:
            counted = "are left out" if measure == "width" else f"count against the {measure}"
            found.append(
                f"At {cell_text(cell)}, {failed:.0%} of the replicates fail; they {counted}."
            )
        return [*found, *self.outcome.warnings]

    def paragraph(self) -> str:
        outcome, runs, wording = self.outcome, self.runs, self._wording()
        if outcome.value is None:
            answer = [self.answer()]
        else:
            counts = f", that is, {wording.counts}" if wording.counts else ""
            cost = outcome.costs[0]
            answer = [
                f"The {outcome.superlative} that gives {runs.aim} is "
                f"{cell_text(outcome.value)}{counts}.",
                "" if cost is None else f"Its cost is {_amount(cost)}.",
                f"There {self._estimate()}.",
                self._range(),
                wording.design and f"One data set then has {wording.design}",
            ]
        warned = [x for x in self.warnings() if not (self.level and self.level.sentence in x)]
        sentences = [
            "The design was chosen by simulation.",
            wording.assumptions,
            wording.analysis,
            self._test(),
            *answer,
            self._on_level(),
            *warned,
            f"The search used {runs.curve['replicates'].sum():,} simulated data sets, with seed "
            f"{self._settings['seed']}, in simstudy {package_versions()['simstudy']}.",
        ]
        return one_line(_without_ticks(" ".join(filter(None, sentences))))

    @property
    def _settings(self) -> Any:
        return self.request.jobs[0].settings

    def _design(self) -> str:
        return " ".join(self.request.description["words"]["data"].values())

    def _wording(self) -> Wording:
        study = self.runs.study
        if study.for_plans is not None:
            return study.for_plans.wording(self._settings, self.runs.method)
        words = self.request.description["words"]
        fixed = [
            f"{plain(explained(name, words['parameters']))} = {value_text(value)}"
            for name, value in self.request.goals[0].cell.parameters.items()
            if name not in self.outcome.shown and value is not None
        ]
        sentences = [f"{text.rstrip('.')}." for text in words["study"] if text]
        if fixed:
            sentences.append(f"It was assumed that {listed(fixed)}.")
        return Wording(" ".join(sentences), "", "", self._design())

    def _test(self) -> str:
        runs, words, level = self.runs, self.request.description["words"], self._settings["level"]
        # A name that both tests and predicts is described as a test first.
        described = words["methods"].get(runs.method, "")
        described = described.partition(". ")[0] if runs.aim.measure == "power" else described
        method = plain(explained(runs.method, {runs.method: described}))
        target = words["targets"].get(runs.target) or runs.target
        if runs.aim.measure != "power":
            failed = "is left out" if runs.aim.measure == "width" else "counts as a miss"
            return (
                f"A {percent(level)} interval for {target} is formed by the method {method}. An "
                f"analysis that fails {failed}."
            )
        hypothesis, alpha = runs.hypothesis(self.outcome.shown), percent(1 - level)
        if isinstance(hypothesis, Combined):
            claims = [
                f"{words['targets'].get(name) or name} {each}"
                for name, each in runs.tested(self.outcome.shown)[0].items()
            ]
            test = (
                f"Success is {target}, at the {alpha} level. The claims are that {listed(claims)}"
            )
        elif hypothesis.joint:
            test = f"The test is {target}, at the {alpha} level"
        else:
            sides = {"two_sided": "A two-sided test", "equivalent": "Two one-sided tests, each"}
            kind = sides.get(hypothesis.alternative, "A one-sided test")
            verb = ", are" if hypothesis.alternative == "equivalent" else " is"
            test = f"{kind} at the {alpha} level{verb} to show that {target} {hypothesis}"
        truth = runs.truths(self.outcome.shown).get(runs.target, math.nan)
        if not math.isnan(truth) and not isinstance(hypothesis, Combined) and not hypothesis.joint:
            test += f"; its true value is taken to be {truth:.4g}"
        return (
            f"{test}. The method is {method}, and an analysis that fails counts as not rejecting."
        )

    def _estimate(self) -> str:
        measure, estimate = self.runs.aim.measure, self.outcome.estimate
        if measure != "width":
            return f"the {measure} is {share_text(estimate)}"
        width = with_error(*estimate).replace("(", "(Monte Carlo SE ")
        return f"the mean width is {width or 'unknown'}"

    def _range(self) -> str:
        least, most = self.outcome.at_least, self.outcome.at_most
        if least == most or least is None:
            return "Monte Carlo error leaves no other answer."
        start = "Given the Monte Carlo error, with about 95% confidence,"
        if len(least) == 1:
            (low,), (high,) = least.values(), (most or {"": None}).values()
            if high is None:
                return f"{start} the answer lies from {low:.12g} to beyond all that were offered."
            return f"{start} the answer lies from {min(low, high):.12g} to {max(low, high):.12g}."
        _, low, high = self.outcome.costs
        end = (
            "beyond all that were offered"
            if most is None
            else f"{_amount(high)} ({cell_text(most)})"
        )
        return f"{start} the least cost lies from {_amount(low)} ({cell_text(least)}) to {end}."

    def _on_level(self) -> str:
        if self.level is None:
            return ""
        if self.level.holds or self.level.rate is None:
            return self.level.sentence
        flattered = "width" if self.runs.aim.measure == "width" else "power"
        return (
            f"{self.level.sentence} `{self.runs.method}` does not hold its level, which flatters "
            f"its {flattered}: plan with a method that does."
        )

    def _table(self) -> list[list[str]]:
        curve, names = self.runs.curve, list(self.outcome.shown)
        rows = [[*names, self.runs.aim.measure, "replicates", "failed"]]
        for run in curve.to_dict("records"):
            estimate = with_error(run["estimate"], run["mcse"])
            figures = [estimate, f"{run['replicates']:,}", f"{run['failure_rate']:.1%}"]
            rows.append([*(value_text(run[name]) for name in names), *figures])
        return rows if curve["failure_rate"].any() else [row[:-1] for row in rows]


def _amount(cost: float | None) -> str:
    return f"{cost:,.0f}" if cost and cost >= 1e4 else f"{cost:,.5g}"


def _without_ticks(text: str) -> str:
    return text.replace("`", "")
