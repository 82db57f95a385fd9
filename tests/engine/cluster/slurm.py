"""Ways to ask the real Slurm that .ci/with-slurm starts."""

import os
import re
import subprocess

import pytest

from tests.engine.toys import wait_until

NEEDS_SLURM = pytest.mark.skipif(
    "SIMSTUDY_TEST_SLURM" not in os.environ,
    reason="needs a Slurm of its own: run these tests under .ci/with-slurm",
)
_ENVIRONMENT = dict(os.environ)  # without the variables that tests set


def slurm(*command):
    done = subprocess.run(command, capture_output=True, text=True, env=_ENVIRONMENT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def queue(*options):
    return slurm("squeue", "--noheader", "--array", "--format=%i", *options).split()


def drain():
    wait_until(lambda: not queue(), seconds=300, pause=0.2)


def cancel_all():
    slurm("scancel", f"--user={os.getuid()}")
    drain()


def described(job):
    return dict(re.findall(r"(\S+?)=(\S*)", slurm("scontrol", "show", "job", job)))


def start_soon(job):
    """Slurm would wait two minutes. Within the same second, it takes a job for the revoked one."""
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+3seconds")
