"""Before a store is extended: set aside the records whose inputs have changed, and say why.

Edited code needs no such step, since it has another version. It is only explained here.
"""

from collections.abc import Iterator, Sequence

from simstudy.engine.execution import reads
from simstudy.engine.execution.plan import Task
from simstudy.engine.execution.task import check_data
from simstudy.engine.execution.workers import Pool
from simstudy.engine.keys import identity
from simstudy.engine.request import sources
from simstudy.engine.request.build import Request
from simstudy.engine.store.folder import Store, log
from simstudy.engine.store.inputs import SIMULATOR, CellInputs
from simstudy.engine.store.parts import DamagedPartError
from simstudy.engine.store.scores import Scorer
from simstudy.engine.store.series import Cell, Goal, label

_UNREPEATABLE = (
    "The simulator gives other data each time for the same replicate, so the results cannot be "
    "reproduced. Draw all of its random numbers from its first argument."
)


def _inputs(store: Store, goal: Goal) -> CellInputs:
    return CellInputs(store.path, goal.cell.id)


def supersede_changed(request: Request, scorer: Scorer, pool: Pool) -> bool:
    """Returns whether any records were set aside."""
    store = scorer.store
    reads.forget_changed_files()
    reasons: dict[str, None] = {}
    for goal, method, stem, path in _changed_files(request, store):
        _inputs(store, goal).supersede(stem)
        reader, what = (f"'{method}'", "it") if stem else ("the simulator", "its cells")
        reasons[f"{path}, which {reader} reads, has changed; computing {what} again."] = None
    store.refresh()
    if changed := _changed_data(request, scorer, pool):
        more = f" and {len(changed) - 1} more" if changed[1:] else ""
        reasons[
            f"The simulator no longer gives the data that were stored for "
            f"{label(changed[0].cell.parameters)}{more}; computing all methods there again. "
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


def _changed_files(request: Request, store: Store) -> Iterator[tuple[Goal, str, str | None, str]]:
    """The goal, the method and its stem (None for the simulator), and the file.

    A file that is gone tells nothing: the store may be on another machine.
    """
    for goal in request.goals:
        methods = {series.stem: series.method for series in goal.series}
        for reader, path, digest in list(_inputs(store, goal).files_read()):
            asked = reader == SIMULATOR or reader in methods
            if asked and sources.digest(path) not in (None, digest):
                yield goal, methods.get(reader, ""), reader if reader in methods else None, path


def _changed_data(request: Request, scorer: Scorer, pool: Pool) -> list[Goal]:
    """Tries each cell that is to be extended. Of a user's finished cells, three stand for all."""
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
    return list(changed.values())


def _is_finished(scorer: Scorer, goal: Goal) -> bool:
    try:
        return scorer.is_stored(goal, scorer.reach(goal))
    except DamagedPartError:  # the run repairs it
        return False


def explain_edits(request: Request, store: Store) -> None:
    """Say which steps start anew for their code. Call it before the request is registered."""
    new = [series for goal in request.goals for series in goal.series if not store.parts(series)]
    wanted = {
        (_design(series.cell), series.method, identity(series.options)): series for series in new
    }
    edited: dict[str, list[str]] = {}
    for earlier in store.requests() if new else ():
        for old in (series for goal in earlier.goals for series in goal.series):
            series = wanted.get((_design(old.cell), old.method, identity(old.options)))
            if series and series.id != old.id and store.parts(old):
                name = series.method if old.cell.id == series.cell.id else ""
                now = request.description["sources"].get(name, {})
                then = earlier.content.get("sources", {}).get(name, now)
                edited.setdefault(name, [file for file in now if now[file] != then.get(file)])
    for name, files in ({"": edited[""]} if "" in edited else edited).items():
        where = f" (in {', '.join(files)})" if files else ""
        step, what = (f"'{name}'", "it") if name else ("the simulator", "its cells")
        log.warning(
            "The code that %s can reach is not what it was%s; computing %s again.",
            step,
            where,
            what,
        )


def _design(cell: Cell) -> str:
    return identity(cell.study, cell.parameters, cell.seed)


def doubts(request: Request, store: Store) -> list[str]:
    """What the user must know about the inputs of a run that has ended."""
    found = [
        f"{path} changed during the run, so the results may mix its two states. Run again."
        for *_, path in _changed_files(request, store)
    ]
    summaries = (_inputs(store, goal).data() for goal in request.goals)
    if any(summary and not summary["repeatable"] for summary in summaries):
        found.append(_UNREPEATABLE)
    return list(dict.fromkeys(found))
