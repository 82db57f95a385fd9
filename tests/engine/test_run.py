import json
import time
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.engine.execution import blocks
from simstudy.engine.local import run_request
from simstudy.engine.request.build import build_request
from simstudy.engine.results.merge import merge
from tests.engine.toys import NORMAL, assert_same_records, assert_undisturbed, part_files


def measure(result, name, method="exact", target="mu"):
    summary = result.summary()
    return summary.query("measure == @name and method == @method and target == @target")


def computed(out, **values):
    return run_request(build_request(NORMAL, {"out": out, "workers": 1} | values)).computed


def test_an_exact_interval_covers_at_its_level(run):
    result = run(replicates=4000, level=0.8, methods=["exact"])
    for target in ("mu", "each"):
        (row,) = measure(result, "coverage", target=target).itertuples()
        assert abs(row.estimate - 0.8) < 3 * row.mcse
        assert row.n_replicates == 4000
    assert list(pd.read_csv(result.path / "summary.csv")) == [
        *("n", "mu", "method", "target", "measure", "estimate", "mcse", "n_replicates", "n_failed")
    ]


@settings(max_examples=10)
@given(chunk=st.integers(3, 60), mus=st.permutations([0, 1.5]), first=st.integers(1, 50))
def test_records_depend_on_no_chunk_order_or_interruption(tmp_path_factory, chunk, mus, first):
    folder = tmp_path_factory.mktemp("runs")
    expected = simstudy.run(NORMAL, mu=[0.0, 1.5], replicates=50, out=folder / "whole")
    simstudy.run(NORMAL, mu=mus[0], methods=["jittered"], replicates=first, out=folder / "cut")
    result = simstudy.run(NORMAL, mu=mus, replicates=50, chunk=chunk, out=folder / "cut")
    assert_same_records(result, expected)
    assert len(pd.read_parquet(folder / "cut" / "parts")) == len(expected.records())


def test_compiling_in_threads_gives_the_same_records_and_errors(run, monkeypatch):
    monkeypatch.setattr("simstudy.engine.execution.workers.usable_cores", lambda: 3)
    assert_same_records(run("threads", n=7, workers=None, chunk=20), run(n=7))
    with pytest.raises(simstudy.SimstudyError, match=r"In method '<lambda>'.*AttributeError"):
        run(methods=["jittered", simstudy.batched(lambda y: y.nonsense)], workers=None)


def test_kernels_that_compile_together_run_one_at_a_time(run, monkeypatch):
    monkeypatch.setattr("simstudy.engine.execution.workers.usable_cores", lambda: 3)
    events = []

    def linger():
        events.append("in")
        time.sleep(0.3)
        events.append("out")

    def method(y):
        jax.debug.callback(linger)
        return {"mu": simstudy.Interval(y.mean(-1))}

    steps = {name: simstudy.batched(partial(method), vectorized=True) for name in "abc"}
    study = simstudy.Study(NORMAL.simulate, steps, parameters=NORMAL.parameters)
    simstudy.run(study, replicates=16, out=run().path.parent / "together")
    assert events == ["in", "out"] * 3


def test_workers_give_the_same_records_in_float64(run):
    result = run("two", workers=2, chunk=16)
    assert_same_records(result, run("one"))
    estimates = result.records()["estimate"]
    assert (estimates != estimates.astype(np.float32)).all()
    assert not jax.config.jax_enable_x64


def test_large_chunks_are_stored_in_pieces(run, monkeypatch):
    expected = run("whole")
    monkeypatch.setattr(blocks, "_ROWS_IN_MEMORY", 190)
    result = run("pieces")
    assert len(part_files(result.path)) > len(part_files(expected.path))
    assert_same_records(result, expected)


def test_running_again_computes_only_what_is_missing(tmp_path):
    assert computed(tmp_path, replicates=30, methods=["exact"], mu=1) == 30
    before = part_files(tmp_path)
    assert computed(tmp_path, replicates=30, methods=["exact"], mu=1.0) == 0
    assert computed(tmp_path, replicates=50, methods=["exact"], mu=1) == 20
    assert computed(tmp_path, replicates=50, mu=1) == 50
    assert computed(tmp_path, replicates=50, mu=[1, 2]) == 100
    assert before.items() <= part_files(tmp_path).items()


def test_a_changed_option_recomputes_the_methods_that_ask_for_it(tmp_path):
    computed(tmp_path, replicates=30)
    assert computed(tmp_path, replicates=30, half=2) == 30
    assert measure(simstudy.load(tmp_path), "width", "jittered")["estimate"].tolist() == [4]
    assert computed(tmp_path, replicates=30, half=1) == 0
    assert measure(simstudy.load(tmp_path), "width", "jittered")["estimate"].tolist() == [2]


def test_a_sweep_over_an_option_or_the_level_keeps_the_data(run):
    result = run(level=[0.8, 0.95], half=[1, 2])
    assert result.parameters == ["n", "mu", "level", "half"]
    low, high = (result.records(method="exact", level=level) for level in (0.8, 0.95))
    assert len(low) == 50 * 6
    assert low["estimate"].equals(high["estimate"])
    assert (low["upper"] < high["upper"]).all()


def test_seeds_cells_and_replicates_draw_apart(run):
    errors = (
        run(seed=[1, 2], mu=[0, 1], methods="exact").records(target="mu").eval("estimate - truth")
    )
    assert errors.round(9).nunique() == 4 * 50


def test_a_run_shows_what_it_asked_for_and_the_store_keeps_the_rest(run):
    run(replicates=50)
    fewer = run(replicates=20, methods=["exact"])
    assert_same_records(fewer, run("fresh", replicates=20, methods=["exact"]))
    assert_same_records(simstudy.load(fewer.path), run("all"))


def test_a_result_outlives_the_merging_of_its_parts(run):
    early = run(replicates=12, chunk=4)
    run(replicates=50, chunk=4)
    assert len(part_files(early.path)) == 2
    assert_same_records(early, run("fresh", replicates=12))


def test_target_mcse_stops_each_cell_when_it_is_met(run):
    values = {"methods": ["exact"], "target_mcse": 0.01, "level": [0.6, 0.95], "replicates": 10**5}
    result = run(**values)
    coverage = measure(result, "coverage")
    assert (coverage["mcse"] <= 0.01).all()
    needed = coverage["level"] * (1 - coverage["level"]) / 0.01**2
    assert (coverage["n_replicates"] < 1.6 * needed).all()
    assert simstudy.load(result.path).complete
    run("resumed", **values | {"replicates": 300})
    assert_same_records(run("resumed", chunk=333, **values), result)


def test_target_mcse_stops_at_replicates_and_distrusts_no_misses(run):
    capped = run("capped", methods=["exact"], target_mcse=0.001, replicates=300)
    assert measure(capped, "coverage")["n_replicates"].tolist() == [300]
    sure = run("sure", methods=["jittered"], half=50, target_mcse=0.002, replicates=10**5)
    assert measure(sure, "coverage", "jittered")["n_replicates"].tolist() == [500]


def test_replay_gives_the_data_behind_a_record(run):
    result = run(mu=[0, 3])
    stored = result.records(method="exact", target="each", mu=3).query("replicate == 37")
    for y, truth in (
        result.replay(37, mu=3),
        simstudy.load(result.path).replay(37, mu=3, scenario=NORMAL),
    ):
        assert y.tolist() == stored["estimate"].tolist()
        assert truth["mu"] == 3
    answer = result.replay(37, method="jittered", mu=3)["mu"]
    assert answer.lower == result.records(method="jittered", mu=3)["lower"][37]
    with pytest.raises(simstudy.SimstudyError, match="several cells"):
        result.replay(37)
    with pytest.raises(simstudy.SimstudyError, match=r"mu is: 0.0, 3.0"):
        result.replay(37, mu=4)


def test_compare_pairs_replicates_across_different_chunks(run):
    run(methods=["exact"], chunk=20)
    result = run(chunk=30)
    estimates = result.records(target="mu").pivot(
        index="replicate", columns="method", values="estimate"
    )
    differences = estimates["jittered"] - estimates["exact"]
    (row,) = result.compare("jittered", "exact").query("measure == 'bias_difference'").itertuples()
    assert (row.estimate, row.mcse) == pytest.approx((differences.mean(), differences.sem()))


@pytest.mark.parametrize("adaptive", [{}, {"target_mcse": 0.03}])
def test_shards_share_the_work_in_one_folder_or_in_several(run, tmp_path, adaptive):
    values = {"replicates": 100, **adaptive}
    expected = run("whole", mu=[0, 1, 2], **values)
    total = 0
    for index, mus in enumerate([[0, 1, 2], [2, 1, 0], [0, 1, 2]], 1):
        if index == 2:
            assert pd.read_csv(tmp_path / "one" / "summary.csv")["partial"].all()
        share = computed(tmp_path / "one", mu=mus, shard=f"{index}/3", **values)
        assert 150 <= share <= 250
        total += share
        run(f"own{index}", mu=mus, shard=f"{index}/3", **values)
    assert total == 600
    assert_undisturbed(tmp_path / "one", expected)
    merge([tmp_path / f"own{index}" for index in (1, 2, 3)], tmp_path / "merged")
    assert_undisturbed(tmp_path / "merged", expected)


def test_a_nan_or_a_reversed_interval_is_a_counted_failure(run):
    @simstudy.batched
    def faulty(y):
        return {"mu": (jax.numpy.sqrt(y[0]), y[1], 0.0)}

    result = run(methods=[faulty])
    y = np.array([result.replay(replicate)[0] for replicate in range(50)])
    failed = (y[:, 0] < 0) | (y[:, 1] > 0)
    assert (result.records()["status"] == "error").tolist() == failed.tolist()
    assert set(result.summary()["n_failed"]) == {failed.sum()}
    assert result.messages()["count"].sum() == failed.sum()


def test_a_sweep_over_a_float_compiles_once(run):
    @simstudy.batched
    def counted(y, mu):
        jax.monitoring.record_event("traced")
        return {"mu": (mu, mu - 1, mu + 1)}

    events = []
    listener = lambda event, **_: events.append(event)  # noqa: E731
    jax.monitoring.register_event_listener(listener)
    try:
        run(methods=[counted], mu=[0, 0.5, 1], n=[5, 6])
    finally:
        jax.monitoring.unregister_event_listener(listener)
    assert events.count("traced") == 2


def test_a_file_parameter_is_known_by_its_content(run, tmp_path):
    study = replace(
        NORMAL, parameters={"n": 5, "mu": simstudy.Parameter(None, kind=str, load=np.loadtxt)}
    )
    first, second = tmp_path / "a.txt", tmp_path / "b.txt"
    first.write_text("2")
    second.write_text("2.0")
    before = part_files(run(study=study, mu=first).path)
    assert part_files(run(study=study, mu=second).path) == before
    second.write_text("3")
    assert set(run(study=study, mu=second).records()["truth"]) == {3}


def test_nothing_is_written_outside_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simstudy.run(NORMAL, replicates=5)
    assert [path.relative_to(tmp_path).as_posix() for path in tmp_path.glob("*/*")] == ["runs/toys"]
    manifest = json.loads((tmp_path / "runs/toys/manifest.json").read_text())
    assert manifest["versions"]["jax"] == jax.__version__
    assert manifest["latest"]["config"]["mu"] == 0
    assert str(tmp_path) not in json.dumps(manifest)


def test_cells_that_differ_in_a_last_digit_each_have_a_row(run):
    shown = str(run(mu=[0.3, 0.1 + 0.2, 1, 2, 3], methods="exact"))
    labels = [line.split()[0] for line in shown.splitlines() if "exact" in line]
    assert labels == ["0.3", "0.30000000000000004", "1.0", "2.0", "3.0"]
