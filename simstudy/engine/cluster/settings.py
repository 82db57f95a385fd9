"""The user's file of Slurm settings."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from simstudy.engine.request.scenario import read_yaml
from simstudy.engine.request.values import checked
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.resources import CONF
from simstudy.study import Parameter

_DEFAULTS = CONF / "cluster" / "slurm.yaml"
_COUNT = Parameter(None, kind=int, at_least=1)
_NULLS = ("", "~", "null")
_LONGEST_WARNING_SECONDS = 120


class ClusterSettings(NamedTuple):
    partition: str | None
    account: str | None
    time: int  # minutes
    memory: str | None
    cores: int
    throttle: int | None
    tasks: int | None
    setup: list[str]
    sbatch: dict[str, Any]

    @property
    def warning_seconds(self) -> int:
        """How long before its time limit a task is told to save and requeue."""
        return min(_LONGEST_WARNING_SECONDS, self.time * 60 // 4)


def read_settings(source: str | None) -> ClusterSettings:
    path = _DEFAULTS if source in (None, "slurm") else Path(str(source)).expanduser()
    # As text: YAML would read 4:00:00 as the number 14400.
    given = read_yaml(_DEFAULTS, yaml.BaseLoader) | read_yaml(path, yaml.BaseLoader)
    values, problems = {}, []
    for key, text in given.items():
        try:
            values[key] = _value(key, None if text in _NULLS else text)
        except SimstudyError as error:
            problems.append(f"{path}: {error}")
    raise_problems(problems)
    return ClusterSettings(**values)


def _value(key: str, text: Any) -> Any:
    if key not in ClusterSettings._fields:
        raise SimstudyError(unknown("key", key, ClusterSettings._fields))
    if key == "setup":
        lines = [text] if isinstance(text, str) else text or []
        if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
            raise SimstudyError("setup must be a list of shell lines; quote one that has `: `.")
        return lines
    if key == "sbatch":
        if not isinstance(text or {}, dict):
            raise SimstudyError("sbatch must hold options by name, such as {qos: long}.")
        return {name: value == "true" or value for name, value in (text or {}).items()}
    if not isinstance(text, str | None):
        raise SimstudyError(f"{key} takes one value, not {text}.")
    if key == "time":
        return minutes(text or "")
    if key in ("cores", "throttle", "tasks"):
        count = checked(key, _COUNT, int(text) if text and text.lstrip("-").isdecimal() else text)
        return count or (1 if key == "cores" else None)
    if key == "memory" and text and not re.fullmatch(r"\d+[KMGT]B?", text, re.IGNORECASE):
        raise SimstudyError(f"memory needs a whole number and a unit, such as 4G, not {text}.")
    return text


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
