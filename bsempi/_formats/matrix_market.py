"""Matrix Market files.

NumPy's strict parser reads the numbers. SciPy's reader would take 1.5D-3 or 1,5 for another number without a word, and
hold the whole matrix on every rank.
"""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._kernels.stacks import Array
from .._operators.rows import Rows
from .raw import RawFile
from .text import NumberFile, as_values

_FIELDS = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}
_MIRRORS = {"general": None, "symmetric": np.positive, "hermitian": np.conjugate, "skew-symmetric": np.negative}


class MatrixMarket:
    """Reads the header at once, and the entries when rows are first asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with NumberFile(path) as file:
            self._read_header(file)

    def _read_header(self, file: NumberFile) -> None:
        words = (file.line(comments=True) or "").lower().split()[1:]
        kinds = (("matrix",), ("coordinate", "array"), tuple(_FIELDS), tuple(_MIRRORS))
        if (
            len(words) != 4
            or any(word not in kind for word, kind in zip(words, kinds, strict=True))
            or words[1:3] == ["array", "pattern"]
        ):
            raise file.fail("the banner must be '%%MatrixMarket " + " ".join("|".join(kind) for kind in kinds) + "'")
        self.is_sparse, self.numbers, self.mirror = words[1] == "coordinate", _FIELDS[words[2]], _MIRRORS[words[3]]
        self.dtype = np.dtype(complex if self.numbers == 2 else float)
        m, n, *count = file.sizes(3, "rows columns entries") if self.is_sparse else file.sizes(2, "rows columns")
        if self.mirror and m != n:
            raise file.fail(f"a {words[3]} matrix must be square, not {m}×{n}")
        self.shape, self.skip = (m, n), int(self.mirror is np.negative)
        self.entries = count[0] if count else (n - self.skip) * (n + 1 - self.skip) // 2 if self.mirror else m * n
        file.require_room_for(self.entries * (self.numbers + 2 * self.is_sparse))

    def rows(self, name: str) -> Rows:
        fetch = self._sparse_rows if self.is_sparse else self._dense_rows
        return Rows(
            name, self.shape, self.numbers == 2, self.is_sparse, fetch, entries=self.entries * (1 + bool(self.mirror))
        )

    @property
    def _record(self) -> np.dtype:
        return np.dtype([("i", np.int64), ("j", np.int64), ("value", self.dtype)])

    @cached_property
    def _scratch(self) -> RawFile:
        scratch, triangles = RawFile(), set()
        with NumberFile(self.path) as file:
            self._read_header(file)
            for chunk in file.table(self.entries, self.numbers + 2 * self.is_sparse):
                if not self.is_sparse:
                    scratch.append(as_values(chunk))
                    continue
                index = chunk[:, :2]
                if (bad := ((index < 1) | (index > self.shape) | (index != np.floor(index))).any(axis=1)).any():
                    i, j = index[bad.argmax()]
                    raise InputError(
                        f"{self.path}: ({i:g}, {j:g}) is no position in a {self.shape[0]}×{self.shape[1]} matrix; "
                        "indices start at 1"
                    )
                records = np.empty(len(chunk), self._record)
                records["i"], records["j"], records["value"] = index[:, 0] - 1, index[:, 1] - 1, as_values(chunk[:, 2:])
                triangles |= set(np.unique(np.sign(records["i"] - records["j"])))
                scratch.append(records)
            if file.line() is not None:
                raise file.fail(f"there are more entries than the {self.entries} that the header gives")
        if self.mirror and {-1, 1} <= triangles:
            raise InputError(
                f"{self.path}: the banner says that one triangle is stored, but both have entries; call it 'general'"
            )
        return scratch

    def _sparse_rows(self, start: int, stop: int) -> sparse.csr_matrix:
        scratch, found = self._scratch, [np.empty(0, self._record)]
        for first in range(0, self.entries, 2**20):
            records = scratch.read(first * self._record.itemsize, min(2**20, self.entries - first), self._record)
            found.append(records[(start <= records["i"]) & (records["i"] < stop)])
            if self.mirror:
                images = records[(start <= records["j"]) & (records["j"] < stop) & (records["i"] != records["j"])]
                images["i"], images["j"], images["value"] = (
                    images["j"].copy(),
                    images["i"].copy(),
                    self.mirror(images["value"]),
                )
                found.append(images)
        records = np.concatenate(found)
        return sparse.csr_matrix(
            (records["value"].copy(), (records["i"] - start, records["j"])), (stop - start, self.shape[1])
        )

    def _dense_rows(self, start: int, stop: int) -> Array:
        if not self.mirror:
            return self._scratch.rows(0, self.shape, self.dtype, True, start, stop)
        n, rows, offset = self.shape[0], np.zeros((stop - start, self.shape[0]), self.dtype), 0
        for j in range(stop):
            top = j + self.skip  # the first row that column j stores
            first, last = (top, n) if j >= start else (max(top, start), stop)
            column = self._scratch.read((offset + first - top) * self.dtype.itemsize, last - first, self.dtype)
            if j >= start:
                rows[j - start, first:] = self.mirror(column)
            rows[first - start :, j] = column[: stop - first]
            offset += n - top
        return rows
