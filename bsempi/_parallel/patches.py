"""The rectangles in which a rank keeps its share of a matrix on the grid."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._kernels.stacks import Array

# A kernel that rounds the vectors for each rectangle loses over a tenth of its time on lower ones.
_LEAST_TALL_ROWS = 1024


class Patch(NamedTuple):
    """A rectangle among a rank's own rows and columns on the grid."""

    rows: slice
    columns: slice
    values: Any


class _Mosaic:
    """Patches that fill a rectangle. It can be sliced, and its entries are only put together when they are read."""

    def __init__(self, patches: list[Patch], rows: range, columns: range) -> None:
        self._patches, self._rows, self._columns = patches, rows, columns
        self.shape = len(rows), len(columns)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: tuple[slice, slice]) -> _Mosaic:
        return _Mosaic(self._patches, self._rows[index[0]], self._columns[index[1]])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        entries: Array = np.empty_like(self._patches[0].values, shape=self.shape)
        for rows, columns, values in self._patches:
            down, across = overlap(rows, self._rows), overlap(columns, self._columns)
            if length(down) and length(across):
                found = values[_within(down, rows), _within(across, columns)]
                entries[_within(down, self._rows), _within(across, self._columns)] = found
        return entries


def joined(patches: list[Patch], height: int, width: int) -> list[Patch]:
    """Many low patches as one. Tall ones stay apart, so that their sums can travel during the next product."""
    if len(patches) < 2 or max(length(patch.rows) for patch in patches) >= _LEAST_TALL_ROWS:
        return patches
    return [Patch(slice(0, height), slice(0, width), _Mosaic(patches, range(height), range(width)))]


def length(span: slice) -> int:
    return int(max(0, span.stop - span.start))


def overlap(first: slice, second: slice | range) -> slice:
    return slice(max(first.start, second.start), min(first.stop, second.stop))


def _within(part: slice, whole: slice | range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)
