"""A study's numbers, each of which the user gives as itself or as a parameter's name."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import SimstudyError, describe, locate, raise_problems, unknown
from simstudy.study import Parameter


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def plain(value: Any) -> Any:
    """A copy, in types whose digest does not depend on a library's version."""
    if isinstance(value, pd.DataFrame | np.ndarray | np.generic):
        return np.asarray(value).tolist()
    if hasattr(value, "items"):
        return {name: plain(item) for name, item in value.items()}
    return list(map(plain, value)) if is_list(value) else value


def first_values(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The first cell of a study's grid."""
    found = {}
    for name, declared in parameters.items():
        value = declared.default if isinstance(declared, Parameter) else declared
        if isinstance(value, list | range | np.ndarray) and len(value):
            value = plain(value[0])
        found[name] = value
    return found


class Values:
    """One cell's parameters. What is wrong is collected, so that it can be reported together."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = settings
        self.problems: list[str] = []
        self.used: set[str] = set()

    def require_no_problems(self) -> None:
        raise_problems(self.problems)

    def attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except SimstudyError as error:
            self.problems.extend(error.problems)

    def get(self, given: Any) -> Any:
        if isinstance(given, str) and given in self.settings:
            self.used.add(given)
            return self.settings[given]
        return given

    def number(
        self, given: Any, what: str, least: float = -math.inf, most: float = math.inf
    ) -> float:
        """NaN where there is a problem."""
        value = self.get(given)
        if isinstance(value, str) and value is given:
            try:
                value = float(value)  # YAML reads 1e-3 as text
            except ValueError:
                known = unknown("parameter", given, self.settings)
                lacking = f"'{given}' is not among the parameters."
                self.problems.append(f"{what}: {known if self.settings else lacking}")
                return math.nan
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if is_number and math.isfinite(value) and least <= value <= most:
            return float(value)
        wanted = "a number" + f" of {least:g} or more" * (least > -math.inf)
        wanted = f"a number from {least:g} to {most:g}" if most < math.inf else wanted
        shown = f"{given} = {value!r}" if self.get(given) is not given else repr(value)
        self.problems.append(f"{what} must be {wanted}, not {shown}.")
        return math.nan

    def count(self, given: Any, what: str) -> int:
        value = self.number(given, what, 1)
        if value % 1 > 0:
            self.problems.append(f"{what} must be a whole number, not {value:g}.")
        return 1 if math.isnan(value) else int(value)

    def choice(self, given: Any, what: str, choices: Collection[str]) -> str:
        """The first of the `choices` where there is a problem."""
        value = self.get(given)
        if isinstance(value, str) and value in choices:
            return value
        self.problems.append(unknown(what, value, choices))
        return next(iter(choices))

    def caller(self, function: Callable[..., Any], what: str, first: int = 0) -> "Caller":
        """For a user's function, which asks for parameters by name after `first` arguments."""
        named, random, problems = dict[str, Any](), False, []
        for argument in list(inspect.signature(function).parameters.values())[first:]:
            if argument.kind is argument.VAR_KEYWORD:
                named |= {name: self.get(name) for name in self.settings}
            elif argument.name == "rng":
                random = True
            elif argument.name in self.settings:
                named[argument.name] = self.get(argument.name)
            elif (
                argument.default is argument.empty and argument.kind is not argument.VAR_POSITIONAL
            ):
                choices = [*self.settings, "rng"]
                problems.append(f"{what}: {unknown('argument', argument.name, choices)}")
        raise_problems(problems)
        return Caller(function, what, named, random)


class Caller:
    def __init__(
        self, function: Callable[..., Any], what: str, named: dict[str, Any], random: bool
    ) -> None:
        self._function, self._what, self._named, self.random = function, what, named, random

    def __call__(self, key: np.ndarray, *first: Any) -> Any:
        rng = {"rng": np.random.default_rng(key)} if self.random else {}
        try:
            return self._function(*first, **self._named, **rng)
        except Exception as error:
            raise SimstudyError(f"{self._what} failed: {describe(error)}{locate(error)}") from error
