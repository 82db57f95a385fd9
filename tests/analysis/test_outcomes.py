"""The count of published values that agree, in analysis/README.md."""

import pandas as pd

from simstudy.analysis.papers.outcomes import count_outcomes, outcome_table
from simstudy.resources import PAPERS


def test_the_readme_has_the_counts_of_the_comparison_files():
    assert f"\n\n{outcome_table()}\n\n" in (PAPERS / "README.md").read_text()


def test_a_value_under_the_floor_in_every_variant_is_impossible():
    published = {"n = 5, A": 1.0, "n = 5, B": 2.0, "n = 10, A": 1.0}
    floors = {"1": {"n = 5": 3.0, "n = 10": 3.0}, "1-link": {"n = 5": 5.0, "n = 10": 1.5}}
    rows = [[t, "r", column, x, 9.0, "differ"] for t in floors for column, x in published.items()]
    rows += [[t, "r", f"{n}, Oracle", None, x, None] for t in floors for n, x in floors[t].items()]
    columns = ["table", "row", "column", "published", "ours", "verdict"]
    rules = {"variant": "-link", "floor": {"column": "Oracle", "share": 0.5}}
    assert count_outcomes(pd.DataFrame(rows, columns=columns), rules) == [0, 0, 1, 2]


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
