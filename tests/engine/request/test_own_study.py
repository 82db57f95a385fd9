from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.engine.execution.records import Outcome, Rows
from simstudy.engine.local import run_request
from simstudy.engine.request.build import build_request
from simstudy.engine.request.reach import reach_of
from tests.engine.toys import PLAIN_FILE, assert_same_records

BASE = """
import functools
import numpy as np
HALF = 1.0
WEIGHTS = np.ones(3)
class Rule:
    def width(self):
        return 2
@functools.cache
def helper(k=1):
    return k * HALF
def make(shift):
    def method(y):
        "Documented."
        return [v * helper() * Rule().width() + shift for v in WEIGHTS if v in {1.0, 2.0}]
    return method
method = make(0)
"""


def digest(source):
    scope = {"__name__": "mine"}
    exec(source, scope)
    return reach_of(scope["method"]).digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("HALF = 1.0", "HALF = 2.0"),
        ("np.ones(3)", "np.ones(4)"),
        ("return 2", "return 3"),
        ("k=1", "k=2"),
        ("k * HALF", "k + HALF"),
        ("make(0)", "make(1)"),
        ("+ shift", "- shift"),
        ("2.0}", "3.0}"),
    ],
)
def test_any_edit_that_a_method_rests_on_changes_its_fingerprint(old, new):
    assert digest(BASE.replace(old, new)) != digest(BASE)


def test_comments_layout_and_other_code_do_not():
    edited = "# note\n\n" + BASE.replace("return k", "# why\n    return  k") + "OTHER = 3\n"
    assert digest(edited.replace("Documented.", "Reworded.")) == digest(BASE)


def test_editing_a_method_recomputes_it_alone_and_the_simulator_everything(tmp_path):
    file, out = tmp_path / "mine.py", tmp_path / "out"

    def run(source, **values):
        file.write_text(source)
        values |= {"n": 3, "replicates": 20, "out": out, "workers": 1}
        return run_request(build_request(file, values)).computed

    assert run(PLAIN_FILE) == 40
    wider = PLAIN_FILE.replace("y[0] + 2\n", "y[0] + 3\n")
    assert run(wider) == 20
    widths = simstudy.load(out).summary().query("measure == 'width'")
    assert widths["estimate"].tolist() == pytest.approx([2, 5])
    assert run(wider.replace("size=n), 0.0", "size=n), 7.0"), methods=["first"]) == 20
    records = simstudy.load(out).records()
    assert (set(records["method"]), set(records["truth"])) == ({"first"}, {7})
    file.write_text(PLAIN_FILE)
    with pytest.raises(simstudy.SimstudyError, match="have changed since"):
        simstudy.load(out).replay(0)


def test_plain_methods_see_the_same_data_and_their_errors_and_warnings_are_recorded(run):
    def vandal(y):
        y[:] = 0
        return {"mu": simstudy.Interval(np.random.normal())}

    def faulty(y):
        if y[0] > 1:
            raise ArithmeticError("too large")
        se = np.sqrt(y[1]) if y[1] < -1 else 1.0
        return {"each": simstudy.Interval(y, y - 1, y + 1, se, diagnostics={"first": y[0]})}

    result = run(methods=["exact", vandal, faulty])
    y = result.records(method="exact", target="each")["estimate"].to_numpy().reshape(50, 5)
    own = result.records(method="faulty", target="each")
    fails, warns = y[:, 0] > 1, (y[:, 0] <= 1) & (y[:, 1] < -1)
    assert np.array_equal(own["estimate"].to_numpy().reshape(50, 5)[~fails], y[~fails])
    assert np.array_equal(own["first"][::5][~fails], y[~fails, 0])
    messages = result.messages().set_index("status")
    assert messages.loc["error", "message"] == "ArithmeticError: too large"
    assert messages.loc["ok", "message"].startswith("RuntimeWarning: invalid value")
    assert messages["count"].to_dict() == {"error": fails.sum(), "ok": warns.sum()}
    with pytest.raises(ArithmeticError):
        result.replay(messages.loc["error", "replicate"], method="faulty")
    drawn = result.records(method="vandal")["estimate"]
    assert drawn.nunique() == 50
    np.random.seed(1)
    assert result.replay(9, method="vandal")["mu"].estimate == drawn[9]
    assert np.random.random() == np.random.RandomState(1).random()  # the caller's stream goes on


def test_a_plain_simulator_may_vary_in_size_and_share_a_step(run):
    def simulate(rng):
        effects = rng.normal(size=rng.integers(1, 4))
        return effects + rng.normal(size=len(effects)), effects

    def shrunk(y):
        if len(y) == 3:
            raise ValueError("three")
        return y / 2

    study = simstudy.Study(
        simulate,
        {"bayes": lambda y, shrunk: (shrunk, shrunk - 1.4, shrunk + 1.4)},
        shared={"shrunk": shrunk},
    )
    result = run("one", study)
    sizes = (
        result.records().groupby("replicate").agg(n=("unit", "size"), status=("status", "first"))
    )
    assert set(map(tuple, sizes.to_numpy())) == {(1, "ok"), (2, "ok"), (3, "error")}
    assert_same_records(run("two", study, chunk=7, workers=2), result)


def test_a_method_may_fill_the_same_array_for_each_replicate(run):
    buffer = np.zeros(2)

    def reusing(y):
        buffer[:] = y
        return simstudy.Interval(buffer)

    def simulate(rng):
        return (y := rng.normal(size=2)), y

    records = run(study=simstudy.Study(simulate, [reusing])).records()
    assert records.estimate.is_unique
    assert records.estimate.equals(records.truth)


@pytest.mark.parametrize("size", [3, 10_000])
def test_a_method_may_overwrite_its_data(run, size):
    def spoil(y):
        y[:] = 0
        return 0.0, -1.0, 1.0

    def first(y):
        return y[0], -1.0, 1.0

    study = simstudy.Study(lambda rng: (np.ones(size), 0.0), [spoil, first])
    records = run(study=study, replicates=5).records()
    assert records.query("method == 'first'")["estimate"].tolist() == [1] * 5


@given(st.lists(st.sampled_from(["a", "a", "a", "b", "warned", "failed"]), min_size=1), st.data())
def test_three_floats_give_the_rows_of_an_interval_in_any_blocks(kinds, data):
    cuts = data.draw(st.sets(st.integers(0, len(kinds))))
    truths = [{"b" if kind == "b" else "a": float(i)} for i, kind in enumerate(kinds)]
    bare, full = [], []
    for i, (kind, truth) in enumerate(zip(kinds, truths, strict=True)):
        answer, message = (i + 0.5, i - 1.0, 3.0), kind * (len(kind) > 1)
        bare.append(Outcome(None if kind == "failed" else answer, message, kind == "failed"))
        full.append(bare[-1]._replace(value=dict.fromkeys(truth, simstudy.Interval(*answer))))
    found, expected = Rows(), Rows()
    expected.add_outcomes(7, truths, full)
    for start, stop in pairwise(sorted({0, *cuts, len(kinds)})):
        found.add_outcomes(7 + start, truths[start:stop], bare[start:stop])
        assert found.count == stop
    frames = (rows.table().to_pandas() for rows in (found, expected))
    pd.testing.assert_frame_equal(*frames, check_categorical=False)


def test_a_method_that_always_fails_stops_the_run_early(run, tmp_path):
    def broken(y):
        with open(tmp_path / "calls", "a") as calls:
            calls.write(".")
        return y.nonsense

    with pytest.raises(
        simstudy.SimstudyError, match=r"(?s)'broken' failed on each.*AttributeError"
    ):
        run(methods=[broken], replicates=2000)
    assert len((tmp_path / "calls").read_text()) == 20


def test_a_method_that_has_answered_once_is_not_stopped(run, tmp_path):
    def fickle(y):
        (tmp_path / "called").touch(exist_ok=False)
        return {"mu": simstudy.Interval(y.mean())}

    result = run(methods=[fickle], workers=1)
    assert result.messages()["count"].sum() == 49


def test_a_failing_simulator_stops_the_run_and_names_its_line(run):
    study = simstudy.Study(lambda rng: 1 / 0, [lambda y: (0, 0, 0)])
    with pytest.raises(simstudy.SimstudyError, match=r"ZeroDivisionError.*<lambda>, line \d+"):
        run(study=study)
