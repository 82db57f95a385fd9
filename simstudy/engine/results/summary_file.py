"""The last stage of a run: compact the store and write its `summary.csv`."""

from pathlib import Path

from simstudy.data.write import write_csv
from simstudy.engine.results.result import Result
from simstudy.engine.store import files
from simstudy.engine.store.compaction import compact
from simstudy.engine.store.folder import Store
from simstudy.engine.store.scores import Scorer


def summary_file(store: Store) -> Path:
    return store.path / "summary.csv"


def finish(scorer: Scorer) -> Result:
    """Write the summary of the whole store; an incomplete one has a column `partial`."""
    store = scorer.store
    while True:
        current = store.current()
        compact(store, [goal for request in current for goal in request.goals])
        result = Result(scorer, current)
        summary = result.summary()
        with files.replacing(summary_file(store)) as scratch:
            write_csv(summary if result.complete else summary.assign(partial=True), scratch)
        store.refresh()
        # Another shard may have finished meanwhile, and ours must not overwrite its summary.
        if result.complete or not Result(scorer, store.current()).complete:
            break
    scorer.save()
    for request in current:
        if Result(scorer, [request]).complete:
            store.mark_finished(request)
    return result
