"""Matrix Market files, also as Fortran programs write them. The ranks share the reading, which SciPy's cannot."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .._assembly.rows import Owners, Rows
from .._errors import InputError
from .._kernels.stacks import Array
from .numbers import Numbers, SharedNumbers
from .shares import Share, streamed
from .text import NumberFile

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
        m, n, *count = file.sizes(3, "rows columns entries") if self.is_sparse else file.sizes(2, "rows columns")
        if self.mirror and m != n:
            raise file.fail(f"a {words[3]} matrix must be square, not {m}×{n}")
        self.shape, self.skip = (m, n), int(self.mirror is np.negative)
        self.entries = count[0] if count else (n - self.skip) * (n + 1 - self.skip) // 2 if self.mirror else m * n
        file.require_room_for(self.entries * (self.numbers + 2 * self.is_sparse))

    def rows(self, name: str) -> Rows:
        entries = self.entries * (1 + bool(self.mirror))
        header = Rows(name, self.shape, self.numbers == 2, self.is_sparse, entries=entries)
        return streamed(header, lambda owners: self._share_out(Share(header, owners), owners))

    def _share_out(self, share: Share, owners: Owners) -> Rows:
        comm = owners.sites.comm
        file, lower, upper = SharedNumbers(self.path, comm), False, False
        sizes, columns = 2 + self.is_sparse, self.numbers + 2 * self.is_sparse
        for numbers in file:
            with comm.together():
                i, j, values = self._entries(numbers.within(sizes, columns * self.entries))
                if len((more := numbers.within(sizes + columns * self.entries)).values):
                    raise more.fail(f"there are more entries than the {self.entries} that the header gives")
            if self.mirror:
                off, lower, upper = i != j, lower or bool((i > j).any()), upper or bool((i < j).any())
                i, j, values = np.append(i, j[off]), np.append(j, i[off]), np.append(values, self.mirror(values[off]))
            share.add(i, j, values)
            owners.report(file.count / (sizes + columns * self.entries))
        if (found := (file.count - sizes) // columns) < self.entries:
            raise file.truncated(f"after {found} of {self.entries} entries")
        if comm.any(lower) and comm.any(upper):
            raise InputError(
                f"{self.path}: the banner says that one triangle is stored, but both have entries; call it 'general'"
            )
        return share.rows()

    def _entries(self, numbers: Numbers) -> tuple[Array, Array, Array]:
        """Their rows, columns and values."""
        if not self.is_sparse:
            indices, values = numbers.entries(self.numbers)
            return *self._places(indices), values
        table = numbers.table(self.numbers + 2)
        index = table[:, :2]
        if (bad := ((index < 1) | (index > self.shape) | (index != np.floor(index))).any(axis=1)).any():
            i, j = index[bad.argmax()]
            raise numbers.fail(
                f"({i:g}, {j:g}) is no position in a {self.shape[0]}×{self.shape[1]} matrix; indices start at 1",
                int(bad.argmax()) * table.shape[1],
            )
        values = np.ascontiguousarray(table[:, 2:]).view(complex if self.numbers == 2 else float)
        values = values[:, 0] if self.numbers else np.ones(len(table))
        return index[:, 0].astype(np.int64) - 1, index[:, 1].astype(np.int64) - 1, values

    def _places(self, indices: Array) -> tuple[Array, Array]:
        """An array goes column by column, and a symmetric one has only the lower triangle."""
        m = self.shape[0]
        if not self.mirror:
            return indices % max(m, 1), indices // max(m, 1)
        starts = np.concatenate([[0], np.cumsum(np.arange(m - self.skip, 0, -1))])
        j = np.searchsorted(starts, indices, side="right") - 1
        return indices - starts[j] + j + self.skip, j
