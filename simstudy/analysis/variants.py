"""A method under each of its swept options, as methods of their own that share the same cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.analysis.cells import cell_numbers, cell_text, told_apart


class Variant(NamedTuple):
    method: str
    options: dict[str, Any]


def with_variants(
    summary: pd.DataFrame, options: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, Variant]]:
    """The summary without the columns `options`, and what each of its methods then stands for.

    A name holds the options that tell a method's variants apart, as in `boot (bootstrap=99)`.
    """
    keys = ["method", *options]
    distinct = summary[keys].drop_duplicates()
    swept = distinct.groupby("method")[list(options)].nunique(dropna=False) > 1
    variants = {}
    names = []
    shown = distinct.assign(**{option: told_apart(distinct[option]) for option in options})
    for row, label in zip(distinct.to_dict("records"), shown.to_dict("records"), strict=True):
        own = [option for option in options if swept.at[row["method"], option]]
        text = cell_text(label, own)
        names.append(f"{row['method']} ({text})" if text else row["method"])
        variants[names[-1]] = Variant(row["method"], {option: row[option] for option in own})
    renamed = summary.assign(method=np.array(names, object)[cell_numbers(summary, keys)])
    return renamed.drop(columns=list(options)), variants
