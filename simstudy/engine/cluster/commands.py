"""Run one of Slurm's commands, so that the user's shell does not change its answer."""

import subprocess
from collections.abc import Mapping

from simstudy.engine.cluster.options import neutral_environment
from simstudy.errors import SimstudyError


def attempt(*command: str, variables: Mapping[str, str] = {}) -> subprocess.CompletedProcess[str]:
    """The command may fail, but it must answer."""
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=60,
            env=neutral_environment() | dict(variables),
        )
    except FileNotFoundError as error:
        raise SimstudyError(f"Slurm's {command[0]} is not on the PATH here.") from error
    except subprocess.TimeoutExpired as error:
        raise SimstudyError(f"Slurm's {command[0]} failed: no answer") from error


def slurm(*command: str) -> str:
    done = attempt(*command)
    if done.returncode:
        raise SimstudyError(f"Slurm's {command[0]} failed: {one_line(done.stderr) or 'no answer'}")
    return done.stdout


def on(cluster: str | bool | None) -> list[str]:
    """The argument that turns a command to another cluster than the local one."""
    return [f"--clusters={cluster}"] if cluster else []


def one_line(text: str) -> str:
    return " ".join(text.split())
