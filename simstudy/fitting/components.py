"""A fit's variance components and random effects, as tables."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from simstudy.data.design import RandomEffect
from simstudy.models.interface import Estimates, Model


def components(group: str, terms: Iterable[str], covariance: np.ndarray) -> list[dict[str, object]]:
    """The rows of `variance_components` for one covariance matrix."""
    sd = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = covariance / np.outer(sd, sd)
    return [
        {"group": group, "term": term, "sd": sd[i], "corr": tuple(correlation[i, :i].tolist())}
        for i, term in enumerate(terms)
    ]


def of_term(effect: RandomEffect, root: np.ndarray) -> list[dict[str, object]]:
    """Effects that share an SD have one row, with the correlations that state their structure."""
    rows = components(effect.group.name, effect.sd_names, root @ root.T)
    if effect.pattern.one_sd:
        rows[0]["corr"] = tuple(effect.pattern.correlations(root).tolist())
    elif effect.pattern.correlation == "diag":
        rows = [row | {"corr": ()} for row in rows]
    return rows


def effects_table(model: Model, estimates: Estimates) -> pd.DataFrame:
    labels, tables = ["group", "level", "term"], []
    for place, effect in enumerate(model.design.random if model.design.n_rows else ()):
        with np.errstate(all="ignore"):
            estimate, se = model.effects_with_errors(estimates, place)
        index = pd.MultiIndex.from_product([[effect.group.name], effect.group.levels, effect.names])
        table = index.to_frame(index=False, name=labels)
        tables.append(table.assign(estimate=estimate.ravel() + 0.0, se=se.ravel()))  # never -0.0
    if not tables:
        return pd.DataFrame(columns=[*labels, "estimate", "se"])
    return pd.concat(tables, ignore_index=True)
