"""An ordinal response: its categories, their order, and its column as scores."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simstudy.data.columns import listing, locate, resembles_number
from simstudy.data.expression import Node
from simstudy.data.variables import Variables
from simstudy.errors import SimstudyError
from simstudy.families.family import Family
from simstudy.families.ordinal import Ordinal


def with_categories(family: Family, node: Node, table: Variables) -> Family:
    """Those of the data, for an ordinal family that has none yet."""
    if not isinstance(family, Ordinal) or family.scores:
        return family
    labels = table.factor(node).levels
    if table.value(node).kind == "text":
        if not all(map(resembles_number, labels)):
            raise SimstudyError(
                f"'{node}' holds {listing(labels)}, and text has no order. List the categories "
                "from the lowest up, as categories (--categories on the command line)."
            )
        labels = tuple(sorted(labels, key=lambda label: float(label.replace(",", "."))))
    return family.of_categories(labels)


def categories_of(family: Family) -> tuple[object, ...] | None:
    """As a user would list them."""
    if not isinstance(family, Ordinal):
        return None
    return family.scores if family.numbered else family.labels


def read_scores(node: Node, table: Variables, family: Ordinal) -> NDArray:
    """NaN where it is missing, or in new data where the fit has no such category."""
    labels = table.factor(node).aligned(family.labels)
    if not table.new:
        for row in np.flatnonzero(labels.codes >= labels.n_known)[:1]:
            raise SimstudyError(
                f"{locate(table.data, row, node)}: '{labels.levels[labels.codes[row]]}' is none "
                f"of the categories, {listing(family.labels, 12)}."
            )
    return np.array([*family.scores, np.nan])[labels.codes.clip(max=labels.n_known)]


def without_empty(family: Family, y: NDArray, node: Node) -> tuple[Family, list[str]]:
    """Less the categories that have no response, with a remark on those."""
    if not isinstance(family, Ordinal):
        return family, []
    in_use = family.having(np.flatnonzero(np.isin(family.scores, y)))
    if len(in_use.scores) < 2:
        raise SimstudyError(
            f"'{node}' is '{in_use.labels[0]}' in every row in use, so there is nothing to fit."
        )
    empty = [label for label in family.labels if label not in in_use.labels]
    if family.numbered and family.limits[1] - family.limits[0] < 2 * len(family.scores):
        empty += [str(x) for low, high in pairwise(family.scores) for x in range(low + 1, high)]
    if not empty:
        return family, []
    return in_use, [
        f"No response is {listing(empty, 12)}. An empty category has no threshold of its own, "
        "and the fit gives it probability 0."
    ]


def as_column(family: Family, y: NDArray) -> NDArray | pd.Categorical:
    """Scores as the data have them. Any other response stays as it is."""
    if not isinstance(family, Ordinal) or family.numbered:
        return y
    codes = np.where(np.isnan(y), -1, np.searchsorted(family.scores, y))
    return pd.Categorical.from_codes(codes, pd.Index(family.labels), ordered=True)
