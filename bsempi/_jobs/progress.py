"""Progress on standard error, from one rank: a live line on a terminal, and plain flushed lines in a log."""

from __future__ import annotations

import os
import shutil
import sys
import time

import numpy as np

from .._methods.run import Iteration
from .._results.messages import progress_line

_BAR_WIDTH = 12  # With so many characters, the line of progress fits a narrow terminal.
_LEAST_SECONDS_FOR_BAR = 1.0  # Reading that ends sooner gets no bar, which would only flicker.


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.0f} s"
        if seconds < 100
        else f"{seconds / 60:.0f} min"
        if seconds < 6000
        else f"{seconds / 3600:.1f} h"
    )


class Progress:
    """The lines that a job prints on rank 0 while it runs."""

    def __init__(self, style: str, rank: int) -> None:
        if style == "auto":
            # Under mpiexec a rank writes to a pipe, so a launcher that sees the terminal has to say so.
            terminal = sys.stderr.isatty() or os.environ.get("BSEMPI_TERMINAL") == "1"
            style = "live" if terminal and os.environ.get("TERM") != "dumb" else "plain"
        self._style, self._speaks = style, rank == 0
        self._started, self._live_line = time.monotonic(), False
        self._reached, self._task = 0, ("", 0.0, 0.0)

    def say(self, message: str) -> None:
        self._write(("\n" if self._live_line else "") + f"bsempi: {message}\n")
        self._live_line = False

    def show(self, record: Iteration, tol: float) -> None:
        reached = int(np.isfinite(record.residuals).sum())
        if self._reached and reached > self._reached and self._style != "none":
            self.say(f"{record.converged} states are done. The next ones start afresh, so the residual is large again")
        self._reached = reached
        if self._style == "plain":
            self._write(f"{progress_line(record)}  {time.monotonic() - self._started:.1f} s\n")
        elif self._style == "live":
            # A pair is as far along as the digits that its residual has gained.
            digits = np.log(np.nan_to_num(record.residuals, nan=1.0).clip(min(tol, 0.5), 1.0)) / np.log(min(tol, 0.5))
            pairs = f"{record.converged}/{len(record.residuals)} states"
            words = f"iteration {record.iteration:4d}  {pairs}  residual {record.residual:.1e}"
            self._bar("solving", float(digits.mean()) if len(digits) else 0.0, words)

    def reading(self, share: float) -> None:
        if self._style == "live" and time.monotonic() - self._started > _LEAST_SECONDS_FOR_BAR:
            self._bar("reading", share, f"reading {share:4.0%}")

    def _bar(self, task: str, share: float, words: str) -> None:
        """The time left follows from the pace since this task's bar was first drawn."""
        now = time.monotonic()
        if task != self._task[0] or share < self._task[2]:
            self._task = task, now, share
        _, since, first = self._task
        left = f"  about {_duration((now - since) * (1 - share) / (share - first))} left" if first < share < 1 else ""
        line = f"[{'#' * round(_BAR_WIDTH * share):.<{_BAR_WIDTH}}] {words}{left}"
        self._write(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K")
        self._live_line = True

    def note(self, line: str) -> None:
        if self._style == "plain":
            self._write(f"{line}  {time.monotonic() - self._started:.1f} s\n")
        elif self._style == "live":
            self._write(f"\r{line}\x1b[K")
            self._live_line = True

    def _write(self, text: str) -> None:
        if self._speaks:
            try:
                sys.stderr.write(text)
                sys.stderr.flush()
            except OSError:  # a full disk under the log must not end the solve
                self._speaks = False
