import subprocess
import sys
import weakref

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import simstudy
from simstudy.engine.execution import task
from simstudy.engine.execution.plan import everything
from simstudy.engine.execution.records import Rows
from simstudy.engine.execution.rounds import compute_missing
from simstudy.engine.local import begin
from simstudy.engine.request.build import build_request
from simstudy.engine.request.sending import pickled
from simstudy.engine.store import parts, tallies


@simstudy.batched(size=1024)
def simulate(key):
    truth, noise = jax.random.normal(key, (2, 100))
    return truth + noise + 0.3, truth


@simstudy.batched
def noisy(y):
    status = simstudy.Status.NOT_CONVERGED * (y > 4)
    return simstudy.Interval(y, y - 2, y + 2, status=status, reasons={"far": abs(y) > 4})


WIDE = simstudy.Study(simulate, [noisy])
LARGE_PARTS = {"study": WIDE, "replicates": 6000, "chunk": 2048}


@pytest.fixture
def reads(monkeypatch):
    """The first replicate of each part that is read: whole, or again for the second pass."""
    starts, read_part = {"whole": [], "again": []}, parts.read_part

    def noting(part, **options):
        starts["again" if options.get("only") else "whole"].append(part.start)
        return read_part(part, **options)

    monkeypatch.setattr(parts, "read_part", noting)
    return starts


@pytest.mark.parametrize("count", [1, 2])
def test_large_parts_are_tallied_by_their_writers_to_the_same_summary(run, reads, count):
    result = run(**LARGE_PARTS, workers=count)
    summary, messages = result.summary(), result.messages()
    assert {name: sorted(starts) for name, starts in reads.items()} == {
        "whole": [4096],
        "again": [0, 2048],
    }  # the last part is small
    (result.path / ".scores.json").unlink()
    read = simstudy.load(result.path)
    pd.testing.assert_frame_equal(summary, read.summary(), rtol=1e-12)
    assert set(reads["whole"]) == {0, 2048, 4096}

    noted = read.records().query("message != ''").groupby(["status", "message"])["replicate"]
    expected = noted.agg(count="nunique", replicate="min")
    assert len(expected) == 2
    found = messages.set_index(["status", "message"])[["count", "replicate"]].sort_index()
    pd.testing.assert_frame_equal(found, expected)


def test_parts_whose_tallies_find_no_room_are_read(run, reads, monkeypatch):
    monkeypatch.setattr("simstudy.engine.store.scores._KILOBYTES_OF_TALLIES", 10)
    run(**LARGE_PARTS)
    assert reads["whole"] == [2048, 4096]


def test_a_part_that_changed_since_its_tally_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(task, "_RECORDS_WORTH_A_TALLY", 0)
    request = build_request(WIDE, {"replicates": 10, "workers": 1, "out": tmp_path})
    scorer, _ = begin(request)
    compute_missing(request, scorer, everything(request), tallying=True)
    (series,) = request.goals[0].series
    (table,) = scorer.store.read(series)
    exact = table.set_column(table.schema.get_field_index("estimate"), "estimate", table["truth"])
    scorer.store.write(series, (0, 10), exact, retry=False)
    assert {row[1]: row[2] for row in scorer.scores(series, (0, 10)).measures}["mse"] == 0


def test_scoring_holds_few_parts_at_a_time(tmp_path, monkeypatch):
    request = build_request(WIDE, {"replicates": 2000, "chunk": 50, "workers": 1, "out": tmp_path})
    scorer, _ = begin(request)
    compute_missing(request, scorer, everything(request))
    held, alive, read_part = [], weakref.WeakValueDictionary(), parts.read_part

    def noting(part, **options):
        """Arrow's own count of bytes varies: its threads free their buffers when they get to."""
        held.append(len(alive))
        table = read_part(part, **options)
        alive[len(held)] = truth = table["truth"].to_numpy().copy()
        return table.set_column(table.schema.get_field_index("truth"), "truth", pa.array(truth))

    monkeypatch.setattr(parts, "read_part", noting)
    monkeypatch.setattr("simstudy.engine.store.scores._RECORDS_KEPT", 10_000)
    scorer.scores(request.goals[0].series[0], (0, 2000))
    assert len(held) == 40 + 38  # two parts are kept for the second pass
    assert max(held) == 3  # those two, and the last that the first pass read


def test_messages_beyond_the_limit_are_counted_together(monkeypatch):
    monkeypatch.setattr(tallies, "MOST_MESSAGES", 2)
    total = tallies.Messages()
    for first, texts in [(0, "abc"), (3, "dea")]:
        rows, zeros = Rows(), np.zeros(3)
        answer = simstudy.Interval(zeros, reasons=dict(zip(texts, np.eye(3), strict=True)))
        rows.add_stacked(first, {"theta": zeros}, {"theta": answer})
        total.merge(tallies.tally_part([rows.table()], 0.95).messages)
    assert total.rows() == [["ok", "(other messages)", 3, 2], ["ok", "a", 2, 0], ["ok", "b", 1, 1]]


def test_a_worker_writes_and_tallies_without_loading_pandas(tmp_path):
    request = build_request("glmm_poisson", {"methods": "quadrature", "replicates": 2})
    order = task.Order(request.jobs[0], everything(request)[0], tmp_path, (), tallying=True)
    work = pickled((request.pipeline, order))
    code = """
import pickle, sys
from simstudy.engine.execution import task
from simstudy.engine.execution import workers
task._RECORDS_WORTH_A_TALLY = 0
assert workers.run_task(*pickle.load(sys.stdin.buffer))
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], input=work, check=True)
