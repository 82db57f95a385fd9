"""Do one task: compute its records, store them, and tally the large parts while in memory."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from simstudy.engine.execution.blocks import BlockRunner, Watch
from simstudy.engine.execution.plan import Task
from simstudy.engine.request.build import Job
from simstudy.engine.request.steps import Pipeline
from simstudy.engine.store.folder import Store
from simstudy.engine.store.parts import stamp
from simstudy.engine.store.tallies import Written, tally_part

# Smaller parts may be merged before they are scored, which would waste their tallies.
_RECORDS_WORTH_A_TALLY = 200_000


class Order(NamedTuple):
    job: Job
    task: Task
    out: Path
    on_trial: Collection[str]  # methods that stop the run if they fail from the start
    tallying: bool


def run_task(
    pipeline: Pipeline, order: Order, watch: Watch | None = None, cores: int = 1
) -> Written:
    store, task = Store(order.out), order.task
    series = {series.method: series for series in order.job.goal.series}
    steps = pipeline.steps(pipeline.methods)
    spoiled = {steps[place] for place, _ in watch.faults} if watch else set()
    runner = BlockRunner(pipeline, order.job, task.span, watch)
    if cores > 1:
        runner.compile_in_threads(task.methods, cores)
    written = {}
    for method, span, table in runner.tables(task.methods, order.on_trial):
        retry = not spoiled.isdisjoint(pipeline.methods[method].with_inputs())
        part = store.write(series[method], span, table, retry=retry)
        if order.tallying and table.num_rows >= _RECORDS_WORTH_A_TALLY:
            written[stamp(part, span)] = tally_part([table], series[method].options["level"])
    return written
