"""A dense matrix in 16-bit integers, which is packed once and multiplied by `native/packed.c`."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from . import native
from .stacks import Array

RUN = 128
"""So many real numbers of a row, or of a vector, share a scale."""
ROUNDING = 1.6e-4
"""The error of a product with a unit vector, over the root mean square length of the matrix's columns."""
BYTES = 2 + 4 / RUN
"""For each real number of the matrix."""
_PANEL_ROWS = 128  # So many rows are packed at a time, so that the temporaries stay small.
_ALIGNMENT = 64  # The widest registers load so many bytes.
_LEAST_ENTRIES_PER_THREAD = 2**22  # So many real numbers of the matrix repay the start of a thread.
_RANGES_PER_THREAD = 8  # The rows are cut into so many ranges, so that a slow thread holds the others up little.


class _Source(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("rows", "length", "stride", "size", "reals", "by_columns")),
        ("diagonal", ctypes.c_void_p),
        ("unit", ctypes.c_double),
    )


class _Product(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("matrix", "matrix_scales", "vectors", "vector_scales", "sums")),
        *((name, ctypes.c_int64) for name in ("runs", "count", "stride")),
    )


class Packed:
    """source ↦ source @ rowsᵀ / unit, without the real part of each row's entry in the column `diagonal`.

    No row may be much longer than the unit, and no vector much longer than 1. `threads` says how many may be used.
    The rows may also be an object whose slices only become arrays on request, a panel at a time.
    """

    def __init__(
        self, rows: Any, diagonal: Array, unit: float, instruction_set: str, threads: Callable[[], int]
    ) -> None:
        self._library, self._set = native.library(), native.INSTRUCTION_SETS[instruction_set]
        self._height, self._threads = len(rows), threads
        length, diagonal = rows.shape[1] * (1 + np.iscomplexobj(rows[:0, :])), np.ascontiguousarray(diagonal, np.int64)
        self._panels, self._runs = -(-len(rows) // _PANEL_ROWS), -(-length // RUN)
        self._scales = np.empty(self._panels * self._runs * _PANEL_ROWS, np.float32)
        self._entries = _aligned(len(self._scales) * RUN)

        def pack(entries: Array, top: int, *panels: ctypes.c_int64) -> None:
            source, at = _described(entries, unit), top * self._runs
            source.diagonal, places = _address(diagonal[top:]), (self._entries[at * RUN :], self._scales[at:])
            self._library.bsempi_pack_matrix(ctypes.byref(source), *panels, *map(_address, places))

        if isinstance(rows, np.ndarray):
            self._in_threads(partial(pack, rows, 0))
        else:
            for top in range(0, len(rows), _PANEL_ROWS):
                pack(np.asarray(rows[top : top + _PANEL_ROWS, :]), top, ctypes.c_int64(0), ctypes.c_int64(1))

    def __call__(self, source: Array) -> Array:
        if source.dtype.kind != "c":
            return self._multiply(np.ascontiguousarray(source))
        # With a row read as real numbers, x̄ gives the real part of its product with x, and ix̄ the imaginary part.
        turned = np.empty((2, *source.shape), source.dtype)
        np.multiply(np.conjugate(source, out=turned[0]), 1j, out=turned[1])
        parts = self._multiply(turned.reshape(2 * len(source), source.shape[1]))
        image = np.empty((len(source), self._height), np.complex64)
        image.real, image.imag = parts[: len(source)], parts[len(source) :]
        return image

    def _multiply(self, vectors: Array) -> Array:
        count, stride = (
            len(vectors),
            self._panels * _PANEL_ROWS + _ALIGNMENT // 4,
        )  # no two vectors share their cache sets
        scales, sums = np.empty(self._runs * count, np.float32), np.zeros((count, stride), np.float32)
        rounded = _aligned(len(scales) * RUN)
        self._library.bsempi_pack_vectors(ctypes.byref(_described(vectors, 1.0)), _address(rounded), _address(scales))
        product = _Product(
            *map(_address, (self._entries, self._scales, rounded, scales, sums)), self._runs, count, stride
        )
        self._in_threads(lambda *panels: self._library.bsempi_multiply(self._set, ctypes.byref(product), *panels))
        return sums[:, : self._height]

    def _in_threads(self, task: Callable[[ctypes.c_int64, ctypes.c_int64], object]) -> None:
        """Runs a task on ranges of the panels. The threads end with it, so that a host finds none left.

        Each takes the next range when it is free, because BLAS's own threads may still be spinning on some cores.
        """
        threads = min(self._threads(), len(self._entries) // _LEAST_ENTRIES_PER_THREAD)
        if threads <= 1:
            task(ctypes.c_int64(0), ctypes.c_int64(self._panels))
            return
        count = min(self._panels, _RANGES_PER_THREAD * threads)
        ranges = iter(list(pairwise(ctypes.c_int64(self._panels * index // count) for index in range(count + 1))))

        def work() -> None:
            for panels in ranges:
                task(*panels)

        with ThreadPoolExecutor(threads - 1) as pool:
            started = [pool.submit(work) for _ in range(threads - 1)]
            work()
        for future in started:
            future.result()


def _described(matrix: Array, unit: float) -> _Source:
    """Its rows or its columns must be contiguous."""
    reals, by_columns = (
        2 if matrix.dtype.kind == "c" else 1,
        matrix.shape[1] > 1 and matrix.strides[1] != matrix.itemsize,
    )
    assert not (by_columns and len(matrix) > 1) or matrix.strides[0] == matrix.itemsize or not matrix.size
    shape, stride = (len(matrix), reals * matrix.shape[1]), matrix.strides[by_columns]
    return _Source(_address(matrix), *shape, stride, matrix.itemsize // reals, reals, by_columns, None, unit)


def _aligned(size: int) -> Array:
    memory = np.empty(size + _ALIGNMENT // 2, np.int16)
    return memory[-memory.ctypes.data % _ALIGNMENT // 2 :][:size]


def _address(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)
