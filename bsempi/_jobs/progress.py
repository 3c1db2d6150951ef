"""Progress on standard error, from one rank: a live line on a terminal, and plain flushed lines in a log."""

from __future__ import annotations

import math
import os
import shutil
import sys
import time

from .._methods.run import Iteration
from .._results.messages import progress_line

_BAR = 16


class Progress:
    """The lines that a job prints on rank 0 while it runs."""

    def __init__(self, style: str, rank: int) -> None:
        if style == "auto":
            # Under mpiexec a rank writes to a pipe, so a launcher that sees the terminal has to say so.
            terminal = sys.stderr.isatty() or os.environ.get("BSEMPI_TERMINAL") == "1"
            style = "live" if terminal and os.environ.get("TERM") != "dumb" else "plain"
        self._style, self._speaks = style, rank == 0
        self._started, self._live_line = time.monotonic(), False

    def say(self, message: str) -> None:
        self._write(("\n" if self._live_line else "") + f"bsempi: {message}\n")
        self._live_line = False

    def show(self, record: Iteration, tol: float) -> None:
        elapsed = f"{time.monotonic() - self._started:.1f} s"
        if self._style == "plain":
            self._write(f"{progress_line(record)}  {elapsed}\n")
        elif self._style == "live":
            share = math.log(max(record.residual, tol)) / math.log(min(tol, 0.5))
            filled = round(_BAR * min(1.0, max(0.0, share)))
            line = f"[{'#' * filled}{'.' * (_BAR - filled)}] {progress_line(record).split('  lowest')[0]}  {elapsed}"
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
