"""Run a pipeline's steps over a span of replicates.

Each step works in blocks that start at multiples of its size, and a short block is padded. A
replicate therefore always sits in the same lane of the same compiled kernel, and its records are
the same to the last bit however the work was divided.
"""

import traceback
import warnings
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from simstudy.engine import keys
from simstudy.engine.execution import plain
from simstudy.engine.execution.records import Outcome, Rows
from simstudy.engine.request import jax_settings, sources
from simstudy.engine.request.build import Job
from simstudy.engine.request.steps import Pipeline, Step
from simstudy.engine.store.series import Span, label
from simstudy.errors import SimstudyError, describe, locate, raise_problems, unknown
from simstudy.hypothesis import Combined, Hypotheses
from simstudy.study import CHOSEN_TARGETS

_HOPELESS_AFTER = 20
_LANES = 64  # a NumPy step keeps a replicate in the same one of so many, for its kernels
_ROWS_IN_MEMORY = 2_000_000
IDLE = (-1, -1)


class Watch(NamedTuple):
    """How a worker's parent learns, and overrules, which plain step is running."""

    heartbeat: Any  # two shared integers: the step's place in the pipeline, and the replicate
    faults: Mapping[tuple[int, int], str]  # calls that killed a worker or hung, and must be skipped


class _Block(NamedTuple):
    start: int
    stop: int
    values: Any  # a tree of arrays from a batched step, a list of Outcomes from a plain one
    unstacked: list[Outcome]  # the tree by replicate, once a plain step has asked for it


class BlockRunner:
    def __init__(
        self, pipeline: Pipeline, job: Job, span: Span, watch: Watch | None = None
    ) -> None:
        self._pipeline, self._job, self._span = pipeline, job, span
        self._watch = watch or Watch([*IDLE], {})
        steps = pipeline.steps(pipeline.methods)
        self._places = {step: place for place, step in enumerate(steps)}
        self._on_trial: set[Step] = set()
        self._sizes: dict[Step, int] = {}
        self._streams: dict[Step, np.ndarray] = {}
        self._latest: dict[Step, _Block] = {}

    def tables(
        self, methods: Collection[str], on_trial: Collection[str] = ()
    ) -> Iterator[tuple[str, Span, pa.Table]]:
        """Records by method. One that is `on_trial` stops the run if it fails from the start."""
        if self._span[0] == 0:
            self._on_trial = {self._pipeline.methods[name] for name in on_trial}
        steps = [self._pipeline.methods[name] for name in methods]
        chosen = self._chosen_targets()
        rows = {step: self._rows(step, chosen) for step in steps}
        done, yielded = (dict.fromkeys(steps, self._span[0]) for _ in range(2))
        # The method furthest behind goes next, so one block of each shared step is all we keep.
        while done[step := min(steps, key=done.__getitem__)] < self._span[1]:
            block = self._block(step, done[step])
            with self._blaming(step):
                if step.hints:
                    lanes = np.arange(block.start, block.stop)
                    truth = self._stacked(self._pipeline.simulator, lanes, part=1)
                    rows[step].add_stacked(block.start, truth, block.values)
                else:
                    truths = [each[1] for each in self._simulations(range(block.start, block.stop))]
                    rows[step].add_outcomes(block.start, truths, block.values)
            done[step] = block.stop
            if block.stop == self._span[1] or rows[step].count * len(steps) >= _ROWS_IN_MEMORY:
                with self._blaming(step):
                    table = rows[step].table()
                yield step.name, (yielded[step], block.stop), table
                rows[step], yielded[step] = self._rows(step, chosen), block.stop

    def _hypotheses(self, step: Step) -> Hypotheses:
        return step.hypotheses(self._job.settings) if step.hypotheses else {}

    def _rows(self, step: Step, chosen: Collection[str] | None) -> Rows:
        return Rows(chosen, self._hypotheses(step), self._job.settings["level"])

    def _chosen_targets(self) -> tuple[str, ...] | None:
        """A study says what its targets are by simulating them."""
        chosen, simulator = self._job.settings[CHOSEN_TARGETS], self._pipeline.simulator
        if chosen:
            block = self._block(simulator, self._span[0])
            truths = [block.values[1]] if simulator.hints else [x.value[1] for x in block.values]
            known = dict.fromkeys(name for truth in truths for name in truth)
            for step in self._pipeline.methods.values():
                claims = self._hypotheses(step).items()
                known |= {name: None for name, claim in claims if isinstance(claim, Combined)}
            raise_problems(unknown("target", name, known) for name in chosen if name not in known)
        return chosen

    def compile_in_threads(self, methods: Collection[str], cores: int) -> None:
        """Work out the first block of every step, each as soon as its inputs are there.

        XLA compiles without the GIL, and compiling is most of a short run. All steps are batched.
        """
        self._block(self._pipeline.simulator, self._span[0])
        self._chosen_targets()
        waiting = self._pipeline.steps(methods)[1:]
        running: set[Future[_Block]] = set()
        with ThreadPoolExecutor(cores) as threads:
            while waiting or running:
                ready = [s for s in waiting if all(i in self._latest for i in s.inputs.values())]
                # No more than can start, so that an error or Ctrl-C has little to wait for.
                for step in ready[: cores - len(running)]:
                    waiting.remove(step)
                    running.add(threads.submit(self._block, step, self._span[0]))
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                for future in finished:
                    future.result()

    def simulation(self, replicate: int) -> tuple[Any, Any]:
        return self._simulations(range(replicate, replicate + 1))[0]

    def call(self, step: Step, replicate: int) -> Any:
        """One step on one replicate, with its exceptions and warnings let through."""
        alone = range(replicate, replicate + 1)
        if step.hints:
            return self._outcomes(step, alone)[0].value
        shared = {name: self.call(source, replicate) for name, source in step.inputs.items()}
        return self._prepare(step, alone)[0].run(shared)

    def _block(self, step: Step, replicate: int) -> _Block:
        block = self._latest.get(step)
        if block is None or not block.start <= replicate < block.stop:
            if step not in self._sizes:
                self._sizes[step] = min(step.size(self._job.settings), self._job.largest_batch)
            size = self._sizes[step]
            aligned = replicate - replicate % size
            start, stop = max(aligned, self._span[0]), min(aligned + size, self._span[1])
            if step.hints:
                end = aligned + size if step.hints.compiled else stop
                aligned = aligned if step.hints.compiled else max(aligned, start - start % _LANES)
                lanes = np.arange(aligned, end).clip(start, stop - 1)
                values = self._run_batched(step, lanes, slice(start - aligned, stop - aligned))
            else:
                values = self._run_plain(step, range(start, stop))
            block = self._latest[step] = _Block(start, stop, values, [])
        return block

    def _stream(self, step: Step) -> np.ndarray:
        if step not in self._streams:
            cell = self._job.goal.cell
            self._streams[step] = keys.stream(cell.seed, cell.parameters, step.stream_name)
        return self._streams[step]

    def _simulations(self, replicates: range) -> list[tuple[Any, Any]]:
        return [outcome.value for outcome in self._outcomes(self._pipeline.simulator, replicates)]

    def _outcomes(self, step: Step, replicates: range) -> list[Outcome]:
        """The replicates lie within one of the step's blocks."""
        block = self._block(step, replicates.start)
        places = slice(replicates.start - block.start, replicates.stop - block.start)
        if not step.hints:
            return block.values[places]
        if not block.unstacked:
            from simstudy.engine.execution.kernels import unstack

            block.unstacked.extend(map(Outcome, unstack(block.values, block.stop - block.start)))
        return block.unstacked[places]

    def _stacked(self, step: Step, lanes: np.ndarray, part: int | None = None) -> Any:
        """`part` picks the data or the truth of the simulator."""
        from simstudy.engine.execution.kernels import stack, take

        block = self._block(step, int(lanes[0]))
        places = lanes - block.start
        if not step.hints:
            values = [block.values[place].value for place in places]
            return stack(values if part is None else [each[part] for each in values])
        values = block.values if part is None else block.values[part]
        if places[-1] - places[0] + 1 < len(places):
            return take(values, places)
        if len(places) == block.stop - block.start:
            return values
        return take(values, slice(places[0], places[-1] + 1))

    def _run_batched(self, step: Step, lanes: np.ndarray, real: slice) -> Any:
        from simstudy.engine.execution.kernels import call_batched, take

        inputs: dict[str, Any] = {}
        if step is not self._pipeline.simulator:
            inputs["shared"] = {name: self._stacked(s, lanes) for name, s in step.inputs.items()}
            self._block(self._pipeline.simulator, int(lanes[0]))
        with self._blaming(step):
            if inputs and step.hints and step.hints.listed:
                simulations = self._simulations(range(lanes[0], lanes[-1] + 1))
                inputs["data"], inputs["truth"] = (
                    [simulations[lane - lanes[0]][0] for lane in lanes],
                    simulations[0][1],
                )
            elif inputs:
                inputs["data"], inputs["truth"] = self._stacked(self._pipeline.simulator, lanes)
            values = call_batched(step, self._job.settings, self._stream(step), lanes, inputs)
        return values if real.stop - real.start == len(lanes) else take(values, real)

    def _prepare(self, step: Step, replicates: range) -> list[plain.Call]:
        simulations = None if step is self._pipeline.simulator else self._simulations(replicates)
        return plain.prepare(step, self._job.settings, self._stream(step), replicates, simulations)

    def _run_plain(self, step: Step, replicates: range) -> list[Outcome]:
        # Inputs first: their warnings and their time are not this step's.
        calls = self._prepare(step, replicates)
        inputs = self._inputs(step, replicates)
        heartbeat, place = self._watch.heartbeat, self._places[step]
        outcomes = []
        with jax_settings.pinned(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for replicate, call, given in zip(replicates, calls, inputs, strict=True):
                heartbeat[0], heartbeat[1] = place, replicate
                try:
                    outcomes.append(given if given.failed else call.attempt(given, caught))
                finally:
                    heartbeat[0], heartbeat[1] = IDLE
                if outcomes[-1].failed:
                    self._stop_if_hopeless(step, replicate, outcomes)
        if not all(outcome.failed for outcome in outcomes):
            self._on_trial.discard(step)
        return outcomes

    def _inputs(self, step: Step, replicates: range) -> list[Outcome]:
        """Each call's shared values, with their first warning; or why it cannot be made."""
        inputs = [Outcome({})] * len(replicates)
        for name, source in step.inputs.items():
            pairs = zip(inputs, self._outcomes(source, replicates), strict=True)
            inputs = [plain.with_input(given, name, outcome) for given, outcome in pairs]
        for (place, replicate), fault in self._watch.faults.items():
            if place == self._places[step] and replicate in replicates:
                inputs[replicate - replicates.start] = Outcome(None, fault, failed=True)
        return inputs

    def _stop_if_hopeless(self, step: Step, replicate: int, so_far: list[Outcome]) -> None:
        message = so_far[-1].message
        if step is self._pipeline.simulator:
            raise SimstudyError(
                f"The simulator failed on replicate {replicate} of {self._where()}: {message}"
            )
        last_chance = step in self._on_trial and replicate + 1 == _HOPELESS_AFTER
        if last_chance and all(outcome.failed for outcome in so_far):
            raise SimstudyError(
                f"Stopped: {step} failed on each of the first {_HOPELESS_AFTER} replicates of "
                f"{self._where()}, last with {message}\n"
                "To step into it, run with replicates=1 and replay that replicate."
            )

    def _where(self) -> str:
        return label(self._job.goal.cell.parameters)

    @contextmanager
    def _blaming(self, step: Step) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            origin = traceback.extract_tb(error.__traceback__)[-1].filename
            if isinstance(error, SystemExit) and not sources.is_users_file(origin):
                raise  # a cluster's signal handler ends the task in this way
            cause = str(error) if isinstance(error, SimstudyError) else describe(error)
            if "Tracer" in type(error).__name__ or "Concretization" in type(error).__name__:
                cause += ". In a batched step use jax.numpy, and jnp.where in place of `if`"
            raise SimstudyError(f"In {step}, at {self._where()}: {cause}{locate(error)}") from error
