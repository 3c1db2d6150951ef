"""Keeping subnormal numbers away from BLAS and LAPACK.

A kernel that decays with distance is full of them, and Intel's processors take a hundred times longer over each. The
numbers are changed, and not the processor's flags: those belong to the host, and each thread of BLAS has its own.
"""

from __future__ import annotations

import numpy as np

from .stacks import Array

_LEAST_SINGLE = 2.0**-62  # The product of two such numbers is just normal in single precision.
SINGLE_FLOOR = 2.0**-48
"""Products of such numbers stay far from subnormal, and yet beside 1 it is far below single precision's rounding."""
LEAST_DOUBLE = 2.0**-900
"""A smaller entry is 120 digits below any matrix whose norm can be computed."""
_SAMPLED_LINES = 32  # Tiny entries that so many rows do not show are too few to matter.
_PANEL_LINES = 32  # So many rows are treated at a time, so that the temporaries stay in the cache.


def real_lines(matrix: Array) -> Array:
    """A view whose rows are the matrix's contiguous rows or columns, as real numbers."""
    lines = matrix if matrix.strides[1] == matrix.itemsize or matrix.shape[1] <= 1 else matrix.T
    return lines.view(lines.real.dtype)


def has_entries_below(matrix: Array, least: float) -> bool:
    """Whether a sample has real or imaginary parts that are so small, but not zero."""
    sizes = _sampled_sizes(matrix)
    return bool(((sizes < least) & (sizes > 0)).any())


def _sampled_sizes(matrix: Array) -> Array:
    lines = matrix if abs(matrix.strides[0]) >= abs(matrix.strides[1]) else matrix.T
    sample = np.ascontiguousarray(lines[:: max(1, len(lines) // _SAMPLED_LINES) | 1], np.result_type(matrix, float))
    return np.abs(sample.view(float))


def flush(matrix: Array) -> None:
    """Sets the entries below `LEAST_DOUBLE` to zero, if the matrix has many."""
    if has_entries_below(matrix, LEAST_DOUBLE):
        lines = real_lines(matrix)
        for panel in (lines[start : start + _PANEL_LINES] for start in range(0, len(lines), _PANEL_LINES)):
            panel[np.abs(panel) < LEAST_DOUBLE] = 0


def floor_for(matrix: Array, precision: type[np.floating], unit: float = 1.0) -> complex:
    """What to add to every entry, so that none over the unit is subnormal in this precision. Usually that is 0.

    An addition takes one pass and no mask. It also keeps the entries of a factor from decaying, as zeros would not.
    """
    least = unit * (_LEAST_SINGLE if precision is np.float32 else LEAST_DOUBLE)
    if not has_entries_below(matrix, least):
        return 0.0
    if precision is np.float32:  # a few huge entries may have set the unit, so the usual rows count
        least = max(least, SINGLE_FLOOR * min(unit, float(np.median(_sampled_sizes(matrix).max(axis=1)))))
    return least * (1 + 1j if matrix.dtype.kind == "c" else 1)


def convert(matrix: Array, unit: float, floor: complex, out: Array) -> Array:
    """Writes (matrix + floor) / unit to `out`, in the precision of that."""
    if not floor and unit == 1:
        out[...] = matrix
    elif not floor:
        np.multiply(matrix, np.float64(1 / unit), out=out, casting="same_kind")
    else:
        source, target = (matrix, out) if matrix.strides[0] >= matrix.strides[1] else (matrix.T, out.T)
        for lines in (slice(start, start + _PANEL_LINES) for start in range(0, len(source), _PANEL_LINES)):
            convert(np.add(source[lines], floor, dtype=np.result_type(matrix, float)), unit, 0.0, target[lines])
    return out


def in_precision(matrix: Array, precision: type[np.floating], unit: float, order: str = "K") -> Array:
    """A copy of the matrix over the unit, in single or double precision, and without subnormal numbers."""
    dtype = np.result_type(precision, np.complex64 if matrix.dtype.kind == "c" else np.float32)
    out = np.empty_like(matrix, dtype, order)  # type: ignore[call-overload]
    return convert(matrix, unit, floor_for(matrix, precision, unit), out)
