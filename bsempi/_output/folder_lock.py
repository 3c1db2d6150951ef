"""One job at a time in an output folder, on any file system, and no lock that outlives a killed job.

The claim is a file, created exclusively, which is atomic on NFS too. Its owner shows that it lives in two ways. On its
own node it holds a `flock`, which the kernel drops when it dies. Other nodes go by its heartbeat alone, because a
cluster file system may have no such locks, keep them within a node, or hold them long after a node has died. No two
clocks are ever compared.
"""

from __future__ import annotations

import fcntl
import json
import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from .._errors import InputError
from .heartbeat import Heartbeat

NAME = ".lock"
_BEAT_SECONDS = 1.0  # The owner shows this often that it is alive, which is no load for a file system.
_SILENT_SECONDS = 10.0  # An owner on another machine that has missed so many seconds of beats is taken to be dead.
_ATTEMPTS = 3  # A lock may change hands while it is read, but hardly more often than this.


class FolderTakenError(InputError):
    """The output folder belongs to another job, or holds its results."""


class FolderLock:
    """Keeps a second job out of an output folder for as long as the first one lives."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NAME
        self._heartbeat: Heartbeat | None = None
        for _ in range(_ATTEMPTS):
            try:
                self._file = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
                break
            except FileExistsError:
                with suppress(FileNotFoundError):
                    _remove_if_abandoned(self._path)
        else:
            raise _taken(self._path, {})
        try:
            self._heartbeat = Heartbeat(self._path, _BEAT_SECONDS)
            with suppress(OSError):
                fcntl.flock(self._file, fcntl.LOCK_EX)
            os.write(self._file, json.dumps(_this_process()).encode())
            os.fsync(self._file)
        except OSError:
            self.release()
            raise

    def require_held(self) -> None:
        """A job that was suspended for long may have been taken for dead."""
        if not _still_names(self._path, self._file):
            raise FolderTakenError(f"{self._path.parent} was removed, or another job has taken it over")

    def release(self) -> None:
        if self._heartbeat is not None:
            self._heartbeat.stop()
        with suppress(OSError):
            if _still_names(self._path, self._file):
                self._path.unlink()
        with suppress(OSError):
            os.close(self._file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.release()


def _this_process() -> dict[str, Any]:
    """`machine` is the same for processes that can see each other's numbers."""
    machine = [socket.gethostname()]
    with suppress(OSError):
        machine += [Path("/proc/sys/kernel/random/boot_id").read_text().strip(), os.readlink("/proc/self/ns/pid")]
    job = os.environ.get("SLURM_JOB_ID") or os.environ.get("PBS_JOBID")
    return {"format_version": 1, "machine": machine, "process": os.getpid(), "job": job}


def _remove_if_abandoned(path: Path) -> None:
    with path.open("r+b") as file:
        owner: dict[str, Any] = {}
        with suppress(ValueError, TypeError):  # it is being written, or its owner was killed at once
            owner = dict(json.loads(file.read()))
        if _lives(path, file, owner):
            raise _taken(path, owner)
        with suppress(OSError):  # against another job that has come to the same verdict
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if _still_names(path, file.fileno()):
            path.unlink()


def _lives(path: Path, file: Any, owner: dict[str, Any]) -> bool:
    if owner.get("machine") != _this_process()["machine"]:
        return _beats(path)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:  # the lock is held, perhaps by a server that has not seen its owner die, or there are no locks
        return _is_running(owner["process"])
    return False


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    with suppress(OSError):  # a killed process keeps its number until its parent asks for it
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return True


def _beats(path: Path) -> bool:
    first, end = _status(path), time.monotonic() + _SILENT_SECONDS
    while time.monotonic() < end:
        time.sleep(_BEAT_SECONDS / 4)
        if (now := _status(path)).st_mtime_ns != first.st_mtime_ns or not os.path.samestat(now, first):
            return True
    return False


def _status(path: Path) -> os.stat_result:
    with path.open("rb") as file:  # NFS answers a plain `stat` from its cache
        return os.fstat(file.fileno())


def _still_names(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def _taken(path: Path, owner: dict[str, Any]) -> FolderTakenError:
    who = f" (process {owner['process']} on {owner['machine'][0]}" if {"process", "machine"} <= set(owner) else ""
    who += who and (f", batch job {owner['job']})" if owner.get("job") else ")")
    return FolderTakenError(f"{path.parent} is in use by another job{who}. Wait for it, or choose another folder")
