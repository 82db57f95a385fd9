"""Join stores, such as those of shards that wrote into separate folders."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from simstudy.engine.execution.samples import Summary, same_data
from simstudy.engine.results.result import Result
from simstudy.engine.results.summary_file import finish
from simstudy.engine.store import files, parts
from simstudy.engine.store.basis import Basis, Edits
from simstudy.engine.store.folder import Store, log
from simstudy.engine.store.inputs import CellInputs
from simstudy.engine.store.scores import Scorer
from simstudy.errors import SimstudyError


def merge(sources: Sequence[Path], destination: Path) -> Result:
    """Copy what `destination` lacks. The sources stay as they are."""
    stores = [Store.open(source) for source in sources]
    target = Store.open(destination, may_be_new=True)
    _require_same_inputs([target, *stores])
    requests = [request for store in stores for request in store.requests()]
    for request in sorted(requests, key=lambda request: request.content["time"]):
        target.register(request.content, request.goals)
    for store in stores:
        if store.path.resolve() == target.path.resolve():
            continue
        for file in [*store.path.glob("versions/*.json"), *store.path.glob("inputs/*/*.json")]:
            _copy(file, target.path / file.relative_to(store.path))
        for folder in store.path.glob("parts/*"):
            for part in (part for found in parts.list_parts(folder).values() for part in found):
                copy = part._replace(path=target.path / "parts" / folder.name / part.path.name)
                if not parts.is_whole(part):
                    log.warning("%s is damaged and is left out.", part.path)
                elif not (copy.path.exists() and parts.is_whole(copy)):
                    _copy(part.path, copy.path)
    target.refresh()
    result = finish(Scorer(target))
    for notice in [*target.notices(), *result._mixes, *_superseded(stores, target)]:
        log.warning(notice)
    return result


def _superseded(stores: Sequence[Store], target: Store) -> Iterator[str]:
    edits = Edits(*filter(None, (Basis.of(request.content) for request in target.requests())))
    for store in stores:
        if any(
            edits.under(series, Basis.of(request.content))
            for request in store.current()
            for goal in request.goals
            for series in goal.series
        ):
            yield (
                f"{store.path} holds records from before an edit of the study. "
                "They are copied, but are not current."
            )


def _require_same_inputs(stores: Sequence[Store]) -> None:
    """Records of one cell can be joined only if they were made from the same data and files."""
    data: dict[str, tuple[Store, Summary]] = {}
    read: dict[tuple[str, ...], tuple[Store, str]] = {}
    for store in stores:
        goals = [goal for request in store.current() for goal in request.goals]
        simulators = {goal.cell.id: goal.cell.simulator for goal in goals}
        for cell in sorted(folder.name for folder in store.path.glob("inputs/*")):
            inputs = CellInputs(store.path, cell)
            if (summary := inputs.data()) and summary["repeatable"]:
                other, theirs = data.setdefault(cell, (store, summary))
                if theirs["replicates"] == summary["replicates"] and not same_data(theirs, summary):
                    raise _refusal(other, store, "different data for the same replicates")
            for reader, path, digest in inputs.files_read():
                # The current cells of one simulator must agree with each other too.
                scope = simulators.get(cell, cell)
                other, first = read.setdefault((scope, reader, path), (store, digest))
                if first != digest and other is not store:
                    raise _refusal(other, store, f"different contents of {path}")


def _refusal(first: Store, second: Store, difference: str) -> SimstudyError:
    return SimstudyError(
        f"{first.path} and {second.path} were made from {difference}, so they cannot be merged. "
        "Run the older one's command again, which computes anew what has changed."
    )


def _copy(source: Path, destination: Path) -> None:
    with files.replacing(destination) as scratch:
        shutil.copyfile(source, scratch)
