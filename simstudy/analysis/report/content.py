"""What the report says about a result."""

from typing import Any

import pandas as pd

from simstudy.analysis import advice, power
from simstudy.analysis.cells import varying, with_tests
from simstudy.analysis.display import INTERCEPT, MAIN, leading_target
from simstudy.analysis.findings_file import Section, read_findings
from simstudy.analysis.messages import commonest
from simstudy.analysis.report import description, tables
from simstudy.analysis.report.pictures import of_chart, of_tests, pictures
from simstudy.analysis.variants import with_variants
from simstudy.analysis.verdict import Verdict, judge
from simstudy.analysis.words import percent
from simstudy.errors import SimstudyError, unknown

_LONGEST_TITLE = 90


def content(result: Any, leading: str | None) -> dict[str, Any]:
    """The template's variables."""
    whole, provenance, words = result.summary(), result.provenance(), result._words()
    findings = read_findings(result.path)
    # A later run in the same folder is not the plan's or the check's, and must not be hidden.
    latest = max((request.content.get("time", 0) for request in result._requests), default=0)
    alone = findings is not None and latest <= findings.made
    page = {
        "title": findings.title if findings else _title(result, provenance["study"]),
        "provenance": provenance,
        "partial": not result.complete,
        "findings": findings,
        "sections": [_section(x) for x in findings.sections] if findings else [],
        "commands": _commands(findings.command if findings else "", provenance, alone),
        "empty": whole.empty,
        "with_runs": not whole.empty and bool(not findings or findings.simulations or not alone),
    }
    if not page["with_runs"]:
        return page
    by_option = with_tests(whole)
    whole, variants = with_variants(whole, result._options)
    method_words = {name: words["methods"].get(x.method, "") for name, x in variants.items()}
    words = words | {"methods": words["methods"] | method_words}

    def records(method: str, **selection: Any) -> pd.DataFrame:
        variant = variants[method]
        return result.records(method=variant.method, **variant.options, **selection)

    summary, present = with_tests(whole), whole["target"].unique().tolist()
    if leading not in (None, *present):
        raise SimstudyError(unknown("target", leading, present))
    levelled = whole if "level" in whole else whole.assign(level=result.levels[0])
    verdicts = judge(levelled, level=result.levels[0])
    if leading is None and (not verdicts or verdicts[0].target in (INTERCEPT, *_tested(summary))):
        leading = leading_target(summary)
    others = sorted([*(v.target for v in verdicts), *present], key=lambda x: x == INTERCEPT)
    targets = list(dict.fromkeys([*filter(None, [leading]), *others]))
    verdicts.sort(key=lambda v: (targets.index(v.target), abs(v.level - 0.95)))
    main = {verdict.target: verdict for verdict in reversed(verdicts)}
    by_target = {target: summary[summary["target"] == target] for target in targets}
    measures = summary["measure"].unique().tolist()
    levels = sorted(result.levels, key=lambda level: abs(level - 0.95))
    tested = [targets[0], *(target for target in targets[1:] if target != INTERCEPT)]
    found = (power.tests_of(whole, target, level) for target in tested for level in levels)
    tests = [each for each in found if each is not None]
    on_top = bool(tests and tests[0].target == targets[0] and tests[0].leads and not findings)
    return page | {
        "tests": [_tests(each, words) for each in tests],
        "tests_lead": on_top,
        "test_plots": of_tests(levelled, targets[0], levels[0]) if on_top else [],
        "simulated": description.what_was_simulated(summary, words),
        "verdicts": [_verdict(x, by_target[x.target], words) for x in verdicts],
        "ademp": description.ademp(by_option, result, words, [x for x in MAIN if x in measures]),
        "glossary": tables.glossary(by_option, provenance["options"], words),
        "results": {
            target: (tables.results(rows, verdicts=verdicts), tables.other_measures(rows))
            for target, rows in by_target.items()
        },
        "plots": {
            target: [
                *(of_tests(levelled, target, levels[0]) if target in tested[on_top:] else ()),
                *pictures(records, levelled, target, main.get(target), brief=index > 0),
            ]
            for index, target in enumerate(targets)
        },
        "failures": tables.failures(summary),
        "messages": tables.messages(commonest(result.messages(), varying(by_option))),
    }


def _title(result: Any, name: str) -> str:
    """A scenario's own description, if the store has only one and it is short."""
    given = {x.content.get("config", {}).get("description") or "" for x in result._requests}
    title = str(given.pop()) if len(given) == 1 else ""
    return title if 0 < len(title) <= _LONGEST_TITLE else name


def _tested(summary: pd.DataFrame) -> list[str]:
    return summary.loc[summary["measure"] == "mean_p_value", "target"].unique().tolist()


def _tests(tests: power.Tests, words: description.Words) -> dict[str, Any]:
    target = advice.explained(tests.target, words["targets"])
    return {
        "title": f"Tests of {target} at the {percent(1 - tests.level)} level",
        "target": tests.target,
        "sentences": power.sentences(tests, words["methods"]),
        "methods": tables.tests(tests),
    }


def _section(section: Section) -> dict[str, Any]:
    return vars(section) | {
        "charts": [of_chart(chart) for chart in section.charts],
        "table": tables.of_text(section.table) if section.table else None,
    }


def _commands(own: str, provenance: dict[str, Any], alone: bool) -> list[str]:
    if not own:
        return provenance["commands"]
    return [own] if alone else [own, provenance["commands"][-1]]


def _verdict(verdict: Verdict, rows: pd.DataFrame, words: description.Words) -> dict[str, Any]:
    rows = rows[rows["level"] == verdict.level] if "level" in rows else rows
    target = advice.explained(verdict.target, words["targets"])
    return {
        "title": f"{100 * verdict.level:g}% intervals for {target}",
        "target": verdict.target,
        "sentences": advice.sentences(verdict, words["methods"]),
        "methods": tables.methods(verdict, rows),
        "shortfalls": tables.shortfalls(verdict) if verdict.cells["number"].nunique() > 1 else None,
    }
