"""The last two states of a solve, in a form that any number of ranks can continue from."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._blocks.block import Block
from .._blocks.space import Space
from .._errors import InputError
from .._formats import hdf5_writer, storage
from .._formats.failures import system_error
from .._formats.hdf5 import open_hdf5
from .._methods.run import Checkpoint

NAMES = ("checkpoint.h5", "checkpoint.previous.h5")
OF_SPECTRUM = ("checkpoint.spectrum.h5", "checkpoint.spectrum.previous.h5")
OF_RESPONSE = ("checkpoint.polarizability.h5", "checkpoint.polarizability.previous.h5")
_PAUSES = (0.0, 0.5, 2.0)  # So many seconds pass before each attempt to read one, since a shared file system may lag.


class Checkpoints:
    """The last two checkpoints in an output folder."""

    def __init__(
        self,
        directory: Path,
        space: Space,
        identity: dict[str, Any],
        say: Callable[[str], None],
        require_folder: Callable[[], None],
        names: tuple[str, str] = NAMES,
    ) -> None:
        self._require_folder = require_folder
        self.paths = [directory / name for name in names]
        self._space, self._comm, self._identity, self._say = space.full, space.comm, identity, say

    def save(self, state: Checkpoint) -> bool:
        """A failure is only a warning: the solve can still finish, and the earlier checkpoints are untouched."""
        header = {"identity": self._identity, "notes": state.notes}
        arrays = {"theta": state.theta, **storage.history_arrays(state.history)}
        blocks = {"basis": state.basis} | ({"locked": state.locked} if state.locked else {})
        columns = {
            name: (self._space.rows, self._space.adopt(block).local.reshape(2 * len(block), self._space.rows.local))
            for name, block in blocks.items()
        }
        try:
            self._require_folder()
            contents = hdf5_writer.Contents("checkpoint", header, arrays, columns)
            hdf5_writer.write(self._comm, self.paths[0], contents, self._keep_last)
        except OSError as error:
            self._say(f"warning: no checkpoint was written at iteration {state.history[-1].iteration}: {error}")
            return False
        return True

    def _keep_last(self) -> None:
        with suppress(FileNotFoundError):
            self.paths[0].replace(self.paths[1])

    def load(self, nev: int) -> Checkpoint | None:
        """A job for a range has nev = 0, and can start from the vectors of any checkpoint."""
        for path in self.paths:
            if (state := self._load(path, nev)) is not None:
                self._say(f"resuming from {path}, at iteration {state.history[-1].iteration}")
                return state
        return None

    def _load(self, path: Path, nev: int) -> Checkpoint | None:
        """A file is damaged only if every attempt gets its bytes, and finds them wrong."""
        errors: list[Exception] = []
        for pause in _PAUSES:
            time.sleep(pause * any(map(system_error, errors)))
            try:
                return self._read(path, nev) if self._comm.on_root(path.exists) else None
            except InputError:
                raise
            except Exception as error:
                errors.append(error)
        if cause := next(filter(None, map(system_error, errors)), None):
            raise OSError(f"cannot read the checkpoint {path}: {cause}. It is left as it is, so try again")
        self._say(f"warning: the checkpoint {path} is damaged, and is set aside: {errors[0]}")
        self._comm.on_root(lambda: path.replace(path.with_suffix(".damaged")))
        return None

    def _read(self, path: Path, nev: int) -> Checkpoint:
        theta, history, notes, names = self._comm.on_root(lambda: self._read_small_parts(path, nev))
        with self._comm.together(), open_hdf5(path) as file:
            basis, *locked = (self._block(file[name]) for name in names)
        return Checkpoint(basis, theta, history, notes, locked[0] if locked else None)

    def _read_small_parts(self, path: Path, nev: int) -> tuple[Any, ...]:
        with storage.open_stored(path, "checkpoint") as (file, header):
            advice = "Use another output directory, or start afresh with --overwrite and without --resume"
            if not storage.same_problem(header, self._identity):
                raise InputError(f"{path} is a checkpoint of another problem. {advice}")
            history = storage.read_history(file)
            if nev and (theirs := len(history[-1].eigenvalues)) != nev:
                raise InputError(f"{path} is a checkpoint for nev = {theirs}, but the job has nev = {nev}. {advice}")
            return file["theta"][:], history, header["notes"], ["basis", *["locked"] * ("locked" in file)]

    def _block(self, dataset: Any) -> Block:
        columns = dataset[self._space.rows.own].T
        return self._space.block(columns.reshape(len(columns) // 2, 2, columns.shape[1]).copy())

    def remove(self) -> None:
        self._comm.on_root(lambda: [path.unlink(missing_ok=True) for path in reversed(self.paths)])  # type: ignore[func-returns-value]
