"""Data sets of a GLMM as a `Block` of `methods/coefficients.py`."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.models.gaussian import Held
from simstudy.models.glmm import fit as general
from simstudy.models.glmm.fit import GeneralFit
from simstudy.models.glmm.model import Model, simulate, times

_AXES = {"x": 2, "offset": 1, "trials": 1, "weights": 1, "zero_x": 2}


class HeldFit(NamedTuple):
    loglik: NDArray
    status: NDArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GlmmBlock:
    """The model's arrays that differ between data sets are kept apart, so that it can be sliced."""

    y: NDArray
    own: dict[str, NDArray]
    own_z: tuple[NDArray | None, ...]
    shared: Model = field(metadata={"static": True})
    method: str = field(metadata={"static": True})

    @classmethod
    def of(cls, model: Model, y: NDArray, method: str) -> Self:
        arrays = {name: getattr(model, name) for name in _AXES}
        own = {name: array for name, array in arrays.items() if np.ndim(array) > _AXES[name]}
        own_z: Any = tuple(term.z if term.z.ndim > 2 else None for term in model.terms)
        return cls(y, own, own_z, model, method)

    @property
    def model(self) -> Model:
        pairs = zip(self.shared.terms, self.own_z, strict=True)
        terms = tuple(term if z is None else replace(term, z=z) for term, z in pairs)
        return replace(self.shared, **self.own, terms=terms)  # type: ignore[arg-type]

    def general(self) -> "GlmmBlock":
        return self

    def fit(self, reml: bool = False, near: Any = None, held: Held | None = None) -> Any:
        model = self.model
        nodes = general.nodes_for(model, self.method)
        if held is None or not np.any(held.contrast):
            return general.fit(model, self.y, nodes)
        contrasts, kind = np.unique(held.contrast, axis=0, return_inverse=True)
        found = HeldFit(np.empty(len(self.y)), np.empty(len(self.y), int))
        for place, contrast in enumerate(contrasts):
            real = np.flatnonzero(kind.ravel() == place)
            some = real.repeat(2) if len(real) == 1 else real  # one program for any number
            values = np.asarray(held.value)[some]
            one = general.fit(_holding(model.of_sets(some), contrast, values), self.y[some], nodes)
            found.loglik[some], found.status[some] = one.loglik, one.status
        return found

    def redrawn(self, keys: NDArray, fit: GeneralFit) -> Self:
        return replace(self, y=simulate(keys, self.model, fit.parameters).y)

    def layout(self) -> tuple[Any, Any, list[Any]]:
        """X, the rows that are used, and each grouping factor's codes."""
        model, shape = self.model, self.y.shape
        return (
            np.broadcast_to(model.x, (*shape, model.x.shape[-1])),
            np.broadcast_to(model.kept, shape),
            [np.broadcast_to(term.codes, shape) for term in model.terms],
        )

    @staticmethod
    def reasons(fit: GeneralFit) -> dict[str, NDArray]:
        return fit.reasons()


def _holding(model: Model, contrast: NDArray, values: NDArray) -> Model:
    """With contrast' beta at `values`, by solving for the coefficient that it bears on most."""
    sizes = np.abs(model.x).reshape(-1, len(contrast)).max(0)
    place = int(np.argmax(np.abs(contrast) / np.maximum(sizes, 1e-300)))
    column = times(model.x, np.eye(len(contrast))[place]) / contrast[place]
    x = np.roll(model.x - column[..., None] * contrast, -place, axis=-1)
    x[..., 0] = 0
    return replace(model, x=x, offset=model.offset + values[:, None] * column, held=True)
