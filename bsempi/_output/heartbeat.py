"""The sign of life of a job: a small process that touches the lock file for as long as the job exists.

A thread of the job could not do this, because it stops whenever a long LAPACK call holds the interpreter. This file is
also the program of that process, so it imports nothing of bsempi.
"""

from __future__ import annotations

import os
import select
import signal
import subprocess
import sys
import threading
from contextlib import suppress

# Schedulers and terminals send these to every process of a job. The job outlives them while it saves a checkpoint.
_SIGNALS_FOR_THE_JOB = {signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP, signal.SIGXCPU}


class Heartbeat:
    """Touches a file every so many seconds, until `stop` is called or this process dies."""

    def __init__(self, path: os.PathLike[str], seconds: float) -> None:
        # The file is opened anew, so that the other process does not share the job's flock.
        file, (listening, self._lifeline) = os.open(path, os.O_RDWR), os.pipe()
        command = [sys.executable, "-I", "-S", __file__, *map(str, (file, listening, seconds))]
        self._process: subprocess.Popen[bytes] | None = None
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS_FOR_THE_JOB)  # which the new process inherits
        try:
            quiet = subprocess.DEVNULL
            self._process = subprocess.Popen(
                command, stdin=quiet, stdout=quiet, stderr=quiet, pass_fds=(file, listening)
            )
        except OSError:  # where no further process is allowed, a thread is the best that is left
            threading.Thread(target=beat, args=(os.dup(file), os.dup(listening), seconds), daemon=True).start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
            os.close(file)
            os.close(listening)
        self._stopped = False

    def stop(self) -> None:
        if not self._stopped:
            self._stopped = True
            os.close(self._lifeline)
            if self._process is not None:
                self._process.kill()
                self._process.wait()


def beat(file: int, lifeline: int, seconds: float) -> None:
    """Nothing is ever written to the pipe `lifeline`. It becomes readable when the job closes it, or dies."""
    listener = select.poll()
    listener.register(lifeline)
    while not listener.poll(1000 * seconds):
        with suppress(OSError):
            os.utime(file)
    os.close(file)
    os.close(lifeline)


if __name__ == "__main__":
    beat(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
