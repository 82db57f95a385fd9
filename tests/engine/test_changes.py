"""A store notices when a cell's data are no longer what they were."""

import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.engine.execution import plan
from simstudy.engine.execution.rounds import compute_missing
from simstudy.engine.local import begin, run_request
from simstudy.engine.request.build import build_request
from simstudy.engine.results.merge import merge
from simstudy.engine.store.signature import alike, signature
from tests.engine.toys import assert_same_records, part_files

STORES = Path(__file__).parent / "stores"


own = lambda y: (y[0], y[0] - 1, y[0] + 1)  # noqa: E731  (a worker need not import this file)


def in_jax():
    """Anew, so that it is traced again. The variable stands for any cause that no digest sees."""

    @simstudy.batched(size=8)
    def simulate(key, mu):
        return mu + float(os.environ["SHIFT"]) + jax.random.normal(key, (2,)), 0.0

    methods = {name: simstudy.batched(own) for name in ("first", "second")}
    return simstudy.Study(simulate, methods, parameters={"mu": 0.0})


@pytest.mark.parametrize("again", [{}, {"replicates": 60}, {"methods": ["first", "second"]}])
def test_other_data_replace_the_cell_whatever_is_asked(run, monkeypatch, caplog, again):
    values = {"methods": ["first"], "mu": [0, 1, 2, 3, 4]}
    monkeypatch.setenv("SHIFT", "0")
    earlier = run(study=in_jax(), **values).records()
    monkeypatch.setenv("SHIFT", "100")
    result = run(study=in_jax(), **values | again)
    assert "no longer gives the data that were stored for mu=0.0 and 4 more" in caplog.text
    assert "deleted" not in caplog.text
    assert_same_records(simstudy.load(result.path), run("fresh", in_jax(), **values | again))
    kept = pd.concat(map(pd.read_parquet, result.path.glob("superseded/*/*/*.parquet")))
    assert sorted(kept["estimate"]) == sorted(earlier["estimate"])


def test_a_last_bit_is_no_change(run, monkeypatch, caplog):
    monkeypatch.setenv("SHIFT", "1")
    before = part_files(run(study=in_jax()).path)
    monkeypatch.setenv("SHIFT", repr(1 + 2e-15))
    assert before.items() <= part_files(run(study=in_jax(), replicates=60).path).items()
    assert not caplog.text


def test_a_node_with_other_data_stores_nothing_and_a_merge_is_refused(run, monkeypatch, tmp_path):
    monkeypatch.setenv("SHIFT", "0")
    before = part_files(run(study=in_jax()).path)
    values = {"replicates": 60, "workers": 1, "out": tmp_path / "out"}
    scorer, _ = begin(build_request(in_jax(), values))
    monkeypatch.setenv("SHIFT", "1")
    request = build_request(in_jax(), values)
    with pytest.raises(simstudy.SimstudyError, match="other data in one process than in another"):
        compute_missing(request, scorer, plan.everything(request))
    assert part_files(tmp_path / "out") == before
    with pytest.raises(simstudy.SimstudyError, match="different data for the same replicates"):
        merge([tmp_path / "out", run("other", in_jax()).path], tmp_path / "merged")
    with pytest.raises(simstudy.SimstudyError, match="cannot be made again"):
        simstudy.load(tmp_path / "out").replay(0, scenario=in_jax())


@pytest.mark.parametrize("batched", [False, True])
def test_a_file_that_the_simulator_reads_counts_though_the_first_data_hide_it(
    run, tmp_path, caplog, batched
):
    folder = str(tmp_path)
    uniform = jax.random.uniform if batched else lambda rng: rng.random()

    def simulate(source):
        pool = np.loadtxt(os.path.join(folder, "pool"))
        draw = uniform(source)
        return pool[:1] + (draw > 0.97) * pool[1], 0.0

    study = simstudy.Study(simulate, {"own": own})
    if batched:
        study = simstudy.Study(simstudy.batched(simulate), [simstudy.batched(own)])
    np.savetxt(tmp_path / "pool", [0, 1])
    first = run(study=study, replicates=200).records()["estimate"]
    assert (set(first), set(first[:8])) == ({0, 1}, {0})
    np.savetxt(tmp_path / "pool", [0, 2])
    assert set(run(study=study, replicates=300).records()["estimate"]) == {0, 2}
    assert "pool, which the simulator reads, has changed" in caplog.text


def test_a_steps_own_log_is_no_input(tmp_path):
    log = tmp_path / "calls.txt"

    def noting(y):
        log.write_text(log.read_text() + ".")
        return own(y)

    log.write_text("")
    study = simstudy.Study(lambda rng: (rng.normal(size=2), 0.0), [noting])
    for replicates in (3, 5):
        simstudy.run(study, replicates=replicates, workers=1, out=tmp_path / "out")
    assert log.read_text() == "....."


def test_a_simulator_that_ignores_its_generator_is_named_and_never_paired(run, caplog):
    def simulate(rng):
        return np.random.default_rng().normal(size=2), 0.0

    study = simstudy.Study(simulate, {"first": own, "second": own})
    before = part_files(run(study=study, methods="first", replicates=5).path)
    assert "other data each time" in caplog.text
    assert before.items() <= part_files(run(study=study, methods="first").path).items()
    records = run(study=study).records().pivot(index="replicate", columns="method")["estimate"]
    assert records["first"].equals(records["second"])


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="its versions cover 3.11's bytecode")
@pytest.mark.parametrize(("shift", "computed"), [("0", 4), ("3", 10)])
def test_a_released_store_is_extended_only_with_the_same_data(
    tmp_path, monkeypatch, shift, computed
):
    monkeypatch.chdir(shutil.copytree(STORES / "released-own", tmp_path / "copy"))
    Path("shift.txt").write_text(shift)
    values = {"replicates": 10, "workers": 1}
    finished = run_request(build_request("mean.py", values | {"out": "store"}))
    assert finished.computed == computed
    fresh = simstudy.run("mean.py", **values, out="fresh").records()
    pd.testing.assert_frame_equal(finished.result.records(), fresh)


@dataclass
class Holder:
    values: object


HOLDERS = [
    lambda values: values,
    lambda values: values.tolist(),
    lambda values: values.astype(np.float32),
    lambda values: {"a": 1e9, "b": [values, "text", None, np.nan]},
    lambda values: Holder(values),
    lambda values: pd.DataFrame({"label": "a", "y": values}),
]


@given(st.sampled_from(HOLDERS), st.integers(0, 999), st.integers(2, 500), st.integers(-100, 30))
def test_a_signature_ignores_rounding_and_nothing_else(hold, seed, size, exponent):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=size) * 10.0 ** (exponent // 4)
    first = signature([hold(values)])
    assert alike(first, signature([hold(values * (1 + 1e-15 * rng.normal(size=size)))]))
    changed = values.copy()
    changed[seed % size] += np.abs(values).max()
    for other in (changed, values[1:], rng.normal(size=size) * values.std(), np.sort(values) * 2):
        assert not alike(first, signature([hold(other)]))


def test_a_signature_sees_noise_on_a_large_offset_and_a_changed_label():
    noise = np.random.default_rng(1).normal(size=(2, 10))
    assert not alike(signature([1e8 + noise[0]]), signature([1e8 + noise[1]]))
    assert not alike(*(signature([pd.DataFrame({"g": ["a", last]})]) for last in "bc"))
