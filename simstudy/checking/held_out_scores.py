"""Scores of intervals for held-out responses: overall, and by fitted value and covariate."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from simstudy.analysis.summarize import summarize
from simstudy.analysis.verdict import FALSE_ALARM, material_floor

THIRDS = ("low", "middle", "high")
_MEASURES = {"coverage_failures_as_misses": "coverage", "width": "width", "interval_score": "score"}


def scores(records: pd.DataFrame, by: list[str], level: float) -> pd.DataFrame:
    """A missing interval counts as a miss. Standard errors treat the groups as independent."""
    summary = summarize(records, by=by, level=level)
    table = records.groupby(by, sort=False).agg(
        observations=("truth", "size"), groups=("replicate", "nunique")
    )
    for measure, name in _MEASURES.items():
        rows = summary[summary["measure"] == measure].set_index(by).reindex(table.index)
        table[[name, f"{name}_se"]] = rows[["estimate", "mcse"]].to_numpy(float)
    table["coverage"] = table["coverage"].fillna(0)
    tests = table.groupby("method", sort=False)["coverage"].transform("size")
    table["short"] = _short(table, level, FALSE_ALARM / tests)
    return table.reset_index()


def _short(table: pd.DataFrame, level: float, false_alarm: pd.Series) -> pd.Series:
    """By a one-sided t test over groups, and by enough to matter."""
    se = np.fmax(table["coverage_se"], np.sqrt(level * (1 - level) / table["observations"]))
    reach = table["coverage"] + stdtrit(table["groups"] - 1, 1 - false_alarm) * se
    return (reach < level) & (table["coverage"] < material_floor(level))


def by_thirds(records: pd.DataFrame, properties: pd.DataFrame, level: float) -> pd.DataFrame:
    """`properties` has the data's rows as its index. Equal values stay in one third."""
    parts = []
    for name, values in properties.items():
        place = (values.rank(method="average") - 0.5) / values.count()
        third = (3 * place).dropna().astype(int).reindex(records["row"]).to_numpy()
        part = records.assign(by=name, third=third).dropna(subset="third")
        parts.append(part.sort_values("third", kind="stable"))
    table = scores(pd.concat(parts, ignore_index=True), ["method", "by", "third"], level)
    return table.assign(third=[THIRDS[int(third)] for third in table["third"]])
