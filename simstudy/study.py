"""The contract: what a study and a method are.

A study is made of *steps*, each a function of one replicate:

    simulate(rng or key, ...) -> (data, truth)      truth is {target: number or vector}
    shared(data, ...)         -> anything           a fit that several methods rest on
    method(data, ...)         -> {target: Interval}

After the first, a step's arguments are filled by name. It may ask for any parameter or option of
the study, any shared step, `level`, `truth` (for an oracle), and its own random numbers: `key` in
a `batched` step, `rng` (a NumPy Generator) in a plain one. Stored results depend only on the
options that a method asks for, itself or through a shared step.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

from simstudy.hypothesis import Hypotheses

Settings = Mapping[str, Any]
"""A cell's parameters, the options and `level`, by name."""

CHOSEN_TARGETS = "chosen targets"
"""The setting that holds a run's `targets`, or None. No parameter or argument can have this name,
so a batched step gets it through `needs`, and may then skip the other targets."""


class Status(IntEnum):
    """How a replicate ended. `OK` and `BOUNDARY` are scored; the others count as failed."""

    OK = 0
    BOUNDARY = 1
    NOT_CONVERGED = 2
    ERROR = 3


def first_reason(reasons: Mapping[str, Any] | None) -> str:
    """The first that applies anywhere."""
    return next((text for text, applies in (reasons or {}).items() if applies.any()), "")


class Interval(NamedTuple):
    """A method's answer for one target. Every field is a scalar or has the truth's shape.

    Leave the limits out for a point estimate. A NaN in the estimate or in a given limit turns a
    scored status into `ERROR`.

    `reasons` maps a message to whether it applies; the first that does is stored with the record.
    `diagnostics` are stored as further columns, and the summary gives their means.
    `p_value` is of the test that the target is 0, or of an estimand's own hypothesis. With it,
    power counts p-values up to 1 - level.
    `truth` takes the place of the simulator's, for a method that aims at another value of the
    target, as a GEE aims at the population-averaged coefficient.
    """

    estimate: Any
    lower: Any = None
    upper: Any = None
    se: Any = None
    status: Any = Status.OK
    reasons: Mapping[str, Any] | None = None
    diagnostics: Mapping[str, Any] | None = None
    p_value: Any = None
    truth: Any = None


@dataclass(frozen=True)
class Parameter:
    """A value that the user can set and sweep, with the range that it must lie in.

    `kind` is `int`, `float`, `str`, `bool` or `tuple`, and defaults to the type of `default`.
    A default of None makes the value optional. In a `batched` step a float is traced, so a sweep
    over it compiles once; every other kind is static.

    With `load`, the user gives a file's path and steps receive `load(path)`, which is a tree of
    arrays. The cell is then identified by that content. `load` gets None if no path was given.
    """

    default: Any
    help: str = ""
    _: KW_ONLY
    kind: type | None = None
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None
    choices: Sequence[Any] | None = None
    load: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class Batched:
    """A step written in JAX. See `batched`."""

    function: Callable[..., Any]
    _: KW_ONLY
    size: int | Callable[[Settings], int] = 256
    cost: float | Callable[[Settings], float] = 2e-5
    vectorized: bool = False
    needs: Mapping[str, str] = field(default_factory=dict)
    revision: int = 1
    compiler_options: Mapping[str, Any] = field(default_factory=dict)
    compiled: bool = True
    listed: bool = False
    hypotheses: Callable[[Settings], Hypotheses] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def batched(function: Callable[..., Any] | None = None, /, **hints: Any) -> Any:
    """Mark a step as pure JAX: it is compiled in float64 and mapped over replicates.

    Use it as `@batched` or with hints, of which `size` and `cost` may be functions of the settings:

    size: replicates a call, rounded down to a power of two. A step never takes more than the
        steps that it rests on. Lower it where one replicate needs much time or memory.
    cost: rough seconds a replicate on one core, for sizing chunks and cluster tasks.
    vectorized: the function handles the leading replicate axis itself, on the data, `key`,
        `truth`, shared results and all it returns. Replicates must not affect each other.
    needs: {argument: name}, where an argument is not called as what it asks for.
    revision: when a built-in step's results change, raise it above every revision in its study,
        so that stores recompute it and all that rests on it.
    compiler_options: passed to `jax.jit`.
    compiled: if False, the function is NumPy and is called as it stands, on a block of replicates
        like a vectorized one. Its `key` is then two 32-bit words for each replicate.
    listed: a step that is not compiled gets its data as a list, with an entry for each replicate.
    hypotheses: from the settings, what is tested about some targets. Those of the simulator or of a
        method hold for every method of the study that has none of its own.
    """
    return partial(Batched, **hints) if function is None else Batched(function, **hints)


class Wording(NamedTuple):
    """Sentences for a protocol. `counts` is a phrase: the size in all, and for each arm."""

    assumptions: str
    analysis: str
    counts: str
    design: str


class ForPlans(NamedTuple):
    """wording: from a cell's settings and a method's name, the parts of a plan's paragraph.
    freed: the same study with a parameter for each coefficient, so that its truth can be moved.
    """

    wording: Callable[[Settings, str], Wording]
    freed: Callable[[], "Study"]


@dataclass(frozen=True, repr=False)
class Study:
    """A simulator, the methods to compare on its data, and the values that can be set.

    methods: by name, or a list of functions that go by their own names.
    parameters: what the data depend on. A plain value is a default, and a list is a grid.
    options: what only methods depend on, such as `bootstrap`. Changing one keeps the data.
    shared: steps that run once a replicate, however many methods ask for them.
    check: returns a message for each problem that spans several settings. It is also given
        `methods`, the names asked for, and runs before anything is compiled.
    memory: rough peak bytes for one replicate; it bounds batches and refuses huge designs.
    default_methods: the names of those that run when none is named; otherwise all do.
    description, targets: what is simulated, and what each target is, in words for the report.
    unavailable: for a method that a user may expect but the study lacks, the message that says why.
    note: what a reader must know about the results. It is printed under the summary.
    outline: from a cell's settings, a few sentences on what one data set looks like. A run and a
        plan print them.
    for_plans: what `mixed_study` knows of a study beyond these, for `plan`.
    """

    simulate: Callable[..., Any]
    methods: Mapping[str, Callable[..., Any]] | Sequence[Callable[..., Any]]
    _: KW_ONLY
    parameters: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    shared: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    name: str | None = None
    check: Callable[[Settings], Iterable[str]] | None = None
    memory: Callable[[Settings], float] | None = None
    note: str = ""
    default_methods: Sequence[str] | None = None
    unavailable: Mapping[str, str] = field(default_factory=dict)
    description: str = ""
    targets: Mapping[str, str] = field(default_factory=dict)
    outline: Callable[[Settings], str] | None = None
    for_plans: ForPlans | None = None

    @property
    def hypotheses(self) -> Callable[[Settings], Hypotheses] | None:
        """From a cell's settings, what its estimands test. Any other target is tested against 0."""
        methods = self.methods.values() if isinstance(self.methods, Mapping) else self.methods
        steps = [step for step in (self.simulate, *methods) if isinstance(step, Batched)]
        return next((step.hypotheses for step in steps if step.hypotheses), None)

    def sample(self, seed: int = 1, **cell: Any) -> Any:
        """One data set, without a run: that of replicate 0 in a run with this seed and cell.

        A parameter that is not named has its default, or the first value of its grid.
        """
        from simstudy.engine.results import preview

        return preview.sample(self, seed, cell)

    def describe(self, **cell: Any) -> str:
        """What one data set of a cell looks like, in words. It is empty without an `outline`."""
        from simstudy.engine.results import preview

        return preview.describe(self, cell)

    def __repr__(self) -> str:
        from simstudy.engine.results import preview

        return preview.study_text(self)
