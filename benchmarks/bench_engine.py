"""The engine alone: its overhead on plain Python, and how the store and planning scale."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import simstudy
from benchmarks import plain_runs
from benchmarks.harness import Figure, growth, in_turns, run_python, timed
from simstudy.engine.execution import plan
from simstudy.engine.execution.rounds import compute_missing
from simstudy.engine.local import begin
from simstudy.engine.request.build import build_request
from simstudy.engine.status import store_status
from simstudy.engine.store.compaction import FEW_PARTS
from simstudy.engine.store.folder import Store

LOOP_REPLICATES = 10_000
UNITS = 20


def figures() -> Iterator[Figure]:
    yield from _overhead()
    with tempfile.TemporaryDirectory() as folder:
        yield from _summarising(Path(folder, "records"))
        yield from _planning(Path(folder))
    yield _files_of_yang2013()


def _overhead() -> Iterator[Figure]:
    draws = plain_runs.draws_for(seconds=1e-3)
    engine, loop = (
        timed(partial(run, LOOP_REPLICATES, draws), repeats=1).seconds
        for run in (plain_runs.engine, plain_runs.loop)
    )
    yield Figure(
        "Engine's overhead on a plain loop over a 1 ms NumPy method",
        100 * (engine / loop - 1),
        "%",
        at_most=25,
        detail=f"{LOOP_REPLICATES:,} replicates: {engine:.1f} s, with starting a worker, and "
        f"{loop:.1f} s",
    )


def _effects(key, spread):
    effects, noise = jax.random.normal(key, (2, UNITS))
    return spread * effects + noise, spread * effects


def _unshrunk(y):
    return simstudy.Interval(y, y - 1.96, y + 1.96, 1.0)


def _study(block: int) -> simstudy.Study:
    simulate, method = (simstudy.batched(step, size=block) for step in (_effects, _unshrunk))
    return simstudy.Study(simulate, [method], parameters={"spread": 1.0})


def _store(study: simstudy.Study, out: Path, replicates: int, **values) -> None:
    """Records with no summary yet."""
    request = build_request(study, {"replicates": replicates, "out": out, "workers": 1} | values)
    compute_missing(request, begin(request)[0], plan.everything(request))


def _summarising(out: Path) -> Iterator[Figure]:
    script = (
        "import sys, time, simstudy; load = simstudy.load; start = time.perf_counter()\n"
        "load(sys.argv[1]).summary(); print(time.perf_counter() - start)"
    )
    seconds = []
    for records in (10**7, 10**8):
        _store(_study(4096), out, records // UNITS)
        usage = run_python(["-c", script, out])
        seconds.append(float(usage.output))
    yield Figure("Peak memory to summarise 100 million records", usage.peak_gb, "GB", at_most=2)
    yield growth("Summarising, 10 to 100 million records", *seconds)


def _planning(folder: Path) -> Iterator[Figure]:
    study = _study(2)

    def plan_more(out: Path, spreads: list[float]) -> int:
        request = build_request(study, {"spread": spreads, "out": out})
        lacking = plan.missing(request, begin(request)[0].store, plan.everything(request))
        return sum(1 for task in lacking for _ in plan.chunks(request, task, 2))

    def status_of(out: Path) -> object:
        return store_status(Store.open(out))

    stores = {folder / str(cells): np.linspace(1, 2, cells).tolist() for cells in (1000, 10_000)}
    for out, spreads in stores.items():
        _store(study, out, 2, spread=spreads)
    planning = in_turns(*(partial(plan_more, *store) for store in stores.items()))
    yield growth("Planning, 1,000 to 10,000 stored cells", *planning)
    status = in_turns(*(partial(status_of, out) for out in stores))
    yield growth("`status`, 1,000 to 10,000 stored cells", *status)


def _files_of_yang2013() -> Figure:
    """From the plan. A run ends by merging small parts, unless a series has only a few."""
    request = build_request("yang2013", {})
    counts = [
        (len(list(plan.chunks(request, task, 1000))), len(task.methods))
        for task in plan.everything(request)
    ]
    left = sum(min(chunks, FEW_PARTS) * methods for chunks, methods in counts)
    written = sum(chunks * methods for chunks, methods in counts)
    detail = f"a bound, from its plan; {written:,} parts are written on 1,000 cores, then merged"
    return Figure(
        "Parts left by full-size `yang2013`", left, "files", at_most=20_000, detail=detail
    )
