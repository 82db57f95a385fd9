"""Estimands as users write them, checked as far as that needs no model."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pandas.api.types import is_list_like

from simstudy.data.columns import listing
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.hypothesis import ADJUSTMENTS, ALTERNATIVES, Combined, Hypotheses, Hypothesis

_TESTED = ("null", "alternative")
_KEYS = {
    "contrast": _TESTED,
    "mean": ("at", "scale", *_TESTED),
    "difference": ("at", "scale", *_TESTED),
    "ratio": ("at", "scale", *_TESTED),
    "term": (),
    "sd": ("effect", "at", *_TESTED),
    "icc": _TESTED,
    "all": ("adjust",),
    "any": ("adjust",),
}
"""Each kind, and the other keys that it takes."""
_EXAMPLE = "{'effect': {'difference': 'arm'}}"

Cell = tuple[tuple[str, tuple[object, ...]], ...]
"""Columns, each with the values that it is averaged over. Most have one."""
Resolve = Callable[[Any], Any]
"""From a parameter's name to its value. It leaves anything else as it is."""


@dataclass(frozen=True)
class Named:
    """A value in a cell that is a parameter's name. A factor's level of that name comes first."""

    name: str
    value: object

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Estimand:
    """of: the factor, the terms, the coefficients, or the estimands that are combined.
    population: on the response scale, averaged over the random effects and the rows.
    """

    name: str
    kind: str
    hypothesis: Hypothesis | Combined
    of: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()
    at: Cell = ()
    population: bool = False
    effect: str | None = None

    @property
    def contrast(self) -> dict[str, float]:
        return dict(zip(self.of, self.weights, strict=False))

    def __str__(self) -> str:
        """In words, for a report."""
        whose = "population's " if self.population else ""
        subject = ", ".join(self.of)
        if isinstance(self.hypothesis, Combined):
            share = "all" if self.hypothesis.every else "at least one"
            adjust = self.hypothesis.adjust
            after = "" if adjust == "none" else f", after {adjust.capitalize()}'s adjustment"
            return f"the rejection of {share} of {subject}{after}"
        text = {
            "contrast": f"the contrast {written_out(self.contrast)}",
            "mean": f"the {whose or 'marginal '}mean",
            "difference": f"the {whose}difference by {subject}",
            "ratio": f"the {whose}ratio by {subject}",
            "term": f"the joint test of {subject}",
            "sd": "the residual SD" if subject == "residual" else f"the SD of {subject}",
            "icc": f"the ICC of {subject}",
        }[self.kind]
        if self.effect:
            text = f"the SD of {self.effect} by {subject}"
        return f"{text} at {cell_text(self.at)}" if self.at else text


def _as_it_is(value: object) -> object:
    return value


def cell_text(cell: Cell) -> str:
    return ", ".join(f"{name} = {' or '.join(map(str, values))}" for name, values in cell)


def written_out(weights: Mapping[str, float]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g}*' * (abs(weight) != 1)}{name}"
        for name, weight in weights.items()
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")


def hypotheses_of(estimands: Sequence[Estimand]) -> Hypotheses:
    return {estimand.name: estimand.hypothesis for estimand in estimands}


def read_estimands(given: object, resolve: Resolve = _as_it_is) -> tuple[Estimand, ...]:
    """From {name: estimand}. One estimand alone, or a list of them, gets names from its keys."""
    found, problems = [], []
    by_name = named(given)
    for name, keys in by_name.items():
        try:
            found.append(_read(name, keys, resolve))
        except SimstudyError as error:
            problems += about(name, error)
    raise_problems([*problems, *_combination_problems(found, list(by_name))])
    return tuple(found)


def about(name: str, error: SimstudyError) -> list[str]:
    return [f"Estimand '{name}': {problem}" for problem in error.problems]


def _is_estimand(value: object) -> bool:
    return isinstance(value, Mapping) and any(key in _KEYS for key in value)


def named(given: object) -> dict[str, Any]:
    several = isinstance(given, Mapping) and all(map(_is_estimand, given.values()))
    if _is_estimand(given) and not several:
        given = [given]
    if isinstance(given, list | tuple) and given and all(map(_is_estimand, given)):
        names = [_own_name(each) for each in given]
        return {
            f"{name}_{place + 1}" if names.count(name) > 1 else name: each
            for place, (name, each) in enumerate(zip(names, given, strict=True))
        }
    if not (isinstance(given, Mapping) and given and all(isinstance(x, str) and x for x in given)):
        raise SimstudyError(f"estimands gives each a name, as in {_EXAMPLE}, not {given!r:.80}.")
    return dict(given)


def _own_name(keys: Mapping[str, object]) -> str:
    kind = next(key for key in keys if key in _KEYS)
    return f"{kind}_{keys[kind]}" if isinstance(keys[kind], str) else kind


def _read(name: str, given: object, resolve: Resolve) -> Estimand:
    if not isinstance(given, Mapping):
        raise SimstudyError(f"It is a mapping such as {{'difference': 'arm'}}, not {given!r:.60}.")
    # Outside our own reader, YAML turns the key `null` into None.
    keys = {"null" if key is None else key: value for key, value in given.items()}
    kinds = [key for key in keys if key in _KEYS]
    every = dict.fromkeys([*_KEYS, *(key for own in _KEYS.values() for key in own)])
    raise_problems(unknown("key", key, every) for key in keys if key not in every)
    if len(kinds) != 1:
        has = f"It has {listing(kinds)}, but" if kinds else "It"
        raise SimstudyError(f"{has} needs exactly one of {', '.join(_KEYS)}.")
    kind = kinds[0]
    subject = keys.pop(kind)
    raise_problems(f"{kind} takes no {key}." for key in keys if key not in _KEYS[kind])

    if kind in ("all", "any"):
        members = _names(kind, subject, "estimands")
        adjust = _choice("adjustment", resolve(keys.get("adjust") or "none"), ADJUSTMENTS)
        return Estimand(name, kind, Combined(members, kind == "all", adjust), members)
    if kind == "term":
        return Estimand(name, kind, Hypothesis(joint=True), _names(kind, subject, "terms"))
    hypothesis = _hypothesis(keys, 1.0 if kind == "ratio" else 0.0, resolve)
    if kind == "contrast":
        weights = _weights(subject, resolve)
        return Estimand(name, kind, hypothesis, tuple(weights), tuple(weights.values()))
    at = read_cell("at", keys.get("at"), resolve)
    population = _choice("scale", keys.get("scale", "link"), ("link", "response")) == "response"
    if kind == "mean":
        cell = dict(at) | dict(read_cell(kind, subject, resolve))
        return Estimand(name, kind, hypothesis, at=tuple(cell.items()), population=population)
    if not isinstance(subject, str):
        raise SimstudyError(f"{kind} names one factor, not {subject!r:.60}.")
    effect = None if keys.get("effect") is None else str(keys["effect"])
    return Estimand(name, kind, hypothesis, (subject,), (), at, population, effect)


def _choice(what: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SimstudyError(unknown(what, value, choices))
    return value


def _listed(value: Any) -> list[Any]:
    return list(value) if is_list_like(value) and not isinstance(value, Mapping) else [value]


def _names(kind: str, given: object, what: str) -> tuple[str, ...]:
    names = _listed(given)
    if not (names and all(isinstance(name, str) for name in names)):
        raise SimstudyError(f"{kind} names one or more {what}, not {given!r:.60}.")
    return tuple(dict.fromkeys(names))


def _number(what: str, given: object, resolve: Resolve) -> float:
    value = resolve(given)
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    hint = " In a study it may be a parameter's name." if isinstance(value, str) else ""
    raise SimstudyError(f"{what} must be a finite number, not {value!r:.60}.{hint}")


def _weights(given: Any, resolve: Resolve) -> dict[str, float]:
    if isinstance(given, str):
        given = {given: 1}
    if not hasattr(given, "items"):
        raise SimstudyError("contrast gives coefficients their weights, as in {'a': 1, 'b': -1}.")
    weights = {str(x): _number(f"The weight of '{x}'", y, resolve) for x, y in given.items()}
    if not any(weights.values()):
        raise SimstudyError("A contrast needs a weight that is not 0.")
    return weights


def read_cell(key: str, given: object, resolve: Resolve = _as_it_is) -> Cell:
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise SimstudyError(
            f"{key} gives columns their values, as in {{'visit': 'w8'}}, not {given!r:.60}."
        )
    cell = []
    for column, value in given.items():
        values = tuple(_listed(value))
        if not values or any(x is None or is_list_like(x) for x in values):
            raise SimstudyError(f"'{column}' needs a value or a list of them, not {value!r:.60}.")
        values = tuple(x if resolve(x) is x else Named(x, resolve(x)) for x in values)
        cell.append((str(column), values))
    return tuple(cell)


def _hypothesis(keys: Mapping[str, object], usual: float, resolve: Resolve) -> Hypothesis:
    alternative = _choice(
        "alternative", resolve(keys.get("alternative", "two_sided")), ALTERNATIVES
    )
    given = _listed(resolve(keys.get("null", usual)))
    margins = tuple(_number("null", each, resolve) for each in given)
    if alternative != "equivalent" and len(margins) != 1:
        raise SimstudyError("null is one number. Two margins need the alternative 'equivalent'.")
    if alternative == "equivalent" and len(margins) != 2:
        raise SimstudyError("The alternative 'equivalent' needs two margins, as null: [low, high].")
    if alternative == "equivalent" and margins[0] >= margins[1]:
        raise SimstudyError(
            f"The margins {margins[0]:g} and {margins[1]:g} are on the wrong sides: null is "
            "[low, high], with the low one below the high one."
        )
    return Hypothesis(margins, alternative)


def _combination_problems(estimands: Sequence[Estimand], names: Sequence[str]) -> Iterator[str]:
    combined = [each for each in estimands if isinstance(each.hypothesis, Combined)]
    plain = [name for name in names if name not in {each.name for each in combined}]
    for each in combined:
        for member in each.of:
            if member in names and member not in plain:
                yield f"Estimand '{each.name}': '{member}' is itself a combination. Name its parts."
            elif member not in plain:
                yield f"Estimand '{each.name}': {unknown('estimand', member, plain)}"
