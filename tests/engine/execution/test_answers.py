"""What a step does is what is recorded."""

import random
import sys

import jax
import numpy as np
import pytest

import simstudy
from simstudy.engine.request.build import build_request
from tests.engine.toys import assert_same_records


@pytest.fixture
def float32_afterwards():
    yield
    jax.config.update("jax_enable_x64", False)


def test_a_plain_step_has_the_float64_that_its_file_asks_for(shared, tmp_path, float32_afterwards):
    result = simstudy.run(
        shared / "cases" / "plain_jax.py", replicates=200, workers=1, out=tmp_path
    )
    summary = result.summary().pivot(index="method", columns="measure", values="estimate")
    assert summary["coverage"].tolist() == [0.955, 0.955]
    assert summary["width"].tolist() == pytest.approx([1.24, 1.24], abs=1e-3)
    assert summary["mean_bits"].tolist() == [64, 64]
    jax.config.update("jax_enable_x64", False)
    stored = result.records(method="plain_jax")["lower"][7]
    assert result.replay(7, method="plain_jax")["theta"].lower == stored


def test_the_precision_is_part_of_a_plain_jax_steps_version_only():
    def versions():
        methods = {"jax": lambda y: jax.numpy.mean(y), "numpy": lambda y: np.mean(y)}
        study = simstudy.Study(lambda rng: (0, 0), methods)
        return [series.id for series in build_request(study, {}).goals[0].series]

    with jax.enable_x64(True):
        wide = versions()
    assert [a == b for a, b in zip(wide, versions(), strict=True)] == [False, True]


def test_plain_steps_draw_alike_under_any_generator_settings(run, monkeypatch):
    def simulate(rng):
        key = jax.random.key(rng.integers(1000))
        return float(jax.random.normal(key, (3,))[1]) + random.random(), 0.0

    study = simstudy.Study(simulate, {"own": lambda y: (y, y - 1, y + 1)})
    monkeypatch.setenv("JAX_THREEFRY_PARTITIONABLE", "0")
    monkeypatch.setenv("JAX_DEFAULT_PRNG_IMPL", "rbg")
    result = run(study=study, replicates=3)
    monkeypatch.undo()
    stored = result.records()["estimate"].tolist()
    assert [result.replay(replicate)[0] for replicate in range(3)] == stored
    with jax.threefry_partitionable(False):
        assert result.replay(2)[0] == stored[2]


def test_exits_missing_limits_and_infinite_estimates_are_counted_failures(shared, tmp_path):
    file, values = shared / "cases" / "odd_answers.py", {"replicates": 100, "workers": 1}
    result = simstudy.run(file, **values, out=tmp_path / "whole")
    odd = [result.replay(replicate)[0][0] > 1.3 for replicate in range(100)]
    summary = result.summary().pivot(index="method", columns="measure", values="estimate")
    for method in ("exits", "none_limits", "infinite_estimate"):
        assert (result.records(method=method)["status"] == "error").tolist() == odd
        assert set(result.summary().query("method == @method")["n_failed"]) == {sum(odd)}
        assert set(result.compare(method, "usual")["n_failed"]) == {sum(odd)}
        assert summary.loc[method].tolist() == pytest.approx(
            summary.loc["exits"].tolist(), nan_ok=True
        )
    assert 0 < sum(odd) < 20
    assert result.messages()["count"].tolist() == [sum(odd)] * 3
    assert "SystemExit: 1" in set(result.messages()["message"])
    assert_same_records(simstudy.run(file, **values, chunk=1, out=tmp_path / "single"), result)


def test_other_odd_answers(run):
    def simulate(rng):
        return rng.normal(), {"a": 0.0, "b": np.zeros(2)}

    methods = {
        "point": lambda y: {"a": (y, None, None)},
        "open_end": lambda y: {"a": (y, -np.inf, np.inf)},
        "boundary": lambda y: {"a": simstudy.Interval(np.inf, status="boundary")},
        "nothing": lambda y: None if y > 1 else {"a": (y, y - 1, y + 1)},
        "no_estimate": lambda y: {"a": (None if y > 1 else y, y - 1, y + 1)},
        "at_infinity": lambda y: {"a": (y, np.inf, np.inf) if y > 1 else (y, y - 1, y + 1)},
        "drops_a_target": lambda y: {"a": (y, -1, 1)} | ({} if y > 1 else {"b": (y, -1, 1)}),
    }
    result = run(study=simstudy.Study(simulate, methods))
    odd = (result.records(method="point")["estimate"] > 1).sum()
    failed = result.summary().groupby("method", sort=False)["n_failed"].max()
    assert odd > 0
    assert failed.tolist() == [0, 0, 0, odd, odd, odd, odd]
    assert set(result.summary().query("method == 'drops_a_target'")["n_replicates"]) == {50}


def test_an_exit_in_a_simulator_a_batched_step_or_a_study_file_is_explained(run, tmp_path):
    (tmp_path / "script.py").write_text("import sys\nsys.exit(3)")
    for values in (
        {"study": simstudy.Study(lambda rng: sys.exit(3), [lambda y: (0, 0, 0)])},
        {"methods": [simstudy.batched(lambda y: sys.exit(3))]},
        {"study": tmp_path / "script.py"},
    ):
        with pytest.raises(simstudy.SimstudyError, match="SystemExit: 3"):
            run(**values)


def test_a_method_may_name_its_own_truth(tmp_path):
    def simulate(rng):
        return rng.normal(), {"theta": 0.0}

    def usual(data):
        return simstudy.Interval(data, -0.5, 0.5)

    def shifted(data):
        return simstudy.Interval(data, -0.5, 0.5, truth=1.0)

    study = simstudy.Study(simulate, [usual, shifted], name="own_truth")
    summary = simstudy.run(study, replicates=5, workers=1, out=tmp_path).summary()
    coverage = summary.query("measure == 'coverage'").set_index("method")["estimate"]
    assert coverage.to_dict() == {"usual": 1, "shifted": 0}
