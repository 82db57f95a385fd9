"""Against the real Slurm that .ci/with-slurm starts: two cores, and arrays of at most three."""

import re

import simstudy
from tests.engine.cluster.slurm import NEEDS_SLURM, drain, queue, slurm, start_soon
from tests.engine.toys import (
    assert_same_records,
    assert_undisturbed,
    finish,
    part_files,
    wait_until,
)

pytestmark = NEEDS_SLURM


def test_submit_cancel_and_submit_again(submit, say, tmp_path, undisturbed):
    out = tmp_path / "out"
    said = submit("{tasks: 5, setup: [export PAUSE=0.03]}", "chunk=20")
    assert re.match(r"Submitted 5 tasks as job \d+, \d+\.\nFollow .* simstudy status", said)
    assert "Nothing to submit: all is done or queued" in submit("tasks: 5", "chunk=20")
    waiting = queue("--states=PENDING")[-1]
    slurm("scancel", waiting)
    wait_until(lambda: part_files(out))
    assert re.search(r"[12] running, [1-3] queued, 1 failed", say("status", out))
    running = queue("--states=RUNNING")[0]
    slurm("scancel", running)
    drain()
    status = say("status", out)
    assert "partial" in status
    assert "3 done, 0 running, 0 queued, 2 failed" in status
    assert f"{waiting} failed: left the queue before it started" in status
    assert re.search(rf"{running} failed: cancelled\n +log: .*{running}_0_log.out", status)
    assert "PARTIAL" in say("summarize", out)
    assert "Submitted 1 task " in submit("tasks: 1")
    drain()
    assert "complete" in say("status", out)
    assert_undisturbed(out, undisturbed)


def test_a_task_near_its_time_limit_saves_and_requeues(submit, tmp_path, undisturbed):
    out = tmp_path / "out"
    submit("{tasks: 1, setup: ['[ -n \"$SLURM_RESTART_COUNT\" ] || export PAUSE=0.1']}", "chunk=10")
    wait_until(lambda: part_files(out))
    (job,) = queue()
    assert "--signal=USR2@120" in slurm("scontrol", "write", "batch_script", job, "-")
    slurm("scancel", "--signal=USR2", job)  # what Slurm sends before the limit
    wait_until(lambda: queue("--states=PENDING") == [job])
    assert not simstudy.load(out).complete
    start_soon(job)
    drain()
    assert "Traceback" not in "".join(log.read_text() for log in out.rglob("*_log.*"))
    assert_undisturbed(out, undisturbed)


def test_a_chunk_that_would_outlast_the_warning_is_given_up(submit, out):
    submit("{tasks: 1, setup: [export PAUSE=60], sbatch: {signal: USR2@2}}")
    wait_until(lambda: list(out.glob(".*.tmp")))  # a worker's heartbeat
    (job,) = queue()
    slurm("scancel", "--signal=USR2", job)
    wait_until(lambda: queue("--states=PENDING") == [job], pause=0.2)
    assert not part_files(out)


def test_a_task_uses_only_its_cores_and_a_failure_shows_its_reason(submit, say, tmp_path):
    (tmp_path / "probe.py").write_text(
        "import os, simstudy\n"
        "def simulate(rng, bad): return 1 / (1 - bad), 0.0\n"
        "def probe(y): return os.getpid(), 0, int(os.environ['PJRT_NPROC'])\n"
        "study = simstudy.Study(simulate, [probe], parameters={'bad': [0, 1]})\n"
    )
    submit("tasks: 2", "chunk=20", scenario=tmp_path / "probe.py")
    drain()
    records = simstudy.load(tmp_path / "out").records()
    assert (records["estimate"].nunique(), set(records["upper"])) == (1, {1})
    assert re.search(
        "failed: The simulator failed.*ZeroDivisionError", say("status", tmp_path / "out")
    )


def test_a_built_in_sweep_equals_a_local_run(submit, tmp_path):
    values = {"m": 10, "n": 5, "methods": ["oracle"], "replicates": 200}
    submit("tasks: 2", "m=10", "n=5", "beta=1,2", "methods=[oracle]", scenario="glmm_poisson")
    local = simstudy.run("glmm_poisson", beta=[1, 2], out=tmp_path / "local", **values)
    drain()
    assert_undisturbed(tmp_path / "out", local)


def test_slurms_refusal_is_passed_on(submit):
    assert "invalid partition" in submit("partition: nowhere", code=2)


def test_hydras_own_launcher(plain_file, tmp_path, undisturbed, monkeypatch):
    monkeypatch.setenv("SBATCH_PARTITION", "nowhere")
    (tmp_path / "work").mkdir()
    arguments = [f"+scenario={plain_file}", "n=3,5", "replicates=200", f"out={tmp_path / 'out'}"]
    arguments += ["hydra/launcher=submitit_slurm", "hydra.launcher.partition=test"]
    finish("-m", *arguments, cwd=tmp_path / "work")
    assert_same_records(simstudy.load(tmp_path / "out"), undisturbed)
    assert len(list((tmp_path / "out" / "hydra").rglob("*_log.out"))) == 2
    assert not list((tmp_path / "work").iterdir())
