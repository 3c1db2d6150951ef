"""Signals and the wall-time limit. They only raise a flag, which the ranks look at together between iterations."""

from __future__ import annotations

import signal
import time
from types import FrameType

import numpy as np

from .._parallel.communicator import Communicator

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGINT)


class Stopper:
    """Notes a signal, so that the job can stop and save its state when it next looks."""

    def __init__(self) -> None:
        self._started = self._last = time.monotonic()
        self._received, self._longest, self._late = 0, 0.0, False
        self.wall_time: float | None = None

    def listen(self) -> None:
        """Call it again after MPI and PETSc have started, because they install handlers of their own."""
        for number in _SIGNALS:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._received = number
        if number == signal.SIGINT:  # a second Ctrl-C does not wait
            signal.signal(number, signal.SIG_DFL)

    def poll(self, comm: Communicator, flag: bool = False, *, timed: bool = False) -> tuple[str | None, bool]:
        """Why all ranks must stop now, if they must, and whether any rank has raised `flag`.

        `timed` says that an iteration has passed since the last call.
        """
        now = time.monotonic()
        self._longest, self._last = max(0.9 * self._longest, timed * (now - self._last)), now
        late = self.wall_time is not None and now - self._started + 2 * self._longest > self.wall_time
        self._late |= late
        signals, late_ranks, flags = comm.sum(
            np.array([self._received == number for number in _SIGNALS]), self._late, flag
        )
        reason = (
            _SIGNALS[int(signals.argmax())].name if signals.any() else "the wall-time limit" if late_ranks else None
        )
        return reason, bool(flags)
