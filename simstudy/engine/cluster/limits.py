"""What a cluster allows, found out before anything is submitted."""

import math
import re
from bisect import bisect_left
from contextlib import suppress
from typing import NamedTuple

from simstudy.engine.cluster.commands import attempt, on, one_line, slurm
from simstudy.engine.cluster.options import as_arguments, site_variables
from simstudy.engine.cluster.settings import ClusterSettings, minutes
from simstudy.errors import SimstudyError

USUAL_LARGEST_ARRAY = 1001
# Of a user, an account, an association or a QOS, alone or as a group.
_SUBMIT_LIMIT = re.compile(r"(Max|Grp)SubmitJob")


class Trial(NamedTuple):
    """Slurm's answer to `sbatch --test-only`."""

    passed: bool
    said: str


def is_submit_limit(message: str) -> bool:
    return bool(_SUBMIT_LIMIT.search(message))


def trial(settings: ClusterSettings, tasks: int = 1) -> Trial:
    options = settings.options | ({"array": f"0-{tasks - 1}"} if tasks > 1 else {})
    done = attempt(
        "sbatch",
        "--test-only",
        *as_arguments(options),
        "--wrap=true",
        variables=site_variables(options),
    )
    return Trial(done.returncode == 0, one_line(done.stderr))


def room(settings: ClusterSettings, tasks: int) -> int:
    """How many of an array's tasks the limits on submitted jobs allow now."""

    def too_many(count: int) -> bool:
        return is_submit_limit(trial(settings, count).said)

    return bisect_left(range(1, tasks), True, key=too_many) if too_many(tasks) else tasks


def largest_array(settings: ClusterSettings) -> int:
    config = _show(settings, "config")
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
    return max(min(map(int, limits), default=USUAL_LARGEST_ARRAY), 1)


def time_refusal(settings: ClusterSettings, answer: Trial) -> str | None:
    """By default Slurm accepts a time above the partition's limit, and never starts the job."""
    if settings.sbatch.get("time-min"):  # Slurm lowers the time to fit
        return None
    partitions = {
        fields["PartitionName"]: fields
        for line in _show(settings, "partition").splitlines()
        if "PartitionName" in (fields := dict(re.findall(r"(\w+)=(\S*)", line)))
    }
    names = (
        (settings.partition and settings.partition.split(","))
        or re.findall(r"in partition (\S+)", answer.said)  # a site may route jobs by their time
        or [name for name, fields in partitions.items() if fields.get("Default") == "YES"]
    )
    if not names or not set(names) <= set(partitions):
        return None  # sbatch has its own words for that
    limits = {name: _longest(fields) for name, fields in partitions.items()}
    best = max(names, key=limits.__getitem__)
    asked = math.inf if "time" in settings.sbatch else settings.time
    if asked <= limits[best]:
        return None
    qualities = {settings.sbatch.get("qos"), *(partitions[name].get("QoS") for name in names)}
    if qualities & _qualities_above_the_limit():
        return None
    return (
        f"A task asks for {'unlimited time' if math.isinf(asked) else f'{asked} minutes'}, and "
        f"partition {best} allows {limits[best]}, so it would never start. In the cluster file, "
        f"set `time: {limits[best]}` or less, another partition, or a `qos` that lifts the limit."
    )


def _show(settings: ClusterSettings, what: str) -> str:
    cluster = on(settings.sbatch.get("clusters"))
    return slurm("scontrol", *cluster, "--all", "--oneliner", "show", what)


def _longest(partition: dict[str, str]) -> float:
    try:
        return minutes(partition.get("MaxTime", ""))
    except SimstudyError:  # UNLIMITED
        return math.inf


def _qualities_above_the_limit() -> set[str]:
    """Each QOS that overrides a partition's time limit. A cluster without accounting has none."""
    with suppress(SimstudyError):
        rows = slurm("sacctmgr", "--noheader", "--parsable2", "show", "qos", "format=name,flags")
        return {row.partition("|")[0] for row in rows.splitlines() if "PartitionTimeLimit" in row}
    return set()
