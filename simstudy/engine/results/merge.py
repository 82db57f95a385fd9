"""Join stores, such as those of shards that wrote into separate folders."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from simstudy.engine.results.result import Result
from simstudy.engine.results.summary_file import finish
from simstudy.engine.store import files, parts
from simstudy.engine.store.folder import Store, log
from simstudy.engine.store.scores import Scorer


def merge(sources: Sequence[Path], destination: Path) -> Result:
    """Copy what `destination` lacks. The sources stay as they are."""
    stores = [Store.open(source) for source in sources]
    target = Store.open(destination, may_be_new=True)
    requests = [request for store in stores for request in store.requests()]
    for request in sorted(requests, key=lambda request: request.content["time"]):
        target.register(request.content, request.goals)
    for store in stores:
        if store.path.resolve() == target.path.resolve():
            continue
        for file in store.path.glob("versions/*.json"):
            _copy(file, target.path / "versions" / file.name)
        for folder in store.path.glob("parts/*"):
            for part in (part for found in parts.list_parts(folder).values() for part in found):
                copy = part._replace(path=target.path / "parts" / folder.name / part.path.name)
                if not parts.is_whole(part):
                    log.warning("%s is damaged and is left out.", part.path)
                elif not (copy.path.exists() and parts.is_whole(copy)):
                    _copy(part.path, copy.path)
    target.refresh()
    result = finish(Scorer(target))
    for notice in target.notices():
        log.warning(notice)
    return result


def _copy(source: Path, destination: Path) -> None:
    with files.replacing(destination) as scratch:
        shutil.copyfile(source, scratch)
