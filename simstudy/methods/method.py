"""What a method is. `registry.py` lists them."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum, auto
from functools import cached_property
from inspect import signature

from simstudy.intervals.hypotheses import JointTest
from simstudy.models.interface import Estimates, Model
from simstudy.study import Interval, Parameter

COEFFICIENT = "coefficient"
"""The target of a method that tests coefficients. Other targets are those of `fit.predict`."""

SPREAD = "spread"
"""The target of a method for SDs and ICCs."""

Answers = dict[str, Interval]


class InCheck(Enum):
    """When `simstudy.check` tries a method."""

    ALWAYS = auto()
    IF_SLOW_ONES_ARE_WANTED = auto()
    IF_NAMED = auto()


WhenChecked = InCheck | Callable[[Model, str], InCheck]
"""It may depend on the model and its fitter."""


@dataclass(frozen=True, eq=False)
class Method:
    """From an `Analysis` to an interval for each of its contrasts, or of its quantities.

    answer: after the analysis it may ask by name for `level`, `key` (one for each
        data set) and `seed` (the user's, for points that all data sets share). It gets its
        `options` by name. For a contrast it gives a two-sided interval, and the two-sided p-value
        of `analysis.nulls`. Every estimand and hypothesis is brought to that form.
    description: one sentence for users.
    targets: `COEFFICIENT`, and those of `fit.predict`.
    needs: the abilities that a model must have; see `models/abilities.py`.
    when: a further condition, on the model and its fitter.
    refuses: a condition that a user could mend. It gives the cause, to follow "X does not apply:".
    for_one_fit: options whose default is another outside a study.
    default_for: targets for which it is the default though it is not the first in the registry.
    default_with: abilities, with any of which it is a model's default for all its targets.
    jointly: the test that several contrasts are 0, from the analysis and their matrix,
        [sets or 1, q, p]. It too may ask by name for `key`, `seed` and any of the options.
    by_delta: it also serves smooth functions of the parameters, such as a risk difference, as the
        contrast that is their tangent at the estimates.
    own_fit: the estimates that its tests rest on, where they are not the analysis's.
    cluster_specific: it estimates the coefficients within a cluster, even beside a marginal model.
    of_spreads: what it does for SDs and ICCs, as a method of `Question.spreads`.
    alike: it needs data sets that differ only in their responses, and gets others one at a time.
    size, cost: data sets at a time in a study, and rough seconds for each (a bootstrap: each draw).
    revision: raise it when its results change, so that stores compute them again.
    """

    name: str
    answer: Callable[..., Answers]
    description: str
    _: KW_ONLY
    targets: tuple[str, ...] = (COEFFICIENT,)
    needs: tuple[type, ...] = ()
    when: Callable[[Model, str], bool] | None = None
    refuses: Callable[[Model], str | None] | None = None
    options: Mapping[str, Parameter] = field(default_factory=dict)
    for_one_fit: Mapping[str, int] = field(default_factory=dict)
    default_for: tuple[str, ...] = ()
    default_with: tuple[type, ...] = ()
    in_check: WhenChecked = InCheck.IF_NAMED
    jointly: Callable[..., JointTest] | None = None
    by_delta: bool = True
    own_fit: Callable[..., Estimates] | None = None
    cluster_specific: bool = False
    of_spreads: "Method | None" = None
    alike: bool = False
    size: int = 512
    cost: float = 2e-4
    revision: int = 1

    @cached_property
    def asks_for(self) -> tuple[str, ...]:
        named = signature(self.answer).parameters.keys() & {"level", "key", "seed"}
        return *named, *self.options

    @cached_property
    def jointly_asks_for(self) -> tuple[str, ...]:
        assert self.jointly is not None
        return tuple(signature(self.jointly).parameters.keys() & {"key", "seed", *self.options})

    def suits(self, kind: type[Model]) -> bool:
        return all(issubclass(kind, ability) for ability in self.needs)

    def serves(self, model: Model, fitter: str) -> bool:
        if not self.suits(type(model)) or (self.refuses is not None and self.refuses(model)):
            return False
        return self.when is None or self.when(model, fitter)

    def is_default(self, target: str, kind: type[Model]) -> bool:
        """Though it is not the first in the registry that serves it."""
        return target in self.default_for or issubclass(kind, self.default_with)
