"""PETSc's binary format, whatever the scalar type and index width of the build that wrote it.

`MatLoad` reads only files of its own build. The file does not name its scalar type, so that is inferred from where the
matrix could end: at the end of the file, or at another object.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._assembly.rows import Rows
from .._errors import InputError
from .._kernels.stacks import Array
from .raw import RawFile, stored_at

_MAT_CLASS, _VEC_CLASS = 1211216, 1211214  # A file of PETSc starts with one of these numbers.
_CLASSES = range(1211211, 1211230)
_SCALARS = {"float32": ">f4", "float64": ">f8", "complex64": ">c8", "complex128": ">c16"}


def index_type(start: bytes) -> np.dtype | None:
    """None if the file does not start with a Mat or a Vec."""
    return next(
        (np.dtype(f">i{size}") for size in (4, 8) if int.from_bytes(start[:size], "big") in (_MAT_CLASS, _VEC_CLASS)),
        None,
    )


def read(path: Path, scalar_name: str | None, name: str) -> Rows:
    file = RawFile(path)
    index = index_type(file.read(0, min(8, file.size), np.uint8).tobytes())
    assert index is not None
    width = index.itemsize
    if file.read(0, 1, index)[0] == _VEC_CLASS:
        m, n, count, header = int(file.read(width, 1, index)[0]), 1, -1, 2 * width
    else:
        (m, n, count), header = (int(value) for value in file.read(width, 3, index)), 4 * width
    if min(m, n) < 0 or count < -1:
        raise InputError(f"{path} is damaged: its header gives {m}×{n} with {count} entries")
    is_sparse = count >= 0
    columns_at, entries = header + m * width, count if is_sparse else m * n
    values_at = columns_at + count * width if is_sparse else header
    file.require(values_at + 4 * entries, path)
    scalar = _scalar_type(file, path, scalar_name, values_at, entries, index)
    file.require(values_at + scalar.itemsize * entries, path)

    def fetch(start: int, stop: int) -> Any:
        if not is_sparse:
            return stored_at(file, values_at, (m, n), scalar).slab((slice(start, stop),))
        lengths = file.read(header, m, index).astype(np.int64)
        if lengths.min() < 0 or lengths.sum() != count:
            raise InputError(f"{path} is damaged: its row lengths do not add up to its {count} entries")
        first, pointers = int(lengths[:start].sum()), np.concatenate([[0], np.cumsum(lengths[start:stop])])
        columns = file.read(columns_at + first * width, pointers[-1], index).astype(np.int64)
        if ((columns < 0) | (columns >= n)).any():
            raise InputError(f"{path} is damaged: it has a column index outside 0…{n - 1}")
        values = file.read(values_at + first * scalar.itemsize, pointers[-1], scalar).astype(scalar.newbyteorder("="))
        rows = sparse.csr_matrix((values, columns, pointers), (stop - start, n))
        return rows.toarray() if full else rows

    full = count == m * n  # PETSc writes a dense Mat in the sparse format by default
    return Rows(name, (m, n), scalar.kind == "c", is_sparse and not full, fetch, entries=entries)


def _scalar_type(file: RawFile, path: Path, named: str | None, offset: int, entries: int, index: np.dtype) -> np.dtype:
    if named is not None:
        if named.lower() not in _SCALARS:
            raise InputError(f"{path}:{named}: after a PETSc binary file only {', '.join(_SCALARS)} can follow")
        return np.dtype(_SCALARS[named.lower()])
    for size in (16, 8, 4):
        end = offset + size * entries
        if end == file.size or (end + index.itemsize <= file.size and file.read(end, 1, index)[0] in _CLASSES):
            if size != 8:
                return np.dtype(">c16" if size == 16 else ">f4")
            return _double_or_single_complex(file.read(offset, 2 * min(entries, 2**16), ">u4").reshape(-1, 2), path)
    raise InputError(f"{path} is truncated or damaged: its length fits no scalar type for its {entries} entries")


def _double_or_single_complex(words: Array, path: Path) -> np.dtype:
    """Both take 8 bytes. The second word of a double is the tail of its mantissa, and no sensible number in itself."""
    high, low = (np.unique(column[column << 1 != 0]).astype(np.uint32) for column in words.T)
    with np.errstate(invalid="ignore"):
        real, imaginary = np.abs(high.view(np.float32)).astype(float), np.abs(low.view(np.float32)).astype(float)
    largest = real.max(initial=0.0)
    sensible = (imaginary <= 1e4 * largest) & (imaginary >= 1e-8 * largest)
    doubles = np.unique(words.view(">f8"))[:100].tolist()
    if len(low):
        # A double that came from a single has 29 bits of zeros at its end. One that was typed has few digits.
        if (
            not (imaginary <= 1e4 * largest).all()
            or sensible.mean() < 0.7
            or all(float(f"{x:.10g}") == x for x in doubles)
        ):
            return np.dtype(">f8")
        if len(low) >= 6 or (not (low & 0xFFF).any() and (low << 3).any()):
            return np.dtype(">c8")
    elif np.count_nonzero(high & 3) < 4:  # otherwise these doubles would all stop at exactly 20 bits
        return np.dtype(">f8")
    raise InputError(f"{path} may hold real doubles or complex singles; name it as {path}:float64 or {path}:complex64")
