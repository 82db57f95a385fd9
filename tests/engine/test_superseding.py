"""An edit supersedes all that rested on the old code or data, in the cells not run again too."""

import json
import os
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.analysis.findings_file import read_findings
from simstudy.engine.local import run_request
from simstudy.engine.request.build import build_request
from simstudy.engine.results.merge import merge
from simstudy.models.nonlinear.curve import Curve
from simstudy.numerics.compile.kernel import compiled
from tests.engine.toys import part_files

in_numpy = simstudy.batched(size=8, compiled=False)


def study_of(shift=0.0, first=1.0, second=1.0, **keywords):
    """Its estimates are the shift, and each method's half-width is the argument of its name."""

    @in_numpy
    def simulate(key, m):
        return np.full(len(key), shift + float(os.environ.get("SHIFT", 0))), np.zeros(len(key))

    methods = {"first": method_of(first), "second": method_of(second)}
    return simstudy.Study(simulate, methods, parameters={"m": 1}, **keywords)


def method_of(half):
    return in_numpy(lambda y: (y, y - half, y + half))


def current(folder):
    """{(m, method): (estimate, half-width)}, in which summary.csv must agree."""
    result = simstudy.load(folder)
    records = result.records().eval("half = upper - estimate")
    found = {(x.m, x.method): (x.estimate, x.half) for x in records.itertuples()}
    summary = pd.read_csv(folder / "summary.csv").query("measure == 'width'")
    widths = [(x.m, x.method, x.estimate) for x in summary.itertuples()]
    assert sorted(widths) == sorted((*key, 2 * half) for key, (_, half) in found.items())
    return found


def test_an_edited_simulator_supersedes_every_cell_until_the_edit_is_undone(run, caplog):
    folder = run(study=study_of(), m=[1, 2, 3], methods="first").path
    run(study=study_of(shift=5.0), m=[3, 4], methods="first")
    assert current(folder) == {(3, "first"): (5, 1), (4, "first"): (5, 1)}
    assert "The earlier records in 2 other cells are no longer current" in caplog.text
    before = part_files(folder)
    run(study=study_of(), m=1, methods="first")
    assert current(folder) == {(m, "first"): (0, 1) for m in (1, 2, 3)}
    assert part_files(folder) == before


@pytest.mark.parametrize("named", ["first", "second"])
def test_an_edited_method_is_superseded_whether_or_not_the_run_names_it(run, caplog, named):
    folder = run(study=study_of(), m=1, level=0.9).path
    run(study=study_of(first=2.0), m=2, methods=named)
    assert current(folder) == {(1, "second"): (0, 1), (2, named): (0, 2 if named == "first" else 1)}
    assert "'first' can reach is not what it was" in caplog.text


DOSE = {}


def dosed(x, a):
    return DOSE["now"] * a * x


def at_one(curve, a):
    return curve([a], [1.0])


@in_numpy
def by_curve(y):
    half = compiled(at_one, "curve")(Curve.from_function(dosed, "y", ["a"]), 1.0)
    return y, y - half, y + half


RUNS = st.tuples(
    st.fixed_dictionaries(dict.fromkeys(["shift", "first", "curve"], st.sampled_from([1.0, 2.0]))),
    st.sets(st.integers(1, 3), min_size=1),
    st.sets(st.sampled_from(["first", "curve"]), min_size=1),
)


@settings(max_examples=12)
@given(st.lists(RUNS, min_size=2, max_size=4))
def test_after_any_edits_and_grids_just_the_present_studys_records_are_current(
    tmp_path_factory, runs
):
    folder, computed = tmp_path_factory.mktemp("out"), set()
    for now, grid, named in runs:
        DOSE["now"] = now["curve"]
        methods = {"first": method_of(now["first"]), "curve": by_curve}
        study = replace(study_of(now["shift"]), methods=methods)
        simstudy.run(study, m=sorted(grid), methods=sorted(named), replicates=2, out=folder)
        computed |= {(m, name, now["shift"], now[name]) for m in grid for name in named}
        assert current(folder) == {
            (m, name): (shift, half)
            for m, name, shift, half in computed
            if (shift, half) == (now["shift"], now[name])
        }


def test_other_cells_options_and_studies_supersede_nothing(run, caplog):
    folder = run(study=study_of(name="a"), m=1, level=0.9).path
    run(study=study_of(name="a"), m=2, methods="first", seed=2)
    run(study=study_of(shift=5.0, name="b"), m=3, methods="first")
    assert set(current(folder)) == {(1, "first"), (1, "second"), (2, "first"), (3, "first")}
    assert not caplog.text


def test_a_guest_with_the_name_of_a_studys_method_is_never_mixed_with_it(run):
    folder = run(study=study_of(), m=1, methods="first").path
    run(study=study_of(), m=2, methods={"first": method_of(7.0)})
    run(study=study_of(), m=3, methods="second")
    assert current(folder) == {(2, "first"): (0, 7), (3, "second"): (0, 1)}


@pytest.mark.parametrize("cells", [[2, 3], [3]])
def test_other_data_from_the_same_code_supersede_the_other_cells(run, monkeypatch, cells):
    folder = run(study=study_of(), m=[1, 2], methods="first").path
    monkeypatch.setenv("SHIFT", "5")
    run(study=study_of(), m=cells, methods="first")
    assert current(folder) == {(m, "first"): (5, 1) for m in cells}


def test_a_corrected_data_file_supersedes_its_own_cells_only(run, tmp_path, caplog):
    @in_numpy
    def simulate(key, data):
        return np.full(len(key), data), np.zeros(len(key))

    data = simstudy.Parameter(None, kind=str, load=np.loadtxt)
    study = simstudy.Study(simulate, {"first": method_of(1.0)}, parameters={"data": data})
    for name, content in [("a.txt", "1"), ("b.txt", "2"), ("a.txt", "3")]:
        (tmp_path / name).write_text(content)
        folder = run(study=study, data=tmp_path / name).path
    assert set(simstudy.load(folder).records()["estimate"]) == {2, 3}
    assert "a.txt is not what it was" in caplog.text


def test_a_plan_and_its_report_hold_the_present_study_alone(tmp_path):
    def study(sd):
        @in_numpy
        def simulate(key, m):
            return np.full(len(key), sd / m), np.zeros(len(key))

        method = in_numpy(lambda half: (0 * half, -half, half))
        return simstudy.Study(simulate, [method], parameters={"m": 1})

    for sd in (3.0, 20.0):
        keywords = {"vary": "m", "values": range(1, 61), "width": 1.01, "replicates": 16}
        plan = simstudy.plan(study(sd), **keywords, out=tmp_path)
    widths = plan.result.summary().query("measure == 'width'")
    assert plan.value == 40
    np.testing.assert_allclose(widths["estimate"], 40 / widths["m"])
    assert read_findings(tmp_path)
    simstudy.run(study(1.0), replicates=8, out=tmp_path)
    assert read_findings(tmp_path) is None


def test_a_mixed_studys_truth_and_analysis_are_edits(run):
    def cells(sd, analysis, m):
        study = simstudy.mixed_study(
            "y ~ x",
            design=lambda rng, m: pd.DataFrame({"x": np.arange(m) / m}),
            coef=[0, 1],
            residual_sd=sd,
            parameters={"m": m},
            analyses={"a": analysis},
        )
        folder = run(study=study, methods="a.wald", replicates=8).path
        return set(simstudy.load(folder).summary()["m"])

    assert cells(1, "y ~ x", [8, 9]) == {8, 9}
    assert cells(1, "y ~ x", [10]) == {8, 9, 10}
    assert cells(2, "y ~ x", [9, 11]) == {9, 11}
    assert cells(2, "y ~ 0 + x", [12]) == {12}


def without_basis(folder):
    for file in folder.glob("requests/*.json"):
        content = json.loads(file.read_text())
        content.pop("basis", None)
        file.write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("edit", "step"), [({"shift": 5.0}, "the simulator"), ({"first": 2.0}, "'first'")]
)
def test_a_store_without_a_basis_opens_whole_and_says_that_it_is_mixed(run, caplog, edit, step):
    folder = run(study=study_of(), m=[1, 2], methods="first").path
    without_basis(folder)
    assert not simstudy.load(folder).provenance()["note"]
    run(study=study_of(**edit), m=[2, 3], methods="first")
    without_basis(folder)
    caplog.clear()
    result, said = simstudy.load(folder), f"mix cells from before and after a change to {step}"
    assert set(result.records()["m"]) == {1, 2, 3}
    assert said in caplog.text
    assert said in result.provenance()["note"]
    run(study=study_of(**edit), m=4, methods="first")
    assert {m for m, _ in current(folder)} == {2, 3, 4}
    assert not simstudy.load(folder).provenance()["note"]


def test_a_merge_keeps_the_latest_code_current_and_says_so(run, tmp_path, caplog):
    old, new = run("old", study_of(), m=1).path, run("new", study_of(first=2.0), m=2).path
    merge([new, old], tmp_path / "both")
    assert set(current(tmp_path / "both")) == {(1, "second"), (2, "first"), (2, "second")}
    assert f"{old} holds records from before an edit" in caplog.text


HALF = {}
jitted = jax.jit(lambda y: y + HALF["width"])


def test_a_jitted_helper_does_not_keep_an_edited_value(run):
    simulate = simstudy.batched(lambda key: (0.0, 0.0))
    study = simstudy.Study(simulate, [simstudy.batched(lambda y: (y, y, jitted(y)))])
    for HALF["width"] in (1.0, 2.0):
        assert set(run(study=study).records()["upper"]) == {HALF["width"]}


SCRIPT = """
import numpy as np
import simstudy

@simstudy.batched(compiled=False)
def simulate(key, m):
    return key[:, 0] / 2**32, np.zeros(len(key))

@simstudy.batched(compiled=False)
def method(y):
    return y, y - 1.0, y + 1.0

study = simstudy.Study(simulate, [method], parameters={"m": 1})
"""


def test_a_renamed_file_resumes_or_says_why_not(tmp_path, caplog):
    out = tmp_path / "out"

    def computed(name, text, replicates):
        (tmp_path / name).write_text(text)
        values = {"replicates": replicates, "out": out}
        return run_request(build_request(tmp_path / name, values)).computed

    assert [computed("draft.py", SCRIPT, 4), computed("final.py", SCRIPT, 6)] == [4, 2]
    assert not caplog.text
    assert simstudy.load(out).replay(5)[0] == simstudy.load(out).records()["estimate"][5]
    computed("final.py", SCRIPT.replace("1.0", "2.0"), 6)
    assert current(out)[1, "method"][1] == pytest.approx(2)
    assert computed("other.py", SCRIPT.replace("1.0", "3.0"), 6) == 6
    assert "To replace it, give this one name='draft'" in caplog.text
    assert set(simstudy.load(out).summary()["study"]) == {"draft", "other"}


MIXED = """
import pandas as pd
import simstudy

design = pd.DataFrame({"x": range(9)})
study = simstudy.mixed_study("y ~ x", design=design, coef=[0, 1], residual_sd=1)
"""


def test_a_renamed_mixed_study_resumes(tmp_path):
    for name, expected in [("draft.py", 8), ("final.py", 0)]:
        (tmp_path / name).write_text(MIXED)
        values = {"replicates": 8, "methods": "wald", "out": tmp_path / "out"}
        assert run_request(build_request(tmp_path / name, values)).computed == expected
