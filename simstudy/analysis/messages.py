"""A run's errors and warnings, each with the call that replays one case of it."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from simstudy.analysis.cells import value_text


class CommonMessage(NamedTuple):
    method: str
    kind: str  # warning, not_converged or error
    replicates: int
    message: str
    replay: str


def commonest(messages: pd.DataFrame, names: Sequence[str]) -> list[CommonMessage]:
    """Pooled over the cells, which `names` tell apart. Boundary fits are left out."""
    groups = messages[messages["status"] != "boundary"].groupby(
        ["method", "status", "message"], sort=False
    )
    first = groups.head(1).assign(count=groups["count"].transform("sum"))
    found = []
    for row in first.sort_values("count", ascending=False, kind="stable").to_dict("records"):
        cell = "".join(
            f", {name}={row[name] if value_text(row[name]) else None!r}" for name in names
        )
        replay = f"replay({row['replicate']}, method={row['method']!r}{cell})"
        kind = "warning" if row["status"] == "ok" else row["status"]
        found.append(CommonMessage(row["method"], kind, row["count"], row["message"], replay))
    return found
