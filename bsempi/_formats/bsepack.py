"""BSEPACK's text format: A, B, and optionally a dipole vector and a broadening, one after another."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from .._assembly.rows import Owners, Rows
from .._errors import InputError
from .numbers import Numbers, SharedNumbers
from .shares import Share, alone
from .text import NumberFile

_BLOCKS = ("A", "B", "the dipole vector", "the broadening")


class Bsepack:
    """Reads the first header at once, and the rest when it is first asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with NumberFile(path) as file:
            self.n, columns = file.sizes(2, "rows columns")
            if self.n != columns or not self.n:
                raise file.fail(f"A must be square, not {self.n}×{columns}")
            first = file.line() or ""
            self.numbers = 2 if "(" in first or len(first.split()) > 1 else 1
            """For each entry, as far as the first line tells."""
            file.require_room_for(2 * self.n**2)
        self._shapes = [(self.n, self.n), (self.n, self.n), (self.n, 1), (1, 1)]
        self._blocks: list[Rows] = []
        self._broadening: float | None = None

    def _header(self, index: int) -> Rows:
        return Rows(f"{_BLOCKS[index]} in {self.path}", self._shapes[index], self.numbers == 2, False)

    def rows(self, index: int) -> Rows:
        return replace(
            self._header(index),
            fetch=lambda start, stop: self._read()[index].fetch(start, stop),
            share_out=lambda owners: self._read(owners)[index],
        )

    def dipoles(self) -> Rows | None:
        return self._blocks[2] if len(self._read()) > 2 else None

    def broadening(self) -> float | None:
        self._read()
        return self._broadening

    def _read(self, owners: Owners | None = None) -> list[Rows]:
        """All blocks at once, for the owners that first ask."""
        if not self._blocks:
            owners = owners or alone(self.n)
            try:
                self._parse(owners)
            except InputError as error:
                try:  # several real entries on a line look like a complex one
                    self.numbers = 3 - self.numbers
                    self._parse(owners)
                except InputError:
                    self.numbers = 3 - self.numbers
                    raise error from None
        return self._blocks

    def _parse(self, owners: Owners) -> None:
        """A line of entries can look like a header, so numbers are counted."""
        widths = [self.numbers] * 3 + [1]  # the broadening is real
        starts = np.cumsum([0, *(2 + w * m * n for w, (m, n) in zip(widths, self._shapes, strict=True))]).tolist()
        comm, shares = owners.sites.comm, [Share(self._header(index), owners) for index in range(3)]
        broadening: list[float] = []
        for numbers in (file := SharedNumbers(self.path, comm)):
            with comm.together():
                for index, start in enumerate(starts[:-1]):
                    self._check_header(numbers, start, index)
                if len((more := numbers.within(starts[-1])).values):
                    raise more.fail("there is more after the broadening, which is the last block")
            for share, start, stop in zip(shares, starts, starts[1:], strict=False):
                indices, values = numbers.within(start + 2, stop - start - 2).entries(self.numbers)
                share.add(indices % self.n, indices // self.n, values)
            broadening += numbers.within(starts[-1] - 1, 1).values.tolist()
            owners.report(file.count / starts[-1])
        whole = int(np.searchsorted(starts, file.count, side="right")) - 1
        if whole < 2 or file.count > starts[whole]:
            raise file.truncated(f"{'within' if file.count > starts[whole] else 'before'} {_BLOCKS[whole]}")
        self._broadening = next((found[0] for found in comm.collect(broadening) if found), None)
        self._blocks = [share.rows() for share in shares[:whole]]

    def _check_header(self, numbers: Numbers, start: int, index: int) -> None:
        header, (rows, columns) = numbers.within(start, 2), self._shapes[index]
        if len(header.values):
            found = numbers.values[numbers.lines == header.lines[0]].tolist()
            if found != [rows, columns] or header.values.tolist() != found:
                words = " ".join(f"{value:g}" for value in found[:6])
                raise header.fail(f"expected '{rows} {columns}', the sizes of {_BLOCKS[index]}, but found '{words}'")
