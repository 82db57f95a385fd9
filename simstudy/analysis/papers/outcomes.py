"""How many of each paper's values agree, from its committed comparison.csv.

`python -m simstudy.analysis.papers.outcomes` prints the table of analysis/README.md. A paper is in
it if its paper.yaml has the key `outcomes`, whose entries are regular expressions. They are
searched for in each comparison's label, "table; row; column".

    variant      what to take out of a label, so that comparisons with one published value match
    reading      comparisons that follow a stated reading, and not the paper as written
    ignore       comparisons that do neither
    impossible   {reason: expression}: published values that no correct computation can give

One entry is no expression. With `floor: {column: C, share: S}`, a published value is impossible if
in every variant it is under S times ours in column C, on its row and under its outer headings.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd
import yaml

from simstudy.analysis.papers.comparison import AGREE
from simstudy.analysis.papers.layout import paper_names
from simstudy.resources import PAPERS

OUTCOMES = "Agree as written", "Agree on a stated reading", "Impossible", "Unexplained"


def count_outcomes(comparison: pd.DataFrame, rules: Mapping[str, Any]) -> list[int]:
    """Each published value counts once, under the first of `OUTCOMES` that applies."""

    def found(expression: str | None, label: str) -> bool:
        return expression is not None and re.search(expression, label) is not None

    written, on_reading, impossible, unexplained = range(len(OUTCOMES))
    outcomes: dict[str, int] = defaultdict(lambda: unexplained)
    published = comparison.dropna(subset="published").fillna("")
    labels = published[["table", "row", "column"]].astype(str).agg("; ".join, axis=1)
    values = labels.str.replace(re.compile(rules.get("variant", "")), "", regex=True)
    too_low = _under_floor(comparison, rules.get("floor")).loc[published.index]
    too_low = too_low.groupby(values).transform("all")
    for label, value, low, verdict in zip(
        labels, values, too_low, published["verdict"], strict=True
    ):
        if verdict == AGREE and not found(rules.get("ignore"), label):
            outcome = on_reading if found(rules.get("reading"), label) else written
        elif low or any(found(each, label) for each in rules.get("impossible", {}).values()):
            outcome = impossible
        else:
            outcome = unexplained
        outcomes[value] = min(outcomes[value], outcome)
    counts = Counter(outcomes.values())
    return [counts[outcome] for outcome in range(len(OUTCOMES))]


def _under_floor(comparison: pd.DataFrame, floor: Mapping[str, Any] | None) -> pd.Series:
    if floor is None:
        return pd.Series(False, comparison.index)
    outer, _, inner = (part for _, part in comparison["column"].str.rpartition(", ").items())
    bounds = comparison["ours"].astype(float).where(inner == floor["column"])
    bounds = bounds.groupby([comparison["table"], comparison["row"], outer]).transform("max")
    return comparison["published"].astype(float) < floor["share"] * bounds


def outcome_table() -> str:
    lines = [["Source", "Published values", *OUTCOMES], ["---", *["---:"] * (len(OUTCOMES) + 1)]]
    for name in paper_names():
        layout = yaml.safe_load((PAPERS / name / "paper.yaml").read_bytes())
        if "outcomes" in layout:
            comparison = pd.read_csv(PAPERS / name / "regenerated" / "comparison.csv", dtype=str)
            counts = count_outcomes(comparison, layout["outcomes"] or {})
            lines.append(
                [f"[{name}]({name}/README.md)", *(f"{n:,}" for n in (sum(counts), *counts))]
            )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    print(outcome_table())
