"""From an array in a file, of any of the shapes that codes use, to a matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._assembly.rows import Rows, panels, require_numbers
from .._assembly.symmetry import magnitude
from .._errors import InputError
from .._kernels.stacks import Array
from .parts import require_fits
from .settings import PACKINGS, FileSettings, name_of

_NETCDF_FILL = 9.969209968386869e36  # NetCDF stores this number where nothing was written.
_LEAST_TALL_RATIO = 4  # Chunks that are so many times as high as they are wide are read faster by columns.
_MOST_BAND_BYTES = 2**28  # A larger row of chunks is not kept in memory, and is unpacked several times instead.

Band = Callable[[int, int], Array]


class Stored(NamedTuple):
    """An array as C sees it in the file: the last index runs fastest."""

    shape: tuple[int, ...]
    dtype: Any
    slab: Callable[[tuple[Any, ...]], Array]
    """Indexes it by whole numbers and then one slice. One with `chunks` takes any slices."""
    by_columns: bool = False
    """The matrix is its transpose."""
    order: str = "stated"
    """How that is known: "stated" by the format, "usual" for it, or "unknown". A setting overrides the last two."""
    chunks: tuple[int, ...] = ()
    fill: float | None = None
    """What stands for an entry that was never written."""


def in_memory(array: Array, by_columns: bool = False, order: str = "stated") -> Stored:
    return Stored(array.shape, array.dtype, array.__getitem__, by_columns, order)


def matrix_of(stored: Stored, name: str, role: str, settings: FileSettings) -> Rows:
    require_numbers(stored.dtype, name)
    stored = _as_numbers(stored, name, role)
    if stored.order != "stated" and settings.order:
        stored = stored._replace(by_columns=settings.order == "fortran", order="stated")
    shape = stored.shape
    if role != "dipoles" and len(shape) in (1, 2) and math.prod(shape) == max(shape) > 1:
        return _from_sequence(stored, name, role, settings)
    if len(shape) == 4 and shape[:2] == shape[2:]:
        return _rows(stored, name, (shape[0] * shape[1],) * 2, shape[1])
    if len(shape) not in (1, 2):
        raise InputError(
            f"{name} must be a matrix, but has shape {shape}. The shapes that are read are (n, n) and (i, a, i, a), "
            "with real and imaginary parts along a further first or last axis"
        )
    return _rows(stored, name, (shape[0], math.prod(shape[1:])), 1)


def _as_numbers(stored: Stored, name: str, role: str) -> Stored:
    """Without an axis of real and imaginary parts, and with unwritten entries refused."""
    shape, lengths = stored.shape, (1,) if np.dtype(stored.dtype).kind == "c" else (1, 2)

    def slab(index: tuple[Any, ...]) -> Array:
        _require_written(values := stored.slab(index), stored.fill, name)
        return values

    def joined(*parts: Array) -> Array:
        return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]

    sequence = len(shape) == 2 and role != "dipoles" and shape[0] > shape[1] == 2
    if (len(shape) in (3, 5) or sequence) and shape[-1] in lengths:
        dtype, chunks = complex if shape[-1] == 2 else stored.dtype, stored.chunks[:-1]
        return stored._replace(
            shape=shape[:-1], dtype=dtype, chunks=chunks, slab=lambda at: joined(*np.moveaxis(slab(at), -1, 0))
        )
    if len(shape) in (3, 5) and shape[0] in lengths:
        dtype, chunks, planes = complex if shape[0] == 2 else stored.dtype, stored.chunks[1:], range(shape[0])
        return stored._replace(
            shape=shape[1:], dtype=dtype, chunks=chunks, slab=lambda at: joined(*(slab((p, *at)) for p in planes))
        )
    return stored._replace(slab=slab)


def _require_written(values: Array, fill: float | None, name: str) -> None:
    if values.dtype.kind in "fc" and values.size:
        with np.errstate(invalid="ignore"):  # any bits may be in a damaged file
            largest = magnitude(np.asarray(values, values.dtype.newbyteorder("=")))
        if math.isclose(largest, _NETCDF_FILL, rel_tol=1e-6) or (fill and (values.real == fill).any()):
            raise InputError(
                f"{name} holds the fill value {fill or _NETCDF_FILL:.4g}, so some entries were never written. "
                "The program that made it did not finish, or wrote only a triangle"
            )


def _rows(stored: Stored, name: str, shape: tuple[int, int], inner: int) -> Rows:
    """`inner` rows of the matrix lie at each index of the first axis."""

    def along(start: int, stop: int) -> Array:
        slab = stored.slab((slice(start // inner, -(-stop // inner)),))
        return slab.reshape(len(slab) * inner, shape[1])[start % inner :][: stop - start]

    def across(start: int, stop: int) -> Array:
        if len(stored.chunks) == 2:
            return stored.slab((slice(None), slice(start, stop))).T
        return np.vstack([along(*panel)[:, start:stop].copy() for panel in panels(slice(0, shape[0]), shape[1])]).T

    tall = len(stored.chunks) == 2 and stored.chunks[0] > _LEAST_TALL_RATIO * stored.chunks[1]
    fast, slow = (across, along) if tall else (along, across)
    height = min((stored.chunks[tall] if stored.chunks else 1) * inner, _MOST_BAND_BYTES // (16 * max(1, *shape)))
    whole_chunks: Band = _WholeChunks(fast, height) if height > 1 else fast
    header = Rows(
        name,
        shape[:: -1 if stored.by_columns else 1],
        np.dtype(stored.dtype).kind == "c",
        False,
        in_single=np.dtype(stored.dtype) in (np.float32, np.complex64),
        order_unknown=stored.order == "unknown",
    )
    if stored.by_columns == tall:
        return replace(header, fetch=whole_chunks)
    return replace(header, fetch=slow, columns=whole_chunks)


class _WholeChunks:
    """Rows in ascending order, with each chunk read and unpacked once. Ω and H are read in two places by turns."""

    def __init__(self, band: Band, height: int) -> None:
        self._band, self._height = band, height
        self._kept: list[tuple[int, Array]] = []
        """What is left of the last chunks, with its first row."""

    def __call__(self, start: int, stop: int) -> Array:
        found = [rows for first, rows in self._kept if first == start][:1]
        reached = start + sum(map(len, found))
        if reached < stop:
            found.append(self._band(reached, -(-stop // self._height) * self._height))
        rows = found[0] if len(found) == 1 else np.concatenate(found)
        self._kept = [*(kept for kept in self._kept if kept[0] not in (start, stop)), (stop, rows[stop - start :])][-2:]
        return rows[: stop - start]


def _from_sequence(stored: Stored, name: str, role: str, settings: FileSettings) -> Rows:
    """A packed triangle, or all n² entries."""
    count = max(stored.shape)
    n, side = math.isqrt(2 * count), math.isqrt(count)
    triangular = n * (n + 1) // 2 == count and role != "H"
    if not (triangular if settings.packed else side**2 == count):
        advice = f"If it is a packed triangle of order {n}, set {name_of('packed', *PACKINGS)}"
        fault = advice if triangular else f"That is no {'packed triangle' if settings.packed else 'square'} for {role}"
        raise InputError(f"{name} must be a square matrix, but is a sequence of {count} numbers. {fault}")
    require_fits(48 * count, name)
    values = cache(lambda: stored.slab((slice(0, stored.shape[0]),)).ravel())
    if settings.packed:
        whole = cache(lambda: _unpacked(values(), n, str(settings.packed), hermitian=role != "B"))
        square = Stored((n, n), stored.dtype, lambda at: whole()[at])
    else:  # no format says how a sequence folds
        by_columns, order = settings.order == "fortran", "stated" if settings.order else "unknown"
        square = Stored((side, side), stored.dtype, lambda at: values().reshape(side, side)[at], by_columns, order)
    return replace(_rows(square, name, (square.shape[0],) * 2, 1), in_memory=True)


def _unpacked(values: Array, n: int, packing: str, *, hermitian: bool) -> Array:
    matrix, growing = np.empty((n, n), values.dtype), packing in ("upper-columns", "lower-rows")
    lengths = np.arange(1, n + 1) if growing else np.arange(n, 0, -1)
    for i, line in enumerate(np.split(values, lengths.cumsum()[:-1])):
        span = slice(0, i + 1) if growing else slice(i, n)
        matrix[span, i] = line.conj() if hermitian else line
        matrix[i, span] = line
    return matrix.T if packing.endswith("columns") else matrix
