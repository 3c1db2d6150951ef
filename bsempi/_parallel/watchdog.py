"""Ending a job whose ranks wait, inside the host's code, for one that has failed there.

From outside, a rank that waits in MPI looks like one that computes. So the failure is reported soon, but the job is
only aborted after far longer than the host's code has ever taken.
"""

from __future__ import annotations

import os
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import Any

from .runtime import MPI

# A rank whose host code has failed waits this long for the others, before it prints the error itself.
_REPORT_SECONDS = 8.0
# It ends the job only after the longer of these, since the others may still be in a slow product.
_LEAST_SECONDS, _TIMES_THE_LONGEST = 60.0, 20


class Watchdog:
    """Ends the program where one rank has failed alone, and the others would wait for it forever."""

    def __init__(self, mpi: Any) -> None:
        self._mpi, self._rank, self._longest = mpi, mpi.rank, 0.0
        self._called_at: float | None = None
        self._met: threading.Event | None = None

    def host_called(self) -> None:
        self._called_at = self._called_at or time.monotonic()

    def ranks_met(self) -> None:
        if self._called_at is not None:
            self._longest, self._called_at = max(self._longest, time.monotonic() - self._called_at), None
        if self._met is not None:
            self._met.set()
            self._met = None

    def start(self, error: Exception, where: str = "in the host's code") -> None:
        if self._met is None:
            self._met, self._may_call_mpi = threading.Event(), MPI.Query_thread() == MPI.THREAD_MULTIPLE
            threading.Thread(target=self._watch, args=(error, where, self._met, self.patience()), daemon=True).start()

    def patience(self) -> float:
        with suppress(KeyError, ValueError):
            if (seconds := float(os.environ["BSEMPI_ABORT_AFTER"])) > 0:
                return min(seconds, threading.TIMEOUT_MAX)
        so_far = time.monotonic() - self._called_at if self._called_at else 0.0
        return max(_LEAST_SECONDS, _TIMES_THE_LONGEST * max(self._longest, so_far))

    def _watch(self, error: Exception, where: str, met: threading.Event, patience: float) -> None:
        if met.wait(quiet := min(_REPORT_SECONDS, patience)):
            return
        self._say(
            f"failed, and the other ranks are still {where}. Unless they come to this one within {patience:.0f} s "
            f"(BSEMPI_ABORT_AFTER), the job is aborted.\n{''.join(traceback.format_exception(error))}"
        )
        if not met.wait(patience - quiet):
            self._say("takes the other ranks to be waiting for it. Aborting.\n")
            time.sleep(0.2)  # lets the launcher forward the message
            if self._may_call_mpi:
                self._mpi.Abort(1)
            os._exit(1)  # the launcher then ends the other ranks

    def _say(self, text: str) -> None:
        sys.stderr.write(f"bsempi: rank {self._rank} {text}")
        sys.stderr.flush()
