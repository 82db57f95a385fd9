"""What a cell's records were made from, besides code: its first data sets, and files read.

They lie in `inputs/<cell>/`. Records whose inputs have changed move to `superseded/`.
"""

import os
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from simstudy.engine.keys import identity
from simstudy.engine.store import files

SIMULATOR = "simulator"  # the reader of a file is this, or the stem of a series


def from_store(path: str, store: Path) -> str:
    """The way to a file that stays the same when a project is moved or copied."""
    try:
        return os.path.relpath(path, store.resolve())
    except ValueError:  # on another drive
        return os.path.abspath(path)


class CellInputs:
    def __init__(self, store: Path, cell: str) -> None:
        self._store, self._cell = store, cell
        self.folder = store / "inputs" / cell

    def data(self) -> dict[str, Any] | None:
        """The summary of the first data sets; None in a new cell, or one stored without it."""
        found = files.read_json(self.folder / "data.json")
        return found if found and {"replicates", "repeatable", "data"} <= found.keys() else None

    def write_data(self, summary: dict[str, Any]) -> None:
        files.write_json(self.folder / "data.json", summary)

    def write_files(self, reader: str, digests: Mapping[str, str]) -> None:
        found = [
            {"path": path, "from_store": from_store(path, self._store), "digest": digests[path]}
            for path in sorted(digests)
        ]
        note = self.folder / f"files.{reader}.{identity(found)}.json"
        if found and not note.exists():
            files.write_json(note, {"reader": reader, "files": found})

    def files_read(self) -> Iterator[tuple[str, str, str]]:
        """Each reader, with a file that it read and that file's digest at the time."""
        for note in sorted(self.folder.glob("files.*.json")):
            content = files.read_json(note) or {}
            for file in content.get("files", ()):
                beside = os.path.normpath(self._store.resolve() / file["from_store"])
                path = beside if os.path.isfile(beside) else file["path"]
                yield content["reader"], path, file["digest"]

    def supersede(self, stem: str | None = None) -> None:
        """Move a series' records aside, or all of the cell's.

        The notes go last, so that a kill leaves no records without them.
        """
        parts = (self._store / "parts" / self._cell).glob(f"{stem}.*" if stem else "*.parquet")
        notes = self.folder.glob(f"files.{stem}.*.json" if stem else "*.json")
        set_aside(self._store, self._cell, [*parts, *notes])


def set_aside(store: Path, folder: str, paths: Iterable[Path]) -> None:
    stamp = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:4]}"
    aside = store / "superseded" / folder / stamp
    with files.explaining_write_errors(store):
        for path in paths:
            aside.mkdir(parents=True, exist_ok=True)
            with files.unless_gone():  # another run is doing the same
                path.rename(aside / path.name)
