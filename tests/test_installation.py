"""Libraries are told from the user's code wherever they are installed."""

import os
import shutil
import subprocess
import sys
import time
from importlib.metadata import distribution
from pathlib import Path

import pytest

import simstudy
from simstudy.engine.request import slow
from simstudy.engine.request.build import build_request
from simstudy.installation import is_users_file

FILES = {
    "library/__init__.py": False,
    "single.py": False,
    "library-1.0.dist-info/RECORD": False,
    "lib/python3.11/site-packages/from_a_module/core.py": False,
    "study.py": True,
    "library_of_mine/__init__.py": True,
    "editable/__init__.py": True,
    "site-packages-notes/helper.py": True,
}


def test_a_folder_may_hold_both_libraries_and_the_users_code(tmp_path, monkeypatch):
    listings = {
        "library-1.0.dist-info/RECORD": "library/__init__.py,sha256=x,1\nsingle.py,,\n",
        "editable-1.0.dist-info/RECORD": "__editable__.editable-1.0.pth,,\n",
        "editable.egg-info/SOURCES.txt": "editable/__init__.py\n",
    }
    for name, text in (dict.fromkeys(FILES, "") | listings).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert is_users_file(str(tmp_path / "single.py"))  # until its folder is searched
    monkeypatch.syspath_prepend(tmp_path)
    assert {name: is_users_file(str(tmp_path / name)) for name in FILES} == FILES
    (tmp_path / "linked").symlink_to(Path(os.__file__).parent)
    assert not is_users_file(str(tmp_path / "linked" / "statistics.py"))


STUDY = """
import statistics
import numpy as np
from scipy import stats
import simstudy
from simstudy.engine.request.build import build_request

def student(y):
    half = stats.t.ppf(0.975, len(y) - 1) * statistics.stdev(y) / np.sqrt(len(y))
    return y.mean(), y.mean() - half, y.mean() + half

study = simstudy.Study(lambda rng: (rng.normal(size=5), 0.0), [student])
step = build_request(study, {}).pipeline.methods["student"]
print(np.__file__, step.version, *step.reach.files, sep="\\n", flush=True)
assert simstudy.run(study, replicates=20, workers=1, out="out").complete
"""
# As Homebrew's does, it leaves sys.path alone.
SITECUSTOMIZE = "import sys\nsys.base_prefix = sys.base_exec_prefix = {link!r}\n"


def link_or_copy(source, destination):
    try:
        os.link(source, destination)
    except OSError:
        shutil.copyfile(source, destination)


@pytest.mark.long
def test_a_study_is_the_same_with_libraries_on_pythonpath_and_a_rewritten_prefix(tmp_path):
    modules = tmp_path / "modules"
    for library in map(distribution, ("numpy", "scipy")):
        for top in {file.parts[0] for file in library.files} - {".."}:
            if (source := library.locate_file(top)).is_dir():
                shutil.copytree(source, modules / top, copy_function=link_or_copy)
    (tmp_path / "opt").symlink_to(sys.base_prefix)
    (modules / "sitecustomize.py").write_text(SITECUSTOMIZE.format(link=str(tmp_path / "opt")))
    (tmp_path / "study.py").write_text(STUDY)

    def printed(**variables):
        options = {"cwd": tmp_path, "env": os.environ | variables, "timeout": 120, "text": True}
        done = subprocess.run([sys.executable, "study.py"], capture_output=True, **options)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.splitlines()

    numpy_file, version, *own_files = printed(PYTHONPATH=str(modules))
    assert Path(numpy_file).is_relative_to(modules)
    assert own_files == [str(tmp_path / "study.py")]
    assert printed()[1] == version


def test_a_slow_start_is_explained(monkeypatch, caplog):
    class Slow:
        def to_csv(self):
            deadline = time.monotonic() + 30
            while not caplog.text and time.monotonic() < deadline:
                time.sleep(0.01)
            return ""

        __slots__ = ()

    table = Slow()
    monkeypatch.setattr(slow, "_PATIENCE_SECONDS", 0.01)
    build_request(simstudy.Study(lambda rng: (table, 0.0), [lambda y: (0, 0, 0)]), {})
    assert "Still reading" in caplog.text
    assert "no installer lists their files: tests" in caplog.text
