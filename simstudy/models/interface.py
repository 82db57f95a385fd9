"""What every model offers. Methods and verbs are written against this, and `abilities.py`.

A `Model` is a design with the responses of some data sets. Everything that it returns has a first
axis of those data sets, and is in the user's units. Its kernels, their scaling and their padding
stay behind it.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.errors import SimstudyError, unknown
from simstudy.families.family import Family, Predictors
from simstudy.families.sampling import draw_responses
from simstudy.models.arrays import Arrays, Effects, Parameters, predictors
from simstudy.models.simulate import NORMAL, Shapes, Simulated, draw_effects, draw_errors
from simstudy.numerics import threefry
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Status

Kernel = TypeVar("Kernel")
"""A fit as the model's own kernel gives it."""

UNDETERMINED = "The data do not determine the fixed effects."
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Estimates(Generic[Kernel]):
    """loglik: with all constants; the restricted one for REML, and NaN where a fitter has none.
    reasons: for each message, the data sets whose status it explains.
    further_se: of the further predictors' coefficients.
    """

    fitter: str
    coef: NDArray
    coef_cov: NDArray
    loglik: NDArray
    status: NDArray
    reasons: Mapping[str, NDArray]
    kernel: Kernel
    further_se: Mapping[str, NDArray] = field(default_factory=dict)

    @property
    def scored(self) -> NDArray:
        return self.status <= Status.BOUNDARY

    def take(self, sets: NDArray) -> Self:
        return replace(
            self,
            coef=self.coef[sets],
            coef_cov=self.coef_cov[sets],
            loglik=self.loglik[sets],
            status=self.status[sets],
            reasons={text: applies[sets] for text, applies in self.reasons.items()},
            kernel=selected(self.kernel, sets),
            further_se=selected(self.further_se, sets),
        )

    def failed_where(self, failed: NDArray, reason: str) -> Self:
        """With an error that the kernel could not see."""
        if not failed.any():
            return self
        others = {text: applies & ~failed for text, applies in self.reasons.items()}
        reasons = others | {reason: failed | others.get(reason, False)}
        return replace(self, status=np.where(failed, Status.ERROR, self.status), reasons=reasons)


class Forecast(NamedTuple):
    """Of future responses. `df` is that of the variance: [sets] if exact, or else [sets, rows]."""

    mean: NDArray
    variance: NDArray
    df: NDArray | float = np.inf


class Prediction(NamedTuple):
    """The predictors at some rows, each [sets, rows], with their mean squared error.

    mse_for_mean: of `Family.equivalent_eta`, which counts the errors of the other predictors.
    df: of the MSE, as in `Forecast`.
    response: for a Gaussian model, a future response.
    failures: for each message, the rows that have no prediction though the fit succeeded.
    effects: [sets, rows, q], each row's predicted effects, from a model that finds them on the way.
    """

    at: Predictors
    mse: NDArray
    mse_for_mean: NDArray
    df: NDArray | float = np.inf
    response: Forecast | None = None
    failures: Mapping[str, NDArray] = {}
    effects: NDArray | None = None


class Model(ABC, Generic[Kernel]):
    """design: with `y` as [sets, rows]. Its groups are those of every data set.
    used: [sets, rows], or None where every row counts.
    """

    name: ClassVar[str]
    """In the names of stored checks."""
    revision: ClassVar[int] = 1
    """Raise it when the class's results change. Stores then compute again all that rests on it."""

    def __init__(self, design: Design, used: NDArray | None = None) -> None:
        self.design, self.used = design, used
        self._fits: dict[str, Estimates[Kernel]] = {}

    def __len__(self) -> int:
        return len(self.design.y)

    @classmethod
    def rests_on(cls) -> "list[type[Model]]":
        """The classes whose revisions count for its results."""
        return [each for each in cls.__mro__ if issubclass(each, Model)]

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    def family(self) -> Family:
        return self.design.distribution

    @property
    def kept(self) -> NDArray:
        """The rows that count, as [sets or 1, rows]."""
        return np.ones((1, self.design.n_rows), bool) if self.used is None else self.used

    @cached_property
    def varies(self) -> bool:
        """Whether its data sets differ in more than their responses."""
        return len(self) > 1 and (self.used is not None or self.design.varies)

    @cached_property
    def arrays(self) -> Arrays:
        return Arrays.of(self.design, self.used)

    # Other data for the same model.

    def on(self, design: Design, used: NDArray | None = None) -> Self:
        return type(self)(design, used)

    def take(self, sets: NDArray) -> Self:
        return self.on(self.design.of_sets(sets), None if self.used is None else self.used[sets])

    def one(self, index: int) -> Self:
        """One data set, whose design has no axis of data sets but in `y`."""
        design = replace(self.design.of_sets(index), y=self.design.y[index][None])
        return self.on(design, None if self.used is None else self.used[index][None])

    def with_responses(self, y: NDArray, used: NDArray | None = None) -> Self:
        """The design must be that of one data set."""
        return self.on(replace(self.design, y=y), used)

    def pieces(self, count: int, extra_rows: int = 0) -> list[NDArray]:
        """The numbers up to `count`, in runs of as many data sets as may be copied at once."""
        size = max(
            _NUMBERS_AT_ONCE // (self.design.n_rows + extra_rows) // self.design.spanned.shape[-1],
            1,
        )
        return np.split(np.arange(count), range(size, count, size))

    def in_order(self, index: int) -> Self:
        """One data set, with a row for each observation, in an order that its values decide.

        Random numbers go by the row, so a method that draws them starts from this.
        """
        one = self.one(index)
        design = one.design.take(one.kept[0] & (one.design.trials > 0)).unfolded()
        keys = [design.y[0], design.trials, design.offset, *design.X.T]
        if design.weights is not None:
            keys.append(design.weights)
        for own in design.further.values():
            keys += [own.offset, *own.X.T]
        for effect in design.random:
            keys += [*effect.Z.T, effect.group.codes]
        if design.repeated:
            keys += [*design.repeated.times.T, design.repeated.subject.codes]
        return self.on(design.take(np.lexsort(keys)))

    # Fitting.

    @property
    @abstractmethod
    def fitters(self) -> tuple[str, ...]:
        """The values of `fit`'s argument `method`, with the default first."""

    def fitter_named(self, method: object) -> str:
        if method is None:
            return self.fitters[0]
        if (name := str(method).lower()) not in self.fitters:
            kind = f"method for a {self.family.name} model"
            raise SimstudyError(unknown(kind, name, self.fitters))
        return name

    def likelihood_fitter(self, fitter: str) -> str:
        """The fitter nearest to this one that maximises the full likelihood."""
        return fitter

    def quickest_fitter(self, fitter: str) -> str:
        """For refits that need only be near the fit by this one."""
        return fitter

    def fit(self, fitter: str) -> Estimates[Kernel]:
        """It is kept, so that methods share it."""
        if fitter not in self._fits:
            self._fits[fitter] = self._fit(fitter)
        return self._fits[fitter]

    @abstractmethod
    def _fit(self, fitter: str) -> Estimates[Kernel]: ...

    def check_design(self) -> None:
        """Refuse a design of one data set that no responses could fit."""

    def check_responses(self) -> None:
        """Refuse a user's one data set, where a study would record a failure."""

    def n_parameters(self, fitter: str) -> int:
        design = self.design
        further = sum(len(own.names) for own in design.further.values())
        variances = sum(x.pattern.size for x in design.random) + bool(design.one_dispersion)
        return len(design.names) + further + variances + self.family.n_thresholds

    @abstractmethod
    def parameters(self, estimates: Estimates[Kernel]) -> Parameters: ...

    def effects(self, estimates: Estimates[Kernel]) -> Effects:
        """The predicted random effects."""
        return []

    def best_effects(self, estimates: Estimates[Kernel]) -> Effects:
        """Their means given the data, where the model has them; otherwise their modes."""
        return self.effects(estimates)

    def effects_with_errors(
        self, estimates: Estimates[Kernel], term: int
    ) -> tuple[NDArray, NDArray]:
        """A term's effects, and the roots of their prediction errors' mean squares.

        Each is the prediction for a row that holds nothing but a 1 in the effect's column.
        """
        own = self.design.random[term]
        levels, q = own.group.n_known, len(own.names)
        first = np.unique(own.group.codes, return_index=True)[1]
        rows = self.design.take(first.repeat(q)).with_arrays(lambda array, _: 0 * array)
        random = list(rows.random)
        random[term] = replace(random[term], Z=np.tile(np.eye(q), (levels, 1)), predictor="eta")
        rows = replace(rows, random=tuple(random), weights=None, repeated=None)
        found = self.predict(estimates, rows)
        se = np.sqrt(np.maximum(found.mse, 0))
        return found.at.eta.reshape(-1, levels, q), se.reshape(-1, levels, q)

    def linearised(self, estimates: Estimates[Kernel]) -> Design:
        """The design whose X and Z are the derivatives of eta."""
        return self.design

    @abstractmethod
    def predict(self, estimates: Estimates[Kernel], rows: Design) -> Prediction:
        """In `rows`, a level past the known ones is a new one."""

    # Simulating.

    def predictors(self, parameters: Parameters, effects: Effects | None = None) -> Predictors:
        """At its own rows. Without `effects`, at effects of zero."""
        return predictors(self.arrays, parameters, effects)

    def variance(self, at: Predictors) -> NDArray:
        """Of each response, given the effects."""
        variance = self.family.variance(at, self.design.trials)
        if self.design.weights is None or self.design.counts_rows:
            return variance
        return variance / self.design.weights

    def draw_effects(
        self, keys: NDArray, parameters: Parameters, shapes: Shapes = NORMAL
    ) -> Effects:
        return draw_effects(keys, self.arrays, parameters.roots, shapes.effects)

    def simulate(
        self,
        keys: NDArray,
        parameters: Parameters,
        effects: Effects | None = None,
        shapes: Shapes = NORMAL,
    ) -> Simulated:
        """A data set for each key, with new effects unless they are given.

        It reads no responses, and here the groups' codes too may differ between data sets.
        """
        if effects is None:
            for_effects, keys = threefry.split(keys, 2)
            effects = self.draw_effects(for_effects, parameters, shapes)
        at = self.predictors(parameters, effects)
        at = at.with_eta(np.broadcast_to(at.eta, (len(keys), self.design.n_rows)))
        if self.family.linear:
            drawn = draw_errors(shapes.errors, keys, self.design.n_rows)
            y = at.eta + self._errors(drawn, at, parameters)
        else:
            y = draw_responses(self.family, keys, at, self.design.trials)
        return Simulated(y, at, effects)

    def mean_given(self, parameters: Parameters, drawn: Simulated, known: NDArray) -> NDArray:
        """The eta that `predict` aims at in each simulated row, from the `known` rows."""
        return drawn.at.eta

    def _errors(self, drawn: NDArray, at: Predictors, parameters: Parameters) -> NDArray:
        """Gaussian errors, from independent draws of variance 1."""
        return np.sqrt(self.variance(at)) * drawn
