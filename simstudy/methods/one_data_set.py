"""Run a model's steps on a user's data set, as the engine runs them on replicates."""

import zlib
from collections.abc import Mapping
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from simstudy.methods.registry import ModelMethods
from simstudy.numerics import threefry
from simstudy.study import Batched


class OneDataSet:
    """`data` is as a simulator returns it for a block of one replicate.

    settings: the options and `level`. An option that is left out has its default.
    known: results of shared steps that are at hand already, such as the fit.
    """

    def __init__(
        self,
        methods: ModelMethods,
        data: Any,
        settings: Mapping[str, Any],
        seed: int = 1,
        known: Mapping[str, Any] | None = None,
    ) -> None:
        self._methods, self._data, self._seed = methods, data, seed
        self._settings = {name: each.default for name, each in methods.options.items()}
        self._settings |= settings
        self.known = dict(known or {})

    def answer(self, method: str) -> Any:
        return self._call(method, self._methods.steps[method])

    def shared(self, name: str) -> Any:
        if name not in self.known:
            self.known[name] = self._call(f"shared {name}", self._methods.shared[name])
        return self.known[name]

    def _call(self, stream: str, step: Batched) -> Any:
        bound = step.function.keywords if isinstance(step.function, partial) else {}
        arguments = {}
        for argument in list(signature(step.function).parameters)[1:]:
            wanted = step.needs.get(argument, argument)
            if argument in bound:
                continue
            if wanted == "key":
                arguments[argument] = threefry.from_seed(self._seed, zlib.crc32(stream.encode()))
            elif wanted in self._methods.shared:
                arguments[argument] = self.shared(wanted)
            elif wanted in self._settings:
                arguments[argument] = self._settings[wanted]
        with np.errstate(all="ignore"):
            return step.function(self._data, **arguments)
