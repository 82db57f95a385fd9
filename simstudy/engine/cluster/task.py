"""What one Slurm task does. The batch script requeues it where it is stopped early."""

import signal
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

import cloudpickle

from simstudy.engine.cluster.script import WARNED
from simstudy.engine.execution.plan import Task
from simstudy.engine.execution.rounds import compute_missing
from simstudy.engine.results.result import Result
from simstudy.engine.results.summary_file import finish
from simstudy.engine.store.compaction import compact
from simstudy.engine.store.folder import Store
from simstudy.engine.store.scores import Scorer
from simstudy.errors import SimstudyError


@dataclass
class ClusterTask:
    request_file: Path
    import_path: list[str]
    work: list[Task]
    warning_seconds: int

    def __call__(self) -> None:
        try:
            self._run()
        except SimstudyError as error:
            sys.exit(f"simstudy: {error}")

    def _run(self) -> None:
        stopping = threading.Event()

        def stop_after_this_chunk(*_: object) -> None:
            stopping.set()
            signal.alarm(max(self.warning_seconds * 2 // 3, 1))

        signal.signal(signal.SIGALRM, signal.SIG_DFL)  # ends a chunk that takes too long
        signal.signal(signal.SIGUSR2, stop_after_this_chunk)
        # submitit ignores SIGTERM, which would make `scancel` and preemption wait for the kill.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)

        sys.path += [folder for folder in self.import_path if folder not in sys.path]
        request = cloudpickle.loads(self.request_file.read_bytes())
        store = Store.open(request.out)
        scorer = Scorer(store)
        compute_missing(request, scorer, self.work, stopping)
        if stopping.is_set():
            sys.exit(WARNED)
        compact(store, [request.goals[job] for job in {task.job for task in self.work}])
        if Result(scorer, store.current()).complete:
            finish(scorer)
