"""Writing files so that a reader finds the old one or the new one, whole, whenever the job is killed."""

from __future__ import annotations

import io
import json
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._kernels.stacks import Array
from .._methods.run import Iteration
from .hdf5 import open_hdf5

FORMAT_VERSION = 1
"""Of results and their tables."""
VERSIONS = {"result": FORMAT_VERSION, "checkpoint": 2}


class _Forgiving(io.FileIO):
    """HDF5 can crash after a failed write, so it is never told of one. The error is raised when it has finished."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest and self.failure is None:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


def temporary_name(path: Path) -> Path:
    """No two writers get the same."""
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}.partial")


def unfinished(path: Path) -> list[Path]:
    """What killed writers of this file have left."""
    return list(path.parent.glob(f".{path.name}*.partial"))


@contextmanager
def new_file(partial: Path) -> Iterator[_Forgiving]:
    with _Forgiving(partial, "w+") as stream:
        yield stream
        if stream.failure is not None:
            raise stream.failure
        os.fsync(stream.fileno())


@contextmanager
def atomic(path: Path, before_replacing: Callable[[], None] | None = None) -> Iterator[_Forgiving]:
    partial = temporary_name(path)
    try:
        with new_file(partial) as stream:
            yield stream
        put_in_place(partial, path, before_replacing)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def put_in_place(partial: Path, path: Path, before_replacing: Callable[[], None] | None) -> None:
    if before_replacing:
        before_replacing()
    partial.replace(path)
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))  # a path need not be in UTF-8


@contextmanager
def open_stored(path: Path, kind: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The file and its header."""
    with open_hdf5(path) as file:
        if file.attrs.get("format") != f"bsempi {kind}".encode():
            raise ValueError(f"it is not a bsempi {kind}")
        if (version := int(file.attrs["format_version"])) > VERSIONS[kind]:
            raise InputError(
                f"{path} has format version {version}, but this bsempi reads up to {VERSIONS[kind]}; upgrade it"
            )
        yield file, json.loads(file["header"][:].tobytes()) | {"format_version": version}


def history_arrays(history: list[Iteration]) -> dict[str, Array]:
    if not history:
        return {f"history/{name}": np.zeros(0) for name in Iteration._fields}
    width = max(len(record.eigenvalues) for record in history)
    history = [_padded(record, width) for record in history]
    arrays = {
        f"history/{name}": np.array(values)
        for name, values in zip(Iteration._fields, zip(*history, strict=True), strict=True)
    }
    return arrays | {"history/inner_product": arrays["history/inner_product"].astype("S")}


def _padded(record: Iteration, width: int) -> Iteration:
    """A solve for a range learns the number of its pairs as it goes. NaN stands for those that it has not reached."""
    blank = np.full(width - len(record.eigenvalues), np.nan)
    return record._replace(
        eigenvalues=np.append(record.eigenvalues, blank), residuals=np.append(record.residuals, blank)
    )


def read_history(file: Any) -> list[Iteration]:
    columns = (file[f"history/{name}"][:] for name in Iteration._fields)
    return [
        Iteration(int(number), float(worst), int(done), product.decode(), values, residuals)
        for number, worst, done, product, values, residuals in zip(*columns, strict=True)
    ]


def same_problem(header: dict[str, Any], identity: dict[str, Any]) -> bool:
    """Whether a stored file belongs to the problem of this `identity`."""
    theirs, ours = (np.array(source["fingerprint"]) for source in (header["identity"], identity))
    same_kind = all(header["identity"][key] == value for key, value in identity.items() if key != "fingerprint")
    return same_kind and bool(np.abs(theirs - ours).max() <= 1e-12 * np.abs(ours).max())
