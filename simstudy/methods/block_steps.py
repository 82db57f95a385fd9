"""Run a model's steps on a block of data sets, outside the engine or within one of its steps."""

import zlib
from collections.abc import Iterator, Mapping
from functools import partial
from inspect import signature
from numbers import Integral, Real
from typing import Any

import numpy as np

from simstudy.errors import unknown
from simstudy.methods.registry import ModelMethods
from simstudy.numerics import threefry
from simstudy.study import Batched


class BlockSteps:
    """`data` is as a simulator returns it for a block.

    settings: the options and `level`. An option that is left out has its default.
    known: results of shared steps that are at hand already, such as the fit; or the key.
    seed: for a block of one; or a key for each data set.
    part: each part of a seed has random numbers of its own.
    """

    def __init__(
        self,
        methods: ModelMethods,
        data: Any,
        settings: Mapping[str, Any],
        seed: int | np.ndarray = 1,
        known: Mapping[str, Any] | None = None,
        part: int = 0,
    ) -> None:
        self._methods, self._data, self._seed, self._part = methods, data, seed, part
        self._settings = {name: each.default for name, each in methods.options.items()}
        self._settings |= settings
        self.known = dict(known or {})

    def answer(self, method: str) -> Any:
        return self._call(method, self._methods.steps[method])

    def shared(self, name: str) -> Any:
        if name not in self.known:
            self.known[name] = self._call(f"shared {name}", self._methods.shared[name])
        return self.known[name]

    def _keys(self, stream: int) -> np.ndarray:
        if not isinstance(self._seed, np.ndarray):
            return threefry.from_seed(self._seed, self._part, stream)
        counter = np.full(1, self._part, np.uint32), np.full(1, stream, np.uint32)
        return np.stack(threefry.rounds(self._seed[:, 0], self._seed[:, 1], *counter), axis=-1)

    def _call(self, stream: str, step: Batched) -> Any:
        bound = step.function.keywords if isinstance(step.function, partial) else {}
        arguments = {}
        for argument in list(signature(step.function).parameters)[1:]:
            wanted = step.needs.get(argument, argument)
            if wanted in self.known:
                arguments[argument] = self.known[wanted]
                continue
            if argument in bound:
                continue
            if wanted == "key":
                arguments[argument] = self._keys(zlib.crc32(stream.encode()))
            elif wanted in self._methods.shared:
                arguments[argument] = self.shared(wanted)
            elif wanted in self._settings:
                arguments[argument] = self._settings[wanted]
        with np.errstate(all="ignore"):
            return step.function(self._data, **arguments)


def option_problems(methods: ModelMethods, given: Mapping[str, Any]) -> Iterator[str]:
    """What is wrong with the options that a user passed to a fit's method."""
    for name, value in given.items():
        option = methods.options.get(name)
        if option is None:
            yield unknown("option", name, methods.options)
        elif value is None and option.default is None:
            continue
        elif option.choices:
            if value not in option.choices:
                yield unknown(name, value, option.choices)
        elif (option.kind or type(option.default)) is int:
            least = option.at_least or 0
            if not (isinstance(value, Integral) and int(value) >= least):
                yield f"{name} must be a whole number of {least} or more, not {value!r}."
            elif option.at_most is not None and int(value) > option.at_most:
                yield f"{name} must be at most {option.at_most:,}, not {value:,}."
        elif option.above is not None and not (
            isinstance(value, Real) and option.above < float(value) < np.inf
        ):
            yield f"{name} must be a number above {option.above}, not {value!r}."
