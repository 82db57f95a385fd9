"""What a study of a linear mixed model simulates, and the methods that answer it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from simstudy.intervals import linear_mixed
from simstudy.intervals.linear_mixed import WITH_FIT, WITHOUT_FIT, Future
from simstudy.models.lmm import fit as kernel
from simstudy.models.lmm.model import Model
from simstudy.numerics.compile.options import STANDARD
from simstudy.study import Interval, batched

_DESCRIPTIONS = {
    "ols": "Quantiles of the ordinary least squares residuals, (11) and (12).",
    "eblue": "Quantiles of the residuals from the EBLUE.",
    "lr": "The normal regression interval, which ignores the clusters.",
    "normal": "The normal-theory mixed-model interval, with Satterthwaite's t.",
    "ols_shortest": "As ols, with the closest pair of quantiles.",
    "eblue_shortest": "As eblue, with the closest pair of quantiles.",
    "convolution": "Quantiles of the convolution of the EBLUPs and the residuals, (24).",
    "convolution_shortest": "As convolution, with the closest pair of quantiles.",
    "convolution_scaled": "As convolution, with each sample rescaled to its fitted variance.",
}


class Target(NamedTuple):
    """A range of the future rows: their responses, or else their means."""

    name: str
    start: int
    stop: int
    response: bool = True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    model: Model
    future: Future
    targets: tuple[Target, ...] = field(metadata={"static": True})

    def by_target(self, values: Array) -> dict[str, Array]:
        return {target.name: values[target.start : target.stop] for target in self.targets}

    def answers(self, interval: Interval, *, means: bool, **outcome: Any) -> dict[str, Interval]:
        return {
            name: jax.tree.map(
                lambda values, rows=slice(start, stop): values[rows], interval._replace(status=None)
            )._replace(**{"status": interval.status, **outcome})
            for name, start, stop, response in self.targets
            if response or means
        }


def step(function: Callable[..., Any], cost: float = 5e-5) -> Any:
    return batched(function, size=64, cost=cost, compiler_options=STANDARD)


def fit_model(data: Data, reml: bool) -> kernel.Fit:
    return kernel.fit(data.model, reml)


def _method(name: str) -> Any:
    def without_fit(data: Data, level: float) -> dict[str, Interval]:
        return data.answers(WITHOUT_FIT[name](data.model, data.future, level), means=False)

    def with_fit(data: Data, fit: kernel.Fit, level: float) -> dict[str, Interval]:
        if name == "normal":
            response = np.ones(len(data.future.submodel), bool)
            for target in data.targets:
                response[target.start : target.stop] = target.response
            interval = linear_mixed.normal(data.model, data.future, level, fit, response=response)
        else:
            interval = WITH_FIT[name](data.model, data.future, level, fit)
        outcome = {"status": fit.status, "reasons": kernel.reasons(fit)}
        return data.answers(interval, means=name == "normal", **outcome)

    method: Callable[..., Any] = with_fit if name in WITH_FIT else without_fit
    method.__doc__ = _DESCRIPTIONS[name]
    return step(method, 5e-4 if name.startswith("convolution") else 5e-5)


METHODS = {name: _method(name) for name in _DESCRIPTIONS}
SHARED = {"fit": step(fit_model)}
