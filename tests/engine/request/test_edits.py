"""Records of edited code are never mixed with the old ones, and ordinary Python reaches workers."""

import importlib
import shutil
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.engine.local import run_request
from simstudy.engine.request.build import build_request
from tests.engine.request import edited_study
from tests.engine.request.edited_study import METHODS, UNBOUNDED
from tests.engine.toys import finish, part_files


@pytest.fixture(autouse=True, scope="module")
def leave_the_environment():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EDITED_STUDY_HALF", "")
        yield


def widths(result):
    records = result.records().eval("width = upper - lower")
    return records.groupby("method")["width"].agg(lambda each: set(each.round(9))).to_dict()


def test_an_edit_to_all_that_the_methods_reach_mixes_no_records(tmp_path):
    run_through(tmp_path, [(set(METHODS), [4])])


EDITS = st.sets(st.sampled_from(METHODS), min_size=1)
GRIDS = st.lists(st.sampled_from([3, 4, 5]), min_size=1, max_size=2, unique=True)


@pytest.mark.long
@settings(max_examples=3)
@given(st.lists(st.tuples(EDITS, GRIDS), min_size=2, max_size=2))
def test_no_sequence_of_edits_and_grids_mixes_records(tmp_path_factory, edits):
    run_through(tmp_path_factory.mktemp("edits"), edits)


def run_through(folder, edits):
    halves = dict.fromkeys(METHODS, 1.0)
    for number, (edited, grid) in enumerate([(set(), [3, 4]), *edits], 1):
        halves |= {name: 3.0 - halves[name] for name in edited}  # a second edit undoes the first
        file = edited_study.write(folder, halves)
        result = simstudy.run(file, n=grid, replicates=2 * number, workers=1, out=folder / "out")
        expected = {name: {2 * half} for name, half in halves.items()}
        assert result.messages().empty, result.messages().to_string()
        assert widths(result) == widths(simstudy.load(folder / "out")) == expected
        assert set(result.summary()["n_replicates"]) == {2 * number}


def test_an_edit_changes_the_version_of_its_own_method_and_spares_the_rest(tmp_path):
    def versions(**edited):
        file = edited_study.write(tmp_path, dict.fromkeys(METHODS, 1.0) | edited)
        return {each.method: each.id for each in build_request(file, {}).goals[0].series}

    first = versions()
    assert versions() == first
    one_class = {"private_constant", "mangled_constant"}
    for name in set(METHODS) - {"text_file", "compiled_reader", "by_import_module"}:
        changed = {each for each, now in versions(**{name: 2.0}).items() if now != first[each]}
        assert name in changed
        assert changed - UNBOUNDED <= (one_class if name in one_class else {name}), name


def test_the_command_line_says_which_file_was_edited(shared, tmp_path):
    folder = shutil.copytree(shared / "cases" / "stale_edit", tmp_path / "copy")
    arguments = ["+scenario=study.py", "workers=1", "out=out"]
    finish(*arguments, "replicates=50", cwd=folder)
    for file in folder.rglob("*.py"):
        file.chmod(0o644)
        file.write_text(file.read_text().replace("1.0", "5.00"))
    said = finish(*arguments, "replicates=100", cwd=folder).stderr
    methods = ["dotted_package", "import_inside", "private_constant"]
    assert widths(simstudy.load(folder / "out")) == {name: {10} for name in methods}
    assert [name for name in [*methods, "sub.py", "lazy.py"] if name not in said] == []


ANNOTATED = """
import dataclasses, typing, simstudy

@dataclasses.dataclass
class Rule:
    half: float = 1.0

class Pair(typing.NamedTuple):
    centre: float = 0.0

study = simstudy.Study(lambda rng: (0.0, 0.0), {"own": lambda y: (Pair().centre, -1, Rule().half)})
"""


def test_moving_an_annotated_class_is_no_edit(tmp_path):
    def version(text):
        (tmp_path / "study.py").write_text(text)
        return build_request(tmp_path / "study.py", {}).goals[0].series[0].id

    assert version(ANNOTATED) == version(f"# A comment\n{ANNOTATED}")
    assert version(ANNOTATED) != version(ANNOTATED.replace("1.0", "2.0"))


MODULE = """
import simstudy

def simulate(rng):
    return rng.normal(size=3), 0.0

def method(y):
    return y[0], y[0] - 1.0, y[0] + 1.0

study = simstudy.Study(simulate, [method])
"""


def test_a_module_edited_since_its_import_is_refused_until_it_is_reloaded(tmp_path, monkeypatch):
    file, values = tmp_path / "notebook_study.py", {"workers": 1, "out": tmp_path / "out"}
    file.write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "notebook_study", raising=False)
    module = importlib.import_module("notebook_study")
    simstudy.run(module.study, replicates=2, **values)
    file.write_text(MODULE.replace("1.0", "5.00"))
    with pytest.raises(simstudy.SimstudyError, match=r"notebook_study.py was edited.*reload"):
        simstudy.run(module.study, replicates=4, **values)
    result = simstudy.run(importlib.reload(module).study, replicates=4, **values)
    assert widths(result) == {"method": {10}}


BATCHED = """
import jax, numpy as np, simstudy

@simstudy.batched
def simulate(key):
    return jax.random.normal(key), 0.0

@simstudy.batched
def method(y):
    from twin import HALF
    return y, y - HALF, y + HALF

study = simstudy.Study(simulate, [method])
"""


def test_steps_in_this_process_get_their_own_folders_helper_as_it_is_now(tmp_path):
    for folder, half in [("a", 1.0), ("a", 2.0), ("b", 3.0), ("a", 4.0)]:
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "study.py").write_text(BATCHED)
        (tmp_path / folder / "twin.py").write_text(f"HALF = {half}")
        result = simstudy.run(tmp_path / folder / "study.py", replicates=2, out=tmp_path / "out")
        assert widths(result) == {"method": {2 * half}}


UNPICKLABLE = """
import atexit, sqlite3, simstudy

TABLE = sqlite3.connect(":memory:")
atexit.register(TABLE.close)

def method(y):
    (half,) = TABLE.execute("select 1.5").fetchone()
    return y, y - half, y + half

study = simstudy.Study(lambda rng: (rng.normal(), 0.0), [method])
"""


def test_a_study_file_may_hold_what_cannot_be_pickled(tmp_path):
    (tmp_path / "study.py").write_text(UNPICKLABLE)
    for replicates in (2, 4):
        values = {"replicates": replicates, "workers": 1, "out": tmp_path / "out"}
        before = part_files(tmp_path / "out")
        result, computed = run_request(build_request(tmp_path / "study.py", values))
        assert (widths(result), computed) == ({"method": {3}}, 2)
        assert before.items() <= part_files(tmp_path / "out").items()
