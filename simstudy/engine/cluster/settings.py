"""The user's file of Slurm settings, over the site's shell variables, over our defaults."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.data.files.yaml_file import read_yaml
from simstudy.engine.cluster.options import MEMORY, Options, option_of, site_variables
from simstudy.engine.request.values import checked
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.resources import CONF
from simstudy.study import Parameter

_DEFAULTS = CONF / "cluster" / "slurm.yaml"
_COUNT = Parameter(None, kind=int, at_least=1)
_NULLS = ("", "~", "null")
_LONGEST_WARNING_SECONDS = 120
_OPTION_OF_KEY = {
    "partition": "partition",
    "account": "account",
    "time": "time",
    "memory": "mem",
    "cores": "cpus-per-task",
}
# What we must know to plan, check and follow a job. sbatch reads the other variables itself.
_READ_FROM_THE_SHELL = {"partition", "account", "time", "job-name", "qos", "clusters", *MEMORY}
_NO_TIME_LIMIT = ("0", "-1", "infinite", "unlimited")
_WARNING_SIGNAL = re.compile(r"(?:R:)?(?:SIG)?USR2@(\d+)", re.IGNORECASE)
_ONE_PROCESS = "a task is one process on one node. Set `cores` and `tasks` instead"
_REFUSED = {
    "array": "simstudy makes the arrays. Set `tasks` and `throttle` instead",
    "wrap": "simstudy writes the script. Put shell lines in `setup`",
    "test-only": "add dry_run=true to the command instead",
    **dict.fromkeys(("help", "usage", "version"), "sbatch would submit nothing"),
}
_ONLY_ONE = ("nodes", "ntasks", "ntasks-per-node")
_HIDE_THE_JOB_ID = ("parsable", "quiet")  # they change only what sbatch prints, which we read


class ClusterSettings(NamedTuple):
    partition: str | None
    account: str | None
    time: int  # minutes
    memory: str | None
    cores: int
    throttle: int | None
    tasks: int | None
    setup: list[str]
    sbatch: Options  # the options that no field above holds

    @property
    def warning_seconds(self) -> int:
        """How long before its time limit a task is told to save and requeue."""
        if chosen := _WARNING_SIGNAL.fullmatch(str(self.sbatch.get("signal"))):
            return int(chosen[1])
        return min(_LONGEST_WARNING_SECONDS, self.time * 60 // 4)

    @property
    def options(self) -> Options:
        """All that sbatch is asked for, apart from the array and the logs."""
        ours: Options = {
            "time": str(self.time),
            "nodes": "1",
            "ntasks-per-node": "1",
            "cpus-per-task": str(self.cores),
            "signal": f"USR2@{self.warning_seconds}",
            "requeue": True,
        }
        if not any(self.sbatch.get(name) for name in MEMORY):
            ours["mem"] = self.memory or f"{2 * self.cores}G"
        named = {"partition": self.partition, "account": self.account}
        return ours | {name: value for name, value in named.items() if value} | self.sbatch


def read_settings(source: str | None) -> ClusterSettings:
    # As text: YAML would read 4:00:00 as the number 14400.
    defaults = read_yaml(_DEFAULTS, as_text=True)
    path = Path(str(source)).expanduser()
    given = {} if source in (None, "slurm") else read_yaml(path, as_text=True)
    values, problems = {}, []
    for key, text in [*defaults.items(), *given.items()]:
        try:
            if key not in defaults:
                raise SimstudyError(unknown("key", key, defaults))
            if key not in values or text not in _NULLS:
                values[key] = _value(key, None if text in _NULLS else text)
        except SimstudyError as error:
            problems += [f"{path}: {problem}" for problem in error.problems]
    raise_problems(problems)
    spoken = {name for key, name in _OPTION_OF_KEY.items() if given.get(key, "") not in _NULLS}
    options = _from_the_shell({*spoken, *values["sbatch"]}) | values["sbatch"]
    memories = {name for name in MEMORY if options.get(name) or name in spoken}
    if len(memories) > 1:
        raise SimstudyError(
            f"Slurm takes one limit on memory, and is given {' and '.join(sorted(memories))}. "
            "In the cluster file, set just one of `memory`, `mem-per-cpu` and `mem-per-gpu`."
        )
    for key, name in _OPTION_OF_KEY.items():
        text = options.get(name)
        # Slurm reads more forms of memory, and "no time limit", than our own keys do.
        if isinstance(text, str) and key != "memory" and not _is_endless(name, text):
            values[key] = _value(key, options.pop(name))
    return ClusterSettings(**values | {"sbatch": options})


def _is_endless(option: str, text: str) -> bool:
    return option == "time" and text.lower() in _NO_TIME_LIMIT


def _from_the_shell(decided: set[str]) -> Options:
    found: Options = {}
    for variable, text in site_variables(decided).items():
        name = str(option_of(variable))
        if variable == "SBATCH_NO_REQUEUE" and re.fullmatch(r"|yes|0*[1-9]\d*", text.lower()):
            found[name] = False
        elif name in _READ_FROM_THE_SHELL and text:
            try:
                found.setdefault(name, _option(name, text))
            except SimstudyError as error:
                raise SimstudyError(f"{variable} in your shell: {error}") from error
    return found


def _value(key: str, text: Any) -> Any:
    if key == "setup":
        lines = [text] if isinstance(text, str) else text or []
        if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
            raise SimstudyError("setup must be a list of shell lines; quote one that has `: `.")
        return lines
    if key == "sbatch":
        return _options(text or {})
    if not isinstance(text, str | None):
        raise SimstudyError(f"{key} takes one value, not {text}.")
    if key == "time":
        return minutes(text or "")
    if key in ("cores", "throttle", "tasks"):
        return checked(key, _COUNT, int(text) if text and text.lstrip("-").isdecimal() else text)
    if key == "memory" and text and not re.fullmatch(r"\d+[KMGT]B?", text, re.IGNORECASE):
        raise SimstudyError(f"memory needs a whole number and a unit, such as 4G, not {text}.")
    return text


def _options(given: Any) -> Options:
    if not isinstance(given, dict):
        raise SimstudyError("sbatch must hold options by name, such as {qos: long}.")
    found: Options = {}
    problems = []
    for written, text in given.items():
        name = written.lstrip("-").replace("_", "-")
        try:
            if text not in _NULLS and name not in _HIDE_THE_JOB_ID:
                value = _option(name, text)
                found |= {"requeue": not value} if name == "no-requeue" else {name: value}
        except SimstudyError as error:
            problems.append(f"sbatch: {error}")
    raise_problems(problems)
    return found


def _option(name: str, text: Any) -> str | bool:
    if not re.fullmatch(r"[a-z][a-z0-9-]+", name):
        raise SimstudyError(f"'{name}' is not an option's long name, such as job-name or qos.")
    if isinstance(text, list) and all(isinstance(item, str) for item in text):
        text = ",".join(text)
    if not isinstance(text, str) or "\n" in text.strip():
        raise SimstudyError(f"{name} takes a value on one line, or a list of them.")
    text = text.strip()
    truths = {"true": True, "false": False}
    if name in ("requeue", "no-requeue"):
        truths |= {"yes": True, "no": False}
        if text.lower() not in truths:
            raise SimstudyError(f"{name} must be true or false, not {text}.")
    value = truths.get(text.lower(), text)
    if name in _REFUSED and value:
        raise SimstudyError(f"{name} cannot be set: {_REFUSED[name]}.")
    if name in _ONLY_ONE and value != "1":
        raise SimstudyError(f"{name} can only be 1: {_ONE_PROCESS}.")
    if name == "signal" and not _WARNING_SIGNAL.fullmatch(text):
        raise SimstudyError("signal must be USR2@SECONDS: a task saves its work on USR2.")
    if name in ("time", "cpus-per-task") and not _is_endless(name, text):
        _value("time" if name == "time" else "cores", text)
    return value


def minutes(text: str) -> int:
    """Slurm's M, M:S, H:M:S, D-H, D-H:M and D-H:M:S, rounded up."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if match:
        fields = [int(field) for field in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(fields) == 3 else (60, 1)
        seconds = int(match[1] or 0) * 86400 + sum(map(int.__mul__, fields, units))
        if seconds:
            return math.ceil(seconds / 60)
    raise SimstudyError(f"time must be minutes, H:M:S or D-H, such as 90 or 4:00:00, not '{text}'.")
