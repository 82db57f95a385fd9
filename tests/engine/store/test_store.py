import errno
import io
import itertools
import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.engine import keys
from simstudy.engine.local import run_request
from simstudy.engine.request.build import build_request
from simstudy.engine.status import store_status
from simstudy.engine.store import folder as store
from simstudy.engine.store import parts
from simstudy.engine.store.series import without
from tests.engine.toys import NORMAL, assert_undisturbed, part_files

KEPT = Path(__file__).parents[1] / "stores"
spans = st.tuples(st.integers(0, 40), st.integers(1, 15)).map(lambda s: (s[0], s[0] + s[1]))


def members(some):
    return [index for start, stop in some for index in range(start, stop)]


@given(st.lists(st.tuples(spans, st.booleans()), max_size=8), spans)
def test_overlapping_parts_give_each_replicate_once_and_prefer_clean_ones(stored, wanted):
    found = [parts.Part(Path(), *span, retry) for span, retry in sorted(stored)]
    pieces, gaps = parts.cover(found, wanted)
    assert sorted(members([span for _, span in pieces] + gaps)) == members([wanted])
    assert members(gaps) == members(without([wanted], [span for span, _ in stored]))
    clean = set(members(span for span, retry in stored if not retry))
    for part, span in pieces:
        assert part.start <= span[0] < span[1] <= part.stop
        assert not (part.retry and clean.intersection(range(*span)))


def test_random_streams_are_pinned():
    """Changing them would mix two sets of data in every store that is extended."""
    words = keys.stream(1, {"m": 10, "beta": 1.0, "later": None}, "")
    assert (
        words.tolist()
        == keys.stream(1, {"beta": 1, "m": 10.0}, "").tolist()
        == [964151842, 2100692461, 1854992936, 4197413083]
    )


@pytest.mark.parametrize("kept", sorted(KEPT.glob("format-*/")), ids=lambda path: path.name)
def test_a_store_of_every_format_opens_whole(kept):
    result = simstudy.load(kept / "store")
    assert result.complete
    expected = pd.read_csv(kept / "records.csv", keep_default_na=False, na_values=["NA"])
    pd.testing.assert_frame_equal(result.records()[list(expected)], expected, check_dtype=False)
    then = pd.read_csv(kept / "store" / "summary.csv")
    summary = pd.read_csv(io.StringIO(result.summary().to_csv(index=False)))
    now = then[[*result.parameters, "method", "target", "measure"]].merge(summary, how="left")
    pd.testing.assert_frame_equal(now, then, check_dtype=False, atol=1e-12)


def test_a_store_of_the_present_format_is_kept():
    assert (KEPT / f"format-{store.FORMAT}" / "store" / "manifest.json").is_file()


def test_a_newer_format_is_refused_and_left_alone(run):
    folder = run().path
    (folder / "manifest.json").write_text(json.dumps({"simstudy_format": store.FORMAT + 1}))
    before = part_files(folder)
    for attempt in (lambda: simstudy.load(folder), lambda: run(replicates=60)):
        with pytest.raises(simstudy.SimstudyError, match=r"newer simstudy.*Upgrade"):
            attempt()
    assert part_files(folder) == before


@pytest.mark.parametrize(
    ("folder", "message"),
    [
        ("theirs", "holds other files and is not a simstudy store"),
        ("theirs/manifest.json/x", "Cannot use"),
    ],
)
def test_an_out_that_is_no_store_is_refused(run, tmp_path, folder, message):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "manifest.json").write_text("{}")
    with pytest.raises(simstudy.SimstudyError, match=message):
        run(folder)
    assert [path.read_text() for path in (tmp_path / "theirs").iterdir()] == ["{}"]


def test_an_unwritable_out_is_named(run):
    with pytest.raises(simstudy.SimstudyError, match="Cannot write in /proc/simstudy"):
        run("/proc/simstudy")


def cut_short(path):
    path.write_bytes(path.read_bytes()[:500])


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[400] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("harm", "report"),
    [
        (cut_short, "is damaged"),
        (lambda path: path.write_bytes(b""), "is damaged"),
        (flip_a_byte, "is damaged"),
        (Path.unlink, "were deleted"),
        (lambda path: shutil.rmtree(path.parent), "were deleted"),
    ],
)
def test_a_harmed_part_is_reported_and_recomputed(run, caplog, harm, report):
    folder = run(chunk=25).path
    harm(min(part_files(folder)))
    if harm is not flip_a_byte:  # only reading a part shows that
        assert report in " ".join(store_status(store.Store.open(folder)).notices)
        assert not simstudy.load(folder).complete
    caplog.clear()
    run(chunk=25)
    assert report in caplog.text
    assert_undisturbed(folder, run("fresh"))


def test_a_damaged_manifest_or_request_costs_no_records(run):
    folder = run().path
    before = part_files(folder)
    for path in [folder / "manifest.json", folder / ".scores.json", *folder.glob("requests/*")]:
        path.write_text("{")
    run()
    assert part_files(folder) == before
    assert_undisturbed(folder, run("fresh"))


def test_parts_of_different_versions_are_reported(run, monkeypatch, caplog):
    run(replicates=20)
    newer = store.package_versions() | {"jax": "99"}
    monkeypatch.setattr(store, "package_versions", lambda: newer)
    run(replicates=30)
    assert "different package versions: jax " in caplog.text
    assert " and 99." in caplog.text


def test_parts_whose_columns_allow_nulls_merge_with_those_that_do_not(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(parts, "_NEVER_NULL", ())
        run(replicates=24, chunk=8)
    folder = run(chunk=8).path
    assert len(part_files(folder)) == 2
    assert_undisturbed(folder, run("fresh"))


def test_labels_fill_a_part_that_is_longer_than_their_repeated_piece(run, monkeypatch):
    monkeypatch.setattr(parts, "_CONSTANT_ROWS", 7)
    rows = pd.read_parquet(run().path / "parts")
    assert rows.groupby(["n", "method"], observed=True).size().to_dict() == {
        (5, "exact"): 300,
        (5, "jittered"): 50,
    }


def test_records_too_many_to_keep_are_read_again_to_the_same_summary(run, monkeypatch):
    expected = run("kept").summary()
    assert "bias_eliminated_coverage" in set(expected["measure"])
    monkeypatch.setattr("simstudy.engine.store.scores._RECORDS_KEPT", 0)
    pd.testing.assert_frame_equal(run(chunk=16).summary(), expected, atol=1e-12)


def stale(*_, **__):
    raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))


@pytest.mark.parametrize(
    "call", ["pyarrow.parquet.ParquetFile", "simstudy.engine.store.parts.open"]
)
@pytest.mark.parametrize("failing", [0, 3])
def test_a_stale_handle_on_nfs_is_no_damage(run, monkeypatch, caplog, call, failing):
    """Another node has replaced or merged a part just as this one opens it."""
    expected = run("fresh")
    before = part_files(run(replicates=32, chunk=8).path)
    real, calls = open if call.endswith("open") else pq.ParquetFile, itertools.count()

    def opening(path, *arguments, **options):
        is_part = str(path).endswith(".parquet")
        return (stale if is_part and next(calls) == failing else real)(path, *arguments, **options)

    monkeypatch.setattr(call, opening, raising=False)
    finished = run_request(
        build_request(NORMAL, {"replicates": 50, "chunk": 8, "out": min(before).parents[2]})
    )
    assert next(calls) > failing
    assert (finished.computed, caplog.text) == (2 * 18, "")
    assert_undisturbed(run().path, expected)


def test_a_part_that_another_node_merged_is_read_from_the_larger_one(run, monkeypatch):
    early = run(replicates=12, chunk=4)
    run(replicates=50, chunk=4)
    real = pq.ParquetFile
    monkeypatch.setattr(
        pq, "ParquetFile", lambda path, **more: (real if path.exists() else stale)(path, **more)
    )
    assert len(early.records(method="jittered")) == 12
