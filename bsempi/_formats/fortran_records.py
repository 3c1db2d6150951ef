"""Fortran's unformatted sequential files: a matrix in one record, or in a record for each column."""

from __future__ import annotations

import math
from bisect import bisect_right
from itertools import accumulate, product
from typing import Any, NamedTuple

import numpy as np

from .._assembly.rows import Rows
from .._errors import InputError
from .._kernels.stacks import Array
from .arrays import matrix_of
from .raw import RawFile, stored_at
from .settings import FileSettings, name_of

_MOST_HEADER_BYTES = 64  # A record up to this long is too short for a matrix, and may hold its sizes.
# The precision is told from so many numbers, of which so many must differ to rule out chance.
_SAMPLED_NUMBERS, _LEAST_DISTINCT = 4096, 12


class Record(NamedTuple):
    pieces: list[tuple[int, int]]
    """Offsets and lengths. There are several where it is longer than 2 GB."""
    length: int


def marker_type(file: RawFile) -> np.dtype | None:
    """Of the lengths before and after each record. None if the file does not start with a record."""
    for marker in map(np.dtype, ("<i4", ">i4", "<i8", ">i8")):
        length = abs(int(file.read(0, 1, marker)[0])) if file.size > 2 * marker.itemsize else 0
        if (
            0 < length <= file.size - 2 * marker.itemsize
            and file.read(marker.itemsize + length, 1, marker)[0] == length
        ):
            return marker
    return None


def records(file: RawFile, marker: np.dtype) -> list[Record]:
    found: list[Record] = []
    position, size, pieces = 0, file.size, []
    while position < size:
        before = int(file.read(position, 1, marker)[0])  # negative where the record goes on
        pieces.append((position + marker.itemsize, abs(before)))
        position += abs(before) + 2 * marker.itemsize
        if position > size or abs(int(file.read(position - marker.itemsize, 1, marker)[0])) != abs(before):
            raise InputError(f"{file.path} is truncated or damaged: its record {len(found) + 1} has no proper end")
        if before >= 0:
            found.append(Record(pieces, sum(length for _, length in pieces)))
            pieces = []
    return found


class Joined:
    """The contents of some records, as if they were one file."""

    def __init__(self, file: RawFile, chosen: list[Record]) -> None:
        self._file, self._pieces = file, [piece for record in chosen for piece in record.pieces]
        self._starts = [0, *accumulate(length for _, length in self._pieces)]

    def read(self, offset: int, count: int, dtype: Any) -> Array:
        data, done = np.empty(count * np.dtype(dtype).itemsize, np.uint8), 0
        while done < len(data):
            at = bisect_right(self._starts, offset + done) - 1
            (start, length), skipped = self._pieces[at], offset + done - self._starts[at]
            piece = self._file.read(start + skipped, min(length - skipped, len(data) - done), np.uint8)
            data[done : done + len(piece)], done = piece, done + len(piece)
        return data.view(dtype)


class _Reading(NamedTuple):
    code: str
    shape: tuple[int, ...]
    records: int
    """For each matrix."""


def read(file: RawFile, marker: np.dtype, role: str, name: str, settings: FileSettings) -> Rows:
    """The longest records hold the matrix, or A and then B. Others, such as one with n, are passed over."""
    every, ending = records(file, marker), marker.str[0]
    longest = max(record.length for record in every)
    body = [record for record in every if record.length == longest]
    readings = _readings(longest, len(body), role, settings)
    if settings.dtype is None:
        small = [
            Joined(file, [r]).read(0, r.length // 4, f"{ending}i4") for r in every[:4] if r.length <= _MOST_HEADER_BYTES
        ]
        readings = [r for r in readings if any(r.shape[0] in sizes for sizes in small)] or readings
        words = Joined(file, body).read(0, 2 * min(_SAMPLED_NUMBERS, longest * len(body) // 8), f"{ending}f4")
        if len({r.code in ("f4", "c8") for r in readings}) > 1 and (single := _is_single(words, ending)) is not None:
            readings = [r for r in readings if (r.code in ("f4", "c8")) == single]
    readings = [r for r in readings if r.records == len(body)] or readings
    if len(readings) != 1:
        types = [np.dtype(reading.code).name for reading in readings]
        advice = f"Set {name_of('dtype', *types)}" if types else f"For a triangle set {name_of('packed')}"
        raise InputError(
            f"{name} has {len(body)} Fortran record(s) of {longest} bytes, which "
            f"{'do not say their type' if types else 'make no square matrix'}. {advice}"
        )
    code, shape, count = readings[0]
    contents = Joined(file, body[-count:] if role == "B" else body[:count])
    stored = stored_at(contents, 0, shape, ending + code)
    return matrix_of(stored._replace(by_columns=True, order="usual" if count == 1 else "unknown"), name, role, settings)


def _readings(length: int, count: int, role: str, settings: FileSettings) -> list[_Reading]:
    found = []
    codes = [settings.dtype.lstrip("<>")] if settings.dtype else ["f4", "f8", "c8", "c16"]
    for code, matrices in product(codes, (1, 2) if role in ("A", "B") else (1,)):
        entries, rest = divmod(length, np.dtype(code).itemsize)
        side, triangle = math.isqrt(entries), math.isqrt(2 * entries)
        if rest or (settings.packed and triangle * (triangle + 1) != 2 * entries):
            continue
        if count == matrices and (settings.packed or side**2 == entries):
            found.append(_Reading(code, (entries,) if settings.packed else (side, side), 1))
        elif count == matrices * entries and not settings.packed:
            found.append(_Reading(code, (entries, entries), entries))
    return found


def _is_single(words: Array, ending: str) -> bool | None:
    """The tail of a double's mantissa, read as a single, is no sensible number. None where too few differ to tell."""
    with np.errstate(invalid="ignore"):
        tails = np.unique(np.abs(words[int(ending == ">") :: 2].astype(float)))
    if not (tails < 1e10).all() or (ending == "<" and not tails.any()):
        return False
    return True if np.count_nonzero(tails > 1e-15) >= _LEAST_DISTINCT else None
