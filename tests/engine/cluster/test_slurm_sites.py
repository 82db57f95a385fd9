"""Slurm as sites set it up. After each disturbance, the records are those of an undisturbed run."""

import os
import re
import shutil

import pytest

import simstudy
from tests.engine.cluster.slurm import (
    NEEDS_SLURM,
    cancel_all,
    described,
    drain,
    queue,
    slurm,
    start_soon,
)
from tests.engine.toys import assert_undisturbed, part_files, wait_until

pytestmark = NEEDS_SLURM

# Slow until the job is requeued, or until the test makes the file `hurry`.
SLOW_AT_FIRST = """setup: ['[ -n "$SLURM_RESTART_COUNT" -o -e hurry ] || export PAUSE=0.1']"""
# Limits on submitted jobs need Slurm's accounting database. This stands before the real sbatch,
# counts as Slurm does, and refuses in its words.
LIMITED_SBATCH = """\
#!/bin/bash
asked="$*" failure="allocation failure"
if [[ $asked != *--test-only* ]]; then
  asked=$(cat "$1") failure="sbatch: error: Batch job submission failed"
elif {blind}; then
  exec {sbatch} "$@"
fi
[[ $asked =~ --array=0-([0-9]+) ]]
if (( ${{BASH_REMATCH[1]:-0}} + 1 + $(squeue --noheader --array | wc -l) > {most} )); then
  echo "sbatch: error: {reason}" >&2
  echo "$failure: Job violates accounting/QOS policy" \\
    "(job submit limit, user's size and/or time limits)" >&2
  exit 1
fi
exec {sbatch} "$@"
"""
KERNELS_FILE = """
import jax
import simstudy

@simstudy.batched
def simulate(key, n, mu):
    return mu + jax.random.uniform(key, (n,)), mu

@simstudy.batched
def extremes(y):
    return y.mean() - 0.5, y.max() - 1, y.min()

study = simstudy.Study(simulate, [extremes], parameters={"n": 3, "mu": 0.0})
"""


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def shell(monkeypatch):
    def export(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return export


@pytest.fixture
def ends_undisturbed(say, out, undisturbed):
    def check():
        drain()
        assert ": complete." in say("status", out)
        assert_undisturbed(out, undisturbed)

    return check


@pytest.fixture
def limit_submitted_jobs(tmp_path, shell):
    def install(most, reason="QOSMaxSubmitJobPerUserLimit", blind="false"):
        (tmp_path / "bin").mkdir()
        words = {"sbatch": shutil.which("sbatch"), "most": most, "reason": reason, "blind": blind}
        (tmp_path / "bin" / "sbatch").write_text(LIMITED_SBATCH.format(**words))
        (tmp_path / "bin" / "sbatch").chmod(0o755)
        shell(PATH=f"{tmp_path / 'bin'}:{os.environ['PATH']}")

    return install


def preempt_one_core():
    slurm("sbatch", "--partition=urgent", "--output=/dev/null", "--wrap=true")


def test_a_preempted_task_is_requeued_and_resumes(submit, say, out, ends_undisturbed):
    submit(f"{{tasks: 2, throttle: 1, cores: 2, {SLOW_AT_FIRST}}}", "chunk=10")
    wait_until(lambda: part_files(out))
    (job,), (other,) = queue("--states=RUNNING"), queue("--states=PENDING")
    (out.parent / "hurry").touch()
    preempt_one_core()
    wait_until(lambda: job in queue("--states=PENDING"), pause=0.2)  # long before GraceTime ends
    assert (described(job)["Restarts"], described(other)["Restarts"]) == ("1", "0")
    assert "0 failed" in say("status", out)
    assert "all is done or queued" in submit("tasks: 2")
    start_soon(job)
    ends_undisturbed()


def test_preemption_at_the_start_requeues_and_scancel_then_cancels(submit, say, out):
    submit("{tasks: 1, cores: 2, setup: [export PAUSE=1]}")
    (job,) = queue()
    wait_until(lambda: slurm("squeue", "--noheader", "--steps", "--format=%i").count(".0"))
    preempt_one_core()
    wait_until(lambda: queue("--states=PENDING", "--partition=test") == [job], pause=0.2)
    start_soon(job)
    wait_until(lambda: slurm("squeue", "--noheader", "--steps", "--format=%i").count(".0"))
    slurm("scancel", job)
    drain()
    assert described(job)["JobState"] == "CANCELLED"
    assert f"{job} failed: cancelled" in say("status", out)


@pytest.mark.parametrize(
    ("mode", "grace", "requeued"),
    [("REQUEUE", 0, True), ("CANCEL", 300, True), ("CANCEL", 0, False)],
)
def test_other_modes_of_preemption(submit, say, out, mode, grace, requeued):
    slurm("scontrol", "update", "PartitionName=test", f"PreemptMode={mode}", f"GraceTime={grace}")
    try:
        submit("{tasks: 1, cores: 2, setup: [export PAUSE=1]}")
        (job,) = queue()
        wait_until(lambda: "Starting" in "".join(log.read_text() for log in out.rglob("*_log.out")))
        preempt_one_core()
        wait_until(lambda: job not in queue("--states=RUNNING,COMPLETING"), pause=0.2)
    finally:
        slurm("scontrol", "update", "PartitionName=test", "PreemptMode=REQUEUE", "GraceTime=300")
    assert ("1 queued, 0 failed" if requeued else "failed: preempted") in say("status", out)


def test_the_file_wins_over_the_shell_which_fills_its_gaps(submit, shell, ends_undisturbed):
    shell(SBATCH_PARTITION="closed", SBATCH_TIMELIMIT="500", SBATCH_MEM_PER_CPU="7G")
    shell(SBATCH_ACCOUNT="site", SBATCH_ARRAY_INX="0-1", SBATCH_OUTPUT="stray", SBATCH_SIGNAL="INT")
    shell(SBATCH_EXCLUSIVE="exclusive")
    submit("{tasks: 1, partition: short, time: 7, memory: 1G}")
    (job,) = queue()
    got = described(job)
    assert (got["Partition"], got["TimeLimit"], got["MinMemoryNode"]) == ("short", "00:07:00", "1G")
    assert (got["Account"], got["OverSubscribe"]) == ("site", "NO")  # NO is --exclusive
    assert "ArrayJobId" not in got
    ends_undisturbed()
    assert not os.path.exists("stray")


def test_status_is_right_whatever_the_shell_holds(
    submit, say, out, shell, monkeypatch, ends_undisturbed
):
    submit("{tasks: 2, sbatch: {hold: true}}")
    cancelled, pending = queue()
    slurm("scancel", cancelled)
    for variables in [
        {"SQUEUE_STATES": "all"},
        {"SQUEUE_PARTITION": "urgent"},
        {"SQUEUE_USERS": "nobody", "SQUEUE_NAMES": "x", "SQUEUE_ACCOUNT": "x"},
        {"SQUEUE_FORMAT2": "Name", "SLURM_CLUSTERS": "elsewhere"},
    ]:
        shell(**variables)
        status = say("status", out)
        assert "0 done, 0 running, 1 queued, 1 failed" in status
    assert f"{pending} queued: JobHeldUser" in status
    monkeypatch.delenv("SLURM_CLUSTERS")  # this one does steer sbatch
    assert "Submitted 1 task " in submit("tasks: 1")
    slurm(*re.search(r"`(scontrol release \d+)`", status)[1].split())
    ends_undisturbed()


def test_a_time_above_the_partitions_limit_is_refused(submit, out, shell, ends_undisturbed):
    refusal = "asks for 11 minutes, and partition short allows 10"
    assert refusal in submit("{partition: short, time: 11}", code=2)
    assert refusal in submit("{partition: short, time: 11}", "dry_run=true")
    assert "unlimited time" in submit("{partition: short, sbatch: {time: 0}}", code=2)
    slurm("scontrol", "update", "PartitionName=test", "MaxTime=30")
    try:
        assert "partition test allows 30" in submit("{}", code=2)
    finally:
        slurm("scontrol", "update", "PartitionName=test", "MaxTime=INFINITE")
    shell(SBATCH_PARTITION="short", SBATCH_TIMELIMIT="11")
    assert refusal in submit("{}", code=2)
    assert (queue(), out.exists()) == ([], False)
    submit("{tasks: 1, partition: 'short,test'}")  # one of them is enough
    ends_undisturbed()


@pytest.mark.parametrize(
    ("settings", "reason", "advice"),
    [
        ("partition: closed", "PartitionDown", "until the partition is opened"),
        ("partition: small", "MaxMemPerLimit", "cannot start as it is"),
        ("cores: 3", "PartitionConfig", "cannot start as it is"),
    ],
)
def test_status_gives_slurms_reason(submit, say, out, settings, reason, advice):
    said = submit(f"{{tasks: 2, {settings}}}")
    assert ("may never start it" in said) == (reason == "PartitionConfig")
    wait_until(lambda: f"and 1 more queued: {reason}" in say("status", out), pause=0.2)
    assert advice in say("status", out)


def test_sbatch_options_replace_ours(submit, say, out, ends_undisturbed):
    options = "sbatch: {mem-per-cpu: 700M, requeue: false, job_name: 'my study, a|b', quiet: true}"
    settings = f"{{tasks: 1, {options}, {SLOW_AT_FIRST}}}"
    submit(settings, "chunk=10")
    (job,) = queue()
    assert (described(job)["MinMemoryCPU"], described(job)["Requeue"]) == ("700M", "0")
    assert slurm("squeue", "--noheader", "--format=%j") == "my study, a|b\n"
    assert "0 failed" in say("status", out)
    assert "all is done or queued" in submit(settings, "chunk=10")
    wait_until(lambda: part_files(out))
    slurm("scancel", "--signal=USR2", job)  # what Slurm sends before the limit
    drain()
    assert f"{job} failed: time limit, and not requeued" in say("status", out)
    (out.parent / "hurry").touch()
    submit(settings, "chunk=10")
    ends_undisturbed()


@pytest.mark.parametrize(
    ("most", "reason", "blind"),
    [
        (1, "AssocMaxSubmitJobLimit", "false"),
        (2, "AssocGrpSubmitJobsLimit", "true"),
        (3, "MaxSubmitJobsPerAccount", "false"),
        (5, "QOSGrpSubmitJobsLimit", "false"),
    ],
)
def test_as_many_tasks_are_sent_as_are_allowed(
    submit, say, out, limit_submitted_jobs, most, reason, blind
):
    limit_submitted_jobs(most, reason, blind)
    said = submit("{tasks: 8, partition: closed}")
    assert f"work of 8 tasks is packed into {most}" in said
    assert "error" not in said
    assert len(queue()) == most
    assert "Held" not in slurm("squeue", "--format=%r")
    assert f"0 running, {most} queued, 0 failed" in say("status", out)
    assert "all is done or queued" in submit("tasks: 8")
    refusal = submit("tasks: 8", "n=7", code=2)
    assert reason in refusal
    assert "when some of yours have ended" in refusal


def test_packed_tasks_do_all_the_work(submit, limit_submitted_jobs, ends_undisturbed):
    limit_submitted_jobs(2)
    assert "Arrays: 1\n  1: --array=0-1%2\n" in submit("tasks: 8", "dry_run=true")
    assert "Submitted 2 tasks" in submit("tasks: 8")
    ends_undisturbed()


def test_a_dry_run_prints_the_arrays_that_are_then_sent(submit, out):
    settings = "{tasks: 7, throttle: 2, partition: closed}"
    said = submit(settings, "chunk=10", "dry_run=true")
    assert (queue(), out.exists()) == ([], False)
    assert (
        "Arrays: 3\n  1: --array=0-2%2\n  2: --array=0-2%2, after the one before\n"
        "  3: a single job, after the one before\n"
    ) in said
    jobs = re.search(r"as job (.*)\.", submit(settings, "chunk=10"))[1].split(", ")
    assert [len(queue(f"--jobs={job}")) for job in jobs] == [3, 3, 1]
    assert described(jobs[2])["Dependency"].startswith(f"afterany:{jobs[1]}")
    sent = slurm("scontrol", "write", "batch_script", jobs[0], "-")
    shown = said[said.index("#SBATCH") : said.index("# submitit adds")]
    sent, shown = (set(re.sub(r"\d{8}-\d{6}-\w{4}", "", x).splitlines()) for x in (sent, shown))
    assert shown <= sent
    added = {line[10:].partition("=")[0] for line in sent - shown if line.startswith("#SBATCH")}
    assert added == {"hold", "open-mode", "output"}


def test_submitting_from_inside_a_job(submit, shell, tmp_path, ends_undisturbed):
    options = ["--array=2", "--ntasks=2", "--mem-per-cpu=100M", "--output=/dev/null"]
    slurm("sbatch", *options, f"--wrap=srun --ntasks=1 env -0 > {tmp_path / 'variables'}")
    drain()
    pairs = [
        line.split("=", 1) for line in (tmp_path / "variables").read_text().split("\0") if line
    ]
    shell(**{name: value for name, value in pairs if name.startswith(("SLURM", "SRUN"))})
    assert os.environ["SLURM_ARRAY_TASK_ID"] == "2"
    submit("tasks: 1")
    ends_undisturbed()


def test_tasks_compile_nothing_that_was_compiled_before_submission(submit, shell, tmp_path, out):
    (tmp_path / "kernels.py").write_text(KERNELS_FILE)
    shell(SIMSTUDY_CACHE="relative")
    # Another folder and no variables; and a note of the cache that the task was given.
    note = f"echo $SIMSTUDY_CACHE > {tmp_path}/given"
    settings = f"{{tasks: 2, setup: ['{note}'], sbatch: {{export: NONE, chdir: /, hold: true}}}}"
    submit(settings, "chunk=50", "n=4,5", scenario="kernels.py")
    assert not programs(tmp_path / "relative")  # each task has a shape of its own
    cancel_all()
    assert "Compiling" in submit(settings, "chunk=50", "n=3", "mu=0.5,1.5", scenario="kernels.py")
    shared = programs(tmp_path / "relative")
    assert shared
    for path in shared:
        os.utime(path, (0, 0))  # the cache renews the time of an entry that is read
    slurm("scontrol", "release", ",".join(queue()))
    drain()
    assert (tmp_path / "given").read_text() == f"{tmp_path / 'relative'}\n"
    assert programs(tmp_path / "relative") == shared  # none added, and none written again
    assert all(path.stat().st_mtime > 0 for path in shared)
    shell(SIMSTUDY_CACHE="off")
    values = {"n": 3, "mu": [0.5, 1.5], "replicates": 200}
    assert_undisturbed(out, simstudy.run("kernels.py", out="local", **values))


def programs(cache):
    return {path: path.stat().st_ino for path in cache.rglob("*.program")}


def test_a_submitit_that_has_changed_gives_a_message(submit, monkeypatch):
    monkeypatch.delattr("submitit.slurm.slurm._make_sbatch_string")
    assert "simstudy is tested with submitit 1.5" in submit("tasks: 1", code=2)
