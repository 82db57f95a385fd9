"""Data sets that share their groups."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simstudy.data.design import Design
from simstudy.methods.coefficients import Contrasts
from simstudy.methods.quantity import Quantity

_AXES = {"y": 1, "trials": 1, "offset": 1, "weights": 1, "X": 2, "zero_x": 2}


def with_arrays(design: Design, change: Callable[[np.ndarray, int], np.ndarray]) -> Design:
    """`change(array, axes)` for each array of numbers, where one data set's has so many axes."""
    arrays: Any = {
        name: change(array, axes)
        for name, axes in _AXES.items()
        if (array := getattr(design, name)) is not None
    }
    random = tuple(replace(effect, Z=change(effect.Z, 2)) for effect in design.random)
    return replace(design, **arrays, random=random)


def of_sets(design: Design, which: Any) -> Design:
    return with_arrays(design, lambda array, axes: array[which] if array.ndim > axes else array)


def _is_shared(design: Design) -> bool:
    own = [getattr(design, name) for name in _AXES if name != "y"]
    dimensions = [np.ndim(array) for array in [*own, *(effect.Z for effect in design.random)]]
    limits = [*list(_AXES.values())[1:], *[2] * len(design.random)]
    return all(map(int.__le__, dimensions, limits))


@dataclass(frozen=True, eq=False)
class Batch:
    """In its designs any array of numbers may have a first axis of data sets, and `design.y` has.

    used: [sets, rows], or None where every row counts.
    rows: those that `quantities` refer to. For repeated measures, their y is what is given.
    contrasts: by name, the weights of the coefficients.
    """

    design: Design
    used: np.ndarray | None = None
    rows: Design | None = None
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    contrasts: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of_one(cls, design: Design, **rest: Any) -> "Batch":
        return cls(replace(design, y=design.y[None]), **rest)

    def __len__(self) -> int:
        return len(self.design.y)

    @property
    def kept(self) -> np.ndarray:
        """[sets or 1, rows]."""
        return np.ones((1, self.design.y.shape[1]), bool) if self.used is None else self.used

    @property
    def shared(self) -> bool:
        """Whether the data sets differ only in their responses."""
        designs = [self.design, *[self.rows] * (self.rows is not None)]
        return self.used is None and all(_is_shared(x) for x in designs if x)

    def one(self, index: int) -> "Batch":
        """A batch of one data set, without the rows that it does not use."""
        design = of_sets(self.design, index)
        design = design if self.used is None else design.take(self.used[index])
        rows = self.rows and of_sets(self.rows, index)
        return replace(self, design=replace(design, y=design.y[None]), used=None, rows=rows)

    def scaled_contrasts(self, transform: Any = None, origin: Any = None) -> Contrasts | None:
        """For a fitter whose coefficients b mean `origin + transform @ b`."""
        if not self.contrasts:
            return None
        weights = np.array(list(self.contrasts.values()), float)
        matrix = weights if transform is None else weights @ transform
        at = 0.0 if origin is None else (weights * origin[:, None]).sum(-1)
        shape = len(self), *weights.shape
        return Contrasts(
            np.broadcast_to(matrix, shape), np.broadcast_to(at, shape[:2]), tuple(self.contrasts)
        )
