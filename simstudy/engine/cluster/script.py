"""The batch script: its options, the task's environment, and when a task goes back in the queue."""

import os
import shlex
from pathlib import Path
from typing import Any

from simstudy.engine.cluster import queue
from simstudy.engine.cluster.options import Options, in_effect
from simstudy.engine.cluster.settings import ClusterSettings
from simstudy.engine.execution.workers import ONE_THREAD, jax_platforms
from simstudy.numerics.compile import cache

_MOST_RESTARTS = 100
# What srun returns for a task that SIGUSR2 or SIGALRM has ended: 128 and the signal's number.
WARNED, _OVERDUE = 140, 142

# The task cannot tell preemption from scancel, since both send SIGTERM, and a signal may come
# before Python has started. The script outlives the task, and can ask Slurm. After scancel the job
# is no longer RUNNING, and must be left alone: `scontrol requeue` would bring it back.
_AFTER_SRUN = """\
srun() {{
  command srun "$@" && return
  local code=$? job=$SLURM_JOB_ID state why again={requeue}
  [ -z "${{SLURM_ARRAY_JOB_ID:-}}" ] || job=${{SLURM_ARRAY_JOB_ID}}_$SLURM_ARRAY_TASK_ID
  state=$(unset SLURM_TIME_FORMAT; scontrol --all --oneliner show job "$job")
  if [[ $state != *JobState=RUNNING* ]]; then
    return $code
  elif [[ $state == *" PreemptTime="[0-9]* ]]; then
    why=preempted
  elif [[ $code == {warned} || $code == {overdue} ]]; then
    why="time limit"
    (( ${{SLURM_RESTART_COUNT:-0}} < {most_restarts} )) || again=false
  else
    return $code
  fi
  $again && scontrol requeue "$job" || echo "simstudy: $why, and not requeued"
  return $code
}}"""


def options(settings: ClusterSettings, folder: Path, *, after: str | None = None) -> Options:
    """`after` is a job that must end first."""
    found: Options = {"job-name": queue.job_name(folder), **settings.options}
    if after:
        own = found.get("dependency") or ""
        # Slurm cannot mix "and" with "or" (?). The earlier job waits for the user's in any case.
        found["dependency"] = f"afterany:{after}" + f",{own}" * bool(own and "?" not in str(own))
    return found


def submitit_parameters(settings: ClusterSettings, wanted: Options) -> dict[str, Any]:
    return {
        "time": settings.time,
        # Since Slurm 22.05 srun does not inherit this from sbatch.
        "srun_args": [f"--cpus-per-task={settings.cores}"],
        "array_parallelism": settings.throttle or 10**9,
        "setup": _shell_lines(settings),
        "stderr_to_stdout": True,
        "wckey": None,  # clusters that track keys refuse submitit's own
        # With underscores, as submitit spells them, they replace its defaults.
        "additional_parameters": {
            name.replace("-", "_"): value for name, value in in_effect(wanted).items()
        },
    }


def text(settings: ClusterSettings, folder: Path, tasks: int) -> str:
    """What we put in the script of one array. submitit has no public way to show the whole."""
    wanted = options(settings, folder)
    if tasks > 1:
        wanted["array"] = array_range(tasks, settings.throttle)
    return "\n".join(
        [
            *(_directive(name, value) for name, value in sorted(in_effect(wanted).items())),
            *_shell_lines(settings),
            "# submitit adds the paths of the logs, and the srun line that starts the task.",
        ]
    )


def _directive(name: str, value: str | bool) -> str:
    return f"#SBATCH --{name}" if value is True else f"#SBATCH --{name}={shlex.quote(str(value))}"


def array_range(tasks: int, throttle: int | None) -> str:
    return f"0-{tasks - 1}%{min(tasks, throttle or tasks)}"


def task_variables() -> dict[str, str]:
    """What a task must share with this process, wherever it starts and whatever is exported."""
    found = {cache.VARIABLE: str(cache.folder() or "off"), **jax_platforms()}
    if flags := os.environ.get("XLA_FLAGS"):  # they are part of each cached program's key
        found["XLA_FLAGS"] = flags
    if entries := os.environ.get("PYTHONPATH"):
        found["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, entries.split(os.pathsep)))
    return found


def _shell_lines(settings: ClusterSettings) -> list[str]:
    # Under --export=NONE, srun would hide from the task even what this script exports.
    before = {"SLURM_EXPORT_ENV": "ALL", **task_variables()}
    after_srun = _AFTER_SRUN.format(
        requeue="true" if settings.options["requeue"] else "false",
        warned=WARNED,
        overdue=_OVERDUE,
        most_restarts=_MOST_RESTARTS,
    )
    return [_export(before), *settings.setup, _export(ONE_THREAD), after_srun]


def _export(variables: dict[str, str]) -> str:
    return "export " + " ".join(f"{name}={shlex.quote(value)}" for name, value in variables.items())
