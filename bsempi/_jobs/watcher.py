"""What a job does between iterations: it shows progress, saves when that is due, and stops when it is told to."""

from __future__ import annotations

import time

from .._jobfile.schema import Job
from .._methods.run import Iteration, Run, Snapshot
from .._output.checkpoints import Checkpoints
from .._parallel.communicator import Communicator
from .progress import Progress
from .signals import Stopper


class Watcher:
    """The observer of a job's solve. It shows progress, writes checkpoints, and stops the solve when it must."""

    def __init__(
        self, comm: Communicator, stopper: Stopper, progress: Progress, job: Job, store: Checkpoints | None
    ) -> None:
        self._comm, self._stopper, self._progress, self._job, self._store = comm, stopper, progress, job, store
        self._saved_at, self._calls = time.monotonic(), 0

    def __call__(self, run: Run, record: Iteration | None, snapshot: Snapshot | None) -> str | None:
        settings = self._job.checkpoint
        if record is not None:
            self._progress.show(record, self._job.solver.tol)
        overdue = time.monotonic() - self._saved_at > settings.interval
        reason, overdue = self._stopper.poll(self._comm, overdue, timed=self._calls > 0)
        periodic = record and settings.every and self._calls and record.iteration % settings.every == 0
        last = reason or (record and run.iterations_left <= 0)
        self._calls += 1
        if self._store is not None and snapshot is not None and run.history and (last or periodic or overdue):
            if self._store.save(snapshot()) and last:
                self._progress.say(f"saved a checkpoint at iteration {run.iterations}")
            self._saved_at = time.monotonic()
        return reason
