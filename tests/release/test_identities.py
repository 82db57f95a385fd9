"""Released stores are extended, whatever has become of the built-in steps' code."""

import json
import shutil
import sys
from dataclasses import replace

import pandas as pd
import pytest

import simstudy
from simstudy.engine.local import run_request
from simstudy.engine.request.build import build_request
from simstudy.engine.request.scenario import find_scenario
from tests.engine import toys
from tests.release import describe

RELEASED = json.loads((describe.HERE / "06634d7" / "scenarios.json").read_text())
STORES = describe.HERE.parent / "engine" / "stores"
# Methods whose results were corrected since, so that a store must compute them again.
REVISED = {
    **{
        name: {"pbst_chain"}
        for name in ("crack_growth", "crack_data", "emdadi2018", "emdadi2018_virkler")
    },
    **{
        name: {"nls", "fo", "foce", "lindstrom_bates", "foce_posterior", "mismatched"}
        for name in ("volume_age", "huang2013")
    },
}


@pytest.mark.parametrize("scenario", RELEASED)
def test_a_scenario_keeps_its_cells_keys_options_and_versions(scenario, tmp_path):
    then = RELEASED[scenario]
    now = describe.identities(scenario, tmp_path, list(then["versions"]))
    assert now["cells"] == then["cells"]
    for method, options in then["options"].items():
        assert set(now["options"][method].split()) >= set(options.split())
    changed = {
        name for name, version in then["versions"].items() if now["versions"][name] != version
    }
    assert changed == REVISED.get(scenario, set())
    assert set(now["default methods"]) >= set(then["default methods"])
    assert {name: now["defaults"].get(name, "gone") for name in then["defaults"]} == then[
        "defaults"
    ]


def test_a_renamed_method_keeps_its_version(tmp_path):
    assert describe.own_method_version(tmp_path)[1] == "70bdb8425e10f695"


def test_a_users_method_on_a_built_in_step_keeps_its_version(tmp_path):
    """It covers the method's bytecode, so a new Python needs the value of a release there."""
    released = {
        (3, 11): "8e79487fbe0bdc35",
        (3, 12): "8e79487fbe0bdc35",
        (3, 13): "aa89c3efe1c56bd2",
        (3, 14): "b88cc9a8c58acedc",
    }
    assert describe.own_method_version(tmp_path)[0] == released[sys.version_info[:2]]


def test_more_replicates_extend_a_released_store(tmp_path):
    out = shutil.copytree(STORES / "released-glmm" / "store", tmp_path / "out")
    stored, files = simstudy.load(out), toys.part_files(out)
    assert stored.complete
    before = stored.records()
    values = {"m": 4, "n": 3, "methods": ["quadrature"], "replicates": 10}
    finished = run_request(build_request("glmm_poisson", values | {"out": out}))
    assert finished.computed == 4
    assert files.items() <= toys.part_files(out).items()
    pd.testing.assert_frame_equal(finished.result.records(replicates=6), before)
    fresh = simstudy.run("glmm_poisson", **values, out=tmp_path / "fresh").records()
    numbers = ["truth", "estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(
        finished.result.records()[numbers], fresh[numbers], rtol=1e-4, atol=1e-4
    )


def test_a_released_store_of_a_mixed_study_opens_whole_and_is_extended(tmp_path):
    kept = shutil.copytree(STORES / "released-mixed", tmp_path / "kept")
    out = kept / "store"
    stored, files = simstudy.load(out), toys.part_files(out)
    assert stored.complete
    before = stored.records()
    expected = pd.read_csv(kept / "records.csv")
    pd.testing.assert_frame_equal(before[list(expected)], expected, check_dtype=False)
    extended = simstudy.run(kept / "trial.yaml", replicates=10, out=out)
    assert files.items() <= toys.part_files(out).items()
    pd.testing.assert_frame_equal(extended.records(replicates=6), before)
    fresh = simstudy.run(kept / "trial.yaml", replicates=10, out=tmp_path / "fresh")
    same = list(expected)
    pd.testing.assert_frame_equal(
        extended.records()[same], fresh.records()[same], rtol=1e-4, atol=1e-4
    )


def versions(study, methods=None):
    goal = build_request(study, {"methods": methods}).goals[0]
    return {"cell": goal.cell.id} | {series.method: series.version for series in goal.series}


@pytest.fixture
def built_in(monkeypatch):
    """Puts a study where the engine looks for the built-in ones."""

    def install(study):
        monkeypatch.setattr(simstudy.study, "toy", replace(study, name="toy"), raising=False)
        return simstudy.study.toy

    return install


def test_built_in_steps_count_by_name_and_by_the_highest_revision_below_them(built_in):
    first = versions(built_in(toys.NORMAL))
    rewritten = replace(
        toys.NORMAL,
        simulate=simstudy.batched(lambda key, n, mu: None),
        methods={
            "exact": simstudy.batched(lambda y, level, between: None),
            "jittered": toys.jittered,
        },
        shared={**toys.NORMAL.shared, "between": simstudy.batched(lambda y: None)},
    )
    assert versions(built_in(rewritten)) == first
    revised = replace(toys.NORMAL, shared={"noisy_mean": replace(toys.noisy_mean, revision=2)})
    second = versions(built_in(revised))
    assert [name for name in first if second[name] != first[name]] == ["jittered"]


def test_other_code_under_a_built_in_name_is_told_apart():
    study = find_scenario("glmm_poisson").study
    first = versions(study, ["bp"])
    assert first == versions("glmm_poisson", ["bp"])
    others = [
        versions(study, {"bp": method}) for method in ("laplace", toys.exact, toys.noisy_mean)
    ]
    assert len({each["bp"] for each in [first, *others]}) == 4
    simulate = simstudy.batched(lambda key: None)
    assert versions(replace(study, simulate=simulate), ["bp"])["cell"] != first["cell"]


def test_a_built_in_study_tells_users_data_apart(tmp_path):
    file = describe.needed("crack_data", tmp_path)["data"]
    first = build_request("crack_data", {"data": file}).goals[0].cell.id
    pd.read_csv(file).replace({140.0: 141.0}).to_csv(file, index=False)
    assert build_request("crack_data", {"data": file}).goals[0].cell.id != first
