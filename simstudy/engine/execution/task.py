"""Do one task: compute its records, store them, and tally the large parts while in memory."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from simstudy.engine.execution import reads
from simstudy.engine.execution.blocks import BlockRunner, Watch
from simstudy.engine.execution.plan import Task
from simstudy.engine.execution.samples import Sampler
from simstudy.engine.request.build import Job
from simstudy.engine.request.steps import Pipeline
from simstudy.engine.store.folder import Store
from simstudy.engine.store.inputs import SIMULATOR, CellInputs
from simstudy.engine.store.parts import stamp
from simstudy.engine.store.series import label
from simstudy.engine.store.tallies import Written, tally_part
from simstudy.errors import SimstudyError

# Smaller parts may be merged before they are scored, which would waste their tallies.
_RECORDS_WORTH_A_TALLY = 200_000


class Order(NamedTuple):
    job: Job
    task: Task
    out: Path
    on_trial: Collection[str]  # methods that stop the run if they fail from the start
    tallying: bool
    began: float = 0.0  # when the run did


def run_task(
    pipeline: Pipeline, order: Order, watch: Watch | None = None, cores: int = 1
) -> Written:
    store, task, job = Store(order.out), order.task, order.job
    series = {series.method: series for series in job.goal.series}
    steps = pipeline.steps(pipeline.methods)
    spoiled = {steps[place] for place, _ in watch.faults} if watch else set()
    inputs = CellInputs(order.out, job.goal.cell.id)
    reads.watch(steps)
    _require_same_data(pipeline, order, watch)
    runner = BlockRunner(pipeline, job, task.span, watch)
    if cores > 1:
        runner.compile_in_threads(task.methods, cores)
    written = {}
    for method, span, table in runner.tables(task.methods, order.on_trial):
        used = pipeline.methods[method].with_inputs()
        for reader, own in [(SIMULATOR, [pipeline.simulator]), (series[method].stem, used)]:
            inputs.write_files(reader, reads.files_read(own, job.settings, order.began))
        part = store.write(series[method], span, table, retry=not spoiled.isdisjoint(used))
        if order.tallying and table.num_rows >= _RECORDS_WORTH_A_TALLY:
            written[stamp(part, span)] = tally_part([table], series[method].options["level"])
    return written


def _require_same_data(pipeline: Pipeline, order: Order, watch: Watch | None) -> None:
    """Once for each cell in each process, which may be on a node with other libraries or files."""
    cell = order.job.goal.cell
    if cell.id in pipeline.checked_cells:
        return
    inputs, sampler = CellInputs(order.out, cell.id), Sampler(pipeline, order.job, watch)
    if (stored := inputs.data()) is None:
        inputs.write_data(sampler.summary())
    elif not sampler.agrees(stored):
        raise SimstudyError(
            f"At {label(cell.parameters)} the simulator gives other data in one process than in "
            "another, or than when the run began. Stopped, so that they are not mixed. Check that "
            "it draws only from its first argument, and that all nodes have the same libraries "
            "and files; then run the same command again."
        )
    pipeline.checked_cells.add(cell.id)


def check_data(
    pipeline: Pipeline, order: Order, watch: Watch | None = None, cores: int = 1
) -> bool:
    """Whether a cell's data are still those of its stored records. Nothing is stored."""
    reads.watch(pipeline.steps(pipeline.methods))
    sampler = Sampler(pipeline, order.job, watch)
    stored = CellInputs(order.out, order.job.goal.cell.id).data()
    try:
        if not stored:
            return sampler.agrees_with_records(Store(order.out))
        if agrees := sampler.agrees(stored):
            pipeline.checked_cells.add(order.job.goal.cell.id)
        return agrees
    except (SimstudyError, FileNotFoundError):
        return True  # whatever has to be computed or read will meet the same error, and report it
