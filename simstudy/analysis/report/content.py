"""What the report says about a result."""

from typing import Any

import pandas as pd

from simstudy.analysis.cells import count_cells, varying
from simstudy.analysis.messages import commonest
from simstudy.analysis.report import tables
from simstudy.analysis.report.pictures import pictures
from simstudy.analysis.verdict import Verdict, judge
from simstudy.errors import SimstudyError, unknown

_TARGETS_PLOTTED = 3


def content(result: Any, leading: str | None) -> dict[str, Any]:
    """The template's variables."""
    summary, provenance = result.summary(), result.provenance()
    page = {"provenance": provenance, "partial": not result.complete, "empty": summary.empty}
    if summary.empty:
        return page
    present = summary["target"].unique().tolist()
    if leading not in (None, *present):
        raise SimstudyError(unknown("target", leading, present))
    levelled = summary if "level" in summary else summary.assign(level=result.levels[0])
    verdicts = judge(levelled, level=result.levels[0])
    targets = list(
        dict.fromkeys([*filter(None, [leading]), *(v.target for v in verdicts), *present])
    )
    verdicts.sort(key=lambda v: (targets.index(v.target), abs(v.level - 0.95)))
    main = {verdict.target: verdict for verdict in reversed(verdicts)}
    by_target = {target: summary[summary["target"] == target] for target in targets}
    return page | {
        "size": _size(summary),
        "verdicts": [_verdict(verdict, summary) for verdict in verdicts],
        "design": tables.design(summary, provenance["options"]),
        "results": {
            target: (tables.results(rows), tables.other_measures(rows))
            for target, rows in by_target.items()
        },
        "plots": {
            target: pictures(result, levelled, target, main.get(target), brief=index > 0)
            for index, target in enumerate(targets[:_TARGETS_PLOTTED])
        },
        "failures": tables.failures(summary),
        "messages": tables.messages(commonest(result.messages(), varying(summary))),
    }


def _verdict(verdict: Verdict, summary: pd.DataFrame) -> dict[str, Any]:
    return {
        "title": f"{verdict.target}, {100 * verdict.level:g}% intervals",
        "sentences": verdict.sentences(),
        "methods": tables.methods(verdict, summary),
        "shortfalls": tables.shortfalls(verdict) if verdict.cells["number"].nunique() > 1 else None,
    }


def _size(summary: pd.DataFrame) -> str:
    cells = count_cells(summary)
    methods = summary["method"].nunique()
    fewest, most = (int(count) for count in summary["n_replicates"].agg(["min", "max"]))
    return (
        f"{cells:,} cell{'s' * (cells > 1)}, {methods} method{'s' * (methods > 1)}, "
        f"{fewest:,}{f' to {most:,}' * (most > fewest)} replicate{'s' * (most > 1)} a cell"
    )
