"""`simstudy status DIR`"""

import argparse
import re
import shlex

_ROWS_SHOWN = 20
_TASK_STATES = ("done", "running", "queued", "failed")
# Slurm's reasons for which waiting does not help, and what does.
_RESUBMIT = "Run `scancel {jobs}`, change the cluster file, and submit again."
_ADVICE = {
    r"JobHeldUser": "It is held. Start it with `scontrol release {jobs}`.",
    r"(?i)held|HOLD|SPECIAL_EXIT": "It is held. Run `scancel {jobs}` and submit again.",
    r"DependencyNever": f"It waits for a job that did not succeed. {_RESUBMIT}",
    r"Partition(Down|Inactive)": "It cannot start until the partition is opened.",
    r"Partition\w*(Limit|Config)|MaxMemPerLimit|BadConstraints|Per(Job|Node)|QOSMin|"
    r"Invalid(Account|QOS)|NotAllowed": f"It cannot start as it is. {_RESUBMIT}",
}


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="simstudy status", description="Show what is done, queued, running and failed."
    )
    parser.add_argument("store", metavar="DIR", help="the `out` of a run")
    folder = parser.parse_args(arguments).store

    from simstudy.engine.status import store_status
    from simstudy.engine.store.folder import Store
    from simstudy.engine.store.series import label

    status = store_status(Store.open(folder))
    unfinished = [cell for cell in status.cells if cell.lacking]
    print(
        f"{folder}: {'partial' if unfinished else 'complete'}. "
        f"{len(status.cells) - len(unfinished):,} of {len(status.cells):,} cells done; "
        f"{sum(cell.stored for cell in status.cells):,} of "
        f"{sum(cell.wanted for cell in status.cells):,} method-replicates stored."
    )
    _print_some(
        [
            f"  {label(cell.parameters)}: {stored:,} of {wanted:,}; lacks {', '.join(lacking)}"
            for cell, stored, wanted, lacking in unfinished
        ]
    )
    if status.tasks:
        print("Slurm tasks:", ", ".join(f"{status.tasks[state]} {state}" for state in _TASK_STATES))
    _print_some([_wait(reason, ids) for reason, ids in status.waits.items()])
    _print_some(
        [
            f"  {task.job_id} failed: {reason}" + f"\n    log: {task.log}" * task.log.exists()
            for task, reason in status.failures
        ]
    )
    _print_some(status.notices)
    quoted = shlex.quote(folder)
    if status.failures:
        print("To send what failed, submit the same command again.")
    elif unfinished and not status.tasks["running"] + status.tasks["queued"]:
        print("Unless it is still running, finish it with:")
        for command in status.unfinished_commands:
            in_python = command.startswith("simstudy.run")
            print(
                f"  {command[:-1]}, out={folder!r})" if in_python else f"  {command} out={quoted}"
            )
    print(f"Results: simstudy summarize {quoted}\nReport:  simstudy report {quoted}")
    return 0


def _wait(reason: str, ids: list[str]) -> str:
    others = f" and {len(ids) - 1:,} more" * (len(ids) > 1)
    jobs = " ".join(dict.fromkeys(task.partition("_")[0] for task in ids))
    advice = [text for pattern, text in _ADVICE.items() if re.search(pattern, reason)]
    lines = [f"  {ids[0]}{others} queued: {reason}", *(a.format(jobs=jobs) for a in advice[:1])]
    return "\n    ".join(lines)


def _print_some(lines: list[str]) -> None:
    for line in lines[:_ROWS_SHOWN]:
        print(line)
    if len(lines) > _ROWS_SHOWN:
        print(f"  and {len(lines) - _ROWS_SHOWN:,} more")
