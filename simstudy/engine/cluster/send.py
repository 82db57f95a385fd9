"""Hand arrays of tasks to sbatch, through submitit."""

import io
import shutil
import sys
from contextlib import redirect_stderr
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from simstudy.engine.cluster import limits, queue, script
from simstudy.engine.cluster.commands import on, one_line, slurm
from simstudy.engine.cluster.options import Options, submitting
from simstudy.engine.cluster.settings import ClusterSettings
from simstudy.engine.cluster.task import ClusterTask
from simstudy.engine.execution.plan import Task
from simstudy.engine.request.build import Request
from simstudy.engine.request.sending import pickled
from simstudy.engine.store import files
from simstudy.errors import SimstudyError

Array = list[list[Task]]  # the work of each Slurm task


class RefusedError(SimstudyError):
    """sbatch did not take an array."""


class TooManyTasksError(SimstudyError):
    """A limit on submitted jobs was met, and nothing is left in the queue."""

    def __init__(self, said: str, allowed: int) -> None:
        super().__init__(
            f"{said}\nThe cluster allows you no more jobs now. "
            "Run the same command when some of yours have ended."
        )
        self.allowed = allowed


def send(
    request: Request, settings: ClusterSettings, arrays: list[Array], folder: Path
) -> list[str]:
    """Returns each array's job id."""
    with files.replacing(folder / "request.pickle") as scratch:
        scratch.write_bytes(
            pickled(replace(request, out=request.out.absolute(), workers=settings.cores))
        )
    cluster = settings.sbatch.get("clusters")
    # A limit on submitted jobs may show only at a later array. Held, the earlier ones can be
    # taken back, so that the work is divided evenly among the tasks that are allowed.
    held = len(arrays) > 1 and not (settings.sbatch.get("hold") or settings.sbatch.get("wait"))
    sent: dict[str, list[Task]] = {}
    jobs: list[str] = []
    try:
        for array in arrays:
            # A throttle counts within one array only.
            after = jobs[-1] if jobs and settings.throttle else None
            options = script.options(settings, folder, after=after)
            ids = _send_array(settings, options | ({"hold": True} if held else {}), array, folder)
            jobs.append(ids[0].partition("_")[0])
            sent |= dict(zip(ids, array, strict=True))
            queue.record(folder, request.goals, sent, str(cluster) if cluster else None)
    except RefusedError as error:
        if not limits.is_submit_limit(str(error)):
            raise SimstudyError(
                f"{error}\n{len(sent)} of {sum(map(len, arrays))} tasks were sent; "
                "the same command sends the rest."
            ) from error
        room = limits.room(settings, len(array))
        if room == len(array):  # the trial passes, and yet the job did not
            room = len(array) * 3 // 4
        if jobs:
            slurm("scancel", *on(cluster), *jobs)
            jobs.clear()
        shutil.rmtree(folder, ignore_errors=True)
        raise TooManyTasksError(str(error), len(sent) + room) from error
    finally:
        if held and jobs:
            slurm("scontrol", *on(cluster), "release", ",".join(jobs))
    return jobs


def _send_array(
    settings: ClusterSettings, options: Options, array: Array, folder: Path
) -> list[str]:
    import_path = [str(Path(entry).absolute()) for entry in sys.path]
    calls = [
        ClusterTask(folder / "request.pickle", import_path, work, settings.warning_seconds)
        for work in array
    ]
    parameters = script.submitit_parameters(settings, options)
    try:
        from submitit import SlurmExecutor

        executor = SlurmExecutor(folder)
        executor.update_parameters(**parameters)
        # submitit prints a refusal as well as raising it, and we may yet get round it.
        with (
            files.explaining_write_errors(folder),
            submitting(options),
            redirect_stderr(io.StringIO()),
        ):
            return [job.job_id for job in executor.submit_array(calls)]
    except SimstudyError:
        raise
    except RuntimeError as error:  # submitit's own classes for this are not public
        raise RefusedError(f"Slurm refused the job: {one_line(str(error))}") from error
    except (ImportError, AttributeError, NameError, TypeError, ValueError) as error:
        raise SimstudyError(
            f"submitit {version('submitit')} could not send the job: {one_line(str(error))}\n"
            "simstudy is tested with submitit 1.5: pip install 'submitit==1.5.*'."
        ) from error
