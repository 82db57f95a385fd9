import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.engine.cluster import queue, script
from simstudy.engine.cluster.options import as_arguments, submitting
from simstudy.engine.cluster.settings import minutes, read_settings


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch, tmp_path):
    """These tests must not reach a Slurm that the machine may have, nor take its variables."""
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in [name for name in os.environ if name.startswith(("SBATCH_", "SLURM_"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def read(tmp_path, monkeypatch):
    def with_shell(text, **variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        (tmp_path / "c.yaml").write_text(text)
        return read_settings(tmp_path / "c.yaml")

    return with_shell


@given(st.integers(0, 9), st.integers(0, 23), st.integers(1, 59))
def test_slurms_forms_of_time_agree(days, hours, mins):
    total = (days * 24 + hours) * 60 + mins
    forms = [
        f"{total}",
        f"{total}:00",
        f"{days * 24 + hours}:{mins}:00",
        f"{days}-{hours}:{mins:02}",
    ]
    assert {minutes(form) for form in forms} == {total}
    assert minutes(f"{total}:01") == total + 1


def test_a_file_overrides_the_defaults_and_its_times_are_not_yaml_numbers(tmp_path):
    (tmp_path / "c.yaml").write_text("time: 4:00:00\naccount: 007\nsetup: module load python\n")
    settings = read_settings(tmp_path / "c.yaml")
    assert (settings.time, settings.account, settings.cores) == (240, "007", 1)
    assert settings.setup == ["module load python"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("partiton: x", "Did you mean 'partition'"),
        ("time: soon", "time must be minutes"),
        ("cores: 0", "cores must be at least 1"),
        ("memory: 4", "needs a whole number and a unit"),
        ("tasks: [1]", "takes one value"),
        ("a: [", "not valid YAML"),
        ("just words", "key: value"),
        ("sbatch: {array: 0-9}", "Set `tasks` and `throttle`"),
        ("sbatch: {ntasks: 4}", "can only be 1"),
        ("sbatch: {signal: 'B:USR1@60'}", "USR2@SECONDS"),
        ("sbatch: {J: name}", "long name"),
        ("sbatch: {requeue: perhaps}", "true or false"),
        ("sbatch: {time: soon}", "time must be minutes"),
        ("sbatch: {comment: {a: b}}", "on one line"),
        ("{memory: 4G, sbatch: {mem-per-cpu: 1G}}", "one limit on memory"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(simstudy.SimstudyError, match=message):
        read_settings(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("text", "shell", "present", "absent"),
    [
        ("time: 5", {"SBATCH_TIMELIMIT": "9"}, ["time=5", "signal=USR2@75"], []),
        ("time: null", {"SBATCH_TIMELIMIT": "4:00"}, ["time=4", "signal=USR2@60"], []),
        ("{}", {"SBATCH_ACCOUNT": "site", "SBATCH_PARTITION": ""}, ["account=site"], ["partition"]),
        ("{}", {"SBATCH_MEM_PER_CPU": "1G"}, ["mem-per-cpu=1G"], ["mem"]),
        ("memory: 3G", {"SBATCH_MEM_PER_CPU": "1G"}, ["mem=3G"], ["mem-per-cpu"]),
        ("{}", {"SBATCH_NO_REQUEUE": ""}, ["no-requeue"], ["requeue"]),
        ("sbatch: {requeue: yes}", {"SBATCH_NO_REQUEUE": "1"}, ["requeue"], ["no-requeue"]),
        ("sbatch: {no_requeue: True}", {}, ["no-requeue"], ["requeue"]),
        ("sbatch: {mem: false, exclusive: false}", {}, [], ["mem", "exclusive"]),
        ("sbatch: {--cpus-per-task: 3}", {}, ["cpus-per-task=3", "mem=6G"], []),
        ("sbatch: {time: 2}", {}, ["time=2", "signal=USR2@30"], []),
        ("sbatch: {time: UNLIMITED}", {}, ["time=UNLIMITED"], []),
        (
            "sbatch: {mail_type: [END, FAIL], parsable: true}",
            {},
            ["mail-type=END,FAIL"],
            ["parsable"],
        ),
    ],
)
def test_the_file_comes_before_the_shell_and_the_shell_before_defaults(
    read, text, shell, present, absent
):
    arguments = [argument[2:] for argument in as_arguments(read(text, **shell).options)]
    names = [argument.partition("=")[0] for argument in arguments]
    assert set(present) <= set(arguments)
    assert set(absent).isdisjoint(names)
    assert len(set(names)) == len(names)


def test_a_bad_variable_is_named_unless_the_file_overrules_it(read):
    assert read("time: 5", SBATCH_TIMELIMIT="soon").time == 5
    with pytest.raises(simstudy.SimstudyError, match="SBATCH_TIMELIMIT in your shell: time must"):
        read("{}")


def test_sbatch_sees_only_the_variables_that_nothing_overrules(read):
    kept = ["SBATCH_CONSTRAINT", "SLURM_CONF", "SLURM_HINT", "SLURM_SACK_SOCKET"]
    hidden = ["SBATCH_EXCLUSIVE", "SBATCH_ARRAY_INX", "SBATCH_OUTPUT", "SBATCH_MEM_PER_GPU"]
    hidden += ["SLURM_JOB_ID", "SLURM_CPU_BIND", "SRUN_CPUS_PER_TASK", "SQUEUE_STATES"]
    settings = read("{memory: 1G, sbatch: {exclusive: false}}", **dict.fromkeys(kept + hidden, "1"))
    with submitting(settings.options):
        assert [name for name in kept + hidden if name in os.environ] == kept
    assert set(kept + hidden) <= set(os.environ)


def test_tasks_are_told_the_folder_of_the_cache(run, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for named, meant in [("off", "off"), ("near", tmp_path / "near")]:
        monkeypatch.setenv("SIMSTUDY_CACHE", named)
        run(cluster="slurm", dry_run=True)
        assert f" SIMSTUDY_CACHE={meant}" in capsys.readouterr().out


def test_tasks_use_the_cpu_unless_the_shell_says_otherwise(read, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    assert " JAX_PLATFORMS=cpu" in script.text(read("{}"), tmp_path, 1)
    assert " JAX_PLATFORMS=cuda" in script.text(read("{}", JAX_PLATFORMS="cuda"), tmp_path, 1)


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        (["REVOKED"], "running"),
        (["REVOKED", "RUNNING"], "running"),
        (["REVOKED", "COMPLETED"], None),
        (["PENDING", "PENDING"], "queued"),
        ([], None),
    ],
)
def test_a_job_in_a_federation_stands_where_its_cluster_says(
    tmp_path, monkeypatch, states, expected
):
    def squeue(*command):
        shown = states if "--sibling" in command else states[:1]
        return "".join(f"7|{state}|None|{queue.job_name(tmp_path)}\n" for state in shown)

    monkeypatch.setattr(queue, "slurm", squeue)
    (place,) = queue.places([queue.SentTask("7", tmp_path, [], [], None)])
    assert (place and place.state) == expected


def test_a_line_of_progress_is_not_why_a_task_failed(tmp_path):
    task = queue.SentTask("7", tmp_path, [], [], None)
    task.log.write_text("Bus error\nProgress after 0:00:10: mine is 5% done.\n")
    assert queue.failure_reason(task) == "Bus error"


def test_a_dry_run_shows_tasks_cost_and_script_and_writes_nothing(run, tmp_path, capsys):
    (tmp_path / "c.yaml").write_text(
        "{partition: short, account: stats, cores: 4, throttle: 2, tasks: 5, sbatch: {qos: low}}"
    )
    result = run(mu=[0, 1], replicates=400, cluster=tmp_path / "c.yaml", dry_run=True)
    said = capsys.readouterr().out
    assert "Tasks: 5" in said
    assert "core-hours" in said
    assert "Arrays: 1\n  1: --array=0-4%2\n" in said
    assert "Slurm does not answer here" in said
    for option in ("array=0-4%2", "partition=short", "account=stats", "mem=8G", "qos=low"):
        assert f"#SBATCH --{option}\n" in said
    assert not result.complete
    assert not result.path.exists()
