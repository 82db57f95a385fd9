"""An analysis of only some rows, such as those of the last visit."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from simstudy.data import columns
from simstudy.errors import SimstudyError
from simstudy.estimands.margins import level_of
from simstudy.estimands.vocabulary import Cell, read_cell
from simstudy.studies.mixed.tables import Tables


def read_subset(given: object) -> Cell | None:
    if given is None or isinstance(given, Mapping):
        return read_cell("subset", given) or None
    return given if isinstance(given, tuple) else read_cell("subset", given)


def subset_of(tables: Tables, subset: Cell) -> tuple[Tables, NDArray]:
    """The rows that have one of the values in each column, and their places in their tables."""
    kept = np.ones(len(tables.frame), bool)
    for name, values in subset:
        factor = columns.factor(tables.frame, name)
        kept &= np.isin(factor.codes, [level_of(factor, value) for value in values])
    sizes = np.bincount(tables.owner[kept], minlength=len(tables))
    if not sizes.all():
        raise SimstudyError("The subset leaves a data set with no rows.")
    some = Tables(tables.frame[kept].reset_index(drop=True), sizes)
    return some, some.spread(np.flatnonzero(kept) - tables.starts[tables.owner[kept]])
