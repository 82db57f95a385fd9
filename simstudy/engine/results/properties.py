"""A property of each stored record, to summarise by: a column, or a function of the columns."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.engine.store import parts
from simstudy.engine.store.scores import Scorer
from simstudy.engine.store.series import Series, Span
from simstudy.errors import SimstudyError, describe, unknown

_KEY = ["replicate", "target", "unit"]
_OF_THE_DATA = "at_"  # such a column is the same for every method, so one lends it to the others

Property = str | Callable[[pd.DataFrame], Any]
Stored = tuple[Series, Span]


class Properties:
    def __init__(self, scorer: Scorer, stored: Sequence[Stored], by: Property) -> None:
        self._scorer, self._stored, self._by = scorer, stored, by
        self._columns = {series.id: self._numeric_columns(series, span) for series, span in stored}
        known = dict.fromkeys(name for names in self._columns.values() for name in names)
        if not callable(by) and by not in known:
            raise SimstudyError(unknown("property of the records", by, known))

    def _numeric_columns(self, series: Series, span: Span) -> list[str]:
        fields = [x for table in self._scorer.store.read(series, (0, 1)) for x in table.schema]
        return [x.name for x in fields if pa.types.is_floating(x.type) or x.name == "unit"]

    def of(self, series: Series, span: Span, first: int | None = None) -> Iterator[Any]:
        """Each table, less the targets that lack the property, with its value in each record."""
        for table in self._scorer.read(series, (0, min(span[1], first or span[1])), span):
            frame = self._with_borrowed(series, table)
            values = self._values(frame)
            has = pd.Series(~np.isnan(values)).groupby(frame["target"]).transform("any").to_numpy()
            if has.any():
                yield table.filter(pa.array(has)), values[has]

    def _values(self, frame: pd.DataFrame) -> np.ndarray:
        if not callable(self._by):
            return frame.reindex(columns=[self._by]).to_numpy(float)[:, 0]
        try:
            return np.asarray(self._by(frame), float) + np.zeros(len(frame))
        except KeyError as error:
            if any(error.args[0] in names for names in self._columns.values()):
                return np.full(len(frame), np.nan)
            raise SimstudyError(unknown("column", error.args[0], frame.columns)) from error
        except Exception as error:
            raise SimstudyError(f"by must give a number a record: {describe(error)}") from error

    def _with_borrowed(self, series: Series, table: pa.Table) -> pd.DataFrame:
        frame = table.to_pandas().astype({"target": str})
        for other, span in self._stored:
            names = self._columns[other.id]
            lacking = [x for x in names if x.startswith(_OF_THE_DATA) and x not in frame]
            if lacking and other.cell.id == series.cell.id:
                lent = self._scorer.read(other, parts.span_of(table), span)
                for name, column in _matched(frame, list(lent), lacking).items():
                    frame[name] = column.to_numpy()
        return frame


def _matched(frame: pd.DataFrame, lent: list[pa.Table], names: list[str]) -> pd.DataFrame:
    if not lent:
        return pd.DataFrame()
    given = pd.concat([x.to_pandas().astype({"target": str}) for x in lent])[[*_KEY, *names]]
    return frame[_KEY].merge(given, on=_KEY, how="left")[names]
