"""Arrays at a known place in a binary file, read without mapping or holding the rest of it."""

from __future__ import annotations

import os
import tempfile
import weakref
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._errors import InputError
from .._kernels.stacks import Array

_IN_MEMORY = 2**24  # bytes of scratch space, beyond which it goes to TMPDIR


class RawFile:
    """A file, or scratch space for one that cannot be read by rows as it is (text, or compressed)."""

    def __init__(self, path: Path | None = None) -> None:
        self.stream: IO[bytes] = path.open("rb", buffering=0) if path else tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._name = path or "a scratch file"
        weakref.finalize(self, self.stream.close)

    @property
    def size(self) -> int:
        return self.stream.seek(0, os.SEEK_END)

    def require(self, end: int, name: object) -> None:
        if end > self.size:
            raise InputError(f"{name} is truncated: its header calls for {end} bytes, but there are {self.size}")

    def append(self, values: Array) -> None:
        self.stream.write(values.tobytes())

    def read(self, offset: int, count: int, dtype: Any) -> Array:
        values = np.empty(count, dtype)
        buffer = memoryview(values.view(np.uint8))  # type: ignore[arg-type]
        self.stream.seek(offset)
        while buffer:
            if not (got := self.stream.readinto(buffer)):  # type: ignore[attr-defined]
                raise InputError(f"{self._name} is truncated")
            buffer = buffer[got:]
        return values

    def rows(self, offset: int, shape: tuple[int, ...], dtype: Any, by_columns: bool, start: int, stop: int) -> Array:
        size, count = np.dtype(dtype).itemsize, stop - start
        if not by_columns:
            return self.read(offset + start * shape[1] * size, count * shape[1], dtype).reshape(count, shape[1])
        return np.array([self.read(offset + (j * shape[0] + start) * size, count, dtype) for j in range(shape[1])]).T
