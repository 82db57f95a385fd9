"""Dates as people write them, and as numbers of days."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

ORDERS = ("dmy", "mdy", "ymd")
DTYPE = "datetime64[us]"

_NAMES = "January February March April May June July August September October November December"
_MONTHS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_NAMES.lower().split(), 1)
    for spelling in (name, name[:3])
}
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
_CLOCK = (
    r"(?:(?:,? +|[T:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s?(?P<half>[AP]M)? ?(?:Z|UTC|GMT)?(?P<offset>[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(_WEEKDAY + form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>[12]\d{3})(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",
        r"(?P<a>\d\d?)(?P<gap>[-/.]|\. )(?P<b>\d\d?)(?P=gap)(?P<year>[12]\d{3})",
        # With a short year, 1.2.10 and 1-2-10 are more often labels than dates.
        r"(?P<a>\d\d?)/(?P<b>\d\d?)/(?P<year>\d\d)",
        r"(?P<a>\d\d)(?P<gap>[-.])(?P<b>\d\d)(?P=gap)(?P<year>\d\d)",
        rf"{_DAY}[-/ ]?{_MONTH}(?:[-/ ]|, )?{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY}(?:[-/ ]|, ?){_YEAR}",
        rf"(?P<year>[12]\d{{3}})[-/ ]{_MONTH}[-/ ]{_DAY}",
    )
]


class Written(NamedTuple):
    """What the distinct texts of a column could mean.

    readings: for each order that fits the most texts, the dates; NaT where a text is none.
        Orders that give the same dates count once.
    by_spelling: each date names its month or begins with its year, so the order plays no part.
    """

    readings: dict[str, np.ndarray]
    by_spelling: bool


def looks_like_date(text: str) -> bool:
    return _match(text) is not None


def parse(texts: Sequence[str], order: str | None = None) -> Written:
    matches = [_match(text) for text in texts]
    by_spelling = not any(match and "a" in match.re.groupindex for match in matches)
    # Dates in one time zone keep their clock time. Several zones are brought to UTC.
    shift = len({match["offset"] for match in matches if match}) > 1
    orders = (order,) if order else ORDERS[:1] if by_spelling else ORDERS
    every = {x: np.array([_moment(match, x, shift) for match in matches], DTYPE) for x in orders}
    fewest = min(np.isnat(values).sum() for values in every.values())
    readings: dict[str, np.ndarray] = {}
    for name, values in every.items():
        known = any(np.array_equal(values, x, equal_nan=True) for x in readings.values())
        if np.isnat(values).sum() == fewest and not known:
            readings[name] = values
    return Written(readings, by_spelling)


def _match(text: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)


def _moment(match: re.Match[str] | None, order: str, shift: bool) -> datetime | None:
    if match is None:
        return None
    parts = match.groupdict()
    if "a" in parts:
        fields = dict(zip(order, (parts["a"], parts["b"], parts["year"]), strict=True))
        year, month, day = fields["y"], int(fields["m"]), fields["d"]
    else:
        year, day = parts["year"], parts["day"]
        month = _MONTHS[parts["name"].lower()] if "name" in parts else int(parts["month"])
    if len(year) < 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    seconds = float((parts["second"] or "0").replace(",", "."))
    if shift and (offset := parts["offset"]):
        minutes = 60 * int(offset[1:3]) + int(offset[3:].lstrip(":") or 0)
        seconds -= 60 * minutes * (-1 if offset[0] == "-" else 1)
    with suppress(ValueError):
        start = datetime(century + int(year), month, int(day), hour, int(parts["minute"] or 0))
        return start + timedelta(seconds=seconds)
    return None


def in_words(moment: np.datetime64) -> str:
    day = pd.Timestamp(moment)
    return f"{day.day} {_NAMES.split()[day.month - 1]} {day.year}"


def from_seconds(seconds: np.ndarray, origin: str = "1970-01-01") -> pd.Series:
    """Counted from midnight on the day `origin`. What is not finite is missing."""
    valid = np.abs(seconds) < 9e12  # The range of microseconds in 64 bits.
    whole, fraction = np.divmod(np.where(valid, seconds, 0), 1)
    steps = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    moments = np.datetime64(origin, "us") + steps.astype("timedelta64[us]")
    return pd.Series(np.where(valid, moments, np.datetime64("NaT", "us")))


def days(values: pd.Series) -> np.ndarray:
    """Of a duration, or since 1 January 1970 by the clock of the dates' own time zone."""
    if values.dtype.kind == "M":
        values = values.dt.tz_localize(None).astype(DTYPE) - np.datetime64(0, "us")
    return (values / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
