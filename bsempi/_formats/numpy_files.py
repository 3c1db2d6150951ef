"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

from __future__ import annotations

import math
import weakref
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from .._assembly.rows import Owners, Rows
from .._errors import InputError
from .._kernels.stacks import Array
from . import checksums
from .arrays import Stored, matrix_of
from .parts import pick, require_fits, sparse_rows
from .raw import RawFile, stored_at
from .settings import FileSettings
from .shares import streamed

_PIECE_BYTES = 2**20  # A member of an archive is read in pieces of this size, so that it is never held whole.


class _Header(NamedTuple):
    shape: tuple[int, ...]
    by_columns: bool
    dtype: Any

    def at(self, file: Any, offset: int) -> Stored:
        stored = stored_at(file, offset, self.shape[:: -1 if self.by_columns else 1], self.dtype)
        if self.by_columns and len(self.shape) > 3:  # NumPy numbers the pairs (i, a) alike in either order
            whole = cache(lambda: stored.slab((slice(None),)).T)
            return Stored(self.shape, self.dtype, lambda index: whole()[index])
        return stored._replace(by_columns=self.by_columns and len(self.shape) > 1)


def read_npy(path: Path, role: str, name: str, settings: FileSettings) -> Rows:
    file = RawFile(path)
    header = _header(file.stream, path.stat().st_size, name)
    return matrix_of(header.at(file, file.stream.tell()), name, role, settings)


def is_npz(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


def read_npz(path: Path, part: str | None, role: str, name: str, settings: FileSettings) -> Rows:
    with zipfile.ZipFile(path) as archive:
        members = {
            info.filename.removesuffix(".npy"): info for info in archive.infolist() if info.filename.endswith(".npy")
        }
        if {"format", "shape", "data"} <= set(members):
            for member in members.values():
                with archive.open(member) as stream:
                    _header(stream, member.file_size, name)
            require_fits(sum(member.file_size for member in members.values()), name)
            return sparse_rows(sparse.load_npz(path), name)
        member = members[pick(list(members), part, role, path)]
        with archive.open(member) as stream:
            header, skipped = _header(stream, member.file_size, name), stream.tell()
    file = RawFile(path)
    if member.compress_type != zipfile.ZIP_STORED:
        return replace(matrix_of(header.at(_Unpacking(path, member), skipped), name, role, settings), in_memory=True)
    start = member.header_offset + 30 + int(file.read(member.header_offset + 26, 2, "<u2").sum())  # past its name
    rows = matrix_of(header.at(file, start + skipped), name, role, settings)

    def checked(owners: Owners) -> Rows:
        if checksums.crc32(owners.sites.comm, file, start, member.file_size) != member.CRC:
            raise InputError(f"{name} is truncated or damaged: its checksum is wrong")
        return rows

    return streamed(rows.header(), checked)


class _Unpacking:
    """A compressed member, which is read forwards. The last few places are kept, as Ω and H are read in several."""

    def __init__(self, path: Path, member: zipfile.ZipInfo) -> None:
        self._archive, self._member = zipfile.ZipFile(path), member
        self._streams: list[IO[bytes]] = []
        weakref.finalize(self, self._archive.close)

    def read(self, offset: int, count: int, dtype: Any) -> Array:
        stream = max((s for s in self._streams if s.tell() <= offset), key=lambda s: s.tell(), default=None)
        stream = stream or self._archive.open(self._member)
        self._streams = [*(other for other in self._streams if other is not stream), stream][-3:]
        while (gap := offset - stream.tell()) and stream.read(min(gap, _PIECE_BYTES)):
            pass
        return np.frombuffer(stream.read(count * np.dtype(dtype).itemsize), dtype, count)


def _header(stream: IO[bytes], size: int, name: str) -> _Header:
    version = npy.read_magic(stream)
    shape, by_columns, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save a plain array, "
            "or use scipy.sparse.save_npz"
        )
    if (end := stream.tell() + math.prod(shape) * dtype.itemsize) > size:
        raise InputError(f"{name} is truncated: its header calls for {end} bytes, but there are {size}")
    return _Header(shape, by_columns, dtype)
