"""A fit's variance components and random effects, as tables."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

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
