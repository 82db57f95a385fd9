"""A study's functions, with their arguments resolved by name."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from simstudy.engine.keys import identity
from simstudy.engine.request import jax_settings, sources
from simstudy.engine.request.built_in import built_in_study, built_in_version, own_name
from simstudy.engine.request.reach import Reach, reach_of
from simstudy.engine.request.references import resolved
from simstudy.engine.request.sending import ModuleState
from simstudy.engine.request.slow import explained_if_slow
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.hypothesis import Hypotheses
from simstudy.study import CHOSEN_TARGETS, Batched, Settings, Study

_PLAIN_SIZE = 64
_PLAIN_COST = 1e-3
_BATCH_BYTES = 2**29


@dataclass(frozen=True, eq=False)
class Step:
    role: str  # simulator, shared step or method
    name: str
    function: Callable[..., Any]
    hints: Batched | None  # None for plain Python
    settings: Mapping[str, str]  # argument -> parameter, option or `level`
    inputs: Mapping[str, "Step"]  # argument -> shared step
    random: str | None  # the argument that takes its key or Generator
    truth: str | None  # the argument that takes the truth
    version: str
    built_in: bool  # it and all that it rests on belong to a built-in scenario
    reach: Reach  # the user's code in it
    hypotheses: Callable[[Settings], Hypotheses] | None = None  # that its answers are judged by

    def __str__(self) -> str:
        return f"{self.role} '{self.name}'" if self.name else f"the {self.role}"

    @property
    def stream_name(self) -> str:
        return f"shared {self.name}" if self.role == "shared step" else self.name

    def with_inputs(self) -> list["Step"]:
        """This step and every shared step that it rests on."""
        below = [step for direct in self.inputs.values() for step in direct.with_inputs()]
        return list(dict.fromkeys([*below, self]))

    def asks_for(self) -> set[str]:
        return {name for step in self.with_inputs() for name in step.settings.values()}

    def size(self, settings: Settings) -> int:
        """Replicates a call: a power of two, so that a block lies within one of each input's."""
        own = _hint(self.hints.size, settings) if self.hints else _PLAIN_SIZE
        return min([power_of_two(own), *(step.size(settings) for step in self.inputs.values())])

    def cost(self, settings: Settings) -> float:
        return _hint(self.hints.cost, settings) if self.hints else _PLAIN_COST


def _hint(hint: Any, settings: Settings) -> Any:
    return hint(settings) if callable(hint) else hint


def power_of_two(at_most: float) -> int:
    return 1 << (max(int(at_most), 1).bit_length() - 1)


def name_of(function: Any) -> str:
    while isinstance(function, Batched | partial):
        function = function.function if isinstance(function, Batched) else function.func
    if isinstance(function, str):
        return function.rpartition(":")[2]
    return getattr(function, "__name__", type(function).__name__)


def named_methods(methods: Any) -> list[tuple[str | None, Any]]:
    if isinstance(methods, Mapping):
        return [(str(name), method) for name, method in methods.items()]
    return [(None, item) for item in (methods if isinstance(methods, list | tuple) else [methods])]


def study_methods(study: Study) -> dict[str, Callable[..., Any]]:
    return distinct_methods(
        [(name or name_of(method), method) for name, method in named_methods(study.methods)]
    )


def distinct_methods(methods: list[tuple[str, Any]]) -> dict[str, Callable[..., Any]]:
    by_name = dict(methods)
    raise_problems(
        f"Two methods are named '{name}'. Rename one, or give methods as {{name: function}}."
        for name, method in methods
        if by_name[name] is not method
    )
    if not by_name:
        raise SimstudyError("methods is empty; name at least one.")
    return by_name


class Pipeline:
    """The simulator and the chosen methods of one study."""

    def __init__(self, study: Study, methods: Mapping[str, Callable[..., Any]]) -> None:
        self._study = study
        self._built_in = built_in_study(study)
        self.float64 = jax_settings.uses_float64()  # in plain steps
        self.checked_cells: set[str] = set()  # whose data this process has compared with the store
        self._shared: dict[str, Step | None] = {}
        self.simulator = self._resolve("simulator", "", study.simulate, study.parameters)
        self._settings = [*study.parameters, *study.options, "level", CHOSEN_TARGETS]
        self.methods = {
            name: self._resolve("method", name, function, self._settings)
            for name, function in methods.items()
        }
        own = study_methods(study)
        # The study's own method in a file is another object each time that it is resolved.
        self.guests = [
            name
            for name, function in methods.items()
            if own.get(name) is not function and not isinstance(own.get(name), str)
        ]
        compiled = [x for x in self.steps(self.methods) if x.hints and x.reach.functions]
        jax_settings.forget_traces_of_other_code({step.version for step in compiled})

    def __getstate__(self) -> tuple[Any, ...]:
        # Workers need only the chosen steps, and the rest of a study may not pickle.
        kept = {"simulator": self.simulator, "methods": self.methods, "float64": self.float64}
        modules = ModuleState(step.reach for step in self.steps(self.methods))
        # The settings go first: JAX arrays are unpickled in the precision that is set.
        return jax_settings.UsersSettings(), kept, modules

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        vars(self).update(state[1], checked_cells=set())

    def steps(self, methods: Collection[str]) -> list[Step]:
        used = [step for name in methods for step in self.methods[name].with_inputs()]
        return [self.simulator, *dict.fromkeys(used)]

    def version_of(self, name: str) -> str | None:
        """Of one of the study's methods that was not chosen; None if it has no such method."""
        method = study_methods(self._study).get(name)
        if method is None:
            return None
        return self._resolve("method", name, resolved(method), self._settings).version

    @property
    def has_plain_steps(self) -> bool:
        return any(step.hints is None for step in self.steps(self.methods))

    def largest_batch(self, settings: Settings) -> int:
        memory = self._study.memory(settings) if self._study.memory else 1
        return min(self.simulator.size(settings), power_of_two(_BATCH_BYTES / max(memory, 1)))

    def _resolve(self, role: str, name: str, given: Any, settings: Collection[str]) -> Step:
        label = f"The {role} '{name}'" if name else f"The {role}"
        hints = given if isinstance(given, Batched) else None
        function = hints.function if hints else given
        if not callable(function):
            raise SimstudyError(f"{label} is not a function: {given!r}.")
        arguments = list(inspect.signature(function).parameters.values())
        own_random, other_random = ("key", "rng") if hints else ("rng", "key")
        if not arguments:
            first = own_random if role == "simulator" else "data"
            raise SimstudyError(f"{label} must take `{first}` as its first argument.")
        if other_random in {argument.name for argument in arguments} - set(settings):
            raise SimstudyError(
                f"{label} asks for `{other_random}`. A JAX function, marked @simstudy.batched, "
                "takes `key`; a plain one takes `rng`, a NumPy Generator."
            )
        offered = [*settings]
        if role != "simulator":
            offered += [own_random, "truth", *self._study.shared]
        asked = _asked(label, function, arguments[1:], hints.needs if hints else {}, offered)
        by_name = {wanted: argument for argument, wanted in asked.items()}
        inputs = {
            argument: self._shared_step(wanted)
            for argument, wanted in asked.items()
            if wanted in self._study.shared
        }
        for step in inputs.values():
            if hints and not step.hints:
                raise SimstudyError(f"{label} is batched, so its {step} must be batched too.")
        version = self._built_in_version(role, name, given, inputs.values())
        reach = Reach()
        if not version:
            with explained_if_slow():
                reach = reach_of(given)
        sources.forget_if_edited({module: file for module, file, _ in reach.imported_later})
        code = reach.digest
        if self.float64 and not hints and reach.libraries & jax_settings.JAX_LIBRARIES:
            code = identity(code, "float64")
        hypotheses = hints.hypotheses if hints else None
        if role == "method" and hypotheses is None and (hypotheses := self._study.hypotheses):
            code = identity(code, reach_of(hypotheses).digest)
        return Step(
            role,
            name,
            function,
            hints,
            settings={argument: wanted for argument, wanted in asked.items() if wanted in settings},
            inputs=inputs,
            random=by_name.get(own_random),
            truth=by_name.get("truth"),
            version=version or identity(code, [s.version for s in inputs.values()]),
            built_in=version is not None,
            reach=reach,
            hypotheses=hypotheses,
        )

    def _built_in_version(
        self, role: str, name: str, given: Any, inputs: Collection[Step]
    ) -> str | None:
        study = self._built_in
        if study is None or not all(step.built_in for step in inputs):
            return None
        steps = {"simulator": {"": study.simulate}, "shared step": study.shared}
        own = own_name(steps[role] if role in steps else study_methods(study), name, given)
        if own is None:
            return None
        below = [step.hints for direct in inputs for step in direct.with_inputs()]
        revision = max(
            each.revision if isinstance(each, Batched) else 1 for each in [given, *below]
        )
        return built_in_version(str(study.name), role, own, revision)

    def _shared_step(self, name: str) -> Step:
        if name not in self._shared:
            self._shared[name] = None
            function = self._study.shared[name]
            self._shared[name] = self._resolve("shared step", name, function, self._settings)
        step = self._shared[name]
        if step is None:
            raise SimstudyError(f"The shared step '{name}' depends on itself.")
        return step


def _asked(
    label: str,
    function: Callable[..., Any],
    arguments: list[inspect.Parameter],
    needs: Mapping[str, str],
    offered: list[str],
) -> dict[str, str]:
    """Argument -> the name that fills it."""
    bound = function.keywords if isinstance(function, partial) else {}
    asked = {}
    for argument in arguments:
        if argument.name in bound or argument.kind in (
            argument.VAR_POSITIONAL,
            argument.VAR_KEYWORD,
        ):
            continue
        wanted = needs.get(argument.name, argument.name)
        if wanted in offered:
            asked[argument.name] = wanted
        elif argument.default is argument.empty or argument.name in needs:
            names = [name for name in offered if name != CHOSEN_TARGETS]
            raise SimstudyError(f"{label}: {unknown('argument', wanted, names)}")
    return asked
