"""BSEPACK's text format: A, B, and optionally a dipole vector and a broadening, one after another."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

import numpy as np

from .._kernels.stacks import Array
from .._operators.rows import Rows
from .raw import RawFile
from .text import NumberFile, as_values

_BLOCKS = ("A", "B", "the dipole vector", "the broadening")


class Bsepack:
    """Reads the first header at once, and the rest when it is first asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with NumberFile(path) as file:
            self.n, columns = file.sizes(2, "rows columns")
            if self.n != columns or not self.n:
                raise file.fail(f"A must be square, not {self.n}×{columns}")
            self.numbers = min(2, max(1, len((file.line() or "").split())))
            file.require_room_for(2 * self.n**2 * self.numbers)
        self.dtype = np.dtype(complex if self.numbers == 2 else float)

    @cached_property
    def _contents(self) -> tuple[list[RawFile], float | None]:
        """A data line can look like a header, so entries are counted."""
        blocks, broadening, n = [], None, self.n
        with NumberFile(self.path) as file:
            for name, shape in zip(_BLOCKS, ([n, n], [n, n], [n, 1], [1, 1]), strict=True):
                if (header := file.line()) is None:
                    if name == "B":
                        raise file.fail("the file is truncated: it ends before B")
                    break
                if (found := file.sizes(2, f"rows columns of {name}", header)) != shape:
                    raise file.fail(f"{name} must be {shape[0]}×{shape[1]}, not {found[0]}×{found[1]}")
                if name == _BLOCKS[3]:  # real even in a complex file
                    broadening = float(next(file.table(1, 1))[0, 0])
                    continue
                blocks.append(RawFile())
                for chunk in file.table(shape[0] * shape[1], self.numbers):
                    blocks[-1].append(as_values(chunk))
            if file.line() is not None:
                raise file.fail("there is more after the broadening, which is the last block")
        return blocks, broadening

    def rows(self, index: int) -> Rows:
        shape = (self.n, self.n if index < 2 else 1)

        def fetch(start: int, stop: int) -> Array:
            return self._contents[0][index].rows(0, shape, self.dtype, True, start, stop)

        return Rows(f"{_BLOCKS[index]} in {self.path}", shape, self.numbers == 2, False, fetch)

    def dipoles(self) -> Rows | None:
        return self.rows(2) if len(self._contents[0]) > 2 else None

    def broadening(self) -> float | None:
        return self._contents[1]
