"""Arrays at a known place in a binary file, read without mapping or holding the rest of it."""

from __future__ import annotations

import math
import os
import weakref
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._assembly.rows import Rows
from .._errors import InputError
from .._kernels.stacks import Array
from .arrays import Stored, matrix_of
from .settings import ORDERS, FileSettings, name_of


class RawFile:
    def __init__(self, path: Path) -> None:
        self.stream: IO[bytes] = path.open("rb", buffering=0)
        self.path = path
        weakref.finalize(self, self.stream.close)

    @property
    def size(self) -> int:
        return self.stream.seek(0, os.SEEK_END)

    def require(self, end: int, name: object) -> None:
        if end > self.size:
            raise InputError(f"{name} is truncated: its header calls for {end} bytes, but there are {self.size}")

    def read(self, offset: int, count: int, dtype: Any) -> Array:
        values = np.empty(count, dtype)
        buffer = memoryview(values.view(np.uint8))  # type: ignore[arg-type]
        self.stream.seek(offset)
        while buffer:
            if not (got := self.stream.readinto(buffer)):  # type: ignore[attr-defined]
                raise InputError(f"{self.path} is truncated")
            buffer = buffer[got:]
        return values


def stored_at(file: Any, offset: int, shape: tuple[int, ...], dtype: Any) -> Stored:
    """An array in one piece, in anything with `RawFile.read`."""

    def slab(index: tuple[Any, ...]) -> Array:
        *planes, span = index
        start, stop, _ = span.indices(shape[len(planes)])
        inner, first = shape[len(index) :], int(np.ravel_multi_index((*planes, 0), shape[: len(index)])) + start
        count = max(0, stop - start)
        values = file.read(
            offset + first * math.prod(inner) * np.dtype(dtype).itemsize, count * math.prod(inner), dtype
        )
        return values.reshape(count, *inner)

    return Stored(shape, np.dtype(dtype), slab)


def read(file: RawFile, role: str, name: str, settings: FileSettings) -> Rows:
    """A file of nothing but the entries."""
    count, rest = divmod(file.size, np.dtype(settings.dtype).itemsize)
    side = math.isqrt(count)
    if not (settings.order or settings.packed):
        raise InputError(
            f"{name} is read as raw binary, which has no order of its own. Set {name_of('order', *ORDERS)}"
        )
    if rest or not (settings.packed or side**2 == count):
        raise InputError(
            f"{name} has {file.size} bytes, which make no square matrix of {np.dtype(settings.dtype).name}"
        )
    stored = stored_at(file, 0, (count,) if settings.packed else (side, side), settings.dtype)
    return matrix_of(stored._replace(order="unknown"), name, role, settings)
