import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import simstudy
from simstudy.cli.main import main
from simstudy.engine.execution import kernels
from simstudy.engine.request.scenario import descriptions

STUDY = Path(__file__).parents[1] / "analysis" / "normal_mean.py"
STORE = Path(__file__).parents[1] / "engine" / "stores" / "format-1" / "store"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("+scenario=glmm_poison", "Did you mean 'glmm_poisson'"),
        ("+scenario=glmm_poisson sgima=1", "Did you mean 'sigma'"),
        ("+scenario=glmm_poisson methods=[laplce]", "Did you mean 'laplace'"),
        ("+scenario=glmm_poisson sigma=-1", "sigma must be at least 0"),
        ("+scenario=glmm_poisson m=1", "m must be at least 2"),
        ("+scenario=glmm_poisson level=95", "level must be above 0 and below 1"),
        ("+scenario=glmm_poisson m=100000000 n=1000", "too large"),
        ("+scenario=glmm_poisson out=.", "holds other files and is not a simstudy store"),
        ("+scenario=glmm_poisson out=notes.txt/run", "Not a directory"),
        ("glmm_poisson", "write +scenario=glmm_poisson"),
        ("status nowhere", "nowhere is not a simstudy store"),
    ],
)
def test_bad_input_gets_a_short_message_before_any_compiling(
    arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(kernels, "call_batched")
    Path("notes.txt").write_text("mine")
    assert main(arguments.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_help_list_status_and_report_start_without_jax(tmp_path):
    commands = [["--help"], ["list"], ["status", str(STORE)]]
    commands.append(["report", str(STORE), "--out", str(tmp_path / "report.html")])
    script = (
        "import sys; from simstudy.cli.main import main\n"
        f"assert not any(map(main, {commands!r})); assert 'jax' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "yang2013" in done.stdout
    assert "2 of 2 cells done" in done.stdout


@pytest.mark.parametrize("scenario", descriptions())
def test_list_describes_each_scenario(scenario, capsys):
    assert main(["list", scenario]) == 0
    assert re.search(r"(?s)replicates +\d+.*Method", capsys.readouterr().out)


def test_a_users_file_is_swept_and_its_failures_replay_as_printed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arguments = ["-m", f"+scenario={STUDY}", "n=3,4", "replicates=40", "workers=1"]
    assert main(arguments) == 0
    printed = capsys.readouterr().out
    assert re.search(r"mean +student +0\.9\d* \(\.\d+\)", printed)
    assert printed.splitlines()[-1] == "Report:  simstudy report runs/normal_mean"
    with pytest.raises(ValueError, match="order"):
        eval(re.search(r"simstudy\.load\(.*", printed)[0], {"simstudy": simstudy})
    assert main(arguments) == 0
    assert "Nothing to compute" in capsys.readouterr().out


def test_a_method_in_a_file_joins_a_study_and_replays_from_the_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("def first(y):\n    return {'mean': (y[0], y[0] - 2, y[0] + 2)}\n")
    assert main([f"+scenario={STUDY}", "methods=[mine.py:first]", "replicates=5", "out=a"]) == 0
    stored = simstudy.load("a")
    assert stored.replay(3, method="first")["mean"].estimate == stored.records()["estimate"][3]

    def second(y):
        return {"mean": simstudy.Interval(y[1])}

    simstudy.run(STUDY, methods=["wald", second], replicates=5, out="a", workers=1)
    stored = simstudy.load("a")
    assert stored.replay(3, method="wald")["mean"].estimate == stored.replay(3)[0].mean()
    with pytest.raises(simstudy.SimstudyError, match="was given as a function"):
        stored.replay(3, method="second")


def test_a_label_that_the_terminal_cannot_show_is_escaped(tmp_path):
    (file := tmp_path / "sim.csv").write_text("method,b\nZoë,1\nZoë,2\n", encoding="utf-8")
    command = [sys.executable, "-m", "simstudy", "summarize", file, "--estimate", "b"]
    command += ["--truth", "1", "--by", "method"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"Zo\xeb" in printed
    no_locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "Zoë".encode() in subprocess.check_output(command, env=os.environ | no_locale)
