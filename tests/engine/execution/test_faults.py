"""After each fault, running again ends with the records of an undisturbed run."""

import os
import random
import shlex
import signal
import subprocess
import time
from contextlib import suppress

import psutil
import pytest

import simstudy
from tests.engine.toys import COMMAND, assert_undisturbed, finish, part_files, start, wait_until


@pytest.fixture
def arguments(plain_file, tmp_path):
    return [f"+scenario={plain_file}", "replicates=200", "chunk=5", f"out={tmp_path / 'out'}"]


def with_environment(**values):
    return {"env": os.environ | values}


def names(folder):
    return {path.name + path.parent.name for path in folder.glob("parts/*/*.parquet")}


def workers_of(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if any("popen_loky" in word for word in child.cmdline())]


def all_gone(processes):
    def gone(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    return all(map(gone, processes))


@pytest.mark.long
def test_twenty_kills_at_random_moments(plain_file, tmp_path):
    rng, out, process = random.Random(20), tmp_path / "out", None
    arguments = [f"+scenario={plain_file}", "replicates=1500", "chunk=5", "workers=2", f"out={out}"]
    for _ in range(20):
        stored = len(names(out))
        process = process or start(*arguments, **with_environment(PAUSE="0.004"))
        moment = rng.choice(["starting", "writing", "writing", "writing"])
        if moment == "writing":
            wait_until(lambda stored=stored: len(names(out)) > stored)
        time.sleep(rng.uniform(0, 0.05 if moment == "writing" else 0.6))
        assert process.poll() is None, process.communicate()
        with suppress(psutil.NoSuchProcess):
            workers = workers_of(process)
            if workers and rng.random() < 0.5:
                rng.choice(workers).kill()
                continue
        process.kill()
        process.communicate()
        process = None
        wait_until(lambda workers=workers: all_gone(workers))
    if process:
        process.kill()
        process.communicate()
    assert not simstudy.load(out).complete
    finish(*arguments[:2], *arguments[3:])
    assert_undisturbed(out, simstudy.run(plain_file, replicates=1500, out=tmp_path / "calm"))


def test_a_kill_while_parts_are_merged(plain_file, tmp_path, undisturbed, monkeypatch):
    def die(path, missing_ok=False):
        if path.suffix == ".parquet":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.unlink", die)
        with pytest.raises(KeyboardInterrupt):
            simstudy.run(plain_file, replicates=200, chunk=20, workers=1, out=tmp_path)
    simstudy.run(plain_file, replicates=200, out=tmp_path)
    assert_undisturbed(tmp_path, undisturbed)


def test_ctrl_c_leaves_no_worker_and_says_how_to_resume(arguments, tmp_path, undisturbed):
    options = with_environment(PAUSE="0.05")
    # A shell's background job ignores SIGINT, and would hand that on.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start(*arguments, "workers=2", start_new_session=True, **options)
    signal.signal(signal.SIGINT, before)
    wait_until(lambda: names(tmp_path / "out"))
    family = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    _, said = process.communicate()
    assert process.returncode == 130
    assert "Traceback" not in said
    assert not simstudy.load(tmp_path / "out").complete
    wait_until(lambda: all_gone(family))
    finish(*shlex.split(said.partition("To resume, run:\n")[2])[1:])
    assert_undisturbed(tmp_path / "out", undisturbed)


def test_a_full_disk(arguments, tmp_path, undisturbed, needs):
    unshare = ["unshare", "--map-root-user", "--mount"][:: 2 if os.geteuid() == 0 else 1]
    probe = subprocess.run(f"{shlex.join(unshare)} mount -t tmpfs none {tmp_path}", shell=True)
    needs(probe.returncode == 0, "a mount namespace, to make a small disk")
    out, run = tmp_path / "out", shlex.join([*COMMAND, *arguments, "workers=1"])
    out.mkdir()
    script = f"""
        mount -t tmpfs -o size=200k none {out}
        {run} 2> {tmp_path}/said; echo "exit $? with $(ls {out}/parts/* | wc -l) parts"
        mount -o remount,size=50m {out}
        {run} > /dev/null && cp -r {out} {tmp_path}/copy
    """
    done = subprocess.run(
        [*unshare, "sh", "-c", script], capture_output=True, text=True, check=True
    )
    _, code, _, kept, _ = done.stdout.split()
    assert (code, int(kept) > 0) == ("2", True)
    said = (tmp_path / "said").read_text()
    assert said.startswith("simstudy: No space left")
    assert "Traceback" not in said
    assert_undisturbed(tmp_path / "copy", undisturbed)


def complaints(stderr):
    """On a busy machine a run lasts long enough to report its progress."""
    return [line for line in stderr.splitlines() if not line.startswith("Progress after")]


def test_two_identical_runs_at_once(arguments, tmp_path, undisturbed):
    both = [start(*arguments, "workers=1", **with_environment(PAUSE="0.002")) for _ in range(2)]
    assert [complaints(process.communicate()[1]) for process in both] == [[], []]
    assert [process.returncode for process in both] == [0, 0]
    assert_undisturbed(tmp_path / "out", undisturbed)


def test_a_worker_whose_memory_grows_carries_on(arguments, tmp_path, undisturbed):
    said = finish(*arguments, "workers=1", **with_environment(FAULT="growth")).stderr
    assert complaints(said) == []
    assert_undisturbed(tmp_path / "out", undisturbed)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("crash", "Crash: its process died"), ("hang", "Timeout: ran for more than 1 s")],
)
def test_a_method_that_kills_its_process_or_hangs(
    plain_file, tmp_path, undisturbed, monkeypatch, fault, message
):
    first = undisturbed.records(method="second", n=3)["estimate"]
    replicates = first.index[first > 2][1] + 1
    values = {"n": 3, "replicates": replicates, "workers": 1, "out": tmp_path}
    with monkeypatch.context() as patch:
        patch.setenv("FAULT", fault)
        result = simstudy.run(plain_file, timeout=1, **values)
    failed = result.records().query("status != 'ok'")
    assert failed["replicate"].tolist() == first.index[first > 2][:2].tolist()
    assert (set(failed["method"]), set(failed["message"])) == ({"second"}, {message})
    assert result.complete
    simstudy.run(plain_file, replicates=200, workers=1, out=tmp_path)
    assert not any("retry" in path.name for path in part_files(tmp_path))
    assert_undisturbed(tmp_path, undisturbed)


@pytest.mark.parametrize(("chosen", "expected"), [(None, "cpu"), ("cuda,cpu", "cuda,cpu")])
def test_workers_use_the_cpu_unless_the_user_chose(run, monkeypatch, chosen, expected):
    def probe(y):
        return simstudy.Interval(y, reasons={os.environ["JAX_PLATFORMS"]: True})

    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    if chosen:
        monkeypatch.setenv("JAX_PLATFORMS", chosen)
    result = run(study=simstudy.Study(lambda rng: (0.0, 0.0), [probe]), replicates=1)
    assert result.records()["message"].tolist() == [expected]
