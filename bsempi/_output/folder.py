"""An output folder while a job has it: locked, and with nothing in it that could pass for this job's answer."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import InputError
from .._formats import storage
from .._parallel.communicator import Communicator
from . import checkpoints, tables
from .folder_lock import FolderLock, FolderTakenError
from .stored_result import RESULT

_NAMES = (*tables.NAMES, RESULT, *checkpoints.NAMES, *checkpoints.OF_SPECTRUM, *checkpoints.OF_RESPONSE)
"""The summary goes first and comes back last, because scripts take it as the sign of a finished job."""
_REPLACED = ".replaced"


class Folder:
    """Rank 0 acts for all, so every method is collective."""

    def __init__(self, comm: Communicator, path: Path) -> None:
        self.path, self._comm = path, comm
        self._lock: FolderLock | None = None
        self._set_aside = False

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """A job that fails before it has written anything leaves the folder as it found it."""
        try:
            self._comm.on_root(self._claim)
            yield
        except Exception:
            with suppress(OSError, FolderTakenError):
                self._bring_back()
            raise
        finally:
            if self._lock is not None:
                self._lock.release()
                self._lock = None

    def _claim(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = FolderLock(self.path)
            for name in _NAMES:
                for leftover in storage.unfinished(self.path / name):
                    leftover.unlink()
        except OSError as error:
            raise InputError(f"cannot write to the output folder {self.path}: {error.strerror}") from None

    def require_held(self) -> None:
        self._comm.on_root(lambda: None if self._lock is None else self._lock.require_held())

    def require_unused(self) -> None:
        if earlier := self._comm.on_root(lambda: _present(self.path)):
            raise FolderTakenError(
                f"{self.path} already holds {', '.join(earlier)}. Choose another folder, replace them with "
                "--overwrite (output.overwrite: true), or continue a job with --resume"
            )

    def set_aside(self) -> None:
        """Moves an earlier job's files out of sight, until `discard_replaced`."""

        def move() -> None:
            names = _present(self.path)
            if RESULT not in names and (self.path / _REPLACED / RESULT).exists():
                self._set_aside = True  # the job in between has failed, and left only checkpoints
                for name in names:
                    (self.path / name).unlink()
            elif names:
                shutil.rmtree(self.path / _REPLACED, ignore_errors=True)
                (self.path / _REPLACED).mkdir(exist_ok=True)
                self._set_aside = True
                for name in names:
                    (self.path / name).replace(self.path / _REPLACED / name)

        self._comm.on_root(move)

    def discard_replaced(self) -> None:
        self._set_aside = False
        self._comm.on_root(lambda: shutil.rmtree(self.path / _REPLACED, ignore_errors=True))

    def after_failed_save(self) -> str:
        """Brings the earlier files back if nothing has taken their place. It returns where they are, in words."""

        def act() -> str:
            was_set_aside = self._set_aside
            with suppress(OSError, FolderTakenError):
                self._bring_back()
            return self.replaced_words() or (f"the earlier results are back in {self.path}" if was_set_aside else "")

        return self._comm.on_root(act)

    def replaced_words(self) -> str:
        """Where an earlier job's files are, if they are still set aside. It is not collective."""
        if not _present(place := self.path / _REPLACED):
            return ""
        return f"the earlier results that --overwrite set aside are in {place}, until this job has saved its own"

    def withdraw_summary(self) -> None:
        self._comm.on_root(lambda: (self.path / tables.SUMMARY).unlink(missing_ok=True))

    def _bring_back(self) -> None:
        if self._lock is not None and self._set_aside and not _present(self.path):
            self._lock.require_held()
            for name in reversed(_present(self.path / _REPLACED)):
                (self.path / _REPLACED / name).replace(self.path / name)
            (self.path / _REPLACED).rmdir()


def _present(path: Path) -> list[str]:
    return [name for name in _NAMES if os.path.exists(path / name)]
