"""The one registry of methods. `fit`, `predict`, studies and `check` all read it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from numbers import Integral, Real

from simstudy.errors import unknown
from simstudy.methods import (
    bootstrap,
    cluster_level,
    conformal,
    known_variances,
    posterior,
    profile,
    recommended,
    robust,
    small_sample,
    wald,
)
from simstudy.methods.method import COEFFICIENT, InCheck, Method
from simstudy.methods.papers import jiang2002, mmrm
from simstudy.methods.papers.yang2013 import entries as yang2013
from simstudy.models.interface import Model
from simstudy.study import Parameter

REGISTRY: list[Method] = [
    small_sample.SATTERTHWAITE,
    wald.TEST,
    wald.BETWEEN_WITHIN,
    small_sample.KENWARD_ROGER,
    profile.PROFILE,
    bootstrap.TEST,
    robust.CR0,
    robust.CR2,
    robust.CR3,
    robust.FAY_GRAUBARD,
    robust.MODEL_BASED,
    cluster_level.CLUSTER_MEANS,
    cluster_level.PERMUTATION,
    recommended.TEST,
    posterior.TEST,
    wald.NORMAL,
    *jiang2002.ENTRIES,
    *mmrm.ENTRIES,
    posterior.RECOMMENDED,
    *known_variances.ENTRIES,
    posterior.OF_GROUPS,
    wald.WITHOUT_EFFECTS,
    *wald.PLUG_INS,
    *bootstrap.OF_PLUG_INS,
    *yang2013.ENTRIES,
    conformal.CONFORMAL,
]
"""For each target, a model's default is the first that serves it. Two entries may share a name, if
one tests coefficients and the other predicts."""


@dataclass(frozen=True, eq=False)
class Offered:
    """The entries that serve one model."""

    entries: Sequence[Method]
    kind: type[Model]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(entry.name for entry in self.entries))

    def named(self, name: str) -> list[Method]:
        return [entry for entry in self.entries if entry.name == name]

    def for_target(self, target: str) -> tuple[str, ...]:
        """The default first."""
        serving = [entry for entry in self.entries if target in entry.targets]
        serving.sort(key=lambda entry: not entry.is_default(target, self.kind))
        return tuple(entry.name for entry in serving)

    @property
    def tests(self) -> tuple[str, ...]:
        return self.for_target(COEFFICIENT)

    @property
    def by_delta(self) -> tuple[str, ...]:
        """The tests that serve smooth functions of the parameters too."""
        able = {x.name for x in self.entries if x.by_delta and COEFFICIENT in x.targets}
        return tuple(name for name in self.tests if name in able)

    @cached_property
    def options(self) -> dict[str, Parameter]:
        return {name: x for entry in self.entries for name, x in entry.options.items()}

    def options_of(self, name: str) -> list[str]:
        return sorted({option for entry in self.named(name) for option in entry.options})

    def option_problems(self, given: Mapping[str, object]) -> Iterator[str]:
        for name, value in given.items():
            if name not in self.options:
                yield unknown("option", name, self.options)
            else:
                yield from _problems(name, value, self.options[name])

    def for_check(self, model: Model, fitter: str, when: InCheck) -> list[str]:
        """A name goes by the entry that is tried most readily."""

        def readiest(name: str) -> InCheck:
            given = [entry.in_check for entry in self.named(name)]
            found = [each(model, fitter) if callable(each) else each for each in given]
            return min(found, key=lambda each: each.value)

        return [name for name in self.names if readiest(name) is when]


def offered(model: Model, fitter: str) -> Offered:
    return Offered([entry for entry in REGISTRY if entry.serves(model, fitter)], type(model))


def refusals(model: Model) -> dict[str, str]:
    """By name, why a method does not serve the model, where it can say."""
    causes = {entry.name: entry.refuses(model) for entry in REGISTRY if entry.refuses}
    return {name: f"{name} does not apply: {cause}" for name, cause in causes.items() if cause}


def offered_to_kind(kind: type[Model]) -> Offered:
    """Where there are no data yet, all that may serve."""
    return Offered([entry for entry in REGISTRY if entry.suits(kind)], kind)


def revision(entries: Sequence[Method], kind: type[Model]) -> int:
    """It rises with the revision of anything that the entries' results rest on."""
    revisions = [entry.revision for entry in entries]
    revisions += [vars(each).get("revision", 1) for each in dict.fromkeys(kind.rests_on())]
    return 1 + sum(each - 1 for each in revisions)


def _problems(name: str, value: object, option: Parameter) -> Iterator[str]:
    if value is None and option.default is None:
        return
    if option.choices is not None:
        if value not in option.choices:
            yield unknown(name, value, option.choices)
    elif (option.kind or type(option.default)) is int:
        least, most = option.at_least or 0, option.at_most
        if not (isinstance(value, Integral) and int(value) >= least):
            yield f"{name} must be a whole number of {least} or more, not {value!r}."
        elif most is not None and int(value) > most:
            yield f"{name} must be at most {most:,}, not {int(value):,}."
    elif option.above is not None and not (
        isinstance(value, Real) and option.above < float(value) < inf
    ):
        yield f"{name} must be a number above {option.above}, not {value!r}."
