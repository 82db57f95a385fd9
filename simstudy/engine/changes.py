"""Before a store is extended: set aside the records whose inputs have changed, and say why.

Edited code needs no such step, since it has another version. See `edits.py`.
"""

from collections.abc import Iterator, Sequence
from functools import partial

from simstudy.engine.execution import reads
from simstudy.engine.execution.blocks import Watch
from simstudy.engine.execution.plan import Task
from simstudy.engine.execution.task import Order, check_data
from simstudy.engine.execution.workers import Pool
from simstudy.engine.request import sources
from simstudy.engine.request.build import Job, Request
from simstudy.engine.request.steps import Pipeline
from simstudy.engine.store.folder import Store, log
from simstudy.engine.store.inputs import SIMULATOR, CellInputs
from simstudy.engine.store.parts import DamagedPartError
from simstudy.engine.store.scores import Scorer
from simstudy.engine.store.series import Goal, label

_UNREPEATABLE = (
    "The simulator gives other data each time for the same replicate, so the results cannot be "
    "reproduced. Draw all of its random numbers from its first argument."
)


def _inputs(store: Store, goal: Goal) -> CellInputs:
    return CellInputs(store.path, goal.cell.id)


def supersede_changed(request: Request, scorer: Scorer, pool: Pool, stored: list[Goal]) -> bool:
    """In the request's cells and the study's other `stored` ones. Returns whether there are any."""
    store = scorer.store
    reads.forget_changed_files()
    reasons: dict[str, None] = {}
    for goals, again in [(request.goals, True), (stored, False)]:
        for goal, method, stem, path in _changed_files(goals, store):
            _inputs(store, goal).supersede(stem)
            reader, what = (f"'{method}'", "it") if stem else ("the simulator", "its cells")
            ending = f"; computing {what} again." if again else " since other cells were stored."
            reasons[f"{path}, which {reader} reads, has changed{ending}"] = None
    store.refresh()
    if changed := _changed_data(request, scorer, pool, stored):
        more = f" and {len(changed) - 1} more" if changed[1:] else ""
        reasons[
            f"The simulator no longer gives the data that were stored for "
            f"{label(changed[0].cell.parameters)}{more}; no record there stays current. "
            "A library's version, a setting or a file may have changed."
        ] = None
    for goal in changed:
        _inputs(store, goal).supersede()
    for goal in request.goals:
        repeatable = (_inputs(store, goal).data() or {}).get("repeatable", True)
        added = not repeatable and not all(map(store.parts, goal.series))
        if added and any(store.folder(goal.cell).glob("*.parquet")):
            _inputs(store, goal).supersede()
            reasons["A new method cannot get the stored methods' data; computing all again."] = None
    store.refresh()
    for reason in reasons:
        log.warning("%s The earlier records are in %s.", reason, store.path / "superseded")
    return bool(reasons)


def _changed_files(goals: list[Goal], store: Store) -> Iterator[tuple[Goal, str, str | None, str]]:
    """The goal, the method and its stem (None for the simulator), and the file.

    A file that is gone tells nothing: the store may be on another machine.
    """
    for goal in goals:
        methods = {series.stem: series.method for series in goal.series}
        for reader, path, digest in list(_inputs(store, goal).files_read()):
            asked = reader == SIMULATOR or reader in methods
            if asked and sources.digest(path) not in (None, digest):
                yield goal, methods.get(reader, ""), reader if reader in methods else None, path


def _changed_data(request: Request, scorer: Scorer, pool: Pool, stored: list[Goal]) -> list[Goal]:
    """Tries each cell that is to be extended. Of a user's finished cells, three stand for all.

    Where the request has none, one of the other stored cells does.
    """
    store, goals = scorer.store, request.goals
    begun = [
        index
        for index, goal in enumerate(goals)
        if _inputs(store, goal).folder.exists() or store.folder(goal.cell).exists()
    ]
    finished = [i for i in begun if _is_finished(scorer, goals[i])]
    chosen = set(begun) - set(finished)
    if finished and not request.pipeline.simulator.built_in:
        chosen |= {finished[0], finished[len(finished) // 2], finished[-1]}
    changed: dict[str, Goal] = {}

    def note(task: Task, same: bool) -> None:
        if not same:
            changed[goals[task.job].cell.id] = goals[task.job]

    def check(jobs: Sequence[int]) -> None:
        tasks = [Task(job, (0, 1), (goals[job].series[0].method,)) for job in jobs]
        if tasks:
            pool.run(tasks, 1, note, check_data)

    check(sorted(chosen))
    if changed:
        check(sorted(set(begun) - chosen))
    if not changed and (begun or request.pipeline.simulator.built_in):
        return []
    for job in _other_jobs(request, store, stored):
        if not _gives_stored_data(job, pool):
            changed[job.goal.cell.id] = job.goal
        if not changed:
            break
    return list(changed.values())


def _other_jobs(request: Request, store: Store, stored: list[Goal]) -> Iterator[Job]:
    """For the stored cells that the request does not name, and whose data it can make again."""
    example = request.jobs[0]
    known = example.goal.cell.parameters
    loaded = {name: known[name] for name in request.basis.loaded if name in known}
    seen = {goal.cell.id for goal in request.goals}
    for goal in stored:
        cell = goal.cell
        usable = (
            cell.parameters.keys() == known.keys() and loaded.items() <= cell.parameters.items()
        )
        if usable and cell.id not in seen and _inputs(store, goal).data():
            seen.add(cell.id)
            own = {name: value for name, value in cell.parameters.items() if name not in loaded}
            settings = {**example.settings, **own, "seed": cell.seed}
            yield Job(goal, settings, request.pipeline.largest_batch(settings))


def _gives_stored_data(job: Job, pool: Pool) -> bool:
    answers: list[bool] = []
    task = Task(0, (0, 1), ())
    pool.run([task], 1, lambda _, same: answers.append(same), partial(_check_job, job))
    return all(answers)


def _check_job(
    job: Job, pipeline: Pipeline, order: Order, watch: Watch | None = None, cores: int = 1
) -> bool:
    return check_data(pipeline, order._replace(job=job), watch, cores)


def _is_finished(scorer: Scorer, goal: Goal) -> bool:
    try:
        return scorer.is_stored(goal, scorer.reach(goal))
    except DamagedPartError:  # the run repairs it
        return False


def doubts(request: Request, store: Store) -> list[str]:
    """What the user must know about the inputs of a run that has ended."""
    found = [
        f"{path} changed during the run, so the results may mix its two states. Run again."
        for *_, path in _changed_files(request.goals, store)
    ]
    summaries = (_inputs(store, goal).data() for goal in request.goals)
    if any(summary and not summary["repeatable"] for summary in summaries):
        found.append(_UNREPEATABLE)
    return list(dict.fromkeys(found))
