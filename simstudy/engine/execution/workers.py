"""Run tasks, in this process or in joblib's worker processes.

Each worker has an executor to itself, so that when one dies its task is known and the others go on.
A shared heartbeat tells which call of a plain Python step was running.
"""

import os
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import psutil

from simstudy.engine.cores import usable_cores
from simstudy.engine.execution.blocks import IDLE, Watch
from simstudy.engine.execution.plan import Task, split_by_cost
from simstudy.engine.execution.task import Order, run_task
from simstudy.engine.request.build import Request
from simstudy.engine.request.sending import pickled
from simstudy.engine.request.steps import Pipeline
from simstudy.engine.store import files
from simstudy.engine.store.series import label
from simstudy.errors import SimstudyError, describe, locate

# XLA ignores its own thread flags, but obeys PJRT_NPROC.
ONE_THREAD = dict.fromkeys(
    ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)
# A young process's glibc hands freed arrays back at once, and faults them in again, which can more
# than double the time of a NumPy method. These are the limits that it would grow to.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
_POLL_SECONDS = 0.1
_MOST_UNEXPLAINED_DEATHS = 4

Call = tuple[int, int]
Work = Callable[..., Any]  # `run_task`, or a function with its arguments
Done = Callable[[Task, Any], None]

_in_worker: dict[str, Any] = {}


def jax_platforms() -> dict[str, str]:
    """The CPU, unless the user chose: on a GPU, each process would claim most of its memory."""
    return {"JAX_PLATFORMS": os.environ.get("JAX_PLATFORMS", "cpu")}


def _start_worker(parent: int, heartbeat: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends us, without a traceback
    # loky takes 300 MB of compiled kernels for a leak, and would replace the worker and them.
    # If this private name goes, that costs only the time to compile again.
    if loky := sys.modules.get("joblib.externals.loky.process_executor"):
        vars(loky)["_MAX_MEMORY_LEAK_SIZE"] = float("inf")
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _in_worker["heartbeat"] = shared = np.asarray(np.memmap(heartbeat, np.int64, "r+"))
    shared[2] = os.getpid()


def _end_with(parent: int) -> None:
    """By psutil, since on Windows `os.getppid` still gives a parent that has ended."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(2 * _POLL_SECONDS)
    os._exit(1)


def _load(pickle: bytes) -> Pipeline:
    try:
        return cloudpickle.loads(pickle)
    except SimstudyError:
        raise
    except (Exception, SystemExit) as error:
        raise SimstudyError(
            f"A worker process cannot load the study: {describe(error)}{locate(error)}"
        ) from error


def _run_in_worker(work: Work, pipeline: bytes, order: Order, faults: dict[Call, str]) -> Any:
    if "pipeline" not in _in_worker:
        _in_worker["pipeline"] = _load(pipeline)
    return work(_in_worker["pipeline"], order, Watch(_in_worker["heartbeat"].data, faults))


@contextmanager
def _holding_interrupts() -> Iterator[None]:
    """A process started here inherits the mask, so that signals meant for the parent spare it.

    Those are Ctrl-C, and the warning that Slurm sends to all of a task before its time limit.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGUSR2})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Worker:
    def __init__(self, out: Path) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        self._file = files.scratch_file(out)
        with files.explaining_write_errors(out):
            self._file.write_bytes(np.array([*IDLE, 0], np.int64).tobytes())
        self._heartbeat = np.memmap(self._file, np.int64, "r")
        with _holding_interrupts():
            self._executor = ProcessPoolExecutor(
                1,
                initializer=_start_worker,
                initargs=(os.getpid(), self._file),
                env=ONE_THREAD | _KEEP_FREED_MEMORY | jax_platforms(),
            )
        self._watched: tuple[Call, float] = (IDLE, 0.0)
        self.timed_out = False

    @property
    def call(self) -> Call:
        place, replicate = self._heartbeat[:2].tolist()
        return IDLE if place < 0 or replicate < 0 else (place, replicate)  # caught between writes

    def submit(self, *arguments: Any) -> Future[Any]:
        self._watched = (IDLE, 0.0)
        try:
            with _holding_interrupts():
                return self._executor.submit(_run_in_worker, *arguments)
        except BrokenExecutor as error:  # it died between two tasks
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def enforce(self, timeout: float) -> None:
        if self.call != self._watched[0]:
            self._watched = (self.call, time.monotonic())
        elif self.call != IDLE and time.monotonic() - self._watched[1] > timeout:
            self.timed_out = True
            with suppress(psutil.Error):
                process = psutil.Process(int(self._heartbeat[2]))
                for member in [*process.children(recursive=True), process]:
                    member.kill()

    def close(self) -> None:
        self._executor.shutdown(wait=True, kill_workers=True)
        with suppress(OSError):
            self._file.unlink()


class Pool:
    """Workers that last over several rounds of tasks. With none, tasks run in this process."""

    def __init__(
        self, request: Request, stopping: threading.Event | None = None, *, tallying: bool = False
    ) -> None:
        self._request, self._tallying = request, tallying
        self.stopping = stopping or threading.Event()  # once set, no further task starts
        self._workers: dict[int, _Worker] = {}
        self._faults: dict[Task, dict[Call, str]] = {}
        self._deaths: Counter[tuple[Task, Call]] = Counter()
        self._first_jobs = {
            series.method: index
            for index, job in reversed(list(enumerate(request.jobs)))
            for series in job.goal.series
        }

    def close(self) -> None:
        with _holding_interrupts():
            while self._workers:
                self._workers.popitem()[1].close()

    def run(self, tasks: Sequence[Task], workers: int, done: Done, work: Work = run_task) -> None:
        request = self._request
        # Plain Python can crash or hang, so it never runs in the parent.
        if workers > 1 or request.pipeline.has_plain_steps:
            self._run_in_workers(tasks, min(workers, len(tasks)), done, work)
            return
        cores = request.workers or usable_cores()
        for task in tasks:
            if not self.stopping.is_set():
                done(task, work(request.pipeline, self._order(task), cores=cores))

    def _order(self, task: Task) -> Order:
        job, out = self._request.jobs[task.job], self._request.out.absolute()
        on_trial = {name for name in task.methods if self._first_jobs[name] == task.job}
        return Order(job, task, out, on_trial, self._tallying, self._request.began)

    def _run_in_workers(self, tasks: Sequence[Task], count: int, done: Done, work: Work) -> None:
        request, pipeline = self._request, pickled(self._request.pipeline)
        queues = [deque(group) for group in split_by_cost(request, tasks, count)]
        running: dict[int, tuple[Task, Future[Any]]] = {}
        poll = _POLL_SECONDS if request.timeout else 1  # waking often would slow the workers
        while running or (any(queues) and not self.stopping.is_set()):
            for slot in set(range(count)) - set(running):
                if any(queues) and not self.stopping.is_set():
                    task = queues[slot].popleft() if queues[slot] else max(queues, key=len).pop()
                    if slot not in self._workers:
                        self._workers[slot] = _Worker(request.out.absolute())
                    order, faults = self._order(task), self._faults.get(task, {})
                    running[slot] = task, self._workers[slot].submit(work, pipeline, order, faults)
            wait([future for _, future in running.values()], poll, FIRST_COMPLETED)
            for slot, (task, future) in list(running.items()):
                if not future.done():
                    if request.timeout:
                        self._workers[slot].enforce(request.timeout)
                    continue
                del running[slot]
                if isinstance(future.exception(), BrokenExecutor):
                    self._note_death(self._workers.pop(slot), task, future)
                    queues[slot].appendleft(task)
                else:
                    done(task, future.result())

    def _note_death(self, worker: _Worker, task: Task, future: Future[Any]) -> None:
        """One death may come from outside. A call that is there at two is skipped and recorded."""
        call = worker.call
        worker.close()
        self._deaths[task, call] += 1
        if call == IDLE and self._deaths[task, call] > _MOST_UNEXPLAINED_DEATHS:
            where = label(self._request.goals[task.job].cell.parameters)
            raise SimstudyError(
                f"Workers keep dying at {where}, perhaps for lack of memory. What is stored is "
                "intact: run again with fewer workers or a smaller design."
            ) from future.exception()
        known = {place for faults in self._faults.values() for place, _ in faults}
        if call != IDLE and (self._deaths[task, call] > 1 or call[0] in known):
            hung = f"Timeout: ran for more than {self._request.timeout or 0:g} s"
            cause = hung if worker.timed_out else "Crash: its process died"
            self._faults.setdefault(task, {})[call] = cause
