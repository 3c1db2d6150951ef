"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

from __future__ import annotations

import math
import shutil
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy
from scipy import sparse

from .._errors import InputError
from .._operators.rows import Rows, require_numbers
from .parts import as_matrix, pick, require_fits, sparse_rows
from .raw import RawFile


def read_npy(path: Path, name: str) -> Rows:
    file = RawFile(path)
    return _rows(name, file.stream, path.stat().st_size, lambda: file)


def read_npz(path: Path, part: str | None, role: str, name: str) -> Rows:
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

        @cache
        def extracted() -> RawFile:
            scratch = RawFile()
            with zipfile.ZipFile(path) as again, again.open(member) as source:
                shutil.copyfileobj(source, scratch.stream)
            return scratch

        with archive.open(member) as stream:
            return _rows(name, stream, member.file_size, extracted)


def _header(stream: IO[bytes], size: int, name: str) -> tuple[tuple[int, ...], bool, Any]:
    version = npy.read_magic(stream)
    shape, by_columns, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save a plain array, "
            "or use scipy.sparse.save_npz"
        )
    if (end := stream.tell() + math.prod(shape) * dtype.itemsize) > size:
        raise InputError(f"{name} is truncated: its header calls for {end} bytes, but there are {size}")
    return shape, by_columns, dtype


def _rows(name: str, stream: IO[bytes], size: int, file: Callable[[], RawFile]) -> Rows:
    shape, by_columns, dtype = _header(stream, size, name)
    offset, shape = stream.tell(), as_matrix(shape, name)
    return Rows(
        name,
        shape,
        require_numbers(dtype, name),
        False,
        lambda i, j: file().rows(offset, shape, dtype, by_columns, i, j),
    )
