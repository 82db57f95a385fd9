"""What an R function returned, as Intervals. What is not clear is refused."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from simstudy.errors import SimstudyError
from simstudy.study import Interval

_POSITIONAL = ("estimate", "lower", "upper")
_FIELDS = (*_POSITIONAL, "se", "status", "p_value")
_GROUPS = ("reasons", "diagnostics")
# What R's own functions and common packages call these, in lower case.
_ESTIMATES = ("estimate", "est", "est.", "fit")
_LIMITS = (
    *(("lower", "upper"), ("lwr", "upr"), ("lcl", "ucl"), ("conf.low", "conf.high")),
    *(("ci.lb", "ci.ub"), ("ci1", "ci2"), ("conf.int1", "conf.int2")),
)
_BOTH_LIMITS = ("", "ci", "conf.int")
_NO_LIMIT = re.compile(r"se|sd|std\W*err(or)?|df|p|pval|pr\(.*|[tz]\W*value", re.IGNORECASE)
_FORMS = (
    "An R method returns c(estimate, lower, upper), a list with those names, or for several "
    "targets a named list of such."
)


class RValue(TypedDict):
    """As server.R sends it. A table's items are its columns."""

    kind: str  # vector, list or table
    names: list[str]  # empty where R has none
    rows: NotRequired[list[str]]
    items: list[Any]


class _Entry(NamedTuple):
    name: str
    value: Any


def answer(value: RValue | None, spelt: Collection[str] = ()) -> Interval | dict[str, Interval]:
    """One interval, or one for each target. `spelt` are the names that the R code itself gives."""
    if value is None:
        raise SimstudyError(f"The function returned NULL. {_FORMS}")
    targets = _rows(value) if value["kind"] == "table" else _members(value)
    if not targets:
        return _interval(value, spelt)
    _require_distinct(targets)
    return {name: _interval(each, spelt) for name, each in targets}


def _entries(value: RValue) -> list[_Entry]:
    """Without those that are NULL."""
    names = value["names"] or [""] * len(value["items"])
    pairs = zip(names, value["items"], strict=True)
    return [_Entry(name, item) for name, item in pairs if item is not None]


def _members(value: RValue) -> list[_Entry]:
    """The targets of a named list; none if the list is one interval."""
    entries, names = _entries(value), set(value["names"])
    has_limits = any(map(names.issuperset, _LIMITS))
    if value["kind"] != "list" or "estimate" in names or has_limits:
        return []
    for name, item in entries:
        has_estimate = any(own.partition(".")[0] == "estimate" for own in item["names"])
        if not name or not (len(item["items"]) > 1 or has_estimate):
            return []
    return entries


def _rows(table: RValue) -> list[_Entry]:
    """The targets of a table; none if its rows are the units of one target, or its fields."""
    columns, labels = _entries(table), table["rows"]
    if naming := [column for column in columns if column.name in ("target", "term")]:
        columns.remove(naming[0])
        labels = naming[0].value["items"]
    elif all(map(str.isdigit, labels)) or "estimate" in labels or len(columns) == 1 < len(labels):
        return []
    names = [column.name for column in columns]
    rows = zip(*(column.value["items"] for column in columns), strict=True)
    return [
        _Entry(label, RValue(kind="list", names=names, items=list(row)))
        for label, row in zip(labels, rows, strict=True)
    ]


def _fields_of(value: RValue) -> list[_Entry]:
    """A table's fields are its columns, unless they are plainly its rows."""
    rows = value.get("rows", [])
    one_column = len(value["items"]) == 1 and "estimate" not in value["names"]
    if value["kind"] != "table" or not (one_column or "estimate" in rows):
        return _entries(value)
    by_row = zip(*(column["items"] for column in value["items"]), strict=True)
    items = [RValue(kind="vector", names=[], items=list(row)) for row in by_row]
    return _entries(RValue(kind="list", names=rows, items=items))


def _interval(value: RValue, spelt: Collection[str]) -> Interval:
    given = [_Entry(x.name.replace("p.value", "p_value"), x.value) for x in _fields_of(value)]
    _require_distinct([entry for entry in given if entry.name])
    fields = {entry.name: entry.value for entry in given if entry.name in (*_FIELDS, *_GROUPS)}
    rest = [entry for entry in given if entry.name not in fields]
    _take_suffixed(fields, rest, spelt, in_vector=value["kind"] == "vector")
    unnamed = [entry for entry in rest if not entry.name]
    if not fields.keys() & {"lower", "upper"}:
        _take_limits(fields, rest)
    if "estimate" not in fields:
        _take_estimate(fields, rest, given, spelt)
    if len(given) == 3 and len(fields) < 3 and not _names_a_field(given):
        fields, rest = _by_position(given), []
    elif len(unnamed) == 3 and fields.keys().isdisjoint(_POSITIONAL):
        fields |= _by_position(unnamed)
        rest = [entry for entry in rest if entry.name]
    if "estimate" not in fields:
        raise SimstudyError(f"The answer has no estimate. {_FORMS}")
    if not all(entry.name for entry in rest):
        raise SimstudyError(f"The answer has a value without a name, of unknown meaning. {_FORMS}")
    reasons, noted = (fields.pop(name, None) for name in _GROUPS)
    rest += _entries(noted) if noted else []
    status = _plain(fields.pop("status", 0))
    return Interval(
        **{name: _numbers(name, item) for name, item in fields.items()},
        status=status,
        reasons={x.name: _plain(x.value) for x in _entries(reasons)} if reasons else None,
        diagnostics={name: _numbers(name, item) for name, item in rest} or None,
    )


def _take_suffixed(
    fields: dict[str, Any], rest: list[_Entry], spelt: Collection[str], *, in_vector: bool
) -> None:
    """R names c(estimate = coef(fit)["x"]) estimate.x. But the user's se.robust is a diagnostic."""
    for field in (name for name in _FIELDS if name not in fields):
        found = [entry for entry in rest if entry.name.startswith(f"{field}.")]
        is_limit = field in ("lower", "upper")  # a lone lower.CL is the limit, whoever named it
        if not (is_limit and len(found) == 1):
            found = [entry for entry in found if entry.name not in spelt]
        if not found or not (in_vector or field in _POSITIONAL):
            continue
        if len(found) > 1:
            names = ", ".join(entry.name for entry in found)
            raise SimstudyError(f"Any of {names} could be the answer's {field}. {_FORMS}")
        fields[field] = _take(rest, found[0])


def _take_estimate(
    fields: dict[str, Any], rest: list[_Entry], given: list[_Entry], spelt: Collection[str]
) -> None:
    """By a usual name; or it comes before the limits, with no name or with its coefficient's."""
    found = [entry for entry in rest if entry.name.lower() in _ESTIMATES]
    if not found and "lower" in fields:
        found = [entry for entry in rest if entry is given[0] and entry.name not in spelt]
    if len(found) == 1:
        fields["estimate"] = _take(rest, found[0])


def _take_limits(fields: dict[str, Any], rest: list[_Entry]) -> None:
    """Two values with usual names, with none, or with percentages, as from confint."""
    pairs = [
        [entry for name in names for entry in rest if entry.name.lower() == name]
        for names in _LIMITS
    ]
    pairs.append([entry for entry in rest if not entry.name])
    pairs.append([entry for entry in rest if entry.name.endswith("%")])
    for pair in pairs:
        if len(pair) == 2:
            fields["lower"], fields["upper"] = (_take(rest, entry) for entry in pair)
            return
    for entry in rest:
        if entry.name.lower() in _BOTH_LIMITS and np.shape(_plain(entry.value)) == (2,):
            fields["lower"], fields["upper"] = _plain(_take(rest, entry))
            return


def _names_a_field(given: list[_Entry]) -> bool:
    return any(entry.name.partition(".")[0] in _FIELDS for entry in given)


def _by_position(given: list[_Entry]) -> dict[str, Any]:
    """Three values under other names, unless those names say that they are something else."""
    first = given[0].name.lower()
    quantile = first.endswith("%") and not first.startswith("50")
    if quantile or any(first in names for names in _LIMITS):
        raise SimstudyError(f"The answer has '{given[0].name}' in the estimate's place. {_FORMS}")
    for entry in given[1:]:
        if _NO_LIMIT.fullmatch(entry.name) or entry.name.lower() in _ESTIMATES:
            raise SimstudyError(f"The answer has '{entry.name}' in a limit's place. {_FORMS}")
    return {name: entry.value for name, entry in zip(_POSITIONAL, given, strict=True)}


def _take(rest: list[_Entry], taken: _Entry) -> Any:
    rest.remove(taken)
    return taken.value


def _require_distinct(entries: list[_Entry]) -> None:
    for name, count in Counter(entry.name for entry in entries).items():
        if count > 1:
            raise SimstudyError(f"The answer has the name '{name}' {count} times.")


def _numbers(name: str, value: Any) -> Any:
    """A status in c(...) turns its numbers into text, and NA into empty text."""
    plain = _plain(value)
    try:
        return float(plain or "nan") if isinstance(plain, str) else np.array(plain, float).tolist()
    except ValueError:
        raise SimstudyError(f"The answer's '{name}' is not a number: {plain!r:.60}.") from None


def _plain(value: Any) -> Any:
    """A number, text, or nested lists. A matrix of one row or one column is a vector."""
    if not isinstance(value, dict):
        return value
    items = list(map(_plain, value["items"]))
    if len(items) == 1:
        return items[0]
    return np.transpose(items).tolist() if value["kind"] == "table" else items
