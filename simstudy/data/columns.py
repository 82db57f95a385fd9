"""A table's columns as numbers or as factors, with messages that name the cell at fault."""

import json
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data import dates
from simstudy.data.collation import sort_key
from simstudy.errors import SimstudyError, unknown

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_MOST_CLASSES = 20
_ASK_FOR_ORDER = "Give the order to read_table, as in dates='dmy' (--dates on the command line)"


@dataclass(frozen=True, eq=False)
class Factor:
    """Labels as codes into `levels`; -1 is missing.

    In new data, the first `n_known` levels are those of the fit and the others are new.
    """

    name: str
    levels: tuple[str, ...]
    codes: np.ndarray
    n_known: int

    def take(self, rows: np.ndarray) -> "Factor":
        """These rows, with only the levels that they use."""
        codes = self.codes[rows]
        used = np.bincount(codes[codes >= 0], minlength=len(self.levels)) > 0
        levels = tuple(np.array(self.levels, dtype=object)[used])
        recoded = np.append(np.cumsum(used) - 1, -1)[codes]
        return Factor(self.name, levels, recoded, len(levels))

    def aligned(self, known: tuple[str, ...]) -> "Factor":
        """Recoded so that the known levels come first."""
        own = _spelt_as(known, self.levels, self.name)
        levels = tuple(dict.fromkeys(known + own))
        place = {level: code for code, level in enumerate(levels)}
        recoded = np.array([*(place[level] for level in own), -1])[self.codes]
        return Factor(self.name, levels, recoded, len(known))


def interaction(factors: list[Factor]) -> Factor:
    """The combinations that occur, labelled a:b."""
    result = factors[0]
    for other in factors[1:]:
        width = len(other.levels)
        present = (result.codes >= 0) & (other.codes >= 0)
        codes = np.full(len(present), -1)
        pairs, codes[present] = np.unique(
            (result.codes * width + other.codes)[present], return_inverse=True
        )
        levels = tuple(f"{result.levels[k // width]}:{other.levels[k % width]}" for k in pairs)
        result = Factor(f"{result.name}:{other.name}", levels, codes, len(levels))
    return result


def _spelt_as(known: tuple[str, ...], levels: tuple[str, ...], name: str) -> tuple[str, ...]:
    """A date is one level, though the fitted and the new data may spell it differently."""
    if not (known and all(map(dates.looks_like_date, known + levels))) or {*levels} <= {*known}:
        return levels
    together = dates.parse(known + levels).readings.values()
    spellings = set()
    for moments in together:
        spelling = dict(zip(moments[: len(known)].tolist(), known, strict=True)) | {None: ""}
        pairs = zip(moments[len(known) :].tolist(), levels, strict=True)
        spellings.add(tuple(x if x in known else spelling.get(at) or x for at, x in pairs))
    if len(spellings) > 1:
        raise SimstudyError(
            f"The new dates of '{name}' cannot be matched with the fitted ones, since day and "
            f"month could be either way round. {_ASK_FOR_ORDER}."
        )
    return spellings.pop()


def matching_columns(data: pd.DataFrame, name: str) -> list[Any]:
    """The columns of exactly this name, or else of this name in any letter case."""
    exact = [column for column in data.columns if str(column) == name]
    wanted = _label(name).casefold()
    return exact or [column for column in data.columns if _label(column).casefold() == wanted]


def find_column(data: pd.DataFrame, name: str) -> Any:
    """The table's own name for a column."""
    found = matching_columns(data, str(name))
    if len(found) == 1:
        return found[0]
    if found:
        raise SimstudyError(f"{source(data)}'{name}' could be any of the columns {listing(found)}.")
    raise SimstudyError(source(data) + unknown("column", name, data.columns))


def source(data: pd.DataFrame) -> str:
    """The file's name to begin a message with, where it is known."""
    return f"{data.attrs['file']}: " if "file" in data.attrs else ""


def listing(labels: Iterable[object], most: int = 6) -> str:
    quoted = [f"'{label}'" for label in labels]
    return ", ".join(quoted[:most]) + f" and {len(quoted) - most} more" * (len(quoted) > most)


def locate(data: pd.DataFrame, position: int, column: object = None) -> str:
    """Where a cell is, as the user would look for it: by the file's row where that is known."""
    label = data.index[position]
    place = f"index {label}"
    if "rows" in data.attrs and data.index.name is None and isinstance(label, int | np.integer):
        length, starts, rows = json.loads(data.attrs["rows"])
        renumbered = len(data) != length and data.index.equals(pd.RangeIndex(len(data)))
        if 0 <= label < length and not renumbered:
            run = bisect_right(starts, label) - 1
            place = f"{data.attrs['file']}, row {rows[run] + label - starts[run]}"
    return place if column is None else f"{place}, column '{column}'"


def _label(value: Any) -> str:
    """The same text for a value however it is stored: 1, 1.0 and "1" are one label."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).upper()
    if isinstance(value, float | np.floating):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    if isinstance(value, datetime):
        return str(value.replace(tzinfo=None)).removesuffix(" 00:00:00")
    return unicodedata.normalize("NFC", str(value).strip())


def _sorted_levels(labels: Iterable[str]) -> list[str]:
    """By value if all are numbers or dates, else alphabetically, as R sorts."""
    levels = list(labels)
    if all(re.fullmatch(NUMBER, level) for level in levels):
        return sorted(levels, key=lambda level: (float(level), level))
    levels.sort(key=sort_key)
    if all(map(dates.looks_like_date, levels)) and len(orders := _orders_in_time(levels)) == 1:
        return list(orders.pop())
    return levels


def _orders_in_time(levels: list[str]) -> set[tuple[str, ...]]:
    """One order, unless it depends on which number is the month."""
    readings = dates.parse(levels).readings.values()
    return {
        tuple(levels[k] for k in np.argsort(moments, kind="stable"))
        for moments in readings
        if not np.isnat(moments).any()
    }


def _in_natural_order(levels: list[str]) -> list[str]:
    """Week 2 before Week 10. Dates are in order already."""
    if all(map(dates.looks_like_date, levels)) and _orders_in_time(levels):
        return levels

    def parts(level: str) -> list[Any]:
        pieces = re.split(r"((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)", level.casefold())
        return [float(piece) if index % 2 else piece for index, piece in enumerate(pieces)]

    return sorted(levels, key=parts)


def factor_of(values: pd.Series, name: str, *, natural: bool = False) -> Factor:
    """A categorical column keeps its own order of levels."""
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if categorical:
        codes, distinct = values.cat.codes.to_numpy(), values.cat.categories
    else:
        codes, distinct = pd.factorize(values, sort=holds_numbers(values))
    labels = [_label(value) for value in distinct.tolist()]
    levels = [label for label in dict.fromkeys(labels) if label]
    if not categorical and not holds_numbers(values):
        levels = _in_natural_order(_sorted_levels(levels)) if natural else _sorted_levels(levels)
    place = {level: code for code, level in enumerate(levels)}
    recoded = np.array([*(place.get(label, -1) for label in labels), -1])[codes]
    return Factor(name, tuple(levels), recoded, len(levels)).take(np.arange(len(values)))


def factor(data: pd.DataFrame, name: str, *, natural: bool = False) -> Factor:
    """A column as labels, in R's order or, for visits, in natural order."""
    column = find_column(data, name)
    spellings = data.attrs.get("merged", {}).get(column)
    if spellings and holds_numbers(data[column]):
        raise SimstudyError(
            f"{data.attrs['file']}, column '{column}': {listing(spellings)} are one number, but "
            "could be two labels. Spell them alike, or add a letter to each label."
        )
    labels = factor_of(data[column], name, natural=natural)
    if natural and holds_dates(data[column]) and len(_orders_in_time([*labels.levels])) > 1:
        _days_of_text(data, column)  # Raises: the order of the visits is open.
    return labels


def misspelling(data: pd.DataFrame, labels: Factor, shortest: int = 0) -> str | None:
    """Where a label differs from a commoner one only in case, spacing or a final full stop."""
    first: dict[str, int] = {}
    for code, level in enumerate(labels.levels):
        plain = " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())
        if first.setdefault(plain, code) != code and len(plain) >= shortest:
            rare, common = sorted((code, first[plain]), key=lambda k: (labels.codes == k).sum())
            place = locate(data, int(np.argmax(labels.codes == rare)), labels.name)
            return f"{place}: '{labels.levels[rare]}' is nearly '{labels.levels[common]}'."
    return None


def holds_numbers(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def holds_dates(values: pd.Series) -> bool:
    """Dates or durations, by their type or because most of the text spells them."""
    if values.dtype.kind in "Mm":
        return True
    if pd.api.types.is_numeric_dtype(values) or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    sample = [x for x in values.dropna().iloc[:1000] if _label(x)]
    found = sum(isinstance(x, timedelta) or dates.looks_like_date(_label(x)) for x in sample)
    return found > len(sample) / 2


def holds_classes(data: pd.DataFrame, name: str) -> bool:
    """Whether whole numbers among other text are labels, as in 0, 1, 3+, and not a slip."""
    column = find_column(data, name)
    levels = factor_of(data[column], name).levels
    others = [level for level in levels if not re.fullmatch("-?[0-9]+", level)]
    if len(levels) > _MOST_CLASSES or any(re.fullmatch(NUMBER, level) for level in others):
        return False
    ranges = all(re.fullmatch(r"[0-9]+ ?(\+|- ?[0-9]+|or more)", level) for level in others)
    return ranges or column in data.attrs.get("text", ())


def resembles_number(label: str) -> bool:
    """Also with a decimal comma, a currency or per cent sign, or brackets."""
    return bool(re.fullmatch(r"\W{0,3}[0-9][0-9.,' ]*(?:[eE][-+]?[0-9]+)?\W{0,3}", label))


def numbers(data: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats, with NaN for missing. Text that spells a number counts as one.

    Dates are days since 1 January 1970, and durations are days.
    """
    column = find_column(data, name)
    values = data[column]
    if pd.api.types.is_numeric_dtype(values):
        result = values.to_numpy(dtype=float, na_value=np.nan)
    elif (typed := values.infer_objects()).dtype.kind in "Mm":
        result = dates.days(typed)
    elif holds_dates(values):
        result = _days_of_text(data, column)
    else:
        labels = factor_of(values, name)
        parsed = [
            float(level) if re.fullmatch(NUMBER, level) else np.nan for level in labels.levels
        ]
        result = np.array([*parsed, np.nan])[labels.codes]
        bad = np.flatnonzero(np.isnan(result) & (labels.codes >= 0))
        if bad.size:
            # Among decimal commas, the word that kept them from being read is the culprit.
            words = ~np.array([*map(resembles_number, labels.levels)])[labels.codes[bad]]
            bad = bad[words] if words.any() else bad
            text = labels.levels[labels.codes[bad[0]]][:60]
            others = f" ({bad.size} such cells)" * (bad.size > 1)
            raise SimstudyError(
                f"{locate(data, bad[0], column)}: '{text}' is not a number{others}."
            )
    infinite = np.flatnonzero(np.isinf(result))
    if infinite.size:
        raise SimstudyError(f"{locate(data, infinite[0], column)}: the value is infinite.")
    return result


def _days_of_text(data: pd.DataFrame, column: Any) -> np.ndarray:
    labels = factor_of(data[column], column)
    (order, moments), *others = dates.parse(labels.levels).readings.items()

    def first(flags: np.ndarray) -> tuple[int, str]:
        row = int(np.argmax(np.append(flags, False)[labels.codes]))
        code = labels.codes[row]
        return code, f"{locate(data, row, column)}: '{labels.levels[code][:60]}'"

    if np.isnat(moments).any():
        raise SimstudyError(
            f"{first(np.isnat(moments))[1]} is not a date like the others in its column. Mend it, "
            f"or write factor({column}) if they are labels."
        )
    for other, rival in others:
        code, cell = first(moments != rival)
        raise SimstudyError(
            f"{cell} is an ambiguous date: it could be {dates.in_words(moments[code])} ({order}) "
            f"or {dates.in_words(rival[code])} ({other}), and no other cell tells the day from "
            f"the month. {_ASK_FOR_ORDER}, or write the dates as year-month-day."
        )
    return np.append(dates.days(pd.Series(moments)), np.nan)[labels.codes]
