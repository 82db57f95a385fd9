"""The count of published values that agree, in analysis/README.md."""

import pandas as pd

from simstudy.analysis.papers.outcomes import count_outcomes, outcome_table
from simstudy.resources import PAPERS


def test_the_readme_has_the_counts_of_the_comparison_files():
    assert f"\n\n{outcome_table()}\n\n" in (PAPERS / "README.md").read_text()


def test_a_published_value_counts_once_under_its_best_outcome():
    verdicts = {
        "both": ["agree", "agree", "differ"],
        "reading": ["differ", "agree", "differ"],
        "only ours": ["differ", "differ", "agree"],
        "too narrow": ["differ", "differ", "differ"],
        "too narrow, yet met": ["agree", "differ", "differ"],
        "not run": ["missing", "undecided", "missing"],
    }
    rows = [
        ["1", row, column, 0.5, verdict]
        for row, each in verdicts.items()
        for column, verdict in zip(["A", "A (read)", "A (ours)"], each, strict=True)
    ]
    rows.append(["1", "unpublished", "A", None, None])
    comparison = pd.DataFrame(rows, columns=["table", "row", "column", "published", "verdict"])
    rules = {"variant": r" \(.*\)", "reading": r"\(read\)", "ignore": "ours\\)"}
    assert count_outcomes(comparison, rules | {"impossible": {"why": "narrow"}}) == [2, 1, 1, 2]
    assert count_outcomes(comparison, {}) == [5, 0, 0, 13]
