"""sbatch's options, and the shell variables that set them behind a script's back."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

# By long name. True is a flag, and False is an option that must stay unset.
Options = dict[str, str | bool]

MEMORY = ("mem", "mem-per-cpu", "mem-per-gpu")  # sbatch takes only one of them
# Each would change which tasks run, where `status` finds their logs, or how they are stopped.
_NEVER_FROM_THE_SHELL = {"array", "output", "error", "open-mode", "signal", "wait", "cpus-per-gpu"}
_IRREGULAR_VARIABLES = {
    "SBATCH_ARRAY_INX": "array",
    "SBATCH_BURST_BUFFER": "bb",
    "SBATCH_CPU_FREQ_REQ": "cpu-freq",
    "SBATCH_DEBUG": "verbose",
    "SBATCH_MEM_PER_NODE": "mem",
    "SBATCH_NO_REQUEUE": "requeue",
    "SBATCH_REQ_SWITCH": "switches",
    "SBATCH_TIMELIMIT": "time",
    "SBATCH_WAIT4SWITCH": "switches",
    "SLURM_CLUSTERS": "clusters",
    "SLURM_HINT": "hint",
}
# Filters on Slurm's commands, and what a job that we are inside would hand down to a new one.
_UNWANTED_PREFIXES = ("SQUEUE_", "SCONTROL_", "SCANCEL_", "SRUN_", "SLURM_", "SUBMITIT_")
# A command needs these to find the controller and to authenticate, and a job for its files' mode.
_ALWAYS_WANTED = {
    "SLURM_CONF",
    "SLURM_CONF_SERVER",
    "SLURM_JWT",
    "SLURM_SACK_SOCKET",
    "SLURM_UMASK",
}


def option_of(variable: str) -> str | None:
    """The option that a shell variable sets, if any."""
    if variable in _IRREGULAR_VARIABLES:
        return _IRREGULAR_VARIABLES[variable]
    if variable.startswith("SBATCH_"):
        return variable.removeprefix("SBATCH_").lower().replace("_", "-")
    return None


def site_variables(decided: Collection[str]) -> dict[str, str]:
    """The shell's variables for the options that are not yet `decided`."""
    closed = {*decided, *_NEVER_FROM_THE_SHELL}
    if not closed.isdisjoint(MEMORY):
        closed.update(MEMORY)
    return {
        variable: value
        for variable, value in sorted(os.environ.items())
        if (option := option_of(variable)) and option not in closed
    }


def neutral_environment() -> dict[str, str]:
    """The shell's variables, less all that change what one of Slurm's commands does."""
    return {
        variable: value
        for variable, value in os.environ.items()
        if variable in _ALWAYS_WANTED or not variable.startswith(("SBATCH_", *_UNWANTED_PREFIXES))
    }


@contextmanager
def submitting(decided: Collection[str]) -> Iterator[None]:
    """Within it, the shell cannot override `decided` options. submitit's sbatch inherits this."""
    kept = neutral_environment() | site_variables(decided)
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name not in kept}
    try:
        yield
    finally:
        os.environ.update(hidden)


def in_effect(options: Mapping[str, str | bool]) -> Options:
    """As sbatch must be told them."""
    found = {name: value for name, value in options.items() if value is not False}
    # Left out, it would be the cluster's choice.
    return found | ({"no-requeue": True} if options.get("requeue") is False else {})


def as_arguments(options: Mapping[str, str | bool]) -> list[str]:
    return [
        f"--{name}" if value is True else f"--{name}={value}"
        for name, value in sorted(in_effect(options).items())
    ]
