"""A folder of results: a manifest, a file for each request, and Parquet parts.

Every file is written whole and renamed, and none is edited in place, so any number of runs may
share a store without locks. docs/store.md describes the format.
"""

import logging
import os
import platform
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pyarrow as pa

from simstudy.engine.keys import identity
from simstudy.engine.store import files, parts
from simstudy.engine.store.basis import Basis, Edits
from simstudy.engine.store.parts import Part
from simstudy.engine.store.series import Cell, Goal, Series, Span
from simstudy.errors import SimstudyError

FORMAT = 1
EVERYTHING = (0, 2**62)
_PAUSES = (0, 0.1, 1, 4)  # seconds; NFS may list a part for a while after it has gone
_PACKAGES = ("simstudy", "jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow")

log = logging.getLogger("simstudy")


@cache
def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


@dataclass(frozen=True, eq=False)
class StoredRequest:
    file: Path
    content: dict[str, Any]
    goals: list[Goal]

    @property
    def study(self) -> str:
        return self.goals[0].cell.study


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.damaged: list[Path] = []
        self._listed: dict[str, dict[str, list[Part]]] = {}

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, may_be_new: bool = False) -> "Store":
        """Check that the folder is a store that we can read. Nothing is written."""
        folder = Path(path).expanduser()
        try:
            names = [name for name in os.listdir(folder) if not files.is_scratch(name)]
        except FileNotFoundError:
            names = []
        except OSError as error:
            raise SimstudyError(
                f"Cannot use {folder} as a folder of results: {error.strerror}."
            ) from error
        if not names and may_be_new:
            return cls(folder)
        manifest = files.read_json(folder / "manifest.json")
        if manifest is None and {"manifest.json", "requests"} <= set(names):
            log.warning("%s is damaged; the next run writes it again.", folder / "manifest.json")
        elif manifest is None or not isinstance(manifest.get("simstudy_format"), int):
            problem = "holds other files and is not" if names else "is not"
            advice = " Choose a new or empty folder with out=." if may_be_new else ""
            raise SimstudyError(f"{folder} {problem} a simstudy store.{advice}")
        elif manifest["simstudy_format"] > FORMAT:
            raise SimstudyError(
                f"{folder} has store format {manifest['simstudy_format']}, from a newer simstudy; "
                f"this one reads formats up to {FORMAT}. Upgrade simstudy to open it."
            )
        return cls(folder)

    def register(self, description: dict[str, Any], goals: Sequence[Goal]) -> StoredRequest:
        """Make a request the latest. The same request again replaces its own file."""
        stored_goals = [goal.to_json() for goal in goals]
        file = self.path / "requests" / f"{identity(sorted(map(identity, stored_goals)))}.json"
        earlier = files.read_json(file) or {}
        latest = max((request.content["time"] for request in self.requests()), default=0)
        self.write_manifest(description)
        content = description | {
            "time": max(time.time(), latest + 1e-3),  # clocks differ between nodes
            "finished": earlier.get("finished", False),
            "goals": stored_goals,
        }
        files.write_json(file, content)
        return StoredRequest(file, content, list(goals))

    def write_manifest(self, description: dict[str, Any]) -> None:
        manifest = {"simstudy_format": FORMAT, "versions": package_versions()}
        latest = {name: value for name, value in description.items() if name != "goals"}
        files.write_json(self.path / "manifest.json", manifest | {"latest": latest}, indent=2)

    def mark_finished(self, request: StoredRequest) -> None:
        """From now on, a gap in this request's records means that a part was deleted."""
        if not request.content["finished"]:
            files.write_json(request.file, request.content | {"finished": True})

    def requests(self) -> list[StoredRequest]:
        """Newest first."""
        found = []
        for file in sorted((self.path / "requests").glob("*.json")):
            content = files.read_json(file)
            if content is None:
                log.warning("%s is damaged; run its command again to restore it.", file)
            else:
                found.append(StoredRequest(file, content, [*map(Goal.from_json, content["goals"])]))
        return sorted(found, key=lambda request: -request.content["time"])

    def current(self) -> list[StoredRequest]:
        """Each request, oldest first, cut down to the series that no later one has replaced.

        A later request replaces a method in a cell, and a changed simulator the whole cell. By its
        basis it also supersedes, in every cell, what rested on other code or data.
        """
        simulators: dict[str, str] = {}
        claimed: set[tuple[str, str]] = set()
        edits = Edits()
        current = []
        for age, request in enumerate(self.requests()):
            basis = Basis.of(request.content)
            goals, claims = [], set()
            for goal in request.goals:
                cell = goal.cell
                design = identity(cell.study, cell.parameters)
                kept = [series for series in goal.series if not edits.under(series, basis)]
                if not kept or simulators.setdefault(design, cell.simulator) != cell.simulator:
                    continue
                kept = [series for series in kept if (design, series.method) not in claimed]
                # What an earlier request never began was abandoned, and replaces nothing.
                kept = [series for series in kept if age == 0 or self.parts(series)]
                claims |= {(design, series.method) for series in kept}
                if kept:
                    goals.append(Goal(tuple(kept), goal.replicates, goal.target_mcse))
            claimed |= claims
            if basis:
                edits.add(basis)
            if goals:
                current.append(StoredRequest(request.file, request.content, goals))
        return current[::-1]

    def folder(self, cell: Cell) -> Path:
        return self.path / "parts" / cell.id

    def parts(self, series: Series) -> list[Part]:
        """The whole parts of a series, as of the last `refresh`."""
        if (listed := self._listed.get(series.cell.id)) is None:
            listed = parts.list_parts(self.folder(series.cell))
            for stem, found in listed.items():
                listed[stem] = [part for part in found if parts.is_whole(part)]
                self.damaged += [part.path for part in set(found) - set(listed[stem])]
            self._listed[series.cell.id] = listed
        return listed.get(series.stem, [])

    def refresh(self) -> None:
        self._listed.clear()
        self.damaged.clear()

    def gaps(self, series: Series, span: Span, *, retry: bool = False) -> list[Span]:
        """What is missing; with `retry`, also what a crash or a time-out spoiled."""
        usable = [part for part in self.parts(series) if not (retry and part.retry)]
        return parts.cover(usable, span)[1]

    def count(self, series: Series, span: Span) -> int:
        return span[1] - span[0] - sum(stop - start for start, stop in self.gaps(series, span))

    def read(
        self, series: Series, span: Span = EVERYTHING, only: Sequence[str] = ()
    ) -> Iterator[pa.Table]:
        """The records, or `only` some columns, a part at a time."""
        return self._read(series, span, only, _PAUSES)

    def _read(
        self, series: Series, span: Span, only: Sequence[str], pauses: Sequence[float]
    ) -> Iterator[pa.Table]:
        for part, piece in parts.cover(self.parts(series), span)[0]:
            try:
                table = parts.read_part(part, only=only)
            except FileNotFoundError:  # another run has merged it into a larger one
                self._listed.pop(series.cell.id, None)
                if part in self.parts(series):
                    if part.path.is_symlink():
                        raise parts.DamagedPartError(part.path) from None
                    if not pauses:
                        raise SimstudyError(
                            f"{part.path} is listed but cannot be opened; another machine may "
                            "have just merged it. Try again in a minute."
                        ) from None
                    time.sleep(pauses[0])
                    pauses = pauses[1:]
                    self._listed.pop(series.cell.id, None)
                yield from self._read(series, (piece[0], span[1]), only, pauses)
                return
            yield table if piece == (part.start, part.stop) else parts.within(table, piece)

    def write(self, series: Series, span: Span, table: pa.Table, *, retry: bool) -> Part:
        folder = self.folder(series.cell)
        part = parts.write_part(folder, series, span, table, package_versions(), retry=retry)
        # One small file for each set of versions tells what made the parts, without opening them.
        record = self.path / "versions" / f"{identity(package_versions())}.json"
        if not record.exists():
            files.write_json(record, package_versions())
        return part

    def versions(self) -> dict[str, list[str]]:
        """For each package, the versions that have written parts here."""
        sets = [files.read_json(file) or {} for file in (self.path / "versions").glob("*.json")]
        names = dict.fromkeys(name for versions in sets for name in versions)
        return {name: sorted({each[name] for each in sets if name in each}) for name in names}

    def notices(self) -> list[str]:
        """What a reader should know about the parts listed so far."""
        found = [f"{path} is damaged and is left out." for path in self.damaged]
        mixed = [
            f"{name} {' and '.join(all_)}" for name, all_ in self.versions().items() if all_[1:]
        ]
        if mixed:
            found.append(f"Parts were made by different package versions: {'; '.join(mixed)}.")
        return found
