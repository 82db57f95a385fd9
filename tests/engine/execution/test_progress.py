import re
import time

import pytest

import simstudy
from simstudy.engine.execution import progress


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.02)
    monkeypatch.setattr(progress, "_LONGEST_PAUSE", 0.02)


def next_line(capsys):
    capsys.readouterr()
    said, deadline = "", time.monotonic() + 30
    while said.count("\n") < 2 and time.monotonic() < deadline:  # the first may be an older one
        time.sleep(0.01)
        said += capsys.readouterr().err
    return re.sub(r"\d:\d\d:\d\d", "T", said.splitlines()[1])


def test_lines_follow_the_runs_of_a_longer_work_and_end_with_it(impatient, capsys):
    with progress.long_work("the plan"):
        with progress.long_work("trial"), progress.progress_bar() as bar:
            bar.advance(bar.add_task("trial", total=8), 2)
            expected = "Progress after T: in the plan, the present step is 25% done."
            assert next_line(capsys) == expected
        assert next_line(capsys) == "Progress after T: the plan is under way."
    capsys.readouterr()
    time.sleep(0.1)
    assert capsys.readouterr() == ("", "")


def test_short_work_is_silent(capsys):
    with progress.progress_bar() as bar:
        list(bar.track(range(3)))
    assert capsys.readouterr().err == ""


def test_a_piped_run_reports_on_standard_error(impatient, run, capsys):
    def slow(y):
        time.sleep(0.05)
        return y, y - 1, y + 1

    study = simstudy.Study(lambda rng: (rng.normal(), 0.0), [slow], name="trial")
    run(study=study, replicates=8, chunk=2)
    said = capsys.readouterr()
    assert re.search(r"Progress after 0:00:\d\d: trial is (25|50|75)% done", said.err)
    assert "Progress" not in said.out
