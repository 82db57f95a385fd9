"""Make a cell's first replicates again, to see whether they are what the store holds."""

import time
from typing import Any

import numpy as np
import pyarrow as pa

from simstudy.engine.execution.blocks import BlockRunner, Watch
from simstudy.engine.request.build import Job
from simstudy.engine.request.steps import Pipeline
from simstudy.engine.store import parts
from simstudy.engine.store.folder import Store, package_versions
from simstudy.engine.store.signature import alike, signature

_REPLICATES, _SECONDS = 8, 0.2  # a slow simulator gives fewer
_TOLERANCE = 1e-4  # for a method's answers, which may come from an optimiser

Summary = dict[str, Any]


def same_data(first: Summary, second: Summary) -> bool:
    """Of equally many replicates. A built-in simulator may arrange its data anew in a release."""
    comparable = first.get("arrangement") == second.get("arrangement")
    return alike(first["truth"], second["truth"]) and (
        not comparable or alike(first["data"], second["data"])
    )


class Sampler:
    def __init__(self, pipeline: Pipeline, job: Job, watch: Watch | None = None) -> None:
        self._pipeline, self._job, self._watch = pipeline, job, watch

    def _runner(self, start: int, stop: int) -> BlockRunner:
        return BlockRunner(self._pipeline, self._job, (start, stop), self._watch)

    def _simulations(self, count: int | None = None) -> list[tuple[Any, Any]]:
        most = count or min(_REPLICATES, self._job.goal.replicates)
        if self._pipeline.simulator.hints:
            runner = self._runner(0, most)
            return [runner.simulation(index) for index in range(most)]
        found: list[tuple[Any, Any]] = []
        deadline = time.monotonic() + _SECONDS
        while len(found) < most and (count or not found or time.monotonic() < deadline):
            found.append(self._runner(len(found), len(found) + 1).simulation(len(found)))
        return found

    def _summary(self, count: int | None = None) -> Summary:
        data, truths = zip(*self._simulations(count), strict=True)
        built_in = self._pipeline.simulator.built_in
        return {
            "replicates": len(data),
            "repeatable": True,
            "arrangement": package_versions()["simstudy"] if built_in else None,
            "data": signature(data),
            "truth": signature(truths),
        }

    def summary(self) -> Summary:
        """For a store. A simulator that ignores its generator does not repeat itself."""
        first = self._summary()
        if not self._pipeline.simulator.hints:
            first["repeatable"] = same_data(first, self._summary(first["replicates"]))
        return first

    def agrees(self, stored: Summary) -> bool:
        return not stored["repeatable"] or same_data(stored, self._summary(stored["replicates"]))

    def agrees_with_records(self, store: Store) -> bool:
        """For a cell that has no summary: by the truths, and by the user's methods' answers."""
        if not self.summary()["repeatable"]:
            return True
        truths = [truth for _, truth in self._simulations()]
        firsts = {
            stem: parts.within(parts.read_part(found[0]), (0, len(truths)))
            for stem, found in parts.list_parts(store.folder(self._job.goal.cell)).items()
            if found[0].start == 0 and not found[0].retry
        }
        if not all(_same_truths(table, truths) for table in firsts.values()):
            return False
        return all(
            self._answers_agree(series.method, firsts[series.stem])
            for series in self._job.goal.series
            if series.stem in firsts and not self._pipeline.methods[series.method].built_in
        )

    def _answers_agree(self, method: str, stored: pa.Table) -> bool:
        def answers(replicate: int) -> pa.Table:
            return next(self._runner(replicate, replicate + 1).tables([method]))[2]

        deadline = time.monotonic() + _SECONDS
        for replicate in range(*parts.span_of(stored)):
            now = answers(replicate)
            if not _same_answers(parts.within(stored, (replicate, replicate + 1)), now):
                return not _same_answers(now, answers(replicate))  # it never repeats itself
            if time.monotonic() > deadline:
                break
        return True


def _close(first: Any, second: Any) -> bool:
    first, second = np.asarray(first, float), np.asarray(second, float)
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return first.shape == second.shape and np.allclose(
        first, second, rtol=0, atol=_TOLERANCE * size, equal_nan=True
    )


def _same_truths(table: pa.Table, truths: list[Any]) -> bool:
    stored: dict[tuple[int, str], list[float]] = {}
    for row in table.select(["replicate", "target", "truth"]).to_pylist():
        stored.setdefault((row["replicate"], row["target"]), []).append(row["truth"])
    return all(
        target in truths[replicate] and _close(values, np.ravel(truths[replicate][target]))
        for (replicate, target), values in stored.items()
    )


def _same_answers(first: pa.Table, second: pa.Table) -> bool:
    names = ("estimate", "lower", "upper")
    return _close(*([table[name].to_pylist() for name in names] for table in (first, second)))
